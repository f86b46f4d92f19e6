"""The sparse matrix Z that takes a term's values to rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bayes_sae.numerics.expression import Value, linear


@dataclass(frozen=True, eq=False)
class Loading:
    """Row i of Z holds ``weights[i]`` in the distinct columns ``index[i]``.

    Attributes
    ----------
    index : ndarray
        (rows, entries in a row). Rows that share their first column share them all.
    size : int
        The number of columns.
    weights : ndarray, optional
        Shaped as ``index``. None makes Z an indicator matrix, with a single 1 in each row.
    """

    index: np.ndarray
    size: int
    weights: np.ndarray | None = None

    @classmethod
    def indicator(cls, levels: np.ndarray, size: int) -> "Loading":
        return cls(np.asarray(levels, dtype=np.int64)[:, None], size)

    @classmethod
    def dense(cls, matrix: np.ndarray) -> "Loading":
        size = matrix.shape[1]
        return cls(np.broadcast_to(np.arange(size), matrix.shape), size, matrix)

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, rows: np.ndarray | slice) -> "Loading":
        weights = None if self.weights is None else self.weights[rows]
        return Loading(self.index[rows], self.size, weights)

    @property
    def groups(self) -> np.ndarray:
        """A code that rows share when they use the same values; for an indicator, their level."""
        return self.index[:, 0]

    @property
    def entries(self) -> np.ndarray:
        return np.ones(self.index.shape) if self.weights is None else self.weights

    @cached_property
    def sparse(self) -> sparse.csr_array:
        starts = np.arange(len(self) + 1) * self.index.shape[1]
        data = self.entries.flatten(), self.index.flatten(), starts
        return sparse.csr_array(data, shape=(len(self), self.size))

    def times(self, values: Value) -> Value:
        """Z·u, for a recorded vector or for draws that run along the first axis."""
        return values[..., self.groups] if self.weights is None else linear(self.sparse, values)

    def transposed_times(self, per_row: Value) -> Value:
        """Z'·r."""
        return linear(self.sparse.T, per_row)

    def covariance(self, of_values: np.ndarray) -> np.ndarray:
        """Z·Σ·Z'."""
        return self.times(self.times(of_values).T)

    def crossed(self, other: "Loading") -> "Loading":
        """The Kronecker product of each row with the other's, whose columns run fastest."""
        shape = len(self), self.index.shape[1] * other.index.shape[1]
        index = self.index[:, :, None] * other.size + other.index[:, None, :]
        weights = None
        if self.weights is not None or other.weights is not None:
            weights = (self.entries[:, :, None] * other.entries[:, None, :]).reshape(shape)
        return Loading(index.reshape(shape), self.size * other.size, weights)
