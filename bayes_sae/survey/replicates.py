"""Replicate weights, as statistics agencies publish them."""

import re
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.data.columns import numbers, refuse_rows
from bayes_sae.errors import DataError, SpecificationError, warn
from bayes_sae.estimates.keys import as_names
from bayes_sae.survey.stages import first_stage
from bayes_sae.survey.variance import Replicates

# The usual c in Σ c (θᵣ − θ)², from the number of replicates.
SCALES: dict[str, Callable[[int], float]] = {
    "jackknife": lambda count: (count - 1) / count,
    "bootstrap": lambda count: 1 / count,
    "brr": lambda count: 1 / count,
    "successive_differences": lambda count: 4 / count,
}
# Under every scheme Σ c (wᵣ/w − 1)² is near 1; calibration and corrections move it a little.
_USUAL_SPREAD = (0.55, 1.8)


def replicates(
    data: pd.DataFrame,
    weights: np.ndarray,
    *,
    method: str,
    replicate_weights: Any = None,
    replicate_scale: Any = None,
    fay: Any = None,
    strata: Any = None,
    psu: Any = None,
) -> Replicates:
    """The variance from replicates of one of the methods in ``SCALES``."""
    columns = _columns(data, replicate_weights)
    matrix = np.array([numbers(data, column, missing_ok=True) for column in columns])
    matrix[:, weights == 0] = 0
    advice = "Fill them in, with 0 where a replicate leaves the row out."
    refuse_rows(data, np.isnan(matrix).any(axis=0), "Replicate weights are missing", advice=advice)
    if not 0.5 < matrix.sum(axis=1).mean() / weights.sum() < 2:
        raise DataError(
            f"The replicate weights add to {matrix.sum(axis=1).mean():,.6g} on average, but the "
            f"weights to {weights.sum():,.6g}. If they are multipliers, multiply them by the "
            "weights first; if the weights were rescaled, rescale them alike."
        )
    if replicate_scale is None:
        usual = _usual_scale(method, len(columns), fay, stratified=strata is not None)
        _question_scale(matrix[:, weights > 0] / weights[weights > 0], usual, method)
        replicate_scale = usual
    elif fay is not None:
        raise SpecificationError("fay= sets the scale, so leave replicate_scale out.")
    scale = np.asarray(replicate_scale, float)
    if scale.shape not in ((), (len(columns),)) or not ((scale > 0) & np.isfinite(scale)).all():
        raise SpecificationError("replicate_scale is a positive number, or one for each replicate.")
    scale = np.broadcast_to(scale, len(columns)).copy()
    return Replicates(matrix, scale, first_stage(data, strata, psu))


def _columns(data: pd.DataFrame, given: Any) -> list[str]:
    columns = as_names(given)
    if isinstance(given, str):
        found = [re.fullmatch(rf"{re.escape(given)}([0-9]+)", str(c)) for c in data.columns]
        numbered = sorted((int(match[1]), match[0]) for match in found if match)
        # Some files call the full sample's weight replicate 0.
        columns = [name for number, name in numbered if number > 0]
    if len(columns) < 2:
        raise SpecificationError(
            "replicate_weights must list two or more columns of weights, or be the start of "
            f"their names, such as 'PWGTP' for PWGTP1 to PWGTP80. It is {given!r}."
        )
    return columns


def _usual_scale(method: str, count: int, fay: Any, *, stratified: bool) -> float:
    if stratified and method == "jackknife":
        raise SpecificationError(
            "A stratified jackknife needs replicate_scale: (m − 1) / m for each replicate, where "
            "m is the number of primary units in its stratum; or 1, if there is one replicate "
            "for each pair of them."
        )
    if fay is None:
        return SCALES[method](count)
    if not (isinstance(fay, Real) and 0 <= float(fay) < 1):
        raise SpecificationError(
            "fay is the factor on the weights of the half that a replicate leaves out, from 0 to "
            f"below 1, such as 0.5. It is {fay!r}."
        )
    return SCALES[method](count) / (1 - float(fay)) ** 2


def _question_scale(factors: np.ndarray, scale: float, method: str) -> None:
    squares = ((factors - 1) ** 2).sum(axis=0)
    # Units that were taken with certainty never move.
    moved = squares[squares > 1e-6 * squares.max()]
    if not len(moved):
        raise DataError("Every replicate equals the weights, so they give no variance.")
    spread = scale * float(np.median(moved))
    if not _USUAL_SPREAD[0] < spread < _USUAL_SPREAD[1]:
        fay = 1 - np.sqrt(np.median(moved) / len(factors))
        warn(
            f"These replicate weights do not look like those of variance={method!r}: the standard "
            f"errors may be {np.sqrt(spread):.2g} times the right ones. The weights suggest "
            f"replicate_scale={scale / spread:.3g}"
            + f", as under Fay's method (variance='brr', fay={fay:.2g})" * bool(0.05 < fay < 0.95)
            + ". Give the replicate_scale that the survey's documentation states."
        )
