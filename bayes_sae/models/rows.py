"""The rows that a model keeps of the user's table."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from bayes_sae.data.columns import canonical_rows, require_columns
from bayes_sae.data.formula import expand_dot
from bayes_sae.data.ids import match_ids, sorted_ids
from bayes_sae.effects import Effect, Varying, graph_areas
from bayes_sae.errors import listing, plural, warn

_POSITION = "position in the table"
_PLAIN = {"string", "integer", "floating", "mixed-integer-float", "boolean", "date", "empty"}


def written_out(
    formula: str,
    table: pd.DataFrame,
    area: str,
    effects: Sequence[Effect],
    *used: str | None,
    joined: Sequence[pd.DataFrame] = (),
) -> str:
    """The formula with ``.`` written out, less the shapes and the columns that have other jobs."""
    require_columns(table, [area])
    keyed = (effect.effect if isinstance(effect, Varying) else effect for effect in effects)
    keys = [column for effect in keyed for column in effect.columns(area)]
    kinds = {name: kind for each in (table, *joined) for name, kind in each.dtypes.items()}
    shapes = [name for name, kind in kinds.items() if kind.name == "geometry"]
    return expand_dot(formula, list(kinds), [area, *keys, *shapes, *filter(None, used)])


def absent_areas(effects: Sequence[Effect], table: pd.DataFrame, area: str) -> pd.Index:
    """The areas that the effects' graphs hold and the table lacks."""
    known = graph_areas(effects, area)
    return known[match_ids(known, sorted_ids(table[area]), missing_ok=True) < 0]


def warn_of_absent(absent: pd.Index, response: str) -> None:
    if len(absent):
        warn(
            f"{plural(len(absent), 'area')} of the map will get no estimate, as the data have no "
            f"row there: {listing(absent)}. Add rows with covariates and a blank {response}."
        )


def sorted_rows(
    table: pd.DataFrame, keys: Sequence[str], columns: Iterable[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The columns in use in canonical order, and those with every other that can name a group."""
    require_columns(table, keys)
    numbered = table.copy().assign(**{_POSITION: np.arange(len(table))})
    used = canonical_rows(numbered, keys, [*columns, _POSITION])
    order = used.pop(_POSITION).to_numpy()
    single = ~table.columns.duplicated(keep=False)
    kept = [
        alone and (name in used or (isinstance(name, str) and _is_plain(table[name])))
        for name, alone in zip(table.columns, single, strict=True)
    ]
    return used, table.iloc[order, np.flatnonzero(kept)].copy()


def _is_plain(column: pd.Series) -> bool:
    """Whether it holds numbers, text, dates or categories, which a saved fit can keep."""
    if isinstance(column.dtype, pd.CategoricalDtype | pd.PeriodDtype):
        return True
    return column.dtype.kind in "biufM" or pd.api.types.infer_dtype(column) in _PLAIN
