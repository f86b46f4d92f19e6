"""What every classical Fay–Herriot fit returns."""

from dataclasses import dataclass

import numpy as np

from bayes_sae.errors import DataError, plural


@dataclass(frozen=True, kw_only=True, eq=False)
class AreaSolution:
    """Estimated parameters, and predictions for every row on the scale of the model.

    Attributes
    ----------
    hyperparameters, hyperparameter_se : dict
        Scales are standard deviations. A standard error is missing on a boundary.
    mean : ndarray
        The EBLUP.
    conditional_variance : ndarray
        g₁: the variance of a row's true value given the data, were the parameters known.
    mse : ndarray
        The second-order estimate, or g₁ + g₂ where that was not asked for.
    gamma : ndarray
        The weight of a row's own direct estimate, given the coefficients; 0 if it has none.
    effect_variance : ndarray
        The variance of a row's effects before any data are seen.
    log_likelihood : float
        The ordinary log likelihood at the estimates, whichever method gave them.
    zero_scales, on_bounds : tuple of str
        Scales estimated at zero, and other hyperparameters at an end of their range.
    unidentified : tuple of str
        Scales about which the data say nothing, alone or apart from another.
    capped : int
        The number of rows in which the bias correction of the MSE had to be limited.
    """

    coefficients: np.ndarray
    coefficient_covariance: np.ndarray
    hyperparameters: dict[str, float]
    hyperparameter_se: dict[str, float]
    mean: np.ndarray
    conditional_variance: np.ndarray
    mse: np.ndarray
    gamma: np.ndarray
    effect_variance: np.ndarray
    log_likelihood: float
    converged: bool = True
    zero_scales: tuple[str, ...] = ()
    on_bounds: tuple[str, ...] = ()
    unidentified: tuple[str, ...] = ()
    capped: int = 0


def orthonormal_basis(matrix: np.ndarray, sampled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The design in a basis orthonormal over the sampled rows, and the map back to coefficients.

    Normal equations in this basis stay accurate whatever the units of the covariates.
    """
    back = np.linalg.inv(np.linalg.qr(matrix[sampled], mode="r"))
    return matrix @ back, back


def require_freedom(rows: int, coefficients: int, spare: int) -> None:
    """Refuse a fit with too few direct estimates to say anything of the variance."""
    if rows < coefficients + spare:
        raise DataError(
            f"With {plural(coefficients, 'coefficient')}, this fit needs at least "
            f"{coefficients + spare} direct estimates, and there are {rows}. Use fewer covariates."
        )
