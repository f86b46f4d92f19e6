import numpy as np
import pytest
from scipy import stats

from bayes_sae.errors import DataError, DataWarning, SpecificationError
from bayes_sae.estimates.indicators import INDICATORS, resolve_indicators, warn_of_line_off_scale


def test_weighted_indicators_equal_those_of_repeated_units():
    rng = np.random.default_rng(0)
    y, w = rng.lognormal(size=40), rng.integers(1, 5, 40)
    people = np.repeat(y, w)
    gap = np.where(people < 1.2, (1.2 - people) / 1.2, 0)
    expected = {
        "mean": people.mean(),
        "total": people.sum(),
        "headcount": np.mean(people < 1.2),
        "gap": gap.mean(),
        "severity": np.mean(gap**2),
        "median": np.quantile(people, 0.5, method="inverted_cdf"),
        "quantile_0.1": np.quantile(people, 0.1, method="inverted_cdf"),
        "gini": np.abs(people - people[:, None]).mean() / (2 * people.mean()),
    }
    found = {i.name: i.of(y, w, 1.2) for i in resolve_indicators(list(expected), 1.2)}
    assert found == pytest.approx(expected)


def test_a_function_gets_what_it_names_and_may_not_ignore_weights():
    def near(y, weights, poverty_line):
        return weights[y < 2 * poverty_line].sum()

    own, top = resolve_indicators([near, {"top": max}], 1)
    assert own.of([1, 3], [5, 7], 1) == 5
    assert top.of([1, 3]) == 3
    with pytest.raises(SpecificationError, match="unequal weights"):
        top.of([1, 3], [5, 7])


@pytest.mark.parametrize(
    ("indicators", "line", "said"),
    [
        ("headcont", 1, "Did you mean 'headcount'"),
        ("quantile_10", None, "quantile_0.1"),
        ("gap", None, "poverty line is needed"),
        ("gap", -5, "positive"),
        (["mean", "mean"], None, "twice"),
        (lambda y, w: 0, None, "must be named"),
        ([], None, "at least one"),
    ],
)
def test_bad_requests(indicators, line, said):
    with pytest.raises(SpecificationError, match=said):
        resolve_indicators(indicators, line)


def test_inequality_measures_have_their_lognormal_values():
    sd, size = 0.8, 200_000
    y = np.exp(sd * stats.norm.ppf((np.arange(size) + 0.5) / size))
    fifth = stats.norm.ppf(0.2)
    ratio = stats.norm.cdf(fifth + sd) / stats.norm.cdf(fifth - sd)
    exact = {"theil": sd**2 / 2, "mean_log_deviation": sd**2 / 2, "quintile_share_ratio": ratio}
    for name, value in exact.items():
        assert INDICATORS[name].of(y) == pytest.approx(value, rel=1e-3)


@pytest.mark.parametrize("name", ["theil", "mean_log_deviation", "quintile_share_ratio"])
def test_inequality_measures_count_weights_as_people_and_ignore_the_currency(name):
    y, w = np.array([3.0, 1, 8, 3, 20]), np.array([2, 1, 5, 1, 4])
    assert INDICATORS[name].of(7 * y, w) == pytest.approx(INDICATORS[name].of(np.repeat(y, w)))


def test_logarithms_of_incomes_that_are_not_positive():
    assert INDICATORS["theil"].of([0, 0, 0, 5]) == pytest.approx(np.log(4))
    for name, y in (("theil", [-1, 2, 3]), ("mean_log_deviation", [0, 2, 3])):
        with pytest.raises(DataError, match=f"as low as {y[0]}"):
            INDICATORS[name].of(y)


def test_a_line_on_another_scale_is_doubted():
    incomes = np.random.default_rng(0).lognormal(7, 0.6, 500)
    for line in (300, 700, 2_500):
        warn_of_line_off_scale(incomes, line)
    for line in (700 * 12, 700 / 12, np.log(700)):
        with pytest.warns(DataWarning, match="another scale"):
            warn_of_line_off_scale(incomes, line)
