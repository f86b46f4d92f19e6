"""Quantiles and measures of inequality, with their influence functions (Deville 1999)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import xlogy

from bayes_sae.errors import listing, warn
from bayes_sae.estimates.indicators import (
    Gini,
    Indicator,
    MeanLogDeviation,
    Quantile,
    QuintileShare,
    Theil,
)
from bayes_sae.estimates.keys import labels
from bayes_sae.estimates.measure import SCALES, Measure, Scale, critical_values
from bayes_sae.survey.sample import DomainSample, Result
from bayes_sae.survey.statistics import Estimator, Statistic, divide, ratio

Estimated = tuple[Estimator, Result, Scale]
# The interval from whose length a quantile's standard error is taken.
_WOODRUFF_LEVEL = 0.95
_FIFTH = 0.2


class Distributions:
    """Every domain's values in ascending order, one domain after another."""

    def __init__(self, y: np.ndarray, codes: np.ndarray, size: int) -> None:
        self.order = np.lexsort([y, codes])
        self.y, self.codes, self.size = y[self.order], codes[self.order], size
        counts = np.bincount(codes, minlength=size)
        self._ends = np.cumsum(counts)
        self._starts = self._ends - counts

    def add(self, values: np.ndarray) -> np.ndarray:
        """Each domain's sum."""
        return np.bincount(self.codes, values, self.size)

    def running(self, values: np.ndarray) -> np.ndarray:
        """Cumulative sums that restart in each domain, which keeps its own precision."""
        return np.concatenate([part.cumsum() for part in np.split(values, self._ends[:-1])])

    def shares(self, w: np.ndarray) -> np.ndarray:
        """The weights in this order, as shares of their domains; 0 if a domain has none."""
        w = w[self.order]
        return np.nan_to_num(divide(w, self.add(w)[self.codes]))

    def quantiles(self, reached: np.ndarray, probability: Any) -> np.ndarray:
        """The first value at which the cumulative share reaches each domain's probability."""
        # The allowance keeps an exact tie from being decided by rounding.
        target = np.broadcast_to(probability, self.size)[self.codes] * (1 - 1e-12)
        hits = np.append(np.flatnonzero(reached >= target), len(reached))
        first = hits[np.searchsorted(hits, self._starts)]
        return np.where(first < self._ends, np.append(self.y, np.nan)[first], np.nan)

    def statistic(self, estimate: np.ndarray, scores: np.ndarray) -> Statistic:
        """With the scores back in the order of the sample."""
        own, codes = np.empty_like(scores), np.empty_like(self.codes)
        own[self.order], codes[self.order] = scores, self.codes
        return Statistic(estimate, codes, own)


def gini(values: Distributions, w: np.ndarray) -> Statistic:
    """Half the mean absolute difference, over the mean."""
    y, at, share = values.y, values.codes, values.shares(w)
    mean = _positive(values.add(share * y))
    distance = y * (2 * values.running(share) - 1) + mean[at] - 2 * values.running(share * y)
    estimate = values.add(share * distance) / (2 * mean)
    return values.statistic(estimate, share * (distance - estimate[at] * (y + mean[at])) / mean[at])


def quintile_share(values: Distributions, w: np.ndarray) -> Statistic:
    """The top fifth's total over the bottom fifth's (Langel and Tillé 2011)."""
    y, at, share = values.y, values.codes, values.shares(w)
    reached = values.running(share)

    def part_below(probability: float) -> np.ndarray:
        """Values whose mean is the Lorenz integral up to there, and which are its influence."""
        limit = values.quantiles(reached, probability)[at]
        return np.minimum(y - limit, 0) + probability * limit

    bottom, top = part_below(_FIFTH), y - part_below(1 - _FIFTH)
    poorest = _positive(values.add(share * bottom))
    estimate = values.add(share * top) / poorest
    return values.statistic(estimate, share * (top - estimate[at] * bottom) / poorest[at])


def theil(values: Distributions, w: np.ndarray) -> Statistic:
    """The mean of r·log r, where r is a value over the mean."""
    at, share = values.codes, values.shares(w)
    r = values.y / _positive(values.add(share * values.y))[at]
    estimate = values.add(share * xlogy(r, r))
    return values.statistic(estimate, share * (xlogy(r, r) - r * (estimate[at] + 1) + 1))


def mean_log_deviation(values: Distributions, w: np.ndarray) -> Statistic:
    """The mean of −log r."""
    at, share = values.codes, values.shares(w)
    r = values.y / _positive(values.add(share * values.y))[at]
    estimate = values.add(-share * np.log(r))
    return values.statistic(estimate, share * (r - 1 - np.log(r) - estimate[at]))


def _positive(values: np.ndarray) -> np.ndarray:
    return np.where(values > 0, values, np.nan)


@dataclass(frozen=True, eq=False)
class _Caution:
    """What intervals need where a few clusters carry much of the weight, or of the inequality.

    Attributes
    ----------
    se : ndarray
        Raised as a jackknife would raise it: a heavy cluster pulls the estimate towards itself,
        which hides its score (Bell and McCaffrey 2002).
    freedom : ndarray
        At most the effective number of clusters, less one.
    largest : ndarray
        The most that one cluster moves the estimate.
    """

    se: np.ndarray
    freedom: np.ndarray
    largest: np.ndarray

    @classmethod
    def of(cls, sample: DomainSample, found: Statistic, variance: np.ndarray) -> "_Caution":
        size = sample.count
        cells, cell = np.unique(sample.cluster * size + sample.codes, return_inverse=True)
        domain = cells % size
        share = np.bincount(cell, sample.weights) / sample.add(sample.weights)[domain]
        scores = np.bincount(cell, found.own)
        moves = divide(scores, 1 - share)
        count, plain, raised, concentration = (
            np.bincount(domain, part, size) for part in (None, scores**2, moves**2, share**2)
        )
        largest = np.zeros(size)
        np.fmax.at(largest, domain, np.abs(moves))
        # The design's own variance brings in its strata and finite population corrections.
        design = np.nan_to_num(divide(variance, plain), nan=1.0)
        return cls(
            np.sqrt(np.fmax(design * raised * divide(count - 1.0, count), variance)),
            np.maximum(np.fmin(divide(1.0, concentration) - 1, sample.df), 1),
            np.minimum(design, 1) * largest,
        )


def _skewed_limits(point: Measure, caution: _Caution, level: float) -> np.ndarray:
    """A sample is apt to miss the rare cluster that raises inequality most.

    So the upper limit adds one more like the most influential, as Fay and Feuer (1997) do for a
    weighted sum of counts.
    """
    t = critical_values(np.array((1 + level) / 2), caution.freedom)
    steps = [-t * caution.se, caution.largest + t * np.hypot(caution.se, caution.largest)]
    return point.at(divide(np.array(steps), point.se))


def _smooth(
    statistic: Callable[[Distributions, np.ndarray], Statistic],
) -> Callable[[DomainSample, Indicator, np.ndarray], Estimated]:
    """For a positive measure whose influence needs no density."""

    def estimated(sample: DomainSample, indicator: Indicator, y: np.ndarray) -> Estimated:
        indicator.of(y)  # It refuses values that it has no meaning for.
        values = Distributions(y, sample.codes, sample.count)

        def estimator(w: np.ndarray) -> Statistic:
            return statistic(values, w)

        result = sample.nonlinear(estimator)
        if (undefined := np.isnan(result.estimate) & (sample.n > 0)).any():
            warn(
                f"There is no {indicator.name!r} for {listing(labels(sample.domains[undefined]))}, "
                "because the income that it divides by is zero or negative there."
            )
        # A domain of equal values has no inequality, whatever rounding makes of it.
        estimate = np.maximum(result.estimate, 0)
        below_one = isinstance(indicator, Gini) and y.min() >= 0
        scale = SCALES["logit" if below_one else "log"]
        point = Measure(estimate, np.sqrt(result.variance), result.unreliable, scale)
        caution = _Caution.of(sample, estimator(sample.weights), result.variance)
        limits = partial(_skewed_limits, point, caution)
        return estimator, replace(result, estimate=estimate, limits=limits), scale

    return estimated


@dataclass(frozen=True, eq=False)
class _Woodruff:
    """The interval for the share below a quantile, read through the distribution function."""

    values: Distributions
    reached: np.ndarray
    probability: float
    share_se: np.ndarray
    freedom: np.ndarray

    def _ends(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        tails = np.array([[1 - level], [1 + level]]) / 2
        shares = self.probability + critical_values(tails, self.freedom) * self.share_se
        within = np.clip(shares, 0, 1)
        return shares, np.array([self.values.quantiles(self.reached, end) for end in within])

    def slope(self) -> np.ndarray:
        """One over the density at the quantile."""
        shares, ends = self._ends(_WOODRUFF_LEVEL)
        return divide(ends[1] - ends[0], np.diff(np.clip(shares, 0, 1), axis=0)[0])

    def limits(self, level: float) -> np.ndarray:
        """Past the sample's least or greatest value, the line goes on at the same slope."""
        shares, ends = self._ends(level)
        limits = ends + (shares - np.clip(shares, 0, 1)) * self.slope()
        limits = np.maximum(limits, 0 if self.values.y.min() >= 0 else -np.inf)
        return np.where(self.slope() > 0, limits, np.nan)


def _quantile(sample: DomainSample, indicator: Any, y: np.ndarray) -> Estimated:
    """Replicates, too, go through the share: a jackknife of the quantile itself is inconsistent."""
    values = Distributions(y, sample.codes, sample.count)
    reached = values.running(values.shares(sample.weights))
    estimate = values.quantiles(reached, indicator.probability)
    below = (y <= estimate[sample.codes]).astype(float)

    def share(w: np.ndarray) -> Statistic:
        return ratio(w, below, 1.0, sample.codes, sample.count)

    usable = sample.direct(share, below, is_total=False)
    freedom = np.maximum(sample.df, 1.0)
    woodruff = _Woodruff(values, reached, indicator.probability, np.sqrt(usable.variance), freedom)
    slope = np.nan_to_num(woodruff.slope())

    def estimator(w: np.ndarray) -> Statistic:
        found = share(w).times(-slope)
        return replace(found, estimate=found.estimate + slope * usable.estimate + estimate)

    caution = _Caution.of(sample, share(sample.weights), usable.variance)
    limits = replace(woodruff, share_se=caution.se, freedom=caution.freedom).limits
    result = replace(sample.nonlinear(estimator), estimate=estimate, limits=limits)
    return estimator, result, Scale(0.0) if y.min() >= 0 else Scale()


ESTIMATORS: dict[type, Callable[[DomainSample, Indicator, np.ndarray], Estimated]] = {
    Quantile: _quantile,
    Gini: _smooth(gini),
    QuintileShare: _smooth(quintile_share),
    Theil: _smooth(theil),
    MeanLogDeviation: _smooth(mean_log_deviation),
}
