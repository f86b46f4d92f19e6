from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import bayes_sae as sae
from bayes_sae.priors import Parameter
from tests.maps import small_graph

FREE = Parameter("p", lower=-np.inf)
SCALE = Parameter("sigma", is_scale=True, start=0.3)
PRIORS = [
    (sae.Prior("Normal", mu=1, sigma=2), stats.norm(1, 2)),
    (sae.Prior("StudentT", nu=4, mu=1, sigma=2), stats.t(4, 1, 2)),
    (sae.Prior("Cauchy", alpha=1, beta=2), stats.cauchy(1, 2)),
    (sae.Prior("HalfNormal", sigma=2), stats.halfnorm(0, 2)),
    (sae.Prior("HalfCauchy", beta=2), stats.halfcauchy(0, 2)),
    (sae.Prior("HalfStudentT", nu=1, sigma=2), stats.halfcauchy(0, 2)),
    (sae.Prior("LogNormal", mu=1, sigma=0.5), stats.lognorm(0.5, 0, np.e)),
    (sae.Prior("Exponential", lam=4), stats.expon(0, 0.25)),
    (sae.Prior("Gamma", alpha=3, beta=4), stats.gamma(3, 0, 0.25)),
    (sae.Prior("InverseGamma", alpha=3, beta=4), stats.invgamma(3, 0, 4)),
    (sae.Prior("Beta", alpha=2, beta=0.5), stats.beta(2, 0.5)),
    (sae.Prior("Uniform", lower=-1, upper=3), stats.uniform(-1, 4)),
]


def mass_below(parameter, value):
    """The prior probability, integrated on the sampler's scale."""

    def density(free):
        x, jacobian = parameter.constrain(np.array([free]))
        return np.exp(parameter.log_prior(x) + jacobian)[0]

    return integrate.quad(density, -13, parameter.free(np.array(value)))[0]


@pytest.mark.parametrize(("prior", "law"), PRIORS, ids=[p.distribution for p, _ in PRIORS])
def test_densities_and_quantiles_match_scipy(prior, law):
    parameter, q = FREE.with_prior(prior), np.array([0.05, 0.4, 0.9])
    np.testing.assert_allclose(parameter.quantile(q), law.ppf(q))
    np.testing.assert_allclose(
        parameter.log_prior(law.ppf(q)[:, None])[:, 0], law.logpdf(law.ppf(q))
    )


@pytest.mark.parametrize(
    ("prior", "expected"),
    [
        (sae.Prior("InverseGamma", alpha=2, beta=1, on="variance"), stats.invgamma(2).cdf(0.64)),
        (sae.Prior("Gamma", alpha=2, beta=1, on="precision"), stats.invgamma(2).cdf(0.64)),
        (sae.Prior("Uniform", upper=4, on="variance"), 0.16),
        (sae.Prior("Uniform", lower=0.5, upper=1.5), 0.3),
        (sae.Prior("PC", upper=0.8, probability=0.05), 0.95),
    ],
)
def test_priors_of_scales_carry_their_jacobians(prior, expected):
    assert mass_below(SCALE.with_prior(prior), 0.8) == pytest.approx(expected, abs=1e-4)


def test_a_prior_is_cut_off_at_the_parameters_limits():
    parameter = replace(SCALE, upper=1.0).with_prior(sae.Prior("Normal", sigma=1))
    assert parameter.quantile(np.array([0.3]))[0] == pytest.approx(stats.truncnorm(0, 1).ppf(0.3))


@pytest.mark.parametrize("probability", [0.1, 1 / 3, 0.8])
def test_pc_prior_of_the_mixing_weight_keeps_its_promise(probability):
    data, effect = pd.DataFrame({"area": range(1, 8), "y": 1}), sae.BYM2(small_graph("islands")[0])
    priors = {"bym2_rho": sae.Prior("PC", upper=0.5, probability=probability)}
    rho = sae.GLMM("y ~ 1", data, area="area", effects=effect, priors=priors).latent.parameters[1]
    assert mass_below(rho, 0.5) == pytest.approx(1 - probability, abs=1e-4)
    assert mass_below(rho, 1 - 1e-9) == pytest.approx(1, abs=1e-4)
    assert rho.quantile(np.array([1 - probability]))[0] == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sae.Prior("halfcauchy", beta=1), "Did you mean 'HalfCauchy'"),
        (lambda: sae.Prior("Normal", sd=1), "no argument 'sd'"),
        (lambda: sae.Prior("Normal"), "finite number for 'sigma'"),
        (lambda: sae.Prior("Gamma", alpha=-1, beta=1), "must be positive"),
        (lambda: sae.Prior("Flat", on="var"), "on="),
        (lambda: FREE.with_prior(sae.Prior("HalfFlat", on="variance")), "standard deviations"),
        (lambda: SCALE.with_prior(sae.Prior("Uniform", lower=-2, upper=0)), "no weight"),
        (lambda: SCALE.with_prior(sae.Prior("HalfFlat")).quantile(np.array([0.5])), "improper"),
    ],
)
def test_bad_priors_are_refused(make, message):
    with pytest.raises(sae.SAEError, match=message):
        make()
