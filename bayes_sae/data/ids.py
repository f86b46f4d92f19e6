"""Ids of areas and levels of categories: when two are the same, and how tables are matched."""

import datetime
import re
import unicodedata
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.errors import DataError, listing, plural, warn

# Arabic-Indic, Persian, Devanagari, Bengali, Thai and full-width digits.
DIGITS = {
    zero + digit: str(digit)
    for zero in (0x0660, 0x06F0, 0x0966, 0x09E6, 0x0E50, 0xFF10)
    for digit in range(10)
}
# Spaces, and the invisible marks that right-to-left text leaves around a value.
PADDING = " \t\r\n\u00a0\u2007\u2009\u202f\u3000\u200b\u200e\u200f\u061c\u202a\u202b\u202c\ufeff"
# Arabic keyboards and Windows-1256 spell Persian yeh and kaf with other characters.
_PERSIAN = str.maketrans("يىك", "ییک")
_TYPOGRAPHY = _PERSIAN | str.maketrans("’‘–—", "''--", "\u200c")
_WHOLE_WITH_POINT = re.compile(r"-?(0|[1-9][0-9]*)\.0")
_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?")


def id_keys(values: Any, what: str = "area") -> np.ndarray:
    """Canonical text of each id: 1, 1.0, "1" and " 1 " all give "1"; "01001" stays as it is."""
    codes, keys, _ = _factorise(values, what)
    return keys[codes]


def id_codes(
    values: Any, what: str = "area", *, quiet: bool = False
) -> tuple[np.ndarray, pd.Index]:
    """The position of each value among the sorted distinct ids, and those ids.

    Unless ``quiet``, ids that look like two spellings of one get a warning.
    """
    codes, keys, distinct = _factorise(values, what)
    if distinct.dtype.kind in "iu":  # One spelling each, and in the order of their keys.
        ascending = distinct.argsort()
        return np.argsort(ascending)[codes], distinct.take(ascending)
    if not quiet and distinct.dtype.kind not in "bfmM":
        _warn_of_twins(keys, distinct.name)
    # Where one id has several spellings, the choice among them must not follow the row order.
    chosen: dict[str, int] = {}
    for at, key in enumerate(keys):
        if key not in chosen or _spelling(distinct[at]) < _spelling(distinct[chosen[key]]):
            chosen[key] = at
    order = sorted(chosen, key=_sort_key)
    rank = {key: at for at, key in enumerate(order)}
    ranks = np.array([rank[key] for key in keys], dtype=np.intp)
    return ranks[codes], distinct.take([chosen[key] for key in order])


def sorted_ids(values: Any) -> pd.Index:
    """The distinct ids as the user wrote them, in an order that depends on their keys alone."""
    return id_codes(values)[1]


def match_ids(
    ids: Any,
    known: Any,
    *,
    what: str = "the data",
    where: str = "the neighbour graph",
    noun: str = "area",
    missing_ok: bool = False,
) -> np.ndarray:
    """The position in ``known`` of each id; -1 for an absent one, if ``missing_ok``."""
    codes, keys, _ = _factorise(ids, noun)
    known_keys = id_keys(known, noun)
    lookup = pd.Index(known_keys, dtype=object)
    if not lookup.is_unique:
        require_unique(known_keys, what=where)
    positions = lookup.get_indexer(pd.Index(keys, dtype=object))
    if not missing_ok and (positions < 0).any():
        absent = sorted(set(keys[positions < 0]), key=_sort_key)
        verb = "is" if len(absent) == 1 else "are"
        raise DataError(
            f"{plural(len(absent), noun)} of {what} {verb} not in {where}: {listing(absent)}. "
            + _near_misses(absent, list(known_keys), where)
        )
    return positions[codes]


def require_unique(ids: Any, *, what: str) -> None:
    """Refuse ids that occur more than once."""
    keys = pd.Index(id_keys(ids), dtype=object)
    repeated = sorted(set(keys[keys.duplicated()]), key=_sort_key)
    if repeated:
        verb = "occurs" if len(repeated) == 1 else "occur"
        raise DataError(
            f"{plural(len(repeated), 'id')} {verb} more than once in {what}: {listing(repeated)}. "
            "Each needs exactly one row; if ids restart in every region, join the two codes."
        )


def loosely(text: str) -> str:
    """Text without its case, accents, spacing and punctuation, for finding near misses."""
    letters = unicodedata.normalize("NFKD", text.casefold()).translate(_PERSIAN)
    return "".join(letter for letter in letters if letter.isalnum())


def _warn_of_twins(keys: np.ndarray, column: Any) -> None:
    spellings: dict[str, set[str]] = {}
    for key in keys:
        # Accents are not folded, as they alone tell many Vietnamese places apart.
        plain = key.lstrip("0") if key.isdecimal() else "".join(key.casefold().split())
        if not plain.isascii():
            plain = unicodedata.normalize("NFKC", plain).translate(_TYPOGRAPHY)
        spellings.setdefault(plain.rstrip(".*†"), set()).add(key)
    twins = sorted(sorted(group) for group in spellings.values() if len(group) > 1)
    if twins:
        shown = "; ".join(" and ".join(map(repr, group[:3])) for group in twins[:4])
        more = f"; and {len(twins) - 4:,} more" if twins[4:] else ""
        warn(
            f"Some {'ids' if column is None else f'values of {column!r}'} differ only in case, "
            f"spacing, punctuation or leading zeros: {shown}{more}. They are treated as different. "
            "If they mean the same, spell them alike."
        )


def _factorise(values: Any, what: str) -> tuple[np.ndarray, np.ndarray, pd.Index]:
    """Codes, the key of each distinct value (keys may repeat), and the distinct values."""
    if not isinstance(values, pd.Series | pd.Index):
        typed = isinstance(values, np.ndarray | pd.api.extensions.ExtensionArray)
        values = pd.Series(values if typed else list(values))
    codes, distinct = pd.factorize(values)
    if isinstance(distinct, pd.CategoricalIndex):
        distinct = distinct.astype(distinct.categories.dtype)
    distinct = distinct.rename(values.name) if distinct.nlevels == 1 else distinct
    keys = np.empty(len(distinct), dtype=object)
    if distinct.dtype.kind in "iu":
        keys[:] = list(map(str, distinct.tolist()))
    else:
        keys[:] = [_key(value, what) for value in distinct.to_numpy()]
    blank = np.append(keys == "", True)[codes]
    if blank.any():
        rows = values.index[blank] if isinstance(values, pd.Series) else np.flatnonzero(blank)
        column = "" if values.name in (None, what) else f" (column {values.name!r})"
        raise DataError(
            f"The {what} id{column} is missing in {plural(len(rows), 'row')}: {listing(rows)}. "
            "Fill it in, or remove those rows."
        )
    return codes, keys, distinct


def _key(value: Any, what: str) -> str:
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    if isinstance(value, str):
        text = value.strip(PADDING)
        if not text.isascii():
            text = unicodedata.normalize("NFC", text).translate(DIGITS)
        return text[:-2] if text.endswith(".0") and _WHOLE_WITH_POINT.fullmatch(text) else text
    if isinstance(value, int | np.integer | np.bool_):
        return str(int(value))
    if isinstance(value, float | np.floating) and float(value).is_integer():
        if abs(float(value)) > 2.0 ** (np.finfo(type(value)).nmant + 1):
            raise DataError(
                f"The {what} id {value} is stored as a floating-point number too long to keep "
                "its last digits, so different ids may have merged. Store ids as text."
            )
        return str(int(value))
    if isinstance(value, Decimal):
        return format(value.normalize(), "f")
    if isinstance(value, datetime.date | np.datetime64):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    return str(value)


def _spelling(value: Any) -> tuple[bool, int, str]:
    # Numbers tie, because factorising has already kept whichever of 1 and 1.0 came first.
    return (True, len(value), value) if isinstance(value, str) else (False, 0, "")


def _sort_key(key: str) -> tuple[int, Decimal | int, str]:
    return (0, Decimal(key), key) if _NUMBER.fullmatch(key) else (1, 0, key)


def _near_misses(absent: list[str], known: list[str], where: str) -> str:
    causes = {
        "leading zeros may have been lost when a table was saved": lambda key: key.lstrip("0"),
        "they differ only in upper and lower case": str.casefold,
        "they differ only in spaces, punctuation, accents or letter forms": loosely,
    }
    where = where[:1].upper() + where[1:]
    for cause, fold in causes.items():
        folded = {fold(key): key for key in known}
        for key in absent:
            if fold(key) in folded:
                return f"{where} has {folded[fold(key)]!r} for {key!r}; {cause}."
    return f"{where} has {listing(known, 5)}." if known else f"{where} is empty."
