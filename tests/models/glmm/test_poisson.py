"""The Poisson GLMM: published posteriors, convergence at the defaults, and bad input."""

import numpy as np
import pandas as pd
import pytest

import bayes_sae as sae
from bayes_sae.bayes.compat import arviz
from bayes_sae.errors import ConvergenceWarning, DataWarning
from tests import shared
from tests.maps import lattice_counts, lattice_edges
from tests.published import MORRIS, carolina, gilan, new_york, scotland

GRAPH = sae.neighbours.from_edges(lattice_edges(5))


def lattice(data, formula="y ~ x", **options):
    options = {"area": "area", "exposure": "exposure", "effects": sae.BYM2(GRAPH)} | options
    return sae.GLMM(formula, data, **options)


@pytest.fixture(scope="module")
def fit():
    return lattice(lattice_counts(5)).fit(seed=1)


def assert_near(table, means, reference_ess=np.inf, rounding=0.0):
    """Within four Monte Carlo errors of the two runs together."""
    error = table["se"] * np.sqrt(1 / table["ess_bulk"] + 1 / reference_ess)
    assert (np.abs(table["estimate"] - means) < 4 * error + rounding).all(), table


def test_gilan_matches_the_exact_posterior():
    vague = sae.Prior("InverseGamma", alpha=0.001, beta=0.001, on="variance")
    priors = {"beta": sae.Prior("Normal", sigma=10)}
    priors |= {"bym_sigma_spatial": vague, "bym_sigma_iid": vague}
    table = gilan(sae.BYM, priors=priors).fit(seed=1, draws=4000).parameters()
    exact = shared.reference("bym_gilan")
    assert_near(table, [*exact["beta_mean"], exact["sigma_spatial_mean"], exact["sigma_iid_mean"]])
    np.testing.assert_allclose(table["se"][:4], exact["beta_sd"], rtol=0.04)


def test_scotland_matches_stan():
    table = (
        scotland(priors=MORRIS | {"beta": sae.Prior("Normal", sigma=1)}).fit(seed=1).parameters()
    )
    stan = shared.reference("counts_scotland")["BYM2"]
    assert_near(table, list(stan["posterior_mean"].values()), reference_ess=1000)
    np.testing.assert_allclose(table["se"], list(stan["posterior_sd"].values()), rtol=0.1)


def variance_prior(alpha):
    return sae.Prior("InverseGamma", alpha=alpha, beta=0.01, on="variance")


# CARBayes re-centres each proper effect at every step, yet keeps its full-rank normalising
# constant. That multiplies the stated priors by 1/σ for an iid effect and √(1 − ρ)/σ for Leroux's.
CARBAYES = {
    sae.BYM: {"bym_sigma_spatial": variance_prior(1), "bym_sigma_iid": variance_prior(1.5)},
    sae.Leroux: {
        "leroux_sigma": variance_prior(1.5),
        "leroux_rho": sae.Prior("Beta", alpha=1, beta=1.5),
    },
}


@pytest.mark.parametrize("effect", CARBAYES)
def test_scotland_matches_carbayes(effect):
    priors = CARBAYES[effect] | {"beta": sae.Prior("Normal", sigma=1e5**0.5)}
    fit = scotland(effect, priors=priors).fit(seed=1, draws=3000)
    expected = shared.reference("counts_scotland")[effect.__name__]
    risks = fit.estimates().to_frame()["estimate"]
    np.testing.assert_allclose(risks, expected["relative_risk"], rtol=0.02)
    intercept, slope, variance, _ = expected["posterior_mean"].values()
    assert_near(fit.parameters()[:2], [intercept, slope], reference_ess=5000)
    spatial = fit.parameters().iloc[2]
    assert spatial["estimate"] ** 2 + spatial["se"] ** 2 == pytest.approx(variance, rel=0.03)
    assert fit.criteria()["dic"] == pytest.approx(expected["DIC"], abs=2)


@pytest.mark.slow
def test_new_york_converges_and_matches_stan():
    model = new_york()
    fit, stan = model.fit(seed=1), shared.reference("bym2_nyc")
    assert fit.diagnostics.converged
    table = fit.parameters()
    assert_near(table, list(stan["posterior_mean"].values()), reference_ess=300, rounding=0.005)
    np.testing.assert_allclose(table["se"], list(stan["posterior_sd"].values()), rtol=0.1)
    exact, approximate = (f.estimates().to_frame() for f in (fit, model.fit("laplace", seed=1)))
    assert (np.abs(approximate["estimate"] - exact["estimate"]) / exact["se"]).mean() < 0.05
    assert np.abs(approximate["se"] / exact["se"] - 1).mean() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [gilan, scotland, lambda: scotland(edges="scotland_islands_edges.csv"), carolina],
    ids=["gilan", "scotland", "islands", "carolina"],
)
def test_defaults_converge_over_five_seeds(make):
    model = make()
    assert all(model.fit(seed=seed).diagnostics.converged for seed in range(5))


@pytest.mark.parametrize("name", ["none", "ICAR", "CAR", "SAR", "GP", "two levels"])
def test_every_effect_converges_and_beats_the_raw_rates(name):
    data = lattice_counts(5, exposure=4.0)
    effects = {
        "none": lambda: None,
        "GP": lambda: sae.GP(coordinates=["east", "north"]),
        "two levels": lambda: [sae.IID(), sae.IID(on="region")],
    }.get(name, lambda: getattr(sae, name)(GRAPH))()
    fit = lattice(data, effects=effects).fit(seed=1)
    assert fit.diagnostics.converged
    error = fit.estimates().to_frame()["estimate"] - data["rate"]
    assert np.mean(error**2) < np.mean((data["y"] / data["exposure"] - data["rate"]) ** 2)


def test_row_order_and_id_type_change_nothing(fit):
    data = lattice_counts(5).sample(frac=1, random_state=3).astype({"area": str})
    graph = sae.neighbours.from_edges(lattice_edges(5).sample(frac=1, random_state=4))
    other = lattice(data, effects=sae.BYM2(graph)).fit(seed=1).estimates().to_frame()
    pd.testing.assert_frame_equal(other.astype({"area": int}), fit.estimates().to_frame())


def test_another_seed_gives_other_draws(fit):
    assert not fit.model.fit(seed=2).parameters().equals(fit.parameters())


def test_units_change_no_conclusion(fit):
    data = lattice_counts(5).eval("exposure = exposure * 1e6").eval("x = 2000 + x / 1000")
    ours, theirs = fit.estimates().to_frame(), lattice(data).fit(seed=1).estimates().to_frame()
    assert (np.abs(1e6 * theirs["estimate"] - ours["estimate"]) < 0.1 * ours["se"]).all()


def test_splitting_an_area_into_rows_changes_nothing(fit):
    data = lattice_counts(5)
    part = data.assign(y=data["y"] // 4, exposure=5.0)
    rows = pd.concat([part, data.assign(y=data["y"] - part["y"], exposure=15.0)])
    ours = fit.estimates(indicators=["rate", "count"]).to_frame()
    theirs = lattice(rows).fit(seed=1).estimates(indicators=["rate", "count"]).to_frame()
    assert (np.abs(theirs["estimate"] - ours["estimate"]) < 0.1 * ours["se"]).all()
    assert set(theirs["n"]) == {2}


def test_areas_without_a_count_are_predicted_and_marked():
    data = lattice_counts(5).drop(index=24).astype({"y": float})
    data.loc[3, "y"] = np.nan
    data.loc[7, ["y", "exposure"]] = 0
    table = lattice(data, "y ~ 1").fit(seed=1).estimates().to_frame().set_index("area")
    assert table.index[table["n"] == 0].tolist() == [3, 7, 24]
    assert table["cv"][table["n"] == 0].min() > table["cv"][table["n"] == 1].max()
    with pytest.warns(DataWarning, match="1 area of the map will get no estimate.*24"):
        lattice(data)


def test_a_short_run_says_what_to_do(fit):
    with pytest.warns(ConvergenceWarning, match="more than draws=30"):
        short = fit.model.fit(seed=1, draws=30)
    assert not short.diagnostics.converged
    assert short.posterior.n_draws == 120


def test_a_run_that_falls_short_is_repeated_with_more_draws():
    """One chain of the default length has too few effective draws."""
    vague = sae.Prior("InverseGamma", alpha=0.001, beta=0.001, on="variance")
    model = gilan(sae.BYM, priors={"bym_sigma_spatial": vague, "bym_sigma_iid": vague})
    diagnostics = model.fit(seed=1, chains=1).diagnostics
    assert diagnostics.converged
    assert diagnostics.runs > 1
    assert diagnostics.draws > 1000


def test_arviz_reads_the_fit(fit):
    summary = arviz().summary(fit.idata, var_names=["bym2_sigma"], round_to=6)
    assert summary["mean"].item() == pytest.approx(fit.parameters()["estimate"]["bym2_sigma"], 1e-4)
    assert fit.idata.log_likelihood["y"].shape == (4, fit.diagnostics.draws, 25)


def test_posterior_predictive_draws_add_poisson_noise(fit):
    counts = fit.estimates(indicators="count").to_frame()
    drawn = fit.posterior_predictive(seed=1)
    np.testing.assert_allclose(drawn.mean(["chain", "draw"]), counts["estimate"], rtol=0.03)
    expected = counts["estimate"] + counts["se"] ** 2
    np.testing.assert_allclose(drawn.var(["chain", "draw"]), expected, rtol=0.12)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("y", -1, r"'y' is negative.*area 6"),
        ("y", 2.5, r"'y' must hold whole numbers.*area 6"),
        ("exposure", 0, r"'y' is positive but 'exposure' is zero.*area 6"),
        ("exposure", -2, r"'exposure' is negative.*area 6"),
        ("exposure", np.nan, r"'exposure' is missing.*area 6"),
        ("x", np.nan, r"'x'.*missing.*area 6"),
        ("area", 99, r"not in the neighbour graph.*99"),
    ],
)
def test_bad_data_are_refused_by_name(column, value, message):
    data = lattice_counts(5).astype({"y": float})
    data.loc[6, column] = value
    with pytest.raises(sae.SAEError, match=message):
        lattice(data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "y ~ x + I(2 * x)"}, r"collinear.*I\(2 \* x\).*'x'"),
        ({"formula": "y ~ eest"}, "Did you mean 'east'"),
        ({"family": "poison"}, "Did you mean 'poisson'"),
        ({"priors": {"bym_sigma": sae.Prior("HalfFlat")}}, "Did you mean 'bym2_sigma'"),
        ({"priors": {"x": sae.Prior("HalfFlat")}}, "every real number"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(sae.SAEError, match=message):
        lattice(lattice_counts(5), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"drawz": 5}, "Did you mean 'draws'"), ({"draws": 10**9}, "memory"), ({"seed": -1}, "seed")],
)
def test_bad_options_are_refused(fit, options, message):
    with pytest.raises(sae.SAEError, match=message):
        fit.model.fit(**options)


def test_a_second_spelling_in_the_map_is_pointed_out():
    with pytest.warns(DataWarning, match="differ only in case"):
        graph = sae.neighbours.from_edges([("Rasht", "Astara"), ("RASHT", "Fuman")])
    data = pd.DataFrame({"area": ["Rasht", "Astara", "Fuman"], "y": [3, 5, 4]})
    with pytest.warns(DataWarning) as said:
        sae.GLMM("y ~ 1", data, area="area", effects=sae.BYM2(graph))
    assert any("both 'RASHT', which the data lack, and 'Rasht'" in str(w.message) for w in said)
