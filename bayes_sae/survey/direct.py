"""From one design-based estimator to the table of all its indicators."""

from collections.abc import Callable
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from bayes_sae.estimates import Estimates
from bayes_sae.estimates.indicators import Indicator
from bayes_sae.estimates.measure import SCALES, Scale
from bayes_sae.survey import inequality
from bayes_sae.survey.sample import DomainSample, Result
from bayes_sae.survey.statistics import Estimator, Statistic, divide


def as_indicator(total: Statistic, is_total: bool, sample: DomainSample) -> Statistic:
    """A total as it is, or over the population size."""
    return total if is_total else total.times(divide(1.0, sample.sizes))


def interval_scale(indicator: Indicator, values: np.ndarray, *, bounded: bool) -> Scale:
    """Logit intervals for a proportion, if its estimator cannot leave the range."""
    if not indicator.is_total and np.isin(values, (0, 1)).all():
        return SCALES["logit"] if bounded else Scale(0.0, 1.0)
    return Scale(*indicator.bounds)


def design_based(
    sample: DomainSample,
    values: list[tuple[Indicator, np.ndarray]],
    statistic: Callable[..., Statistic],
    method: str,
    *,
    bounded: bool = False,
) -> Estimates:
    """Each indicator's estimates, and the correlations between their sampling errors."""
    results, interval, estimators = {}, {}, dict[str, Estimator]()
    for indicator, y in values:
        name = indicator.name
        if indicator.additive:
            estimators[name] = partial(statistic, y=y, is_total=indicator.is_total)
            results[name] = sample.direct(estimators[name], y, is_total=indicator.is_total)
            interval[name] = interval_scale(indicator, y, bounded=bounded)
        else:
            found = inequality.ESTIMATORS[type(indicator)](sample, indicator, y)
            estimators[name], results[name], interval[name] = found
    table = sample.estimates(results, method, interval)
    for pair in combinations(results, 2):
        parts = [(estimators[name], results[name]) for name in pair]
        table.correlations[frozenset(pair)] = _correlation(sample, parts)
    return table


def _correlation(sample: DomainSample, parts: list[tuple[Any, Result]]) -> np.ndarray:
    """The sum of two standardised estimators has the variance 2 + 2r."""

    def summed(w: np.ndarray) -> Statistic:
        first, second = (of(w).times(divide(1.0, np.sqrt(found.variance))) for of, found in parts)
        return first.plus(second)

    unreliable = np.any([found.unreliable for _, found in parts], axis=0)
    return np.where(unreliable, np.nan, sample.variance(summed) / 2 - 1)
