"""Sparse symmetric matrices whose entries may be expressions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from bayes_sae.numerics import kernels
from bayes_sae.numerics.expression import Expression, Value, concatenate, is_recorded, require_size


@dataclass(frozen=True)
class Symmetric:
    """A list of entries. One entry stands for both (i, j) and (j, i), and repeats add up."""

    size: int
    rows: np.ndarray
    columns: np.ndarray
    values: Value

    @classmethod
    def of(cls, matrix: Any) -> "Symmetric":
        """From a constant symmetric matrix, dense or sparse."""
        lower = sparse.tril(sparse.csr_array(matrix), format="coo")
        return cls(matrix.shape[0], lower.row.astype(int), lower.col.astype(int), lower.data)

    @classmethod
    def diagonal(cls, values: Value) -> "Symmetric":
        return cls(values.size, np.arange(values.size), np.arange(values.size), values)

    @classmethod
    def sum(cls, terms: Sequence["Symmetric"]) -> "Symmetric":
        return cls(
            max(term.size for term in terms),
            np.concatenate([term.rows for term in terms]),
            np.concatenate([term.columns for term in terms]),
            concatenate([term.values for term in terms]),
        )

    def times(self, factor: Value) -> "Symmetric":
        return Symmetric(self.size, self.rows, self.columns, self.values * factor)

    def moved(self, by: int) -> "Symmetric":
        """The same block, further down the diagonal of a larger matrix."""
        return Symmetric(self.size + by, self.rows + by, self.columns + by, self.values)

    def both_triangles(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Row, column and position in ``values`` of every entry of the whole matrix."""
        mirrored = np.flatnonzero(self.rows != self.columns)
        return (
            np.concatenate([self.rows, self.columns[mirrored]]),
            np.concatenate([self.columns, self.rows[mirrored]]),
            np.concatenate([np.arange(len(self.rows)), mirrored]),
        )

    def kronecker(self, other: "Symmetric") -> "Symmetric":
        """The Kronecker product: the other matrix's index runs fastest."""
        (r1, c1, at1), (r2, c2, at2) = self.both_triangles(), other.both_triangles()
        rows = np.add.outer(r1 * other.size, r2)
        columns = np.add.outer(c1 * other.size, c2)
        i, j = np.nonzero(rows >= columns)
        values = self.values[at1[i]] * other.values[at2[j]]
        return Symmetric(self.size * other.size, rows[i, j], columns[i, j], values)

    def quadratic_form(self, x: Value) -> Value:
        """x'·M·x."""
        if is_recorded(x, self.values):
            require_size(x, self.size, "This quadratic form")
            require_size(self.values, len(self.rows), "This matrix")
            step = kernels.quadratic_form, [len(self.rows), self.rows, self.columns], 0
            return Expression("kernel", 1, self.values, x, detail=step)
        return x @ (self.to_sparse() @ x)

    def to_sparse(self) -> sparse.csr_array:
        """The whole matrix, if its entries are numbers."""
        rows, columns, at = self.both_triangles()
        return sparse.csr_array((self.values[at], (rows, columns)), shape=(self.size, self.size))
