"""Prediction variance by source, and methods compared on it (Haslett, Isidro and Jones 2010)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_sae.census.area_table import JoinedSource
from bayes_sae.census.source import Source
from bayes_sae.data.columns import domains, numbers, require_columns
from bayes_sae.errors import DataError, SpecificationError
from bayes_sae.estimates.comparison import rank_test
from bayes_sae.frequentist.nested_error.sample import Grouping

if TYPE_CHECKING:
    from bayes_sae.models.nested_error.classical import ClassicalFit

_PARTS = ["coefficient", "area", "cluster", "household", "total"]


def decompose(
    fit: ClassicalFit, census: Any, by: Any, weights: str | None, count: str | None
) -> pd.DataFrame:
    """Stream the census, keeping sums by domain, and by domain and level of each effect."""
    model, solution = fit.model, fit.solution
    if not isinstance(by, str | list | tuple | None):
        raise SpecificationError("by must name a column or a list of columns.")
    keys = [model.area] if by is None else [by] if isinstance(by, str) else list(by)
    on = [levels.columns[0] for levels in fit.layout.levels]
    designs = filter(None, [model.design, model.variance_design])
    needed = [*keys, *on, *(column for design in designs for column in design.columns)]
    needed += filter(None, [weights, count, model.scale_factors])

    sums, sizes = [], []
    needed = [column for column in needed if column not in model.derived]
    source = JoinedSource(Source(census), model.area_tables)
    for batch in (batch for part in source.parts(needed) for batch in part):
        with batch.blamed() as table:
            matrix = model.design.build(table)
            table = table.assign(**{name: of(matrix) for name, of in model.derived.items()})
            w, k = (
                np.ones(len(table)) if column is None else numbers(table, column, positive=True)
                for column in (weights, model.scale_factors)
            )
            size = w * (1 if count is None else numbers(table, count, minimum=0, whole=True))
            noise = w * k**2 * fit.unit_variance(table)
            values = np.column_stack([np.ones(len(table)), noise, matrix])
            sums.append(_pooled([(table, values * size[:, None])], keys))
            sizes.append(_pooled([(table, size)], [*keys, *on]))
    if not sums:
        raise DataError("The census holds no units.")

    result, totals = _pooled(sums, keys)
    means = totals[:, 2:] / totals[:, :1]
    parts = {"coefficient": np.sum(means @ solution.covariance * means, axis=1)}
    names = ["area", "cluster"][-len(on) :]
    for name, column, variance in zip(names, on, solution.variances, strict=False):
        levels, size = _pooled(sizes, [*keys, column])
        parts[name] = variance * _pooled([(levels, size**2)], keys)[1] / totals[:, 0] ** 2
    parts["household"] = totals[:, 1] / totals[:, 0] ** 2
    parts["total"] = sum(parts.values())
    return result.assign(**{f"{name}_variance": values for name, values in parts.items()})


def _pooled(parts: list[Any], keys: list[str]) -> tuple[pd.DataFrame, np.ndarray]:
    """Sum (table, values) pairs over the rows that share their keys."""
    keys = list(dict.fromkeys(keys))
    table, codes = domains(pd.concat([table[keys] for table, _ in parts]), keys)
    return table, Grouping(codes).sum(np.concatenate([values for _, values in parts]))


def compare_variances(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Kruskal–Wallis tests of whether methods differ in each part of the prediction variance.

    The test treats domains as independent, which they are not, so read it as a description.

    Parameters
    ----------
    tables : dict of DataFrame
        The result of ``fit.decompose_variance`` for each method, at one level of aggregation.

    Returns
    -------
    DataFrame
        For each part and method, the ``median_variance``, the ``mean_rank`` and its ``z`` score;
        and for each part, the test's ``h`` and ``p_value``.

    Examples
    --------
    >>> low, high = (pd.DataFrame({"total_variance": v}) for v in ([1, 2, 3], [4, 5, 6]))
    >>> compare_variances({"ell": low, "iwee": high})["mean_rank"].tolist()
    [2.0, 5.0]
    """
    if not isinstance(tables, Mapping) or len(tables) < 2:
        raise SpecificationError("Give a dict of two or more results of decompose_variance.")
    for name, table in tables.items():
        require_columns(table, ["total_variance"], what=f"the table {name!r}")
    if len({len(table) for table in tables.values()}) > 1:
        raise DataError("The tables differ in length. Use the same census and by= for each.")
    rows = []
    for part in (p for p in _PARTS if all(f"{p}_variance" in t for t in tables.values())):
        values = np.array([numbers(table, f"{part}_variance") for table in tables.values()])
        rows.append(pd.DataFrame({"part": part, "method": list(tables)} | rank_test(values)))
    return pd.concat(rows, ignore_index=True)
