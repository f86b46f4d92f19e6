"""The rows that an estimate uses. Those left out still count in the design."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.data.columns import domains, numbers, refuse_rows, require_columns
from bayes_sae.data.ids import id_keys, match_ids
from bayes_sae.errors import DataError, SpecificationError, choose, warn
from bayes_sae.survey.variance import Variance

_KEEP_ROWS = "Keep those rows, as removing them can remove clusters and shrink the standard errors"


@dataclass(frozen=True, eq=False)
class Selected:
    """The rows in use, with their design. A domain stays listed if it loses all its rows."""

    data: pd.DataFrame
    weights: np.ndarray
    variance: Variance
    domains: pd.DataFrame
    codes: np.ndarray
    omitted: np.ndarray  # the weights of the rows that lack an item


@dataclass(frozen=True, eq=False)
class Rows:
    """A whole sample, and which of its rows are ``inside`` the subpopulation."""

    data: pd.DataFrame
    weights: np.ndarray
    inside: np.ndarray
    omit: bool

    @classmethod
    def of(cls, data: pd.DataFrame, weights: str, subpopulation: Any, missing: str) -> "Rows":
        omit = choose({"refuse": False, "omit": True}, missing, "treatment of missing items")
        inside = _members(data, subpopulation, omit)
        values = numbers(data, weights, minimum=0, missing_ok=True)
        advice = f"{_KEEP_ROWS}: give 0 as the weight of a row that stands for nobody."
        refuse_rows(
            data, inside & np.isnan(values), f"Column {weights!r} is missing", advice=advice
        )
        values = np.nan_to_num(values)
        if not values[inside].any():
            among = "" if inside.all() else " of the subpopulation"
            raise DataError(f"No row{among} has a positive weight in column {weights!r}.")
        return cls(data, values, inside, omit)

    @property
    def is_subpopulation(self) -> bool:
        return not self.inside.all()

    def select(self, variance: Variance, keys: list[str], items: list[str]) -> Selected:
        """The rows of the subpopulation that have a weight, their keys and every item."""
        require_columns(self.data, keys + items)
        wanted = self.inside & (self.weights > 0)
        blank = {name: _blank(self.data[name]) for name in keys + items}
        if not self.omit:
            for name, lacking in blank.items():
                _refuse_blank(self.data, wanted & lacking, name, next(iter(keys), None))
        placed = self.inside & ~np.any([blank[key] for key in keys], axis=0)
        used = wanted & ~np.any(list(blank.values()), axis=0)
        if not used.any():
            raise DataError(f"No row of positive weight has all of {', '.join(blank)}.")
        listed, codes = domains(self.data[keys][placed], keys)
        rows = np.flatnonzero(used)
        data = self.data
        if not used.all():
            data, variance = data.iloc[rows], variance.restricted(rows)
        omitted = self.weights[wanted & ~used]
        return Selected(data, self.weights[rows], variance, listed, codes[used[placed]], omitted)

    def question_rescaling(self) -> None:
        """A total needs weights that count the population, which those of mean one do not."""
        positive = self.weights[self.weights > 0]
        if positive.mean() < 1.1 and positive.min() < 0.9:
            warn(
                f"The weights average {positive.mean():.3g}, so they were rescaled, and Σ w y is "
                "not the population's total. Give population= and size=, or weights that add to "
                "the population."
            )


def _blank(column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "biufmM":
        return column.isna().to_numpy()
    codes, distinct = pd.factorize(column)
    return np.array([*(isinstance(v, str) and not v.strip() for v in distinct), True])[codes]


def _refuse_blank(data: pd.DataFrame, bad: np.ndarray, name: str, area: str | None) -> None:
    advice = f"{_KEEP_ROWS}. Fill it in, or give Survey missing='omit' to estimate without them."
    area = None if area == name else area
    refuse_rows(data, bad, f"Column {name!r} is missing", area=area, advice=advice)


def _members(data: pd.DataFrame, subpopulation: Any, omit: bool) -> np.ndarray:
    inside = np.ones(len(data), bool)
    if subpopulation is None:
        return inside
    if isinstance(subpopulation, str):
        marks = numbers(data, subpopulation, missing_ok=True)
        refuse_rows(
            data,
            ~np.isnan(marks) & ~np.isin(marks, (0, 1)),
            f"Column {subpopulation!r} is neither true nor false",
            advice=f"Name the values to keep, as in subpopulation={{{subpopulation!r}: [2]}}.",
        )
        data, subpopulation = data[[]].assign(**{subpopulation: marks}), {subpopulation: 1}
    if not isinstance(subpopulation, Mapping):
        raise SpecificationError(
            "subpopulation is the name of a column of true and false, or {column: values}. Make "
            "a condition a column first: data.assign(adult=data['age'] >= 18)."
        )
    require_columns(data, list(subpopulation))
    blank = {name: _blank(data[name]) for name in subpopulation}
    for name, value in subpopulation.items():
        wanted = list(value) if pd.api.types.is_list_like(value) else [value]
        known = ~blank[name]
        have = id_keys(data[name][known], name)
        match_ids(
            wanted, pd.unique(have), what="subpopulation=", where=f"column {name!r}", noun="value"
        )
        inside[known] &= np.isin(have, id_keys(wanted))
    for name, lacking in blank.items():
        if not omit:
            _refuse_blank(data, inside & lacking, name, None)
        inside &= ~lacking
    return inside
