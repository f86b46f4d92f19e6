"""Between libpysal's graphs and sparse matrices whose rows have known ids."""

import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_sae.data.ids import id_codes, match_ids, require_unique
from bayes_sae.errors import DataError, SpecificationError, listing, plural, warn
from bayes_sae.spatial.deferred import Deferred, source_of

if TYPE_CHECKING:
    from libpysal.graph import Graph

GRAPH = "the neighbour graph"


@dataclass(frozen=True, eq=False)
class Adjacency:
    """Neighbour weights. Row and column i belong to ``ids[i]``; an island's row is empty."""

    ids: pd.Index
    weights: sparse.csr_array

    @classmethod
    def from_links(cls, ids: Any, source: Any, target: Any, weight: Any = 1.0) -> "Adjacency":
        """Check and sort directed links, whose ends are positions in ``ids``."""
        ids = pd.Index(ids)
        if not len(ids):
            raise DataError("The neighbour graph has no areas.")
        require_unique(ids, what=GRAPH)
        source, target = np.asarray(source, dtype=np.intp), np.asarray(target, dtype=np.intp)
        weight = np.broadcast_to(np.asarray(weight, dtype=float), source.shape)
        # libpysal writes an island as a link to itself with weight 0.
        kept = weight != 0
        source, target, weight = source[kept], target[kept], weight[kept]
        repeated = pd.Index(source * len(ids) + target).duplicated()
        for bad, problem, advice in [
            (~np.isfinite(weight), "a missing or infinite weight", "Weights must be numbers."),
            (weight < 0, "a negative weight", "Weights must be 0 or more."),
            (source == target, "a link to itself", "Remove those links (a matrix's diagonal)."),
            (repeated, "the same neighbour twice", "List each neighbour once."),
        ]:
            if bad.any():
                areas = ids[np.unique(source[bad])]
                raise DataError(
                    f"The neighbour graph gives {plural(len(areas), 'area')} {problem}: "
                    f"{listing(areas)}. {advice}"
                )
        place, ordered = id_codes(ids)
        weights = sparse.csr_array((weight, (place[source], place[target])), (len(ids), len(ids)))
        weights.sort_indices()
        return cls(ordered.rename(None), weights)

    @property
    def islands(self) -> np.ndarray:
        """Which areas have no neighbour."""
        return np.diff(self.weights.indptr) == 0

    def rows_of(self, areas: Any) -> np.ndarray:
        """The row of each area in a table that must hold exactly the graph's areas, once each."""
        require_unique(areas, what="the data")
        rows = np.full(len(self.ids), -1)
        rows[match_ids(areas, self.ids)] = np.arange(len(areas))
        if len(absent := self.ids[rows < 0]):
            raise DataError(
                f"The data have no row for {plural(len(absent), 'area')} of the neighbour graph: "
                f"{listing(absent)}. Add the rows, or cut the graph down with graph.subgraph(ids)."
            )
        return rows

    def components(self) -> np.ndarray:
        """The connected component of each area, whatever the direction of the links."""
        from scipy.sparse.csgraph import connected_components

        return connected_components(self.weights, directed=False)[1]

    def to_graph(self) -> "Graph":
        """A libpysal graph, whose ``sparse`` matrix is in the order of ``ids``."""
        return (
            self._graph()
            if "libpysal" in sys.modules
            else cast("Graph", Deferred(self, self._graph))
        )

    def _graph(self) -> "Graph":
        from libpysal.graph import Graph

        links, islands = self.weights.tocoo(), np.flatnonzero(self.islands)
        source, target = np.r_[links.row, islands], np.r_[links.col, islands]
        weight = np.r_[links.data, np.zeros(len(islands))]
        order = np.lexsort((target, source))
        index = pd.MultiIndex(
            [self.ids, self.ids], [source[order], target[order]], names=["focal", "neighbor"]
        )
        return Graph(pd.Series(weight[order], index, name="weight"), is_sorted=True)


def adjacency(graph: Any, *, symmetric: bool, user: str) -> Adjacency:
    """The checked weights of a libpysal ``Graph`` or ``W``, or of an ``Adjacency``.

    With ``symmetric``, asymmetric weights are made symmetric, with a warning that names ``user``.
    """
    graph = source_of(graph)
    found = graph if isinstance(graph, Adjacency) else _read(graph, user)
    return _symmetrised(found, user) if symmetric else found


def row_standardised(weights: sparse.csr_array) -> sparse.csr_array:
    """Scale each row to sum to 1. An island's row stays 0."""
    totals = weights.sum(axis=1)
    return sparse.csr_array(sparse.diags_array(1 / np.where(totals > 0, totals, 1)) @ weights)


def binary(weights: sparse.csr_array) -> sparse.csr_array:
    """1 for every link, whatever its weight."""
    return sparse.csr_array(weights != 0, dtype=float)


def is_symmetric(weights: sparse.csr_array) -> bool:
    """Whether every link weighs the same both ways, up to rounding."""
    return not (abs(weights - weights.T) > 1e-12 * (weights + weights.T)).nnz


def to_legacy(weights: sparse.csr_array) -> Any:
    """The weights as the libpysal ``W`` that esda and spreg take, with positions for ids."""
    from libpysal.weights import WSP

    return WSP(sparse.csr_matrix(weights)).to_W(silence_warnings=True)


def _read(graph: Any, user: str) -> Adjacency:
    from libpysal.graph import Graph
    from libpysal.weights import W

    if isinstance(graph, W):
        links = graph.sparse.tocoo()
        return Adjacency.from_links(graph.id_order, links.row, links.col, links.data)
    if not isinstance(graph, Graph):
        raise SpecificationError(
            f"{user} needs a libpysal Graph or W, not {type(graph).__name__}. Build one with "
            "sae.neighbours.contiguity(shapes, area=...), from_edges or from_matrix."
        )
    # The labelled table is read because the order of Graph.sparse need not be that of its ids.
    table = graph.adjacency
    focal, neighbour = (table.index.get_level_values(level) for level in (0, 1))
    codes, ids = focal.append(neighbour).factorize(use_na_sentinel=False)
    return Adjacency.from_links(ids, codes[: len(table)], codes[len(table) :], table.to_numpy())


def _symmetrised(found: Adjacency, user: str) -> Adjacency:
    weights = found.weights
    if not is_symmetric(weights):
        rule = "each pair now has the larger of its two weights"
        if np.allclose(weights.data, row_standardised(binary(weights)).sorted_indices().data):
            # Equal shares come from standardising the rows of a binary graph, so undo that.
            weights, rule = binary(weights), "every linked pair now has weight 1 both ways"
        uneven = sparse.triu(found.weights != found.weights.T).tocoo()
        first, second = found.ids[uneven.row[0]], found.ids[uneven.col[0]]
        warn(
            f"{user} needs symmetric neighbours, but the graph is asymmetric for "
            f"{plural(uneven.nnz, 'pair')} of areas, such as {listing([first])} and "
            f"{listing([second])}. It was symmetrised: {rule}."
        )
    return Adjacency(found.ids, sparse.csr_array(weights.maximum(weights.T)).sorted_indices())


WEIGHTINGS = {"row_standardised": row_standardised, "binary": binary}
