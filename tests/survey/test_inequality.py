"""Direct quantiles and measures of inequality."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayes_sae as sae
from bayes_sae.errors import DataWarning
from bayes_sae.estimates.indicators import resolve_indicators
from tests.survey.staged import STAGES, staged_sample

SAMPLE = staged_sample()
SMOOTH = ["gini", "quintile_share_ratio", "theil", "mean_log_deviation"]


def in_districts(name, w):
    (indicator,) = resolve_indicators(name)
    inside = [SAMPLE.district.to_numpy() == k for k in range(1, 5)]
    return np.array([indicator.of(SAMPLE.y[rows], w[rows]) for rows in inside])


def test_agreement_with_r():
    survey = sae.Survey(SAMPLE, weights="w", **STAGES)
    table = survey.direct("y", indicators=["quantile_0.1", "median", "gini"]).to_frame()
    # survey 4.1.1's oldsvyquantile(method="constant", f=1, df=degf(design)), and laeken's gini.
    assert_allclose(table.estimate, [4.447734041, 8.03096408, 0.195684601])
    assert_allclose(table.se[:2], [0.5320345035, 0.299752131])


@pytest.mark.parametrize("name", SMOOTH)
def test_variances_follow_from_the_definition(name):
    w = SAMPLE.w.to_numpy()
    full = in_districts(name, w)
    steps = np.diag(w * 1e-5)
    scores = np.array([in_districts(name, w + s) - in_districts(name, w - s) for s in steps]) / 2e-5
    data = SAMPLE.assign(score=scores[np.arange(144), SAMPLE.district - 1] / w)
    survey = sae.Survey(data, weights="w", **STAGES)
    table = survey.direct("y", "district", indicators=name).to_frame()
    assert_allclose(table.estimate, full)
    linear = survey.direct("score", "district", indicators="total").to_frame()
    assert_allclose(table.se, linear.se, rtol=1e-5)

    squares = [
        (in_districts(name, SAMPLE[f"fay{r + 1}"].to_numpy()) - full) ** 2 for r in range(16)
    ]
    survey = sae.Survey(SAMPLE, weights="w", variance="brr", replicate_weights="fay", fay=0.3)
    table = survey.direct("y", "district", indicators=name).to_frame()
    assert_allclose(table.se**2, np.mean(squares, axis=0) / 0.7**2)


def test_order_and_units_change_nothing():
    def run(data):
        survey = sae.Survey(data, weights="w", **STAGES)
        found = survey.direct("y", "district", indicators=["median", *SMOOTH])
        return pickle.loads(pickle.dumps(found)).to_frame()[["estimate", "se", "lower", "upper"]]

    data = SAMPLE.assign(y=SAMPLE.y.round())  # with ties
    other = run(data.assign(y=data.y * 1e6, w=data.w * 1e-3).sample(frac=1, random_state=2))
    other[:4] /= 1e6
    assert_allclose(other, run(data), rtol=1e-8)


def test_coverage_over_cluster_samples_and_use_in_fay_herriot():
    rng, samples, clusters = np.random.default_rng(3), 400, 25
    psu = np.repeat(np.arange(samples * clusters), 6)
    y = rng.lognormal(rng.normal(0, 0.3, psu[-1] + 1)[psu], 0.4)
    data = pd.DataFrame({"area": psu // clusters, "psu": psu, "y": y, "w": 20})
    direct = sae.Survey(data, weights="w", psu="psu").direct(
        "y", "area", indicators=["median", "gini"]
    )
    for name, truth in {"median": 1.0, "gini": 0.276326}.items():  # erf(σ / 2), for σ = 0.5
        table = direct.to_frame().query("indicator == @name")
        assert 0.92 < ((table.lower < truth) & (truth < table.upper)).mean() < 0.995
        assert np.sqrt((table.se**2).mean()) == pytest.approx(table.estimate.std(), rel=0.12)
        model = sae.FayHerriot(f"{name} ~ 1", direct.smooth_variances("~ 1"), area="area")
        assert_allclose(model.data[name], table.estimate)
    estimates = direct.to_frame().pivot(index="area", columns="indicator", values="estimate")
    found = direct.correlations[frozenset(["median", "gini"])].mean()
    assert found == pytest.approx(estimates.corr().iloc[0, 1], abs=0.15)


def test_degenerate_domains_are_flagged():
    data = pd.DataFrame(
        {
            "d": ["one", *["equal"] * 3, *["zero"] * 2, *["sound"] * 6],
            "y": [5, 0.1, 0.1, 0.1, 0, 0, 1, 2, 3, 5, 8, 13],
            "w": np.linspace(1.1, 7.3, 12),
        }
    )
    known = {
        "population": pd.DataFrame({"d": [*data.d.unique(), "unsampled"], "N": 50}),
        "size": "N",
    }
    with pytest.warns(DataWarning, match="There is no .* for 'zero'"):
        found = sae.Survey(data, weights="w").direct(
            "y", "d", indicators=["median", *SMOOTH[:3]], **known
        )
    table = found.to_frame(max_cv=np.inf)
    assert (table.publishable == (table.d == "sound")).all()
    assert (table.lower.notna() == (table.d == "sound")).all()
