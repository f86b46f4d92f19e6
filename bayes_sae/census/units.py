"""Compiled steps of simulating a (units, columns) tile, where a column is a draw."""

from typing import Any

import numpy as np

from bayes_sae.census.kernels import compiled, exp, f32
from bayes_sae.census.transforms import Log, Transform

# The float32 exponential is held to a range, which must not bind. Its rounding would show beside
# a tiny SD, as a log with a huge shift has.
_MOST_EXPONENT, _LEAST_SD = 38.0, 0.01


@compiled
def disturb(
    tile: Any, effects: Any, group: Any, sds: Any, own: Any, scale: Any, noise: Any
) -> None:
    """Add to each row its group's effect, and noise times its ``own`` row of the SDs."""
    for i in range(len(tile)):
        row, effect, sd, draws, k = tile[i], effects[group[i], 0], sds[own[i]], noise[i], scale[i]
        for j in range(len(row)):
            row[j] += effect[j] + k * sd[j] * draws[j]


def responses(transform: Transform, base: np.ndarray, tile: np.ndarray, sd: float) -> np.ndarray:
    """The responses at a tile of departures from each column's base, whose noise has this SD."""
    with np.errstate(over="ignore"):  # an infinite result is refused later, by name
        if isinstance(transform, Log) and sd > _LEAST_SD:
            y, shift = np.empty(tile.shape), transform.shift + 0 * base
            if _exponentials(tile, np.exp(base), shift, y):
                return y
        return transform.inverse(base + tile)


@compiled
def _exponentials(tile: Any, unit: Any, shift: Any, out: Any) -> bool:
    """unit·exp(tile) − shift; and whether all of the tile was in range."""
    beyond, values = np.int32(0), np.empty(tile.shape[1], np.float32)
    for i in range(len(tile)):
        row, y = tile[i], out[i]
        for j in range(len(row)):
            beyond |= np.int32(abs(row[j]) > f32(_MOST_EXPONENT))
            values[j] = exp(row[j])
        for j in range(len(row)):
            y[j] = unit[j] * values[j] - shift[j]
    return bool(beyond == 0)


@compiled
def add_sums(y: Any, power: int, lines: Any, weight: Any, cell: Any, out: Any) -> None:
    """Add to ``out[cell]`` the weighted poverty gaps to a power; or for a power of −1, y itself.

    ``lines`` has one row for all units, or one column for all draws.
    """
    line = np.empty(y.shape[1])
    inverse = np.empty(y.shape[1])
    for i in range(len(y)):
        row, w, total = y[i], weight[i], out[cell[i]]
        if power >= 0 and (i == 0 or len(lines) > 1):
            for j in range(len(row)):
                line[j] = lines[i, j % lines.shape[1]]
                inverse[j] = 1 / line[j]
        if power < 0:
            for j in range(len(row)):
                total[j] += w * row[j]
        elif power == 0:
            for j in range(len(row)):
                total[j] += w if row[j] < line[j] else 0.0
        else:
            for j in range(len(row)):
                gap = max(line[j] - row[j], 0.0) * inverse[j]
                total[j] += w * (gap if power == 1 else gap * gap)
