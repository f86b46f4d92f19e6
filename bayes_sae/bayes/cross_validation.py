"""Dealing areas into folds."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from bayes_sae.data.columns import domains, refuse_rows
from bayes_sae.data.ids import match_ids, require_unique
from bayes_sae.errors import LimitError, SpecificationError, suggestion
from bayes_sae.spatial.distances import locations
from bayes_sae.spatial.matrices import adjacency

_MOST_AREAS = 200
# Gives some areas a position along their longest extent.
Axis = Callable[[np.ndarray], np.ndarray]


def assign_folds(rows: pd.DataFrame, area: str, folds: Any, blocks: Any, seed: int) -> np.ndarray:
    """The label of each row's fold. Only a column's folds may split an area."""
    table, code = domains(rows, area)
    ids = table[area]
    if pd.api.types.is_integer(folds):
        if not 2 <= folds <= len(ids):
            raise SpecificationError(
                f"folds must lie between 2 and the {len(ids):,} observed areas, not {folds}."
            )
        if blocks is None:
            return np.random.default_rng(seed).permutation(len(ids))[code] % folds + 1
        return _bisect(np.arange(len(ids)), folds, _axis(blocks, ids, area))[code] + 1
    if blocks is not None:
        raise SpecificationError("blocks= needs a number of folds, such as folds=10.")
    if folds is None and len(ids) > _MOST_AREAS:
        raise LimitError(
            f"Leaving out each of {len(ids):,} areas takes as many fits. Use folds=10, or "
            f"folds={len(ids)} if you mean it."
        )
    labels = ids.to_numpy()[code] if folds is None else _given(rows, area, folds)
    refuse_rows(rows, pd.isna(labels), "The fold is missing", area=area)
    if len(pd.unique(labels)) < 2:
        raise SpecificationError("Cross-validation needs at least two folds, and there is one.")
    return labels


def _given(rows: pd.DataFrame, area: str, folds: Any) -> np.ndarray:
    if isinstance(folds, str):
        if folds not in rows:
            raise SpecificationError(
                f"The model uses no column {folds!r}. {suggestion(folds, rows.columns)} For any "
                f"other column, pass data.groupby({area!r})[{folds!r}].first()."
            )
        return rows[folds].to_numpy()
    if not isinstance(folds, Mapping | pd.Series):
        raise SpecificationError(
            "folds must be a whole number, a column's name, or a Series or dict of each area's "
            f"fold, not {type(folds).__name__}."
        )
    # A column of the user's table is indexed by row, which could pass for numeric ids.
    if isinstance(folds, pd.Series) and folds.index.name != area:
        raise SpecificationError(f"A Series of folds must have {area!r} as its index.")
    folds = pd.Series(folds)
    require_unique(folds.index, what="folds")
    return folds.to_numpy()[match_ids(rows[area], folds.index, where="folds")]


def _bisect(members: np.ndarray, count: int, axis: Axis) -> np.ndarray:
    """Compact blocks of nearly equal size, by cutting across the longest extent again and again."""
    labels, half = np.zeros(len(members), dtype=int), count // 2
    if half:
        order = np.argsort(axis(members), kind="stable")
        near, far = np.split(order, [len(members) * half // count])
        labels[near] = _bisect(members[near], half, axis)
        labels[far] = half + _bisect(members[far], count - half, axis)
    return labels


def _axis(blocks: Any, ids: pd.Series, area: str) -> Axis:
    if isinstance(blocks, pd.DataFrame):
        found = locations(blocks, area)
        points = found.cartesian()[match_ids(ids, found.ids, where="the map")]

        def along_points(members: np.ndarray) -> np.ndarray:
            centred = points[members] - points[members].mean(axis=0)
            return centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1]

        return along_points
    graph = adjacency(blocks, symmetric=False, user="cross_validate")
    nodes, links = match_ids(ids, graph.ids), sparse.csr_matrix(graph.weights)
    links.indices, links.indptr = (x.astype(np.int32) for x in (links.indices, links.indptr))
    _, part = connected_components(links, directed=False)

    def along_links(members: np.ndarray) -> np.ndarray:
        """Steps from one end less steps from the other, with separate parts far apart."""
        at = nodes[members]
        order = np.arange(len(at))
        steps = [np.zeros(len(at))]
        for _ in range(3):
            farthest = pd.Series(steps[-1], order).groupby(part[at]).idxmax().to_numpy()
            walk = dijkstra(
                links, False, at[farthest].astype(np.int32), unweighted=True, min_only=True
            )
            steps.append(walk[at])
        return 4.0 * len(part) * part[at] + steps[-2] - steps[-1] + steps[-2] / len(part)

    return along_links
