"""Estimators as functions of the weights, each with its linearisation."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class Statistic:
    """Estimates for all domains, whose errors are approximately sums of the units' scores.

    Unit i's score for domain d is ``own[i]·1(codes[i] = d) + shared[i] @ loadings[d]``. The second
    part comes from coefficients that all domains share; no units × domains array is ever formed.
    """

    estimate: np.ndarray
    codes: np.ndarray
    own: np.ndarray
    shared: np.ndarray | None = None
    loadings: np.ndarray | None = None

    def times(self, factor: np.ndarray) -> "Statistic":
        """Multiply each domain by its own constant."""
        loadings = None if self.loadings is None else self.loadings * factor[:, None]
        own = self.own * factor[self.codes]
        return replace(self, estimate=self.estimate * factor, own=own, loadings=loadings)

    def plus(self, other: "Statistic") -> "Statistic":
        """The sum of two statistics of the same domains."""

        def joined(*parts: np.ndarray | None) -> np.ndarray | None:
            present = [part for part in parts if part is not None]
            return np.hstack(present) if present else None

        return Statistic(
            self.estimate + other.estimate,
            self.codes,
            self.own + other.own,
            joined(self.shared, other.shared),
            joined(self.loadings, other.loadings),
        )


Estimator = Callable[[np.ndarray], Statistic]


def divide(top: np.ndarray | float, bottom: np.ndarray) -> np.ndarray:
    """A quotient that is NaN where the divisor is zero."""
    return top / np.where(bottom == 0, np.nan, bottom)


def total(w: np.ndarray, y: np.ndarray, codes: np.ndarray, size: int) -> Statistic:
    """Σ w y (Horvitz and Thompson 1952)."""
    return Statistic(np.bincount(codes, w * y, size), codes, w * y)


def ratio(
    w: np.ndarray, y: np.ndarray, x: np.ndarray | float, codes: np.ndarray, size: int
) -> Statistic:
    """Σ w y / Σ w x; with x = 1, Hájek's mean."""
    bottom = np.bincount(codes, w * x, size)
    estimate = divide(np.bincount(codes, w * y, size), bottom)
    return Statistic(estimate, codes, divide(w * (y - estimate[codes] * x), bottom[codes]))


def least_squares(w: np.ndarray, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weighted coefficients and the units' scores for them; NaN if they are not determined."""
    root = np.sqrt(np.abs(w))
    # Columns of equal length keep the test of rank free of the covariates' units.
    lengths = np.linalg.norm(x * root[:, None], axis=0)
    lengths[lengths == 0] = 1
    left, values, right = np.linalg.svd(x * root[:, None] / lengths, full_matrices=False)
    if len(values) < x.shape[1] or values[-1] <= 1e-12 * values[0]:
        return np.full(x.shape[1], np.nan), np.full(x.shape, np.nan)
    if (w < 0).any():  # as in some published replicates
        signed = left * np.sign(w)[:, None]
        left = signed @ np.linalg.pinv(left.T @ signed)
    influence = (left / values) @ right * root[:, None] / lengths
    beta = y @ influence
    return beta, influence * (y - x @ beta)[:, None]


def synthetic(
    w: np.ndarray, y: np.ndarray, x: np.ndarray, codes: np.ndarray, known: np.ndarray
) -> Statistic:
    """X′B, for each row X of ``known``."""
    beta, scores = least_squares(w, y, x)
    return Statistic(known @ beta, codes, np.zeros(len(y)), scores, known)


def regression(
    w: np.ndarray, y: np.ndarray, x: np.ndarray, codes: np.ndarray, totals: np.ndarray
) -> Statistic:
    """The GREG total Σ w y + (X − Σ w x)′B, whose scores are the g-weighted residuals."""
    beta, scores = least_squares(w, y, x)
    seen = np.column_stack([np.bincount(codes, w * column, len(totals)) for column in x.T])
    residual = total(w, y - x @ beta, codes, len(totals))
    return Statistic(totals @ beta + residual.estimate, codes, residual.own, scores, totals - seen)
