"""The product of a Kronecker matrix and a vector, as two small products of matrices."""

from typing import Any as P

import numpy as np
from numba.extending import get_cython_function_address
from scipy import sparse

from bayes_sae.numerics.expression import Expression, Value, is_recorded, linear
from bayes_sae.numerics.native import call, indices, kernel, reals


def gemm_constants(m: int, n: int, q: int) -> list[P]:
    """BLAS's matrix product, and what it takes by address: 1 and 0, three sizes, "N" and "T"."""
    letters = (np.frombuffer(letter * 4, np.int32) for letter in (b"N", b"T"))
    gemm = get_cython_function_address("scipy.linalg.cython_blas", "dgemm")
    return [gemm, np.array([1.0, 0.0]), np.array([m, n, q]), *letters]


@kernel
def _product(backward: int, out: P, a: P, b: P, d_out: P, d_a: P, d_b: P, k: P) -> None:
    """An (m, n) product with inner size q, of ``a`` and a constant matrix on one side, by BLAS.

    BLAS reads matrices by columns, so it is given the transposed product.
    """
    on_left, matrix, gemm, one, zero = k[0], reals(k[1]), k[2], reals(k[3]), reals(k[3] + 8)
    m, n, q = indices(k[4]), indices(k[4] + 4), indices(k[4] + 8)
    plain, turned = indices(k[5]), indices(k[6])
    if not backward:
        left, right = (matrix, a) if on_left else (a, matrix)
        call(gemm, (plain, plain, n, m, q, one, right, n, left, q, zero, out, n))
    elif on_left:
        call(gemm, (plain, turned, n, q, m, one, d_out, n, matrix, q, one, d_a, n))
    else:
        call(gemm, (turned, plain, q, m, n, one, matrix, n, d_out, n, one, d_a, q))


def _recorded(matrix: P, x: Value, other: int, on_left: bool) -> Value:
    if sparse.issparse(matrix):
        pair = matrix, sparse.eye_array(other)
        return linear(sparse.kron(*(pair if on_left else pair[::-1]), format="coo"), x)
    rows, inner = matrix.shape
    sizes = [rows, other, inner] if on_left else [other, rows, inner]
    constants = [on_left, matrix if on_left else matrix.T, *gemm_constants(*sizes)]
    return Expression("kernel", rows * other, x, detail=(_product, constants, 0))


def kronecker_times(pair: list[P], x: Value) -> Value:
    """(first ⊗ second)·x, for a recorded vector, or for vectors along the first axis."""
    first, second = pair
    if is_recorded(x):
        return _recorded(first, _recorded(second, x, first.shape[1], False), second.shape[0], True)
    count, (rows, inner) = len(x), first.shape
    # Each product takes all the vectors at once, so that a large matrix is read once.
    half = (x.reshape(count * inner, -1) @ second.T).reshape(count, inner, -1)
    whole = first @ half.transpose(1, 0, 2).astype(first.dtype, order="C").reshape(inner, -1)
    return (
        whole.reshape(rows, count, -1)
        .transpose(1, 0, 2)
        .astype(float, order="C")
        .reshape(count, -1)
    )
