import numpy as np
import pandas as pd
import pytest

from bayes_sae.census.engine import census_draws
from bayes_sae.census.predictor import CensusPredictor, RandomEffect, Residuals
from bayes_sae.census.transforms import Log
from bayes_sae.data.design import Design
from bayes_sae.datasets.synthetic import synthetic_census
from bayes_sae.errors import SpecificationError
from bayes_sae.estimates.indicators import resolve_indicators


def test_the_file_has_the_sizes_asked_for_and_equals_the_table(tmp_path):
    sizes = {"records": 140_000, "areas": 9, "sampled_areas": 4, "survey_size": 300}
    data = synthetic_census(tmp_path / "census.parquet", **sizes, coefficients=14)
    census = pd.read_parquet(data.census)
    pd.testing.assert_frame_equal(census, synthetic_census(**sizes, coefficients=14).census)
    assert (len(census), census["area"].nunique()) == (140_000, 9)
    assert (len(data.survey), data.survey["area"].nunique()) == (300, 4)
    assert census.groupby("cluster")["area"].nunique().max() == 1
    assert data.shapes.area.tolist() == [1] * 9


def test_truth_is_that_of_a_complete_enumeration():
    data = synthetic_census(records=900, areas=3, sampled_areas=3, survey_size=900, coefficients=8)
    rows = data.survey[data.survey["area"] == 2]
    for indicator in resolve_indicators(list(data.truth.columns[1:]), data.poverty_line):
        for truth, w in ((data.truth, None), (data.weighted_truth, rows["household_size"])):
            value = indicator.of(rows["income"], w, data.poverty_line)
            assert truth.loc[1, indicator.name] == pytest.approx(value)


def test_the_true_model_is_calibrated_for_the_truth():
    data = synthetic_census(records=60_000, areas=200, cluster_sd=0.1)
    design = Design(data.formula, data.survey)
    assert len(design.names) == 44
    none = np.zeros((100, 0))
    effects = tuple(
        RandomEffect(name=on, levels=data.survey[[on]][:0], draws=none, unseen_sd=sd)
        for on, sd in (("area", 0.12), ("cluster", 0.1))
    )
    predictor = CensusPredictor(
        area="area",
        design=design,
        coefficients=np.tile(data.coefficients[design.names], (100, 1)),
        effects=effects,
        units=Residuals(sd=0.325, transform=Log()),
    )
    options = {"indicators": ["mean", "headcount", "gini"], "poverty_line": data.poverty_line}
    for name, draws in census_draws(predictor, data.census, **options)[0].draws.items():
        score = (data.truth[name] - draws.mean(axis=0)) / draws.std(axis=0)
        assert abs(score.mean()) < 0.25
        assert 0.8 < score.std() < 1.2


@pytest.mark.parametrize(
    "bad", [{"records": 5}, {"sampled_areas": 400}, {"area_sd": -1}, {"path": "a.csv"}]
)
def test_impossible_requests(bad):
    with pytest.raises(SpecificationError):
        synthetic_census(**bad)
