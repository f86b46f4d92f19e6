"""Spatial regression by NUTS, against dense integration on a grid."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_sae as sae
from tests.maps import lattice_edges
from tests.posteriors import assert_close, assert_recovers, moments

PRIORS = {"beta": sae.Prior("Normal", sigma=10), "residual_sigma": sae.Prior("HalfNormal", sigma=3)}


def simulate(side, kind, level=2.0):
    rng, edges, n = np.random.default_rng(0), lattice_edges(side), side * side
    w = np.zeros((n, n))
    w[edges["from"], edges["to"]] = w[edges["to"], edges["from"]] = 1
    w /= w.sum(axis=1, keepdims=True)
    x, spread = rng.normal(size=n), np.linalg.inv(np.eye(n) - 0.6 * w)
    mean = spread @ (level + x) if kind == "lag" else level + x
    data = pd.DataFrame({"id": range(n), "x": x, "y": mean + spread @ rng.normal(size=n)})
    return data, w, {"area": "id", "graph": sae.neighbours.from_edges(edges), "kind": kind}


def covariance(data, w, kind, rho, sigma):
    """Of y, with the coefficients integrated out."""
    x, spread = np.c_[np.ones(len(w)), data["x"]], np.linalg.inv(np.eye(len(w)) - rho * w)
    x = spread @ x if kind == "lag" else x
    return 100 * x @ x.T + sigma**2 * spread @ spread.T


@pytest.fixture(scope="module", params=["lag", "error"])
def case(request):
    data, w, options = simulate(6, request.param)
    data.loc[[7, 8], "y"] = np.nan
    fit = sae.SpatialRegression("y ~ x", data, priors=PRIORS, **options).fit(seed=1)
    grid = np.array([(r, s) for r in np.arange(-0.99, 1, 0.02) for s in np.arange(0.4, 1.8, 0.04)])
    matrices = np.array([covariance(data, w, request.param, *point) for point in grid])

    def log_density(rows):
        blocks, y = matrices[:, rows][:, :, rows], data["y"].to_numpy()[rows]
        squares = np.linalg.solve(blocks, y[:, None])[..., 0] @ y
        logs = np.linalg.slogdet(blocks)[1] + squares + len(y) * np.log(2 * np.pi)
        return -0.5 * logs - grid[:, 1] ** 2 / 18

    return data, w, fit, grid, matrices, log_density


def test_parameters_and_missing_areas_match_the_grid(case):
    data, _, fit, grid, matrices, log_density = case
    seen = np.flatnonzero(data["y"].notna())
    assert_close(fit.parameters()[-2:], *moments(log_density(seen), grid))
    gain = np.linalg.solve(matrices[:, seen][:, :, seen], matrices[:, seen, 7:8])[..., 0]
    mean, between = moments(log_density(seen), gain @ data["y"][seen])
    within = moments(log_density(seen), matrices[:, 7, 7] - (gain * matrices[:, seen, 7]).sum(1))[0]
    assert_close(fit.estimates().to_frame()[7:8], mean, np.sqrt(between**2 + within))


def test_leave_one_out_and_a_refit_match_the_grid(case):
    data, _, fit, _, _, log_density = case
    seen = np.flatnonzero(data["y"].notna())
    whole = special.logsumexp(log_density(seen))
    exact = np.array([whole - special.logsumexp(log_density(seen[seen != i])) for i in seen])
    assert fit.criteria()["elpd_loo"] == pytest.approx(exact.sum(), abs=0.4)
    assert fit._held_out(np.array([3]))[0] == pytest.approx(exact[3], abs=0.05)


def test_the_joint_density_and_the_impacts_match_dense_algebra(case):
    data, w, fit, *_ = case
    posterior, seen, logs, direct = fit.posterior, data["y"].notna().to_numpy(), [], []
    rho, sigma = fit.likelihood.rho(posterior.values), posterior.values["residual_sigma"]
    for (intercept, slope), r, s in zip(posterior.coefficients, rho, sigma, strict=True):
        spread, mean = np.linalg.inv(np.eye(36) - r * w), intercept + slope * data["x"].to_numpy()
        lag = fit.model.kind == "lag"
        direct.append(slope * (np.trace(spread) / 36 if lag else 1))
        if len(logs) < 5:
            mean, matrix = spread @ mean if lag else mean, (s**2 * spread @ spread.T)[seen][:, seen]
            logs.append(stats.multivariate_normal.logpdf(data["y"][seen], mean[seen], matrix))
    values = {name: array[:5] for name, array in posterior.values.items()}
    eta = posterior.eta(fit.model.latent, np.flatnonzero(seen))[:5]
    assert_allclose(fit.likelihood.joint_log_density(eta, values), logs)
    found = fit.impacts().loc["x", ["direct", "direct_se"]]
    assert_allclose(found, [np.mean(direct), np.std(direct, ddof=1)], rtol=1e-3)


@pytest.mark.parametrize(("kind", "name"), [("lag", "rho"), ("error", "lambda")])
def test_defaults_recover_the_truth_far_from_zero(kind, name, tmp_path):
    data, _, options = simulate(15, kind, level=1000.0)
    model = sae.SpatialRegression("y ~ x", data, **options)
    fit = model.fit(seed=1)
    assert_recovers(fit, {"Intercept": 1000, "x": 1, name: 0.6, "residual_sigma": 1})
    plain = sae.SpatialRegression("y ~ x", data, **options | {"kind": "ols"}).fit(seed=1)
    assert sae.compare({"ols": plain, kind: fit}).index[0] == kind
    assert fit.criteria()["dic"] == pytest.approx(model.fit("ml").criteria()["aic"], abs=1.5)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(sae.load(tmp_path / "fit.nc").impacts(), fit.impacts())
