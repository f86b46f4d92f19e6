"""Variances against dense formulas, numerical derivatives and complete enumeration."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_sae as sae
from bayes_sae.errors import DataError
from bayes_sae.survey import statistics
from bayes_sae.survey.design import build_variance

DESIGN = {"strata": "stratum", "psu": "village", "fpc": "villages"}


def textbook(name, w, homes, districts):
    inside = (homes.district.to_numpy()[:, None] == np.arange(1, 6)).T * w
    y, x = homes.y.to_numpy(), homes.x.to_numpy()
    size, mean = districts.N.to_numpy()[:5], districts.x.to_numpy()[:5]
    slope, intercept = np.polyfit(x, y, 1, w=np.sqrt(w))
    return {
        "hajek": inside @ y / inside.sum(axis=1),
        "horvitz_thompson": inside @ y / size,
        "ratio": mean * (inside @ y) / (inside @ x),
        "difference": mean + inside @ (y - x) / size,
        "regression": intercept + slope * mean + inside @ (y - intercept - slope * x) / size,
    }[name]


def estimate(name, survey, districts):
    known = {"by": "district", "population": districts, "size": "N"}
    if name in ("hajek", "horvitz_thompson"):
        return survey.direct("y", estimator=name, **known).to_frame()
    arguments = ["y ~ x"] if name == "regression" else ["y", "x"]
    return getattr(survey, name)(*arguments, **known).to_frame()


def dense_variance(scores, homes, lone):
    totals = pd.DataFrame(scores).groupby([homes.stratum, homes.village]).sum()
    parts = []
    for stratum, rows in totals.groupby(level=0):
        m = len(rows)
        correction = 1 - m / (10 * stratum)
        if m > 1:
            parts.append(correction * m * rows.var())
        elif lone == "centre":
            parts.append(correction * (rows.iloc[0] - totals.mean()) ** 2)
    return sum(parts) * (3 / len(parts) if lone == "average" else 1)


NAMES = ["hajek", "horvitz_thompson", "ratio", "difference", "regression"]


@pytest.mark.parametrize("lone", [None, "centre", "average", "certainty"])
@pytest.mark.parametrize("name", NAMES)
def test_linearisation_matches_numerical_derivatives(name, lone, homes, districts):
    if lone:
        homes.loc[homes.stratum == 3, "village"] = 0
    homes["w"] *= districts.N.sum() / homes.w.sum()
    w = homes.w.to_numpy()
    scores = [
        textbook(name, w + step, homes, districts) - textbook(name, w - step, homes, districts)
        for step in np.diag(w * 1e-4)
    ]
    table = estimate(name, sae.Survey(homes, weights="w", single_cluster=lone, **DESIGN), districts)
    assert_allclose(table.estimate[:5], textbook(name, w, homes, districts), rtol=1e-12)
    assert_allclose(table.se[:5] ** 2, dense_variance(np.array(scores) / 2e-4, homes, lone), 1e-6)
    assert table.n[5] == 0
    assert np.isnan(table.estimate[5])
    assert not table.publishable[5]


def test_centred_strata_count_in_the_domains_that_they_reach(homes):
    homes.loc[homes.stratum == 3, ["village", "district"]] = 0, 5
    survey = sae.Survey(homes, weights="w", single_cluster="centre", **DESIGN)
    scores = pd.get_dummies(homes.district).mul(homes.w * homes.y, axis=0)
    table = survey.direct("y", "district", indicators="total").to_frame()
    assert_allclose(table.se[:4] ** 2, dense_variance(scores, homes, "certainty")[:4])
    assert_allclose(table.se[4] ** 2, dense_variance(scores, homes, "centre")[5])


@pytest.mark.parametrize("name", NAMES)
def test_replicates_repeat_the_whole_estimator(name, homes, districts):
    replicates = {f"r{v}": homes.w * (homes.village != v) * 6 / 5 for v in range(6)}
    survey = sae.Survey(
        homes.assign(**replicates),
        weights="w",
        variance="jackknife",
        replicate_weights=list(replicates),
    )
    full = textbook(name, homes.w.to_numpy(), homes, districts)
    squares = [
        (textbook(name, w.to_numpy(), homes, districts) - full) ** 2 for w in replicates.values()
    ]
    assert_allclose(estimate(name, survey, districts).se[:5] ** 2, 5 / 6 * sum(squares))


def test_balanced_half_samples_give_the_linearised_variance_of_a_total(homes):
    homes["village"] %= 2
    signs = np.array([[1, 1, 1], [-1, 1, -1], [1, -1, -1], [-1, -1, 1]])
    side = 2 * homes.village - 1
    for r, row in enumerate(signs):
        homes[f"r{r}"] = homes.w * (1 + 0.5 * side * row[homes.stratum - 1])
    columns = ["r0", "r1", "r2", "r3"]
    fay = sae.Survey(
        homes, weights="w", variance="brr", replicate_weights=columns, replicate_scale=1
    )
    plain = sae.Survey(homes, weights="w", strata="stratum", psu="village")
    se = [s.direct("y", "sex", indicators="total").to_frame().se for s in (fay, plain)]
    assert_allclose(*se)


@pytest.mark.parametrize("variance", ["horvitz_thompson", "yates_grundy"])
def test_joint_probabilities_are_unbiased_over_all_samples(variance):
    rng = np.random.default_rng(2)
    y, codes = rng.gamma(2, 1, 6), np.array([0, 0, 0, 1, 1, 1])
    samples = [list(s) for s in combinations(range(6), 3)]
    chance = rng.dirichlet(np.full(len(samples), 5))
    member = np.array([np.isin(range(6), s) for s in samples])
    joint = member.T * chance @ member
    totals, variances = [], []
    for s in samples:
        w = 1 / joint.diagonal()[s]
        labelled = pd.DataFrame(joint).loc[s[::-1], s[::-1]]
        engine = build_variance(variance, pd.DataFrame(index=s), w, joint_probabilities=labelled)
        variances.append(engine.of(lambda w, s=s: statistics.total(w, y[s], codes[s], 2), w))
        totals.append(np.bincount(codes[s], w * y[s], 2))
    truth = chance @ (np.array(totals) - np.bincount(codes, y)) ** 2
    assert_allclose(chance @ np.array(variances), truth)


def test_joint_probabilities_of_a_simple_random_sample(homes, districts):
    homes = homes.assign(w=20.0, all=1800)
    joint = np.full((90, 90), 90 * 89 / (1800 * 1799))
    np.fill_diagonal(joint, 1 / 20)
    paired = sae.Survey(homes, weights="w", variance="yates_grundy", joint_probabilities=joint)
    plain = sae.Survey(homes, weights="w", fpc="all")
    for name in NAMES:
        assert_allclose(estimate(name, paired, districts).se, estimate(name, plain, districts).se)
    with pytest.raises(DataError, match="1 / weight on the diagonal"):
        sae.Survey(homes, weights="w", variance="yates_grundy", joint_probabilities=joint / 2)


def test_design_effect_of_repeated_units(homes):
    simple = sae.Survey(homes.assign(w=3), weights="w").direct("y").to_frame()
    assert_allclose(simple[["deff", "n_effective"]], [[1, 90]])
    tripled = pd.concat([homes.assign(w=1, home=range(90))] * 3)
    table = sae.Survey(tripled, weights="w", psu="home").direct("y").to_frame()
    assert_allclose(table.deff, 269 / 89)
