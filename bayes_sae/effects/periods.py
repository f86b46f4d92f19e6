"""Periods: how a column becomes equal steps of time, and how a series goes on past them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.data.columns import refuse_rows
from bayes_sae.data.ids import id_codes, match_ids
from bayes_sae.effects.axes import Axis
from bayes_sae.effects.loading import Loading
from bayes_sae.effects.timeline import Timeline, is_even, looks_coded, timeline
from bayes_sae.errors import DataError, listing, warn
from bayes_sae.priors import Values

MOST_STEPS = 1_000
# Known units of time may be this many steps however few have data, as census years are.
_SPARSE_STEPS = 120
# The next value of a series, from its last two, standard noise and the parameters.
Step = Callable[[np.ndarray, np.ndarray, np.ndarray, Values], np.ndarray]
_NUMBER_THEM = (
    "Give each period a whole number that counts time, so that gaps stay gaps: its middle year, "
    "say, or 1, 2, 4 if the third is missing."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Periods(Axis):
    """Equally spaced periods. Those that `widened` adds follow: later ones, then earlier ones.

    Attributes
    ----------
    step
        None if the series cannot go on, as a cycle cannot.
    backwards
        Whether the same step leads to earlier periods too.
    codes
        Whether numbers such as 202152 are read by the calendar.
    unit
        The length of a step, if the column holds plain numbers.
    later, earlier
        How many periods were added.
    """

    is_key = is_ordered = True
    advice = (
        "To forecast them, use fit.predict(rows), or fit again with rows for them whose response "
        "is blank. A period must lie a whole number of steps from the others."
    )

    step: Step | None = None
    backwards: bool = True
    codes: bool = True
    unit: int = 1
    later: int = 0
    earlier: int = 0

    @classmethod
    def of(cls, data: pd.DataFrame, column: str, codes: bool = True) -> "Periods":
        if _is_ordered(data[column]):
            ids, unit = data[column].cat.categories, 1
            _question_order(ids, column)
        else:
            ids, unit = _filled(id_codes(data[column], "period")[1], column, codes)
        if len(ids) < 2:
            raise DataError(
                f"An effect over time needs two periods or more, and {column!r} has one."
            )
        return cls(column, ids, codes=codes, unit=unit)

    @property
    def _fitted(self) -> pd.Index:
        return self.ids[: len(self.ids) - self.later - self.earlier]

    def times(self, rows: pd.DataFrame, what: str) -> np.ndarray:
        """The time of each row from the middle period, in the column's units or else in steps."""
        return (self._positions(rows, what)[0] - (len(self._fitted) - 1) / 2) * self.unit

    def _positions(self, rows: pd.DataFrame, what: str) -> tuple[np.ndarray, Callable[..., Any]]:
        """Each row's steps from the first period, and what gives the periods at any steps."""
        fitted, given = self._fitted, rows[self.column]
        at = match_ids(given, fitted, noun="period", missing_ok=True)
        if (at >= 0).all():
            return at, lambda steps: fitted[steps]
        which, distinct = id_codes(given, "period", quiet=True)
        line, n = timeline([*fitted, *distinct], self.codes), len(fitted)
        if line and is_even(line.ticks[:n]):
            first, step = line.ticks[0], line.ticks[1] - line.ticks[0]
            return (line.ticks[n:][which] - first) / step, lambda s: line.named(first + step * s)
        # An ordered categorical can name further periods around the known ones.
        labels, start = fitted, 0
        if _is_ordered(given):
            known = match_ids(fitted, given.cat.categories, missing_ok=True)
            if known[0] >= 0 and (np.diff(known) == 1).all():
                labels, start = given.cat.categories, known[0]
        at, own = match_ids(given, labels, missing_ok=True), timeline(list(fitted), self.codes)
        refuse_rows(
            rows,
            at < 0,
            f"In {what}, {self.column!r} is a period whose place in time is not known",
            advice=f"Write it as the fitted periods are, a whole number of steps from them: "
            f"{listing(fitted[-3:])}."
            if own and is_even(own.ticks)
            else "Make it an ordered categorical of all the fitted periods, which end in "
            f"{listing(fitted[-3:])}, and every period that follows, even one without rows.",
        )
        return at - start, lambda steps: labels[start + steps]

    def _levels(self, rows: pd.DataFrame, what: str) -> np.ndarray:
        """The level of each row, however its period is spelt; -1 for none."""
        at, n = self._positions(rows, what)[0], len(self._fitted) + self.later
        known = (at == np.round(at)) & (at >= -self.earlier) & (at < n)
        return np.where(known, np.where(at < 0, n - 1 - at, at), -1).astype(np.int64)

    def loading(self, rows: pd.DataFrame, what: str) -> Loading:
        levels = self._levels(rows, what)
        if (levels < 0).any():
            return super().loading(rows[levels < 0], what)  # Which refuses them by name.
        return Loading.indicator(levels, len(self.ids))

    def unseen(self, rows: pd.DataFrame) -> pd.Index:
        new = super().unseen(rows)
        try:
            return super().unseen(rows[self._levels(rows, "") < 0]) if len(new) else new
        except DataError:
            return new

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
        if not len(later) + len(earlier):
            return self
        ids = pd.Index([*self.ids, *periods(np.append(later, earlier))])
        return replace(self, ids=ids, later=len(later), earlier=len(earlier))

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


def _question_order(labels: pd.Index, column: str) -> None:
    """Categories are equal steps, which their labels may contradict."""
    line = timeline(list(labels)) if len(labels) > 1 else None
    if line is None or is_even(line.ticks):
        return
    # Numbers out of order are meant, as the months of a year that starts in July are.
    if line.unit or (np.diff(line.ticks) > 0).all():
        warn(
            f"The categories of {column!r} ({listing(labels)}) are taken as equal steps in that "
            "order, but their labels say otherwise. To follow the labels, give the column as plain "
            "values, not as an ordered categorical. If the steps are equal, number them 1, 2, 3."
        )


def _filled(seen: pd.Index, column: str, codes: bool) -> tuple[pd.Index, int]:
    """Every period from the first to the last, and the step between plain numbers."""
    line = timeline(list(seen), codes)
    if line is None:
        raise DataError(
            f"The values of {column!r} ({listing(seen)}) are not periods of one kind and length. "
            'Those can be whole numbers, dates, pandas periods, or labels such as "2021-03", '
            f'"2021-Q3", "2021-W05" or "2015–2019". {_NUMBER_THEM} Or make the column an ordered '
            "categorical with a category for every period, or convert it with pandas.to_datetime."
        )
    ticks, first = np.unique(line.ticks, return_index=True)
    step = int(np.gcd.reduce(np.diff(ticks))) or 1
    _question_steps(line, step, seen[first], column, codes)
    grid = np.arange(ticks[0], ticks[-1] + 1, step)
    if not line.unit:
        return pd.Index(grid), step
    ids = list(line.named(grid))
    for tick, value in zip(ticks, seen[first], strict=True):
        ids[(tick - ticks[0]) // step] = value
    return pd.Index(ids), 1


def _question_steps(line: Timeline, step: int, seen: pd.Index, column: str, codes: bool) -> None:
    ticks = np.unique(line.ticks)
    steps = (ticks[-1] - ticks[0]) // step + 1
    is_coded = codes and not line.unit and looks_coded(ticks)
    is_time = bool(line.unit) or (ticks[0] >= 1500 and ticks[-1] <= 2100 and not is_coded)
    labels = 'Write them as dates, or as labels such as "2021-03", "2021-Q3" or "2021-W05".'
    if steps > max(3 * len(ticks), _SPARSE_STEPS * is_time):
        if not line.unit:
            raise DataError(
                f"The periods in {column!r} ({listing(seen)}) skip most steps of {step}, so they "
                f"look like codes, not a count of time. {labels} Or: {_NUMBER_THEM}"
            )
        raise DataError(
            f"The {len(ticks):,} periods in {column!r} ({listing(seen)}) are so unevenly spaced "
            f"that they need {steps:,} equal steps. Round them to a longer unit, as dates are by "
            '.dt.to_period("M") or .dt.to_period("Y").'
        )
    if is_coded:
        at = np.argmax(np.diff(ticks))
        warn(
            f"The periods in {column!r} look like codes of a year and a part of it, but are taken "
            f"as a count of time: {ticks[at]} to {ticks[at + 1]} is "
            f"{(ticks[at + 1] - ticks[at]) // step} steps. {labels} If they are a count, give the "
            "effect codes=False."
        )
    if len(ticks) > 1 and line.length > np.diff(ticks).min():
        warn(
            f"The periods in {column!r} ({listing(seen, 3)}) overlap, so they share data that the "
            "model takes as independent, and its intervals will be too narrow. Keep only periods "
            "that do not overlap."
        )
