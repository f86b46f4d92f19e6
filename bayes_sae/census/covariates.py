"""Whether the survey and the census measure their covariates alike."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.census.area_table import AreaTable, JoinedSource
from bayes_sae.census.source import Source
from bayes_sae.data.columns import numbers, refuse_rows, require_columns
from bayes_sae.data.design import Design
from bayes_sae.data.ids import id_keys
from bayes_sae.errors import DataError


class _Tally:
    """Weighted moments of numeric columns and totals of categories, batch by batch."""

    def __init__(self, design: Design, origins: dict[str, float]) -> None:
        self._design, self._origins = design, origins
        self._sums = {column: np.zeros(2) for column in origins}
        self.categories: dict[str, dict[str, float]] = {c: {} for c in design.categories}
        self.weight = 0.0

    def add(self, table: pd.DataFrame, w: np.ndarray) -> None:
        self.weight += w.sum()
        for column, origin in self._origins.items():
            values = numbers(table, column) - origin
            self._sums[column] += w @ values, w @ values**2
        for column, totals in self.categories.items():
            codes, levels = pd.factorize(table[column])
            refuse_rows(table, codes < 0, f"Column {column!r} is missing")
            for level, total in zip(id_keys(levels, column), np.bincount(codes, w), strict=True):
                totals[level] = totals.get(level, 0.0) + total

    def moments(self, column: str, category: str | None) -> tuple[float, float]:
        if category is not None:
            share = min(self.categories[column].get(category, 0.0) / self.weight, 1.0)
            return share, np.sqrt(share * (1 - share))
        first, second = self._sums[column] / self.weight
        return self._origins[column] + first, np.sqrt(max(second - first**2, 0.0))


def _weights(table: pd.DataFrame, *columns: str | None) -> np.ndarray:
    factors = [numbers(table, column, minimum=0) for column in columns if column]
    return np.prod([np.ones(len(table)), *factors], axis=0)


def compare_covariates(
    design: Design,
    survey: pd.DataFrame,
    census: Any,
    *,
    survey_weights: str | None = None,
    weights: str | None = None,
    count: str | None = None,
    covariates: Sequence[AreaTable] = (),
    read_options: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Means, SDs and category shares in the survey and the census (Haslett, Isidro and Jones 2010).

    ``difference`` is the survey's mean less the census's, in pooled SDs. A row ``differs`` if that
    passes 0.1 and three standard errors of a simple random sample, if a category is in one source
    only, or if a number's SDs differ by a factor above 1.25. This is a screen, not a test.
    """
    require_columns(survey, design.columns, what="the survey")
    numeric = [column for column in design.columns if column not in design.categories]
    origins = {column: float(numbers(survey, column).mean()) for column in numeric}
    sample, population = _Tally(design, origins), _Tally(design, origins)
    w = _weights(survey, survey_weights)
    sample.add(survey, w)
    needed = [*design.columns, *filter(None, [weights, count])]
    for part in JoinedSource(Source(census, options=read_options), covariates).parts(needed):
        for batch in part:
            with batch.blamed() as table:
                population.add(table, _weights(table, weights, count))
    if design.columns and not population.weight:
        raise DataError("The census holds no units.")
    rows = []
    for column in design.columns:
        levels = {*sample.categories.get(column, ()), *population.categories.get(column, ())}
        for category in sorted(levels) or [None]:
            moments = (*sample.moments(column, category), *population.moments(column, category))
            rows.append((column, category, *moments))
    names = ["covariate", "category", "survey_mean", "survey_sd", "census_mean", "census_sd"]
    found = pd.DataFrame(rows, columns=names)
    sds, means = found[["survey_sd", "census_sd"]], found[["survey_mean", "census_mean"]]
    change = means["survey_mean"] - means["census_mean"]
    found["difference"] = (change / (sds**2).mean(axis=1) ** 0.5).where(change != 0, 0.0)
    one_sided = (means == 0).any(axis=1)
    unlike = sds.max(axis=1) > 1.25 * sds.min(axis=1)
    threshold = max(0.1, 3 * np.sqrt(w @ w) / w.sum())
    found["differs"] = (found["difference"].abs() > threshold) | one_sided.where(
        found["category"].notna(), unlike
    )
    return found
