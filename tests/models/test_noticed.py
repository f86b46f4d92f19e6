"""Numbers that cannot be right are not given in silence, and the advice leads to right ones."""

import numpy as np
import pandas as pd
import pytest

import bayes_sae as sae
from tests.maps import lattice_counts, lattice_edges

COUNTS = lattice_counts(6)


@pytest.fixture(scope="module")
def fit():
    return sae.NestedError("rate ~ x", COUNTS, area="region", transform="log").fit(seed=1)


@pytest.mark.parametrize("line", [1e-3, 1e3])
def test_a_poverty_line_on_another_scale(fit, line):
    with pytest.warns(sae.SAEWarning, match="line"):
        fit.estimates(COUNTS, indicators="headcount", poverty_line=line, draws=20)


def test_a_census_with_other_ids(fit):
    with pytest.raises((sae.SAEError, sae.SAEWarning), match="census"):
        fit.estimates(COUNTS.assign(region=COUNTS["region"] + 100), draws=20)


def test_a_variance_that_is_rounding_noise():
    areas = COUNTS.assign(v=np.where(COUNTS["area"] == 7, 1e-30, 9.0))
    with pytest.raises(sae.SAEError, match="7"):
        sae.FayHerriot("y ~ x", areas, area="area", variance="v")


def test_an_area_that_only_the_graph_has():
    effect = sae.BYM2(sae.neighbours.from_edges(lattice_edges(6)))
    with pytest.warns(sae.SAEWarning, match="35"):
        sae.FayHerriot("y ~ x", COUNTS[:35], area="area", variance="exposure", effects=effect)


def test_a_cv_limit_in_percent(fit):
    with pytest.warns(sae.SAEWarning, match=r"max_cv=0\.2"):
        fit.estimates(COUNTS, draws=20).to_frame(max_cv=20)


def test_an_offset_gives_the_relative_risk():
    rows = COUNTS.assign(y=20)
    model = sae.GLMM("y ~ offset(log(exposure))", rows, area="area", effects=None)
    np.testing.assert_allclose(model.fit("raw").estimates().to_frame()["estimate"], 1)


def test_hidden_counts_need_outside_rates_for_their_expected_counts():
    cells = pd.DataFrame({"area": list("aabb"), "age": [1, 2] * 2, "y": ["<5", 8, 6, 9], "n": 100})
    options = {"area": "area", "count": "y", "population": "n", "strata": "age"}
    with pytest.raises(sae.SAEError, match="rates="):
        sae.expected_counts(cells, **options)
    rates = pd.DataFrame({"age": [1, 2], "rate": [0.04, 0.1]})
    found = sae.expected_counts(cells, rates=rates, **options)
    np.testing.assert_allclose(
        found[["observed", "expected"]].astype(float), [[np.nan, 14], [15, 14]]
    )
