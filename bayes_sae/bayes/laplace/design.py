"""A central composite design over the hyperparameters (Rue, Martino and Chopin 2009, 6.5).

A lattice grows too fast with their number. This has a centre, and points on a sphere about it
that integrate the second moments of a normal exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_sae.bayes.laplace.grid import Grid, GridPoint

# The Walsh functions that make factorial designs of resolution V (Sanchez and Sanchez 2005).
_WALSH = (1, 2, 4, 8, 15, 16, 32, 51, 64, 85, 106, 128, 150, 171, 219, 237)
MOST_SIZE = len(_WALSH)
# The sphere's radius over √size. What it exceeds 1 by is the centre's room.
_RADIUS = 1.1
_MOST_ROUNDS = 3

Evaluate = Callable[[np.ndarray, np.ndarray], GridPoint | None]


@dataclass(frozen=True)
class Design(Grid):
    """Its ``cells`` are the centre, the points up and down each axis, and then the corners."""

    def _excess(self, corrected: bool = True) -> np.ndarray:
        """How far each point's log density lies above a normal's."""
        heights = np.array([p.height - (not corrected) * p.correction for p in self.points])
        return heights - heights[0] + np.sum(self.cells**2, axis=1) / 2

    def weights(self, corrected: bool = True) -> np.ndarray:
        shares = np.full(len(self.points), _RADIUS**-2 / (len(self.points) - 1))
        shares[0] = 1 - _RADIUS**-2
        return special.softmax(np.log(shares) + self._excess(corrected))

    @property
    def evenness(self) -> float:
        """The points' effective share: 1 if the posterior is the normal that they were laid for."""
        ratios = special.softmax(self._excess()[1:])
        return float(1 / (len(ratios) * ratios @ ratios))

    def draw(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """θ has its own SD up and down each axis, and each draw is given a point that is near."""
        size = len(self.centre)
        drops = self.points[0].height - np.array([p.height for p in self.points[1 : 1 + 2 * size]])
        up, down = np.sqrt(_RADIUS**2 * size / (2 * np.maximum(drops, 0.1 * size))).reshape(2, size)
        sides = np.where(rng.random((count, size)) < up / (up + down), up, -down)
        spread = np.abs(rng.standard_normal((count, size))) * sides
        wanted, chosen = (
            np.bincount(self.pick(rng, count), minlength=len(self.points)),
            np.full(count, -1),
        )
        for point in rng.permutation(len(wanted)):
            distance = np.where(
                chosen < 0, np.sum((spread - self.cells[point]) ** 2, axis=1), np.inf
            )
            chosen[np.argsort(distance)[: wanted[point]]] = point
        return chosen, self.centre + spread @ self.axes.T


def composite(
    evaluate: Evaluate, centre: np.ndarray, axes: np.ndarray, first: GridPoint
) -> Design | None:
    """Settle the centre and the axes' lengths, then add the corners. None if a point fails."""
    size = len(centre)
    radius = _RADIUS * np.sqrt(size)
    star = radius * np.vstack([np.eye(size), -np.eye(size)])
    middle: GridPoint | None = first
    for done in range(_MOST_ROUNDS):
        ends = [middle and evaluate(centre + axes @ cell, middle.mode) for cell in star]
        if middle is None or not all(ends):
            return None
        up, down = (middle.height - np.array([p.height for p in ends if p])).reshape(2, size)
        curvature = np.clip((up + down) / radius**2, 0.25, None)
        shift = np.clip((down - up) / (2 * radius * curvature), -3, 3)
        near = np.abs(shift * curvature**0.5).max() < 0.5 and np.abs(np.log(curvature)).max() < 0.5
        if near or done == _MOST_ROUNDS - 1:
            break
        centre, axes = centre + axes @ shift, axes / np.sqrt(curvature)
        middle = evaluate(centre, middle.mode)
    rows = np.arange(1 << _WALSH[size - 1].bit_length() if size > 1 else 0)
    corners = _RADIUS * (-1.0) ** np.bitwise_count(rows[:, None] & np.array(_WALSH[:size]))
    points = [middle, *ends, *(evaluate(centre + axes @ cell, first.mode) for cell in corners)]
    cells = np.vstack([np.zeros(size), star, corners])
    found = [point for point in points if point]
    return Design(centre, axes, cells, found, np.zeros(len(cells), bool)) if all(points) else None
