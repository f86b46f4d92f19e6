"""The second pass over a census: each cell goes to closed forms or to simulation."""

from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_sae.census.area_table import JoinedSource
from bayes_sae.census.cells import Cells, Observed, check_size
from bayes_sae.census.lattice import NotTabulated
from bayes_sae.census.model import CensusModel, Rows, runs
from bayes_sae.census.moments import Moments, choose_moments
from bayes_sae.census.partition import Shelf, by_piece, linked_cells, plan_pieces
from bayes_sae.census.simulation import Simulation, Task
from bayes_sae.census.source import Batch
from bayes_sae.census.streams import KeyHasher
from bayes_sae.census.totals import Totals
from bayes_sae.errors import DataError
from bayes_sae.estimates.indicators import Indicator
from bayes_sae.parallel import is_cluster, run_tasks

# From this effective size on, a cell's unit noise is drawn in one piece from its moments.
LARGE_CELL = 1_000
_CHANGED = "The records changed while they were being read. Run again."


@dataclass(frozen=True, eq=False)
class _Reader:
    """Sums the moments of a part's ``summed`` cells, and hands back the rows that have a piece."""

    moments: Moments
    cells: Cells
    summed: np.ndarray
    piece_of_cell: np.ndarray

    def __call__(self, part: Iterable[Batch]) -> list[tuple[np.ndarray, np.ndarray, list[Rows]]]:
        return [self._read(batch) for batch in part]

    def _read(self, batch: Batch) -> tuple[np.ndarray, np.ndarray, list[Rows]]:
        model = self.moments.model
        with batch.blamed() as table:
            hasher = KeyHasher(table)
            cell = self.cells.find(hasher(list(self.cells.table.columns)))
            if (cell < 0).any():
                raise DataError(_CHANGED)
            rows = model.rows(table, cell, hasher)
        inhabited = rows.value("count") > 0
        chosen = np.flatnonzero(self.summed[cell] & inhabited)
        if len(chosen):
            chosen = chosen[np.argsort(self.moments.order(rows)[chosen])]
        summed = rows[chosen]
        first, local = runs(summed.cell)
        present = summed.cell[first]
        sums = np.zeros((len(present), self.moments.slots, model.draws))
        if len(summed):
            self.moments.add(summed, local, sums)
        return present, sums, by_piece(rows, np.where(inhabited, self.piece_of_cell[cell], -1))


@dataclass(frozen=True, eq=False)
class Aggregation:
    """A request whose cells are known. ``domains`` gives each cell's domain at each level."""

    model: CensusModel
    indicators: list[Indicator]
    cells: Cells
    observed: Observed
    domains: list[np.ndarray]
    mode: str
    simulations: int
    seed: int

    def run(self, source: JoinedSource, parts: int, **running: Any) -> list[dict[str, np.ndarray]]:
        """(draws, domains) values of each indicator, at each level."""
        try:
            return self._run(source, parts, running, tables=True)
        except NotTabulated:
            return self._run(source, parts, running, tables=False)

    def _run(
        self, source: JoinedSource, parts: int, running: dict[str, Any], *, tables: bool
    ) -> list[dict[str, np.ndarray]]:
        model, cells = self.model, self.cells
        moments, simulation, summed, kept = self._routes(tables)
        columns = list(cells.table.columns)
        check_size(int(summed.sum()), model.draws, moments.slots, columns)
        others = [i for i in self.indicators if not i.additive]
        label = linked_cells(self.domains) if others else np.arange(len(kept))
        piece_of_cell, groups = plan_pieces(np.flatnonzero(kept), label, cells.units)
        additive = [i for i in self.indicators if i.additive]
        totals = [Totals(domain, additive, model.draws) for domain in self.domains]
        for each in totals:
            each.add_observed(self.observed, model.lines)
        found = [
            {i.name: np.full((model.draws, domain.max() + 1), np.nan) for i in others}
            for domain in self.domains
        ]
        sums = np.zeros((summed.sum(), moments.slots, model.draws))
        reader = _Reader(moments, cells, summed, piece_of_cell)
        # Where all is simulated, a task starts once its rows are in, so a sorted census need not
        # go to disk. Two pools of processes, though, would double the memory.
        early = not summed.any() and running["scheduler"] in (None, "threads", "serial")
        reading = running | {"progress": False} if early else running
        with Shelf() as shelf, closing(self._read(reader, source, parts, sums, reading)) as rows:
            ready = self._shelve(rows, groups, piece_of_cell, shelf)
            tasks = (
                self._task(groups[k], piece_of_cell, shelf)
                for k in (ready if early else sorted(ready))
            )
            options = {"total": len(groups), "uneven": True, **running}
            for result in run_tasks(simulation, tasks, label="Simulating", **options):
                for each in totals:
                    each.add(result.cells, result.totals)
                for (level, domain, name), values in result.whole.items():
                    found[level][name][:, domain] = values
        self._add_closed_forms(moments, sums, np.flatnonzero(summed), totals)
        for results, each in zip(found, totals, strict=True):
            results |= each.finish(cells)
        return [{i.name: level[i.name] for i in self.indicators} for level in found]

    def _shelve(
        self, arriving: Iterable[Rows], groups: list[Any], piece_of_cell: Any, shelf: Shelf
    ) -> Iterator[int]:
        """File the rows, and yield the number of each group of cells once it has them all."""
        units, group_of_cell = self.cells.units, np.empty(len(piece_of_cell), int)
        for k, group in enumerate(groups):
            group_of_cell[group] = k
        awaited = [units[group].sum() for group in groups]
        yield from (k for k, count in enumerate(awaited) if not count)
        for rows in arriving:
            k = group_of_cell[rows.cell[0]]
            shelf.add(int(piece_of_cell[rows.cell[0]]), rows)
            awaited[k] -= rows.value("count").sum()
            if not awaited[k]:
                yield k
        if any(awaited):
            raise DataError(_CHANGED)

    def _task(self, group: np.ndarray, piece_of_cell: np.ndarray, shelf: Shelf) -> Task:
        pieces = np.unique(piece_of_cell[group])
        return Task(
            group,
            self.cells.keys[group],
            [domain[group] for domain in self.domains],
            shelf.take(pieces[pieces >= 0].tolist()),
            self.observed.within(group),
        )

    def _read(
        self, reader: _Reader, source: JoinedSource, parts: int, sums: np.ndarray, running: Any
    ) -> Generator[Rows, None, None]:
        """Add the summed cells' moments to ``sums``, and yield the other rows by piece."""
        place, columns = np.cumsum(reader.summed) - 1, [*self.cells.table.columns]
        pieces = source.parts(
            [*columns, *self.model.columns], remote=is_cluster(running["scheduler"])
        )
        for part in run_tasks(reader, pieces, label="Predicting", total=parts, **running):
            for present, partial, rows in part:
                for at, values in zip(place[present], partial, strict=True):
                    sums[at] += values
                yield from rows

    def _routes(self, tables: bool) -> tuple[Moments, Simulation, np.ndarray, np.ndarray]:
        """The two methods, and the cells that each takes."""
        model, mode, everything = self.model, self.mode, self.indicators
        moments = choose_moments(model, everything, mode, self.seed, tables=tables)
        closed = moments.indicators
        simulated = [i for i in everything if i not in closed]
        inhabited = self.cells.units > 0
        if mode == "predictive":
            # All indicators of a draw must describe one population.
            summed = (self.cells.effective_size > LARGE_CELL - 0.5) & (not simulated)
            kept = ~summed
            simulated, replicates = everything, 1
        else:
            summed, kept = inhabited & bool(closed), np.full(len(inhabited), bool(simulated))
            replicates = self.simulations
        return moments, Simulation(model, simulated, mode, self.seed, replicates), summed, kept

    def _add_closed_forms(
        self, moments: Moments, sums: np.ndarray, index: np.ndarray, totals: list[Totals]
    ) -> None:
        step = max(2**16 // self.model.draws, 1)
        for start in range(0, len(index), step):
            cells = index[start : start + step]
            keys, weight, exposure = (
                values[cells] for values in (self.cells.keys, *self.cells.predicted)
            )
            by_slot = np.ascontiguousarray(sums[start : start + step].transpose(1, 2, 0))
            with np.errstate(invalid="ignore", over="ignore"):  # refused later, by name
                found = moments.totals(by_slot, keys, weight, exposure)
            for each in totals:
                each.add(cells, {name: values.T for name, values in found.items()})
