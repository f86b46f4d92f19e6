"""Counts that were published only as a range."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.data.columns import numbers, refuse_rows
from bayes_sae.data.marks import CEILING, DASHES, is_withheld
from bayes_sae.errors import SpecificationError, listing

# Each count of a range costs as much as an observation.
MOST_COUNTS = 200

Limits = tuple[float | str, float | str]


@dataclass(frozen=True, eq=False)
class Ranges:
    """The least and the most that each row's count can be: equal if exact, NaN if unknown."""

    lowest: np.ndarray
    highest: np.ndarray


def checked_limits(censored: Any) -> Limits | None:
    """The ``censored`` argument as a pair."""
    if censored is None:
        return None
    pair = tuple(censored) if isinstance(censored, list | tuple) else ()
    if len(pair) != 2 or not all(isinstance(end, str) or _is_count(end) for end in pair):
        raise SpecificationError(
            "censored must give the least and the most that a hidden count can be, as whole "
            f'numbers or columns: (1, 4) for "fewer than 5, but not 0". It is {censored!r}.'
        )
    lowest, highest = (end if isinstance(end, str) else int(end) for end in pair)
    return lowest, highest


def _is_count(value: Any) -> bool:
    return isinstance(value, Real) and float(value) >= 0 and float(value).is_integer()


def typed_ceilings(column: pd.Series) -> np.ndarray:
    """4 for a cell such as "<5" or "<=4", and NaN for any other."""
    if column.dtype.kind in "biuf":
        return np.full(len(column), np.nan)
    parts = column.astype(object).astype(str).str.extract(CEILING)
    return parts[1].to_numpy(float, na_value=np.nan) - (parts[0] == "<").to_numpy(float)


def read_ranges(data: pd.DataFrame, response: str, area: str, censored: Limits | None) -> Ranges:
    """Read a column of counts, with the ranges that its cells or ``censored`` give."""
    ceilings = typed_ceilings(data[response])
    typed = ~np.isnan(ceilings)
    cells = data[response].astype(object).mask(typed)
    withheld = cells.map(is_withheld).to_numpy(bool)

    def refuse(bad: np.ndarray, problem: str, advice: str) -> None:
        refuse_rows(data, bad, problem, area=area, advice=advice)

    refuse(
        withheld & (censored is None),
        f"{response!r} is withheld ({listing(cells[withheld].unique(), 3)})",
        "Give the range of the counts that the publisher hides, as in censored=(0, 9) for "
        '"under 10", or censored=(1, 4) for "under 5, but not 0". Do not mark them as missing: '
        "that would leave out the small counts, and raise every rate.",
    )
    cells = cells.mask(withheld)
    odd = pd.to_numeric(cells, errors="coerce").isna() & cells.notna() & ~cells.isin(DASHES)
    refuse(
        odd.to_numpy(),
        f"Column {response!r} holds text that is not a number ({listing(cells[odd].unique(), 3)})",
        "Correct it, or name it in read_table's missing=. If it hides a small count, give its "
        "range with censored= as well, or every rate will be too high.",
    )
    plain = data[[area]].assign(**{response: cells})
    counts = numbers(plain, response, area=area, missing_ok=True, minimum=0, whole=True)
    if censored is None:
        hidden, lowest, highest = typed, np.zeros(len(data)), ceilings
        least = ceilings[typed].min(initial=np.inf)
        refuse(
            typed.any() & (counts <= least),
            f"{response!r} has cells such as '<{least + 1:g}', yet shows a count below that",
            f"So the hidden counts may not start at 0. Say their range: censored=(1, {least:g}) "
            f"if zeros are always shown, or censored=(0, {least:g}).",
        )
    else:
        lowest, highest = (_end(data, end, area) for end in censored)
        hidden = _hidden(counts, typed | withheld, [lowest, highest], censored)
        refuse(
            hidden & np.isnan(lowest + highest),
            f"{response!r} is hidden, but a limit in censored={censored} is missing",
            "A censored count needs both limits.",
        )
        refuse(
            typed & (highest != ceilings),
            f"The upper limit in censored={censored} contradicts what is typed in {response!r}",
            "Both limits are included: '<5' ends at 4.",
        )
        if any(isinstance(end, str) for end in censored):
            refuse(
                all(isinstance(end, str) for end in censored)
                & ((counts < lowest) | (counts > highest)),
                f"{response!r} has a count outside the limits in censored={censored}",
                "Leave a censored count blank, and the limits of a known one.",
            )
        if not hidden.any():
            raise SpecificationError(
                f"censored={censored} was given, but no count in {response!r} is hidden. Leave "
                "censored counts blank, or type them as '<5'."
            )
    refuse(hidden & (lowest > highest), "A censored count has an empty range", "Check its limits.")
    refuse(
        hidden & (highest - lowest >= MOST_COUNTS),
        f"A censored count ranges over more than {MOST_COUNTS} values",
        "Narrow the range, or leave the count and its limits blank so that it is predicted.",
    )
    return Ranges(np.where(hidden, lowest, counts), np.where(hidden, highest, counts))


def _end(data: pd.DataFrame, end: float | str, area: str) -> np.ndarray:
    if isinstance(end, str):
        return numbers(data, end, area=area, missing_ok=True, minimum=0, whole=True)
    return np.full(len(data), float(end))


def _hidden(
    counts: np.ndarray, typed: np.ndarray, ends: list[np.ndarray], censored: Limits
) -> np.ndarray:
    """Typed or withheld cells, and blank ones with their own limits or if nothing else marks."""
    own = [
        ~np.isnan(end) for end, given in zip(ends, censored, strict=True) if isinstance(given, str)
    ]
    marked = np.any(own, axis=0) if own else not typed.any()
    return typed | (np.isnan(counts) & marked)
