"""The fitted index: one number that sums up a unit's covariates, for slopes and variances."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bayes_sae.data.columns import domains
from bayes_sae.frequentist.nested_error.sample import Grouping
from bayes_sae.models.nested_error.rough import RoughFit
from bayes_sae.models.weighting import effective_weights

if TYPE_CHECKING:
    from bayes_sae.models.nested_error.model import NestedError

COLUMNS = INDEX, SCALE = "fitted_index", "fitted_scale"
# The share of the survey at each end beyond which the SD stops following the index.
_TAIL = 0.01
_STEPS = 8


@dataclass(frozen=True, eq=False)
class FittedIndex:
    """x·``coefficients`` − ``centre``, which has mean 0 and SD 1 in the survey.

    The residual SD is proportional to exp(``variance_slope``·index/2) within the ``limits``.
    """

    coefficients: np.ndarray
    centre: float
    limits: tuple[float, float]
    variance_slope: float

    @classmethod
    def of(cls, model: NestedError) -> FittedIndex:
        """From a rough fit on the scale of the model."""
        areas, choice = domains(model.survey, model.area)[1], model.transform_choice
        w = np.ones(len(areas)) if model.unit_weights is None else model.unit_weights
        groups = Grouping(areas, effective_weights(w, areas))
        # What is known of whole areas or clusters says nothing of how their units differ.
        shared = {column for table in model.area_tables for column in table.columns}
        own = np.array([name not in shared for name in model.design.names])
        matrix, coefficients = model.matrix[:, own], np.zeros(len(own))

        def rough(t: np.ndarray) -> RoughFit:
            return RoughFit.of(matrix, t - model.offset, groups)

        def height(t: np.ndarray) -> float:
            return -len(t) / 2 * np.log(rough(t).residual_variance)

        if choice.learner:
            t = choice.learner.smooth(matrix, areas, None).forward(model.y)
        else:
            t = choice.at(choice.profile(model.y, height)[0]).forward(model.y)
        fit = rough(t)
        if np.ptp(fit.fixed) <= 1e-9 * np.ptp(t):
            return cls(coefficients, 0.0, (0.0, 0.0), 0.0)
        centre, spread = fit.fixed.mean(), fit.fixed.std()
        index = (fit.fixed - centre) / spread
        low, high = np.quantile(index, [_TAIL, 1 - _TAIL]).tolist()
        squares = (t - model.offset - fit.fitted) ** 2 + fit.doubt
        slope = _variance_slope(np.clip(index, low, high), squares, groups.weights)
        coefficients[own] = fit.coefficients / spread
        return cls(coefficients, float(centre / spread), (low, high), slope)

    def values(self, matrix: np.ndarray) -> np.ndarray:
        """Of the rows of a design matrix, to which columns may have been added."""
        # Not a matrix product, which rounds a row by its place in the matrix.
        own = matrix[:, : len(self.coefficients)]
        return np.einsum("rk,k->r", own, self.coefficients) - self.centre

    def scales(self, matrix: np.ndarray) -> np.ndarray:
        return np.exp(self.variance_slope / 2 * np.clip(self.values(matrix), *self.limits))

    def columns(self) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
        return {INDEX: self.values, SCALE: self.scales}


def _variance_slope(index: np.ndarray, squares: np.ndarray, weights: np.ndarray) -> float:
    """The slope of log E(squares), by gamma regression, less the part that may be chance."""
    x = index - np.average(index, weights=weights)
    if not (information := weights @ x**2):
        return 0.0
    slope = 0.0
    for _ in range(_STEPS):
        ratios = squares * np.exp(-slope * x)
        scores = weights * x * (ratios / np.average(ratios, weights=weights) - 1)
        slope += np.clip(scores.sum() / information, -0.5, 0.5)
    noise = scores @ scores / information**2
    return float(slope * max(1 - noise / max(slope**2, 1e-300), 0))
