"""REML and ML for any terms, from the sparse factor that the Bayesian engines use.

Under flat priors on the coefficients, the latent model's marginal density of θ is the restricted
likelihood (Harville 1974). With the coefficients pinned, it is the ordinary one. Both are exact for
a Gaussian likelihood, and Laplace's approximation for any other, as in lme4 (Bates et al. 2015).
"""

from dataclasses import dataclass
from math import inf

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import splu

from bayes_sae.errors import SpecificationError, listing
from bayes_sae.latent.conditional import Conditional, integrate
from bayes_sae.latent.likelihood import Likelihood
from bayes_sae.latent.mode import LaplaceMarginal, Objective, curvature_at, maximise
from bayes_sae.latent.model import LatentModel
from bayes_sae.numerics.expression import Value, concatenate, linear, variable
from bayes_sae.numerics.program import Program
from bayes_sae.priors import Parameter, Prior, Values

SHIFT = "coefficient shift"
# The SD of a pinned coefficient's term, as a share of the scale of the data.
_PIN = 1e-6
# With an SE above this on its unbounded scale, a parameter has run to an end of its range.
_FLAT = 3.0
_NEWTON_STEPS = 20


@dataclass(frozen=True, kw_only=True, eq=False)
class MixedSolution:
    """Estimates of a latent model's parameters and coefficients.

    ``covariance`` is that of the parameters on their unbounded scales, and then the coefficients.
    It is zero for the parameters that are ``on_boundary``.
    """

    values: dict[str, np.ndarray]
    coefficients: np.ndarray
    covariance: np.ndarray
    converged: bool = True
    on_boundary: tuple[str, ...] = ()

    def theta(self, model: LatentModel) -> np.ndarray:
        return np.hstack([[], *(p.free(self.values[p.name]) for p in model.parameters)])


class _Shifted(Likelihood):
    """A likelihood whose parameters include a change of the coefficients, in a given basis."""

    def __init__(self, inner: Likelihood, basis: np.ndarray, unit: float) -> None:
        self.rows, self.observed, self._inner, self._basis = (
            inner.rows,
            inner.observed,
            inner,
            basis,
        )
        shift = Parameter(SHIFT, lower=-inf, size=basis.shape[1], unit=unit, auxiliary=True)
        self.parameters = [*inner.parameters, shift]

    def log_density(self, eta: Value, values: Values) -> Value:
        return self._inner.log_density(eta + linear(self._basis, values[SHIFT]), values)

    def rough(self) -> tuple[np.ndarray, np.ndarray]:
        return self._inner.rough()

    def draw(self, rng: np.random.Generator, eta: np.ndarray, values: Values) -> np.ndarray:
        return self._inner.draw(rng, eta + linear(self._basis, values[SHIFT]), values)

    def distribution(self, eta: Value, values: Values) -> None:
        return None


def _pins(model: LatentModel) -> np.ndarray:
    matrix = model.predictor.matrix[model.likelihood.rows]
    return _PIN * model.predictor.scale / np.sqrt(np.mean(matrix**2, axis=0))


def pinned(model: LatentModel, coefficients: np.ndarray, *, shifted: bool = False) -> LatentModel:
    """The model with known coefficients. If ``shifted``, θ ends with changes in them."""
    pins = zip(model.predictor.names, coefficients, _pins(model), strict=True)
    priors = {name: Prior("Normal", mu=value, sigma=sd) for name, value, sd in pins}
    likelihood = model.likelihood
    if shifted:
        likelihood = _Shifted(likelihood, model.loading.matrix, model.predictor.scale)
    return LatentModel(model.predictor, likelihood, priors, model.weights)


def gaussian_conditional(model: LatentModel) -> tuple[Conditional, Value] | None:
    gaussian = model.likelihood.gaussian(model.values)
    return None if gaussian is None else integrate(model, gaussian)


def _objective(*parts: tuple[LatentModel, Value], start: Objective | None = None) -> Objective:
    programs = [Program([model.theta], [value]) for model, value in parts]

    def objective(theta: np.ndarray) -> tuple[float, np.ndarray]:
        height, slope = start(theta) if start else (0.0, np.zeros(len(theta)))
        for program in programs:
            value, (gradient,) = program.gradient(theta)
            height, slope = height + value, slope + gradient
        return height, slope

    return objective


def _laplace(model: LatentModel) -> Objective:
    return _objective((model, -model.log_hyperprior), start=LaplaceMarginal(model))


def solve_mixed(model: LatentModel, method: str) -> MixedSolution:
    """Maximise the ``"reml"`` or ``"ml"`` likelihood of a model whose coefficients are flat."""
    if heavy := [t.effect for t in model.predictor.terms if any(p.size > 1 for p in t.parameters)]:
        raise SpecificationError(
            f"method={method!r} needs normal effects, not {listing(heavy)}. Use method='nuts'."
        )
    n, p = model.n_free, len(model.origin)
    if exact := gaussian_conditional(model):
        conditional, density = exact
        parts = [(model, density - model.log_hyperprior)]
        if method == "ml":
            other = pinned(model, model.origin)
            factor = gaussian_conditional(other)[0].factor  # type: ignore[index]
            parts += [(model, conditional.factor.log_determinant / 2)]
            parts += [(other, -factor.log_determinant / 2)]
        theta, spread, converged = _climb(_objective(*parts), n, n)
        coefficients, covariance = _generalised_least_squares(model, conditional, theta)
        covariance = linalg.block_diag(spread, covariance)
    else:
        point, spread, converged = _climb(
            _laplace(pinned(model, model.origin, shifted=True)), n + p, n
        )
        back = linalg.block_diag(np.eye(n), model.rotation * model.predictor.scale)
        theta, coefficients = point[:n], model.origin + (back @ point)[n:]
        covariance = back @ spread @ back.T
    values = Program([model.theta], list(model.values.values()))(theta) if n else []
    stuck = (p.name for p, var in zip(model.parameters, np.diag(spread), strict=False) if not var)
    return MixedSolution(
        values=dict(zip(model.values, values, strict=True)),
        coefficients=coefficients,
        covariance=covariance,
        converged=converged,
        on_boundary=tuple(stuck),
    )


def _climb(objective: Objective, size: int, bounded: int) -> tuple[np.ndarray, np.ndarray, bool]:
    """The maximum, its covariance, and whether it was reached.

    Only the first ``bounded`` coordinates may lie on a boundary, where the surface goes flat.
    """
    point, covariance = maximise(objective, size), np.zeros((size, size))
    for _ in range(_NEWTON_STEPS if size else 0):
        (height, slope), curvature = objective(point), curvature_at(objective, point)
        free = np.ones(size, bool)
        while True:
            values, axes = np.linalg.eigh(curvature[np.ix_(free, free)])
            inverse = (axes / np.maximum(np.abs(values), 1e-9)) @ axes.T
            variances = np.zeros(size)
            variances[free] = np.diag(inverse)
            if variances[:bounded].max(initial=0.0) < _FLAT**2:
                break
            free[variances[:bounded].argmax()] = False
        covariance = np.zeros((size, size))
        covariance[np.ix_(free, free)] = inverse
        step = covariance @ slope
        # Within a thousandth of a standard error of the maximum.
        if step @ slope < 1e-6:
            settled = np.abs(slope).max() < 0.05 and variances.max() < 1e3
            return point + step, covariance, bool(settled and (values > 0).all())
        for length in 0.5 ** np.arange(12):
            if objective(point + length * step)[0] > height - 1e-9:
                break
        point = point + length * step
    return point, covariance, not size


def _generalised_least_squares(
    model: LatentModel, conditional: Conditional, theta: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    first, p, right = (
        model.loading.first_coefficient,
        len(model.origin),
        variable(len(model.origin)),
    )
    border = np.zeros(conditional.factor.plan.size - model.size)
    solved = conditional.factor.solve(concatenate([np.zeros(first), right, border]))
    outputs = [model.coefficients(conditional.mean), solved[first : first + p]]
    coefficients, inverse = Program([model.theta, right], outputs)(
        np.tile(theta, (p, 1)), np.eye(p)
    )
    return coefficients[0], model.rotation @ inverse @ model.rotation.T


def log_likelihood(model: LatentModel, solution: MixedSolution) -> float:
    """With the effects integrated out, and every constant."""
    value = _laplace(pinned(model, solution.coefficients))(solution.theta(model))[0]
    value += np.linalg.slogdet(model.rotation)[1] - np.log(_pins(model)).sum()
    value += sum(part.rank for _, part in model.components) * np.log(2 * np.pi) / 2
    if model.constraints.shape[0]:
        pivots = splu((model.constraints @ model.constraints.T).tocsc()).U.diagonal()
        value += np.log(np.abs(pivots)).sum() / 2
    return float(value)
