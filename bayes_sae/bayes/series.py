"""A costly integrated density, as Chebyshev series in one to three parameters around their mode.

The density is smooth, so a few hundred values give it to within `TOLERANCE` across a box, where
NUTS would ask for some 16,000. Outside the box the density itself is called, so no tail is lost.

A shrinkage prior has a parameter for each of its coefficients. Then the series are of those
coefficients' likelihood, a quadratic that depends on the other parameters alone.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any as P

import numpy as np
from scipy import fft

from bayes_sae.latent.conditional import Conditional
from bayes_sae.latent.model import LatentModel
from bayes_sae.numerics.expression import Expression, Value, concatenate, linear
from bayes_sae.numerics.factor import Factor
from bayes_sae.numerics.native import ahead, call, kernel
from bayes_sae.numerics.program import Program
from bayes_sae.numerics.symmetric import Symmetric
from bayes_sae.parallel import core_count

# The greatest error allowed in the log density: a relative error of that size in any probability.
TOLERANCE = 1e-6
# Half the box's width in posterior SDs, the values that may be spent, and the points of the check.
_REACH, _MOST_VALUES, _CHECKS = 4.0, 2_500, 30
_POINTS, _MOST_SHRUNK = (8, 12, 16, 20, 32, 48), 24

# From rows of the leading parameters to rows of values; and from those values to the density.
Parts = tuple[Callable[[np.ndarray], np.ndarray], Callable[[Value], Value]]


@kernel
def _either(backward: int, out: P, a: P, b: P, d_out: P, d_a: P, d_b: P, k: P) -> None:
    """One program of θ = ``a`` if ``b`` is in the box, or else another. Slopes lie behind it."""
    size, sides, run, program = k[0], k[1], k[2], k[3]
    if backward:
        for j in range(size):
            d_a[j] += d_out[0] * out[1 + j]
        return
    for j in range(sides):
        if not abs(b[j]) <= 1.0:
            program = k[4]
    call(run, (np.int64(1), a, ahead(out, 1), out, program))


def as_series(
    model: LatentModel, given: Conditional, density: Program, mode: np.ndarray, root: np.ndarray
) -> Value:
    """The density, quickly; None if no series is close enough. ``root`` spreads θ's posterior."""
    theta, shrinkage = model.theta, model.coefficient_priors.shrinkage
    size = len(mode) - (sum(p.size for p in shrinkage.parameters) if shrinkage else 0)
    if not 0 < size <= 3 or (shrinkage and len(shrinkage.index) > _MOST_SHRUNK):
        return None
    values_at, finish = (
        _given_shrunk(model, given, density, mode) if shrinkage else (density.joined, np.positive)
    )
    variances, axes = np.linalg.eigh(root[:size] @ root[:size].T)
    spans, rng = _REACH * axes * np.sqrt(variances), np.random.default_rng(0)
    checks = mode + rng.standard_normal((_CHECKS, len(mode))) @ root.T
    checks[:, :size] = mode[:size] + rng.uniform(-1, 1, (_CHECKS, size)) @ spans.T
    truth, box = density.joined(checks), linear(np.linalg.inv(spans), theta[:size] - mode[:size])
    for n in (n for n in _POINTS if n**size <= _MOST_VALUES):
        nodes = np.cos(np.pi * (np.arange(n) + 0.5) / n)
        grid = np.stack(np.meshgrid(*[nodes] * size, indexing="ij"), axis=-1)
        values = values_at(mode[:size] + grid.reshape(-1, size) @ spans.T).T
        if not np.isfinite(values).all():
            return None
        halves = reduce(np.multiply.outer, [np.where(np.arange(n) == 0, 0.5, 1.0) / n] * size)
        weights = fft.dctn(values.reshape(-1, *halves.shape), axes=range(1, size + 1)) * halves
        series = linear(weights.reshape(len(values), -1), _polynomials(box, n))
        quick = Program([theta], [finish(series)], core_count())
        if np.abs(quick.joined(checks) - truth).max() < TOLERANCE:
            step = _either, [len(mode), size, density.entry, quick, density], len(mode)
            return Expression("kernel", 1, theta, box, detail=step)
    return None


def _polynomials(x: Value, n: int) -> Value:
    """Every product of one of the first n Chebyshev polynomials of each element of x."""
    rows, twice = [np.ones(x.size), x], 2.0 * x
    while len(rows) < n:
        rows.append(twice * rows[-1] - rows[-2])
    table, degrees = concatenate(rows), np.indices([n] * x.size).reshape(x.size, -1)
    return reduce(np.multiply, (table[own * x.size + j] for j, own in enumerate(degrees)))


def _given_shrunk(
    model: LatentModel, given: Conditional, density: Program, mode: np.ndarray
) -> Parts:
    """The height, slope and curvature of the log likelihood of the shrunk coefficients.

    They are what is left of the coefficients' posterior at the prior's mode, without that prior.
    """
    (at, part), prior = model.random[-1], model.log_hyperprior + model.random[-1][1].log_peak()
    k, precision = part.size, part.structure.values / part.scale**2
    own, (rows, columns) = slice(at, at + k), np.tril_indices(k)
    units = np.eye(k, given.factor.plan.size, at)
    covariance = concatenate([given.factor.solve(unit)[own] for unit in units])
    program = Program([model.theta], [prior, precision, given.mean[own], covariance])

    def values_at(leading: np.ndarray) -> np.ndarray:
        thetas = np.hstack([leading, np.tile(mode[leading.shape[1] :], (len(leading), 1))])
        priors, precisions, mean, covariances = program(thetas)
        curvature = np.linalg.inv(covariances.reshape(-1, k, k))
        slope = np.einsum("nij,nj->ni", curvature, mean)
        integral = (np.sum(slope * mean, axis=1) - np.linalg.slogdet(curvature)[1]) / 2
        curvature[:, range(k), range(k)] -= precisions
        height = density.joined(thetas) - priors - integral[:, None]
        return np.hstack([height, slope, curvature[:, rows, columns]])

    def finish(series: Value) -> Value:
        terms = [Symmetric(k, rows, columns, series[1 + k :]), Symmetric.diagonal(precision)]
        factor = Factor.of(Symmetric.sum(terms))
        solved = factor.forward(series[1 : 1 + k][factor.plan.order])
        return prior + series[0] + Conditional(factor, solved).log_integral()

    return values_at, finish
