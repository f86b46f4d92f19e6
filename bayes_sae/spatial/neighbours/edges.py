"""Neighbours from a list of pairs."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_sae.data.columns import numbers, refuse_rows, require_columns
from bayes_sae.data.ids import id_keys
from bayes_sae.errors import SpecificationError, listing, warn
from bayes_sae.spatial.matrices import Adjacency
from bayes_sae.spatial.neighbours.arguments import declared, id_list

if TYPE_CHECKING:
    from libpysal.graph import Graph

# What the columns of an edge list are usually called.
_COLUMN_NAME = re.compile(
    r"from|to|.|.*(source|target|orig|dest|focal|neighbo|adj|node|area|name|code|id\b|[_\d]).*",
    re.IGNORECASE,
)


def from_edges(
    edges: Any,
    areas: Any = None,
    *,
    columns: Sequence[str] | None = None,
    weight: str | None = None,
    directed: bool = False,
    **options: Any,
) -> "Graph":
    """Link the pairs of areas that a table lists.

    Parameters
    ----------
    edges : DataFrame, path or list of pairs
        A row for each pair. Listing a pair again, either way round, changes nothing.
    areas : list-like, optional
        The ids of all areas. An edge list cannot show an island, so this declares them.
    columns : pair of str, optional
        The two columns of ids, if the table has others besides ``weight``.
    weight : str, optional
        A column of weights. Without it every link weighs 1.
    directed : bool
        If true, a row makes the second area a neighbour of the first, and not the reverse.
    **options
        For a path, the options of `read_table`, such as ``header`` and ``encoding``.

    Examples
    --------
    >>> import bayes_sae as sae
    >>> graph = sae.neighbours.from_edges([("a", "b"), ("b", "c")], areas=["a", "b", "c", "d"])
    >>> graph.neighbors["b"], list(graph.isolates)
    (('a', 'c'), ['d'])
    """
    found = edge_links(edges, areas, columns=columns, weight=weight, directed=directed, **options)
    return found.to_graph()


def edge_links(
    edges: Any,
    areas: Any = None,
    *,
    columns: Sequence[str] | None = None,
    weight: str | None = None,
    directed: bool = False,
    **options: Any,
) -> Adjacency:
    """`from_edges` for model files, which are spared the second that libpysal takes to load."""
    table = _edge_table(edges, areas, [*(columns or []), *filter(None, [weight])], options)
    ends = [name for name in table.columns if name != weight] if columns is None else list(columns)
    if columns is None and _only_remarks_beside(table, ends):
        ends = ends[:2]
    require_columns(table, [*ends, *([] if weight is None else [weight])], what="the edge list")
    if len(ends) != 2:
        raise SpecificationError(
            f"An edge list needs two columns of area ids, not {listing(ends)}. Name them with "
            "columns=('from', 'to'), and a column of weights with weight=."
        )
    refuse_rows(table, table[ends].isna().any(axis=1).to_numpy(), "The edge list lacks an id")
    ids, codes = declared(pd.concat([table[name] for name in ends]), areas, "the edge list")
    pairs = codes.reshape(2, -1)
    if not directed:
        pairs = np.sort(pairs, axis=0)
    values = 1.0 if weight is None else numbers(table, weight, minimum=0)
    links = pd.DataFrame({"source": pairs[0], "target": pairs[1], "weight": values})
    repeated = links.duplicated().to_numpy()
    refuse_rows(
        table,
        links.duplicated(["source", "target"]).to_numpy() & ~repeated,
        f"A pair has a second, different {weight!r}",
        advice="Give each pair one weight, or pass directed=True if the direction matters.",
    )
    source, target, values = (links[name].to_numpy()[~repeated] for name in links)
    if not directed:
        source, target, values = np.r_[source, target], np.r_[target, source], np.tile(values, 2)
    return Adjacency.from_links(ids, source, target, values)


def _only_remarks_beside(table: pd.DataFrame, names: list[Any]) -> bool:
    """Whether the first two columns say that they are the ends, and no other could be a weight."""
    pair = [str(name).casefold() for name in names[:2]]
    weights = any(pd.to_numeric(table[name], errors="coerce").notna().any() for name in names[2:])
    return pair in (["from", "to"], ["source", "target"]) and not weights


def read_edges(read: Callable[..., pd.DataFrame]) -> pd.DataFrame:
    """A file of pairs, in which an id such as 1.10 is spelt alike in both columns."""
    table = read()
    if table.shape[1] < 2:
        return table
    ends = table.iloc[:, 0], table.iloc[:, 1]
    for words, other in (ends, ends[::-1]):
        if words.dtype.kind == "O" and other.dtype.kind == "f" and (other % 1 > 0).any():
            return read(text=[str(end.name) for end in ends])
    return table


def _edge_table(edges: Any, areas: Any, named: list[str], options: dict[str, Any]) -> pd.DataFrame:
    if options and isinstance(edges, list | tuple | np.ndarray | pd.DataFrame):
        raise SpecificationError(f"from_edges takes {listing(options)} only to read a file.")
    if isinstance(edges, list | tuple | np.ndarray):
        return pd.DataFrame(edges, columns=None if len(edges) else ["from", "to"])
    if isinstance(edges, pd.DataFrame):
        if not named and _names_among_ids(edges, areas) == 2:
            _warn_of_header(edges)
        return edges
    from bayes_sae.data.reading import as_table, match_columns

    def read(**more: Any) -> pd.DataFrame:
        return as_table(edges, **more | options)

    table = match_columns(read_edges(read), named)
    if named or "header" in options or table.shape[1] < 2:
        return table
    known = _names_among_ids(table, areas)
    usual = any(_COLUMN_NAME.fullmatch(str(name)) for name in table.columns[:2])
    if known == 2 and not usual:
        return read_edges(partial(read, header=0))
    if known or (areas is None and not usual and table.dtypes.iloc[0].kind == "O"):
        _warn_of_header(table)
    return table


def _names_among_ids(table: pd.DataFrame, areas: Any) -> int:
    """How many of the first two column names are ids of areas."""
    names = [name for name in table.columns[:2] if isinstance(name, str) and name.strip()]
    ids = table.iloc[:, :2].melt(value_name=" ")[" "] if areas is None else id_list(areas)
    known = set(id_keys([each for each in ids.dropna().unique() if str(each).strip()]))
    return sum(key in known for key in id_keys(names))


def _warn_of_header(table: pd.DataFrame) -> None:
    warn(
        f"The edge list's column names, {listing(table.columns[:2])}, look like a pair of areas. "
        "If its file has no header, that pair was lost: read it with header=0. Otherwise call the "
        "columns 'from' and 'to', or name them with columns=."
    )
