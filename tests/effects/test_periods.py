"""Periods of every kind give the steps that a calendar gives."""

import datetime

import numpy as np
import pandas as pd
import pytest

import bayes_sae as sae
from bayes_sae.effects import bind_effects
from bayes_sae.errors import DataError, DataWarning

MONTHS = pd.period_range("2021-09", periods=14, freq="M")
WEEKS = pd.date_range("2020-11-23", periods=14, freq="7D")  # 2020 has a week 53.
QUARTERS = pd.period_range("2019Q2", periods=14, freq="Q")
DAYS = pd.date_range("2021-03-22", periods=14)
SERIES = {
    "years": list(range(1950, 2020, 5)),
    "years as text": [str(year) for year in range(1995, 2009)],
    "week codes": WEEKS.strftime("%G%V").astype(int),
    "month codes": MONTHS.strftime("%Y%m").astype(int),
    "quarter codes": QUARTERS.strftime("%Y%q").astype(int),
    "day codes": DAYS.strftime("%Y%m%d").astype(int),
    "school-year codes": [100 * year + (year + 1) % 100 for year in range(1994, 2008)],
    "month starts": MONTHS.to_timestamp(),
    "month ends": MONTHS.to_timestamp(how="end").normalize(),
    "year ends": [datetime.date(year, 12, 31) for year in range(2001, 2015)],
    "weekly dates": WEEKS,
    "days across a change of clocks": DAYS.tz_localize("Europe/London"),
    "hours": pd.date_range("2021-03-27 20:00", periods=14, freq="h", tz="Europe/London"),
    "dates as text": MONTHS.strftime("%Y-%m-15"),
    "pandas months": MONTHS,
    "pandas quarters": QUARTERS,
    "pandas weeks": WEEKS.to_period("W"),
    "month labels": MONTHS.strftime("%Y-%m"),
    "month names": MONTHS.strftime("%b %Y"),
    "quarter labels": QUARTERS.strftime("Q%q %Y"),
    "week labels": WEEKS.strftime("%G-W%V"),
    "spans": [f"{year}–{year + 4}" for year in range(1950, 2020, 5)],
    "financial years": [f"{year}-{(year + 1) % 100:02}" for year in range(1997, 2011)],
}
FITTED = [1, 2, 3, 5, 6, 7, 8, 9, 10]


def table(values):
    return pd.DataFrame({"area": "a", "t": values})


def walk(values, **options):
    return bind_effects(sae.RandomWalk(on="t", **options), table(values), "area")[0]


@pytest.mark.parametrize("kind", SERIES)
def test_gaps_and_forecasts_follow_the_calendar(kind):
    series = pd.Index(SERIES[kind])
    term = walk(series[FITTED[::-1]], order=2)
    assert term.loading(table(series[FITTED])).groups.tolist() == [k - 1 for k in FITTED]
    # A second-order walk carries a straight line on, so its values tell the steps.
    new, line = table(series[[13, 4, 0, 10]]), np.arange(1.0, 11.0)[None]
    wider, values = term.extended(new, line, {"random_walk_t_sigma": np.ones((1, 1))}, None)
    assert wider.loading(new).times(values)[0].tolist() == [13, 4, 0, 10]
    (trend,) = term.structure.trends(new, "the rows").values()
    assert trend / trend[0] == pytest.approx((np.array([13, 4, 0, 10]) - 5.5) / 7.5)


@pytest.mark.parametrize("kind", ["week codes", "month ends", "pandas weeks", "spans"])
def test_a_saved_fit_forecasts_as_numbered_periods_do(kind, tmp_path):
    def forecast(series, saved):
        data = table(series[FITTED]).assign(y=[31, 25, 40, 38, 52, 47, 60, 58, 66])
        model = sae.GLMM("y ~ 1", data, area="area", effects=sae.RandomWalk(on="t"))
        fit = model.fit("laplace", seed=1, draws=2000)
        if saved:
            fit.save(tmp_path / "fit.nc")
            fit = sae.load(tmp_path / "fit.nc")
        return fit.predict(table(series[[13, 4]])).to_frame()[["estimate", "se"]]

    found, expected = forecast(pd.Index(SERIES[kind]), True), forecast(np.arange(14), False)
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_the_first_code_of_a_new_year_is_one_step_on():
    term, new = walk(np.arange(202140, 202153)), table([202201])
    values = {"random_walk_t_sigma": np.ones((1, 1))}
    assert term.extended(new, np.zeros((1, 13)), values, None)[0].size == 14


def test_uneven_years_are_honoured():
    assert walk([1991, 2001, 2011, 2022]).size == 32


def test_codes_can_be_taken_as_a_count():
    assert walk(np.r_[202101:202153, 202201:202253], codes=False).size == 152


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (np.r_[2101:2153, 2201:2253], "2152 to 2201 is 49 steps"),
        (np.r_[191:195, 201:205], "194 to 201 is 7 steps"),
        (pd.Categorical([2018, 2019, 2021], ordered=True), "taken as equal steps"),
        (pd.Categorical(["Feb 2021", "Jan 2021", "Mar 2021"], ordered=True), "labels say"),
        (["2015-2019", "2016-2020", "2017-2021"], "overlap"),
    ],
)
def test_doubtful_periods_are_questioned(values, words):
    with pytest.warns(DataWarning, match=words):
        walk(values)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (["2010–2014", "2015–2019", "2020–2021"], "one kind and length"),
        (["03/04/2021", "04/04/2021"], "pandas.to_datetime"),
        ([2021.1, 2021.2, 2022.1], "whole numbers"),
        ([202106, 202107, 202108, 202206, 202207], "look like codes"),
        (pd.to_datetime(["2019-03-04", "2020-03-09", "2022-02-28", "2023-03-01"]), "to_period"),
        (pd.to_datetime(["2019-03-04", None, "2020-03-04"]), "missing"),
    ],
)
def test_periods_that_cannot_be_placed_are_refused(values, words):
    with pytest.raises(DataError, match=words):
        walk(values)


@pytest.mark.parametrize(
    ("fitted", "new"),
    [
        ([2000, 2005, 2010], 2012),
        (MONTHS.to_timestamp(), pd.Timestamp("2023-01-15")),
        (["2010–2014", "2015–2019"], "2020–2021"),
        (QUARTERS, MONTHS[-1]),
        (pd.Categorical(["early", "late"], ordered=True), "later"),
    ],
)
def test_a_new_period_between_the_steps_is_refused(fitted, new):
    term, values = walk(fitted), {"random_walk_t_sigma": np.ones((1, 1))}
    with pytest.raises(DataError, match=r"whole number of steps|ordered categorical"):
        term.extended(table([new]), np.zeros((1, term.size)), values, None)
