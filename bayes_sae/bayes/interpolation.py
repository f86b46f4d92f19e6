"""Whitening for large maps, with a factor that is interpolated over θ and never recomputed.

Any triangular factor gives an exact sampler; a poor one only slows it down.
"""

from itertools import combinations_with_replacement, product

import numpy as np

from bayes_sae.latent.conditional import Conditional
from bayes_sae.latent.model import LatentModel
from bayes_sae.numerics.expression import Value, concatenate, linear, total
from bayes_sae.numerics.factor import Factor
from bayes_sae.numerics.program import Program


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
    exact = [
        conditional.factor.entries * ordered[plan.row] / ordered[plan.column],
        np.log(conditional.factor.pivots[:n] * ordered[:n] ** 2),
        conditional.mean / units,
    ]
    program = Program([model.theta], exact)
    steps = [p for p in product([-1, 0, 1], repeat=j) if np.abs(p).sum() <= 2]
    thetas = mode + 1.7 * np.vstack([steps, 2 * np.eye(j), -2 * np.eye(j)]) @ root.T
    samples = zip(*map(program, thetas), strict=True)
    first, second = np.array(list(combinations_with_replacement(range(j), 2))).T

    def features(u: Value) -> Value:
        return concatenate([np.ones(1), u, u[first] * u[second]])

    coordinates = _coordinates(model, mode, root)
    design = np.array([features(u) for (u,) in map(Program([model.theta], [coordinates]), thetas)])
    recorded = features(coordinates)
    entries, log_pivots, mean = (
        linear((np.linalg.pinv(design[:, :k]) @ np.array(sample)).T, recorded[:k])
        for sample, k in zip(
            samples, [1 + j if degree == 1 else recorded.size, *[recorded.size] * 2], strict=True
        )
    )
    factor, border = Factor(plan, entries), np.zeros(plan.size - n)
    scales, jacobian = np.exp(-0.5 * log_pivots), -0.5 * total(log_pivots)
    # The border of an interpolated factor would not hold the constraints exactly, so project z
    # on to the subspace that does.
    normals: list[Value] = []
    shift: Value = 0.0
    if pull is not None:
        shift = factor.forward(concatenate([units * pull, border])[plan.order])[:n] * scales
    for row in model.constraints.toarray():
        normal = factor.forward(np.append(row, border)[plan.order])[:n] * scales
        for earlier in normals:
            normal = normal - total(normal * earlier) * earlier
        length = np.sqrt(total(normal**2))
        normals.append(normal / length)
        along = total(normals[-1] * z)
        z = z - along * normals[-1]
        if pull is not None:
            shift = shift - total(normals[-1] * shift) * normals[-1]
        jacobian = jacobian - np.log(length) - 0.5 * along**2
    standard = (
        mean
        + factor.backward(concatenate([(z if pull is None else z + shift) * scales, border]))[
            plan.rank[:n]
        ]
    )
    return units * standard, jacobian + sum(part.rank * np.log(part.scale) for part in parts)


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
