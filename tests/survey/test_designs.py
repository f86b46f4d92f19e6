"""Stages, subpopulations, lone clusters and replicates. Numbers are from R's survey 4.1.1."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayes_sae as sae
from bayes_sae.errors import DataWarning, SAEError
from tests import shared
from tests.survey.staged import STAGES, staged_sample

SAMPLE = staged_sample()


def table(response="y", by="district", indicators="mean", data=SAMPLE, **design):
    survey = sae.Survey(data, weights="w", **design)
    return survey.direct(response, by, indicators=indicators).to_frame()


def test_two_stages_of_california_schools():
    data, expected = shared.table("api_two_stage.csv"), shared.reference("two_stage_api")
    design = {"stages": ["dnum", "snum"], "fpc": ["fpc1", "fpc2"], "missing": "omit"}
    survey = sae.Survey(data, weights="pw", **design)
    found = {
        "mean_api00": survey.direct("api00"),
        "total_api00": survey.direct("api00", indicators="total"),
        "total_enroll_where_known": survey.direct("enroll", indicators="total"),
        "mean_api00_by_stype": survey.direct("api00", "stype"),
    }
    for key, estimates in found.items():
        frame = estimates.to_frame()
        for column in ("estimate", "se"):
            assert_allclose(frame[column], expected[key][column], rtol=1e-9)
    assert frame.df.tolist() == expected[key]["degrees_of_freedom"]


@pytest.mark.parametrize("shuffled", [False, True])
def test_three_stages_with_strata_in_two(shuffled):
    data = SAMPLE.sample(frac=1, random_state=1).astype({"home": str}) if shuffled else SAMPLE
    means = table(data=data, **STAGES)
    assert_allclose(means.se, [0.5264109264, 0.3732728055, 0.6649745365, 0.3373251462])
    assert means.df.tolist() == [3, 9, 6, 6]
    assert_allclose(means.loc[0, ["lower", "upper"]].astype(float), [5.623344602, 8.973893617])
    totals = table(indicators="total", data=data, **STAGES)
    assert_allclose(totals.se, [711.8683261, 961.7911427, 1239.715983, 959.4272592])
    survey = sae.Survey(data, weights="w", **STAGES)
    assert_allclose(survey.ratio("y", "x").to_frame().se, 0.06346228113)
    assert_allclose(survey.coefficients("y ~ x").se, [0.6633528709, 0.1129295862])


def test_later_stages_matter_only_with_a_correction_at_the_first():
    plain = table(strata="stratum", psu="village")
    assert_allclose(table(strata="stratum", stages=["village", "home"]).se, plain.se)


def test_clusters_taken_with_certainty_are_strata_of_the_next_stage():
    data = SAMPLE.assign(villages=4)
    staged = table(data=data, **STAGES)
    strata = ["stratum", "village", "tenure"]
    direct = table(strata=strata, stages=["home", "person"], fpc=["homes", "people"])
    pd.testing.assert_frame_equal(staged, direct)


def test_what_a_model_needs_of_each_domain():
    found, groups = table(**STAGES), SAMPLE.groupby("district").w
    assert_allclose(found.sum_weights, groups.sum())
    assert_allclose(found.n_kish, groups.sum() ** 2 / groups.agg(lambda w: w @ w))
    assert found.clusters.tolist() == [4, 12, 8, 8]


def test_subpopulations_and_missing_items_keep_the_design():
    expected = [875.2633236, 1075.06361, 888.2845654, 830.0020117]
    data = SAMPLE.assign(large=SAMPLE.x > 5, size=np.where(SAMPLE.x > 5, "large", "small"))
    data.loc[~data.large, ["y", "w", "district"]] = np.nan
    for chosen in ("large", {"size": "large"}, {"size": ["large"], "large": True}):
        found = table(indicators="total", data=data, subpopulation=chosen, **STAGES)
        assert_allclose(found.se, expected)
    with pytest.raises(SAEError, match=r"Keep those rows.*missing='omit'"):
        table("gappy", **STAGES)
    expected = [1204.68374, 1908.870744, 1903.912371, 1618.520427]
    assert_allclose(table("gappy", indicators="total", missing="omit", **STAGES).se, expected)
    weightless = SAMPLE.assign(w=SAMPLE.w.where(SAMPLE.gappy.notna(), 0))
    assert_allclose(table("gappy", indicators="total", data=weightless, **STAGES).se, expected)


@pytest.mark.parametrize(
    "design",
    [
        STAGES,
        {"variance": "weights_only"},
        {"variance": "brr", "replicate_weights": "fay", "fay": 0.3},
    ],
)
def test_a_subpopulation_is_a_domain(design):
    both = table(by=["tenure", "district"], indicators=["mean", "gini", "median"], **design)
    one = table(indicators=["mean", "gini", "median"], subpopulation="tenure", **design)
    pd.testing.assert_frame_equal(one, both[both.tenure == 1].iloc[:, 1:].reset_index(drop=True))


def test_omitting_covers_covariates_and_keys_and_keeps_an_emptied_domain():
    data = SAMPLE.assign(
        x=SAMPLE.x.where(SAMPLE.gappy.notna()), y=SAMPLE.y.where(SAMPLE.district > 1)
    )
    survey = sae.Survey(data, weights="w", missing="omit", **STAGES)
    assert survey.direct("y", "district").to_frame().n.tolist() == [0, 56, 32, 32]
    known = sae.Survey(
        data.assign(ok=data.x + data.y > 0), weights="w", subpopulation="ok", **STAGES
    )
    pd.testing.assert_frame_equal(survey.coefficients("y ~ x"), known.coefficients("y ~ x"))
    blank = SAMPLE.assign(district=SAMPLE.district.astype(str).replace("1", " "))
    assert_allclose(table(data=blank, missing="omit", **STAGES).se, table(**STAGES).se[1:])


@pytest.mark.parametrize(
    ("treatment", "indicator", "expected"),
    [
        ("average", "mean", [0.7599673198, 0.4989392142, 0.6272045208, 0.3800807252]),
        ("average", "total", [1039.526286, 1257.178354, 626.4032062, 663.594153]),
        ("centre", "mean", [0.7599673198, 0.4440644407, 0.6768490464, 0.3114898028]),
        ("centre", "total", [1039.526286]),  # elsewhere that version of R centres on zero
        ("certainty", "total", [1039.526286, 1088.748392, 511.4560762, 541.822357]),
    ],
)
def test_lone_clusters_in_domains(treatment, indicator, expected):
    found = table(indicators=indicator, strata="split", psu="village", single_cluster=treatment)
    assert_allclose(found.se[: len(expected)], expected)


def test_published_replicates():
    fay = table(variance="brr", replicate_weights="fay", fay=0.3)
    assert_allclose(fay.se, [0.9306627906, 0.5775753452, 0.7018991322, 0.2679979437])
    assert fay.df.tolist() == [2, 6, 4, 4]
    differences = table(variance="successive_differences", replicate_weights="sdr")
    assert_allclose(differences.se, [0.5439267249, 0.5415904781, 0.6607512747, 0.59062018])
    assert differences.df.tolist() == [14, 15, 14, 14]


def test_regression_with_negative_replicate_weights():
    x = np.column_stack([np.ones(144), SAMPLE.x])
    weights = SAMPLE[["w", *SAMPLE.filter(like="sdr")]].to_numpy().T
    fits = np.array([np.linalg.solve(x.T * w @ x, x.T * w @ SAMPLE.y) for w in weights])
    design = {"variance": "successive_differences", "replicate_weights": "sdr"}
    found = sae.Survey(SAMPLE, weights="w", **design).coefficients("y ~ x")
    assert_allclose(found.se**2, ((fits - fits[0]) ** 2).sum(axis=0) / 4)


@pytest.mark.parametrize(("columns", "advice"), [("fay", "fay=0.3"), ("sdr", "scale=0.25")])
def test_replicates_of_another_method_are_questioned(columns, advice):
    with pytest.warns(DataWarning, match=advice):
        table(variance="brr", replicate_weights=columns)


def test_replicates_show_a_domain_of_one_cluster():
    found = table(
        by=["stratum", "village"],
        indicators="total",
        variance="brr",
        replicate_weights="fay",
        fay=0.3,
    )
    assert found.zero_variance.all()


def test_a_list_in_psu_that_looks_like_stages():
    data = SAMPLE.assign(cluster=np.arange(144) // 12, unit=np.arange(144) // 6)
    for psu in (["cluster", "tenure"], ["stratum", "unit"], ["stratum", "village", "home"]):
        with pytest.warns(DataWarning, match="stages="):
            composite = table(data=data, psu=psu)
        assert_allclose(table(data=data, stages=[psu]).se, composite.se)
    clustered = table(data=data, psu="cluster").se
    assert_allclose(table(data=data, stages=["cluster", "tenure"]).se, clustered)
    assert_allclose(table(psu=["stratum", "village"]).se, clustered)


@pytest.mark.parametrize("clusters", [2, 3])
def test_intervals_from_few_clusters_are_honest(clusters):
    rng, cluster = np.random.default_rng(1), np.repeat(np.arange(1000 * clusters), 3)
    y = rng.normal(size=cluster[-1] + 1)[cluster] + rng.normal(size=len(cluster))
    data = pd.DataFrame({"district": cluster // clusters, "psu": cluster, "y": y, "w": 9})
    found = sae.Survey(data, weights="w", psu="psu").direct("y", "district")
    frame = found.to_frame()
    assert ((frame.lower < 0) & (frame.upper > 0)).mean() > 0.9
    assert_allclose(
        found.exceedance(0).probability, stats.t.cdf(frame.estimate / frame.se, clusters - 1)
    )
    smooth = found.smooth_variances("~ 1").to_frame()
    assert_allclose(smooth.upper - smooth.estimate, 1.959964 * smooth.se, rtol=1e-6)


@pytest.mark.parametrize(
    "estimate",
    [
        lambda survey, **known: survey.direct("y", estimator="horvitz_thompson", **known),
        lambda survey, **known: survey.regression("y ~ x", **known),
        lambda survey, **known: survey.difference("y", "x", **known),
        lambda survey, **known: survey.composite("y ~ x", method="sample_size", **known),
    ],
)
@pytest.mark.parametrize("factor", [0.025, 4])
def test_weights_that_miss_the_population_are_questioned(estimate, factor, homes):
    sizes = homes.groupby("district", as_index=False).agg(N=("w", "sum"), x=("x", "mean"))
    known = {"by": "district", "population": sizes, "size": "N"}
    estimate(sae.Survey(homes, weights="w"), **known)
    with pytest.warns(DataWarning, match=f"multiply them by {1 / factor:g};"):
        estimate(sae.Survey(homes.assign(w=homes.w * factor), weights="w"), **known)


def test_totals_that_cannot_be_the_populations():
    with pytest.warns(DataWarning, match="rescaled"):
        table(indicators="total", data=SAMPLE.assign(w=SAMPLE.w / SAMPLE.w.mean()))
    known = {"population": pd.DataFrame({"N": [SAMPLE.w.sum()]}), "size": "N"}
    with pytest.warns(DataWarning, match="same subpopulation"):
        sae.Survey(SAMPLE, weights="w", subpopulation="tenure").direct(
            "y", indicators="total", **known
        )
    with pytest.warns(DataWarning, match="as zeros"):
        sae.Survey(SAMPLE, weights="w", missing="omit").direct(
            "gappy", estimator="horvitz_thompson", **known
        )


def test_a_share_out_of_range_is_not_published():
    survey = sae.Survey(SAMPLE.assign(poor=SAMPLE.y > 4), weights="w")
    sizes = SAMPLE.groupby("district", as_index=False).w.sum()
    sizes["w"] *= [1, 0.8, 1.1, 1.1]
    with pytest.warns(DataWarning, match="outside the range 0 to 1 in '2'"):
        found = survey.direct(
            "poor", "district", estimator="horvitz_thompson", population=sizes, size="w"
        )
    assert found.to_frame(max_cv=1).publishable.tolist() == [True, False, True, True]


@pytest.mark.parametrize("line", [0.01, 900])
def test_a_poverty_line_on_another_scale(line):
    with pytest.warns(DataWarning, match="poverty line"):
        sae.Survey(SAMPLE, weights="w").direct("y", indicators="gap", poverty_line=line)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"psu": "village", "stages": ["village", "home"]}, "without psu="),
        ({"psu": "village", "fpc": ["villages", "homes"]}, "describes 2 stages"),
        ({"stages": []}, "id column of each stage"),
        (STAGES | {"strata": "stratum"}, "'homes' varies within a cluster of stage 1"),
        (STAGES | {"stages": ["village", "tenure", "home"]}, "one unit of stage 2. Leave fpc="),
        ({"subpopulation": "district"}, "neither true nor false"),
        ({"subpopulation": {"district": 7}}, "not in column 'district'"),
        ({"subpopulation": SAMPLE.x > 3}, "Make a condition a column"),
        ({"variance": "brr", "replicate_weights": "w"}, "start of their names"),
        ({"variance": "brr", "replicate_weights": "fay", "fay": 30}, "below 1"),
        ({"variance": "bootstrap", "replicate_weights": "fay", "fay": 0.3}, "variance to 'brr'"),
    ],
)
def test_designs_that_make_no_sense(design, message):
    with pytest.raises(SAEError, match=message):
        table(**design)
