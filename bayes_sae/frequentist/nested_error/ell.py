"""The survey stage of Elbers, Lanjouw and Lanjouw (2003), and the plain survey regression.

Both have a single location effect, so they take a one-fold sample whose groups are the clusters.
"""

from dataclasses import dataclass

import numpy as np

from bayes_sae.errors import DataError, FitError
from bayes_sae.frequentist.nested_error.sample import Grouping, Sample, UnitSolution
from bayes_sae.frequentist.nested_error.weighted import solve_equations


@dataclass(frozen=True, kw_only=True, eq=False)
class VarianceModel:
    """The regression of log(e²/(A − e²)) on z, with A = ``bound``."""

    coefficients: np.ndarray
    covariance: np.ndarray
    bound: float
    residual_variance: float

    def variances(self, matrix: np.ndarray) -> np.ndarray:
        """Each unit's variance, by the second-order delta method."""
        share = (1 + np.tanh(matrix @ self.coefficients / 2)) / 2
        curvature = (1 - share) * (1 - 2 * share)
        return self.bound * share * (1 + self.residual_variance * curvature / 2)


def ell(
    sample: Sample, y: np.ndarray, variance_matrix: np.ndarray | None = None
) -> tuple[UnitSolution, VarianceModel | None]:
    """Weighted GLS, β = (X'WV⁻¹X)⁻¹X'WV⁻¹y, with V from weighted least-squares residuals.

    With D = (X'WV⁻¹X)⁻¹, the published covariance D M D is asymmetric when weights vary within a
    cluster. D M D' is used: it is symmetric, and the exact model covariance of this β.
    """
    residuals = _least_squares(sample, y)[1]
    variances, spread = _components(sample, residuals)
    model, unit = None, variances[2] * sample.scale**2
    if variance_matrix is not None:
        model = _variance_model(sample, residuals, variance_matrix)
        unit = model.variances(variance_matrix) * sample.scale**2
    groups = Grouping(sample.inner, 1 / unit)
    weighted = sample.weights[:, None] * sample.basis
    shrunk = groups.sum(weighted) * (variances[0] / (1 + variances[0] * groups.totals))[:, None]
    instruments = (weighted - shrunk[sample.inner]) / unit[:, None]
    coefficients, covariance = solve_equations(sample, instruments, y, variances, unit)
    return UnitSolution(
        coefficients=coefficients,
        covariance=covariance,
        variances=variances,
        variances_covariance=spread,
    ), model


def survey_regression(sample: Sample, y: np.ndarray) -> UnitSolution:
    """Weighted least squares with the cluster sandwich covariance, and ELL's variances."""
    coefficients, residuals, inverse = _least_squares(sample, y)
    influence = sample.weighted_clusters.sum(sample.basis * residuals[:, None]) @ inverse.T
    variances, spread = _components(sample, residuals)
    return UnitSolution(
        coefficients=coefficients,
        covariance=influence.T @ influence * len(influence) / (len(influence) - 1),
        variances=variances,
        variances_covariance=spread,
    )


def residual_pools(
    sample: Sample, residuals: np.ndarray, unit_sd: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Cluster and unit residuals to resample, each with mean 0 and variance 1."""
    deviations, usable = _deviations(sample, residuals)
    pools = sample.clusters.mean(residuals), deviations / (unit_sd / sample.scale)[usable]
    cluster, unit = ((pool - pool.mean()) / pool.std() for pool in pools)
    return cluster, unit


def _least_squares(sample: Sample, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    weighted = sample.basis.T * sample.weighted_clusters.weights
    inverse = sample.to_coefficients @ np.linalg.inv(weighted @ sample.basis)
    coefficients = inverse @ (weighted @ y)
    return coefficients, y - sample.matrix @ coefficients, inverse


def _deviations(sample: Sample, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Residuals about their cluster's mean, scaled to variance σₑ²; a lone unit has none."""
    groups = sample.clusters
    usable = np.bincount(sample.inner)[sample.inner] > 1
    centred = (residuals - groups.mean(residuals)[sample.inner])[usable]
    return centred / np.sqrt((sample.scale**2 - 1 / groups.totals[sample.inner])[usable]), usable


def _components(sample: Sample, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """ELL's moment estimates of the variances, and the sampling variance of the cluster one."""
    groups = sample.clusters
    means = groups.mean(residuals)
    squares = groups.sum((residuals - means[sample.inner]) ** 2)
    df = np.bincount(sample.inner) - 1
    # A cluster of one unit borrows the pooled variance.
    noise = np.where(df > 0, squares / np.maximum(df, 1), squares.sum() / df.sum()) / groups.totals
    share = np.bincount(sample.inner, sample.weights) / sample.n
    between, within = np.array([share, share * (1 - share)]) / (share @ (1 - share))
    cluster = max(between @ (means - share @ means) ** 2 - within @ noise, 0.0)
    weights = sample.weighted_clusters.weights
    total = weights @ residuals**2 / (sample.n - sample.p)
    residual = total - cluster * weights.mean()
    if residual <= 0:
        raise FitError(
            "ELL's moment estimate of the cluster variance exceeds the total variance, which "
            "leaves none for the units. Use method='reml' or 'pseudo_eblup'."
        )
    spread = np.diag([0.0, 0.0, np.nan])
    spread[0, 0] = 2 * np.sum(
        (between * (cluster + noise)) ** 2 + (within * noise) ** 2 / np.maximum(df, 1)
    )
    return np.array([cluster, 0.0, residual]), spread


def _variance_model(sample: Sample, residuals: np.ndarray, matrix: np.ndarray) -> VarianceModel:
    deviations, usable = _deviations(sample, residuals)
    # The floor keeps a residual of exactly zero from having an infinite logit.
    squares = np.maximum(deviations**2, 1e-8 * np.mean(deviations**2))
    bound = 1.05 * squares.max()
    logits = np.log(squares / (bound - squares))
    z, weights = matrix[usable], sample.weights[usable] / sample.weights[usable].mean()
    root = np.sqrt(weights)
    norms = np.linalg.norm(matrix, axis=0)
    scaled = z * root[:, None] / norms
    if len(z) <= z.shape[1] or np.linalg.matrix_rank(scaled) < z.shape[1]:
        raise DataError(
            "The terms of residual_variance are collinear among the clusters that hold more than "
            "one unit. Use fewer terms."
        )
    solve = np.linalg.pinv(scaled) * root / norms[:, None]
    coefficients = solve @ logits
    variance = weights @ (logits - z @ coefficients) ** 2 / (len(z) - z.shape[1])
    model = VarianceModel(
        coefficients=coefficients,
        covariance=variance * solve @ solve.T,
        bound=float(bound),
        residual_variance=float(variance),
    )
    if not np.all(model.variances(matrix) > 0):
        raise FitError(
            "ELL's heteroscedasticity model gives some units a negative variance. Use fewer terms "
            "in residual_variance, or leave it out."
        )
    return model
