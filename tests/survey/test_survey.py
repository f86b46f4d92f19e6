"""Flags, indirect estimators, variance functions and bad input."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_sae as sae
from bayes_sae.errors import DataWarning, SAEError


def test_poverty_by_two_columns(homes):
    found = sae.Survey(homes.assign(line=12), weights="w").direct(
        "y", ["district", "sex"], indicators=["headcount", "gap", "severity"], poverty_line="line"
    )
    table = found.to_frame().set_index(["indicator", "district", "sex"])
    for (district, sex), rows in homes.groupby(["district", "sex"]):
        for power, name in enumerate(found.indicators):
            expected = np.average((rows.y < 12) * (1 - rows.y / 12) ** power, weights=rows.w)
            assert table.estimate[name, district, sex] == pytest.approx(expected)
    assert table.lower.min() >= 0
    assert table.loc["headcount"].upper.max() <= 1


@pytest.mark.parametrize("estimator", ["hajek", "horvitz_thompson"])
def test_degenerate_domains_never_pass_for_precise(estimator):
    table = pd.DataFrame(
        {
            "d": ["unit", *["cluster"] * 3, *["all"] * 3, *["none"] * 3, *["sound"] * 3],
            "psu": [0, 1, 1, 1, *range(2, 11)],
            "poor": [1, 0, 1, 1, 1, 1, 1, 0, 0, 0, 1, 1, 0],
            "w": np.linspace(1.1, 7.3, 13),
        }
    )
    sizes = pd.DataFrame({"d": table.d.unique(), "N": [4, 8, 12, 15, 21]})
    survey = sae.Survey(table, weights="w", psu="psu")
    found = survey.direct("poor", "d", estimator=estimator, population=sizes, size="N")
    frame = found.to_frame(max_cv=1).set_index("d")
    assert frame.index[~frame.zero_variance].tolist() == ["sound"]
    assert frame.index[frame.publishable].tolist() == ["sound"]
    assert found.exceedance(0.5).probability.notna().sum() == 1


def test_rows_ids_and_units_change_nothing(homes, districts):
    def run(table, population):
        survey = sae.Survey(table, weights="w", strata="stratum", psu="village")
        known = {"by": "district", "population": population, "size": "N"}
        found = [survey.direct("y", **known).smooth_variances(), survey.composite("y ~ x", **known)]
        return pd.concat(e.to_frame()[["estimate", "se"]] for e in found)

    other = homes.sample(frac=1, random_state=3).astype({"district": str, "village": str})
    other = other.assign(y=other.y * 1e6, x=other.x * 1e-6)
    population = districts[::-1].assign(x=districts.x * 1e-6)
    assert_allclose(run(other, population), run(homes, districts) * 1e6, rtol=1e-8)


def test_post_stratified_synthetic_and_sample_size_composite(homes):
    cells = pd.DataFrame({"district": np.repeat(range(1, 7), 2), "sex": ["f", "m"] * 6})
    cells["N"] = np.arange(12) * 20 + 100
    survey = sae.Survey(homes, weights="w")
    known = {"by": "district", "population": cells, "size": "N"}
    means = {sex: np.average(rows.y, weights=rows.w) for sex, rows in homes.groupby("sex")}
    totals = (cells.N * cells.sex.map(means)).groupby(cells.district).sum().to_numpy()
    sizes = cells.groupby("district").N.sum().to_numpy()
    table = survey.synthetic("y ~ C(sex)", indicators=["mean", "total"], **known).to_frame()
    assert_allclose(table.estimate, [*totals / sizes, *totals])

    gamma = np.minimum(np.bincount(homes.district - 1, homes.w, 6) / sizes, 1)
    direct = survey.direct("y", **known).to_frame().estimate.fillna(0)
    table = survey.composite("y ~ sex", method="sample_size", **known).to_frame()
    assert_allclose(table.gamma, gamma)
    assert_allclose(table.estimate, gamma * direct + (1 - gamma) * totals / sizes)


def test_estimated_errors_match_repeated_sampling():
    rng = np.random.default_rng(4)
    d = np.repeat(np.arange(40), 300)
    x = rng.normal(d / 20, 1)
    y = 10 + 2 * x + rng.normal(0, 0.8, 40)[d] + rng.normal(0, 1.5, len(d))
    people = pd.DataFrame({"d": d, "x": x, "y": y, "w": 15.0, "all": len(d)})
    areas = people.groupby("d").agg(x=("x", "mean"), y=("y", "mean"), N=("x", "size"))
    known = {"by": "d", "population": areas.reset_index(), "size": "N"}
    squares = {name: np.zeros(2) for name in ("regression", "synthetic", "composite")}
    for _ in range(60):
        survey = sae.Survey(people.sample(800, random_state=rng), weights="w", fpc="all")
        for name, sums in squares.items():
            table = getattr(survey, name)("y ~ x", **known).to_frame()
            sums += [((table.estimate - areas.y) ** 2).mean(), (table.se**2).mean()]
    for actual, estimated in squares.values():
        assert estimated / actual == pytest.approx(1, abs=0.15)
    assert squares["composite"][0] < 0.6 * squares["synthetic"][0]


def test_variance_function_recovers_the_truth_and_repairs():
    rng = np.random.default_rng(5)
    n = rng.integers(1, 12, 6000)
    areas = pd.DataFrame({"d": range(6000), "urban": rng.integers(0, 2, 6000)})
    truth = 4 * 2.0**areas.urban / n
    variance = truth * rng.gamma((n - 1) / 2, 2) / np.maximum(n - 1, 1)
    moments = {"mean": (np.full(6000, 99), np.sqrt(variance))}
    direct = sae.Estimates.from_moments(areas[["d"]], moments, n=n, method="direct")
    table = direct.smooth_variances("~ log(n) + urban", covariates=areas[::-1]).to_frame()
    assert_allclose(table.se**2, truth, rtol=0.1)
    assert (table.publishable == (n > 1)).all()
    repaired = direct.smooth_variances(replace="flagged").to_frame()
    assert (repaired.smoothed == (n == 1)).all()
    assert_allclose(repaired.se[n > 1] ** 2, variance[n > 1])


def test_smoothing_fills_in_effective_sample_sizes(homes):
    homes.loc[0, "district"] = 9
    table = sae.Survey(homes, weights="w").direct("y", "district").smooth_variances().to_frame()
    assert (table[["se", "n_effective"]] > 0).all(axis=None)
    assert not table.zero_variance.any()
    assert not table.publishable.iloc[-1]


@pytest.mark.parametrize("term", ["log(x)", "I(x**2)", "x:z", "C(sex):log(x)"])
def test_functions_of_population_means_warn(term, homes, districts):
    survey = sae.Survey(homes.assign(z=homes.w), weights="w")
    known = {"by": "district", "population": districts.assign(z=3, sex="f"), "size": "N"}
    survey.regression("y ~ x * C(sex)", **known)
    with pytest.warns(DataWarning, match="function of the mean"):
        survey.regression(f"y ~ {term}", **known)


@pytest.mark.parametrize(
    ("change", "design", "message"),
    [
        ({"w": -1}, {}, r"'w' is negative.*\(7\)"),
        ({"w": np.nan}, {}, r"'w' is missing.*\(7\)"),
        ({"y": np.nan}, {}, r"'y' is missing.*\(7\), of area"),
        ({"district": np.nan}, {}, r"missing in 1 row \(7\)"),
        ({"district": 77}, {}, "not in the population table: '77'"),
        ({"stratum": 4}, {"strata": "stratum"}, "1 stratum: '4'.*single_cluster='centre'"),
        ({"villages": 11}, {"strata": "stratum", "fpc": "villages"}, "varies within a stratum"),
        ({}, {"strata": "stratum", "fpc": "villages"}, "below the number"),
        ({"w": 0.5}, {"variance": "weights_only"}, "below 1"),
        ({}, {"variance": "weights_only", "psu": "village"}, "no use of psu"),
        ({}, {"replicate_weights": ["w", "x"]}, "'jackknife'"),
        ({}, {"variance": "brr", "replicate_weights": ["x", "stratum"]}, "multipliers"),
        ({}, {"single_cluster": "center"}, "Did you mean 'centre'"),
    ],
)
def test_bad_input(change, design, message, homes, districts):
    homes = homes.astype({"district": float})
    for column, value in change.items():
        homes.loc[7, column] = value
    with pytest.raises(SAEError, match=message):
        sae.Survey(homes, weights="w", **design).direct("y", "district", population=districts)


def test_requests_that_cannot_be_met(homes, districts):
    survey = sae.Survey(homes, weights="w")
    with pytest.raises(SAEError, match="with size="):
        survey.regression("y ~ x", "district", population=districts)
    with pytest.raises(SAEError, match="needs the domains' populations"):
        survey.direct("y", "district", estimator="horvitz_thompson")
    with pytest.raises(SAEError, match="does not cover 'gini'"):
        survey.ratio("y", "x", "district", population=districts, size="N", indicators="gini")
    with pytest.raises(SAEError, match="more than once in the population table: '1'"):
        survey.direct("y", "district", population=districts.iloc[[0, *range(6)]], size="N")
