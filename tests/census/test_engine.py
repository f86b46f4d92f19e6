import os
import tempfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

from bayes_sae.census import engine, median, moments, partition
from bayes_sae.census.engine import census_draws, census_estimates
from bayes_sae.census.predictor import (
    AreaSD,
    Empirical,
    Mixture,
    ModelledSD,
    RandomEffect,
    Residuals,
    StudentT,
)
from bayes_sae.census.transforms import BoxCox, Identity, Log
from bayes_sae.data.design import Design
from bayes_sae.errors import DataError, DataWarning, LimitError
from tests.census.oracle import (
    LINE,
    assert_same_distribution,
    linear,
    make_census,
    make_predictor,
    simulate,
    unseen,
)

ADDITIVE = ["mean", "headcount", "gap", "severity"]


def run(predictor, census, indicators=ADDITIVE, poverty_line=LINE, **options):
    options |= {"indicators": indicators, "poverty_line": poverty_line}
    return census_draws(predictor, census, **options)[0].draws


def noise(rng, eta):
    return rng.standard_normal(len(eta))


@pytest.mark.parametrize(("transform", "line"), [(Log(1.0), LINE), (Identity(), 1.8)])
def test_unit_noise_matches_the_oracle_in_mean_spread_and_correlation(transform, line):
    census = make_census([5, 500, 2_000, 50_000])
    predictor = make_predictor(4_000, units=Residuals(sd=0.5, transform=transform))
    found = run(predictor, census, poverty_line=line, weights="size")
    back = (lambda t: np.exp(t) - 1) if isinstance(transform, Log) else (lambda t: t)
    plain = simulate(
        census, lambda _, eta, rng: back(eta + 0.5 * noise(rng, eta)), 1_000, "size", line
    )
    assert_same_distribution(found, plain)
    for area in range(4):
        ours, theirs = (np.corrcoef([d[k][:, area] for k in ADDITIVE]) for d in (found, plain))
        pairs = np.triu_indices(4, 1)
        assert_allclose(np.arctanh(ours[pairs]), np.arctanh(theirs[pairs]), atol=0.16)


def test_area_and_cluster_effects_are_shared_by_their_units():
    census = make_census([5, 500, 3_000])
    effects = (unseen(3_000, 0.1), unseen(3_000, 0.3, ("area", "cluster"), "cluster"))

    def respond(rows, eta, rng):
        shared = rng.normal(0, 0.1) + rng.normal(0, 0.3, 5)[rows["cluster"].to_numpy()]
        return np.exp(eta + shared + 0.5 * noise(rng, eta)) - 1

    found = run(make_predictor(3_000, effects=effects), census)
    assert_same_distribution(found, simulate(census, respond, 1_500))
    assert abs(np.corrcoef(found["mean"].T)[1, 2]) < 0.08


POOL = np.array([-1.5, -0.2, 0.1, 0.4, 1.2])
VARIANCE = {
    "design": Design("~ x", make_census([50])),
    "coefficients": np.tile([-1.5, 0.6], (2_000, 1)),
}


def ell_sd(rows):
    b = np.exp(-1.5 + 0.6 * rows["x"].to_numpy())
    return np.sqrt(2 * b / (1 + b) + 0.5 * 3 * 2 * b * (1 - b) / (1 + b) ** 3)


UNITS = {
    "student": (
        Residuals(sd=0.5, noise=StudentT(6)),
        lambda r, e, g: e + 0.5 * g.standard_t(6, len(e)),
    ),
    "mixture": (
        Residuals(sd=0.5, noise=Mixture(np.array([0.8, 0.15, 0.05]), np.array([0.7, 1.4, 3.0]))),
        lambda r, e, g: e + 0.5 * g.normal(0, g.choice([0.7, 1.4, 3], len(e), p=[0.8, 0.15, 0.05])),
    ),
    "empirical": (
        Residuals(sd=0.5, noise=Empirical(POOL)),
        lambda r, e, g: e + 0.5 * g.choice(POOL, len(e)),
    ),
    "scaled": (
        Residuals(sd=0.1, scale="size"),
        lambda r, e, g: e + 0.1 * r["size"].to_numpy() * noise(g, e),
    ),
    "by area": (
        Residuals(sd=AreaSD(log_sd=unseen(2_000, 0.3, name="sd", unseen_mean=-0.7))),
        lambda r, e, g: e + np.exp(g.normal(-0.7, 0.3)) * noise(g, e),
    ),
    "modelled": (
        Residuals(sd=ModelledSD(**VARIANCE)),
        lambda r, e, g: e + np.exp((-1.5 + 0.6 * r["x"].to_numpy()) / 2) * noise(g, e),
    ),
    "logistic": (
        Residuals(sd=ModelledSD(**VARIANCE, bound=2.0, residual_variance=3.0)),
        lambda r, e, g: e + ell_sd(r) * noise(g, e),
    ),
    "box-cox": (
        Residuals(sd=0.5, transform=BoxCox(np.full(2_000, 0.4), 2.0)),
        lambda r, e, g: special.inv_boxcox(e + 0.5 * noise(g, e), 0.4) - 2,
    ),
}


@pytest.mark.parametrize("kind", UNITS)
def test_unit_distributions_match_the_oracle(kind):
    units, respond = UNITS[kind]
    census = make_census([20, 1_200])
    census["line"] = 1.6 + 0.1 * census["cluster"]
    predictor = make_predictor(2_000, units=units)
    plain = simulate(census, respond, 1_500, line="line")
    assert_same_distribution(run(predictor, census, poverty_line="line"), plain)
    assert_same_distribution(run(predictor, census, ["headcount"], "line"), plain)


def test_a_rare_event_is_not_overstated():
    census = make_census([1_500])
    found = run(make_predictor(20_000), census, ["headcount"], 0.1)["headcount"]
    expected = special.ndtr((np.log(1.1) - linear(census)) / 0.5).mean()
    assert expected * 1_500 < 1
    assert found.min() >= 0
    assert found.mean() == pytest.approx(expected, abs=4 * found.std() / np.sqrt(20_000))


def known_effect(draws):
    values = np.linspace(-0.2, 0.2, 2 * draws).reshape(draws, 2)
    levels = pd.DataFrame({"area": ["2", "1"]})
    return RandomEffect(name="iid", levels=levels, draws=values, sd=0.1 + 0 * values, unseen_sd=0.3)


@pytest.mark.parametrize("sd", [0.1, 0.5, 1.5])
def test_expectations_match_float64_formulas(sd):
    census = make_census([7, 300, 3_000])
    census["offset"] = census["size"] / 50
    effect, shift = known_effect(300), np.linspace(0.5, 2, 300)
    units = Residuals(sd=sd, transform=Log(shift))
    predictor = make_predictor(300, units=units, effects=(effect,), spread=0.05, offset="offset")
    found = run(predictor, census, mode="expected", weights="size")
    for k, (_, rows) in enumerate(census.groupby("area")):
        mu = predictor.coefficients @ predictor.design.build(rows).T + rows["offset"].to_numpy()
        mu += effect.draws[:, [1 - k]] if k < 2 else 0
        s, c = np.hypot(sd, 0.1 if k < 2 else 0.3), shift[:, None]
        a, z = (np.log(LINE + c) - mu) / s, LINE + c
        m0, m1, m2 = (np.exp(j * mu + (j * s) ** 2 / 2) * special.ndtr(a - j * s) for j in range(3))
        exact = {
            "mean": np.exp(mu + s * s / 2) - c,
            "headcount": m0,
            "gap": (z * m0 - m1) / LINE,
            "severity": (z * z * m0 - 2 * z * m1 + m2) / LINE**2,
        }
        for name, values in exact.items():
            expected = np.average(values, axis=1, weights=rows["size"])
            assert_allclose(found[name][:, k], expected, rtol=2e-6, atol=1e-6)


@pytest.mark.parametrize("mode", ["expected", "conditional"])
def test_monte_carlo_averages_agree_with_closed_forms(mode):
    predictor = make_predictor(2, effects=(known_effect(2),))
    wanted = ["headcount", {"share": lambda y, poverty_line: np.mean(y < poverty_line)}]
    found = run(predictor, make_census([10, 40, 100]), wanted, mode=mode, simulations=4_000)
    assert_allclose(found["share"], found["headcount"], atol=4 * 0.2 / np.sqrt(4_000))


def test_a_log_with_a_huge_shift_is_simulated_as_no_transform():
    census, shift = make_census([300]), 1e8
    plain = make_predictor(50, units=Residuals(sd=0.5))
    level = np.log(shift) * (np.array(plain.design.names) == "Intercept")
    units = Residuals(sd=0.5 / shift, transform=Log(shift))
    logged = replace(plain, coefficients=plain.coefficients / shift + level, units=units)
    found, expected = (run(each, census, ["mean", "median"], None) for each in (logged, plain))
    for name, values in expected.items():
        assert_allclose(found[name], values, atol=1e-4)


def test_a_relative_line_under_a_mixture_is_a_share_of_the_median(monkeypatch):
    noise = Mixture(np.array([0.9, 0.1]), np.array([0.8, 2.0]))
    predictor = make_predictor(60, units=Residuals(sd=0.5, noise=noise, transform=Log(0.0)))
    census, asked = make_census([6_000]), (["headcount"], "60% of median")
    simulated = run(predictor, census, *asked)["headcount"]
    monkeypatch.setattr(median, "MOST_SORTED", 0)
    assert abs(run(predictor, census, *asked)["headcount"].mean() - simulated.mean()) < 0.004


def test_float32_loses_nothing_to_a_large_covariate_or_mean():
    census = make_census([50, 2_000])
    far = census.assign(x=census["x"] + 1e7)
    near = make_predictor(20, units=Residuals(sd=0.5))
    moved = near.coefficients.copy()
    moved[:, 0] += 1e8 - 0.3 * 1e7
    survey = make_census([50]).assign(x=lambda t: t["x"] + 1e7)
    distant = replace(near, design=Design("~ x + C(sex)", survey), coefficients=moved)
    a = run(near, census, poverty_line=2.0, mode="expected")
    b = run(distant, far, poverty_line=2.0 + 1e8, mode="expected")
    assert_allclose(b["headcount"], a["headcount"], atol=1e-6)
    assert_allclose(b["mean"] - 1e8, a["mean"], atol=1e-6)


@pytest.mark.parametrize("extra", [[], ["gini", "median"]])
def test_order_batches_id_types_and_spilling_change_nothing(extra, monkeypatch):
    census = make_census([5, 400, 20_000, 3_000])
    effects = (known_effect(40), unseen(40, 0.2, ("area", "cluster"), "cluster"))
    predictor = make_predictor(40, effects=effects, spread=0.02)
    first = run(predictor, census, ADDITIVE + extra, weights="size", scheduler="serial")
    monkeypatch.setattr(partition, "MEMORY_BYTES", 10_000)
    other = census.sample(frac=1, random_state=0).astype({"area": str, "cluster": float})
    second = run(predictor, other, ADDITIVE + extra, weights="size", batch_rows=1_777)
    for name in first:
        assert_allclose(second[name], first[name], rtol=0 if extra else 1e-5)
    assert not np.allclose(run(predictor, census, weights="size", seed=1)["gap"], first["gap"])


def test_a_sorted_census_is_simulated_without_the_disk(monkeypatch):
    census, predictor = make_census([5_000] * 12), make_predictor(4)
    monkeypatch.setattr(partition, "MEMORY_BYTES", 1_000_000)
    monkeypatch.setattr(tempfile, "tempdir", os.devnull)
    assert np.isfinite(run(predictor, census, ["gini"], batch_rows=2_000)["gini"]).all()
    with pytest.raises(LimitError, match="TMPDIR"):
        run(predictor, census.sample(frac=1, random_state=0), ["gini"], batch_rows=2_000)


@pytest.mark.parametrize("area", [1, 2])
def test_records_that_move_between_the_passes_are_refused(area, monkeypatch):
    census, scan = make_census([5_000, 5_000]), engine.scan_cells

    def scan_then_edit(*arguments, **options):
        found = scan(*arguments, **options)
        census.loc[census.index[census["area"] == area][-1], "area"] = 3 - area
        return found

    monkeypatch.setattr(engine, "scan_cells", scan_then_edit)
    with pytest.raises(DataError, match="changed while"):
        run(make_predictor(4), census, ["gini"], batch_rows=1_000)


def test_levels_describe_one_population():
    census = make_census([30, 18_000, 20_000])
    seen = []

    def keep(y, weights):
        seen.append((y, weights))
        return len(y)

    levels = [["area", "sex"], ["sex"], []]
    for extra in ([], ["gini", "quantile_0.3", keep]):
        fine, sexes, country = census_draws(
            make_predictor(3, effects=(unseen(3, 0.2),)),
            census,
            levels=levels,
            indicators=["total", "headcount", *extra],
            poverty_line=LINE,
            weights="size",
        )
        women = (fine.domains["sex"] == "f").to_numpy()
        assert_allclose(fine.draws["total"][:, women].sum(1), sexes.draws["total"][:, 0])
        poor = fine.draws["headcount"] @ fine.size / census["size"].sum()
        assert_allclose(poor, country.draws["headcount"][:, 0])
    y, w = seen[-1]
    people = np.sort(np.repeat(y, w.astype(int)))
    n = len(people)
    assert n == census["size"].sum()
    assert country.draws["total"][-1, 0] == pytest.approx(people.sum())
    gini = (2 * np.arange(1, n + 1) - n - 1) @ people / (n * people.sum())
    assert country.draws["gini"][-1, 0] == pytest.approx(gini, rel=1e-10)
    assert country.draws["quantile_0.3"][-1, 0] == np.quantile(people, 0.3, method="inverted_cdf")


@pytest.mark.parametrize("extra", [[], ["gini"]])
def test_a_table_of_cells_equals_its_units(extra):
    cells = make_census([4, 30]).assign(people=lambda t: np.arange(len(t)) * 7)
    units = cells.loc[cells.index.repeat(cells["people"])]
    predictor = make_predictor(30, spread=0.02)
    a = run(predictor, cells, ADDITIVE + extra, count="people", weights="size")
    b = run(predictor, units, ADDITIVE + extra, weights="size")
    for name in a:
        assert_allclose(a[name], b[name], rtol=1e-5)


@pytest.mark.parametrize("mode", ["predictive", "expected"])
def test_observed_values_are_added(mode):
    census = make_census([3, 2_000, 4]).assign(sex="f")
    survey = pd.DataFrame({"area": [1, 1, 1, 2, 9], "sex": list("fmmff"), "y": [1.0, 2, 8, 4, 5]})
    options = {"levels": [["area", "sex"]], "indicators": ["total", "mean"], "mode": mode}
    predictor = make_predictor(5)
    alone = census_draws(predictor, census, **options)[0]
    with pytest.warns(DataWarning, match="survey.*not in the census.*9"):
        both = census_draws(predictor, census, survey=survey, observed="y", **options)[0]
    assert both.domains.to_numpy().tolist() == [[1, "f"], [1, "m"], [2, "f"], [3, "f"]]
    assert_array_equal(both.n, [1, 2, 1, 0])
    assert_allclose(both.draws["total"][:, [0, 2, 3]], alone.draws["total"] + [1, 4, 0])
    assert_allclose(both.draws["mean"], both.draws["total"] / [4, 2, 2_001, 4])
    options["indicators"] = ["median"]
    ranked = census_draws(predictor, census, survey=survey[:4], observed="y", **options)[0]
    assert_allclose(ranked.draws["median"][:, 1], 2)


def test_sample_sizes_without_the_key_columns_in_the_survey():
    census = make_census([20, 20, 20]).assign(region=lambda t: t["area"] // 3)
    survey = pd.DataFrame({"area": [1, 1, 2]})
    levels = [["region"], ["area", "sex"], []]
    regions, split, country = census_draws(make_predictor(2), census, levels=levels, survey=survey)
    assert_array_equal(regions.n, [3, 0])
    assert_array_equal(split.n, [np.nan] * 4 + [0, 0])
    assert_array_equal(country.n, [3])


class Binomial:
    def mean(self, eta, draws, exposure):
        return exposure * special.expit(eta - 3)

    def variance(self, eta, draws, exposure):
        return self.mean(eta, draws, exposure) * special.expit(3 - eta)

    def sample(self, eta, draws, exposure, rng):
        return rng.binomial(exposure.astype(int), special.expit(eta - 3))


def test_post_stratifying_a_family():
    census = make_census([6, 1_500])
    predictor = make_predictor(3_000, units=Binomial(), exposure="size", support=(0, 1))
    found = run(predictor, census, ["mean", "rate", "count"])

    def respond(rows, eta, rng):
        return rng.binomial(rows["size"].to_numpy(), special.expit(eta - 3))

    assert_same_distribution({"mean": found["mean"]}, simulate(census, respond, 2_000))
    trials = census.groupby("area")["size"].sum().to_numpy()
    assert_allclose(found["rate"], found["count"] / trials)
    assert_array_equal(found["count"][:, 0] % 1, 0)
    expected = (census["size"] * special.expit(linear(census) - 3)).groupby(census["area"]).sum()
    assert_allclose(
        run(predictor, census, ["count"], mode="conditional")["count"][0], expected, 1e-6
    )


def test_estimates_for_one_level_or_several():
    census, predictor = make_census([20, 30]), make_predictor(50)
    one = census_estimates(predictor, census, method="test").to_frame()
    assert one["area"].tolist() == [1, 2]
    several = census_estimates(predictor, census, by={"a": "area", "all": []}, method="test")
    pd.testing.assert_frame_equal(several["a"].to_frame(), one)
    assert several["all"].to_frame()["estimate"].item() == pytest.approx(
        one["estimate"] @ [0.4, 0.6]
    )


@pytest.mark.parametrize("spread", [0.0, 0.015, 0.3])
def test_bundles_of_like_rows_keep_the_stated_accuracy(spread):
    census = make_census([20_000])
    predictor = make_predictor(40, spread=spread)
    found = run(predictor, census, mode="expected")
    mu = predictor.coefficients @ predictor.design.build(census).T
    headcount = special.ndtr((np.log(LINE + 1) - mu) / 0.5).mean(axis=1)
    assert_allclose(found["headcount"][:, 0], headcount, rtol=0, atol=2.5e-6)
    assert_allclose(found["mean"][:, 0] + 1, np.exp(mu + 0.125).mean(axis=1), rtol=2.5e-6)


@pytest.mark.parametrize("spread", [0.0, 0.015, 0.05])
def test_bundles_move_predictive_draws_by_less_than_stated(spread, monkeypatch):
    census, predictor, rule = make_census([1_500]), make_predictor(40, spread=spread), moments.Rule
    bundled = run(predictor, census)
    monkeypatch.setattr(moments, "Rule", lambda span, *rest, **more: rule(0.0, *rest, **more))
    singly = run(predictor, census)
    assert 0 < np.abs(bundled["headcount"] - singly["headcount"]).max() < 3e-5
    assert_allclose(bundled["mean"], singly["mean"], rtol=3e-5)
