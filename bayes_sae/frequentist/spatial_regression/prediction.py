"""Predictions and impacts of a fitted spatial regression, with delta-method errors."""

from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from bayes_sae.frequentist.spatial_regression.filter import (
    factorise,
    quadratic_diagonal,
    spatial_filter,
    trace,
)
from bayes_sae.frequentist.spatial_regression.likelihood import (
    Problem,
    SpatialProfile,
    SpatialSolution,
    derivative,
)

IMPACTS = ("direct", "indirect", "total")


def predict(problem: Problem, solution: SpatialSolution) -> tuple[np.ndarray, np.ndarray]:
    """Each area's mean given the responses of all other areas, and its root mean squared error."""
    beta, rho, sigma = solution.values[:-2], solution.values[-2], solution.values[-1]
    mean, variance = _conditional(problem, beta, rho)
    variance *= sigma**2
    if solution.bounds:
        # β is moved along with ρ, as the intercept's and ρ's own parts can be huge and cancel.
        spread = solution.covariance[-2, -2]
        drift = solution.covariance[:-2, -2] / spread

        def moved(at: float) -> np.ndarray:
            return _conditional(problem, beta + drift * (at - rho), at)[0]

        variance += spread * derivative(moved, rho, solution.bounds) ** 2
    return mean, np.sqrt(variance)


def multipliers(weights: sparse.csr_array, rho: float) -> np.ndarray:
    """Each of the lag model's ``IMPACTS``, for a coefficient of 1."""
    size = weights.shape[0]
    direct = 1 + rho * trace(weights, rho) / size
    total = factorise(spatial_filter(weights, rho)).solve(np.ones(size)).mean()
    return np.array([direct, total - direct, total])


def impacts(
    weights: sparse.csr_array, solution: SpatialSolution, *, spills: bool
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The average direct, indirect and total impact of each coefficient, with standard errors."""
    beta, rho = solution.values[:-2], solution.values[-2]
    factors, slopes = np.array([1.0, 0.0, 1.0]), np.zeros(3)
    if spills and solution.bounds:
        factors = multipliers(weights, rho)
        slopes = derivative(partial(multipliers, weights), rho, solution.bounds)
    result = {}
    for name, factor, slope in zip(IMPACTS, factors, slopes, strict=True):
        gradient = np.column_stack([factor * np.eye(len(beta)), slope * beta])
        variance = ((gradient @ solution.covariance[:-1, :-1]) * gradient).sum(axis=1)
        result[name] = factor * beta + 0.0, np.sqrt(variance)
    return result


def _conditional(problem: Problem, beta: np.ndarray, rho: float) -> tuple[np.ndarray, np.ndarray]:
    """The conditional means, and their errors' variances for σ = 1, known ρ and estimated β."""
    profile, missing = SpatialProfile(problem, rho), problem.missing
    matrix, seen = profile.filter[:, ~missing], ~missing
    variance, gradient = np.empty(len(missing)), np.empty(problem.covariates.shape)
    precision = (matrix * matrix).sum(axis=0)
    if missing.any():
        precision -= quadratic_diagonal(profile.gap_factor, profile.gaps.T @ matrix)
        variance[missing] = quadratic_diagonal(profile.gap_factor, sparse.eye_array(missing.sum()))
        gradient[missing] = profile.absorbed
    variance[seen] = 1 / precision
    gradient[seen] = (matrix.T @ profile.projected) / precision[:, None]
    mean = profile.response.copy()
    mean[seen] -= (matrix.T @ profile.residuals) / precision
    variance += (solve_triangular(profile.root, gradient.T, trans="T") ** 2).sum(axis=0)
    return mean + gradient @ (beta - profile.beta), variance
