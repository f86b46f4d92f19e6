"""Neighbours as other software writes them."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_sae.data.ids import match_ids, require_unique
from bayes_sae.errors import DataError, SpecificationError, listing
from bayes_sae.spatial.matrices import Adjacency
from bayes_sae.spatial.neighbours.arguments import id_list

if TYPE_CHECKING:
    from libpysal.graph import Graph


def from_gal(path: str | os.PathLike[str], *, encoding: str | None = None) -> "Graph":
    """Read a GAL file, as GeoDa, libpysal and spdep write it.

    Ids are kept as text, so leading zeros survive; the text "12" still matches the number 12.
    ``encoding`` names the code page of a file that is not Unicode.

    Examples
    --------
    >>> import pathlib, tempfile, bayes_sae as sae
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "areas.gal")
    ...     _ = path.write_text("2\\n01 1\\n02\\n02 1\\n01\\n")
    ...     sae.neighbours.from_gal(path).neighbors
    {'01': ('02',), '02': ('01',)}
    """
    from bayes_sae.data.reading import read_text

    header, _, body = read_text(path, encoding=encoding).strip().partition("\n")
    fields = header.split()
    size = fields[min(len(fields), 2) - 1] if fields else ""
    if not size.isdecimal():
        raise DataError(f"{path} is not a GAL file: its first line gives no number of areas.")
    words, ids, counts, named = body.split(), [], [], []
    at = 0
    while at < len(words):
        count = words[at + 1] if at + 1 < len(words) else ""
        if not count.isdecimal() or at + 2 + int(count) > len(words):
            raise DataError(
                f"The GAL file {path} breaks off at area {words[at]!r}. Each area needs its id, "
                "its number of neighbours, and then that many ids."
            )
        ids.append(words[at])
        counts.append(int(count))
        named += words[at + 2 : at + 2 + counts[-1]]
        at += 2 + counts[-1]
    if len(ids) != int(size):
        raise DataError(f"The GAL file {path} announces {size} areas but lists {len(ids)}.")
    require_unique(ids, what="the GAL file")
    target = match_ids(named, ids, what="the lists of neighbours", where="the GAL file")
    return Adjacency.from_links(ids, np.arange(len(ids)).repeat(counts), target).to_graph()


def from_matrix(matrix: Any, areas: Any = None) -> "Graph":
    """Take weights from a square matrix with a zero diagonal.

    Parameters
    ----------
    matrix : DataFrame, array or sparse array
        A DataFrame's index and columns hold the area ids, in any order.
    areas : list-like, optional
        For a matrix without labels, the ids of its rows and columns, in their order.

    Examples
    --------
    >>> import bayes_sae as sae
    >>> sae.neighbours.from_matrix([[0, 1], [1, 0]], areas=["a", "b"]).neighbors
    {'a': ('b',), 'b': ('a',)}
    """
    labelled = isinstance(matrix, pd.DataFrame)
    if labelled == (areas is not None):
        raise SpecificationError(
            "Pass either a DataFrame whose index and columns are the area ids, or an array with "
            "areas= listing the id of each row."
        )
    ids = matrix.index if labelled else id_list(areas)
    try:
        links = sparse.coo_array(matrix if sparse.issparse(matrix) else np.asarray(matrix, float))
    except (TypeError, ValueError) as error:
        raise DataError(
            f"The matrix must hold only numbers ({error}). If a column holds the ids, make it "
            "the index with set_index."
        ) from error
    if links.shape != (len(ids), len(ids)):
        raise DataError(
            f"The matrix must have a row and a column for each of {len(ids):,} areas, but its "
            f"shape is {links.shape}. If a column holds the ids, make it the index with set_index."
        )
    target = links.col
    if labelled:
        require_unique(ids, what="the matrix's rows")
        require_unique(matrix.columns, what="the matrix's columns")
        target = match_ids(matrix.columns, ids, what="the columns", where="the matrix's index")
        target = target[links.col]
    return Adjacency.from_links(ids, links.row, target, links.data).to_graph()


def from_bugs(num: Any, adj: Any, areas: Any = None, *, weights: Any = None) -> "Graph":
    """Take neighbours from the vectors of the BUGS ``car.normal`` distribution.

    Parameters
    ----------
    num : list of int
        How many neighbours each area has.
    adj : list of int
        The neighbours of the first area, then of the second and so on, counted from 1.
        They may also be given as one list for each area.
    areas : list-like, optional
        The ids of the areas, in the order of ``num``. By default 1, 2, 3 and so on.
    weights : list of float, optional
        A weight for each entry of ``adj``.

    Examples
    --------
    >>> import bayes_sae as sae
    >>> sae.neighbours.from_bugs([1, 2, 1], [2, 1, 3, 2], areas=["a", "b", "c"]).neighbors["b"]
    ('a', 'c')
    """
    num = _whole_numbers(num, "num")
    adj = _whole_numbers(_flattened(adj, num, "adj"), "adj")
    ids = pd.RangeIndex(1, len(num) + 1) if areas is None else id_list(areas)
    weights = np.ones(len(adj)) if weights is None else _flattened(weights, num, "weights")
    for name, found, source, needed in [
        ("areas", len(ids), "the length of num", len(num)),
        ("adj", len(adj), "the sum of num", num.sum()),
        ("weights", len(weights), "the length of adj", len(adj)),
    ]:
        if found != needed:
            raise DataError(f"The length of {name} is {found}, but {source} is {needed}.")
    if len(outside := np.unique(adj[(adj < 1) | (adj > len(num))])):
        raise DataError(f"adj counts the areas from 1 to {len(num)}, but has {listing(outside)}.")
    return Adjacency.from_links(ids, np.arange(len(num)).repeat(num), adj - 1, weights).to_graph()


def _flattened(values: Any, num: np.ndarray, name: str) -> np.ndarray:
    """One vector, from one that is given whole or as a list for each area."""
    is_list = pd.api.types.is_list_like
    if isinstance(values, Mapping):
        raise DataError(f"{name} must be a list in the order of num. For pairs, use from_edges.")
    entries = list(values) if is_list(values) and not isinstance(values, pd.DataFrame) else []
    if not any(map(is_list, entries)):
        return np.ravel(entries or values)
    lists = [list(entry) if is_list(entry) else [entry] for entry in entries]
    if len(lists) == len(num):
        # R's spdep writes a lone 0 for an area without neighbours.
        lists = [[] if each == [0] and not n else each for each, n in zip(lists, num, strict=True)]
        if len(wrong := np.flatnonzero(np.array([len(each) for each in lists]) != num)):
            raise DataError(
                f"The list of area {wrong[0] + 1} in {name} has {len(lists[wrong[0]])} entries, "
                f"but num says {num[wrong[0]]}."
            )
    return _vector([value for each in lists for value in each], name)


def _vector(values: Any, name: str) -> np.ndarray:
    try:
        return np.ravel(values)
    except ValueError:
        raise DataError(f"{name} must hold numbers, not lists of different lengths.") from None


def _whole_numbers(values: Any, name: str) -> np.ndarray:
    given = _vector(values, name)
    found = np.asarray(pd.to_numeric(given, errors="coerce"), dtype=float)
    bad = ~np.isfinite(found) | (found < 0) | (found != np.round(found))
    if bad.any():
        raise DataError(f"{name} must hold whole numbers from 0 up, not {listing(given[bad])}.")
    return found.astype(np.intp)
