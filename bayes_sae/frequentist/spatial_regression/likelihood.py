"""The likelihood of (I − ρW)y = (X − ρL)β + ε, with ε ~ N(0, σ²I).

L is 0 in the lag model and WX in the error model; least squares fixes ρ at 0. Missing responses
are integrated out, so their areas stay in the graph.

spreg's estimators serve as a check only: they search (−1, 1) whatever the weights, which for
binary ones crosses singularities, and they invert I − ρW in full.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, solve_triangular
from scipy.optimize import brentq

from bayes_sae.errors import DataError
from bayes_sae.frequentist.spatial_regression.filter import (
    factorise,
    log_determinant,
    spatial_filter,
    squared_norm,
    trace,
)

# Where the slope is examined, as shares of the admissible range: there may be several peaks.
_GRID = np.array([1e-6, 0.02, 0.15, 0.3, 0.45, 0.6, 0.75, 0.88, 0.98, 1 - 1e-6])


@dataclass(frozen=True, eq=False)
class Problem:
    """y (NaN where missing), X, L and W, with the areas in one order."""

    response: np.ndarray
    covariates: np.ndarray
    lagged: np.ndarray
    weights: sparse.csr_array

    @property
    def missing(self) -> np.ndarray:
        return np.isnan(self.response)


class SpatialProfile:
    """The best β, σ and missing responses for one value of ρ."""

    def __init__(self, problem: Problem, rho: float) -> None:
        self.problem, self.rho = problem, rho
        missing = problem.missing
        self.size = int((~missing).sum())
        self.filter = spatial_filter(problem.weights, rho)
        self.design = problem.covariates - rho * problem.lagged
        self.response = np.where(missing, 0, problem.response)
        stacked = np.column_stack([self.design, self.filter @ self.response])
        self.gaps = self.filter[:, missing]
        # Integrating the missing responses out projects their columns of A away.
        absorbed = np.zeros((0, stacked.shape[1]))
        if missing.any():
            self.gap_factor: Any = factorise(self.gaps.T @ self.gaps)
            absorbed = self.gap_factor.solve(self.gaps.T @ stacked)
            stacked = stacked - self.gaps @ absorbed
        self.projected, target = stacked[:, :-1], stacked[:, -1]
        self.absorbed = absorbed[:, :-1]
        self.basis, self.root = np.linalg.qr(self.projected)
        self.beta = self.regress(target)
        self.residuals = target - self.projected @ self.beta
        # Projected again, or their rounding error times a large mean would swamp the slope in ρ.
        if missing.any():
            self.residuals -= self.gaps @ self.gap_factor.solve(self.gaps.T @ self.residuals)
        self.residuals -= self.basis @ (self.basis.T @ self.residuals)
        self.response[missing] = self.absorbed @ self.beta - absorbed[:, -1]
        self.sigma = float(np.sqrt(self.residuals @ self.residuals / self.size))

    def regress(self, values: np.ndarray) -> np.ndarray:
        return solve_triangular(self.root, self.basis.T @ values)

    def log_likelihood(self) -> tuple[float, float]:
        """The profile log likelihood, and its slope in ρ."""
        problem = self.problem
        value, slope = log_determinant(self.filter, -problem.weights)
        if problem.missing.any():
            change = self.gaps.T @ -problem.weights[:, problem.missing]
            lost = log_determinant(self.gaps.T @ self.gaps, change + change.T)
            value, slope = value - lost[0] / 2, slope - lost[1] / 2
        pull = problem.weights @ self.response - problem.lagged @ self.beta
        return (
            value - self.size / 2 * (np.log(2 * np.pi * self.sigma**2) + 1),
            slope + self.residuals @ pull / self.sigma**2,
        )

    def covariance(self) -> np.ndarray:
        """The covariance of (β, ρ, σ) if ρ were known."""
        inverse = solve_triangular(self.root, np.eye(len(self.beta)))
        return self.sigma**2 * block_diag(inverse @ inverse.T, 0, 1 / (2 * self.size))


@dataclass(frozen=True, eq=False)
class SpatialSolution:
    """The estimates of (β, ρ, σ) in one vector, and their covariance."""

    values: np.ndarray
    covariance: np.ndarray
    log_likelihood: float
    residuals: np.ndarray
    bounds: tuple[float, float] | None


def least_squares(problem: Problem) -> SpatialSolution:
    """Ordinary least squares, with the usual unbiased estimate of σ²."""
    best = _start(problem)
    inflation = best.size / (best.size - len(best.beta))
    covariance = best.covariance() * inflation
    covariance[-1, -1] *= inflation
    value = -best.size / 2 * (np.log(2 * np.pi * best.sigma**2) + 1)
    values = np.r_[best.beta, 0, best.sigma * np.sqrt(inflation)]
    return SpatialSolution(values, covariance, float(value), best.residuals, None)


def maximum_likelihood(problem: Problem, bounds: tuple[float, float]) -> SpatialSolution:
    """The highest peak of the likelihood within the bounds of ρ, or else the better end."""
    _start(problem)

    @cache
    def height(rho: float) -> tuple[float, float]:
        return SpatialProfile(problem, rho).log_likelihood()

    width = bounds[1] - bounds[0]
    grid = (bounds[0] + width * _GRID).tolist()
    peaks = [
        brentq(lambda rho: height(rho)[1], left, right, xtol=1e-12 * width)
        for left, right in pairwise(grid)
        if height(left)[1] > 0 >= height(right)[1]
    ]
    rho = max([*peaks, grid[0], grid[-1]], key=lambda rho: height(rho)[0])
    best = SpatialProfile(problem, rho)
    measure = _observed_information if problem.missing.any() else _expected_information
    information, slopes = measure(best, bounds)
    # At an end the estimate is no root of the score, so the usual theory gives no variance.
    variance = 1 / information if rho in peaks and information > 0 else np.nan
    return SpatialSolution(
        np.r_[best.beta, rho, best.sigma],
        best.covariance() + variance * np.outer(slopes, slopes),
        float(height(rho)[0]),
        best.residuals,
        bounds,
    )


def derivative(function: Callable[[float], Any], rho: float, bounds: tuple[float, float]) -> Any:
    """A central difference in ρ that stays well inside the bounds."""
    step = 1e-4 * min(rho - bounds[0], bounds[1] - rho)
    return (function(rho + step) - function(rho - step)) / (2 * step)


def _start(problem: Problem) -> SpatialProfile:
    start = SpatialProfile(problem, 0.0)
    if start.sigma <= 1e-12 * np.nanmax(np.abs(problem.response)):
        raise DataError(
            "The formula reproduces the response exactly, so there is no error to model. Check "
            "that the response varies, and that no covariate is made from it."
        )
    return start


def _expected_information(
    best: SpatialProfile, bounds: tuple[float, float]
) -> tuple[float, np.ndarray]:
    """Fisher's information on ρ net of β and σ (Ord 1975), and how all estimates move with ρ."""
    weights, rho = best.problem.weights, best.rho
    mean = factorise(best.filter).solve(best.design @ best.beta)
    pull = weights @ mean - best.problem.lagged @ best.beta
    explained = best.regress(pull)
    first = trace(weights, rho)
    information = (
        derivative(lambda at: trace(weights, at), rho, bounds)
        + squared_norm(weights, rho)
        - 2 * first**2 / best.size
        + np.sum((pull - best.design @ explained) ** 2) / best.sigma**2
    )
    return information, np.r_[-explained, 1, -best.sigma * first / best.size]


def _observed_information(
    best: SpatialProfile, bounds: tuple[float, float]
) -> tuple[float, np.ndarray]:
    """The same from the profile's curvature, which stays sparse when responses are missing."""

    def state(rho: float) -> np.ndarray:
        profile = SpatialProfile(best.problem, rho)
        return np.r_[profile.log_likelihood()[1], profile.beta, rho, profile.sigma]

    change = derivative(state, best.rho, bounds)
    return -change[0], change[1:]
