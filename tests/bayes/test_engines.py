"""The PyMC graph and the default engine have one density, and a trace comes back as a fit."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import bayes_sae as sae
from bayes_sae.bayes.compat import arviz
from bayes_sae.bayes.target import whitening
from bayes_sae.numerics.expression import total
from bayes_sae.numerics.program import Program
from tests import published
from tests.effects.test_effects import icar
from tests.maps import small_graph

GRAPH, W = small_graph("islands")
RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"area": np.repeat(range(1, 8), 6), "year": np.tile(range(6), 7), "n": 12})
DATA = DATA.assign(x=RNG.normal(size=42), v=RNG.uniform(1, 3, 42), y=RNG.poisson(4, 42))
DATA = DATA.assign(z=RNG.lognormal(size=42), east=1000.0 * DATA["area"], share=DATA["y"] / 20)
DATA = DATA.assign(north=1000.0 * (DATA["area"] % 3), hidden=DATA["y"].mask(DATA["y"] < 3))
YEAR = sae.RandomWalk(on="year")
EFFECTS = [
    sae.IID(df=4),
    *(kind(GRAPH) for kind in (sae.ICAR, sae.BYM, sae.BYM2, sae.CAR, sae.Leroux, sae.SAR)),
    sae.GP(coordinates=["east", "north"]),
    sae.AR1(on="year"),
    sae.RandomWalk(on="year", order=2),
    sae.Interaction(sae.ICAR(GRAPH), YEAR),
    sae.Multivariate(sae.IID(), "side"),
    sae.Varying("1 + x", sae.BYM2(GRAPH)),
    sae.Smooth("x"),
]
DATA["side"] = DATA["year"] % 2


def counts(formula="y ~ x", **options):
    return sae.GLMM(formula, DATA, area="area", **options)


def units(formula="z ~ x", **options):
    return sae.NestedError(formula, DATA, area="area", **options)


def areas(formula="z ~ x", **options):
    return sae.FayHerriot(formula, DATA, area="area", by="year", **options)


def regression(kind):
    rows = DATA[DATA["year"] == 0]
    graph = small_graph("connected")[0]
    return sae.SpatialRegression("z ~ x", rows, area="area", graph=graph, kind=kind)


MODELS = {effect.kind: lambda effect=effect: counts(effects=effect) for effect in EFFECTS} | {
    "heavy tails": lambda: counts(priors={"x": sae.Prior("StudentT", nu=3, sigma=1)}),
    "shrinkage": lambda: counts("y ~ x + v", priors={"beta": sae.Prior("Shrinkage")}),
    "censored": lambda: counts("hidden ~ x", censored=(0, 2)),
    "weighted counts": lambda: counts(weights="v"),
    "offset": lambda: counts("y ~ x + offset(log(v))"),
    "box_cox": lambda: units(transform="box_cox"),
    "learned": lambda: units(transform="learned"),
    "student": lambda: units(errors="student_t"),
    "weighted": lambda: units(weights="v", transform="log"),
    "independent": lambda: units(residual_variance="independent"),
    "hierarchical": lambda: units(residual_variance="hierarchical"),
    "modelled": lambda: units(residual_variance="~ v"),
    "several of a unit": lambda: units("y + z ~ x"),
    "known": lambda: areas(variance="v", multipliers="east"),
    "transformed": lambda: areas(variance="v", transform="log"),
    "unmatched": lambda: areas(variance="v", link="log"),
    "pooled": lambda: areas(variance="v", n="n", sampling_variance="hierarchical"),
    "several of an area": lambda: areas("y + z ~ x", variance=["v", "v"], covariance=["share"]),
    "binomial": lambda: areas("share ~ x", n_effective="n", likelihood="binomial"),
    "lag": lambda: regression("lag"),
    "error": lambda: regression("error"),
}


@pytest.mark.parametrize("name", MODELS)
def test_both_engines_have_one_density(name):
    from bayes_sae.bayes.graph.variables import unbounded

    model = MODELS[name]()
    graph, latent = model.to_pymc(), model.plain_latent()
    target, rng, gaps = whitening(latent), np.random.default_rng(3), []
    density = target.log_density - (0.0 if target.sampled else 0.5 * total(target.z**2))
    ours = Program([latent.theta, target.z], [density])
    free = graph.replace_rvs_by_values([unbounded(p, graph[p.name]) for p in latent.parameters])
    theirs = graph.compile_fn([graph.logp(), *free], inputs=graph.value_vars, mode="FAST_COMPILE")
    for _ in range(3):
        point = {value.name: rng.normal(0, 0.4, value.type.shape) for value in graph.value_vars}
        found, *theta = theirs(point)
        gaps.append(found - ours(np.hstack(theta), point["latent_whitened__"])[0][0])
    assert np.ptp(gaps) < 1e-3  # The ridge of a constrained effect leaves about 1e-5 of it.


def test_an_effect_in_a_users_model_draws_from_its_covariance():
    import pymc as pm

    with pm.Model():
        effect = sae.BYM2(GRAPH).to_pymc("spatial", [7, 1, 2, 3, 4, 5, 6], sigma=2.0, rho=0.7)
    draws = pm.draw(effect, 20_000, random_seed=1, mode="FAST_COMPILE")
    expected = np.roll(4 * (0.7 * icar(W, True) + 0.3 * np.eye(7)), 1, (0, 1))
    np.testing.assert_allclose(np.cov(draws.T), expected, atol=0.2)


@cache
def default():
    return counts(effects=sae.BYM2(GRAPH)).fit(seed=1)


def assert_agree(one, other):
    a, b = one.parameters(), other.parameters()
    error = np.hypot(*(table["se"] / table["ess_bulk"] ** 0.5 for table in (a, b)))
    assert other.diagnostics.converged
    assert ((a["estimate"] - b["estimate"]).abs() < 4.5 * error).all()


def test_the_graph_converges_untouched_and_agrees(tmp_path):
    fit = default().model.fit("pymc", seed=1)
    assert_agree(default(), fit)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(
        sae.load(tmp_path / "fit.nc").estimates().to_frame(), fit.estimates().to_frame()
    )


@pytest.mark.slow
def test_scotland_with_its_islands():
    model = published.scotland()
    assert_agree(model.fit(seed=1), model.fit("pymc", seed=1))


@pytest.mark.slow
def test_a_trace_of_a_changed_graph_comes_back():
    import pymc as pm

    model = units(transform="log")
    with model.to_pymc() as graph:
        pm.Normal("outside", graph["beta"][1], 0.01, observed=0.5)
        trace = pm.sample(1000, tune=500, chains=2, cores=1, random_seed=1, progressbar=False)
    fit = model.from_pymc(trace)
    assert fit.parameters().loc["x", "estimate"] == pytest.approx(0.5, abs=0.01)
    assert len(fit.estimates(DATA, indicators="median").to_frame()) == 7
    with pytest.raises(sae.SAEError, match="outside"):
        fit.criteria()
    other = sae.NestedError("z ~ x", DATA.assign(z=DATA["v"]), area="area", transform="log")
    with pytest.raises(sae.SAEError, match="data"):
        other.from_pymc(trace)


def test_arviz_and_pymc_read_a_default_fit():
    import matplotlib.pyplot as plt
    import pymc as pm

    az, fit = arviz(), default()
    idata, plain = fit.idata, counts().fit(seed=1).idata
    summary = az.summary(idata, var_names=["beta"], round_to=8)
    np.testing.assert_allclose(summary["mean"], fit.parameters()["estimate"][:2], atol=1e-6)
    assert np.sum(az.loo(idata, pointwise=True).pareto_k < 1) == 42
    assert set(az.compare({"map": idata, "plain": plain}).index) == {"map", "plain"}
    if hasattr(az, "plot_ppc"):
        az.plot_ppc(idata, num_pp_samples=5)
        pit, moved = az.loo_pit(idata, y="y"), az.psens(idata, var_names=["beta"])
    else:
        az.plot_ppc_dist(idata, num_samples=5, kind="ecdf")
        pit, moved = az.loo_pit(idata)["y"], az.psense(idata, var_names=["beta"])["beta"]
    plt.close("all")
    assert 0.3 < np.mean(np.asarray(pit)) < 0.8
    assert (moved < 0.05).all()
    with fit.model.to_pymc():
        drawn = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)
    means = [each["posterior_predictive"]["y"].mean(["chain", "draw"]) for each in (drawn, idata)]
    np.testing.assert_allclose(*means, atol=0.25)
