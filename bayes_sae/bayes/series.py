"""A costly log density of one to three parameters, as a Chebyshev series around its mode.

The density is smooth, so a few hundred values give it to within `TOLERANCE` across a box, where
NUTS would ask for some 16,000. Outside the box the density itself is called, so no tail is lost.
"""

from functools import reduce
from typing import Any as P

import numpy as np
from numpy.polynomial import chebyshev
from scipy import fft

from bayes_sae.numerics.expression import Expression, Value, linear
from bayes_sae.numerics.native import ahead, call, kernel, reals
from bayes_sae.numerics.program import Program

# The greatest error allowed in the log density: a relative error of that size in any probability.
TOLERANCE = 1e-6
# Half the box's width in posterior SDs, the values that may be spent, and the points of the check.
_REACH, _MOST_VALUES, _CHECKS = 4.0, 2_500, 30
_POINTS = (8, 12, 20, 32, 48)


@kernel
def _series(backward: int, out: P, a: P, b: P, d_out: P, d_a: P, d_b: P, k: P) -> None:
    """At θ = ``a``, which is ``b`` in the box. Behind the value lie its slopes, then T and T′."""
    size, n, weights, axes = k[0], k[1], reals(k[2]), reals(k[3])
    if backward:
        for j in range(size):
            d_a[j] += d_out[0] * out[1 + j]
        return
    for j in range(size):
        if not abs(b[j]) <= 1.0:
            call(k[4], (np.int64(1), a, ahead(out, 1), out, k[5]))
            return
    t, slope = ahead(out, 4), ahead(out, 4 + 3 * n)
    for j in range(3):
        x, at = b[j] if j < size else 0.0, j * n
        t[at], t[at + 1], slope[at], slope[at + 1] = 1.0, x, 0.0, 1.0
        for i in range(at + 2, at + n):
            t[i] = 2 * x * t[i - 1] - t[i - 2]
            slope[i] = 2 * (t[i - 1] + x * slope[i - 1]) - slope[i - 2]
    value, by_first, by_second, by_third, q = 0.0, 0.0, 0.0, 0.0, 0
    for third in range(2 * n, 3 * n if size > 2 else 2 * n + 1):
        for second in range(n, 2 * n if size > 1 else n + 1):
            inner, rate = 0.0, 0.0
            for first in range(n):
                inner += weights[q + first] * t[first]
                rate += weights[q + first] * slope[first]
            q += n
            value += inner * t[second] * t[third]
            by_first += rate * t[second] * t[third]
            by_second += inner * slope[second] * t[third]
            by_third += inner * t[second] * slope[third]
    out[0] = value
    for j in range(size):
        out[1 + j] = by_first * axes[j] + by_second * axes[3 + j] + by_third * axes[6 + j]


def as_series(theta: Expression, density: Program, mode: np.ndarray, root: np.ndarray) -> Value:
    """The density as a series along the columns of ``root``; None if none is close enough."""
    size, spans = len(mode), _REACH * root
    if size > 3:
        return None
    checks = np.random.default_rng(0).uniform(-1, 1, (_CHECKS, size))
    truth = density.joined(mode + checks @ spans.T)[:, 0]
    for n in (n for n in _POINTS if n**size <= _MOST_VALUES):
        nodes = np.cos(np.pi * (np.arange(n) + 0.5) / n)
        grid = np.stack(np.meshgrid(*[nodes] * size, indexing="ij"), axis=-1)
        values = density.joined(mode + grid @ spans.T)[..., 0]
        if not np.isfinite(values).all():
            return None
        halves = np.where(np.arange(n) == 0, 0.5, 1.0) / n
        weights = fft.dctn(values) * reduce(np.multiply.outer, [halves] * size)
        rows = [chebyshev.chebvander(point, n - 1) for point in checks]
        found = [np.sum(weights * reduce(np.multiply.outer, row)) for row in rows]
        if np.abs(found - truth).max() < TOLERANCE:
            axes = np.zeros((3, 3))
            axes[:size, :size] = np.linalg.inv(spans)
            step = _series, [size, n, weights.T, axes, density.entry, density], 3 + 6 * n
            box = linear(axes[:size, :size], theta - mode)
            return Expression("kernel", 1, theta, box, detail=step)
    return None
