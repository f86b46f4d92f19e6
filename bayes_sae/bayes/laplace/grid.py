"""A lattice over the hyperparameters that grows from the mode to wherever the posterior lies."""

import heapq
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

# The share of a normal posterior that may lie beyond the points that are grown from.
_LEFT_OUT = 0.002
# Beyond this, on the log or logit scale, a scale or a share is too extreme to compute with.
_FURTHEST = 22.0


class GridPoint(NamedTuple):
    """A log density, the part of it that is a correction, and the latent mode."""

    height: float
    correction: float
    mode: np.ndarray


@dataclass(frozen=True)
class Grid:
    """Points θ = centre + axes·cell, for cells of whole numbers.

    Attributes
    ----------
    cut : ndarray of bool
        The points with a neighbour that could not be computed.
    """

    centre: np.ndarray
    axes: np.ndarray
    cells: np.ndarray
    points: list[GridPoint]
    cut: np.ndarray

    @property
    def thetas(self) -> np.ndarray:
        return self.centre + self.cells @ self.axes.T

    def weights(self, corrected: bool = True) -> np.ndarray:
        return special.softmax([p.height - (not corrected) * p.correction for p in self.points])

    def pick(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Points in proportion to their weights, in random order."""
        marks = (np.arange(count) + rng.random()) / count
        return rng.permutation(np.searchsorted(np.cumsum(self.weights())[:-1], marks))

    def draw(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The point behind each draw, and θ spread over that point's cell."""
        weights, chosen = self.weights(), self.pick(rng, count)
        mean = weights @ self.cells
        centred = self.cells - mean
        # Spreading adds a variance of 1/12 along each axis, which shrinking takes away again.
        variances, turn = np.linalg.eigh((centred.T * weights) @ centred)
        variances = np.maximum(variances, 0.0)
        shrink = (turn * np.sqrt(variances / (variances + 1 / 12))) @ turn.T
        spread = centred[chosen] + rng.uniform(-0.5, 0.5, (count, len(mean)))
        return chosen, self.centre + (mean + spread @ shrink) @ self.axes.T


def explore(
    evaluate: Callable[[np.ndarray, np.ndarray], GridPoint | None],
    centre: np.ndarray,
    axes: np.ndarray,
    first: GridPoint,
    most: int,
) -> Grid | None:
    """Add the neighbours of the highest point not yet grown from, until all such are low.

    ``evaluate`` takes θ and a guess at the latent mode. None if ``most`` points are too few.
    """
    size = len(centre)
    depth = special.gammainccinv(max(size, 1) / 2, _LEFT_OUT) + 1.0
    origin, steps = (0,) * size, np.vstack([np.eye(size, dtype=int), -np.eye(size, dtype=int)])
    found: dict[tuple[int, ...], GridPoint | None] = {origin: first}
    queue, top, cut = [(-first.height, origin, first.mode)], first.height, set()
    while queue and -queue[0][0] > top - depth:
        _, cell, mode = heapq.heappop(queue)
        for step in steps:
            beside = tuple((cell + step).tolist())
            if beside not in found:
                if len(found) >= most:
                    return None
                theta, behind = centre + axes @ beside, found.get(tuple((cell - step).tolist()))
                guess = mode if behind is None else 2 * mode - behind.mode
                point = None
                if np.abs(theta).max() < _FURTHEST:
                    point = evaluate(theta, guess) or evaluate(theta, mode)
                found[beside] = point
                if point is not None:
                    heapq.heappush(queue, (-point.height, beside, point.mode))
                    top = max(top, point.height)
            if found[beside] is None:
                cut.add(cell)
    kept = {cell: point for cell, point in found.items() if point is not None}
    cells = np.array(list(kept), dtype=float).reshape(len(kept), size)
    return Grid(centre, axes, cells, list(kept.values()), np.array([c in cut for c in kept]))
