"""Learning the transform of the response from the survey.

If T(y) follows the linear model, the share of the survey at or below y is the share that the
model puts at or below T(y). So T = G⁻¹∘F, where F is the response's weighted distribution
function and G is the model's, mixed over the survey's units (Kowal and Wu 2024).
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from bayes_sae.census.learned import Learned, compress, expand
from bayes_sae.errors import DataError, listing, plural
from bayes_sae.frequentist.nested_error.sample import Grouping
from bayes_sae.models.nested_error.rough import RoughFit
from bayes_sae.models.weighting import effective_weights

LEAST_VALUES = 20
# Gaps between knots, in normal scores: for the likelihood's smooth curve, and for prediction.
_SMOOTH_STEP, _FINE_STEP = 0.6, 0.1
_ROUNDS, _PIECES = 3, 12
# A value is a heap if this many units, and this share of them, have it.
_HEAP_UNITS, _HEAP_SHARE = 4, 0.004
# A tail is fitted to this many times √n units.
_TAIL_UNITS = 0.6
# No income, and no debt, is predicted beyond this many times the survey's largest.
_FARTHEST = 4.0
# G is tabulated on a grid, from units binned by their mean and their SD.
_GRID, _MEAN_BINS, _SD_BINS, _REACH = 161, 384, 24, 6.0
_TINY = 1e-12

Cdf = Callable[[np.ndarray], np.ndarray]


class _Mixture:
    """G on a grid, for units whose means and SDs lie within given ranges."""

    def __init__(self, means: np.ndarray, sds: np.ndarray, cdf: Cdf = special.ndtr) -> None:
        self._means = np.linspace(means.min(), means.max() + _TINY, _MEAN_BINS)
        self._logs = np.linspace(np.log(sds.min()), np.log(sds.max()) + _TINY, _SD_BINS)
        centre, spread = means.mean(), np.sqrt(means.var() + np.mean(sds**2))
        ends = np.array([(means - _REACH * sds).min(), (means + _REACH * sds).max()])
        # The grid is closest where the units are, however far a few of them lie.
        first, last = np.arcsinh((ends - centre) / spread)
        self.grid = centre + spread * np.sinh(np.linspace(first, last, _GRID))
        scores = (self.grid - self._means[:, None, None]) / np.exp(self._logs)[:, None]
        self._table = cdf(scores).reshape(-1, _GRID)

    def shares(self, means: np.ndarray, sds: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(draws, grid) values of G, from (draws, units) arrays. Each draw's weights sum to 1."""
        cell = _nearest(means, self._means) * _SD_BINS + _nearest(np.log(sds), self._logs)
        size = len(self._table)
        masses = [np.bincount(*pair, size) for pair in zip(cell, weights, strict=True)]
        return np.clip(np.array(masses) @ self._table, _TINY, 1 - _TINY)

    def quantiles(self, shares: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """G⁻¹ of each draw. G is nearly linear in normal scores, so it is interpolated there."""
        scores, targets = special.ndtri(shares), special.ndtri(np.clip(wanted, _TINY, 1 - _TINY))
        return np.array([np.interp(a, b, self.grid) for a, b in zip(targets, scores, strict=True)])

    def excess(self, beyond: np.ndarray, start: np.ndarray, side: int) -> np.ndarray:
        """E(side·(t − start))₊ of each draw, from the shares ``beyond`` each point of the grid."""
        reach = np.maximum(side * (self.grid - start[:, None]), 0)
        return np.abs(np.sum(np.diff(reach) * (beyond[:, 1:] + beyond[:, :-1]) / 2, axis=1))


def _nearest(values: np.ndarray, bins: np.ndarray) -> np.ndarray:
    position = (values - bins[0]) * ((len(bins) - 1) / max(bins[-1] - bins[0], _TINY)) + 0.5
    return np.clip(position, 0, len(bins) - 1).astype(np.intp)


@dataclass(frozen=True, eq=False)
class Learner:
    """A survey's responses and weights, from which transforms are learned."""

    y: np.ndarray
    weights: np.ndarray

    @classmethod
    def checked(cls, y: np.ndarray, weights: np.ndarray, name: str) -> "Learner":
        values = np.unique(y)
        if len(values) < LEAST_VALUES:
            raise DataError(
                f"The response {name!r} has only {plural(len(values), 'distinct value')} "
                f"({listing(values.tolist())}), and learning a transform takes at least "
                f"{LEAST_VALUES}. For a count or a yes/no response use GLMM. For incomes in bands, "
                "use a binomial GLMM of whether each unit's band is below the line."
            )
        return cls(y, weights / weights.sum())

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The distinct values, each unit's place among them, and their counts."""
        # Values that differ only by rounding would make a segment of no width.
        order = np.argsort(self.y, kind="stable")
        ordered = self.y[order]
        new = np.append(True, np.diff(ordered) > 1e-9 * np.abs(ordered[1:]))
        place = np.empty(len(order), np.intp)
        place[order] = np.cumsum(new) - 1
        return ordered[new], place, np.bincount(place)

    @cached_property
    def unit(self) -> float:
        """Zero for a positive response; or else a small income, below which T is near linear."""
        return 0.0 if self.y.min() > 0 else float(np.quantile(np.abs(self.y[self.y != 0]), 0.05))

    @cached_property
    def _tails(self) -> tuple[int, int]:
        """The places of the values at which the two tails begin."""
        values, place, _ = self._distinct
        ordered, size = np.sort(place), int(np.ceil(_TAIL_UNITS * np.sqrt(len(place))))
        low, high = int(ordered[size]), int(ordered[-1 - size])
        return (low, high) if low < high else (0, len(values) - 1)

    def _spaced(self, first: int, last: int, step: float) -> np.ndarray:
        """Places from ``first`` to ``last``, about ``step`` apart in normal scores."""
        counts = self._distinct[2]
        reached = np.cumsum(counts) / len(self.y)
        ends = special.ndtri((reached - counts / len(self.y) / 2)[[first, last]])
        scores = np.linspace(ends[0], ends[1], 2 + int((ends[1] - ends[0]) / step))
        return np.unique(np.clip(np.searchsorted(reached, special.ndtr(scores)), first, last))

    def _masses(self, weights: np.ndarray) -> np.ndarray:
        """(draws, distinct values) shares of the weight."""
        return np.array([np.bincount(self._distinct[1], row) for row in weights])

    @cached_property
    def _smooth_places(self) -> np.ndarray:
        return self._spaced(0, len(self._distinct[0]) - 1, _SMOOTH_STEP)

    @property
    def freedom(self) -> int:
        """The parameters of `smooth`, beyond a level and a scale."""
        return len(self._smooth_places) - 2

    def smooth(self, matrix: np.ndarray, areas: np.ndarray, factors: np.ndarray | None) -> Learned:
        """The T on which the model is fitted: a monotone cubic, with mean 0 and SD 1.

        G depends on the fit and the fit on T, so the two take turns, starting from normal scores.
        """
        from scipy.interpolate import PchipInterpolator

        factors = np.ones(len(areas)) if factors is None else factors
        places, weights = self._smooth_places, self.weights[None]
        masses = self._masses(weights)
        wanted = (np.cumsum(masses, axis=1) - masses / 2)[:, places]
        knots, g = compress(self._distinct[0][places], self.unit), compress(self.y, self.unit)
        groups = Grouping(areas, effective_weights(self.weights, areas) / factors**2)
        levels = special.ndtri(wanted[0])
        for _ in range(_ROUNDS):
            fit = RoughFit.of(matrix, PchipInterpolator(knots, levels)(g), groups)
            means, sds = fit.fitted[None], np.sqrt(fit.residual_variance * factors**2 + fit.doubt)
            mixture = _Mixture(means, sds)
            levels = mixture.quantiles(mixture.shares(means, sds[None], weights), wanted)[0]
        fine = np.append(np.linspace(knots[:-1], knots[1:], _PIECES, False).T.ravel(), knots[-1])
        curve = PchipInterpolator(knots, _increasing(levels))
        # Beyond the survey, T keeps the slope that it has over the last two gaps between knots.
        inner = min(2, len(knots) - 1)
        near, ends = knots[[inner, -1 - inner]], knots[[0, -1]]
        outer = curve(ends) + (curve(ends) - curve(near)) / np.abs(ends - near)
        table = np.concatenate([outer[:1], curve(fine), outer[1:]])
        t = curve(g)
        centre = self.weights @ t
        table = (table - centre) / np.sqrt(self.weights @ (t - centre) ** 2)
        fine = np.concatenate([ends[:1] - 1, fine, ends[1:] + 1])
        return Learned(expand(fine, self.unit), _increasing(table), self.unit)

    def calibrated(
        self,
        blocks: Iterable[tuple[np.ndarray, np.ndarray]],
        rng: np.random.Generator | None = None,
        cdf: Cdf = special.ndtr,
    ) -> Learned:
        """The T with which each draw of a fit reproduces the survey's distribution, heaps and all.

        Parameters
        ----------
        blocks
            The (draws, units) means and SDs of the survey's units, some draws at a time.
        rng
            If given, each draw weighs the units by a Bayesian bootstrap (Rubin 1981), which
            carries the uncertainty of T. F and G share those weights, so that what the covariates
            and effects explain adds none.
        cdf
            Of the standardised errors.
        """
        values, _, counts = self._distinct
        low, high = self._tails
        heaps = np.flatnonzero(counts >= max(_HEAP_UNITS, _HEAP_SHARE * len(self.y)))
        heaps = heaps[(low <= heaps) & (heaps <= high)]
        # A heap's neighbours are knots too, or its share would leak into the gaps beside it.
        beside = np.clip(np.concatenate([heaps - 1, heaps + 1]), low, high)
        single = np.unique(np.concatenate([self._spaced(low, high, _FINE_STEP), heaps, beside]))
        places = np.sort(np.concatenate([single, heaps]))
        # The share of its own mass that lies below each knot: none and all for a heap, or half.
        own = np.where(np.isin(places, heaps), np.append(0, np.diff(places) == 0), 0.5)
        g = compress(values, self.unit)
        # A tail is a knot beyond the last, whose level gives its units their mean distance.
        reach = [np.maximum(g[low] - g, 0), np.maximum(g - g[high], 0)]
        bounded = values[0] == 0
        # A few wild units can give a tail with no mean, so it ends where no survey could tell.
        far = np.log(_FARTHEST)
        outer = [g[0] - far * (not bounded), g[-1] + far]
        floored = values[0] <= 0
        mixture, found = None, []
        for means, sds in blocks:
            sds = np.broadcast_to(sds, means.shape)
            # Later draws may pass the first block's range by a little, and are then clipped to it.
            mixture = mixture or _Mixture(means, sds, cdf)
            weights = self.weights * (
                np.ones(means.shape) if rng is None else rng.standard_exponential(means.shape)
            )
            weights /= weights.sum(axis=1, keepdims=True)
            masses, shares = self._masses(weights), mixture.shares(means, sds, weights)
            below = np.cumsum(masses, axis=1)[:, places] - (1 - own) * masses[:, places]
            levels = mixture.quantiles(shares, below)
            ends = []
            for side, at, beyond in ((-1, 0, shares), (1, -1, 1 - shares)):
                step = np.ones(len(levels))
                if reach[at].any():
                    slope = mixture.excess(beyond, levels[:, at], side) / (masses @ reach[at])
                    step = slope * abs(outer[at] - g[places[at]])
                ends.append(levels[:, at] + side * step)
            floor = [ends[0] - 1] * int(floored)
            found.append(np.column_stack([*floor, ends[0], levels, ends[1], ends[1] + 1]))
        first, last = (
            expand(outer[at], self.unit) if reach[at].any() else values[at] for at in (0, -1)
        )
        knots = np.concatenate([[first] * (1 + floored), values[places], [last, last]])
        return Learned(knots, _increasing(np.vstack(found)), self.unit)

    def relearned(
        self, true: Learned, t: np.ndarray, means: np.ndarray, sds: np.ndarray
    ) -> Learned:
        """What `calibrated` finds at the knots of the ``true`` T, in samples simulated under it.

        The arrays are (samples, units): the transformed responses, and what a refit expects.
        """
        mixture, weights = _Mixture(means, sds), np.broadcast_to(self.weights, t.shape)
        order = np.argsort(t, axis=1)
        below = np.cumsum(self.weights[order], axis=1) - self.weights[order] / 2
        inner, ordered = true.levels[np.isin(true.knots, self.y)], np.take_along_axis(t, order, 1)
        inner = inner[(inner > np.quantile(t, 0.002)) & (inner < np.quantile(t, 0.998))]
        wanted = np.array([np.interp(inner, *pair) for pair in zip(ordered, below, strict=True)])
        moves = mixture.quantiles(mixture.shares(means, sds, weights), wanted) - inner
        levels = true.levels + np.array([np.interp(true.levels, inner, move) for move in moves])
        return Learned(true.knots, _increasing(levels), true.unit)


def _increasing(levels: np.ndarray) -> np.ndarray:
    """Levels with no ties, which two heaps with nothing between them would have."""
    return np.maximum.accumulate(levels, axis=-1) + 1e-7 * np.arange(levels.shape[-1])
