"""One numerical factor of the latent precision, applied to many vectors at a time."""

import numpy as np

from bayes_sae.numerics.elimination import Elimination
from bayes_sae.numerics.native import jit


@jit(nogil=True)
def _sweep(
    transposed: bool,
    entries: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    row: np.ndarray,
    b: np.ndarray,
) -> None:
    """Overwrite b with L⁻¹·b or L⁻ᵀ·b, using each column of L from ``first`` up to ``last``."""
    n, width = b.shape
    for step in range(n):
        j = n - 1 - step if transposed else step
        for q in range(first[j], last[j]):
            source, target = (row[q], j) if transposed else (j, row[q])
            entry = entries[q]
            for k in range(width):
                b[target, k] -= entry * b[source, k]


class Covariance:
    """The inverse of a factorised precision, within its constraints. Vectors are columns."""

    def __init__(self, plan: Elimination, entries: np.ndarray) -> None:
        self.plan, self.entries = plan, entries
        self._pivots, self._below = entries[plan.starts[:-1], None], plan.starts[:-1] + 1

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """The covariance times each column."""
        right = np.zeros((self.plan.size, vectors.shape[1]))
        right[self.plan.rank[: self.plan.inner]] = vectors
        return self._finish(right, self._below)

    roughly_times = times

    def colour(self, noise: np.ndarray) -> np.ndarray:
        """Columns with this covariance, from columns of independent noise with variance 1."""
        right, inner = np.zeros((self.plan.size, noise.shape[1])), self.plan.inner
        np.multiply(noise, np.sqrt(self._pivots[:inner]), out=right[:inner])
        return self._finish(right, np.maximum(self.plan.border_starts, self._below))

    def _finish(self, right: np.ndarray, first: np.ndarray) -> np.ndarray:
        plan = self.plan
        _sweep(False, self.entries, first, plan.starts[1:], plan.row, right)
        right /= self._pivots
        _sweep(True, self.entries, self._below, plan.starts[1:], plan.row, right)
        return right[plan.rank[: plan.inner]]
