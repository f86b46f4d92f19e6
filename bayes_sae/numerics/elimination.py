"""The order and the pattern of a sparse factorisation, which depend on no numbers."""

from copy import copy
from functools import cached_property
from itertools import chain

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from bayes_sae.errors import LimitError

MOST_ENTRIES = 50_000_000
# BLAS pays for a dense corner of this many rows, and for columns that fill this share of them.
_LEAST_CORNER, _LEAST_FILLED = 12, 0.4


class Elimination:
    """Where the entries of L lie in A = L·D·L', after a reordering that keeps L sparse.

    L is stored by columns, with D in place of its unit diagonal.

    Parameters
    ----------
    size, rows, columns
        The pattern of A.
    border : int
        This many last rows stay last. They may make A indefinite, as constraints do.

    Attributes
    ----------
    order, rank : ndarray
        The row of A that is eliminated at each step, and the step of each row.
    starts, row, column : ndarray
        Where each column of L starts, and the row and column of each entry.
    work : int
        Multiplications in one factorisation.
    """

    def __init__(self, size: int, rows: np.ndarray, columns: np.ndarray, border: int = 0) -> None:
        self.size, self.inner = size, size - border
        half = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
        pattern = sparse.csr_array(half + half.T)
        inner = _minimum_degree(pattern[: self.inner, : self.inner])
        self.order = np.concatenate([inner, np.arange(self.inner, size)])
        self.rank = np.argsort(self.order)
        below = sparse.tril(pattern[self.order][:, self.order], k=-1, format="csc")
        filled = _fill(below)
        counts = np.array([len(entries) for entries in filled])
        self.starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)
        self.row = np.fromiter(chain.from_iterable(filled), np.int32, self.starts[-1])
        self.column = np.repeat(np.arange(size, dtype=np.int32), counts)
        self.work = int((counts * (counts + 1) // 2).sum())

    def positions(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where entries of A are stored."""
        i, j = self.rank[rows], self.rank[columns]
        keys = self.column.astype(np.int64) * self.size + self.row
        return np.searchsorted(keys, np.minimum(i, j) * self.size + np.maximum(i, j))

    def thinned(self, kept: np.ndarray) -> tuple["Elimination", np.ndarray]:
        """A plan for solving with some entries, the diagonal among them; and where they were.

        Columns that do not wait for each other are ordered by length. The processor can then
        foresee where each loop ends, which on a large map saves a third of the time.
        """
        height, at = [0] * self.size, np.flatnonzero(kept)
        for child in np.flatnonzero(np.diff(self.starts) > 1).tolist():
            parent = self.row[self.starts[child] + 1]
            height[parent] = max(height[parent], height[child] + 1)
        border = np.maximum(np.arange(self.size) - self.inner + 1, 0)
        steps = np.lexsort((np.bincount(self.column[at]), np.array(height), border))
        place, other = np.argsort(steps), copy(self)
        row, column = place[self.row[at]], place[self.column[at]]
        order = np.argsort(column * self.size + row)
        other.order, other.rank = self.order[steps], place[self.rank]
        other.row, other.column = row[order].astype(np.int32), column[order].astype(np.int32)
        other.starts = np.searchsorted(other.column, np.arange(self.size + 1)).astype(np.int32)
        for cached in ("border_starts", "corner", "by_rows"):
            vars(other).pop(cached, None)
        return other, at[order]

    @cached_property
    def border_starts(self) -> np.ndarray:
        """Where the border's rows start in each column."""
        before = np.add.reduceat((self.row < self.inner).astype(np.int32), self.starts[:-1])
        return (self.starts[:-1] + before).astype(np.int32)

    @cached_property
    def corner(self) -> tuple[int, np.ndarray, np.ndarray]:
        """Where L's dense corner starts, the columns that fill much of it, and where they enter."""
        gaps = np.flatnonzero(np.diff(self.starts) < self.size - np.arange(self.size))
        first = int(gaps[-1]) + 1 if len(gaps) else 0
        reach = np.bincount(self.column[self.row >= first], minlength=self.size)[:first]
        width = self.size - first
        wide = np.flatnonzero((reach >= _LEAST_FILLED * width) & (width >= _LEAST_CORNER))
        return first if len(wide) else self.size, wide, self.starts[wide + 1] - reach[wide]

    @cached_property
    def by_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Positions of the other entries below the diagonal, by row, and where each row starts."""
        first, wide, _ = self.corner
        apart = (self.row >= first) & np.isin(self.column, wide)
        at = np.flatnonzero((self.row != self.column) & ~apart)
        at = at[np.argsort(self.row[at], kind="stable")]
        starts = np.searchsorted(self.row[at], np.arange(self.size + 1))
        return at.astype(np.int32), starts.astype(np.int32)


def _minimum_degree(pattern: sparse.csr_array) -> np.ndarray:
    # Nearly full rows, such as a coefficient's, go last: they would make the search quadratic.
    degree = np.diff(pattern.indptr)
    full = degree > min(10 * np.sqrt(len(degree)), 0.75 * len(degree))
    rest = np.flatnonzero(~full)
    if len(rest):
        links = (pattern[rest][:, rest] != 0).astype(float)
        dominant = sparse.csc_array(links + sparse.diags_array(links.sum(axis=1) + 1.0))
        options = {"SymmetricMode": True}
        factor = splu(dominant, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, relax=1, options=options)
        rest = rest[np.argsort(factor.perm_c)]
    last = np.flatnonzero(full)
    return np.concatenate([rest, last[np.argsort(degree[last], kind="stable")]])


def _fill(below: sparse.csc_array) -> list[list[int]]:
    """The rows of each column of L: its own, and those that its children in the tree pass up."""
    filled: list[list[int]] = []
    children: dict[int, list[int]] = {}
    starts, rows, entries = below.indptr.tolist(), below.indices.tolist(), 0
    for j in range(below.shape[0]):
        found = {j, *rows[starts[j] : starts[j + 1]]}
        for child in children.pop(j, ()):
            found.update(filled[child][1:])
        filled.append(sorted(found))
        if len(found) > 1:
            children.setdefault(filled[j][1], []).append(j)
        entries += len(found)
        if entries > MOST_ENTRIES:
            raise LimitError(
                f"The effects link so many of their {below.shape[0]:,} levels that the model's "
                f"sparse factor would pass {MOST_ENTRIES:,} entries. Use a graph with fewer "
                "neighbours per area, or fewer crossed effects."
            )
    return filled
