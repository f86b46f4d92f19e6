"""The poverty lines of a request: numbers, census columns, or shares of the national median."""

import numbers as abstract
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_sae.census.streams import per_draw
from bayes_sae.data.columns import numbers
from bayes_sae.errors import FitError, SpecificationError, listing
from bayes_sae.estimates.indicators import Indicator, resolve_indicators

_RELATIVE = re.compile(r"(?i)\s*([0-9]*\.?[0-9]+)\s*%\s*of\s+(?:the\s+)?(?:national\s+)?median\s*")


@dataclass(frozen=True, eq=False)
class Line:
    """A unit's line is ``level``, a number or one for each draw, times its value of ``column``.

    The level of a ``relative`` line is a share of a median that has yet to be drawn.
    """

    label: str
    level: Any = 1.0
    column: str | None = None
    relative: bool = False

    @classmethod
    def of(cls, given: Any) -> Self:
        """From a number, a column's name, or words such as ``"60% of median"``."""
        if isinstance(given, str):
            if (words := _RELATIVE.fullmatch(given)) and float(words[1]) > 0:
                return cls(f"{words[1]}%_of_median", float(words[1]) / 100, relative=True)
            return cls(given, column=given)
        number = isinstance(given, abstract.Real) and not isinstance(given, bool)
        if not (number and 0 < float(given) < np.inf):
            raise SpecificationError(
                "poverty_line must be a positive number, the name of a column, words such as "
                f"'60% of median', or a list or dict of these, not {given!r}."
            )
        return cls(np.format_float_positional(float(given), trim="-"), float(given))


@dataclass(frozen=True, eq=False)
class Lines:
    """The lines of a request. If ``labelled``, an indicator's name ends with its line's label."""

    lines: tuple[Line, ...] = ()
    labelled: bool = False

    @classmethod
    def of(cls, given: Any) -> Self:
        """From the argument ``poverty_line``."""
        if isinstance(given, cls):
            return given
        if isinstance(given, Mapping):
            lines = [replace(Line.of(line), label=str(name)) for name, line in given.items()]
        elif isinstance(given, list | tuple | np.ndarray):
            lines = [Line.of(line) for line in given]
        else:
            return cls(() if given is None else (Line.of(given),))
        names = pd.Index([line.label for line in lines])
        if names.has_duplicates:
            raise SpecificationError(f"poverty_line repeats {listing(names[names.duplicated()])}.")
        return cls(tuple(lines), labelled=True)

    def indicators(self, asked: Any) -> list[Indicator]:
        """The indicators asked for, with each one that needs a line once for every line."""
        found = resolve_indicators(asked, 1.0 if self.lines else None)
        if not self.labelled:
            return found
        expanded: list[Indicator] = []
        for indicator in found:
            each = [
                replace(indicator, name=f"{indicator.name}_{line.label}", line=at)
                for at, line in enumerate(self.lines)
            ]
            expanded += each if indicator.needs_line else [indicator]
        return resolve_indicators(expanded, 1.0)

    @property
    def columns(self) -> list[str]:
        """The census columns that hold lines."""
        return list(dict.fromkeys(line.column for line in self.lines if line.column is not None))

    @property
    def relative(self) -> bool:
        """Whether any line waits for the median."""
        return any(line.relative for line in self.lines)

    def given(self, median: np.ndarray) -> Self:
        """The lines, given each draw's median."""
        if not (np.isfinite(median) & (median > 0)).all():
            raise FitError(
                f"The census's median is drawn as low as {median.min():.4g}, so a share of it is "
                "no poverty line. Give poverty_line= a positive number."
            )
        lines = [
            Line(line.label, line.level * median) if line.relative else line for line in self.lines
        ]
        return replace(self, lines=tuple(lines))

    def read(self, table: pd.DataFrame, area: str) -> np.ndarray:
        """(rows, columns) checked values of `columns`."""
        values = np.empty((len(table), len(self.columns)))
        for at, column in enumerate(self.columns):
            values[:, at] = numbers(table, column, area=area, positive=True)
        return values

    def of_units(self, indicator: Indicator, draws: np.ndarray, values: np.ndarray) -> Any:
        """An indicator's line, if it takes one; it broadcasts to (draws, rows)."""
        return self.at(indicator.line, draws, values).T if indicator.needs_line else None

    def at(self, line: int, draws: np.ndarray, values: np.ndarray) -> np.ndarray:
        """One line for rows with these ``values``; it broadcasts to (rows, draws)."""
        chosen = self.lines[line]
        if chosen.column is None:
            return per_draw(chosen.level, draws)[None]
        return values[:, [self.columns.index(chosen.column)]]
