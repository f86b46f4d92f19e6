"""The adaptive poverty map and its parts, on a real population and against plain simulation."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_sae as sae
from bayes_sae.census.engine import census_draws
from bayes_sae.census.learned import Learned
from bayes_sae.census.predictor import Residuals
from bayes_sae.errors import DataError, collected_warnings
from bayes_sae.models.nested_error.index import FittedIndex
from bayes_sae.reporting.baselines import _without_added_means
from tests.census import oracle
from tests.populations import population

ASKED = ["headcount", "gap", "mean"]
# Zero is a bound, and 5 is a heap.
CURVE = Learned(
    np.array([0, 0, 2, 5, 5, 9, 30.0]), np.array([0.5, 1, 1.4, 1.9, 2.1, 2.5, 3.2]), unit=1.0
)


def undo(t):
    g, levels = np.arcsinh(CURVE.knots), CURVE.levels
    beyond = np.maximum(t - levels[-1], 0) * (g[-1] - g[-2]) / (levels[-1] - levels[-2])
    return np.sinh(np.interp(t, levels, g) + beyond)


@cache
def earnings():
    people = population("earnings")
    model = sae.NestedError.adaptive(people.formula, people.survey(0), people.census, area="area")
    return model.fit(seed=1)


def mapped(fit, people, **options):
    options = {"indicators": ASKED, "poverty_line": people.line} | options
    return fit.estimates(people.census, **options)


def test_a_learned_transform_over_a_census_agrees_with_the_oracle():
    census = oracle.make_census([30, 400, 3000])
    predictor = oracle.make_predictor(1500, units=Residuals(sd=0.5, transform=CURVE))
    names = [*ASKED, "severity"]
    (found,) = census_draws(
        predictor, census, levels=["area"], indicators=names, poverty_line=oracle.LINE, seed=1
    )
    expected = oracle.simulate(census, lambda rows, eta, rng: undo(rng.normal(eta, 0.5)), 1500)
    oracle.assert_same_distribution(found.draws, expected)


def test_tabulated_means_have_their_stated_accuracy():
    census = oracle.make_census([3000])
    predictor = oracle.make_predictor(4, units=Residuals(sd=0.5, transform=CURVE))
    options = {"indicators": ASKED, "poverty_line": oracle.LINE, "mode": "conditional"}
    (found,) = census_draws(predictor, census, levels=["area"], seed=1, **options)
    z = np.linspace(-7, 7, 2001)
    y = undo(oracle.linear(census)[:, None] + 0.5 * z).ravel()
    expected = oracle.indicators_of(y, np.tile(stats.norm.pdf(z), len(census)))
    for name in ASKED:
        np.testing.assert_allclose(found.draws[name], expected[name], rtol=1e-3)


def test_tails_are_learned_where_errors_have_them_and_only_there():
    rng, area = np.random.default_rng(0), np.repeat(np.arange(40), 1500)
    census = pd.DataFrame({"area": area, "x": rng.normal(size=len(area))})
    centre, errors = 10 + census["x"] + rng.normal(0, 0.3, 40)[area], {}
    for name, noise in {"t": rng.standard_t(4, len(area)), "z": rng.normal(size=len(area))}.items():
        y = centre + noise / noise.std()
        survey, line = census.assign(y=y).iloc[::10], y.quantile(0.002)
        for kind in ("normal", "learned"):
            model = sae.NestedError("y ~ x", survey, area="area", errors=kind)
            asked = {"indicators": "headcount", "poverty_line": line, "by": [], "draws": 200}
            with collected_warnings():
                found = model.fit(seed=1).estimates(census, **asked).to_frame()
            errors[name, kind] = found["estimate"].item() / 0.002
    assert errors["t", "normal"] < 0.5
    assert 0.75 < errors["t", "learned"] < 1.25
    assert errors["z", "learned"] == errors["z", "normal"]


def test_on_real_earnings_the_log_model_warns_and_the_adaptive_one_covers():
    people = population("earnings")
    log = sae.NestedError(people.formula, people.survey(0), area="area", transform="log")
    with pytest.warns(sae.SAEWarning, match="adaptive"):
        plain = mapped(log.fit(seed=1), people, indicators="headcount").to_frame()
    table = mapped(earnings(), people, indicators="headcount").to_frame()
    true = people.truth()["headcount"].loc[table["area"]].to_numpy()
    assert np.mean((table["lower"] <= true) & (true <= table["upper"])) > 0.85
    assert np.mean((table["estimate"] - true) ** 2) < np.mean((plain["estimate"] - true) ** 2)
    assert "learned" in str(earnings().model)


def test_a_true_log_model_does_not_warn():
    people = population("lognormal")
    model = sae.NestedError(people.formula, people.survey(0), area="area", transform="log")
    assert not mapped(model.fit(seed=1), people, draws=100).cautions


def test_several_lines_are_the_lines_one_by_one_and_a_relative_one_is_drawn():
    people, options = population("earnings"), {"indicators": "headcount", "by": [], "draws": 200}
    lines = {"low": 300, "own": people.line, "relative": "60% of median"}
    together = mapped(earnings(), people, poverty_line=lines, **options).to_frame()
    together = together.set_index("indicator")
    alone = mapped(earnings(), people, poverty_line=300, **options).to_frame()
    assert together["estimate"]["headcount_low"] == pytest.approx(alone["estimate"][0], abs=1e-3)
    true = (people.units["y"] < people.line).mean()
    for name in ("headcount_own", "headcount_relative"):
        assert abs(together["estimate"][name] - true) < 3 * together["se"][name]


def test_an_adaptive_fit_is_saved_whole(tmp_path):
    earnings().save(tmp_path / "fit.nc")
    tables = [
        mapped(fit, population("earnings"), draws=50).to_frame()
        for fit in (earnings(), sae.load(tmp_path / "fit.nc"))
    ]
    pd.testing.assert_frame_equal(*tables)


def test_the_learned_transform_takes_zeros_and_debts_and_ignores_units_and_order():
    people = population("lognormal")
    survey = people.survey(1)
    survey["y"] = np.where(survey["y"] < 200, 0, survey["y"].round(-1))
    survey.iloc[:5, survey.columns.get_loc("y")] = [-500, -90, -30, -10, -2000]
    found = []
    for rows, unit in ((survey, 1), (survey.assign(y=survey["y"] * 100)[::-1], 100)):
        fit = sae.NestedError(people.formula, rows, area="area", transform="learned").fit(seed=1)
        table = mapped(fit, people, poverty_line=305 * unit, by=[], draws=400).to_frame()
        found.append(table["estimate"] / [1, 1, unit])
    np.testing.assert_allclose(*found, rtol=0.01)
    assert found[0][0] == pytest.approx((people.units["y"] < 305).mean(), abs=0.04)


def test_informative_weights_are_noticed_and_undone():
    people = population("lognormal")
    survey, true = people.survey(2, size=60, pull=3), (people.units["y"] < people.line).mean()
    with pytest.warns(sae.SAEWarning, match="informative"):
        sae.NestedError(people.formula, survey, area="area", transform="log").fit("reml")
    options = {"area": "area", "weights": "weight", "transform": "learned"}
    model = sae.NestedError(people.formula, survey, **options)
    for method, more in {"nuts": {"draws": 200}, "census_eb": {"replicates": 20}}.items():
        table = mapped(model.fit(method, seed=1), people, by=[], **more).to_frame()
        assert table["estimate"][0] == pytest.approx(true, abs=0.025)


def test_covariates_are_joined_by_id_to_the_survey_and_the_census():
    people = population("lognormal")
    survey, table = people.survey(3), pd.DataFrame({"area": range(60), "light": np.sin(range(60))})
    options = {"area": "area", "transform": "log"}
    joined = sae.NestedError("y ~ x + light", survey, covariates=table[::-1], **options)
    merged = sae.NestedError("y ~ x + light", survey.merge(table), **options)
    found = [
        model.fit("reml", seed=1).estimates(census, mse="none").to_frame()["estimate"]
        for model, census in ((joined, people.census), (merged, people.census.merge(table)))
    ]
    np.testing.assert_allclose(*found, rtol=1e-5)
    with pytest.raises(DataError, match="covariates"):
        sae.NestedError("y ~ light", survey, covariates=table[10:], **options)
    with pytest.raises(DataError, match="'light'"):
        sae.NestedError("y ~ light", survey.assign(light=7.0), covariates=table, **options)


def test_matched_units_count_as_observed():
    people = population("lognormal")
    units = people.units.groupby("area").head(12)
    survey = units[(units["area"] == 0) | (np.arange(len(units)) % 2 == 0)]
    fit = sae.NestedError(people.formula, survey, area="area").fit(seed=1)
    table = fit.estimates(units.drop(columns="y"), add_sample="matched", draws=50).to_frame()
    assert table["estimate"][0] == pytest.approx(units["y"][:12].mean())
    assert table["se"][0] < 1e-3 < table["se"][1]
    whole = fit.estimates(survey.drop(columns="y"), add_sample="matched", draws=50).to_frame()
    np.testing.assert_allclose(whole["estimate"], survey.groupby("area")["y"].mean())


def test_the_classical_baseline_keeps_the_users_terms_whatever_their_priors():
    people = population("earnings")
    given = people.formula, people.survey(0), people.census
    last = sae.NestedError.adaptive(*given, area="area").formula.split()[-1]
    own = {last: sae.Prior("Normal", mu=0, sigma=1), "educ": sae.Prior("Shrinkage")}
    model = sae.NestedError.adaptive(*given, area="area", priors=own)
    assert _without_added_means(model) == people.formula != model.formula
    plain = sae.NestedError(
        "y ~ educ", given[1], area="area", index=True, priors={"educ": own["educ"]}
    )
    assert _without_added_means(plain) == "y ~ educ"
    table = pd.DataFrame({"area": people.census["area"].unique()})
    table["light"] = np.sin(table.index)
    options = {"area": "area", "covariates": table, "priors": {"light": own[last]}}
    joined = sae.NestedError.adaptive("y ~ educ + light", *given[1:], **options)
    assert _without_added_means(joined) == "y ~ educ + light" != joined.formula


def test_bad_input_names_its_cause():
    people = population("lognormal")
    survey = people.survey(0)
    with pytest.raises(DataError, match="distinct"):
        sae.NestedError.adaptive("z ~ x", survey, people.census, area="area")
    with pytest.raises(DataError, match="'x'"):
        sae.NestedError.adaptive("y ~ x", survey, people.census[["area"]], area="area")


@pytest.mark.slow
def test_it_takes_clusters_and_a_map():
    from tests.maps import lattice_edges

    people = population("lognormal")
    census = people.units.assign(village=np.arange(30_000) // 50)
    survey = census[census["village"] % 3 == 0].iloc[::8]
    graph = sae.neighbours.from_edges(lattice_edges(8))
    effects = [sae.BYM2(graph), sae.IID(on="village")]
    model = sae.NestedError.adaptive(people.formula, survey, census, area="area", effects=effects)
    table = model.fit(seed=1).estimates(census, draws=300).to_frame()
    assert people.truth()["mean"].between(table["lower"], table["upper"]).mean() > 0.85


def test_census_means_and_residual_sigmas_follow_the_areas_own():
    rng, area = np.random.default_rng(0), np.repeat(np.arange(30), 2000)
    census = pd.DataFrame({"area": area, "x": rng.normal(rng.normal(size=30)[area])})
    sds = np.geomspace(0.5, 2, 30)
    survey = census.assign(y=rng.normal(census["x"], sds[area])).sample(6000, random_state=0)
    model = sae.NestedError("y ~ x", survey, area="area", residual_variance="hierarchical")
    means = model.census_means(census).set_index("area")["mean_x_by_area"]
    np.testing.assert_allclose(means.sort_index(), census.groupby("area")["x"].mean(), atol=0.005)
    found = model.fit(seed=1).residual_sigmas().sort_values("area")
    assert (abs(found["estimate"] - sds) < 4 * found["se"]).all()
    np.testing.assert_allclose(found["se"], sds / np.sqrt(2 * found["n"]), rtol=0.25)


def test_simulated_units_ignore_row_order_and_the_last_bits_of_the_index(monkeypatch):
    people, fit = population("earnings"), earnings()

    def ginis(census):
        return fit.estimates(census, indicators="gini", seed=1).to_frame()["estimate"]

    census = people.census.groupby("area").head(41)
    expected, values = ginis(census), FittedIndex.values
    for seed in range(3):
        np.testing.assert_allclose(ginis(census.sample(frac=1, random_state=seed)), expected, 1e-6)
    # Another processor rounds otherwise.
    monkeypatch.setattr(FittedIndex, "values", lambda *given: np.nextafter(values(*given), 9))
    np.testing.assert_allclose(ginis(census), expected, 1e-6)
