"""The options that settle what a file leaves open."""

import codecs
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from bayes_sae.data.reading.names import fold, locate
from bayes_sae.errors import SpecificationError, choose

Cells = str | float | Sequence[str | float]
_EVERY_COLUMN = "*"


class Declared:
    """Cells that the user gives a meaning: for every column, or in a mapping by column."""

    def __init__(self, given: Any, option: str) -> None:
        by_column = dict(given) if isinstance(given, Mapping) else {_EVERY_COLUMN: given}
        self.option = option
        self.everywhere = _texts(by_column.pop(_EVERY_COLUMN, None))
        self.by_column = {str(name): _texts(cells) for name, cells in by_column.items()}
        self._places: dict[str, list[str]] = {}

    def attach(self, names: Sequence[str], origin: str) -> None:
        """Find the named columns among a file's, and refuse one that it lacks."""
        places = locate(names, list(self.by_column), f"{origin}, as {self.option}= needs")
        # Where "x" and "X" are two columns, only the one that was named is meant.
        self._places = {name: [] for name in names}
        self._places |= {names[at]: self.by_column[name] for name, at in places.items()}

    def of(self, column: str) -> list[str]:
        """The cells that are declared for a column."""
        if column in self._places:
            return [*self.everywhere, *self._places[column]]
        own = (cells for name, cells in self.by_column.items() if fold(name) == fold(column))
        return [*self.everywhere, *next(own, [])]

    def has_none(self, column: str) -> bool:
        """Whether the user says, by an empty list, that a column has no such cells."""
        return any(fold(n) == fold(column) and not cells for n, cells in self.by_column.items())


@dataclass
class Options:
    """Checked options; `read_table` describes them."""

    columns: Any = None
    text: Any = ()
    missing: Any = ()
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    header: Any = None
    footer: int | None = None
    sheet: str | int | None = None
    layer: str | None = None
    labels: Any = False
    zero: Any = ()
    totals: str | None = None
    # For the command line: any other column that cannot be read without doubt is left out.
    needed: Any = None
    # For a census: the columns that hold words in another file, and a block's size in characters.
    worded: Any = ()
    block: int | None = None
    # The names of the file's columns, once its header has been read.
    found: Any = ()

    @classmethod
    def of(cls, given: dict[str, Any]) -> "Options":
        known = {field.name: field for field in fields(cls)}
        for name in given:
            choose(known, name, "reading option")
        return cls(**given)

    def needs(self, column: str) -> bool:
        """Whether the caller may use a column."""
        return self.needed is None or fold(column) in self.needed

    def __post_init__(self) -> None:
        self.text = _texts(self.text)
        self.missing, self.zero = Declared(self.missing, "missing"), Declared(self.zero, "zero")
        self.needed = None if self.needed is None else set(map(fold, self.needed))
        if isinstance(self.labels, Mapping):
            raise SpecificationError("labels= must be True, or the names of the columns to label.")
        self.labels = (
            _texts(self.labels) if isinstance(self.labels, Iterable) else bool(self.labels)
        )
        if self.totals not in (None, "drop", "keep"):
            raise SpecificationError(f"totals= must be 'drop' or 'keep', not {self.totals!r}.")
        self.columns = None if self.columns is None else _texts(self.columns)
        if self.separator in ("tab", "\\t"):
            self.separator = "\t"
        one = isinstance(self.separator, str) and len(self.separator) == 1
        if self.separator is not None and (not one or self.separator in '"\r\n'):
            raise SpecificationError(f"separator= must be one character, not {self.separator!r}.")
        if self.decimal not in (None, ".", ","):
            raise SpecificationError(f"decimal= must be '.' or ',', not {self.decimal!r}.")
        if self.thousands not in (None, ".", ",", " ", "'"):
            raise SpecificationError("thousands= must be a comma, point, space or apostrophe.")
        if self.thousands is not None and self.thousands == self.decimal:
            raise SpecificationError("decimal= and thousands= must differ.")
        self.decimal = self.decimal or {",": ".", ".": ","}.get(self.thousands or "")
        several = isinstance(self.header, list | tuple)
        lines = list(self.header) if several else [] if self.header is None else [self.header]
        for name, value in [("footer", self.footer), *(("header", line) for line in lines)]:
            if value is not None and (type(value) is not int or value < 0):
                raise SpecificationError(f"{name}= must be a whole number from 0, not {value!r}.")
        if len(lines) > 1 and (0 in lines or lines != sorted(set(lines))):
            raise SpecificationError(f"header= must list lines in order, from 1, not {lines}.")
        self.header = lines
        if self.encoding is not None:
            require_encoding(self.encoding)


def require_encoding(encoding: str) -> None:
    """Refuse a name that is not a text encoding."""
    try:
        "a".encode(codecs.lookup(encoding).name)
    except (LookupError, TypeError):
        raise SpecificationError(
            f"Unknown encoding {encoding!r}. Usual ones are 'utf-8', 'cp1252' (Western European), "
            "'cp1256' (Arabic and Persian) and 'cp1251' (Cyrillic)."
        ) from None


def _texts(values: Any) -> list[str]:
    if values is None:
        return []
    many = isinstance(values, Iterable) and not isinstance(values, str)
    return list(dict.fromkeys(str(value) for value in (values if many else [values])))
