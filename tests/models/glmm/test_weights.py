"""Survey weights, on a synthetic population from which those with the outcome are oversampled."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import bayes_sae as sae

BINARY = {"area": "area", "family": "bernoulli"}


@pytest.fixture(scope="module")
def sample():
    rng = np.random.default_rng(3)
    area, x = np.repeat(np.arange(30), 4000), rng.normal(size=120_000)
    y = rng.random(len(x)) < special.expit(-1.5 + 0.8 * x + rng.normal(0, 0.4, 30)[area])
    people = pd.DataFrame({"area": area, "x": x, "y": y.astype(int), "w": np.where(y, 15.0, 60.0)})
    return people[rng.random(len(x)) < 1 / people["w"]], people.groupby("area")["y"].mean()


@pytest.mark.parametrize("method", ["laplace", "ml"])
def test_weights_undo_an_informative_design(sample, method):
    survey, truth = sample
    fit = sae.GLMM("y ~ x", survey, weights="w", **BINARY).fit(method, seed=1)
    table, areas = fit.parameters().loc[["Intercept", "x"]], fit.estimates().to_frame()
    assert (np.abs(table["estimate"] - [-1.5, 0.8]) < 3 * table["se"]).all()
    assert abs(np.mean(areas["estimate"] - truth)) < 0.02
    assert truth.between(areas["lower"], areas["upper"]).mean() >= 0.85
    plain = sae.GLMM("y ~ x", survey, **BINARY).fit(method, seed=1).estimates().to_frame()
    assert np.mean(plain["estimate"] - truth) > 0.2


def test_without_effects_the_coefficients_are_those_of_weighted_regression(sample):
    survey = sample[0]
    x, w, beta = np.column_stack([np.ones(len(survey)), survey["x"]]), survey["w"].to_numpy(), 0
    for _ in range(20):
        p = special.expit(x @ (beta + np.zeros(2)))
        beta = beta + np.linalg.solve((x.T * w * p * (1 - p)) @ x, x.T @ (w * (survey["y"] - p)))
    fit = sae.GLMM("y ~ x", survey, effects=None, weights="w", **BINARY).fit(seed=1)
    table = fit.parameters()
    assert (np.abs(table["estimate"] - beta) < 0.15 * table["se"]).all()
    total = fit.estimates(indicators="count", by=[]).to_frame()["estimate"].item()
    assert total == pytest.approx(w @ survey["y"], rel=0.005)


def test_only_the_ratios_of_weights_shape_the_fit_and_cells_count_their_trials(sample):
    survey = sample[0]
    cells = survey.groupby(["area", "w"])["y"].agg(y="sum", n="size").reset_index()
    units = sae.GLMM("y ~ 1", survey.assign(w=survey["w"] * 1e3), weights="w", **BINARY)
    grouped = sae.GLMM("y ~ 1", cells, area="area", family="binomial", trials="n", weights="w")
    first, second = (m.fit("ml").estimates().to_frame() for m in (units, grouped))
    np.testing.assert_allclose(first[["estimate", "se"]], second[["estimate", "se"]], rtol=1e-3)


def test_weights_that_cannot_be_used_are_refused_or_questioned(sample):
    survey = sample[0]
    with pytest.raises(sae.SAEError, match="would ignore the weights"):
        sae.GLMM("y ~ 1", survey, weights="w", **BINARY).fit("raw")
    with pytest.raises(sae.SAEError, match="'w'"):
        sae.GLMM("y ~ 1", survey.assign(w=survey["w"] - 15), weights="w", **BINARY)
    with pytest.warns(sae.SAEWarning, match="do not vary among units"):
        sae.GLMM("y ~ 1", survey.assign(w=survey["area"] + 1), weights="w", **BINARY)
