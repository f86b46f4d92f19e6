"""The matrix A that takes the latent vector to η, and its weighted products."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import TypeAlias

import numpy as np
from scipy import sparse

from bayes_sae.effects import Loading
from bayes_sae.numerics.expression import (
    Value,
    concatenate,
    is_recorded,
    linear,
    weighted_gram,
)
from bayes_sae.numerics.symmetric import Symmetric

Spread: TypeAlias = sparse.csc_array | None


@dataclass(frozen=True)
class Block:
    """A term: its loading, and where each of its components starts in the latent vector."""

    loading: Loading
    starts: list[int]

    @property
    def size(self) -> int:
        return self.loading.size

    def total(self, x: Value) -> Value:
        first, *others = (x[..., start : start + self.size] for start in self.starts)
        return sum(others, first)


@dataclass(frozen=True)
class JointLoading:
    """η = A·x, where x holds the terms' components and then the coefficients."""

    blocks: list[Block]
    matrix: np.ndarray

    @property
    def first_coefficient(self) -> int:
        return sum(block.size * len(block.starts) for block in self.blocks)

    @property
    def size(self) -> int:
        return self.first_coefficient + self.matrix.shape[1]

    def times(self, x: Value) -> Value:
        """A·x."""
        fixed = linear(self.matrix, x[..., self.first_coefficient :])
        return sum((block.loading.times(block.total(x)) for block in self.blocks), fixed)

    def transposed_times(self, r: Value) -> Value:
        """A'·r."""
        parts = []
        for block in self.blocks:
            parts += [block.loading.transposed_times(r)] * len(block.starts)
        return concatenate([*parts, linear(self.matrix.T, r)])

    @cached_property
    def sparse(self) -> sparse.csr_array:
        parts = [b.loading.sparse for b in self.blocks for _ in b.starts]
        return sparse.csr_array(sparse.hstack([*parts, sparse.csr_array(self.matrix)]))

    def gram(self, weights: Value, spread: Spread = None) -> Symmetric:
        """A'·diag(spread · weights)·A. The sums within each column of ``spread`` are taken once."""
        n, p = self.matrix.shape
        first, fixed = self.first_coefficient, Loading.dense(self.matrix)

        def products(a: Loading, b: Loading, half: bool) -> tuple[np.ndarray, np.ndarray, Value]:
            """The entries of a'·W·b; if ``half``, one of each symmetric pair."""
            both = a.crossed(b)
            own = np.tri(a.index.shape[1], dtype=bool).ravel() if half else slice(None)
            index, entries = both.index[:, own], both.entries[:, own]
            # Rows that share their first entry share them all, so only those need sorting.
            _, example, code = np.unique(index[:, 0], return_index=True, return_inverse=True)
            k = index.shape[1]
            where = (code[:, None] * k + np.arange(k)).ravel(), np.repeat(np.arange(n), k)
            adder = sparse.csr_array((entries.ravel(), where), shape=(len(example) * k, n))
            pairs = index[example].ravel()
            values = linear(adder if spread is None else adder @ spread, weights)
            return pairs // b.size, pairs % b.size, values

        rows, columns = np.tril_indices(p)
        parts = [Symmetric(self.size, first + rows, first + columns, self._fixed(weights, spread))]
        for block in self.blocks:
            i, j, values = products(block.loading, fixed, False)
            parts += [Symmetric(self.size, first + j, s + i, values) for s in block.starts]
        for a, b in combinations_with_replacement(self.blocks, 2):
            found: dict[bool, tuple[np.ndarray, np.ndarray, Value]] = {}
            for s, t in ((s, t) for s in a.starts for t in b.starts if s <= t):
                half = s == t and a.loading.weights is not None
                if half not in found:
                    found[half] = products(a.loading, b.loading, half)
                i, j, values = found[half]
                parts.append(Symmetric(self.size, s + i, t + j, values))
        return Symmetric.sum(parts)

    def _fixed(self, weights: Value, spread: Spread) -> Value:
        if spread is None:
            return weighted_gram(self.matrix, weights)
        if not is_recorded(weights) or 8 * spread.shape[1] > spread.shape[0]:
            return weighted_gram(self.matrix, linear(spread, weights))
        groups = (slice(*ends) for ends in zip(spread.indptr, spread.indptr[1:], strict=False))
        grams = [weighted_gram(self.matrix[spread.indices[g]], spread.data[g]) for g in groups]
        return linear(np.column_stack(grams), weights)
