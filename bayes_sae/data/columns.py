"""Checks on the columns of a table, and a row order that does not depend on the input's."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.data.ids import id_codes
from bayes_sae.data.marks import DASHES, is_withheld
from bayes_sae.errors import DataError, listing, plural, suggestion


def require_columns(table: Any, names: str | Iterable[Any], *, what: str = "the data") -> None:
    """Refuse a table that lacks one of the columns or has it twice."""
    if not isinstance(table, pd.DataFrame):
        raise DataError(
            f"Expected a DataFrame for {what}, not {type(table).__name__}. "
            "Read files with read_table."
        )
    present = list(table.columns)
    for name in _names(names):
        if name not in present:
            in_index = name is not None and name in table.index.names
            advice = "It is the index; call reset_index()." if in_index else ""
            raise DataError(
                f"There is no column {name!r} in {what}. {advice or suggestion(name, present)}"
            )
        if present.count(name) > 1:
            raise DataError(f"More than one column of {what} is called {name!r}. Rename them.")


def refuse_rows(
    table: pd.DataFrame, bad_mask: Any, problem: str, *, area: str | None = None, advice: str = ""
) -> None:
    """Raise "<problem> in 2 rows (3, 7), of areas ... <advice>" if any row is marked."""
    bad = np.asarray(bad_mask, dtype=bool)
    if not bad.any():
        return
    message = f"{problem.rstrip('.')} in {plural(int(bad.sum()), 'row')} "
    message += f"({listing(table.index[bad])})"
    if area is not None and area in table.columns:
        areas = table[area][bad].drop_duplicates().tolist()
        message += f", of {'area' if len(areas) == 1 else 'areas'} {listing(areas)}"
    raise DataError(f"{message}. {advice}".strip())


def numbers(
    table: pd.DataFrame,
    column: str,
    *,
    area: str | None = None,
    missing_ok: bool = False,
    minimum: float | None = None,
    positive: bool = False,
    whole: bool = False,
) -> np.ndarray:
    """A column as a new array of finite floats, with NaN for missing values if allowed."""
    require_columns(table, [column])
    series = table[column]

    def refuse(bad: np.ndarray, problem: str, advice: str = "", show: bool = True) -> None:
        if bad.any():
            shown = f" ({listing(series[bad].drop_duplicates().tolist(), 3)})" if show else ""
            refuse_rows(table, bad, f"Column {column!r} {problem}{shown}", area=area, advice=advice)

    if series.dtype.kind in "mMc":
        raise DataError(f"Column {column!r} holds {series.dtype} values. Convert it to numbers.")
    if series.dtype.kind not in "biuf":
        parsed = pd.to_numeric(series.astype(object), errors="coerce")
        odd = (parsed.isna() & series.notna()).to_numpy()
        refuse(odd, "holds text that is not a number", text_advice(series[odd]))
    else:
        parsed = series
    values = parsed.to_numpy(dtype=float, na_value=np.nan, copy=True)
    if not np.isfinite(values).all():
        refuse(np.isinf(values), "is infinite", show=False)
        if not missing_ok:
            refuse(np.isnan(values), "is missing", "Fill it in, or remove those rows.", False)
    if positive:
        refuse(values <= 0, "must be positive, but is zero or negative")
    if minimum is not None:
        refuse(values < minimum, "is negative" if minimum == 0 else f"is below {minimum:g}")
    if whole:
        rounded = np.round(values)
        refuse(np.abs(values - rounded) > 1e-9, "must hold whole numbers, but is fractional")
        return rounded
    return values


def text_advice(cells: pd.Series) -> str:
    """What to do about text among numbers."""
    distinct = cells.drop_duplicates().tolist()
    if any(is_withheld(cell) or str(cell).startswith(("<", "≤")) for cell in distinct):
        return (
            "Withheld values are usually the small ones, so treating them as missing biases the "
            "rest. A GLMM takes withheld counts as its response, with censored=. Elsewhere fill "
            "them in, or name the mark in read_table's missing= if size is not why they are hidden."
        )
    if any(cell in DASHES for cell in distinct):
        return "Name the dash in read_table's zero= if it stands for 0, or else in missing=."
    return "Correct it, or name it in read_table's missing= if it marks a missing value."


def canonical_rows(
    table: pd.DataFrame, keys: str | Sequence[str], columns: Iterable[str]
) -> pd.DataFrame:
    """A copy of the named columns, sorted so that any order of the input gives the same rows."""
    keys = _names(keys)
    names = list(dict.fromkeys([*keys, *_names(columns)]))
    require_columns(table, names)
    if len(table) == 0:
        raise DataError("The table has no rows.")
    geometry = getattr(table, "active_geometry_name", None)
    ranks = [
        id_codes(table[name], name, quiet=True)[0] if name in keys else _ranks(table[name])
        for name in names
        if name != geometry
    ]
    if geometry in table.columns and geometry not in names:
        names.append(geometry)
    order = np.lexsort(ranks[::-1]) if ranks else np.arange(len(table))
    return table[names].iloc[order].copy()


def domains(table: pd.DataFrame, by: str | Sequence[str]) -> tuple[pd.DataFrame, np.ndarray]:
    """The distinct combinations of the key columns, sorted, and each row's position among them."""
    names = list(dict.fromkeys(_names(by)))
    require_columns(table, names)
    coded = {name: id_codes(table[name], name) for name in names}
    codes, first = np.zeros(len(table), dtype=np.intp), np.zeros(1, dtype=np.intp)
    for column, levels in coded.values():
        _, first, codes = np.unique(
            codes * len(levels) + column, return_index=True, return_inverse=True
        )
    keys = {name: levels.take(column[first]) for name, (column, levels) in coded.items()}
    return pd.DataFrame(keys, index=pd.RangeIndex(len(first))), codes


def _names(names: str | Iterable[Any] | None) -> list[Any]:
    return [] if names is None else [names] if isinstance(names, str) else list(names)


def _ranks(series: pd.Series) -> np.ndarray:
    """Values to sort by, which order 2 and 10 alike whether they are numbers or text."""
    if series.dtype.kind in "biuf":
        return series.to_numpy(dtype=float, na_value=np.nan)
    # Missing values sort last here; whether they are allowed is for the caller to say.
    present = (series.notna() & (series.astype(str).str.strip() != "")).to_numpy()
    ranks = np.full(len(series), np.nan)
    ranks[present] = id_codes(series[present], str(series.name), quiet=True)[0]
    return ranks
