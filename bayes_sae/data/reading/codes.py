"""Numbers that stand for a missing value: those that the user declares, and suspects."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_sae.data.reading.options import Options
from bayes_sae.errors import listing, warn

# 9, 98, 9996, 777, 999.9, 99.99; below zero also -1, -66 and the US Census Bureau's -666666666.
_HIGH = re.compile(r"[789]|9{1,2}[5-9]|9{3,}\d|7{2,}|8{2,}|9{2,}\.9*[89]")
_LOW = re.compile(r"([1-9])\1*|9+[5-8]|9{2,}\.9+")
_UNMISTAKABLE = 111_111_111
# Fewer values than these say too little about what is usual, beside a long code or a short one.
_FEW, _FEW_FOR_SHORT = 3, 20


def without_declared(series: pd.Series, missing: Sequence[str]) -> pd.Series:
    """Blank the values that the user says are missing; -99 covers -99.0."""
    if not missing or series.dtype.kind == "b":
        return series
    codes = pd.to_numeric(pd.Series(missing), errors="coerce").dropna().tolist()
    if series.dtype.kind == "f":
        # 999.9 in single precision is another number, also once it has been widened.
        with np.errstate(over="ignore"):
            marked = series.isin([*codes, *np.array(codes, np.float32).tolist()])
    else:
        marked = series.isin(codes if series.dtype.kind in "iu" else [*missing, *codes])
    if not marked.any():
        return series
    series = series.mask(marked)
    categories = isinstance(series.dtype, pd.CategoricalDtype)
    return series.cat.remove_unused_categories() if categories else series


def warn_of_codes(table: pd.DataFrame, options: Options, origin: str, told: set[str]) -> None:
    """Name the columns that seem to hold missing codes, unless they are in ``told`` already."""
    found = {}
    for name, series in table.items():
        name = str(name)
        asked = name not in told and options.needs(name) and not options.missing.has_none(name)
        if asked and series.dtype.kind in "iuf" and (codes := suspects(series)):
            found[name] = codes
    if not found:
        return
    told.update(found)
    shown = dict(list(found.items())[:8])
    held = "; ".join(f"{name!r} holds {listing(codes)}" for name, codes in shown.items())
    more = f"; and so do {len(found) - len(shown):,} more columns" if found != shown else ""
    warn(
        f"In {origin}, column {held}{more}. These look like codes for a missing value, but were "
        f"kept as numbers. Blank them with missing={shown!r}, or confirm that they are real with "
        f"missing={ {next(iter(shown)): []}!r}."
    )


def suspects(series: pd.Series) -> list[float]:
    """The values at either end of a column that are spelt like codes, and stand apart."""
    plain = isinstance(series.dtype, np.dtype)  # Then NumPy is several times quicker than pandas.
    held = series.to_numpy() if plain else series.to_numpy(float, na_value=np.nan)
    if not len(held):
        return []
    least, most = float(np.fmin.reduce(held)), float(np.fmax.reduce(held))
    if not (_is_code(most) and most > 0) and not (_is_code(least) and least < 0):
        return []
    values, counts = np.unique(series.dropna().to_numpy(dtype=float), return_counts=True)
    low = _run(values, -1)
    high = _run(values[::-1], 1)
    # A real value may be spelt like a code too, so the longest run that stands apart is taken.
    for top in range(high, 0, -1):
        if _apart_above(values[low:], counts[low:], top):
            break
    else:
        top = 0
    end = len(values) - top
    bottom = next((k for k in range(low, 0, -1) if _apart_below(values[:end], counts[:end], k)), 0)
    codes = [float(_spelling(value)) for value in (*values[:bottom], *values[end:])]
    return [int(code) if code.is_integer() else code for code in codes]


def _spelling(value: float) -> str:
    return f"{value:.0f}" if value.is_integer() else f"{value:.7g}"


def _is_code(value: float) -> bool:
    return (_HIGH if value > 0 else _LOW).fullmatch(_spelling(abs(value))) is not None


def _run(values: np.ndarray, sign: int) -> int:
    """How many values from the start have this sign, and are spelt like codes."""
    plain = (at for at, value in enumerate(values) if value * sign <= 0 or not _is_code(value))
    return next(plain, len(values))


def _apart_above(values: np.ndarray, counts: np.ndarray, size: int) -> bool:
    code, times = values[-size], counts[-size:].sum()
    rest, others = values[:-size], counts[:-size].sum()
    if len(rest) < 2 or others < _FEW:
        return False
    reach = np.abs(rest).max()
    if code < 10:
        return bool(values[-1] < 10 and others >= _FEW_FOR_SHORT and times > 1 and code > 2 * reach)
    if code < 100 and times == 1:
        return bool(code > 95 and code > 3 * reach)
    # A long code may lie just above the real values, where only its frequency gives it away.
    heaped = code > 9000 and counts[-size:].max() >= max(_FEW, 3 * np.median(counts[:-size]))
    return bool(code > 2 * reach or heaped)


def _apart_below(values: np.ndarray, counts: np.ndarray, size: int) -> bool:
    code, times = -values[size - 1], counts[:size].sum()
    rest, others = values[size:], counts[size:].sum()
    if code >= _UNMISTAKABLE and not (rest < -code / 2).any():
        return True
    if len(rest) < 2 or others < _FEW:
        return False
    if rest[0] < 0:
        return bool(code > 90 and code > 3 * -rest[0] and code > rest[-1])
    if code > 10:
        return bool(code > 60 or times > 1)
    # Changes and scores are really below 0 at times, but not in a heap, nor apart from the rest.
    typical, many = np.median(np.repeat(rest, counts[size:])), others >= _FEW_FOR_SHORT
    heaped = counts[:size].max() >= max(2, others / 50)
    if code >= 7:
        return bool(typical > 20 or (heaped and many))
    from_one = size == 1 and rest[0] == 1 and len(rest) > 2 and counts[0] > 2
    return bool(typical > 200 or (heaped and (typical > 20 or (many and from_one))))
