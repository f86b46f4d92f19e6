"""A prior, as users state it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import isfinite
from numbers import Real
from typing import Any

from bayes_sae.errors import SpecificationError, choose, suggestion
from bayes_sae.priors.laws import LAWS

# The power of a scale that a prior is placed on.
POWERS = {"variance": 2.0, "precision": -2.0}
_ARGUMENTS: dict[str, dict[str, float | None]] = {
    **{name: law.arguments for name, law in LAWS.items()},
    "PC": {"upper": None, "probability": None},
}


@dataclass(frozen=True, init=False, repr=False)
class Prior:
    """A prior distribution, with PyMC's names and arguments.

    Parameters
    ----------
    distribution : str
        ``Normal(mu, sigma)``, ``StudentT(nu, mu, sigma)``, ``Cauchy(alpha, beta)``,
        ``HalfNormal(sigma)``, ``HalfStudentT(nu, sigma)``, ``HalfCauchy(beta)``,
        ``LogNormal(mu, sigma)``, ``Exponential(lam)``, ``Gamma(alpha, beta)``,
        ``InverseGamma(alpha, beta)``, ``Beta(alpha, beta)``, ``Uniform(lower, upper)``; the
        improper ``Flat``, ``HalfFlat`` and ``LogFlat`` (density 1/x); or
        ``PC(upper, probability)``, the penalised-complexity prior under which a scale, or BYM2's
        mixing weight, exceeds ``upper`` with that probability (Simpson and others 2017).
        A prior is cut off at the limits of its parameter.

        ``Shrinkage`` is for many coefficients: the R2D2 prior of Zhang and others (2022), which
        learns how large they are as a whole, and holds most near zero. It leaves the intercept
        alone, ignores the covariates' units, and allows more covariates than rows.
    on : {"variance", "precision"}, optional
        Put the prior on σ² or 1/σ², as BUGS models do. Results are still reported for σ.

    Examples
    --------
    >>> Prior("InverseGamma", alpha=1, beta=0.01, on="variance")
    InverseGamma(alpha=1, beta=0.01) on the variance
    """

    distribution: str
    on: str | None
    arguments: dict[str, float]

    def __init__(self, distribution: str, *, on: str | None = None, **arguments: float) -> None:
        defaults = choose(_ARGUMENTS, distribution, "prior")
        if on is not None:
            choose(POWERS, on, "value of on=")
        for name in arguments:
            if name not in defaults:
                raise SpecificationError(
                    f"The {distribution} prior has no argument {name!r}. "
                    + suggestion(name, defaults)
                )
        checked: dict[str, float] = {}
        for name, default in defaults.items():
            value = arguments.get(name, default)
            if not isinstance(value, Real) or not isfinite(value):
                raise SpecificationError(
                    f"The {distribution} prior needs a finite number for {name!r}, not {value!r}."
                )
            checked[name] = float(value)
            if default is None and checked[name] <= 0:
                raise SpecificationError(
                    f"{name!r} of the {distribution} prior must be positive, not {value!r}."
                )
        if distribution == "Uniform" and checked["lower"] >= checked["upper"]:
            raise SpecificationError("The Uniform prior needs lower below upper.")
        if distribution == "PC" and (checked["probability"] >= 1 or on is not None):
            raise SpecificationError("The PC prior needs a probability below 1, and takes no on=.")
        object.__setattr__(self, "distribution", distribution)
        object.__setattr__(self, "on", on)
        object.__setattr__(self, "arguments", checked)

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value:.4g}" for name, value in self.arguments.items())
        return f"{self.distribution}({arguments})" + (f" on the {self.on}" if self.on else "")


def shrunk_by(priors: Any) -> Callable[[str], bool]:
    """Whether a model's ``priors`` shrink the coefficient of a given name."""

    def shrunk(name: str) -> bool:
        prior = priors.get(name, priors.get("beta")) if isinstance(priors, Mapping) else None
        return isinstance(prior, Prior) and prior.distribution == "Shrinkage"

    return shrunk
