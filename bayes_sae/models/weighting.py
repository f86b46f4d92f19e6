"""Survey weights as powers of the likelihood."""

from collections.abc import Sequence

import numpy as np

from bayes_sae.errors import warn


def effective_weights(
    weights: np.ndarray, group: np.ndarray, units: np.ndarray | None = None
) -> np.ndarray:
    """Weights that sum to the effective size of each group, whose rows may hold several units.

    This is the first scaling of Pfeffermann and others (1998). It gives a group's weighted mean
    its true variance, and so an area the shrinkage of the pseudo-EBLUP.
    """
    mass = weights if units is None else weights * units
    return weights * (np.bincount(group, mass) / np.bincount(group, mass * weights))[group]


def likelihood_powers(
    weights: np.ndarray | None,
    codes: Sequence[np.ndarray],
    column: str | None,
    units: np.ndarray | None = None,
) -> np.ndarray | None:
    """Effective weights within the rows that share every effect's code; None if all are 1."""
    if weights is None or np.ptp(weights) == 0:
        return None
    keys = np.column_stack([np.zeros(len(weights), int), *codes])
    group = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    powers = effective_weights(weights, group, units)
    if np.allclose(powers, 1):
        warn(
            f"The weights {column!r} do not vary among units that share their effects, so they "
            "change nothing in the fitted model. If the choice of areas or clusters depended on "
            "the response, add what it depended on, or the weight itself, as a covariate."
        )
        return None
    return powers
