"""Fits that use the survey weights: pseudo-EBLUP and iterative weighted estimating equations."""

from dataclasses import replace

import numpy as np

from bayes_sae.frequentist.nested_error.henderson import henderson
from bayes_sae.frequentist.nested_error.prediction import Shrinkage
from bayes_sae.frequentist.nested_error.sample import Grouping, Sample, UnitSolution


def solve_equations(
    sample: Sample,
    instruments: np.ndarray,
    y: np.ndarray,
    variances: np.ndarray,
    unit_variance: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The root of Z'(y − Xβ) = 0 and its model covariance (Z'X)⁻¹ Z'VZ (X'Z)⁻¹."""
    inverse = sample.to_coefficients @ np.linalg.inv(instruments.T @ sample.basis)
    clusters = Grouping(sample.inner).sum(instruments)
    areas = sample.areas.sum(clusters)
    middle = (instruments.T * unit_variance) @ instruments
    middle += variances[0] * areas.T @ areas + variances[1] * clusters.T @ clusters
    covariance = inverse @ middle @ inverse.T
    return inverse @ (instruments.T @ y), (covariance + covariance.T) / 2


def pseudo_eblup(sample: Sample, y: np.ndarray) -> UnitSolution:
    """You and Rao (2002): Henderson's variances, and β from survey-weighted equations."""
    return _weighted_coefficients(sample, y, henderson(sample, y))


def weighted_henderson(sample: Sample, y: np.ndarray) -> UnitSolution:
    """Van der Weide (2014), one-fold: Henderson's method III and the GLS, both with the weights.

    Each variance makes a weighted sum of squared residuals equal to its expectation (Huang and
    Hidiroglou 2003): first within the areas, and then overall.
    """
    start, (groups, delta), w = henderson(sample, y), sample.mixing(True), sample.weights
    x, left = sample.basis, y - sample.matrix @ start.coefficients

    def fitted(x: np.ndarray, y: np.ndarray) -> tuple[float, float, np.ndarray]:
        """The residual sum of squares, the weight that the fit uses up, and (X'WX)⁻¹."""
        weighted = x.T * groups.weights
        values, axes = np.linalg.eigh(weighted @ x)
        inverse = (axes / np.where(values > 1e-10, values, np.inf)) @ axes.T
        squares = groups.weights @ (y - x @ inverse @ (weighted @ y)) ** 2
        return squares, np.vdot(inverse, (weighted * w) @ x), inverse

    squares, used, _ = fitted(*(a - groups.mean(a)[sample.inner] for a in (x, left)))
    df = w.sum() - groups.totals @ delta - used
    residual = squares / df
    squares, used, inverse = fitted(x, left)
    sums = groups.sum(x)
    outer = (squares - (w.sum() - used) * residual) / (
        groups.totals.sum() - np.vdot(inverse, sums.T @ sums)
    )
    variances = np.array([max(outer, 0.0), 0.0, residual])
    covariance = _iwee_covariance(sample, variances, df)
    solution = replace(start, variances=variances, variances_covariance=covariance)
    return _weighted_coefficients(sample, y, solution)


def _weighted_coefficients(sample: Sample, y: np.ndarray, solution: UnitSolution) -> UnitSolution:
    """Solve Σ w x (y − xβ − û(β))/k² = 0, where û is the weighted predictor of the effects."""
    variances = solution.variances
    groups, delta = sample.mixing(True)
    shrinkage = Shrinkage(sample.areas, delta, variances)
    shrunk = shrinkage.transposed(groups.sum(sample.basis)) / groups.totals[:, None]
    instruments = groups.weights[:, None] * (sample.basis - shrunk[sample.inner])
    coefficients, covariance = solve_equations(
        sample, instruments, y, variances, variances[2] * sample.scale**2
    )
    return replace(solution, coefficients=coefficients, covariance=covariance, weighted=True)


def iwee(sample: Sample, y: np.ndarray) -> UnitSolution:
    """You, Rao and Kovačević (2003), one-fold: β and both variances from weighted equations.

    Their update of σᵤ² is an EM step, which crawls near zero. Its fixed point solves
    Σ (r̄²/τ² − 1/τ) = 0 with τ = σᵤ² + δσₑ², so that equation is solved outright in each round.
    """
    from scipy.optimize import brentq

    solution = henderson(sample, y)
    start = sample.statistics(y)[0]
    groups, delta = sample.mixing(True)
    columns = np.column_stack([sample.basis, y - sample.basis @ start])
    means = groups.mean(columns)
    centred = columns - means[sample.inner]
    within = (centred.T * groups.weights) @ centred
    df = sample.weights.sum() - groups.totals @ delta

    def score(outer: float, noise: np.ndarray, squares: np.ndarray) -> float:
        return float(np.sum((squares / (outer + noise) - 1) / (outer + noise)))

    variances, converged, rounds = solution.variances, False, 0
    while not converged and rounds < 500:
        keep = 1 / (1 + variances[0] / (variances[2] * delta))
        gram = within + (means.T * (groups.totals * keep)) @ means
        contrast = np.append(-np.linalg.solve(gram[:-1, :-1], gram[:-1, -1]), 1)
        residual = contrast @ within @ contrast / df
        known = (residual * delta, (means @ contrast) ** 2)
        outer = 0.0
        if score(0.0, *known) > 0:
            outer = brentq(score, 0.0, known[1].max(), args=known, xtol=1e-14 * residual)
        previous, variances = variances, np.array([outer, 0.0, residual])
        converged = bool(np.abs(variances - previous).max() < 1e-10 * variances.sum())
        rounds += 1

    solution = replace(
        solution,
        variances=variances,
        variances_covariance=_iwee_covariance(sample, variances, df),
        converged=converged,
        iterations=rounds,
    )
    return _weighted_coefficients(sample, y, solution)


def _iwee_covariance(sample: Sample, variances: np.ndarray, df: float) -> np.ndarray:
    """The sandwich covariance of the two variance equations; weighted means are independent of
    the deviations about them when weights are constant within areas, and are taken to be so."""
    groups, delta = sample.mixing(True)
    w = sample.weights
    traces = w @ w - 2 * np.sum(groups.mean(w**2)) + np.sum((groups.totals * delta) ** 2)
    residual = 2 * variances[2] ** 2 * traces / df**2
    information = (variances[0] + variances[2] * delta) ** -2.0
    slope = np.array([-information @ delta / information.sum(), 0, 1])
    return residual * np.outer(slope, slope) + np.diag([2 / information.sum(), 0, 0])
