"""Modes: of the latent vector given θ, and of θ under the Laplace approximation."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from bayes_sae.errors import FitError
from bayes_sae.latent.conditional import Conditional
from bayes_sae.latent.model import LatentModel
from bayes_sae.numerics.expression import Value, variable
from bayes_sae.numerics.program import Program

# A function of θ that gives a log density and its gradient.
Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]


def expansion(model: LatentModel, fitted: Value, step: Value | None = None) -> tuple[Value, Value]:
    """Pseudo-observations of A·x that match the likelihood around ``fitted``.

    Gives their precisions, and those times their values. Derivatives are central differences, so
    a family needs only its density; where that is not log-concave, its curvature counts as none.
    """
    step = 1e-3 * model.predictor.scale if step is None else step
    eta = model.offset + fitted
    low, middle, high = (
        model.likelihood.log_density(eta + k * step, model.values) for k in (-1.0, 0.0, 1.0)
    )
    least = 1e-9 / model.predictor.scale**2
    precision = np.maximum((2.0 * middle - low - high) / step**2, least)
    score = (high - low) / (2.0 * step) + precision * fitted
    return model.weighted(precision), model.weighted(score)


def newton(
    model: LatentModel,
    step: Callable[[np.ndarray], np.ndarray],
    joint: Callable[[np.ndarray], float],
    x: np.ndarray,
) -> np.ndarray | None:
    """Newton's method, halving any step that overshoots. None if it finds no mode."""
    height = joint(x)
    for _ in range(100):
        move = step(x) - x
        if np.abs(model.loading.times(move)).max() < 1e-4 * model.predictor.scale:
            return x + move
        for _ in range(30):
            if (higher := joint(x + move)) > height - 1e-7:
                break
            move /= 2
        else:
            return None
        x, height = x + move, higher
    return None


class LaplaceMarginal:
    """log p(θ | y) by Laplace's method (Tierney and Kadane 1986), with its exact gradient.

    Heavy-tailed priors of coefficients stand here as normal ones.

    Attributes
    ----------
    x : ndarray
        The mode of the latent vector at the last θ, from which the next search starts.
    plan : Elimination
    """

    def __init__(self, model: LatentModel) -> None:
        self.model, theta, x = model, model.theta, variable(model.size)
        newton = Conditional.given(model, *expansion(model, model.loading.times(x)))
        self.plan = newton.factor.plan
        self._step = Program([theta, x], [newton.mean])
        self._joint = Program([theta, x], [model.log_likelihood(x) + model.log_prior(x)])
        # At the mode, a further Newton step moves with θ just as the mode does.
        mode, extra = newton.mean, variable(len(model.offset))
        precision, _ = expansion(model, model.loading.times(mode))
        factor = model.factor(model.loading.gram(precision + extra), self.plan)
        joint = model.log_hyperprior + model.log_likelihood(mode) + model.log_prior(mode)
        self._marginal = Program([theta, x, extra], [joint - 0.5 * factor.log_determinant])
        guess, precision = model.likelihood.rough()
        precision = model.weighted(precision)
        rough = Conditional.given(model, precision, precision * (guess - model.offset), self.plan)
        self.x = Program([theta], [rough.mean])(np.zeros(model.n_free))[0]

    def latent_mode(self, theta: np.ndarray) -> np.ndarray | None:
        """None if there is none."""
        found = newton(
            self.model,
            lambda x: self._step(theta, x)[0],
            lambda x: self._joint(theta, x)[0][0],
            self.x,
        )
        self.x = self.x if found is None else found
        return found

    def __call__(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        x = self.latent_mode(theta)
        if x is None:
            return -np.inf, np.zeros_like(theta)
        value, gradients = self._marginal.gradient(theta, x, np.zeros_like(self.model.offset))
        return value, gradients[0]

    def variances(self, theta: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The variance of each observation's η in the Gaussian approximation at the mode x."""
        return -2.0 * self._marginal.gradient(theta, x, np.zeros_like(self.model.offset))[1][2]


def maximise(objective: Objective, size: int, least_gain: float = 1e-6) -> np.ndarray:
    """The mode of θ, or a high point where the density has no peak.

    The search ends with a step that adds less than ``least_gain`` to the log density.
    """
    start = np.zeros(size)
    first = height, slope = objective(start)
    if not np.isfinite(height):
        raise FitError(
            "The posterior density could not be computed at the starting values. Check that the "
            "priors suit the scale of the data, and that every coefficient with a flat prior is "
            "determined by the data."
        )
    if not size:
        return start
    # The first step is as long as the gradient, so scale that to about 1.
    steepness = max(1.0, float(np.abs(slope).max()))

    def downhill(theta: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = objective(theta) if theta.any() else first
        if not np.isfinite(value + slope.sum()):
            return 10.0 + 100.0 / steepness, np.zeros(size)
        return (height - value) / steepness, -slope / steepness

    options = {"maxiter": 200, "gtol": 1e-3 / steepness, "ftol": least_gain / steepness}
    bounds = [(-15.0, 15.0)] * size
    return optimize.minimize(downhill, start, jac=True, bounds=bounds, options=options).x


def curvature_at(objective: Objective, point: np.ndarray) -> np.ndarray:
    """Minus the Hessian, from differences of the gradient."""
    steps = 0.01 * np.eye(len(point))
    hessian = np.array([objective(point - h)[1] - objective(point + h)[1] for h in steps]) / 0.02
    return (hessian + hessian.T) / 2


def spread_at(objective: Objective, mode: np.ndarray) -> np.ndarray:
    """A square root of θ's covariance, from the curvature at its mode. No SD passes 3."""
    curvatures, axes = np.linalg.eigh(curvature_at(objective, mode))
    return axes / np.sqrt(np.maximum(curvatures, 1 / 9))
