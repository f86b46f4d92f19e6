"""From one design-based estimator to the table of all its indicators."""

from collections.abc import Callable
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from bayes_sae.estimates import Estimates
from bayes_sae.estimates.indicators import Indicator
from bayes_sae.survey.sample import DomainSample, Result
from bayes_sae.survey.statistics import Statistic, divide


def as_indicator(total: Statistic, is_total: bool, sample: DomainSample) -> Statistic:
    """A total as it is, or over the population size."""
    return total if is_total else total.times(divide(1.0, sample.sizes))


def interval_scale(indicator: Indicator, values: np.ndarray, *, bounded: bool) -> Any:
    """Logit intervals for a proportion, if its estimator cannot leave the range."""
    if not indicator.is_total and np.isin(values, (0, 1)).all():
        return "logit" if bounded else (0.0, 1.0)
    return indicator.bounds


def design_based(
    sample: DomainSample,
    values: list[tuple[Indicator, np.ndarray]],
    statistic: Callable[..., Statistic],
    method: str,
    *,
    bounded: bool = False,
) -> Estimates:
    """Each indicator's estimates, and the correlations between their sampling errors."""
    results, interval, estimators = {}, {}, {}
    for indicator, y in values:
        estimators[indicator.name] = estimator = partial(
            statistic, y=y, is_total=indicator.is_total
        )
        results[indicator.name] = sample.direct(estimator, y, is_total=indicator.is_total)
        interval[indicator.name] = interval_scale(indicator, y, bounded=bounded)
    found = sample.estimates(results, method, interval)
    for pair in combinations(results, 2):
        parts = [(estimators[name], results[name]) for name in pair]
        found.correlations[frozenset(pair)] = _correlation(sample, parts)
    return found


def _correlation(sample: DomainSample, parts: list[tuple[Any, Result]]) -> np.ndarray:
    """The sum of two standardised estimators has the variance 2 + 2r."""

    def summed(w: np.ndarray) -> Statistic:
        first, second = (of(w).times(divide(1.0, np.sqrt(found.variance))) for of, found in parts)
        return first.plus(second)

    unreliable = np.any([found.unreliable for _, found in parts], axis=0)
    return np.where(unreliable, np.nan, sample.variance(summed) / 2 - 1)
