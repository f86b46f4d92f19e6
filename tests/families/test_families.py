from decimal import Decimal, localcontext

import numpy as np
import pytest
from scipy import special, stats

from bayes_sae.families import FAMILIES
from bayes_sae.families.rising import log_rising
from bayes_sae.latent.counts import CensoredCountLikelihood, CountLikelihood
from bayes_sae.numerics.expression import total, variable
from bayes_sae.numerics.program import Program


class ZeroInflated:
    def __init__(self, mean, extra):
        self.poisson, self.extra = stats.poisson(mean), extra

    def logpmf(self, y):
        counted = np.log1p(-self.extra) + self.poisson.logpmf(y)
        return np.where(y == 0, np.logaddexp(np.log(self.extra), counted), counted)


class Hurdle:
    def __init__(self, mean, zero):
        self.poisson, self.zero = stats.poisson(mean), zero

    def logpmf(self, y):
        above = np.log1p(-self.zero) + self.poisson.logpmf(y) - self.poisson.logsf(0)
        return np.where(y == 0, np.log(self.zero), above)


class FlooredWeibull:
    def __init__(self, mean, shape):
        self.weibull = stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))

    def logpmf(self, y):
        with np.errstate(all="ignore"):
            reached, passed = self.weibull.logsf(y), self.weibull.logsf(y + 1)
            return np.nan_to_num(reached + np.log(-np.expm1(passed - reached)), nan=-np.inf)


REFERENCES = {
    "poisson": lambda eta, n, _: stats.poisson(n * np.exp(eta)),
    "negative_binomial": lambda eta, n, s: stats.nbinom(s**-2, 1 / (1 + s * s * n * np.exp(eta))),
    "zero_inflated_poisson": lambda eta, n, p: ZeroInflated(n * np.exp(eta), p),
    "hurdle_poisson": lambda eta, n, p: Hurdle(n * np.exp(eta), p),
    "discrete_weibull": lambda eta, n, k: FlooredWeibull(n * np.exp(eta), k),
    "binomial": lambda eta, n, _: stats.binom(n, special.expit(eta)),
    "bernoulli": lambda eta, n, _: stats.bernoulli(special.expit(eta)),
    "beta_binomial": lambda eta, n, r: stats.betabinom(
        n, special.expit(eta) * (1 / r - 1), special.expit(-eta) * (1 / r - 1)
    ),
}
# The family, η, the size, the parameter, and a count above all that matter.
CASES = [
    ("poisson", -1.0, 20, None, 60),
    ("poisson", 0.1, 300_000, None, 340_000),
    ("negative_binomial", -1.0, 20, 0.6, 300),
    ("negative_binomial", -3.0, 2, 3.0, 100),
    ("negative_binomial", 0.1, 300_000, 0.01, 370_000),
    ("zero_inflated_poisson", -1.0, 20, 0.3, 60),
    ("zero_inflated_poisson", 0.1, 300_000, 0.01, 340_000),
    ("hurdle_poisson", -1.0, 20, 0.3, 60),
    ("hurdle_poisson", -3.0, 2, 0.6, 20),
    ("discrete_weibull", -1.0, 20, 2.5, 60),
    ("discrete_weibull", 0.0, 3, 0.5, 4_000),
    ("discrete_weibull", -3.0, 2, 1.0, 20),
    ("discrete_weibull", 0.0, 100.3, 90.0, 110),
    ("discrete_weibull", 0.0, 100.3, 400.0, 110),
    ("discrete_weibull", 0.1, 300_000, 30.0, 400_000),
    ("binomial", 0.7, 12, None, 12),
    ("binomial", 3.0, 300_000, None, 300_000),
    ("bernoulli", -0.4, 1, None, 1),
    ("beta_binomial", 0.7, 12, 0.2, 12),
    ("beta_binomial", -2.0, 400, 0.6, 400),
    ("beta_binomial", 0.2, 400, 0.001, 400),
    ("beta_binomial", -1.0, 300_000, 0.01, 300_000),
]
TYPICAL = {case[0]: case for case in reversed(CASES)}


def named(family, value):
    return {parameter.name: np.array([value]) for parameter in family.parameters}


def test_every_family_has_a_reference():
    assert set(REFERENCES) == set(TYPICAL) == set(FAMILIES)


@pytest.mark.parametrize(("name", "eta", "size", "value", "top"), CASES)
def test_density_cdf_moments_and_draws_match_scipy(name, eta, size, value, top):
    family, y = FAMILIES[name], np.arange(top + 1.0)
    expected = REFERENCES[name](eta, size, value).logpmf(y)

    def given(n):
        return np.full(n, eta), np.full(n, float(size)), named(family, value)

    # SciPy's Weibull passes through subnormal numbers, which hold few digits, near exp(−720).
    held = (expected > -1e12) & (np.abs(expected + 727) > 20)
    found = family.log_density(y, *given(len(y)))
    assert np.isfinite(found).all()
    np.testing.assert_allclose(found[held], expected[held], rtol=1e-9, atol=1e-8)

    chance = np.exp(expected)
    below = np.cumsum(chance)
    at = np.searchsorted(below, np.linspace(0.001, 0.999, 40))
    at = np.unique([0, *at, top - 1, top])
    np.testing.assert_allclose(family.cdf(y[at], *given(len(at))), below[at], atol=1e-7)

    chance /= chance.sum()
    mean = chance @ y
    assert family.mean(*given(1))[0] == pytest.approx(mean, rel=1e-6)
    assert family.variance(*given(1))[0] == pytest.approx(chance @ (y - mean) ** 2, rel=1e-3)

    drawn = np.sort(family.draw(np.random.default_rng(0), *given(20_000)))
    assert np.abs(np.searchsorted(drawn, y, "right") / 20_000 - below).max() < 0.015


@pytest.mark.parametrize("a", [1e-12, 0.03, 1.0, 7.5, 1e4, 1e9, 1e20])
def test_the_rising_factorial_is_exact_for_every_shape(a):
    with localcontext(prec=60):
        exact = [sum((1 + k / Decimal(a)).ln() for k in range(y)) for y in (0, 1, 2, 9, 400)]
    found = log_rising(a, np.array([0.0, 1, 2, 9, 400]))
    np.testing.assert_allclose(found, np.array(exact, float), rtol=1e-13, atol=2e-11)


@pytest.mark.parametrize(
    ("name", "simpler", "value"),
    [
        ("negative_binomial", "poisson", 1e-9),
        ("zero_inflated_poisson", "poisson", 1e-18),
        ("beta_binomial", "binomial", 1e-18),
    ],
)
def test_the_simpler_family_is_the_limit_and_the_gradient_vanishes_there(name, simpler, value):
    family, y, size = FAMILIES[name], np.array([0.0, 3, 40, 250_000]), np.array([4, 9, 99, 1e6])
    eta, free = FAMILIES[simpler].rough(y, size)[0], variable(1)
    for method in ("log_density", "cdf"):
        found = getattr(family, method)(y, eta, size, named(family, value))
        np.testing.assert_allclose(
            found, getattr(FAMILIES[simpler], method)(y, eta, size, {}), atol=1e-7
        )
    density = family.log_density(y, eta, size, {family.parameters[0].name: np.exp(free)})
    assert abs(Program([free], [total(density)]).gradient(np.log([value]))[1][0][0]) < 1e-7


def censored(name):
    _, _, size, value, _ = TYPICAL[name]
    lowest, highest = np.array([0.0, 3, 1, 0, 2, 5]), np.array([4.0, 3, 2, 0, 8, 5])
    lowest, highest = np.minimum(lowest, size), np.minimum(highest, size)
    middle, reach = (lowest + highest) / 2, (highest - lowest) / 2
    family, sizes = FAMILIES[name], np.full(6, float(size))
    return CensoredCountLikelihood(family, np.arange(6), middle, sizes, reach), size, value


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("eta", [-15.0, -1.0, 6.0])  # Lower, SciPy's nbinom rounds p to 1.
def test_a_censored_count_has_the_probability_of_its_range(name, eta):
    likelihood, size, value = censored(name)
    reference, values = REFERENCES[name](eta, size, value), named(likelihood.family, value)
    terms = reference.logpmf(np.arange(9.0))
    limits = list(zip(*(end.astype(int) for end in likelihood.limits), strict=True))
    expected = [special.logsumexp(terms[low : high + 1]) for low, high in limits]
    etas = np.full((2, 6), eta)
    np.testing.assert_allclose(likelihood.log_density(etas, values)[1], expected, 1e-9, 1e-9)
    below, upto = likelihood.cdf(etas, values)
    np.testing.assert_allclose(
        below[0], [np.exp(terms[:low]).sum() for low, _ in limits], atol=1e-9
    )
    np.testing.assert_allclose((upto - below)[0], np.exp(expected), atol=1e-9)


@pytest.mark.parametrize("name", FAMILIES)
def test_recorded_densities_and_their_gradients_match_numpy(name):
    likelihood, _, value = censored(name)
    family, x = likelihood.family, variable(7)
    point = np.append(np.linspace(-3, 1, 6), value or 0.0)

    def density(x):
        return total(likelihood.log_density(x[:6], {p.name: x[6:] for p in family.parameters}))

    found, (gradient,) = Program([x], [density(x)]).gradient(point)
    slopes = [(density(point + h) - density(point - h))[0] / 2e-6 for h in 1e-6 * np.eye(7)]
    assert found == pytest.approx(density(point)[0], rel=1e-10)
    np.testing.assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-5)


def test_the_discrete_weibull_stays_finite_where_its_probabilities_underflow():
    family, y, ones = FAMILIES["discrete_weibull"], np.array([0.0, 0, 5]), np.ones(3)
    found = family.log_density(y, np.array([-30.0, 30, 30]), ones, named(family, 50.0))
    log_scale = 30 - special.gammaln(1.02)
    expected = [0, -50 * log_scale, np.log(6.0**50 - 5.0**50) - 50 * log_scale]
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_the_cdf_brackets_an_exact_count():
    y = np.array([0.0, 2, 7])
    likelihood = CountLikelihood(FAMILIES["poisson"], np.arange(3), y, np.full(3, 3.0))
    below, upto = likelihood.cdf(np.zeros((1, 3)), {})
    np.testing.assert_allclose([below[0], upto[0]], stats.poisson(3).cdf([y - 1, y]))


def test_replicates_are_hidden_by_the_rule_that_hid_the_data():
    middle, reach = np.array([2.5, 0, 7]), np.array([1.5, 0, 0])
    likelihood = CensoredCountLikelihood(
        FAMILIES["poisson"], np.arange(3), middle, np.ones(3), reach
    )
    drawn = likelihood.draw(np.random.default_rng(0), np.ones((500, 3)), {})
    assert set(drawn[drawn < 5]) == {0, 2.5}
