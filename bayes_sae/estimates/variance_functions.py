"""Generalised variance functions: a regression that steadies direct variances."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.data.design import Design
from bayes_sae.errors import DataError, FitError, SpecificationError, plural
from bayes_sae.estimates.measure import Measure


def smoothed(
    name: str, measure: Measure, table: pd.DataFrame, formula: str, everywhere: bool
) -> tuple[Measure, dict[str, Any]]:
    """The indicator with fitted variances, and its new extra columns."""
    n = table["n"].to_numpy(float)
    if np.isnan(n).any():
        raise DataError("Smoothing variances needs every domain's sample size. Give n=.")
    sampled = (n > 0) & ~np.isnan(measure.estimate)
    flagged = np.asarray(table.get("zero_variance", False), dtype=bool) | ~(measure.se > 0)
    sound = sampled & ~flagged
    if "~" not in formula or formula.partition("~")[0].strip():
        raise SpecificationError(f"Write the formula one-sided, as '~ log(n)', not {formula!r}.")
    matrix = Design(formula, table[sampled], area=table.columns[0]).matrix
    known = matrix[sound[sampled]]
    if len(known) <= matrix.shape[1] or np.linalg.matrix_rank(known) < matrix.shape[1]:
        raise DataError(
            f"{name!r} has a usable variance in {plural(len(known), 'domain')}, which cannot "
            f"determine {formula!r}. Use fewer terms or larger domains."
        )
    freedom = _freedom(table)[sound]
    fitted = np.full(len(n), np.nan)
    fitted[sampled] = np.exp(matrix @ _gamma_regression(known, measure.se[sound] ** 2, freedom))
    replaced = sampled & (everywhere | flagged)
    extra = {"zero_variance": np.zeros(len(n), bool), "smoothed": replaced, "se_direct": measure.se}
    if "deff" in table:
        deff = table["deff"].to_numpy(float)
        deff = np.where(replaced, np.average(deff[sound], weights=freedom), deff)
        extra |= {"deff": deff, "n_effective": n / deff}
    se = np.where(replaced, np.sqrt(fitted), measure.se)
    # A fitted variance rests on all the domains, so Student's t is no longer called for.
    own = None if measure.freedom is None else np.where(replaced, np.inf, measure.freedom)
    unreliable = measure.unreliable | flagged
    changes: dict[str, Any] = {"errors": None, "own_limits": None, "per_event": None}
    return replace(measure, se=se, unreliable=unreliable, freedom=own, **changes), extra


def pooled_correlation(correlations: np.ndarray, table: pd.DataFrame) -> float:
    """The average of the domains' sampling correlations, weighted by degrees of freedom."""
    known = np.isfinite(correlations)
    return (
        np.average(correlations[known], weights=_freedom(table)[known]) if known.any() else np.nan
    )


def _freedom(table: pd.DataFrame) -> np.ndarray:
    return np.maximum(table.get("clusters", table["n"]).to_numpy(float) - 1, 1)


def _gamma_regression(matrix: np.ndarray, variance: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """Fit log E(v) = Xβ. Least squares on log v would be biased low, most in small samples."""

    def loss(beta: np.ndarray) -> float:
        with np.errstate(over="ignore"):
            return freedom @ (variance * np.exp(-matrix @ beta) + matrix @ beta)

    beta = np.linalg.lstsq(matrix, np.log(variance))[0]
    for _ in range(200):
        ratio = variance * np.exp(-matrix @ beta)
        root = np.sqrt(freedom * ratio)
        step = np.linalg.lstsq(matrix * root[:, None], freedom * (ratio - 1) / root)[0]
        while loss(beta + step) > loss(beta) and np.abs(matrix @ step).max() > 1e-3:
            step /= 2
        beta = beta + step
        if np.abs(matrix @ step).max() < 1e-8:
            return beta
    raise FitError("The variance function did not converge. Use a formula with fewer terms.")
