"""Compiled steps of simulating a (units, columns) tile, where a column is a draw."""

from typing import Any, NamedTuple

import numpy as np

from bayes_sae.census.kernels import compiled, exp, f32, inlined
from bayes_sae.census.transforms import Identity, Log, Transform

# The float32 exponential is held to a range, which must not bind. Its rounding would show beside
# a tiny SD, as a log with a huge shift has.
_MOST_EXPONENT, _LEAST_SD = 38.0, 0.01
RESPONSE = -1  # in place of a power, sums the response itself
_ROWS = 64  # turned into columns at a time


class Tile(NamedTuple):
    """The responses ``unit * values + origin``, with a unit and an origin for each column."""

    values: np.ndarray
    unit: np.ndarray
    origin: np.ndarray

    @classmethod
    def of(cls, y: np.ndarray) -> "Tile":
        return cls(np.ascontiguousarray(y, float), np.ones(y.shape[1]), np.zeros(y.shape[1]))


@compiled
def disturb(
    tile: Any, effects: Any, group: Any, sds: Any, own: Any, scale: Any, noise: Any
) -> bool:
    """Add to each row its group's effect, and noise times its ``own`` row of the SDs.

    Tell whether the result is small: all within the range of the float32 exponential.
    """
    beyond = np.int32(0)
    for i in range(len(tile)):
        row, effect, sd, draws, k = tile[i], effects[group[i], 0], sds[own[i]], noise[i], scale[i]
        for j in range(len(row)):
            value = row[j] + (effect[j] + k * sd[j] * draws[j])
            row[j] = value
            beyond |= np.int32(abs(value) > f32(_MOST_EXPONENT))
    return bool(beyond == 0)


def responses(
    transform: Transform, base: np.ndarray, tile: np.ndarray, sd: float, *, small: bool
) -> Tile:
    """The responses at departures from each column's base, whose noise has this SD."""
    with np.errstate(over="ignore"):  # an infinite result is refused later, by name
        if isinstance(transform, Identity):
            return Tile(tile, np.ones(len(base)), base)
        if isinstance(transform, Log) and sd > _LEAST_SD and small:
            _exponentiate(tile.reshape(-1))
            return Tile(tile, np.exp(base), 0 * base - transform.shift)
        return Tile.of(transform.inverse(base + tile))


@compiled
def _exponentiate(values: Any) -> None:
    for j in range(len(values)):
        values[j] = exp(values[j])


@compiled
def store(tile: Any, out: Any, start: int) -> None:
    """Write the responses to ``out[:, start:]``, which has a row for each column."""
    values, unit, origin = tile
    for first in range(0, len(values), _ROWS):
        rows = values[first : first + _ROWS]
        for j in range(len(unit)):
            target, a, b = out[j, start + first :], unit[j], origin[j]
            for i in range(len(rows)):
                target[i] = a * rows[i, j] + b


@inlined
def _term(y: float, power: int, line: float, inverse: float) -> float:
    if power == RESPONSE:
        return y
    if power == 0:
        return 1.0 if y < line else 0.0
    gap = max(line - y, 0.0) * inverse
    return gap if power == 1 else gap * gap


@inlined
def _add(tile: Any, rows: Any, w: Any, power: int, line: Any, inverse: Any, total: Any) -> None:
    values, unit, origin = tile
    a, b, c, d = values[rows[0]], values[rows[1]], values[rows[2]], values[rows[3]]
    for j in range(len(total)):
        u, o, z, v = unit[j], origin[j], line[j], inverse[j]
        first = w[0] * _term(u * a[j] + o, power, z, v) + w[1] * _term(u * b[j] + o, power, z, v)
        second = w[2] * _term(u * c[j] + o, power, z, v) + w[3] * _term(u * d[j] + o, power, z, v)
        total[j] += first + second


@compiled
def add_sums(
    tile: Any, power: int, level: Any, own: Any, weight: Any, cell: Any, out: Any, first: int
) -> None:
    """Add to ``out[cell, first:]`` the weighted poverty gaps to a power, or the responses.

    The line is the (columns,) ``level`` times the (units,) ``own``. Up to four rows with one cell
    and line go together, which spares the stores.
    """
    line, inverse, i = np.empty(len(level)), np.empty(len(level)), 0
    while i < len(cell):
        if i == 0 or own[i] != own[i - 1]:
            for j in range(len(line)):
                line[j] = level[j] * own[i]
                inverse[j] = 1 / line[j]
        n = 1
        while n < 4 and i + n < len(cell) and cell[i + n] == cell[i] and own[i + n] == own[i]:
            n += 1
        b, c, d = i + min(1, n - 1), i + min(2, n - 1), i + n - 1
        w = weight[i], weight[b] * (n > 1), weight[c] * (n > 2), weight[d] * (n > 3)
        total = out[cell[i], first : first + len(level)]
        # With a constant power, each loop is compiled without the other cases.
        if power == RESPONSE:
            _add(tile, (i, b, c, d), w, RESPONSE, line, inverse, total)
        elif power == 0:
            _add(tile, (i, b, c, d), w, 0, line, inverse, total)
        elif power == 1:
            _add(tile, (i, b, c, d), w, 1, line, inverse, total)
        else:
            _add(tile, (i, b, c, d), w, 2, line, inverse, total)
        i += n
