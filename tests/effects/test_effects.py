"""Every effect against a dense multivariate normal, written out from its textbook definition."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

import bayes_sae as sae
from bayes_sae.effects import bind_effects
from bayes_sae.effects.component import intrinsic
from bayes_sae.latent.conditional import Conditional
from bayes_sae.numerics.expression import variable
from bayes_sae.numerics.program import Program
from bayes_sae.spatial.matrices import adjacency
from tests import shared
from tests.maps import EDGES, small_graph

POINTS = np.random.default_rng(0).uniform(1000, 2000, (7, 2))
LAGS = np.abs(np.subtract.outer(np.arange(3), np.arange(3)))
PATH = (LAGS == 1).astype(float)
inv, eye = np.linalg.inv, np.eye(7)


def icar(w, scaled=False):
    covariance = np.eye(len(w))
    count, label = connected_components(w)
    for members in (np.flatnonzero(label == c) for c in range(count)):
        if len(members) > 1:
            block = np.ix_(members, members)
            laplacian = np.diag(w[block].sum(axis=1)) - w[block]
            part = inv(laplacian + 1 / len(members)) - 1 / len(members)
            covariance[block] = part / (stats.gmean(np.diag(part)) if scaled else 1)
    return covariance


def degrees(w):
    return np.diag(np.maximum(w.sum(axis=1), 1))


def sar(w, rho):
    filter_ = eye - rho * w / np.maximum(w.sum(axis=1, keepdims=True), 1)
    return inv(filter_.T @ filter_)


def outcomes():
    """The covariance of three outcomes whose partial correlations are 0.4, −0.2 and 0.6."""
    r12 = 0.4 * -0.2 + 0.6 * np.sqrt((1 - 0.4**2) * (1 - 0.2**2))
    correlation = np.array([[1, 0.4, -0.2], [0.4, 1, r12], [-0.2, r12, 1]])
    return correlation * np.outer([0.5, 1, 2], [0.5, 1, 2])


SIGMA = {"sigma": 0.7}
WITH_RHO = {"sigma": 0.7, "rho": 0.6}
CASES = {
    "IID": (lambda g: sae.IID(), SIGMA, lambda w: 0.49 * eye),
    "ICAR": (sae.ICAR, SIGMA, lambda w: 0.49 * icar(w)),
    "BYM": (
        sae.BYM,
        {"sigma_spatial": 0.7, "sigma_iid": 0.2},
        lambda w: 0.49 * icar(w) + 0.04 * eye,
    ),
    "BYM2": (sae.BYM2, WITH_RHO, lambda w: 0.49 * (0.6 * icar(w, True) + 0.4 * eye)),
    "CAR": (sae.CAR, WITH_RHO, lambda w: 0.49 * inv(degrees(w) - 0.6 * w)),
    "Leroux": (sae.Leroux, WITH_RHO, lambda w: 0.49 * inv(0.6 * (degrees(w) - w) + 0.4 * eye)),
    "SAR": (sae.SAR, {"sigma": 0.7, "rho": -0.4}, lambda w: 0.49 * sar(w, -0.4)),
    "GP": (
        lambda g: sae.GP(coordinates=["east", "north"]),
        {"sigma": 0.7, "phi": 0.002},
        lambda w: 0.49 * np.exp(-0.002 * cdist(POINTS, POINTS)),
    ),
    "AR1": (lambda g: sae.AR1(on="year"), WITH_RHO, lambda w: 0.49 * 0.6**LAGS),
    "AR1 by area": (
        lambda g: sae.AR1(on="year", by="area"),
        WITH_RHO,
        lambda w: 0.49 * np.kron(eye, 0.6**LAGS),
    ),
    "walk": (lambda g: sae.RandomWalk(on="year"), SIGMA, lambda w: 0.49 * icar(PATH)),
    "walk by area": (
        lambda g: sae.RandomWalk(on="year", by="area"),
        SIGMA,
        lambda w: 0.49 * np.kron(eye, np.minimum.outer([1, 2, 3], [1, 2, 3])),
    ),
    "ICAR by walk": (
        lambda g: sae.Interaction(sae.ICAR(g), sae.RandomWalk(on="year")),
        SIGMA,
        lambda w: 0.49 * np.kron(icar(w), icar(PATH)),
    ),
    "BYM2 by AR1": (
        lambda g: sae.Interaction(sae.BYM2(g), sae.AR1(on="year")),
        {"sigma": 0.7, "rho_area": 0.6, "rho_year": -0.3},
        lambda w: 0.49 * np.kron(0.6 * icar(w, True) + 0.4 * eye, (-0.3) ** LAGS),
    ),
    "multivariate ICAR": (
        lambda g: sae.Multivariate(sae.ICAR(g), across="year"),
        {"sigma[2000]": 0.5, "sigma[2005]": 1.0, "sigma[2010]": 2.0}
        | {"partial[0,1]": 0.7, "partial[0,2]": 0.4, "partial[1,2]": 0.8},
        lambda w: np.kron(icar(w), outcomes()),
    ),
}
DATA = pd.DataFrame({"area": range(1, 8), "east": POINTS[:, 0], "north": POINTS[:, 1], "y": 1})
DATA = DATA.merge(pd.DataFrame({"year": [2000, 2005, 2010]}), how="cross")


@pytest.fixture(params=[(case, kind) for case in CASES for kind in EDGES], ids="-".join)
def case(request):
    (make, values, covariance), (graph, w) = CASES[request.param[0]], small_graph(request.param[1])
    latent = sae.GLMM("y ~ 1", DATA, area="area", effects=make(graph)).latent
    (term,) = latent.predictor.terms
    values = {f"{term.name}_{name}": value for name, value in values.items()}
    theta = np.array([p.free(np.array(values[p.name])) for p in latent.parameters])
    return latent, term, values, theta, covariance(w)


def test_covariance(case):
    _, term, values, _, expected = case
    np.testing.assert_allclose(term.covariance(values), expected, atol=1e-10)


def test_log_density(case):
    """Each component's density is that of its covariance, which sum to the textbook's."""
    latent, term, values, theta, _ = case
    rng = np.random.default_rng(1)
    for (_, recorded), numeric in zip(latent.components, term.components(values), strict=True):
        normal = stats.multivariate_normal(cov=numeric.covariance(), allow_singular=True)
        point = numeric.covariance() @ rng.normal(size=term.size)
        x = variable(term.size)
        found = Program([latent.theta, x], [recorded.log_density(x)])(theta, point)[0][0]
        assert found == pytest.approx(normal.logpdf(point), abs=1e-8)


def test_random_draws(case):
    """Draws are linear in standard normals, so their covariance can be had exactly."""
    latent, term, _, theta, expected = case
    nothing, z = np.zeros(len(DATA)), variable(latent.size)
    effect = latent.outputs(Conditional.given(latent, nothing, nothing).transform(z)[0])
    program = Program([latent.theta, z], [effect["effects", term.name]])
    root = np.column_stack([program(theta, unit)[0] for unit in np.eye(latent.size)])
    np.testing.assert_allclose(root @ root.T, expected, atol=2e-5 * expected.max())
    np.testing.assert_allclose(program(theta, np.zeros(latent.size))[0], 0, atol=1e-9)


def test_prior_predictive_draws_have_the_effects_covariance():
    graph, w = small_graph("islands")
    fixed = {"bym2_sigma": (0.7, 0.7001), "bym2_rho": (0.6, 0.6001)}
    priors = {k: sae.Prior("Uniform", lower=a, upper=b) for k, (a, b) in fixed.items()}
    priors["beta"] = sae.Prior("StudentT", nu=30, mu=2, sigma=0.01)
    model = sae.GLMM("y ~ 1", DATA, area="area", effects=sae.BYM2(graph), priors=priors)
    drawn, expected = model.prior_predictive(8000, seed=1), CASES["BYM2"][2](w)
    np.testing.assert_allclose(np.cov(drawn["bym2"][0].T), expected, atol=0.035)
    means = np.exp(2 + np.diag(expected) / 2).repeat(3)
    np.testing.assert_allclose(drawn["y"].mean(["chain", "draw"]), means, rtol=0.05)


@pytest.mark.parametrize(("name", "factor"), [("scotland_islands", 0.4504), ("nyc", 0.7137)])
def test_scaling_factors_match_the_published_ones(name, factor):
    graph = sae.neighbours.from_edges(shared.table(f"{name}_edges.csv"))
    weights = adjacency(graph, symmetric=True, user="test").weights
    scaled = intrinsic(weights, scaled=True).structure.to_sparse()
    np.testing.assert_allclose(scaled.diagonal() / weights.sum(axis=1), factor, atol=5e-5)


def test_scaling_does_not_depend_on_the_units_of_the_weights():
    w = small_graph("islands")[1] * np.add.outer(np.arange(1.0, 8), np.arange(1.0, 8))
    for unit in (1e-6, 1e6):
        found = intrinsic(sparse.csr_array(w * unit), scaled=True).covariance()
        np.testing.assert_allclose(found, icar(w, True), atol=1e-9)


def test_outcome_correlations_have_the_uniform_lkj_prior():
    effect = sae.Multivariate(sae.IID(), across="year")
    model = sae.GLMM("y ~ 1", DATA, area="area", effects=effect)
    drawn = model.prior_predictive(4000, seed=1)
    for pair in ("2000,2005", "2000,2010", "2005,2010"):
        shares = (drawn[f"multivariate_correlation[{pair}]"].values.ravel() + 1) / 2
        assert stats.kstest(shares, stats.beta(1.5, 1.5).cdf).pvalue > 0.001


def test_a_period_without_rows_keeps_its_place():
    data = pd.DataFrame({"area": 1, "year": [2000, 2002, 2006]})
    (term,) = bind_effects(sae.AR1(on="year"), data, "area")
    assert term.loading(data).groups.tolist() == [0, 1, 3]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: [sae.IID(), sae.IID()], "Two effects are called 'iid'"),
        (lambda: sae.IID, "effects must be such as"),
        (lambda: sae.IID(on="yeer"), "Did you mean 'year'"),
        (lambda: sae.IID(on=["area", "year"]), "use Interaction"),
        (lambda: sae.IID(df=2), "above 2"),
        (sae.AR1, "column of periods"),
        (lambda: sae.AR1(on="east"), "whole numbers"),
        (lambda: sae.Interaction(sae.IID(), sae.IID()), "same column"),
        (lambda: sae.GP(coordinates=["y", "month"]), "from the area's first row"),
        (lambda: sae.GP(coordinates=["y", "same"]), "share one"),
    ],
)
def test_bad_effects_are_refused(make, message):
    data = DATA.assign(month=np.tile([202011, 202012, 202101], 7), same=5000.0)
    with pytest.raises(sae.SAEError, match=message):
        bind_effects(make(), data, "area")
