"""A transform of the response that is given by a table, as one learned from a survey is."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bayes_sae.census.kernels import u64
from bayes_sae.census.transforms import Transform
from bayes_sae.numerics.native import jit

# How far past its last level a response is put that the transform cannot reach.
_OUT_OF_REACH = 1e3


def compress(y: Any, unit: float) -> Any:
    """log y if ``unit`` is 0, or else asinh(y/unit), which is like it but passes through zero."""
    if unit:
        return np.arcsinh(np.divide(y, unit))
    return np.log(np.maximum(y, np.finfo(float).tiny))


def expand(g: Any, unit: float) -> Any:
    """The inverse of `compress`."""
    with np.errstate(over="ignore"):
        return unit * np.sinh(g) if unit else np.exp(g)


@dataclass(frozen=True, eq=False)
class Learned(Transform):
    """T passes through (``knots``, ``levels``), and is linear in `compress` between and beyond.

    Attributes
    ----------
    knots
        (K,) responses, in order. A knot that stands twice is a heap: every t between its two
        levels gives exactly that response, and T of it is the lower level. A heap at an end is a
        bound, such as zero or a top code.
    levels
        (K,) increasing values of T, or (..., K) with leading axes of draws.
    unit
        As for `compress`.
    """

    knots: np.ndarray
    levels: np.ndarray
    unit: float = 0.0

    def at(self, draws: Any) -> Self:
        return self if self.levels.ndim == 1 else replace(self, levels=self.levels[draws])

    @property
    def _first(self) -> np.ndarray:
        """Where each draw's levels start, when all lie end to end."""
        return np.arange(0, self.levels.size, len(self.knots)).reshape(self.levels.shape[:-1])

    def _level(self, knot: np.ndarray) -> np.ndarray:
        """The levels at these positions, which broadcast against the draws."""
        return self.levels.ravel()[self._first + knot]

    def _segments(self, y: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each response: the level at the start of its segment, the rise, and its position."""
        segment = np.clip(np.searchsorted(self.knots, y) - 1, 0, len(self.knots) - 2)
        start = self._level(segment)
        return start, self._level(segment + 1) - start, segment

    def forward(self, y: Any) -> Any:
        start, rise, segment = self._segments(y)
        g = compress(self.knots, self.unit)
        width = np.diff(g)[segment]
        past = np.where(y > self.knots[segment], _OUT_OF_REACH, -_OUT_OF_REACH)
        along = (compress(y, self.unit) - g[segment]) / np.where(width > 0, width, 1.0)
        return start + np.where(width > 0, rise * along, past)

    def log_jacobian(self, y: Any) -> Any:
        _, rise, segment = self._segments(y)
        width = np.diff(compress(self.knots, self.unit))[segment]
        return np.log(rise / width / np.hypot(y, self.unit))

    def inverse(self, t: Any) -> Any:
        first, g = self._first, compress(self.knots, self.unit)
        shape = np.broadcast_shapes(first.shape, np.shape(t))
        flat = (
            np.array(np.broadcast_to(each, shape)).ravel() for each in (first, np.asarray(t, float))
        )
        found, heaps = _interpolated(self.levels.ravel(), *flat, g)
        y = expand(found, self.unit)
        if len(at := np.flatnonzero(heaps >= 0)):
            y[at] = self.knots[heaps[at]]
        return y.reshape(shape)


@jit(nogil=True, error_model="numpy")
def _interpolated(levels: Any, first: Any, t: Any, g: Any) -> Any:
    """g at each t, whose levels start at ``first``; and its knot if it is in a heap, or else −1."""
    found, heaps = np.empty(len(t)), np.empty(len(t), np.int32)
    for i in range(len(t)):
        at, count, value = u64(first[i]), len(g) - 1, t[i]
        while count > 1:  # A bisection with no branch to mispredict.
            half = count // 2
            at += u64(half) * u64(levels[at + u64(half)] < value)
            count -= half
        segment, start = at - u64(first[i]), levels[at]
        width = g[segment + u64(1)] - g[segment]
        found[i] = g[segment] + width * (value - start) / (levels[at + u64(1)] - start)
        heaps[i] = -1 if width > 0 else np.int32(segment)
    return found, heaps
