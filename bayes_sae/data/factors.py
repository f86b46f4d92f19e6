"""Computing the checked factors of a formula from a table, and remembering what they learn."""

import re
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.data.columns import numbers, refuse_rows
from bayes_sae.data.formula import FUNCTIONS, Node
from bayes_sae.data.ids import id_codes, id_keys, match_ids
from bayes_sae.data.marks import is_mark, is_withheld
from bayes_sae.errors import DataError, LimitError, SAEError, SpecificationError, listing, warn

MAX_LEVELS = 1_000
# What spreadsheets and accountants put around a number: (1.5), 1.5-, 12%, $40, 1,200.
_DECORATION = r"^\((?=[^,]*\)$)|(?<=\d)[)-]$|\s*[%$€£¥]\s*|,(?=\d{3}\b)"
# The open class of a scale, such as 5+ or 5-9, shows that its numbers are classes too.
_CLASS = re.compile(r"[<>≤≥]=? ?\d+|\d+ ?(\+|[-–] ?\d+|(or|and|to) \w+)")


class NumericFactor:
    """One column of numbers, or the several of a polynomial or a spline."""

    def __init__(self, label: str, node: Node, table: pd.DataFrame, area: str | None) -> None:
        self.label, self.node, self.area = label, node, area
        self.states: dict[Node, dict[str, Any]] = {}

    def values(self, table: pd.DataFrame, missing_ok: bool = False) -> np.ndarray:
        """The factor's values, (rows,) or (rows, basis functions)."""
        if self.node.kind == "column":
            return numbers(table, self.node.value, area=self.area, missing_ok=missing_ok)
        absent = table[self.node.columns].isna().any(axis=1).to_numpy()
        if missing_ok and absent.any():
            full = np.full(len(table), np.nan)
            full[~absent] = self.values(table[~absent])
            return full
        with np.errstate(all="ignore"):  # reported below, with the rows
            return self._finite(self._evaluate(self.node, table), table)

    def compact(self, table: pd.DataFrame) -> np.ndarray:
        """`values`, but a column of whole numbers, which needs no check, is not copied."""
        if self.node.kind == "column":
            series = table[self.node.value]
            if isinstance(series.dtype, np.dtype) and series.dtype.kind in "biu":
                return series.to_numpy()
        return self.values(table)

    def _finite(self, values: np.ndarray, table: pd.DataFrame) -> np.ndarray:
        bad = ~np.isfinite(values)
        refuse_rows(
            table,
            bad if bad.ndim == 1 else bad.any(axis=1),
            f"The term {self.label!r} is infinite or undefined",
            area=self.area,
            advice="Look for a division by zero, or the log or root of a number out of range.",
        )
        return values

    def _evaluate(self, node: Node, table: pd.DataFrame) -> np.ndarray:
        if node.kind == "column":
            return numbers(table, node.value, area=self.area)
        if node.kind == "constant":
            if isinstance(node.value, str):
                raise SpecificationError(f"In {self.label!r}, compare text with a column only.")
            return np.full(len(table), float(node.value))
        if node.value in (np.equal, np.not_equal) and _compares_text(node, table):
            sides = [
                id_keys(table[side.value] if side.kind == "column" else [side.value], "category")
                for side in node.arguments
            ]
            return node.value(*sides).astype(float)
        # A comparison would turn an undefined value into a plain 0, so each step is checked.
        arguments = [self._finite(self._evaluate(each, table), table) for each in node.arguments]
        if node.kind == "operator":
            return node.value(*arguments).astype(float, copy=False)
        if node.value in FUNCTIONS:
            return FUNCTIONS[node.value](*arguments)
        return self._transform(node, arguments[0])

    def _transform(self, node: Node, x: np.ndarray) -> np.ndarray:
        from formulaic.transforms import TRANSFORMS

        options = {k: list(v) if isinstance(v, tuple) else v for k, v in node.options}
        if node.value == "cr":
            options["constraints"] = "center"  # or the basis would span the intercept
        transform: Any = TRANSFORMS[node.value]
        try:
            result = transform(x, **options, _state=self.states.setdefault(node, {}))
        except (ValueError, TypeError, IndexError) as error:
            advice = " Set lower_bound= and upper_bound= to cover the census too."
            raise DataError(
                f"Cannot compute {self.label!r}: {error}{advice if 'bound' in str(error) else ''}"
            ) from None
        result = getattr(result, "__wrapped__", result)
        return np.column_stack(list(result.values())) if isinstance(result, dict) else result


class CategoricalFactor:
    """A column of labels, whose levels are sorted by their keys with the reference first."""

    def __init__(self, label: str, node: Node, table: pd.DataFrame, area: str | None) -> None:
        self.label, self.area = label, area
        inner = node if node.kind == "column" else node.arguments[0]
        self.column = inner.value if inner.kind == "column" else None
        self.computed = NumericFactor(label, inner, table, area)
        levels = id_codes(self._labels(table), label)[1]
        if len(levels) > MAX_LEVELS or len(levels) > max(30, len(table) // 2):
            raise LimitError(
                f"The term {label!r} has {len(levels):,} categories in {len(table):,} rows "
                f"({listing(levels, 3)}), so it looks like an id, or numbers read as text. A term "
                f"may have up to {MAX_LEVELS:,}, with two rows each on average. For a grouping, "
                "use a random effect such as IID(on=...)."
            )
        if node.kind == "column":
            _refuse_numbers_as_text(table, node.value, levels, area)
        if node.options:
            reference = [node.options[0][1]]
            first = match_ids(reference, levels, what=label, where="the data", noun="level")[0]
            levels = levels.take([first, *np.delete(np.arange(len(levels)), first)])
        self.levels = levels

    def codes(self, table: pd.DataFrame, what: str) -> np.ndarray:
        """The level of each row."""
        return match_ids(
            self._labels(table),
            self.levels,
            what=f"{self.label!r} in {what}",
            where="the data that the model was fitted to",
            noun="level",
        )

    def _labels(self, table: pd.DataFrame) -> pd.Series:
        if self.column is None:
            return pd.Series(self.computed.values(table), index=table.index)
        refuse_rows(
            table,
            table[self.column].isna(),
            f"Column {self.column!r} is missing",
            area=self.area,
            advice="Fill it in, give the gap a category of its own, or remove those rows.",
        )
        return table[self.column]


def learn_factor(
    label: str, node: Node, table: pd.DataFrame, area: str | None
) -> NumericFactor | CategoricalFactor:
    """A factor is categorical if C() says so, or if it is a column that does not hold numbers."""
    if node.kind == "column":
        categorical = not _holds_numbers(table[node.value])
    else:
        categorical = node.kind == "function" and node.value == "C"
    return (CategoricalFactor if categorical else NumericFactor)(label, node, table, area)


def _holds_numbers(series: pd.Series) -> bool:
    kinds = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
    return series.dtype.kind in "biufmM" or pd.api.types.infer_dtype(series) in kinds


def _compares_text(node: Node, table: pd.DataFrame) -> bool:
    if any(side.kind not in ("column", "constant") for side in node.arguments):
        return False
    return any(
        not _holds_numbers(table[side.value])
        if side.kind == "column"
        else isinstance(side.value, str)
        for side in node.arguments
    )


def _refuse_numbers_as_text(
    table: pd.DataFrame, column: str, levels: pd.Index, area: str | None
) -> None:
    """One stray word must not turn a measurement into a set of categories."""
    texts = pd.Series(id_keys(levels), dtype=object)
    bare = texts.str.replace(_DECORATION, "", regex=True)
    parsed = pd.to_numeric(bare, errors="coerce")
    measured = len(levels) > 10 or ((parsed % 1 != 0) | (bare != texts))[parsed.notna()].any()
    words, numerals = texts[parsed.isna()].tolist(), int(parsed.notna().sum())
    advice = f"If its values are categories, write C({column})."
    declared = isinstance(table[column].dtype, pd.CategoricalDtype)
    # Value labels on a few codes, such as 98 for "don't know", leave the rest as numbers.
    if declared and all(isinstance(level, str) for level in levels):
        return
    withheld = numerals > 1 and words and all(w == ":" or is_withheld(w) for w in words)
    if not declared and (withheld or (measured and parsed.notna().mean() >= 0.75)):
        try:
            numbers(table, column, area=area)
        except SAEError as error:
            raise DataError(f"{error} {advice}") from None
        raise DataError(f"Column {column!r} holds numbers as text. Convert it. {advice}")
    classes = any(_CLASS.fullmatch(word) and not is_mark(word) for word in words)
    few = numerals > len(words) or all(map(is_mark, words))
    if words and numerals > 1 and few and not classes:
        warn(
            f"Column {column!r} holds numbers, but also {listing(words, 3)}, so each of its "
            f"{len(levels)} values became a category. If it is a measurement, correct those cells "
            f"or name them in read_table's missing=. {advice}"
        )
