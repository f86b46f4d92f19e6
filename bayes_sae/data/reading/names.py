"""Column names, and which spellings mean the same column."""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

import pandas as pd

from bayes_sae.data.columns import require_columns
from bayes_sae.data.ids import DIGITS, PADDING
from bayes_sae.errors import DataError, listing

_SPELLING = str.maketrans("يك_", "یک ") | DIGITS


def tidy(text: str) -> str:
    """A column name without padding, line breaks or decomposed accents."""
    return " ".join(unicodedata.normalize("NFC", text).strip(PADDING).split())


def distinct_names(names: Sequence[str]) -> list[str]:
    """Columns that share a name are told apart by their places, as ``flag_3`` and ``flag_5``."""
    counts = Counter(names)
    found = list(names)
    for at, name in enumerate(names):
        while counts[name] > 1 and found[at] in counts:
            found[at] += f"_{at + 1}"
    return found


def match_columns(table: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Rename the columns that differ from ``names`` only in case, spaces or underscores.

    A name that nothing resembles is left for the caller to report.
    """
    renamed = {old: new for new, old in _matches(list(table.columns), list(names)).items()}
    return table.rename(columns=renamed)


def locate(present: Sequence[Any], names: Sequence[str], origin: str) -> dict[str, int]:
    """The position of the one column that each name means."""
    present = list(present)
    found = _matches(present, list(names))
    counts, places = Counter(present), {name: at for at, name in enumerate(present)}
    unclear = [found.get(name, name) for name in names if counts[found.get(name, name)] != 1]
    if unclear:
        require_columns(pd.DataFrame(columns=present), unclear, what=origin)
    return {name: places[found[name]] for name in names}


@lru_cache(maxsize=2**14)
def fold(name: Any) -> str:
    """What all spellings of a column's name have in common."""
    return tidy(str(name)).casefold().translate(_SPELLING).replace(" ", "")


def _matches(present: list[Any], names: list[str]) -> dict[str, Any]:
    known = dict.fromkeys(present)
    found = {name: name for name in names if name in known}
    for name in names:
        if name in found:
            continue
        near = [c for c in known if fold(c) == fold(name) and c not in found.values()]
        if len(near) > 1:
            raise DataError(f"The column {name!r} could be any of {listing(near)}. Use one name.")
        if near:
            found[name] = near[0]
    return found
