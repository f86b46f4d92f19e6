"""A sparse L·D·L' factorisation and its triangular solves, all differentiable.

Gradients run the factorisation backwards (Smith 1995). The gradient of the log determinant is
the inverse on the matrix's own pattern, so the same sweep does the work of the Takahashi recursion.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any as P

import numpy as np

from bayes_sae.numerics.elimination import Elimination
from bayes_sae.numerics.expression import Expression, Value, is_recorded, linear, selection, total
from bayes_sae.numerics.native import ahead, call, indices, kernel, reals
from bayes_sae.numerics.products import gemm_constants
from bayes_sae.numerics.program import evaluate
from bayes_sae.numerics.symmetric import Symmetric


@kernel
def _factorise(backward: int, out: P, a: P, b: P, d_out: P, d_a: P, d_b: P, k: P) -> None:
    """Column by column, each gathered in a dense vector ``w`` behind the result.

    The wide columns B update the dense corner all at once, by T = B·D·B'. B, B·D and T lie behind
    ``w``; going backward, the derivatives of the last two hold G·B and G, the derivative of T.
    """
    n, starts, row, column = k[0], indices(k[1]), indices(k[2]), indices(k[3])
    across, row_starts = indices(k[4]), indices(k[5])
    corner, wide, entering = k[6], indices(k[7]), indices(k[8])
    gemm, one, zero, plain, turned = k[9], reals(k[10]), reals(k[10] + 8), k[12], k[13]
    ms, ps = indices(k[11]), indices(k[11] + 4)
    w, m, width = np.int64(starts[n]), np.int64(ms[0]), np.int64(ps[0])
    at = w + n
    panel, scaled, update = ahead(out, at), ahead(out, at + m * width), at + 2 * m * width
    if not backward:
        for j in range(n):
            if j == corner:
                for c in range(m):
                    diagonal, shift = out[starts[wide[c]]], c * width - corner
                    for q in range(entering[c], starts[wide[c] + 1]):
                        panel[shift + row[q]], scaled[shift + row[q]] = out[q], out[q] * diagonal
                sizes = indices(plain), indices(turned), ps, ps, ms
                call(gemm, (*sizes, one, panel, ps, scaled, ps, zero, ahead(out, update), ps))
            if j >= corner:
                line, given = update + (j - corner) * (width + 1), np.int64(starts[j])
                for q in range(n - j):
                    out[w + j + q] = a[given + q] - out[line + q]
            else:
                for q in range(starts[j], starts[j + 1]):
                    out[w + row[q]] = a[q]
            for u in range(row_starts[j], row_starts[j + 1]):
                p = np.int64(across[u])
                end = np.int64(starts[column[p] + 1])
                factor = out[p] * out[starts[column[p]]]
                if end - p > 8 and row[end - 1] - j == end - 1 - p:  # Adjacent rows vectorise.
                    for q in range(end - p):
                        out[w + j + q] -= factor * out[p + q]
                else:
                    for q in range(p, end):
                        out[w + row[q]] -= factor * out[q]
            out[starts[j]] = out[w + j]
            scale = 1.0 / out[w + j]
            for q in range(starts[j] + 1, starts[j + 1]):
                out[q] = out[w + row[q]] * scale
        return
    for j in range(n - 1, -1, -1):
        scale, d_pivot = 1.0 / out[starts[j]], d_out[starts[j]]
        for q in range(starts[j] + 1, starts[j + 1]):
            d_entry = d_out[q] * scale
            d_out[w + row[q]] = d_entry
            d_a[q] += d_entry
            d_pivot -= d_entry * out[q]
        d_out[w + j] = d_pivot
        d_a[starts[j]] += d_pivot
        for u in range(row_starts[j], row_starts[j + 1]):
            p = np.int64(across[u])
            pivot, end = starts[column[p]], np.int64(starts[column[p] + 1])
            factor, d_factor = out[p] * out[pivot], 0.0
            if end - p > 8 and row[end - 1] - j == end - 1 - p:
                for q in range(end - p):
                    d_factor -= d_out[w + j + q] * out[p + q]
                    d_out[p + q] -= factor * d_out[w + j + q]
            else:
                for q in range(p, end):
                    d_entry = d_out[w + row[q]]
                    d_factor -= d_entry * out[q]
                    d_out[q] -= factor * d_entry
            d_out[p] += d_factor * out[pivot]
            d_out[pivot] += d_factor * out[p]
        if j >= corner:
            line = update + (j - corner) * (width + 1)
            for q in range(n - j):
                d_out[line + q] = d_out[line + q * width] = -d_out[w + j + q]
            d_out[line] *= 2.0
        if j == corner:
            product = ahead(d_out, at + m * width)
            sizes = indices(plain), indices(plain), ps, ms, ps
            call(gemm, (*sizes, one, ahead(d_out, update), ps, panel, ps, zero, product, ps))
            for c in range(m):
                diagonal, shift, d_diagonal = out[starts[wide[c]]], c * width - corner, 0.0
                for q in range(entering[c], starts[wide[c] + 1]):
                    d_out[q] += diagonal * product[shift + row[q]]
                    d_diagonal += out[q] * product[shift + row[q]]
                d_out[starts[wide[c]]] += 0.5 * d_diagonal


@kernel
def _solve(backward: int, out: P, a: P, b: P, d_out: P, d_a: P, d_b: P, k: P) -> None:
    """L⁻¹·b or L⁻ᵀ·b, using each column of L from ``first`` up to ``last``.

    Each is the other's derivative, so the two sweeps serve both directions.
    """
    transposed, n, first, last, row = k[0], k[1], indices(k[2]), indices(k[3]), indices(k[4])
    if not backward:
        for j in range(n):
            out[j] = b[j]
    x = d_out if backward else out
    if transposed != backward:
        for j in range(n - 1, -1, -1):
            value, solved = x[j], out[j]
            for q in range(first[j], last[j]):
                value -= a[q] * x[row[q]]
                if backward:
                    d_a[q] -= x[row[q]] * solved
            x[j] = value
    else:
        for j in range(n):
            value = x[j]
            for q in range(first[j], last[j]):
                x[row[q]] -= a[q] * value
                if backward:
                    d_a[q] -= value * out[row[q]]
    if backward:
        for j in range(n):
            d_b[j] += d_out[j]


@dataclass(frozen=True)
class Factor:
    """L and D of a matrix. Vectors here are in the order of elimination."""

    plan: Elimination
    entries: Value

    @classmethod
    def of(cls, matrix: Symmetric, plan: Elimination | None = None) -> "Factor":
        plan = plan or Elimination(matrix.size, matrix.rows, matrix.columns)
        n_entries = len(plan.row)
        spread = selection(plan.positions(matrix.rows, matrix.columns), n_entries).T
        constants = [plan.size, plan.starts, plan.row, plan.column, *plan.by_rows]
        count, width = len(plan.corner[1]), plan.size - plan.corner[0]
        constants += [*plan.corner, *gemm_constants(count, width, 0)]
        step = _factorise, constants, plan.size + (2 * count + width) * width
        return cls(
            plan, Expression("kernel", n_entries, linear(spread, matrix.values), detail=step)
        )

    @cached_property
    def pivots(self) -> Value:
        """D: positive, but negative in the border."""
        return self.entries[self.plan.starts[:-1]]

    @cached_property
    def log_determinant(self) -> Value:
        """The log of the determinant's absolute value."""
        signs = np.where(np.arange(self.plan.size) < self.plan.inner, 1.0, -1.0)
        return total(np.log(self.pivots * signs))

    def _solve(self, transposed: bool, b: Value, first: np.ndarray, last: np.ndarray) -> Value:
        step = _solve, [transposed, self.plan.size, first, last, self.plan.row], 0
        return Expression("kernel", self.plan.size, self.entries, b, detail=step)

    def forward(self, b: Value) -> Value:
        """L⁻¹·b."""
        return self._solve(False, b, self.plan.starts[:-1] + 1, self.plan.starts[1:])

    def forward_border(self, b: Value) -> Value:
        """Finish L⁻¹·b in the border, given that the rest of b is solved already."""
        first = np.maximum(self.plan.border_starts, self.plan.starts[:-1] + 1)
        return self._solve(False, b, first, self.plan.starts[1:])

    def backward(self, t: Value) -> Value:
        """L⁻ᵀ·t."""
        return self._solve(True, t, self.plan.starts[:-1] + 1, self.plan.starts[1:])

    def solve(self, b: Value) -> Value:
        """A⁻¹·b, with both vectors in the matrix's own order."""
        return self.backward(self.forward(b[self.plan.order]) / self.pivots)[self.plan.rank]


def log_determinant(matrix: Symmetric, plan: Elimination | None = None) -> Value:
    """Of a positive definite matrix."""
    value = Factor.of(matrix, plan).log_determinant
    return value if is_recorded(matrix.values) else evaluate(value)[0]
