"""From cells of text to typed columns: numbers, codes, words and missing values."""

import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayes_sae.data.ids import DIGITS, PADDING
from bayes_sae.data.marks import CEILING, DASHES, DOUBTFUL, MISSING, NEVER_WORDS, WITHHELD
from bayes_sae.data.reading.codes import without_declared
from bayes_sae.data.reading.options import Options
from bayes_sae.errors import DataError, listing, warn

_ARABIC_POINT = "٫"
_NUMERALS = DIGITS | str.maketrans("−–٬’\u202f\u2009،．，－", "--''  ,.,-")
_EXPONENT = r"([eE][-+]?\d+)?"


def _grammar(point: str, group: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}([{group} ']\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}}"
    point = f"[{point}{_ARABIC_POINT}]"
    plain = rf"(\d+({point}\d*)?|{point}\d+){_EXPONENT}"
    return rf"^[-+]?({plain}|({grouped})({point}\d+)?|(?i:inf|infinity))$"


_GRAMMARS = {".": _grammar(r"\.", ","), ",": _grammar(",", r"\.")}
# Leading zeros, and more digits than a float keeps, mark a code.
_CODE = r"^(0[0-9xX]|\d{16,}$)"
_SHORTENED = r"^\d[.,]\d{5}E\+1\d$"


def trimmed(cells: Any) -> Any:
    """Cells without their padding; an empty one is missing."""
    cells = pc.utf8_trim(cells, PADDING + "\x00\x1a")
    return _blank(cells, pc.equal(cells, ""))


def words(cells: Any) -> Any:
    """Text in one Unicode form, with ordinary spaces."""
    cells = trimmed(cells)
    if _all(pc.string_is_ascii(cells)):
        return cells
    return _each_distinct(cells, lambda s: unicodedata.normalize("NFC", s).replace("\u00a0", " "))


def readings(cells: Any) -> list[np.ndarray]:
    """A column's numbers under each decimal mark that may be meant; NaN for any other cell."""
    if not pa.types.is_string(cells.type):
        numeric = pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type)
        return [cells.to_numpy(zero_copy_only=False).astype(float)] if numeric else []
    numerals = _numerals(trimmed(cells))
    if not _any(pc.match_substring_regex(numerals.drop_null()[:100], r"^[-+]?[\d.,]")):
        return []
    found: list[np.ndarray] = []
    for mark, grammar in _GRAMMARS.items():
        fitting = _blank(numerals, pc.invert(pc.match_substring_regex(numerals, grammar)))
        values = _ungrouped(fitting, mark).cast(pa.float64()).to_numpy(zero_copy_only=False)
        if not found or np.isfinite(values).sum() >= np.isfinite(found[0]).sum():
            same = found and np.array_equal(values, found[0], equal_nan=True)
            found += [] if same else [values]
    return found


class Interpreter:
    """Types the columns of one file, and remembers what earlier blocks of it showed."""

    def __init__(self, options: Options, origin: str, separator: str | None) -> None:
        self.options, self.origin, self.separator = options, origin, separator
        self.dashes: dict[str, list[str]] = {}
        self.marks: dict[str, str] = {}
        self.worded: set[str] = set()
        self.warned: set[tuple[str, str]] = set()

    def column(self, name: str, cells: Any, block: Sequence[Any], *, as_text: bool) -> pd.Series:
        """One column of a block; the block's other columns may show which mark is decimal."""
        cells = words(cells)
        declared = self.options.missing
        missing = declared.of(name)
        if as_text:  # Only what is declared for this very column is missing in it.
            missing = missing[len(declared.everywhere) :]
        if missing:
            cells = _blank(cells, pc.is_in(cells, pa.array(missing)))
        if as_text:
            return cells.to_pandas()
        worded = name in self.worded and _all(_among(cells, MISSING), cells)
        if worded or name in self.options.worded:
            return self._words(name, cells).to_pandas()
        values = self._plain(name, cells)
        if values is None:
            values = self._spelt(name, cells, block)
        series = values.to_pandas()
        if pa.types.is_boolean(values.type) and values.null_count:
            return series.astype("boolean")
        return without_declared(series, missing)

    def report_dashes(self) -> None:
        """Name the columns of numbers, new in this block, in which a dash became missing."""
        names = [name for name in self.dashes if (name, "dash") not in self.warned]
        if names:
            self.warned.update((name, "dash") for name in names)
            dashes = sorted({dash for name in names for dash in self.dashes[name]})
            warn(
                f"In {self.origin}, {listing(dashes)} among the numbers of {listing(names)} was "
                "read as missing, but official tables often print a dash for zero. Say which it "
                f"is with zero={dashes!r} or missing={dashes!r}."
            )

    def _plain(self, name: str, cells: Any) -> Any:
        """The quick way, for numbers as programs write them; None for anything else."""
        if cells.null_count == len(cells):
            return cells.cast(pa.float64())
        try:
            cells[:100].cast(pa.float64())  # a failing cast is slow, so try a few first
            values = cells.cast(pa.float64())
        except pa.ArrowInvalid:
            return None
        if _any(pc.match_substring_regex(cells, _CODE)):
            return None
        if not _any(pc.match_substring(cells, ".")):
            whole = _all(pc.ascii_is_decimal(pc.ascii_ltrim(cells, "-+")))
            return values.cast(pa.int64(), safe=False) if whole and _fits(values) else values
        if name not in self.marks and _evident_mark(cells[:100]) == ".":
            self.marks[name] = "."
        if (self.options.decimal or self.marks.get(name)) != ".":
            return None
        self._notice_merged_codes(name, cells)
        return values

    def _spelt(self, name: str, cells: Any, block: Sequence[Any]) -> Any:
        zeros = pa.array(self.options.zero.of(name), pa.string())
        filled = pc.if_else(pc.is_in(cells, zeros), "0", cells) if len(zeros) else cells
        numerals = _numerals(filled)
        distinct = pc.unique(numerals).drop_null()
        if len(distinct) and _all(_among(distinct, ["true", "false"])):
            return pc.equal(pc.utf8_lower(numerals), "true")
        fits = {mark: pc.match_substring_regex(distinct, g) for mark, g in _GRAMMARS.items()}
        if not _all(pc.or_(*fits.values())):
            odd = distinct.filter(pc.invert(pc.or_(*fits.values())))
            if len(odd) < len(distinct) and _all(_hidden(odd)):
                return self._partly_hidden(name, filled, block)
            return self._words(name, cells)
        if _any(pc.match_substring_regex(distinct, _CODE)):
            return self._words(name, _ascii_digits(cells))
        dashes = pc.unique(filled.filter(_among(filled, DASHES))).to_pylist()
        if dashes and self.options.needs(name):
            self.dashes[name] = dashes
        mark = self._decimal_mark(name, distinct, fits, block)
        self._notice_merged_codes(name, distinct)
        if _any(pc.match_substring_regex(distinct, f"[, '{_ARABIC_POINT}]")) or mark == ",":
            numerals = _ungrouped(numerals, mark)
        values = numerals.cast(pa.float64())
        whole = not _any(pc.match_substring_regex(numerals, "[^-+0-9]"))
        return values.cast(pa.int64(), safe=False) if whole and _fits(values) else values

    def _partly_hidden(self, name: str, cells: Any, block: Sequence[Any]) -> Any:
        """Counts beside cells such as "<5" stay text, but in a spelling that a model can read."""
        hidden = _hidden(cells).fill_null(False)
        shown = _blank(cells, hidden)
        if not _any(pc.match_substring_regex(shown, r"\d[., '\x{202f}]\d|[^\x00-\x7f]|^-+$")):
            return self._words(name, cells)
        try:
            return pc.if_else(hidden, cells, self._spelt(name, shown, block).cast(pa.string()))
        except DataError as doubt:
            self._warn(name, "mark", str(doubt))
            return self._words(name, cells)

    def _decimal_mark(self, name: str, distinct: Any, fits: Any, block: Sequence[Any]) -> str:
        where = f"Column {name!r} of {self.origin}"
        possible = [mark for mark in fits if _all(fits[mark])]
        mark = self.options.decimal or self.marks.get(name)
        if not possible or (mark and mark not in possible):
            mark = mark or "."
            odd = distinct.filter(pc.invert(fits[mark]))[0].as_py()
            raise DataError(
                f"{where} holds {odd!r}, but its decimal mark is otherwise {mark!r}. Correct the "
                f"value or decimal=, or keep the column as text with text=[{name!r}]."
            )
        marked = distinct.filter(pc.match_substring_regex(distinct, "[.,]"))
        if mark or not len(marked):
            return mark or "."
        example = marked[0].as_py()
        if len(possible) == 1:
            mark = possible[0]
            doubtful = mark == "," == self.separator
        else:
            shown = {m for cells in block if (m := _evident_mark(cells))} | {*self.marks.values()}
            if not shown and self.separator == "," and "." in example:
                shown = {"."}
            if len(shown) != 1:
                raise DataError(
                    f"{where} holds numbers such as {example!r}, which could be "
                    f"{example.replace(',', '').replace('.', '')} or a thousandth of that. Say "
                    "which mark is decimal with decimal='.' or decimal=',' (or with thousands=)."
                )
            mark = shown.pop()
            doubtful = mark not in example
        if doubtful:
            self._warn(
                name,
                "mark",
                f"{where} holds numbers such as {example!r}, read with {mark!r} as the decimal "
                f"mark. Confirm with decimal={mark!r}, or keep it as text with text=[{name!r}].",
            )
        self.marks[name] = mark
        return mark

    def _notice_merged_codes(self, name: str, distinct: Any) -> None:
        shortened = distinct[:1000].filter(pc.match_substring_regex(distinct[:1000], _SHORTENED))
        if len(shortened):
            self._warn(
                name,
                "digits",
                f"Column {name!r} of {self.origin} holds {shortened[0].as_py()!r}, as spreadsheets "
                "shorten long numbers. If these are ids, they have lost digits: export them again "
                "with the column formatted as text.",
            )
        tens = distinct.filter(pc.ends_with(distinct, ".10"))
        ones = distinct.filter(pc.ends_with(distinct, ".1"))
        twins = tens.filter(pc.is_in(pc.utf8_slice_codeunits(tens, 0, -1), ones))
        if len(twins):
            ten = twins[0].as_py()
            self._warn(
                name,
                "codes",
                f"Column {name!r} of {self.origin} holds both {ten[:-1]!r} and {ten!r}, now one "
                f"number. If they are different codes, keep them apart with text=[{name!r}].",
            )

    def _words(self, name: str, cells: Any) -> Any:
        self.worded.add(name)
        distinct = pc.unique(cells).drop_null()
        if _any(_among(distinct, NEVER_WORDS)):
            cells = _blank(cells, _among(cells, NEVER_WORDS))
        # Nan is a province of Thailand; and among codes such as NO and NZ, NA is one more.
        doubtful = distinct.filter(_among(distinct, DOUBTFUL)).to_pylist()
        coded = _all(pc.match_substring_regex(distinct, "^[A-Z][A-Z0-9]{1,2}$"))
        if not coded and (doubtful := [word for word in doubtful if word != "Nan"]):
            self._warn(
                name,
                "missing",
                f"Column {name!r} of {self.origin} holds text, so {doubtful[0]!r} was kept as a "
                f"value. Confirm with text=[{name!r}], or blank it with missing={doubtful!r}.",
            )
        return cells

    def _warn(self, name: str, topic: str, message: str) -> None:
        if not self.options.needs(name):  # The caller then leaves the column out.
            raise DataError(message)
        if (name, topic) not in self.warned:
            self.warned.add((name, topic))
            warn(message)


def _evident_mark(cells: Any) -> str | None:
    """The decimal mark of a column of numbers that can be read in one way only."""
    if not pa.types.is_string(cells.type):
        return None
    distinct = _numerals(words(pc.unique(cells)))
    if _any(pc.match_substring_regex(distinct, _CODE)):
        return None
    possible = [m for m, g in _GRAMMARS.items() if _all(pc.match_substring_regex(distinct, g))]
    return possible[0] if len(possible) == 1 else None


def _hidden(cells: Any) -> Any:
    return pc.match_substring_regex(cells, f"{CEILING}|{WITHHELD}")


def _ungrouped(numerals: Any, mark: str) -> Any:
    numerals = pc.replace_substring_regex(numerals, "[, ']" if mark == "." else "[. ']", "")
    return pc.replace_substring_regex(numerals, f"[,{_ARABIC_POINT}]", ".")


def _numerals(cells: Any) -> Any:
    cells = _blank(cells, _among(cells, MISSING))
    if _all(pc.string_is_ascii(cells)):
        return cells
    return _each_distinct(cells, lambda text: text.translate(_NUMERALS))


def _ascii_digits(cells: Any) -> Any:
    plain = _all(pc.string_is_ascii(cells))
    return cells if plain else _each_distinct(cells, lambda text: text.translate(DIGITS))


def _each_distinct(cells: Any, function: Any) -> Any:
    distinct = pc.unique(cells).drop_null()
    changed = pa.array([function(text) for text in distinct.to_pylist()], pa.string())
    return changed.take(pc.index_in(cells, distinct))


def _among(cells: Any, spellings: Any) -> Any:
    return pc.is_in(pc.ascii_lower(cells), pa.array(sorted(spellings)))


def _blank(cells: Any, mask: Any) -> Any:
    return pc.if_else(mask, pa.scalar(None, cells.type), cells) if _any(mask) else cells


def _fits(values: Any) -> bool:
    return _all(pc.less(pc.abs(values), 2.0**53))


def _any(mask: Any) -> bool:
    return bool(pc.any(mask).as_py())


def _all(mask: Any, cells: Any = None) -> bool:
    """Whether the mask holds wherever it, or else ``cells``, is not missing."""
    mask = mask if cells is None else pc.or_(mask, pc.is_null(cells))
    return bool(pc.all(mask, min_count=0).as_py())
