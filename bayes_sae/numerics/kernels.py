"""Array operations and their hand-derived gradients.

Every kernel has one signature. Going forward it fills ``out`` from ``a`` and ``b``; going
backward it adds to ``d_a`` and ``d_b`` the derivatives that ``d_out`` implies. ``k`` holds its
constants: sizes, and the addresses of arrays.
"""

import math
from typing import Any as P

import numba
import numpy as np

from bayes_sae.numerics.native import indices, inner, kernel, reals, singles

ADD, SUBTRACT, MULTIPLY, SCALE, SHIFT, SUM, COPY, CLEAR = range(8)
EXP, LOG, LOG1P, EXPM1, SQRT, RECIPROCAL, SOFTPLUS, EXPIT, SIN, COS, TANH = range(11)
MAXIMUM, LOGADDEXP, POWER = range(3)
# From here up, the digamma function's asymptotic series is right to 2e-14.
_SERIES_START = 10.0
# Rows of a matrix that stay in the processor's cache together.
_BLOCK_ROWS = 512


@kernel
def arithmetic(backward: int, out: P, a: P, b: P, d_out: P, d_a: P, d_b: P, k: P) -> None:
    """SCALE and SHIFT take a scalar ``b``. CLEAR only zeroes ``d_out``, going backward."""
    code, n = k[0], k[1]
    if code == CLEAR:
        for i in range(n * backward):
            d_out[i] = 0.0
    elif code == MULTIPLY:
        if backward:
            for i in range(n):
                d_a[i] += d_out[i] * b[i]
            for i in range(n):
                d_b[i] += d_out[i] * a[i]
        else:
            for i in range(n):
                out[i] = a[i] * b[i]
    elif code <= SUBTRACT:
        sign = 1.0 if code == ADD else -1.0
        if backward:
            for i in range(n):
                d_a[i] += d_out[i]
            for i in range(n):
                d_b[i] += sign * d_out[i]
        else:
            for i in range(n):
                out[i] = a[i] + sign * b[i]
    elif code == SUM:
        total = d_out[0] if backward else 0.0
        if backward:
            for i in range(n):
                d_a[i] += total
        else:
            for i in range(n):
                total += a[i]
            out[0] = total
    else:
        factor = b[0] if code == SCALE else 1.0
        shift = b[0] if code == SHIFT else 0.0
        if backward:
            total = 0.0
            for i in range(n):
                d_a[i] += factor * d_out[i]
                total += d_out[i] * a[i] if code == SCALE else d_out[i]
            if code != COPY:
                d_b[0] += total
        else:
            for i in range(n):
                out[i] = factor * a[i] + shift


@kernel
def elementwise(backward: int, out: P, a: P, b: P, d_out: P, d_a: P, d_b: P, k: P) -> None:
    """The forward pass leaves each slope behind the ``n`` values."""
    code, n = k[0], k[1]
    if backward:
        for i in range(n):
            d_a[i] += d_out[i] * out[n + i]
    elif code == RECIPROCAL:
        for i in range(n):
            value = 1.0 / a[i]
            out[i], out[n + i] = value, -value * value
    elif code == SQRT:
        for i in range(n):
            value = math.sqrt(a[i])
            out[i], out[n + i] = value, 0.5 / value
    else:
        for i in range(n):
            x = a[i]
            if code == EXP:
                value = slope = math.exp(x)
            elif code == LOG:
                value, slope = math.log(x), 1.0 / x
            elif code == LOG1P:
                value, slope = math.log1p(x), 1.0 / (1.0 + x)
            elif code == EXPM1:
                value, slope = math.expm1(x), math.exp(x)
            elif code == SIN:
                value, slope = math.sin(x), math.cos(x)
            elif code == COS:
                value, slope = math.cos(x), -math.sin(x)
            elif code == TANH:
                value, slope = math.tanh(x), 1.0 / math.cosh(x) ** 2
            else:
                small = math.exp(-abs(x))
                expit = (1.0 if x > 0.0 else small) / (1.0 + small)
                if code == EXPIT:
                    value, slope = expit, small / ((1.0 + small) * (1.0 + small))
                else:
                    value, slope = (x if x > 0.0 else 0.0) + math.log1p(small), expit
            out[i], out[n + i] = value, slope


@kernel
def pairwise(backward: int, out: P, a: P, b: P, d_out: P, d_a: P, d_b: P, k: P) -> None:
    """A scalar has a stride of 0. The forward pass leaves both slopes behind the ``n`` values."""
    code, n, a_stride, b_stride = k[0], k[1], k[2], k[3]
    if backward:
        for i in range(n):
            d_a[i * a_stride] += d_out[i] * out[n + i]
            d_b[i * b_stride] += d_out[i] * out[2 * n + i]
        return
    for i in range(n):
        x, y = a[i * a_stride], b[i * b_stride]
        if code == POWER:
            value = x**y
            by_x = 0.0 if y == 0.0 else y * x ** (y - 1.0)
            by_y = 0.0 if value == 0.0 else value * math.log(x)
        elif x == y:  # Two equal infinities have no difference.
            value, by_x, by_y = x if code == MAXIMUM else x + math.log(2.0), 0.5, 0.5
        else:
            first = x > y or x != x  # NaN wins, as in NumPy.
            value, larger, smaller = x if first else y, 1.0, 0.0
            if code == LOGADDEXP:
                ratio = math.exp(-abs(x - y))
                value += math.log1p(ratio)
                larger = 1.0 / (1.0 + ratio)
                smaller = ratio * larger
            by_x, by_y = (larger, smaller) if first else (smaller, larger)
        out[i], out[n + i], out[2 * n + i] = value, by_x, by_y


@kernel
def log_gamma(backward: int, out: P, a: P, b: P, d_out: P, d_a: P, d_b: P, k: P) -> None:
    """log|Γ|. The digamma function is its asymptotic series, after a reflection and a shift."""
    n = k[0]
    for i in range(n):
        x = a[i]
        if not backward:
            out[i] = math.lgamma(x)
            continue
        digamma = 0.0
        if x < 0.0:
            digamma, x = -math.pi / math.tan(math.pi * (x - np.rint(x))), 1.0 - x
        while x < _SERIES_START:
            digamma -= 1.0 / x
            x += 1.0
        r = 1.0 / (x * x)
        series = r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r * (1 / 240 - r / 132))))
        d_a[i] += d_out[i] * (digamma + math.log(x) - 0.5 / x - series)


@kernel
def sparse_product(backward: int, out: P, a: P, b: P, d_out: P, d_a: P, d_b: P, k: P) -> None:
    """A constant matrix, as a list of entries, times ``a``."""
    n, entries, row, column, value = k[0], k[1], indices(k[2]), indices(k[3]), reals(k[4])
    if backward:
        for q in range(entries):
            d_a[column[q]] += value[q] * d_out[row[q]]
    else:
        for i in range(n):
            out[i] = 0.0
        for q in range(entries):
            out[row[q]] += value[q] * a[column[q]]


@inner
def _dense_sweep(matrix: P, spread: bool, clear: bool, source: P, target: P, k: P) -> None:
    """Add to ``target`` a product that ``spread``s a short vector, or else sums a long one."""
    short, long = k[1], k[2]
    for j in range(short * (clear and not spread)):
        target[j] = 0.0
    for first in range(0, long, 4 * _BLOCK_ROWS):
        last = min(first + 4 * _BLOCK_ROWS, long)
        for i in range(first, last * (clear and spread)):
            target[i] = 0.0
        for j in range(short):
            if spread:
                factor = source[j]
                for i in range(first, last):
                    target[i] += factor * matrix[j * long + i]
            else:
                total = 0.0
                for i in range(first, last):
                    total += matrix[j * long + i] * source[i]
                target[j] += total


@kernel
def dense_product(backward: int, out: P, a: P, b: P, d_out: P, d_a: P, d_b: P, k: P) -> None:
    """A constant matrix times ``a``. It is stored with its longer side contiguous."""
    spread, single = k[0] != backward, k[4]
    source, target = (d_out, d_a) if backward else (a, out)
    if single:
        _dense_sweep(singles(k[3]), spread, not backward, source, target, k)
    else:
        _dense_sweep(reals(k[3]), spread, not backward, source, target, k)


@kernel
def weighted_gram(backward: int, out: P, a: P, b: P, d_out: P, d_a: P, d_b: P, k: P) -> None:
    """The lower triangle, by rows, of X'·diag(a)·X for a constant X."""
    n, p, x = k[0], k[1], reals(k[2])
    if not backward:
        for q in range(p * (p + 1) // 2):
            out[q] = 0.0
    for first in range(0, n, _BLOCK_ROWS):
        last, q = min(first + _BLOCK_ROWS, n), 0
        for r in range(p):
            for c in range(r + 1):
                total = d_out[q] if backward else 0.0
                if backward:
                    for i in range(first, last):
                        d_a[i] += total * x[r * n + i] * x[c * n + i]
                else:
                    for i in range(first, last):
                        total += a[i] * x[r * n + i] * x[c * n + i]
                    out[q] += total
                q += 1


@kernel
def quadratic_form(backward: int, out: P, a: P, b: P, d_out: P, d_a: P, d_b: P, k: P) -> None:
    """b'·M·b, where ``a`` lists entries of the symmetric M, each pair once."""
    entries, row, column = k[0], indices(k[1]), indices(k[2])
    total = 0.0
    for q in range(entries):
        i, j = row[q], column[q]
        times = 1.0 if i == j else 2.0
        if backward:
            times *= d_out[0]
            d_a[q] += times * b[i] * b[j]
            d_b[i] += times * a[q] * b[j]
            d_b[j] += times * a[q] * b[i]
        else:
            total += times * a[q] * b[i] * b[j]
    if not backward:
        out[0] = total


@kernel
def dense_inverse(backward: int, out: P, a: P, b: P, d_out: P, d_a: P, d_b: P, k: P) -> None:
    """The inverse of a positive definite matrix, followed by the matrix's log determinant."""
    n = k[0]
    inverse = numba.carray(out, (n, n))
    if backward:
        change = d_out[n * n] * inverse - inverse @ numba.carray(d_out, (n, n)) @ inverse
        for q in range(n * n):
            d_a[q] += change.flat[q]
        return
    try:
        root = np.linalg.cholesky(numba.carray(a, (n, n)))
    except Exception:
        for q in range(n * n + 1):
            out[q] = math.nan
        return
    # Invert the root by rows, which is several times faster than a general inverse.
    undo = np.zeros((n, n))
    out[n * n] = 0.0
    for i in range(n):
        undo[i, i] = 1.0 / root[i, i]
        out[n * n] += 2.0 * math.log(root[i, i])
        for j in range(i):
            factor = root[i, j] * undo[i, i]
            for c in range(j + 1):
                undo[i, c] -= factor * undo[j, c]
    np.dot(undo.T, undo, inverse)
