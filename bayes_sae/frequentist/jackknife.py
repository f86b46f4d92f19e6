"""The jackknife MSE of Jiang, Lahiri and Wan (2002)."""

from collections.abc import Iterable

import numpy as np

from bayes_sae.errors import DataError

# Each area's prediction, and its variance were the parameters known.
Predicted = tuple[np.ndarray, np.ndarray]


def jackknife(whole: Predicted, without: Iterable[Predicted]) -> np.ndarray:
    """From predictions by the parameters of all the areas, and of all but each sampled one.

    The leading term loses its bias, unless that would leave less than half of it, as it can when
    the variance of the effects is near zero.
    """
    (estimate, leading), count = whole, 0
    drift, spread = np.zeros((2, len(estimate)))
    for other, variance in without:
        drift, spread, count = (
            drift + variance - leading,
            spread + (other - estimate) ** 2,
            count + 1,
        )
    share = (count - 1) / count
    return np.maximum(leading - share * drift, leading / 2) + share * spread


def require_refittable(matrix: np.ndarray) -> None:
    """Refuse covariates that the remaining areas do not determine."""
    norms = np.linalg.norm(matrix, axis=0)
    if not norms.all() or np.linalg.eigvalsh((matrix / norms).T @ (matrix / norms))[0] < 1e-13:
        raise DataError(
            "The jackknife leaves out each area in turn, and some coefficient rests on one area "
            "alone. Merge its category with another, or use mse='bootstrap'."
        )
