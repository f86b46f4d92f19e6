"""Fewer normals in place of many: two nodes stand in for each bundle of like rows.

A row is a normal with mean μ and SD s in each draw. Sorted by their μ at the mean coefficients,
neighbours differ little in any draw. Two Gauss nodes then match three moments of their μ, and the
regression of log s on μ. What is left is of the fourth order, and is checked draw by draw.
"""

from typing import Any, NamedTuple

import numpy as np

from bayes_sae.census.kernels import compiled, exp, f32, inlined, u64
from bayes_sae.census.product import departures

BLOCK = 256  # draws at a time
TILE = 384  # rows at a time, so that a tile of η stays in the core's own cache

# A node holds, for each draw, its μ and s and the Σw and Σw² that it stands for. They share one
# row, a block to each: with constant offsets the compiler sees that they do not overlap, which it
# must before it will vectorise. Running sums are laid out alike.
MEAN, SD, SIZE, SQUARE = range(4)
_ORIGIN, _PRECISION, _POWER, _FAILED, _SLOTS = 0, 1, 2, 8, 9
# The columns of a row's whole numbers, and of its other values.
CELL, LINE, SD_ROW = range(3)
ROW_SIZE, ROW_SQUARE, SCORE, LOG_SCALE = range(4)

_ENOUGH_NODES, _FEWEST_ROWS, _MOST_ROWS = 192, 4, 128
NODES = _ENOUGH_NODES + TILE * 3 // 2


class Rule(NamedTuple):
    """Which rows may be bundled.

    Their scores lie within ``span`` SDs, and their log scale factors within ``scale_span``. The
    error in a mean of Φ is then about 0.023·``tolerance`` at most. Functions of a unit grow no
    faster than exp(``growth``·t). A draw that fails takes its rows singly; unless ``by_draw``, all
    draws then do.
    """

    span: float
    scale_span: float
    tolerance: float
    growth: float
    by_draw: bool


@inlined
def at(slot: int, j: int) -> Any:
    """Where draw j of a slot lies."""
    return u64(slot * BLOCK + j)


@inlined
def _bundle_end(index: Any, group: Any, values: Any, i: int, limit: int, spans: Any) -> int:
    """Where the rows end that differ from row i in little but a nearby linear predictor."""
    end = i + 1
    while end < limit:
        same = group[end] == group[i]
        same &= abs(values[end, SCORE] - values[i, SCORE]) < spans[0]
        same &= abs(values[end, LOG_SCALE] - values[i, LOG_SCALE]) <= spans[1]
        for k in range(3):
            same &= index[end, k] == index[i, k]
        if not same:
            break
        end += 1
    return end


@inlined
def _loads(values: Any, i: int, totals: Any) -> Any:
    """A row's shares of Σw and Σw², and the first times its departure in log scale."""
    size, square, log_scale = totals
    if i >= len(values):
        return f32(0), f32(0), f32(0)
    share = values[i, ROW_SIZE] / size
    return share, values[i, ROW_SQUARE] / square, share * (values[i, LOG_SCALE] - log_scale)


@inlined
def _powers(sums: Any, d: Any, loads: Any) -> Any:
    first, dd = loads[0] * d, d * d
    return (
        sums[0] + first,
        sums[1] + first * d,
        sums[2] + first * dd,
        sums[3] + first * d * dd,
        sums[4] + loads[1] * d,
        sums[5] + loads[2] * d,
    )


@inlined
def _sum_powers(work: Any, tile: Any, values: Any, totals: Any) -> None:
    """Moments of a bundle's μ about its first, in SDs; four rows at a time spare the stores."""
    last = len(tile) - 1
    work[_POWER * BLOCK : _FAILED * BLOCK] = 0
    for i in range(1, len(tile), 4):
        a, b, c, d = tile[i], tile[min(i + 1, last)], tile[min(i + 2, last)], tile[min(i + 3, last)]
        of_a, of_b = _loads(values, i, totals), _loads(values, i + 1, totals)
        of_c, of_d = _loads(values, i + 2, totals), _loads(values, i + 3, totals)
        for j in range(tile.shape[1]):
            origin, precision = work[at(_ORIGIN, j)], work[at(_PRECISION, j)]
            sums = (
                work[at(_POWER, j)],
                work[at(_POWER + 1, j)],
                work[at(_POWER + 2, j)],
                work[at(_POWER + 3, j)],
                work[at(_POWER + 4, j)],
                work[at(_POWER + 5, j)],
            )
            sums = _powers(sums, (a[j] - origin) * precision, of_a)
            sums = _powers(sums, (b[j] - origin) * precision, of_b)
            sums = _powers(sums, (c[j] - origin) * precision, of_c)
            sums = _powers(sums, (d[j] - origin) * precision, of_d)
            work[at(_POWER, j)], work[at(_POWER + 1, j)] = sums[0], sums[1]
            work[at(_POWER + 2, j)], work[at(_POWER + 3, j)] = sums[2], sums[3]
            work[at(_POWER + 4, j)], work[at(_POWER + 5, j)] = sums[4], sums[5]


@inlined
def _small_exp(x: Any) -> Any:
    x = min(max(x, f32(-0.25)), f32(0.25))
    return ((x * f32(1 / 6) + f32(0.5)) * x + f32(1)) * x + f32(1)


@inlined
def _two_nodes(work: Any, tile: Any, values: Any, effect: Any, sd: Any, rule: Any, out: Any) -> int:
    """Write a bundle's two nodes, with no weight in the draws that fail, and count those."""
    total = squares = first = second = 0.0
    for i in range(len(values)):
        w, step = np.float64(values[i, ROW_SIZE]), values[i, LOG_SCALE] - values[0, LOG_SCALE]
        total, squares = total + w, squares + values[i, ROW_SQUARE]
        first, second = first + w * step, second + w * step * step
    size, square, log_scale = f32(total), f32(squares), f32(values[0, LOG_SCALE] + first / total)
    scatter, scale = f32(max(second / total - (first / total) ** 2, 0.0)), np.exp(log_scale)
    width, tolerance, growth = tile.shape[1], f32(rule.tolerance), f32(rule.growth)
    for j in range(width):
        work[at(_ORIGIN, j)] = tile[0, j]
        work[at(_PRECISION, j)] = f32(1) / max(sd[j] * scale, f32(1e-15))
    _sum_powers(work, tile, values, (size, square, log_scale))
    failures = np.int32(0)
    for j in range(width):
        m, p2, p3 = work[at(_POWER, j)], work[at(_POWER + 1, j)], work[at(_POWER + 2, j)]
        s, mm, covariance = sd[j] * scale, m * m, work[at(_POWER + 5, j)]
        variance = max(p2 - mm, f32(1e-9))
        third = p3 - m * (f32(3) * p2 - f32(2) * mm)
        fourth = work[at(_POWER + 3, j)] - f32(4) * m * p3 + mm * (f32(6) * p2 - f32(3) * mm)
        inverse = f32(1) / variance
        slope = covariance * inverse
        unexplained = max(scatter - slope * covariance, f32(0))
        error = fourth + f32(12) * unexplained + f32(30) * scatter * (variance + scatter)
        steepness = max(growth * s * growth * s, f32(1))
        passed = (error * steepness * steepness < tolerance) & (p2 < f32(1))
        failures += np.int32(not passed)
        middle = min(max(f32(0.5) * third * inverse, f32(-1)), f32(1))
        half = np.sqrt(middle * middle + variance)
        below, above, unit = middle - half, middle + half, f32(passed) * f32(0.5) / half
        centre, lean = work[at(_ORIGIN, j)] + effect[j] + s * m, work[at(_POWER + 4, j)] - m
        work[at(_FAILED, j)] = f32(not passed)
        out[at(MEAN, j)], out[at(4 + MEAN, j)] = centre + s * below, centre + s * above
        out[at(SD, j)] = s * _small_exp(slope * below + unexplained)
        out[at(4 + SD, j)] = s * _small_exp(slope * above + unexplained)
        out[at(SIZE, j)], out[at(4 + SIZE, j)] = size * unit * above, -size * unit * below
        out[at(SQUARE, j)] = square * unit * (above - lean)
        out[at(4 + SQUARE, j)] = square * unit * (lean - below)
    return int(failures)


@compiled
def bundle(
    loading: Any, index: Any, values: Any, tables: Any, rule: Any, start: int, buffers: Any
) -> tuple[int, int]:
    """Turn rows from ``start`` on into nodes; give the next row, and the number of nodes.

    ``tables`` holds β, the effects and the SDs, by draw. ``buffers`` are a tile, the `NODES`
    nodes, and for each node a row that it stands for.
    """
    beta, effects, sds = tables
    tile, nodes, owner = buffers
    group, flat, width = loading[3], nodes.reshape(-1), beta.shape[1]
    work = np.zeros(_SLOTS * BLOCK, np.float32)
    count, sd_row, least_sd = 0, -1, f32(0)
    while start < len(index) and count < _ENOUGH_NODES:
        stop = min(start + TILE, len(index))
        departures(loading, beta, effects, start, tile[: stop - start])
        i = start
        while i < stop:
            effect, sd = effects[group[i], 0], sds[index[i, SD_ROW]]
            end = i + 1
            if end < stop and index[end, SD_ROW] == index[i, SD_ROW]:
                if sd_row != index[i, SD_ROW]:
                    sd_row, least_sd = index[i, SD_ROW], sd.min()
                spans = rule.span * least_sd * exp(values[i, LOG_SCALE]), rule.scale_span
                end = _bundle_end(index, group, values, i, min(i + _MOST_ROWS, stop), spans)
            failures = width
            if end - i >= _FEWEST_ROWS:
                rows, out = tile[i - start : end - start], flat[count * 4 * BLOCK :]
                failures = _two_nodes(work, rows, values[i:end], effect, sd, rule, out)
                failures = failures if rule.by_draw or not failures else width
            if failures < width:
                owner[count : count + 2] = i
                count += 2
            else:
                work[_FAILED * BLOCK :] = 1
            for row in range(i, end if failures else i):
                node, eta, scale = nodes[count], tile[row - start], np.exp(values[row, LOG_SCALE])
                size, square = values[row, ROW_SIZE], values[row, ROW_SQUARE]
                for j in range(width):
                    node[at(MEAN, j)], node[at(SD, j)] = eta[j] + effect[j], sd[j] * scale
                    node[at(SIZE, j)] = size * work[at(_FAILED, j)]
                    node[at(SQUARE, j)] = square * work[at(_FAILED, j)]
                owner[count] = row
                count += 1
            i = end
        start = stop
    return start, count
