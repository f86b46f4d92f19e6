"""Summaries of draws by blocks, and draws in single precision."""

import numpy as np
import pandas as pd
import pytest

import bayes_sae as sae
from bayes_sae.estimates import measure


def test_summaries_by_blocks_are_numpys():
    draws = np.random.default_rng(0).gamma(2, size=(777, 500))
    draws[3, 7] = np.nan
    found = measure.Measure.from_draws(draws, np.zeros(500, bool))
    np.testing.assert_allclose(found.limits(0.9), np.quantile(draws, [0.05, 0.95], axis=0), 1e-12)
    np.testing.assert_allclose([found.estimate, found.se], [draws.mean(0), draws.std(0, ddof=1)])


@pytest.mark.parametrize(("level", "kind"), [(0, np.float32), (1e7, np.float64)])
def test_single_precision_is_used_only_where_it_loses_nothing(level, kind, monkeypatch, tmp_path):
    x, noise = np.random.default_rng(0).normal(size=(2, 40))
    data = pd.DataFrame({"area": range(40), "x": x, "y": level + x + 1.5 * noise, "v": 1.0})
    model = sae.FayHerriot("y ~ x", data, area="area", variance="v")
    whole = model.fit(seed=1).estimates().to_frame()
    monkeypatch.setattr(measure, "_MANY_VALUES", 100_000)
    model.fit(seed=1).save(tmp_path / "fit.nc")
    fit = sae.load(tmp_path / "fit.nc")
    assert fit.posterior.effects["iid"].dtype == np.float32
    assert fit.estimates().measures["mean"].draws.dtype == kind
    columns = ["estimate", "se", "lower", "upper"]
    assert (fit.estimates().to_frame()[columns] - whole[columns]).abs().max(axis=None) < 1e-5
    assert np.isfinite(fit.criteria()["elpd_loo"])


def test_effects_far_above_their_sds_stay_in_double_precision(monkeypatch):
    y = np.random.default_rng(0).normal(0, 1e6, 40)
    data = pd.DataFrame({"area": range(40), "y": y, "v": 1.0})
    model = sae.FayHerriot("y ~ 1", data, area="area", variance="v")
    whole = model.fit(seed=1).estimates().to_frame()
    monkeypatch.setattr(measure, "_MANY_VALUES", 100_000)
    found = model.fit(seed=1).estimates().to_frame()
    columns = ["estimate", "se", "lower", "upper"]
    assert (found[columns] - whole[columns]).abs().max(axis=None) < 1e-5


def test_a_change_near_zero_is_as_precise_as_the_ratio():
    keys = pd.DataFrame({"area": [1, 1, 2, 2], "year": [2000, 2010] * 2})
    draws = np.random.default_rng(0).lognormal(0, [0.02, 0.02, 0.3, 0.3], (4000, 4))
    rates = sae.Estimates.from_draws(keys, {"rate": draws}, method="synthetic")
    ratio = rates.contrast("year", 2010, 2000).to_frame()
    difference = rates.contrast("year", 2010, 2000, kind="difference").to_frame(per=1000)
    for table in (difference, rates.annual_change("year").to_frame()):
        assert table["publishable"].tolist() == [True, False]
        np.testing.assert_allclose(table["cv"], ratio["cv"], rtol=0.1)
