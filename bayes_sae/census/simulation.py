"""Indicators from simulating every unit: small cells, and whatever has no closed form."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_sae.census import kernels, units
from bayes_sae.census.cells import Observed
from bayes_sae.census.model import CensusModel, Loading, Rows, as_slice, runs
from bayes_sae.census.partition import Shelf
from bayes_sae.census.streams import Stream
from bayes_sae.estimates.indicators import Indicator, Ordered, Poverty

# Values in a tile that stays in the cache, and in the tables of effects for a run of tiles.
_TILE_VALUES, _TABLE_VALUES = 2**16, 2**20
_QUICKLY_SORTED = 5_000  # units, from which rounding is far below the gaps between them


@dataclass(frozen=True, eq=False)
class Task:
    """Some cells in ascending order, their hashes, their domain at each level, and their units."""

    cells: np.ndarray
    keys: np.ndarray
    domains: list[np.ndarray]
    pieces: Iterable[Rows]
    observed: Observed


@dataclass(frozen=True, eq=False)
class Simulated:
    """(draws, cells) totals of additive indicators, and the others by level and domain."""

    cells: np.ndarray
    totals: dict[str, np.ndarray]
    whole: dict[tuple[int, int, str], np.ndarray]


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulates tasks; ``replicates`` of each draw are averaged."""

    model: CensusModel
    indicators: list[Indicator]
    mode: str
    seed: int
    replicates: int

    def __call__(self, task: Task) -> Simulated:
        additive = [i for i in self.indicators if i.additive]
        others = [i for i in self.indicators if not i.additive]
        draws, known = self.model.draws, task.observed
        with Shelf() as shelf:
            parts = []
            for number, piece in enumerate(task.pieces):
                rows = _canonical(piece)
                shelf.add(number, rows)
                parts.append((rows.cell, rows.value("weight").copy(), rows.lines))
            pieces = len(parts)
            cell, weight, lines = map(
                np.concatenate, zip(*parts, (known.cell, known.weight, known.lines), strict=True)
            )
            del parts
            predicted = len(cell) - len(known.cell)
            cell = np.searchsorted(task.cells, cell)
            starts, run = runs(cell[:predicted]) if predicted else (cell[:0], cell[:0])
            rank = (np.arange(predicted) - starts[run]).astype(np.uint64)
            keys = kernels.combine(task.keys[cell[:predicted]], rank)
            members = [
                (level, domain, index)
                for level, domains in enumerate(task.domains if others else [])
                for domain, index in _members(domains[cell])
            ]
            totals = {i.name: np.zeros((draws, len(task.cells))) for i in additive}
            whole = {(k, d, i.name): np.zeros(draws) for k, d, _ in members for i in others}
            for stream in self._streams(len(cell) if others else 1):
                y, at = np.empty((len(stream.draws), len(cell) if others else 0)), 0
                sums = {i.name: np.zeros((len(task.cells), len(y))) for i in additive}
                tiles = self._tiles(map(shelf.get, range(pieces)), keys, stream)
                for tile in tiles:
                    span, at = slice(at, at + len(tile)), at + len(tile)
                    for i in additive:
                        terms = self._terms(i, tile, lines[span], stream)
                        units.add_sums(*terms, weight[span], cell[span], sums[i.name])
                    if others:
                        y[:, span] = tile.T
                first, _ = runs(stream.draws)
                for name, found in sums.items():
                    pooled = np.add.reduceat(found, first, 1) if len(first) < len(y) else found
                    totals[name][stream.draws[0] : stream.draws[-1] + 1] += pooled.T
                if others:
                    y[:, predicted:] = known.y
                for level, domain, index in members:
                    own = weight[index], lines[index]
                    for name, values in self._whole(others, y, index, *own, stream).items():
                        np.add.at(whole[level, domain, name], stream.draws, values)
        for values in (*totals.values(), *whole.values()):
            values /= self.replicates
        return Simulated(task.cells, totals, whole)

    def _terms(self, i: Indicator, y: Any, lines: Any, stream: Stream) -> tuple[Any, int, Any]:
        """The values, power and lines with which `units.add_sums` sums an indicator."""
        line = self.model.lines.at(i.line, stream.draws, lines) if i.needs_line else y
        if isinstance(i, Poverty) and i.power <= 2:
            return y, i.power, line
        return i.unit_values(y, line), -1, line

    def _streams(self, held: int) -> Iterable[Stream]:
        # Wider blocks for a huge domain, as each block reads its rows back from disk.
        held = max(held, 1)
        width = min(max(2**22 // held, min(16, 2**25 // held), 1), 256)
        columns = self.model.draws * self.replicates
        for start in range(0, columns, width):
            column = np.arange(start, min(start + width, columns))
            draws, replicates = np.divmod(column, self.replicates)
            # Replicate 0 is the predictive draw, which an average must not share.
            yield Stream(self.seed, draws, replicates + (self.mode != "predictive"))

    def _tiles(self, pieces: Iterable[Rows], keys: np.ndarray, stream: Stream) -> Iterator[Any]:
        """The (units, columns) responses of all the pieces' rows, a few at a time."""
        gaussian, at = self.model.residuals is not None, 0
        step = (_TABLE_VALUES if gaussian else 2 * _TILE_VALUES) // len(stream.draws)
        shared = stream if self.mode == "expected" else replace(stream, replicates=0)
        for piece in pieces:
            for start in range(0, len(piece), step):
                rows = piece[start : start + step]
                own, at = keys[at : at + len(rows)], at + len(rows)
                if gaussian:
                    yield from self._disturbed(rows, own, stream, shared)
                    continue
                family: Any = self.model.predictor.units
                eta = self.model.linear_predictor(Loading.of(rows), shared)
                rng = np.random.default_rng([int(own[0]), int(stream.counters("units")[0])])
                drawn = family.sample(eta, stream.draws, rows.value("exposure")[:, None], rng)
                yield np.ascontiguousarray(drawn, float)

    def _disturbed(self, rows: Rows, keys: Any, stream: Stream, shared: Stream) -> Iterator[Any]:
        model, loading, draws = self.model, Loading.of(rows), stream.draws
        assert model.residuals
        effects, beta = model.effect_table(loading.heads, shared), model.beta(draws)
        heads, own = loading.heads, loading.group
        if model.sd_is_modelled:
            heads, own = rows, np.arange(len(rows))
        sds, scale = model.sd_table(heads, shared), rows.value("scale").astype(np.float32)
        transform, step = model.residuals.transform.at(draws), _TILE_VALUES // len(draws)
        for span in (slice(start, start + step) for start in range(0, len(rows), step)):
            noise = np.ascontiguousarray(stream.noise(model.residuals.noise, "units", keys[span]).T)
            tile, arrays = np.empty(noise.shape, "f4"), tuple(each[span] for each in loading.arrays)
            kernels.fill_departures(arrays, beta, effects, tile)
            units.disturb(tile, effects, loading.group[span], sds, own[span], scale[span], noise)
            yield units.responses(transform, model.base[draws], tile, model.typical_sd)

    def _whole(
        self,
        indicators: list[Indicator],
        y: Any,
        index: Any,
        weight: Any,
        lines: Any,
        stream: Stream,
    ) -> dict[str, np.ndarray]:
        found = {i.name: np.empty(len(y)) for i in indicators}
        ordered = any(i.needs_order for i in indicators)
        equal = np.ptp(weight) == 0
        step = max(_TILE_VALUES * (4 if equal else 1) // len(weight), 1)
        carried, reached = weight, np.cumsum(weight)
        for start in range(0, len(y), step):
            block = slice(start, start + step)
            values = y[block, index]
            if ordered and equal:
                ascending = _ascending(values)
            elif ordered:
                ascending, carried = _sorted(values, weight)
                reached = np.cumsum(carried, axis=-1)
            for i in indicators:
                if isinstance(i, Ordered):
                    found[i.name][block] = i.of_ordered(ascending, carried, reached)
                elif i.needs_line:
                    line = self.model.lines.lines[i.line]
                    for k, (row, draw) in enumerate(zip(values, stream.draws[block], strict=True)):
                        own = self.model.lines.at(i.line, draw[None], lines)[:, 0]
                        found[i.name][start + k] = i.of(row, weight, own if line.column else own[0])
                else:
                    found[i.name][block] = i.of_many(values, weight)
        return found


def _canonical(rows: Rows) -> Rows:
    """One row per unit, in an order that depends on their contents alone."""
    # The line is left out, so that one population is drawn whichever line is asked for.
    values = np.column_stack([rows.value(k) for k in ("weight", "offset", "scale", "exposure")])
    content = rows.group
    for array in (rows.x, rows.z, rows.slopes, values):
        content = kernels.hash_rows(content, array.view(np.uint32))
    order = np.lexsort((*rows.lines.T, content, rows.group, rows.cell))
    return rows[np.repeat(order, rows.value("count")[order].astype(int))]


def _members(domain: np.ndarray) -> Iterable[tuple[int, Any]]:
    """Each domain with its units, as a slice where they lie together."""
    order = np.argsort(domain, kind="stable")
    for index in np.split(order, runs(domain[order])[0][1:]) if len(order) else []:
        yield int(domain[index[0]]), as_slice(index)


def _ascending(y: np.ndarray) -> np.ndarray:
    """Sort each row: in float32, which is twice as quick, where that loses nothing of note."""
    size = np.abs(y[0]).mean()
    if y.shape[1] < _QUICKLY_SORTED or not 1e-20 < size < min(100 * y[0].std(), 1e20):
        return np.sort(y)
    with np.errstate(over="ignore"):
        single = y.astype(np.float32)
    single.sort()
    return single.astype(float) if np.isfinite(single[:, [0, -1]]).all() else np.sort(y)


def _sorted(y: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sort each row and carry the weights along.

    Positions ride in the lowest bits, as sorting values is several times quicker than argsort.
    Only values within 4e-16·n of each other, relatively, can change places.
    """
    mask = (1 << y.shape[1].bit_length()) - 1
    packed = np.clip(y, -1e300, 1e300, order="C").view(np.int64)
    packed &= ~mask
    packed |= np.arange(y.shape[1])
    packed.view(float).sort()
    packed &= mask
    ascending = np.empty(y.shape)
    for row, order, out in zip(y, packed, ascending, strict=True):
        row.take(order, out=out, mode="clip")
    return ascending, weight.take(packed, mode="clip")
