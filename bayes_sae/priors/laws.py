"""The distributions that a prior can have, under PyMC's names and with its arguments."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf, lgamma, log, pi
from typing import Any

import numpy as np
from scipy import special

from bayes_sae.numerics.expression import Value


@dataclass(frozen=True)
class Law:
    """A distribution. Each function takes its arguments by name, after any point ``x``.

    ``arguments`` maps each name to its default, or to None if it must be given. An improper law
    has no ``quantile``.
    """

    arguments: dict[str, float | None]
    support: Callable[..., tuple[float, float]]
    log_density: Callable[..., Value]
    quantile: Callable[..., Any] | None
    cdf: Callable[..., Any] | None


def _real(**_: float) -> tuple[float, float]:
    return -inf, inf


def _positive(**_: float) -> tuple[float, float]:
    return 0.0, inf


def normal_log_density(x: Value, mu: Value, sigma: Value) -> Value:
    return -0.5 * ((x - mu) / sigma) ** 2 - (np.log(sigma) + 0.5 * log(2 * pi))


def student_t_log_density(x: Value, nu: Value, mu: Value, sigma: Value) -> Value:
    constant = special.gammaln((nu + 1) / 2) - special.gammaln(nu / 2) - 0.5 * np.log(nu * pi)
    return constant - np.log(sigma) - (nu + 1) / 2 * np.log1p(((x - mu) / sigma) ** 2 / nu)


def _half(law: Law, centre: str) -> Law:
    """A symmetric law, folded at zero."""
    quantile, cdf, zero = law.quantile, law.cdf, {centre: 0.0}
    assert quantile is not None
    assert cdf is not None
    return Law(
        {name: default for name, default in law.arguments.items() if name != centre},
        _positive,
        lambda x, **a: law.log_density(x, **a, **zero) + log(2),
        lambda q, **a: quantile((1 + q) / 2, **a, **zero),
        lambda x, **a: 2 * cdf(x, **a, **zero) - 1,
    )


_NORMAL = Law(
    {"mu": 0.0, "sigma": None},
    _real,
    normal_log_density,
    lambda q, mu, sigma: mu + sigma * special.ndtri(q),
    lambda x, mu, sigma: special.ndtr((x - mu) / sigma),
)
_STUDENT_T = Law(
    {"nu": None, "mu": 0.0, "sigma": None},
    _real,
    student_t_log_density,
    lambda q, nu, mu, sigma: mu + sigma * special.stdtrit(nu, q),
    lambda x, nu, mu, sigma: special.stdtr(nu, (x - mu) / sigma),
)
_CAUCHY = Law(
    {"alpha": 0.0, "beta": None},
    _real,
    lambda x, alpha, beta: student_t_log_density(x, 1.0, alpha, beta),
    lambda q, alpha, beta: alpha + beta * np.tan(pi * (q - 0.5)),
    lambda x, alpha, beta: 0.5 + np.arctan((x - alpha) / beta) / pi,
)

LAWS = {
    "Normal": _NORMAL,
    "StudentT": _STUDENT_T,
    "Cauchy": _CAUCHY,
    "HalfNormal": _half(_NORMAL, "mu"),
    "HalfStudentT": _half(_STUDENT_T, "mu"),
    "HalfCauchy": _half(_CAUCHY, "alpha"),
    "LogNormal": Law(
        {"mu": 0.0, "sigma": None},
        _positive,
        lambda x, mu, sigma: normal_log_density(np.log(x), mu, sigma) - np.log(x),
        lambda q, mu, sigma: np.exp(mu + sigma * special.ndtri(q)),
        lambda x, mu, sigma: special.ndtr((np.log(x) - mu) / sigma),
    ),
    "Exponential": Law(
        {"lam": None},
        _positive,
        lambda x, lam: log(lam) - lam * x,
        lambda q, lam: -np.log1p(-q) / lam,
        lambda x, lam: -np.expm1(-lam * x),
    ),
    "Gamma": Law(
        {"alpha": None, "beta": None},
        _positive,
        lambda x, alpha, beta: (
            alpha * log(beta) - lgamma(alpha) + (alpha - 1) * np.log(x) - beta * x
        ),
        lambda q, alpha, beta: special.gammaincinv(alpha, q) / beta,
        lambda x, alpha, beta: special.gammainc(alpha, beta * x),
    ),
    "InverseGamma": Law(
        {"alpha": None, "beta": None},
        _positive,
        lambda x, alpha, beta: (
            alpha * log(beta) - lgamma(alpha) - (alpha + 1) * np.log(x) - beta / x
        ),
        lambda q, alpha, beta: beta / special.gammainccinv(alpha, q),
        lambda x, alpha, beta: special.gammaincc(alpha, beta / x),
    ),
    "Beta": Law(
        {"alpha": None, "beta": None},
        lambda **_: (0.0, 1.0),
        lambda x, alpha, beta: (
            (alpha - 1) * np.log(x) + (beta - 1) * np.log1p(-x) - special.betaln(alpha, beta)
        ),
        lambda q, alpha, beta: special.betaincinv(alpha, beta, q),
        lambda x, alpha, beta: special.betainc(alpha, beta, x),
    ),
    "Uniform": Law(
        {"lower": 0.0, "upper": 1.0},
        lambda lower, upper: (lower, upper),
        lambda x, lower, upper: 0.0 * x - log(upper - lower),
        lambda q, lower, upper: lower + q * (upper - lower),
        lambda x, lower, upper: (x - lower) / (upper - lower),
    ),
    "Flat": Law({}, _real, lambda x: 0.0 * x, None, None),
    # Its density belongs to all its coefficients together: see latent/shrinkage.py.
    "Shrinkage": Law({}, _real, lambda x: 0.0 * x, None, None),
    "HalfFlat": Law({}, _positive, lambda x: 0.0 * x, None, None),
    # Improper, and uniform in the logarithm: the usual reference prior of a residual variance.
    "LogFlat": Law({}, _positive, lambda x: -np.log(x), None, None),
}
