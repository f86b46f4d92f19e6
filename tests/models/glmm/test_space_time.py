"""Interactions against a dense normal, and the figures that are published from them."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import bayes_sae as sae
from bayes_sae.bayes.target import targets
from bayes_sae.errors import DataError
from bayes_sae.numerics.program import Program
from tests import shared
from tests.effects.test_effects import icar
from tests.maps import lattice_edges

# Sixteen areas of a lattice and two islands, over 17 years.
EDGES, AREAS, YEARS = lattice_edges(4), 18, 17
GRAPH, W = sae.neighbours.from_edges(EDGES, areas=range(AREAS)), np.zeros((AREAS, AREAS))
W[EDGES["from"], EDGES["to"]] = W[EDGES["to"], EDGES["from"]] = 1
LAGS = np.abs(np.subtract.outer(range(YEARS), range(YEARS)))


def walk(order):
    differences = np.diff(np.eye(YEARS), order, axis=0)
    return np.linalg.pinv(differences.T @ differences, 1e-10)


SPACE = {"iid": (sae.IID(), np.eye(AREAS)), "icar": (sae.ICAR(GRAPH), icar(W))}
TIME = {
    "iid": (sae.IID(on="year"), lambda rho: np.eye(YEARS)),
    "walk": (sae.RandomWalk(on="year"), lambda rho: walk(1)),
    "second order": (sae.RandomWalk(on="year", order=2), lambda rho: walk(2)),
    "ar1": (sae.AR1(on="year"), lambda rho: rho**LAGS),
}


@cache
def panel():
    """Some cells are missing, and others have two rows."""
    rng = np.random.default_rng(0)
    area, year = np.divmod(np.r_[np.delete(np.arange(AREAS * YEARS), [20, 77]), 0:40], YEARS)
    eta = rng.normal(0, 0.3, AREAS)[area] + 0.03 * year + 0.15 * np.sin(area + year / 3)
    size = rng.uniform(10, 80, AREAS)[area]
    return pd.DataFrame(
        {"area": area, "year": year, "e": size, "y": rng.poisson(size * np.exp(eta))}
    )


def model(space, time):
    effects = [
        sae.IID(),
        sae.RandomWalk(on="year"),
        sae.Interaction(SPACE[space][0], TIME[time][0]),
    ]
    priors = {"beta": sae.Prior("Normal", sigma=2)}
    return sae.GLMM("y ~ 1", panel(), area="area", exposure="e", effects=effects, priors=priors)


@pytest.mark.parametrize("time", TIME)
@pytest.mark.parametrize("space", SPACE)
def test_the_separable_form_is_the_dense_posterior(space, time):
    built = model(space, time)
    latent, data, rng = built.latent, built.data, np.random.default_rng(1)
    target = next(targets(latent))
    assert target.name.startswith("separable")
    outputs = latent.outputs(target.x)
    wanted = [target.log_density - latent.log_hyperprior, target.x, *outputs.values()]
    program, gaps = Program([latent.theta, target.z], wanted), []
    free = linalg.null_space(latent.constraints.toarray())
    for _ in range(3):
        theta, z = target.mode + rng.normal(0, 0.2, latent.n_free), rng.normal(size=latent.size)
        density, x, *found = program(theta, z)
        v = {name: value for (_, name), value in zip(outputs, found, strict=True)}
        rho = v.get("interaction_rho", [0])[0]
        covariances = {
            "iid": np.eye(AREAS),
            "random_walk_year": walk(1),
            "interaction": np.kron(SPACE[space][1], TIME[time][1](rho)),
        }
        expected = stats.norm.logpdf(v[""][0], 0, 2)
        for name, covariance in covariances.items():
            law = stats.multivariate_normal(cov=covariance, allow_singular=True)
            sigma = v[f"{name}_sigma"][0]
            expected += law.logpdf(v[name] / sigma) - law.cov_object.rank * np.log(sigma)
        eta = v[""] + v["iid"][data["area"]] + v["random_walk_year"][data["year"]]
        eta += v["interaction"][data["area"] * YEARS + data["year"]]
        expected += stats.poisson.logpmf(data["y"], data["e"] * np.exp(eta)).sum()
        moved = program(np.tile(theta, (len(z), 1)), z + np.eye(len(z)))[1] - x
        _, stretch, axes = np.linalg.svd(free.T @ moved.T)
        unused = axes[len(stretch) :] @ z
        gaps.append(density[0] - expected - np.log(stretch).sum() + unused @ unused / 2)
    assert np.ptp(gaps) < 1e-3


@cache
def fitted(method):
    return model("icar", "walk").fit(method, seed=1)


def test_laplace_agrees_with_nuts():
    quick, exact = (
        fitted(m).estimates(by=["area", "year"]).to_frame() for m in ("laplace", "nuts")
    )
    assert ((quick["estimate"] - exact["estimate"]).abs() < 0.12 * exact["se"]).all()
    np.testing.assert_allclose(quick["se"], exact["se"], rtol=0.1)


def test_forecasts_widen():
    later = pd.DataFrame({"area": 3, "year": [16, 17, 20], "e": 50.0})
    assert (np.diff(fitted("laplace").predict(later).to_frame()["se"]) > 0).all()


def test_contrasts_and_the_annual_change_are_formed_draw_by_draw():
    rates = fitted("laplace").estimates(by=["area", "year"])
    draws = rates.draws[0, :, :YEARS].to_numpy()
    for kind, how in {"ratio": np.divide, "difference": np.subtract}.items():
        found = rates.contrast("year", 16, 0, kind=kind).draws[0, :, 0]
        np.testing.assert_allclose(found, how(draws[:, 16], draws[:, 0]), rtol=1e-5)
    slopes = np.polyfit(range(YEARS), np.log(draws.T), 1)[0]
    np.testing.assert_allclose(rates.annual_change("year").draws[0, :, 0], np.expm1(slopes), 1e-4)
    with pytest.raises(sae.SAEError, match="relative risk"):
        rates.to_frame(per=1000)


def test_raw_standardised_rates_have_the_gamma_limits_of_fay_and_feuer():
    cells = pd.DataFrame({"area": "a", "age": ["0-39", "40-64", "65+"], "y": [0, 4, 9]})
    cells["people"] = [9000, 5000, 800]
    raw = sae.GLMM("y ~ 1", cells, area="area", exposure="people", effects=None).fit("raw")
    rates = raw.estimates(by=["area", "age"])
    w = np.array([47_000, 33_500, 19_500]) / 100_000 / cells["people"]
    rate, variance, most = w @ cells["y"], w**2 @ cells["y"], w.max()
    lower = stats.gamma.ppf(0.025, rate**2 / variance, scale=variance / rate)
    wider = variance + most**2
    upper = stats.gamma.ppf(0.975, (rate + most) ** 2 / wider, scale=wider / (rate + most))
    found = rates.standardise("age", standard="european_2013").to_frame(per=1000)
    np.testing.assert_allclose(found[["estimate", "lower", "upper"]] / 1000, [[rate, lower, upper]])
    standard = pd.DataFrame({"age": ["0-39", "40-64"], "n": 1})
    with pytest.raises(DataError, match=r"65\+"):
        rates.standardise("age", standard=standard, weights="n")


@pytest.mark.slow
def test_pennsylvania_by_age_and_sex():
    table = shared.table("pennsylvania_lung_cancer.csv")
    glmm = sae.GLMM("cases ~ age * sex + race", table, area="county", exposure="population")
    rates = glmm.fit(seed=1).estimates(by=["county", "sex", "age"])
    standard = rates.standardise("age", standard="european_2013")
    shares = {"Under.40": 0.47, "40.59": 0.275, "60.69": 0.115, "70+": 0.14}
    weighted = rates.draws[0].to_numpy() * rates.domains["age"].map(shares).to_numpy(float)
    expected = weighted.reshape(-1, 67, 2, 4).sum(axis=3)
    found = standard.to_frame(per=100_000)["estimate"]
    np.testing.assert_allclose(found, 100_000 * expected.mean(axis=0).ravel(), rtol=1e-5)
    ratio = standard.contrast("sex", "m", "f").to_frame()["estimate"]
    np.testing.assert_allclose(ratio, (expected[..., 1] / expected[..., 0]).mean(axis=0), rtol=1e-5)
