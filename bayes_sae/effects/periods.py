"""Periods: how a column becomes equal steps of time, and how a series goes on past them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.data.columns import numbers, refuse_rows
from bayes_sae.data.ids import match_ids
from bayes_sae.effects.axes import Axis
from bayes_sae.errors import DataError, listing
from bayes_sae.priors import Values

MOST_STEPS = 1_000
# The next value of a series, from its last two, standard noise and the parameters.
Step = Callable[[np.ndarray, np.ndarray, np.ndarray, Values], np.ndarray]


@dataclass(frozen=True, eq=False, kw_only=True)
class Periods(Axis):
    """Equally spaced periods. Those that `widened` adds follow: later ones, then earlier ones.

    Attributes
    ----------
    step
        None if the series cannot go on, as a cycle cannot.
    backwards
        Whether the same step leads to earlier periods too.
    later
        How many of the added periods are later ones.
    """

    is_key = is_ordered = True
    advice = (
        "To forecast them, use fit.predict(rows), or fit again with rows for them whose response "
        "is blank. A period must lie a whole number of steps from the others."
    )

    step: Step | None = None
    backwards: bool = True
    is_numbered: bool = True
    later: int = 0

    @classmethod
    def of(cls, data: pd.DataFrame, column: str) -> "Periods":
        return cls(column, _periods(data, column), is_numbered=not _is_ordered(data[column]))

    def times(self, rows: pd.DataFrame, what: str) -> np.ndarray:
        """The time of each row from the middle period, in the column's units or else in steps."""
        unit = self.ids[1] - self.ids[0] if self.is_numbered else 1
        return (self._positions(rows, what)[0] - (len(self.ids) - 1) / 2) * unit

    def _positions(self, rows: pd.DataFrame, what: str) -> tuple[np.ndarray, Callable[..., Any]]:
        """Each row's steps from the first period, and what gives the periods at any steps."""
        if self.is_numbered:
            first, unit = self.ids[0], self.ids[1] - self.ids[0]
            return (numbers(rows, self.column) - first) / unit, lambda at: first + unit * at
        # An ordered categorical can name further periods around the known ones.
        labels, start, given = self.ids, 0, rows[self.column]
        if _is_ordered(given):
            at = match_ids(self.ids, given.cat.categories, missing_ok=True)
            if at[0] >= 0 and (np.diff(at) == 1).all():
                labels, start = given.cat.categories, at[0]
        refuse_rows(
            rows,
            match_ids(given, labels, missing_ok=True) < 0,
            f"In {what}, {self.column!r} is a period whose place in time is not known",
            advice=f"Make it an ordered categorical that goes on from {listing(self.ids)}.",
        )
        return match_ids(given, labels) - start, lambda at: labels[start + at]

    def widened(self, rows: pd.DataFrame, what: str) -> Axis:
        if self.step is None or not len(self.unseen(rows)):
            return self
        (at, periods), n = self._positions(rows, what), len(self.ids)
        refuse_rows(
            rows,
            (at < -MOST_STEPS) | (at >= n + MOST_STEPS),
            f"In {what}, {self.column!r} is over {MOST_STEPS:,} steps from the fitted periods",
            advice=f"Those run from {self.ids[0]} to {self.ids[-1]}; check how it is coded.",
        )
        later = np.arange(n, int(at.max()) + 1)
        earlier = np.arange(-1, int(at.min()) - 1 if self.backwards else -1, -1)
        added = pd.Index(periods(np.append(later, earlier)))
        return replace(self, ids=self.ids.append(added), later=len(later)) if len(added) else self

    def continued(
        self, wider: Any, known: np.ndarray, noise: np.ndarray, values: Values
    ) -> np.ndarray:
        assert self.step is not None
        found = np.empty(noise.shape)
        before, last = known[..., -2:-1], known[..., -1:]
        for k in range(noise.shape[-1]):
            if k == wider.later:
                before, last = known[..., 1:2], known[..., :1]
            before, last = last, self.step(before, last, noise[..., k : k + 1], values)
            found[..., k : k + 1] = last
        return found


def _is_ordered(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) and bool(column.dtype.ordered)


def _periods(data: pd.DataFrame, column: str) -> pd.Index:
    if _is_ordered(data[column]):
        seen = periods = data[column].cat.categories
    else:
        advice = "Number the periods 1, 2, 3, ..., or make the column an ordered categorical."
        try:
            seen = np.unique(numbers(data, column, whole=True)).astype(np.int64)
        except DataError as error:
            raise DataError(f"{error} {advice}") from None
        step = np.gcd.reduce(np.diff(seen)) or 1
        if (seen[-1] - seen[0]) // step + 1 > 3 * len(seen):
            raise DataError(
                f"The periods in {column!r} ({listing(seen)}) skip most steps of {step}, so they "
                f"look like codes, not a count of time. {advice}"
            )
        periods = pd.Index(np.arange(seen[0], seen[-1] + 1, step))
    if len(seen) < 2:
        raise DataError(f"An effect over time needs two periods or more, and {column!r} has one.")
    return periods
