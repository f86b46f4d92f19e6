"""A quick weighted fit of one random intercept, which guides what is learned from a survey."""

from dataclasses import dataclass

import numpy as np

from bayes_sae.frequentist.nested_error.sample import Grouping

_ROUNDS = 3
# Neither variance falls below this share of the other, so that no division is by zero.
_LEAST_SHARE = 0.01


def constant_coefficients(matrix: np.ndarray) -> np.ndarray | None:
    """The coefficients that give every row a 1, if any do."""
    ones = np.all(matrix == 1, axis=0)
    if ones.any():
        return ones.astype(float)
    norms = np.linalg.norm(matrix, axis=0)
    found = np.linalg.lstsq(matrix / norms, np.ones(len(matrix)))[0] / norms
    return found if np.allclose(matrix @ found, 1, rtol=0, atol=1e-8) else None


@dataclass(frozen=True, eq=False)
class RoughFit:
    """t = x·β + u + e, by moments and generalised least squares.

    ``means`` are the groups' mean residuals from x·β, and ``noise`` their sampling variances.
    """

    groups: Grouping
    coefficients: np.ndarray
    fixed: np.ndarray
    means: np.ndarray
    residual_variance: float
    effect_variance: float

    @classmethod
    def of(cls, matrix: np.ndarray, t: np.ndarray, groups: Grouping) -> "RoughFit":
        """Fit with the groups' weights as precisions."""
        root, codes = np.sqrt(groups.weights), groups.codes
        norms = np.linalg.norm(matrix, axis=0)
        both = np.column_stack([matrix / norms, t])
        centres = groups.mean(both)
        centred = (both - centres[codes]) * root[:, None]
        within, size = centred.T @ centred, groups.totals
        freedom = max(len(t) - len(size) - matrix.shape[1], 1) * groups.weights.mean()
        residual = effect = float(np.var(t)) / 2
        for _ in range(_ROUNDS):
            gamma = effect / (effect + residual / size)
            gram = within + (centres.T * size * (1 - gamma)) @ centres
            beta = np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1], rcond=1e-13)[0]
            contrast = np.append(-beta, 1.0)
            means = centres @ contrast
            residual = max(contrast @ within @ contrast / freedom, _LEAST_SHARE * effect)
            excess = np.average(means**2 - residual / size, weights=gamma**2)
            effect = max(float(excess), _LEAST_SHARE * residual)
        return cls(groups, beta / norms, both[:, :-1] @ beta, means, residual, effect)

    @property
    def noise(self) -> np.ndarray:
        return self.residual_variance / self.groups.totals

    @property
    def shrinkage(self) -> np.ndarray:
        return self.effect_variance / (self.effect_variance + self.noise)

    @property
    def fitted(self) -> np.ndarray:
        """x·β and the predicted effect, for each row."""
        return self.fixed + (self.shrinkage * self.means)[self.groups.codes]

    @property
    def doubt(self) -> np.ndarray:
        """The variance of each row's predicted effect."""
        return (self.shrinkage * self.noise)[self.groups.codes]
