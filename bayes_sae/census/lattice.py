"""Moments of any functions of a normal unit, from tables of those functions.

A normal of SD s is one of a smaller SD s₀ about a normal of SD r = √(s² − s₀²). The functions are
smoothed over the first once, by fine quadrature, at the points of a lattice. What remains is so
smooth that the trapezoid rule on a dozen or two of those points is within 1e-5 of the integral,
whatever jumps and kinks the functions had. Level ℓ of the table has s₀ = 2^(ℓ/2).
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_sae.census.bundles import BLOCK, CELL, MEAN, SD, SIZE, SQUARE, at
from bayes_sae.census.kernels import compiled, exp, exp2, f32, inlined, log, partial_mass, u64
from bayes_sae.census.lanes import LANES, add_lanes, lane_of, no_lanes
from bayes_sae.census.predictor import Mixture

_STEP = 0.8  # of the lattice, in s₀
_LEAST_RATIO = 1.28  # of s to s₀, so that r is at least a step
_REACH, _INNER_REACH, _MOST_TILT = 4.8, 5.5, 6.0  # in SDs
_LEVELS, _LOWEST_LEVEL = 200, -100
_FARTHEST = 2.0**20  # lattice point
_PAGE, _PANELS = 32, 8  # points tabulated at a time, and quadrature panels in a step
_MOST_VALUES = 2**24  # in the table of one block of draws
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
_LEVEL, _FIRST, _LAST = range(3)
_WEIGHT, _RATIO, _DECAY = range(3)


class NotTabulated(Exception):
    """The table would be too large, or would overflow."""


@dataclass(frozen=True, eq=False)
class _Table:
    """Point k of level ℓ is ``values[:, origin[ℓ] + k]``, for k within ``held[ℓ]``."""

    values: np.ndarray
    origin: np.ndarray
    held: np.ndarray


class Lattice:
    """The table of one block of draws, which grows to cover the nodes that it is shown.

    ``functions`` maps (draws, points) values of t to (functions, draws, points). They may jump at
    the (draws, lines) ``cuts``, and grow as exp(``growth``·|t|), downwards and upwards. A node's
    noise is a ``mixture`` of normals, which may be of one.
    """

    def __init__(
        self,
        functions: Callable[..., np.ndarray],
        cuts: np.ndarray,
        growth: tuple[float, float],
        mixture: Mixture,
    ) -> None:
        self._functions, self._cuts, self._growth, self._mixture = functions, cuts, growth, mixture
        self._lock = threading.Lock()
        nothing = np.zeros((_LEVELS, 2), np.int64)
        self._table = _Table(np.zeros((len(cuts), 0, 0), np.float32), nothing[:, 0].copy(), nothing)

    def __reduce__(self) -> tuple[Any, ...]:
        return Lattice, (self._functions, self._cuts, self._growth, self._mixture)

    def add(self, nodes: Any, index: Any, plan: Any, out: np.ndarray, first_draw: int) -> None:
        """Add the nodes' means and covariances to their cells, as `_add_nodes` describes."""
        shares, sds = (np.asarray(each, f32) for each in (self._mixture.shares, self._mixture.sds))
        *windows, wanted = _windows(nodes[: len(index)], len(self._cuts), self._growth, sds)
        table = self._covering(wanted)
        cuts = np.ascontiguousarray(self._cuts.T, np.float32)
        tables = table.values, table.origin, cuts
        _add_nodes(nodes, index, tuple(windows), tables, (shares, sds), plan, out, first_draw)

    def _covering(self, wanted: np.ndarray) -> _Table:
        def lacking(held: np.ndarray) -> np.ndarray:
            outside = (wanted[:, 0] < held[:, 0]) | (wanted[:, 1] > held[:, 1])
            return np.flatnonzero(outside & (wanted[:, 0] < wanted[:, 1]))

        if len(lacking(self._table.held)):
            with self._lock:
                if len(levels := lacking(self._table.held)):
                    self._table = self._grown(levels, wanted)
        return self._table

    def _grown(self, levels: np.ndarray, wanted: np.ndarray) -> _Table:
        old, held = self._table, self._table.held.copy()
        for level in levels:
            ends = [*wanted[level], *(held[level] if np.ptp(held[level]) else [])]
            held[level] = min(ends) // _PAGE * _PAGE, -(-max(ends) // _PAGE) * _PAGE
        sizes = held[:, 1] - held[:, 0]
        width = self._functions(np.zeros((len(self._cuts), 1))).shape[0]
        shape = len(self._cuts), sizes.sum(), -(-width // LANES) * LANES
        extreme = np.abs(held).max() >= _FARTHEST or sizes[[0, -1]].any()
        if extreme or BLOCK * shape[1] * shape[2] > _MOST_VALUES:
            raise NotTabulated
        values, origin = np.zeros(shape, np.float32), np.cumsum(sizes) - held[:, 1]
        for level in np.flatnonzero(sizes).tolist():
            for first in range(held[level, 0], held[level, 1], _PAGE):
                page = values[:, origin[level] + first :][:, :_PAGE]
                if old.held[level, 0] <= first < old.held[level, 1]:
                    page[:] = old.values[:, old.origin[level] + first :][:, :_PAGE]
                else:
                    page[..., :width] = self._page(level + _LOWEST_LEVEL, first)
        return _Table(values, origin, held)

    def _page(self, level: int, first: int) -> np.ndarray:
        """(draws, points, functions) smoothed values, by two Gauss points in each small panel."""
        sd = 2.0 ** (level / 2)
        below, above = (
            int(np.ceil((_INNER_REACH + min(2 * growth * sd, _MOST_TILT)) / _STEP))
            for growth in self._growth
        )
        width = _STEP * sd / _PANELS
        panels = np.arange((first - below) * _PANELS, (first + _PAGE - 1 + above) * _PANELS)
        t = ((panels[:, None] + _GAUSS) * width).ravel()
        with np.errstate(over="ignore", invalid="ignore"):
            values = self._functions(np.broadcast_to(t, (len(self._cuts), len(t))))
            for cut in self._cuts.T:
                panel = np.clip(np.floor(cut / width), panels[0], panels[-1])
                columns = 2 * (panel - panels[0]).astype(int)[:, None] + [0, 1]
                values[:, np.arange(len(cut))[:, None], columns] = self._split(panel, width)
            scores = t[:, None] / sd - np.arange(first, first + _PAGE) * _STEP
            density = np.exp(-0.5 * scores**2)
            page = (values @ (density / density.sum(axis=0))).astype(np.float32)
        # Far from a table's limit, so that sums of its values cannot overflow either.
        if not (np.abs(page) < 1e30).all():
            raise NotTabulated
        return page.transpose(1, 2, 0)

    def _split(self, panel: np.ndarray, width: float) -> np.ndarray:
        """Values for a panel's Gauss points that integrate as the functions do across cuts."""
        inner = np.sort(np.clip(self._cuts / width - panel[:, None], 0, 1), axis=1)
        edges = np.pad(inner, ((0, 0), (1, 1)), constant_values=((0, 0), (0, 1)))
        lengths = np.diff(edges)
        places = (edges[:, :-1, None] + lengths[..., None] * _GAUSS).reshape(len(panel), -1)
        upper = (places - _GAUSS[0]) / (_GAUSS[1] - _GAUSS[0])
        shares = np.stack([1 - upper, upper], axis=-1) * lengths.repeat(2, axis=1)[..., None]
        values = self._functions((panel[:, None] + places) * width)
        return np.einsum("fdp,dpk->fdk", values, shares)


@compiled
def _windows(nodes: Any, width: int, growth: Any, sds: Any) -> Any:
    """Points and the recurrence of their weights, by node and SD; the points wanted by level."""
    points = np.empty((len(nodes) * len(sds), 3 * BLOCK), np.int32)
    weights = np.empty((len(points), 3 * BLOCK), np.float32)
    wanted = np.empty((_LEVELS, 2), np.int64)
    wanted[:, 0], wanted[:, 1] = 2**31, -(2**31)
    down, up, far = f32(1.5 * growth[0]), f32(1.5 * growth[1]), f32(_FARTHEST)
    for i in range(len(points)):
        node, factor, point, weight = nodes[i // len(sds)], sds[i % len(sds)], points[i], weights[i]
        for j in range(width):
            s = max(factor * node[at(SD, j)], f32(1e-18))
            level = np.floor(log(s * f32(1 / _LEAST_RATIO)) * f32(2 / np.log(2)))
            level = min(max(level, f32(_LOWEST_LEVEL)), f32(_LOWEST_LEVEL + _LEVELS - 1))
            inner = exp2(f32(0.5) * level)
            r = np.sqrt(max(s * s - inner * inner, f32(0.5) * inner * inner))
            step = f32(_STEP) * inner
            place, steps, delta = node[at(MEAN, j)] / step, r / step, step / r
            first = np.ceil(place - steps * (f32(_REACH) + min(down * r, f32(_MOST_TILT))))
            last = np.floor(place + steps * (f32(_REACH) + min(up * r, f32(_MOST_TILT))))
            score = (first - place) * delta
            point[at(_LEVEL, j)] = np.int32(level) - np.int32(_LOWEST_LEVEL)
            point[at(_FIRST, j)] = np.int32(min(max(first, -far), far))
            point[at(_LAST, j)] = np.int32(min(max(last, -far), far))
            weight[at(_WEIGHT, j)] = exp(f32(-0.5) * score * score)
            weight[at(_RATIO, j)] = exp(-delta * (score + f32(0.5) * delta))
            weight[at(_DECAY, j)] = exp(-delta * delta)
        for j in range(width):
            if node[at(SIZE, j)] != 0:
                level = u64(point[at(_LEVEL, j)])
                if point[at(_FIRST, j)] < wanted[level, 0]:
                    wanted[level, 0] = point[at(_FIRST, j)]
                if point[at(_LAST, j)] >= wanted[level, 1]:
                    wanted[level, 1] = point[at(_LAST, j)] + 1
    return points, weights, wanted


@inlined
def _average(table: Any, start: Any, stride: Any, count: int, weight: Any, j: int) -> Any:
    """The weighted means of `LANES` adjacent functions, over ``count`` points."""
    w, ratio, decay = weight[at(_WEIGHT, j)], weight[at(_RATIO, j)], weight[at(_DECAY, j)]
    total, sums = f32(0), no_lanes()
    for _ in range(count):
        sums = add_lanes(sums, w, table, start)
        total, w, ratio, start = total + w, w * ratio, ratio * decay, start + stride
    return sums, f32(1) / total


@compiled
def _add_nodes(
    nodes: Any,
    index: Any,
    windows: Any,
    tables: Any,
    mixture: Any,
    plan: Any,
    out: Any,
    first_draw: int,
) -> None:
    """Add the means of the first functions to ``out``, and then covariances.

    ``plan`` holds the line of each of those functions that is a headcount (else −1), and for each
    covariance the two functions and their product.
    """
    (points, weights), (table, origin, cuts) = windows, tables
    (headcounts, pairs), (shares, sds) = plan, mixture
    width, length, functions = table.shape
    flat, stride = table.reshape(-1), u64(functions)
    raw = np.zeros((functions, BLOCK), np.float32)
    for i in range(len(index)):
        node = nodes[i]
        raw[:] = 0
        for c in range(len(sds)):
            point, weight = points[i * len(sds) + c], weights[i * len(sds) + c]
            for j in range(width):
                if node[at(SIZE, j)] != 0:
                    first = point[at(_FIRST, j)]
                    count = point[at(_LAST, j)] - first + 1
                    start = (j * length + origin[u64(point[at(_LEVEL, j)])] + first) * functions
                    for lane in range(0, functions, LANES):
                        sums, factor = _average(flat, u64(start + lane), stride, count, weight, j)
                        for k in range(LANES):
                            raw[u64(lane + k), u64(j)] += lane_of(sums, k) * (factor * shares[c])
        cell = out[index[i, CELL]]
        for f in range(len(headcounts)):
            mean, target = raw[f], cell[f, first_draw:]
            if headcounts[f] >= 0:
                cut = cuts[headcounts[f]]
                mean[:] = 0
                for c in range(len(sds)):
                    share, sd = shares[c], sds[c]
                    for j in range(width):
                        a = (node[at(MEAN, j)] - cut[j]) / max(sd * node[at(SD, j)], f32(1e-15))
                        mean[j] += share * partial_mass(a, exp(f32(-0.5) * a * a), f32(1))
            for j in range(width):
                target[j] += node[at(SIZE, j)] * mean[j]
        for k in range(len(pairs)):
            one, other, product = raw[pairs[k, 0]], raw[pairs[k, 1]], raw[pairs[k, 2]]
            target = cell[len(headcounts) + k, first_draw:]
            for j in range(width):
                target[j] += node[at(SQUARE, j)] * (product[j] - one[j] * other[j])
