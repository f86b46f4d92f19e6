"""Rows that sum other rows, and would be modelled as further areas."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bayes_sae.data.reading.cells import readings, trimmed
from bayes_sae.data.reading.options import Options
from bayes_sae.errors import DataError, listing, plural, warn

_WORD = (
    r"((grand[ -]|sub-?)?total(s|e|es|t)?|totaal|totaux|summe|gesamt|insgesamt|zusammen|razem"
    r"|ogółem|celkem|toplam|jumlah|yhteensä|итого|всего|合计|合計|总计|總計|합계"
    r"|جمع|جمع [کك]ل|(ال)?مجموع|الإجمالي)"
)
_ALONE = rf"(?i)^[\s*]*({_WORD}|sum)[\s:*]*$"
_PHRASE = rf"(?i)^[\s*]*({_WORD}[ ,:(_-].{{0,40}}|.{{1,40}}[ (_-]{_WORD}[\s:*)]*)$"
_WHOLE = (
    r"(?i)^\s*(all( (\w+ )?(areas|counties|districts|regions|states|provinces|municipalities"
    r"|authorities|ages|groups|persons))?|overall|national|nationwide|statewide|whole country"
    r"|ensemble|(\w+ )?average|mean)[\s:*]*$"
)
# Published figures are rounded, so a total may miss the sum by this share.
_ROUNDING = 1e-3
# A row without a label is questioned if chance would make it the sum less than once in so many.
_ODDS_AT_AN_END, _ODDS_ELSEWHERE = 50, 500
_MOST_ROWS_SUMMED = 100_000
_LAST_ROWS = 3


class Totals:
    """Finds the totals in the blocks of one file, and leaves them out or reports them."""

    def __init__(self, names: Sequence[str], options: Options, origin: str, typed: bool) -> None:
        self.names, self.options, self.origin, self.typed = names, options, origin, typed
        self.first, self.told = True, False

    def kept(self, columns: Sequence[Any], last: bool) -> np.ndarray | None:
        """Which rows of the next block stay; None for all. Its columns are Arrow arrays."""
        block = _Block(columns, self.first, last)
        self.first = False
        if self.options.totals == "keep" or block.size < 2:
            return None
        proven, doubtful = np.zeros((2, block.size), bool)
        for name, cells in zip(self.names, columns, strict=True):
            # In a table of estimates, "total" and "mean" name indicators.
            if name != "indicator" and (found := block.labelled(cells)) is not None:
                (proven if found[1] else doubtful)[found[0]] = True
        summing = block.summing(~(proven | doubtful))
        if self.options.footer == 0 and last:
            for rows in (proven, doubtful, summing):
                rows[-_LAST_ROWS:] = False
        if self.options.totals == "drop":
            dropped = proven | doubtful | summing
        else:
            dropped = proven
            self._report(block, proven, doubtful & ~proven, summing)
        return ~dropped if dropped.any() else None

    def _report(
        self, block: "_Block", proven: np.ndarray, doubtful: np.ndarray, summing: np.ndarray
    ) -> None:
        choice = "Leave such rows out with totals='drop', or keep them with totals='keep'."
        if proven.any():
            warn(
                f"{plural(proven.sum(), 'row')} of totals in {self.origin} "
                f"({listing(block.labels(proven), 4)}) {'was' if proven.sum() == 1 else 'were'} "
                "left out. Confirm with totals='drop', or keep such rows with totals='keep'."
            )
        closing = block.last and not self.typed and self.options.footer is None
        if closing and doubtful.sum() == 1 and doubtful[-_LAST_ROWS:].any():
            (label,) = block.labels(doubtful)
            if pc.match_substring_regex(label, _ALONE).as_py():
                raise DataError(
                    f"A row at the end of {self.origin} is called {label!r}, so it looks like a "
                    f"total. {choice} Or give footer={block.size - doubtful.argmax()}, plus any "
                    "notes below it."
                )
        for rows, reason in [(doubtful, "by name"), (summing, "since other rows add up to it")]:
            if rows.any() and not self.told:
                warn(
                    f"In {self.origin}, what looks like a total {reason} was kept, so figures may "
                    f"count twice: {listing(block.labels(rows), 4)}, in "
                    f"{plural(rows.sum(), 'row')}. {choice}"
                )
        self.told |= bool(doubtful.any() or summing.any())


class _Block:
    def __init__(self, columns: Sequence[Any], first: bool, last: bool) -> None:
        self.columns, self.first, self.last = columns, first, last
        self.whole, self.size = first and last, len(columns[0]) if columns else 0

    @cached_property
    def amounts(self) -> list[np.ndarray]:
        """The columns that could be counts, with 0 for a gap."""
        found = [np.nan_to_num(v, posinf=0) for cells in self.columns for v in readings(cells)]
        return [values for values in found if values.min() >= 0 and np.ptp(values) > 0]

    def labels(self, rows: np.ndarray) -> list[str]:
        """What the first of these rows are called."""
        found = []
        for row in np.flatnonzero(rows)[:100]:
            cells = [str(column[row].as_py() or "").strip() for column in self.columns]
            totals = [cell for cell in cells if _matches(pa.array([cell]), _ALONE, _PHRASE)[0]]
            named = [cell for cell in cells if any(map(str.isalpha, cell))]
            found.append([*totals, *named, *filter(None, cells), ""][0])
        return list(dict.fromkeys(found))

    def labelled(self, cells: Any) -> tuple[np.ndarray, bool] | None:
        """The rows that this column calls totals, and whether their figures prove it."""
        if not _has_letters(cells) or not _matches(pc.unique(cells), _ALONE, _PHRASE, _WHOLE).any():
            return None
        alone, phrase, whole = (_matches(cells, each) for each in (_ALONE, _PHRASE, _WHOLE))
        rows = alone | phrase | whole
        if rows.all() and self.whole:
            return None
        others = trimmed(cells.filter(~rows)).drop_null()
        # Among repeated labels, "Total" is a category, such as both sexes, that users select.
        ids = len(pc.unique(others)) == len(others)
        if self.whole and any(_adds_up(values, rows) for values in self.amounts):
            return rows, ids or rows.sum() == 1
        ends = np.zeros(self.size, bool)
        ends[0], ends[-1] = self.first, self.last
        if rows.sum() == 1:
            return (rows, False) if ids or (alone | ends)[rows][0] or not self.whole else None
        return alone | (phrase & (ids or not self.whole)) | (whole & ends & ids), False

    def summing(self, among: np.ndarray) -> np.ndarray:
        """The rows, whatever they are called, that others add up to."""
        found = np.zeros(self.size, bool)
        if not self.whole or self.size > _MOST_ROWS_SUMMED:
            return found
        odds: dict[tuple[int, ...], float] = defaultdict(float)
        for amounts in self.amounts:
            values = _in_steps(amounts[among])
            if np.count_nonzero(values) > 3 and (rows := _sums(values)):
                odds[tuple(sorted(rows))] += np.log(values[rows]).sum()
        for candidate, evidence in odds.items():
            at_an_end = candidate in [(0,), (among.sum() - 1,)]
            if evidence >= math.log(_ODDS_AT_AN_END if at_an_end else _ODDS_ELSEWHERE):
                found[np.flatnonzero(among)[list(candidate)]] = True
        return found


def _has_letters(cells: Any) -> bool:
    """Spares columns of digits a search."""
    data = cells.buffers()[2] if pa.types.is_string(cells.type) else None
    return (
        data is not None and data.size > 0 and bool(np.frombuffer(data, np.uint8).max() >= ord("A"))
    )


def _matches(cells: Any, *patterns: str) -> np.ndarray:
    found = pc.match_substring_regex(cells, "|".join(f"({pattern})" for pattern in patterns))
    return found.fill_null(False).to_numpy(zero_copy_only=False)


def _adds_up(values: np.ndarray, rows: np.ndarray) -> bool:
    """Whether these rows hold the others' sum, once for each level of subtotals."""
    if np.count_nonzero(values[~rows]) < 2 or values[rows].max() <= values[~rows].max():
        return False
    levels = values[rows].sum() / values[~rows].sum()
    return 1 <= round(levels) <= min(rows.sum(), 3) and abs(levels - round(levels)) <= _ROUNDING


def _in_steps(values: np.ndarray) -> np.ndarray:
    """Whole multiples of the column's smallest step, as round numbers add up by chance."""
    for decimals in range(5):
        scaled = values * 10**decimals
        if 0 < scaled.sum() < 2**53 and np.abs(scaled - scaled.round()).max() < 1e-4:
            steps = scaled.round().astype(np.int64)
            return steps // max(np.gcd.reduce(steps), 1)
    return np.zeros(len(values), np.int64)


def _sums(values: np.ndarray) -> list[int]:
    """The grand total, the subtotals, or both."""
    top = int(values.argmax())
    rest = np.delete(values, top)
    # Large estimates are rounded one by one, so that their sum is a little off.
    if abs(values[top] - rest.sum()) <= min(len(values) / 2, values[top] * 1e-5):
        return [top]
    if 2 * values[top] == rest.sum() and (below := _subtotals(rest)):
        return [top, *(row + (row >= top) for row in below)]
    return _subtotals(values)


def _subtotals(values: np.ndarray) -> list[int]:
    """The rows that each open, or each close, a group which adds up to them."""
    for order in (np.arange(len(values)), np.arange(len(values))[::-1]):
        running, heads, at = np.cumsum(values[order]), [], 0
        while at < len(values):
            target = running[at] + values[order[at]]
            end = int(np.searchsorted(running, target, side="right"))
            if running[end - 1] != target or end == at + 1:
                break
            heads.append(int(order[at]))
            at = end
        varied = len(set(values[heads])) > max(len(heads) / 2, 1)
        if at == len(values) and varied and len(values) >= 3 * len(heads):
            return heads
    return []
