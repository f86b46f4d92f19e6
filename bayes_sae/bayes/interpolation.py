"""Whitening for large maps, with a factor that is interpolated over θ and never recomputed.

Any triangular factor gives an exact sampler; a poor one only slows it down.
"""

from itertools import combinations_with_replacement, product

import numpy as np

from bayes_sae.latent.conditional import Conditional
from bayes_sae.latent.model import LatentModel
from bayes_sae.numerics.elimination import Elimination
from bayes_sae.numerics.expression import Value, concatenate, linear, variable
from bayes_sae.numerics.factor import Factor
from bayes_sae.numerics.program import Program

# By degree, the squared error that dropping entries of the factor may leave in the standard vector.
_MOST_LOST = {1: 0.1, 2: 1e-4}


def interpolated_transform(
    model: LatentModel,
    conditional: Conditional,
    z: Value,
    mode: np.ndarray,
    root: np.ndarray,
    degree: int,
    pull: Value | None = None,
) -> tuple[Value, Value]:
    """A stand-in for ``conditional.transform``, from polynomials around θ's mode.

    The mean and the log pivots are quadratic; L, which is most of the cost, has the given degree.
    They are those of each component over its scale, and are polynomials in the scales. So they stay
    right as a scale nears zero, where θ has a long tail. ``pull`` is a further score on x.
    """
    plan, n, j = conditional.factor.plan, model.size, model.n_free
    parts = [part for _, part in model.components]
    fixed = np.ones(len(model.predictor.names))
    units = concatenate([*(part.scale * np.ones(part.size) for part in parts), fixed])
    ordered = concatenate([units, np.ones(plan.size - n)])[plan.order]
    noise = variable(n)
    exact = [
        conditional.factor.entries * ordered[plan.row] / ordered[plan.column],
        np.log(conditional.factor.pivots[:n] * ordered[:n] ** 2),
        conditional.mean / units,
        ((conditional.transform(noise)[0] - conditional.mean) / units)[plan.order[:n]],
    ]
    steps = [p for p in product([-1, 0, 1], repeat=j) if np.abs(p).sum() <= 2]
    thetas = mode + 1.7 * np.vstack([steps, 2 * np.eye(j), -2 * np.eye(j)]) @ root.T
    normal = np.random.default_rng(0).standard_normal((len(thetas), n))
    entries, log_pivots, mean, departures = Program([model.theta, noise], exact)(thetas, normal)
    thin, kept = plan.thinned(_weighty(plan, entries, log_pivots, departures, _MOST_LOST[degree]))
    moved = plan.rank[thin.order[:n]]
    plan, log_pivots, z = thin, log_pivots[:, moved], z[moved]
    first, second = np.array(list(combinations_with_replacement(range(j), 2))).T

    def features(u: Value) -> Value:
        return concatenate([np.ones(1), u, u[first] * u[second]])

    coordinates = _coordinates(model, mode, root)
    design = np.array([features(u) for (u,) in map(Program([model.theta], [coordinates]), thetas)])
    recorded = features(coordinates)
    linear_part = 1 + j if degree == 1 else recorded.size
    factors = (np.linalg.pinv(design[:, :linear_part]) @ entries[:, kept]).T
    log_scales, means = ((np.linalg.pinv(design) @ each).T for each in (-0.5 * log_pivots, mean))
    # Any nearby matrices would do, and reading these is much of a large map's gradient.
    factors, log_scales, means = (each.astype(np.float32) for each in (factors, log_scales, means))
    factor = Factor(plan, linear(factors, recorded[:linear_part]))
    scales = np.exp(linear(log_scales, recorded))
    jacobian = log_scales.sum(axis=0, dtype=float) @ recorded
    border = np.zeros(plan.size - n)
    # The border of an interpolated factor would not hold the constraints exactly, so project z
    # on to the subspace that does.
    normals: list[tuple[Value, Value]] = []
    shift: Value = 0.0
    if pull is not None:
        shift = factor.forward(concatenate([units * pull, border])[plan.order])[:n] * scales
    for row in model.constraints.toarray():
        normal = factor.forward(np.append(row, border)[plan.order])[:n] * scales
        for earlier, square in normals:
            normal = normal - (normal @ earlier / square) * earlier
        square, along = normal @ normal, normal @ z
        normals.append((normal, square))
        z = z - (along / square) * normal
        if pull is not None:
            shift = shift - (normal @ shift / square) * normal
        jacobian = jacobian - 0.5 * (np.log(square) + along**2 / square)
    spread = factor.backward(concatenate([(z if pull is None else z + shift) * scales, border]))
    standard = linear(means, recorded) + spread[plan.rank[:n]]
    return units * standard, jacobian + sum(part.rank * np.log(part.scale) for part in parts)


def _weighty(
    plan: Elimination,
    entries: np.ndarray,
    log_pivots: np.ndarray,
    departures: np.ndarray,
    most: float,
) -> np.ndarray:
    """The entries of L that matter, judged by a draw of the latent vector at each of some θ.

    Most fill links areas that lie far apart, and is tiny. Without it, cost follows the areas.
    """
    inside = np.flatnonzero((plan.row < plan.inner) & (plan.row != plan.column))
    row, column = plan.row[inside], plan.column[inside]
    terms = [
        each[inside] * np.exp(0.5 * pivots)[column] * x[row]
        for each, pivots, x in zip(entries, log_pivots, departures, strict=True)
    ]
    size = np.mean(np.square(terms), axis=0)
    ascending = np.sort(size)
    # Terms of one column are correlated, so more is lost than the sum of their squares.
    for allowed in most * 0.5 ** np.arange(12):
        small = size < ascending[min(np.searchsorted(np.cumsum(ascending), allowed), len(size) - 1)]
        lost = (np.bincount(column, term * small) for term in terms)
        if sum(each @ each for each in lost) <= most * len(terms):
            inside = inside[~small]
            break
    kept = plan.row == plan.column
    kept[inside] = True
    return kept


def _coordinates(model: LatentModel, mode: np.ndarray, root: np.ndarray) -> Value:
    """The components' scales, and as many other parameters as tell θ, in rough posterior SDs."""
    every = concatenate([*(part.scale for _, part in model.components), *model.values.values()])
    program = Program([model.theta], [every])
    (centre,) = program(mode)
    slopes = np.array([program(mode + 1e-4 * step)[0] - centre for step in root.T]).T / 1e-4
    directions = slopes / np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300)
    kept: list[int] = []
    for k in range(len(centre)):
        if np.linalg.matrix_rank(directions[[*kept, k]], tol=1e-3) > len(kept):
            kept.append(k)
    return linear(np.linalg.pinv(slopes[kept]), every[kept] - centre[kept])
