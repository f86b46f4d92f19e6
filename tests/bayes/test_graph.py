"""The PyMC graphs and prior draws of the models with normal errors."""

import numpy as np
import pytest
from scipy import stats

import bayes_sae as sae
from tests.maps import lattice_counts, lattice_edges

DATA = lattice_counts(4).assign(v=9.0, c=2.0, n=12, z=lambda data: data["y"] ** 0.5)
GRAPH = sae.neighbours.from_edges(lattice_edges(4))
W = GRAPH.transform("r").sparse.toarray()
Y = DATA["y"].to_numpy()


def area_model(formula="y ~ x", **options):
    return sae.FayHerriot(formula, DATA, area="area", **{"variance": "v"} | options)


def regression(kind):
    return sae.SpatialRegression("y ~ x", DATA, area="area", graph=GRAPH, kind=kind)


def autoregression(mean, rho, sigma):
    root = sigma * np.linalg.inv(np.eye(16) - rho * W)
    return stats.multivariate_normal.logpdf(Y, mean, root @ root.T)


def both(at):
    errors = np.c_[Y, DATA["z"]] - at["eta"].reshape(2, 16).T
    return stats.multivariate_normal.logpdf(errors, cov=[[9, 2], [2, 9]]).sum()


CASES = {
    "known": (area_model, lambda at: stats.norm.logpdf(Y, at["eta"], 3)),
    "unmatched": (
        lambda: area_model(link="log"),
        lambda at: stats.norm.logpdf(Y, np.exp(at["eta"]), 3),
    ),
    "estimated": (
        lambda: area_model(n="n", sampling_variance="independent"),
        lambda at: stats.t.logpdf(Y, 11, at["eta"], 3),
    ),
    "two responses": (lambda: area_model("y + z ~ x", variance=["v", "v"], covariance=["c"]), both),
    "nested": (
        lambda: sae.NestedError("y ~ x", DATA, area="area", transform="log"),
        lambda at: stats.lognorm.logpdf(Y, at["residual_sigma"], scale=np.exp(at["eta"])),
    ),
    "lag": (
        lambda: regression("lag"),
        lambda at: autoregression(
            np.linalg.solve(np.eye(16) - at["rho"] * W, at["eta"]), at["rho"], at["residual_sigma"]
        ),
    ),
    "error": (
        lambda: regression("error"),
        lambda at: autoregression(at["eta"], at["lambda"], at["residual_sigma"]),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_graph_has_the_likelihood_of_scipy(name):
    make, exact = CASES[name]
    graph, rng = make().to_pymc(), np.random.default_rng(0)
    names = [n for n in ("eta", "rho", "lambda", "residual_sigma") if n in graph.named_vars]
    outputs = [graph.logp([graph["y"]]), *graph.replace_rvs_by_values([graph[n] for n in names])]
    options = {"inputs": graph.value_vars, "mode": "FAST_COMPILE", "on_unused_input": "ignore"}
    point = {value.name: rng.normal(0, 0.4, value.type.shape) for value in graph.value_vars}
    density, *values = graph.compile_fn(outputs, **options)(point)
    assert density == pytest.approx(np.sum(exact(dict(zip(names, values, strict=True)))))


@pytest.mark.parametrize("name", CASES)
def test_the_default_priors_allow_the_data(name):
    model = CASES[name][0]()
    drawn = model.prior_predictive(200, seed=1)["y"].quantile([0.01, 0.99], ["chain", "draw"])
    observed = model.latent.likelihood.observed
    assert np.mean((drawn[0] < observed) & (observed < drawn[1])) > 0.9
