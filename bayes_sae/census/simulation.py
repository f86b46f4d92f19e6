"""Indicators from simulating every unit: small cells, and whatever has no closed form."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_sae.census import kernels, product, units
from bayes_sae.census.cells import Observed
from bayes_sae.census.model import CensusModel, Loading, Rows, as_slice, positions_by, runs
from bayes_sae.census.ordering import cuts_of, ordered
from bayes_sae.census.partition import Shelf
from bayes_sae.census.streams import Stream, per_draw
from bayes_sae.census.units import Tile
from bayes_sae.estimates.indicators import Indicator, Mean, Ordered, Poverty

# Values in a tile that stays in the cache, in a run of tiles that shares its tables of effects, and
# in the populations that are held whole.
_TILE_VALUES, _TABLE_VALUES, _HELD_VALUES = 2**18, 2**21, 2**21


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
    """(cells, draws) totals of additive indicators, and the others by level and domain."""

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
            pieces = shelf.take(range(len(parts)))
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
            totals = np.zeros((len(additive), len(task.cells), draws))
            whole = {(k, d, i.name): np.zeros(draws) for k, d, _ in members for i in others}
            streams = list(self._streams(len(cell) if others else 1))
            held = np.empty((len(streams[0].draws), len(cell) if others else 0))
            for stream in streams:
                y = held[: len(stream.draws)]
                tiles = self._tiles(pieces, keys, stream)
                self._collect(tiles, stream, (weight, cell, lines), totals, y)
                if others:
                    y[:, predicted:] = known.y
                for level, domain, index in members:
                    own = weight[index], lines[index]
                    for name, values in self._whole(others, y, index, *own, stream).items():
                        np.add.at(whole[level, domain, name], stream.draws, values)
        for values in (totals, *whole.values()) if self.replicates > 1 else ():
            values /= self.replicates
        return Simulated(task.cells, {i.name: totals[k] for k, i in enumerate(additive)}, whole)

    def _collect(
        self, tiles: Iterable[Tile], stream: Stream, given: Any, totals: np.ndarray, y: np.ndarray
    ) -> None:
        """Add tiles to the totals, and keep them in ``y`` if it has room for units."""
        (weight, cell, lines), draws, at = given, stream.draws, 0
        additive, pooled = [i for i in self.indicators if i.additive], self.replicates > 1
        sums, first = (np.zeros((*totals.shape[:2], len(y))), 0) if pooled else (totals, draws[0])
        for tile in tiles:
            span, at = slice(at, at + len(tile.values)), at + len(tile.values)
            for i, own in zip(additive, sums, strict=True):
                terms = self._terms(i, tile, lines[span], stream)
                units.add_sums(*terms, weight[span], cell[span], own, first)
            if y.size:
                units.store(tile, y, span.start)
        if pooled:
            totals[..., draws[0] : draws[-1] + 1] += np.add.reduceat(sums, runs(draws)[0], 2)

    def _terms(self, i: Indicator, tile: Tile, lines: Any, stream: Stream) -> tuple[Any, ...]:
        """The tile, power and two factors of the line with which `units.add_sums` sums it."""
        known, draws = self.model.lines, stream.draws
        level, own = np.ones(len(draws)), np.ones(len(lines))
        if isinstance(i, Poverty) and i.power <= 2:
            line = known.lines[i.line]
            own = known.at(i.line, draws, lines).flatten() if line.column else own
            return tile, i.power, per_draw(line.level, draws), own
        if not isinstance(i, Mean):
            y = tile.unit * tile.values + tile.origin
            tile = Tile.of(i.unit_values(y, known.at(i.line, draws, lines) if i.needs_line else y))
        return tile, units.RESPONSE, level, own

    def _streams(self, held: int) -> Iterable[Stream]:
        # Wider blocks for a huge domain, as each block reads its rows back from disk.
        held = max(held, 1)
        width = min(max(_HELD_VALUES // held // 32 * 32, min(32, 2**25 // held), 1), 256)
        columns = self.model.draws * self.replicates
        for start in range(0, columns, width):
            column = np.arange(start, min(start + width, columns))
            draws, replicates = np.divmod(column, self.replicates)
            # Replicate 0 is the predictive draw, which an average must not share.
            yield Stream(self.seed, draws, replicates + (self.mode != "predictive"))

    def _tiles(self, pieces: Iterable[Rows], keys: np.ndarray, stream: Stream) -> Iterator[Tile]:
        """The (units, columns) responses of all the pieces' rows, a few at a time."""
        gaussian, at = self.model.residuals is not None, 0
        step = (_TABLE_VALUES if gaussian else _TILE_VALUES // 2) // len(stream.draws)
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
                yield Tile.of(drawn)

    def _disturbed(self, rows: Rows, keys: Any, stream: Stream, shared: Stream) -> Iterator[Tile]:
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
            product.departures(arrays, beta, effects, 0, tile)
            spread = sds, own[span], scale[span], noise
            small = units.disturb(tile, effects, loading.group[span], *spread)
            yield units.responses(transform, model.base[draws], tile, model.typical_sd, small=small)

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
        ranked = any(i.needs_order for i in indicators)
        cuts, step = cuts_of(indicators), max(_TILE_VALUES // len(weight), 1)
        for start in range(0, len(y), step):
            block = slice(start, start + step)
            values = y[block, index]
            if ranked:
                ascending, carried = ordered(values, weight, cuts)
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
    order = np.lexsort((*rows.lines.T, content)) if rows.lines.size else np.argsort(content)
    for key in (rows.group, rows.cell):
        if key.min() < key.max():
            order = order[np.argsort(key[order], kind="stable")]
    return rows[np.repeat(order, rows.value("count")[order].astype(int))]


def _members(domain: np.ndarray) -> Iterable[tuple[int, Any]]:
    """Each domain with its units, as a slice where they lie together."""
    for index in positions_by(domain):
        yield int(domain[index[0]]), as_slice(index)
