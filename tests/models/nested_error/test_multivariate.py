"""Several responses of each unit, against a dense normal."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_sae as sae
from bayes_sae.latent.conditional import integrate
from bayes_sae.numerics.program import Program
from tests.posteriors import assert_recovers

RNG = np.random.default_rng(2)
ROWS = pd.DataFrame({"area": np.arange(150) % 25, "x": RNG.normal(size=150)})
EFFECTS = RNG.multivariate_normal([1, 2], [[1, 1.6], [1.6, 4]], 25)
ROWS[["wheat", "corn"]] = (
    EFFECTS[ROWS["area"]]
    + ROWS[["x"]].to_numpy() * [0.5, -1]
    + RNG.multivariate_normal([0, 0], [[0.25, -0.3], [-0.3, 1]], 150)
)
MEANS = pd.DataFrame({"area": range(26), "x": 0.0})


@cache
def fitted():
    priors = {"beta": sae.Prior("Normal", sigma=3)}
    return sae.NestedError("wheat + corn ~ x", ROWS, area="area", priors=priors).fit(seed=1)


def matrix(values, name):
    sd = np.hstack([values[f"{name}_sigma[{each}]"] for each in ("wheat", "corn")])
    r = 2 * values[f"{name}_partial[0,1]"][0] - 1
    return np.outer(sd, sd) * [[1, r], [r, 1]]


@pytest.mark.parametrize("hidden", [[], [7], [3, 160]])
def test_the_density_is_a_dense_normal(hidden):
    model, seen = fitted().model, np.delete(np.arange(300), hidden)
    latent, data, gaps = model.latent.without(np.array(hidden, int)), model.data, []
    density = integrate(latent, latent.likelihood.coupled(latent.values))[1]
    program = Program([latent.theta], [density - latent.log_hyperprior, *latent.values.values()])
    z, x = np.eye(25)[data["area"]], np.c_[np.ones(150), data["x"]]
    for theta in RNG.normal(0, 0.6, (4, latent.n_free)):
        found, *values = program(theta)
        values = dict(zip(latent.values, values, strict=True))
        whole = np.kron(matrix(values, "iid"), z @ z.T) + np.kron(9 * np.eye(2), x @ x.T)
        whole += np.kron(matrix(values, "residual"), np.eye(150))
        y = np.r_[data["wheat"], data["corn"]]
        gaps.append(found[0] - stats.multivariate_normal.logpdf(y[seen], cov=whole[seen][:, seen]))
    assert np.ptp(gaps) < 1e-6


def test_it_finds_the_truth_and_each_response_keeps_its_name():
    truth = {"x[wheat]": 0.5, "x[corn]": -1, "residual_correlation[wheat,corn]": -0.6}
    assert_recovers(fitted(), truth | {"iid_sigma[corn]": 2, "residual_sigma[wheat]": 0.5})
    table = fitted().estimates(means=MEANS).to_frame().set_index(["indicator", "area"])
    for k, name in enumerate(["wheat", "corn"]):
        own = table.loc[name]
        assert ((own["estimate"][:25] - EFFECTS[:, k]).abs() < 4 * own["se"][:25]).all()
        assert own["se"][25] == pytest.approx(k + 1, rel=0.35)


def test_it_is_saved_checked_and_reported(tmp_path):
    fit = fitted()
    fit.save(tmp_path / "fit.nc")
    expected = fit.estimates(ROWS[["area", "x"]])
    for again in (sae.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        found = again.estimates(ROWS[["area", "x"]]).to_frame()
        pd.testing.assert_frame_equal(found, expected.to_frame())
    assert stats.kstest(fit.loo_pit()["pit"], "uniform").pvalue > 0.01
    fit.report(tmp_path / "report.html", estimates=expected)
    assert "several responses" in (tmp_path / "report.html").read_text("utf-8")


def test_what_it_cannot_take_is_refused():
    with pytest.raises(sae.SAEError, match="Only some"):
        sae.NestedError("wheat + corn ~ x", ROWS.assign(corn=ROWS["corn"][1:]), area="area")
    with pytest.raises(sae.SAEError, match="'transform'"):
        sae.NestedError("wheat + corn ~ x", ROWS, area="area", transform="log")
    with pytest.raises(sae.SAEError, match="sum of the others"):
        sae.NestedError("wheat + corn ~ x", ROWS.assign(corn=2 * ROWS["wheat"]), area="area")
