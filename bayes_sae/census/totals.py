"""The running totals of one level's additive indicators."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayes_sae.census.cells import Cells, Observed
from bayes_sae.census.lines import Lines
from bayes_sae.estimates.indicators import Indicator
from bayes_sae.numerics.native import jit


class Totals:
    """(domains, draws) weighted totals, given the ``domain`` of each cell."""

    def __init__(self, domain: np.ndarray, indicators: Sequence[Indicator], draws: int) -> None:
        self._domain, self._indicators = domain, indicators
        # Rows are zeroed when first needed, so that this goes on beside the tasks.
        self._fresh = {i.name: np.ones(domain.max() + 1, bool) for i in indicators}
        self._sums = {i.name: np.empty((domain.max() + 1, draws)) for i in indicators}

    def _whole(self, name: str) -> np.ndarray:
        self._sums[name][self._fresh[name]] = 0
        self._fresh[name][:] = False
        return self._sums[name]

    def add(self, cells: np.ndarray, totals: Mapping[str, np.ndarray]) -> None:
        """Add the (cells, draws) totals of some cells, for some of the indicators."""
        for name, values in totals.items():
            sums, fresh = self._sums[name], self._fresh[name]
            _add_rows(sums, fresh, self._domain[cells], np.ascontiguousarray(values))

    def add_observed(self, known: Observed, lines: Lines) -> None:
        for indicator in self._indicators if len(known.y) else ():
            sums = self._whole(indicator.name).T
            by_draw = indicator.needs_line and np.ndim(lines.lines[indicator.line].level)
            for draw in range(len(sums) if by_draw else 1):
                line = lines.of_units(indicator, np.array([draw]), known.lines)
                values = known.weight * indicator.unit_values(known.y, line).ravel()
                found = np.bincount(self._domain[known.cell], values, sums.shape[1])
                sums[draw if by_draw else ...] += found

    def finish(self, cells: Cells) -> dict[str, np.ndarray]:
        """The (draws, domains) values of each indicator. This uses the totals up."""
        for indicator in self._indicators:
            size = cells.exposure if indicator.per_exposure else cells.weight
            size = np.bincount(self._domain, size)
            divisor = np.ones_like(size) if indicator.is_total else size
            _divide(self._whole(indicator.name), divisor, *indicator.bounds)
        return {name: values.T for name, values in self._sums.items()}


@jit(nogil=True)
def _add_rows(target: Any, fresh: Any, rows: Any, values: Any) -> None:
    for i in range(len(rows)):
        total, more = target[rows[i]], values[i]
        if fresh[rows[i]]:
            total[:], fresh[rows[i]] = 0, False
        for j in range(len(more)):
            total[j] += more[j]


@jit(nogil=True, error_model="numpy")
def _divide(values: Any, sizes: Any, low: float, high: float) -> None:
    """Divide and clip in one pass. NaN is kept, to be refused later by name."""
    for i in range(len(sizes)):
        row, size = values[i], sizes[i]
        for j in range(len(row)):
            value = row[j] / size
            row[j] = low if value < low else high if value > high else value
