"""Leave-one-out against dense algebra, numerical integration, ArviZ and refits."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import bayes_sae as sae
from bayes_sae.bayes import criteria
from bayes_sae.bayes.compat import arviz, inference_data
from bayes_sae.bayes.loo_conditional import GivenLatent, GivenResponses, log_integral, predictive
from bayes_sae.bayes.loo_smoothing import Ratios
from bayes_sae.bayes.prior_draws import draw_prior
from bayes_sae.errors import ConvergenceWarning
from bayes_sae.latent.likelihood import Gaussian, Likelihood
from bayes_sae.latent.model import LatentModel
from tests import shared
from tests.maps import lattice_counts, small_graph
from tests.models.glmm.test_poisson import CARBAYES

SEVEN = pd.DataFrame(
    {
        "area": range(1, 8),
        "region": list("aaabbcc"),
        "x": [0.3, -1.0, 0.8, 0.1, 1.7, -0.4, 0.0],
        "y": [3, 0, 12, 5, 40, 2, 7],
    }
)
EFFECTS = {
    "iid": lambda g: sae.IID(),
    "student": lambda g: sae.IID(df=4),
    "icar": sae.ICAR,
    "bym2": sae.BYM2,
    "sar": sae.SAR,
    "two": lambda g: [sae.Leroux(g), sae.IID(on="region")],
}


def dense_covariance(model, draws, s, coefficients=True):
    """The prior mean and covariance of η, given the parameters of one draw."""
    predictor, rows = model.predictor, model.likelihood.rows
    x, values = predictor.matrix[rows], {k: v[s] for k, v in draws.values.items()}
    mean, covariance = x @ draws.coefficients[s], 0.0
    if coefficients:
        means, precisions = model.coefficient_priors.normal
        x = x @ np.linalg.inv(model.coefficient_priors.contrasts)
        mean, covariance = x @ means, (x / precisions) @ x.T
    for term, loading in zip(predictor.terms, predictor.loadings, strict=True):
        covariance = covariance + loading[rows].covariance(term.covariance(values))
    return mean, covariance


def dense_conditional(mean, covariance, known, kept):
    """The mean and variance of each element, given the kept ones but itself."""
    found = []
    for i in range(len(mean)):
        others = [j for j in kept if j != i]
        slope = np.linalg.solve(covariance[np.ix_(others, others)], covariance[others, i])
        centre = mean[i] + slope @ (known - mean)[others]
        found.append([centre, covariance[i, i] - slope @ covariance[others, i]])
    return np.transpose(found)


@pytest.mark.parametrize("hidden", [[], [1, 2, 6]])
@pytest.mark.parametrize("kind", ["connected", "disconnected", "islands"])
@pytest.mark.parametrize("effect", EFFECTS)
def test_conditional_priors_match_dense_algebra(effect, kind, hidden):
    effects = EFFECTS[effect](small_graph(kind)[0])
    model = sae.GLMM("y ~ x", SEVEN, area="area", effects=effects).latent
    draws = draw_prior(model, 5, 1)
    eta = draws.eta(model)
    mean, variance = GivenLatent(model.without(hidden), draws).moments(draws, eta)
    for s in range(5):
        kept = np.setdiff1d(range(7), hidden)
        centre, spread = dense_conditional(*dense_covariance(model, draws, s), eta[s], kept)
        assert np.abs((mean[s] - centre) / np.sqrt(spread)).max() < 0.005
        np.testing.assert_allclose(variance[s], spread, rtol=0.005)


def test_coefficients_with_heavy_tails_are_held():
    priors = {"beta": sae.Prior("StudentT", nu=3, mu=0, sigma=1)}
    model = sae.GLMM("y ~ x", SEVEN, area="area", priors=priors).latent
    draws = draw_prior(model, 20, 1)
    mean, variance = GivenLatent(model, draws).moments(draws, draws.eta(model))
    sigma = draws.values["iid_sigma"]
    assert np.abs((mean - draws.coefficients @ model.predictor.matrix.T) / sigma).max() < 0.005
    np.testing.assert_allclose(variance / sigma**2, 1, rtol=0.005)


def test_a_latent_value_that_others_share_is_not_integrated():
    data = pd.concat([SEVEN, SEVEN[:3]], ignore_index=True)
    model = sae.GLMM("y ~ x", data, area="area").latent
    draws = draw_prior(model, 5, 1)
    _, variance = GivenLatent(model, draws).moments(draws, draws.eta(model))
    assert (variance[:, :6] == 0).all()
    assert (variance[:, 6:] > 0).all()


@dataclass(eq=False)
class LogNormal(Likelihood):
    """log y = η + error, with a known covariance or known variances."""

    rows: np.ndarray
    observed: np.ndarray
    variances: np.ndarray

    def log_density(self, eta, values):
        variance = self.variances if self.variances.ndim == 1 else self.variances.diagonal()
        return stats.lognorm.logpdf(self.observed, np.sqrt(variance), scale=np.exp(eta))

    def rough(self):
        return np.log(self.observed), np.ones(len(self.rows))

    def gaussian(self, values):
        return Gaussian(np.log(self.observed), self.variances)

    draw = distribution = None


@pytest.mark.parametrize("hidden", [[], [1, 2, 6]])
@pytest.mark.parametrize("correlation", [0.0, 0.4])
def test_gaussian_densities_match_dense_algebra(correlation, hidden):
    effects = sae.BYM2(small_graph("islands")[0])
    predictor = sae.GLMM("y ~ x", SEVEN, area="area", effects=effects).latent.predictor
    y, sd = SEVEN["y"].to_numpy() + 1.0, np.linspace(0.2, 0.8, 7)
    linked = np.equal.outer(*[SEVEN["region"].to_numpy()] * 2)
    errors = np.outer(sd, sd) * (correlation * linked + (1 - correlation) * np.eye(7))
    model = LatentModel(predictor, LogNormal(np.arange(7), y, errors if correlation else sd**2))
    draws = draw_prior(model, 4, 2)
    given = predictive(model.without(hidden), draws)
    assert isinstance(given, GivenResponses)
    found, cdf = given.log_density(draws, None), given.cdf(draws, None, None)[1]
    for s in range(4):
        mean, covariance = dense_covariance(model, draws, s)
        kept = np.setdiff1d(range(7), hidden)
        centre, spread = dense_conditional(mean, covariance + errors, np.log(y), kept)
        exact = stats.lognorm(np.sqrt(spread), scale=np.exp(centre))
        np.testing.assert_allclose(found[s], exact.logpdf(y), atol=1e-3)
        np.testing.assert_allclose(cdf[s], exact.cdf(y), atol=1e-4)


@pytest.mark.parametrize("count", [0, 1, 30, 20_000])
@pytest.mark.parametrize(("offset", "sd"), [(0.0, 0.001), (1.0, 0.3), (-4.0, 1.0), (0.5, 2.0)])
def test_quadrature_matches_numerical_integration(count, offset, sd):
    guess = np.log(count + 0.5)
    grid = guess + offset + sd * np.linspace(-10, 10, 400_001)
    logs = stats.poisson.logpmf(count, np.exp(grid)) + stats.norm.logpdf(grid, guess + offset, sd)
    found = log_integral(
        lambda eta: stats.poisson.logpmf(count, np.exp(eta)),
        np.array([[guess + offset]]),
        np.array([[sd**2]]),
        (np.array([guess]), np.array([count + 0.5])),
        1.0,
    )
    assert found[0, 0] == pytest.approx(np.log(integrate.trapezoid(np.exp(logs), grid)), abs=1e-3)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.parametrize("batch", [7, 2500])
def test_smoothing_in_batches_matches_arviz(batch):
    import xarray

    rng = np.random.default_rng(0)
    logs = -0.5 * (rng.normal(size=(2500, 12)) * np.linspace(0.2, 1.1, 12) + 0.5) ** 2 - 900
    ratios = Ratios(2500, 12)
    for first in range(0, 2500, batch):
        ratios.add(logs[first : first + batch])
    elpd, k = ratios.smoothed()
    draws = xarray.Dataset({"y": (("chain", "draw", "i"), logs[None])})
    data = inference_data({"posterior": draws, "log_likelihood": draws})
    theirs = arviz().loo(data, pointwise=True, reff=1.0)
    assert k.min() < 0.3 < 0.8 < k.max()
    # ArviZ's two versions round the tail's length differently, but 3·√2500 is whole.
    np.testing.assert_allclose(k, theirs.pareto_k, atol=1e-6)
    their_elpd = theirs.elpd_i if hasattr(theirs, "elpd_i") else theirs.loo_i
    np.testing.assert_allclose(elpd, their_elpd, atol=1e-6)


def test_dic_and_waic_match_their_definitions_in_any_batches(monkeypatch):
    data = lattice_counts(5)
    fit = sae.GLMM("y ~ x", data, area="area", exposure="exposure").fit(seed=1)
    monkeypatch.setattr(criteria, "_BATCH_VALUES", 25 * 333)
    eta, found = fit.posterior.eta(fit.model.latent), fit.criteria()
    logs = stats.poisson.logpmf(data["y"], 20 * np.exp(eta))
    at_mean = stats.poisson.logpmf(data["y"], 20 * np.exp(eta.mean(axis=0))).sum()
    fitted, p_waic = special.logsumexp(logs, 0, 1 / len(logs)).sum(), logs.var(0, ddof=1).sum()
    assert found["dic"] == pytest.approx(-4 * logs.sum(axis=1).mean() + 2 * at_mean)
    assert found["p_waic"] == pytest.approx(p_waic)
    assert found["elpd_waic"] == pytest.approx(fitted - p_waic)
    assert found["p_loo"] == pytest.approx(fitted - found["elpd_loo"])


@pytest.mark.parametrize("name", ["BYM", "Leroux"])
def test_dic_matches_carbayes_on_scotland(name):
    graph = sae.neighbours.from_edges(shared.table("scotland_edges.csv"))
    priors = CARBAYES[getattr(sae, name)]  # Those that its sampler has in effect.
    fit = sae.GLMM(
        "observed ~ I(aff / 10)",
        shared.table("scotland.csv"),
        area="id",
        exposure="expected",
        effects=getattr(sae, name)(graph),
        priors=priors | {"beta": sae.Prior("Normal", mu=0, sigma=1e5**0.5)},
    ).fit(seed=1)
    found, reference = fit.criteria(), shared.reference("counts_scotland")[name]
    assert found["dic"] == pytest.approx(reference["DIC"], abs=2)
    assert -2 * found["elpd_waic"] == pytest.approx(reference["WAIC"], abs=2)


def test_an_outlier_is_refitted_within_the_bound():
    data = pd.DataFrame({"area": range(12), "y": [4, 5, 3, 6, 5, 4, 7, 5, 3, 4, 6, 60]})
    flat = {"beta": sae.Prior("Flat")}
    fit = sae.GLMM("y ~ 1", data, area="area", effects=None, priors=flat).fit(seed=1)
    with pytest.warns(ConvergenceWarning, match=r"1 observation, of area 11.*max_refits=1"):
        assert fit.criteria(max_refits=0)["pareto_k"] > 0.7
    found = fit.criteria(max_refits=1)
    assert found["loo_method"] == "PSIS, 1 refit"
    assert found["pareto_k"] < 0.7
    # The rate has a gamma posterior, so the predictive distribution is negative binomial.
    exact = stats.nbinom.logpmf(data["y"], data["y"].sum() - data["y"], 11 / 12)
    np.testing.assert_allclose(fit.loo_pit()["elpd_loo"][:11], exact[:11], atol=0.05)
    assert fit.loo_pit()["elpd_loo"][11] == pytest.approx(exact[11], abs=1)


@pytest.mark.slow
def test_gilan_matches_refits():
    from benchmarks.loo import brute_force, gilan

    fit = gilan().fit(seed=1)
    exact = brute_force(fit.model)
    assert fit.criteria()["elpd_loo"] == pytest.approx(exact.sum(), abs=1)
    assert fit._pointwise.elpd_loo.sum() > exact.sum() + 20
