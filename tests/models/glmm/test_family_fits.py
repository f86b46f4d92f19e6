"""Every family, fitted to synthetic rows that NumPy and SciPy drew from known parameters."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import bayes_sae as sae
from bayes_sae.families import FAMILIES
from tests.maps import lattice_edges

TRUTH = {"Intercept": -1.0, "x": 0.5, "iid_sigma": 0.4}
# The family's own parameter, and counts given η and the size.
GENERATORS = {
    "poisson": ({}, lambda r, eta, n: r.poisson(n * np.exp(eta))),
    "negative_binomial": (
        {"dispersion_sigma": 0.5},
        lambda r, eta, n: r.negative_binomial(4, 4 / (4 + n * np.exp(eta))),
    ),
    "zero_inflated_poisson": (
        {"zero_probability": 0.2},
        lambda r, eta, n: r.poisson(n * np.exp(eta)) * (r.random(len(n)) > 0.2),
    ),
    "hurdle_poisson": (
        {"zero_probability": 0.2},
        lambda r, eta, n: (
            stats.poisson.ppf(r.uniform(np.exp(-n * np.exp(eta)), 1), n * np.exp(eta))
            * (r.random(len(n)) > 0.2)
        ),
    ),
    "discrete_weibull": (
        {"weibull_shape": 2.5},
        lambda r, eta, n: np.floor(r.weibull(2.5, len(n)) * n * np.exp(eta) / special.gamma(1.4)),
    ),
    "binomial": ({}, lambda r, eta, n: r.binomial(n, special.expit(eta))),
    "bernoulli": ({}, lambda r, eta, n: r.binomial(1, special.expit(eta))),
    "beta_binomial": (
        {"intraclass_correlation": 0.1},
        lambda r, eta, n: stats.betabinom.rvs(
            n, 9 * special.expit(eta), 9 * special.expit(-eta), random_state=r
        ),
    ),
}


def synthetic(family, areas, rows, seed=0, **options):
    rng, area = np.random.default_rng(seed), np.repeat(np.arange(areas), rows)
    x, size = rng.normal(size=len(area)), rng.integers(10, 80, len(area))
    eta = -1.0 + 0.5 * x + rng.normal(0, 0.4, areas)[area]
    y = GENERATORS[family][1](rng, eta, size)
    data = pd.DataFrame({"area": area, "x": x, "size": size, "y": y})
    argument = FAMILIES[family].size_argument
    options |= {argument: "size"} if argument else {}
    return sae.GLMM("y ~ x", data, area="area", family=family, **options)


def assert_recovers(fit):
    table = fit.parameters()
    truth = pd.Series(TRUTH | GENERATORS[fit.model.family][0])
    assert fit.diagnostics.converged
    assert set(table.index) == set(truth.index)
    assert (np.abs(table["estimate"] - truth) < 3.5 * table["se"]).all(), table
    return table["se"] / truth.abs()


@cache
def small_fit(family):
    return synthetic(family, 9, 4).fit(seed=1)


def test_every_family_has_a_generator():
    assert set(GENERATORS) == set(FAMILIES)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_unit_rows_recover_the_truth_by_nuts_and_by_ml(family):
    model = synthetic(family, 30, 40 if family == "bernoulli" else 6)
    fit, classical = model.fit(seed=1), model.fit(method="ml")
    assert (assert_recovers(fit) < 0.35).all()
    assert_recovers(classical)
    ours, theirs = fit.estimates().to_frame(), classical.estimates().to_frame()
    assert np.mean(np.abs(ours["estimate"] - theirs["estimate"]) / ours["se"]) < 0.15
    assert np.mean(theirs["se"] / ours["se"]) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "bernoulli"])
def test_area_rows_recover_the_truth(family):
    """With one row for each area, the effect and the family's own spread compete."""
    assert assert_recovers(synthetic(family, 49, 1).fit(seed=1))["x"] < 0.35


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_a_fit_survives_saving(family, tmp_path):
    fit = small_fit(family)
    fit.save(tmp_path / "fit.nc")
    loaded = sae.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.estimates().to_frame(), fit.estimates().to_frame())
    pd.testing.assert_frame_equal(loaded.predictive_checks(), fit.predictive_checks())
    pd.testing.assert_series_equal(loaded.criteria(), fit.criteria())


@pytest.mark.parametrize("family", FAMILIES)
def test_the_pymc_graph_has_the_same_likelihood(family):
    effects = sae.BYM2(sae.neighbours.from_edges(lattice_edges(3)))
    model = synthetic(family, 9, 2, effects=effects)
    graph, own = model.to_pymc(), GENERATORS[family][0]
    eta = np.linspace(-2, 0, 18)
    given = {graph["eta"]: eta} | {graph[name]: value for name, value in own.items()}

    import pymc as pm

    theirs = pm.logp(graph["y"], model.likelihood.observed).eval(given, mode="FAST_COMPILE")
    ours = model.likelihood.log_density(eta, {k: np.array([v]) for k, v in own.items()})
    np.testing.assert_allclose(theirs, ours, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "binomial"}, "needs trials="),
        ({"family": "binomial", "exposure": "size"}, "no exposure=.*takes trials="),
        ({"trials": "size"}, "no trials=.*takes exposure="),
        ({"family": "bernoulli"}, r"'y' exceeds 1.*areas 2, 3.*0 or 1"),
        ({"family": "binomial", "trials": "size"}, r"'y' exceeds 'size'.*area 3"),
        ({"family": "binomial", "trials": "half"}, "'half' must hold whole numbers"),
        ({"family": "beta_binomial", "trials": "one", "formula": "one ~ 1"}, "bernoulli"),
        ({"exposure": [1, 2, 3]}, "name of a column"),
    ],
)
def test_sizes_must_suit_the_family(options, message):
    data = pd.DataFrame({"area": [1, 2, 3], "y": [1, 2, 9], "size": 5, "half": 9.5, "one": 1})
    with pytest.raises(sae.SAEError, match=message):
        sae.GLMM(**{"formula": "y ~ 1", "data": data, "area": "area"} | options)
