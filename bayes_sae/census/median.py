"""The median of a whole census in each draw, for a poverty line that is a share of it."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayes_sae.census.aggregation import Aggregation
from bayes_sae.census.area_table import JoinedSource
from bayes_sae.census.cells import Cells, Observed
from bayes_sae.census.lines import Line, Lines
from bayes_sae.census.model import CensusModel
from bayes_sae.census.predictor import Normal
from bayes_sae.census.transforms import Identity
from bayes_sae.errors import FitError, SpecificationError
from bayes_sae.estimates.indicators import INDICATORS

# Up to this many units, the median is that of the simulated census itself.
MOST_SORTED = 50_000
_GRID = np.linspace(-0.6, 0.6, 7)  # in typical spreads
_PASSES, _HALVINGS = 8, 40


def national_median(
    model: CensusModel,
    cells: Cells,
    known: Observed,
    mode: str,
    seed: int,
    source: JoinedSource,
    parts: int,
    **running: Any,
) -> np.ndarray:
    """The weighted median of each draw, given that draw's parameters and effects.

    For a large census, headcounts at a few points of the transformed scale give the distribution
    function. Its probit is nearly straight there, and is interpolated.
    """
    if model.residuals is None:
        raise SpecificationError("A line relative to the median needs a model of incomes.")
    sizes, nation = (model.sources["weight"], model.sources["count"]), [0 * cells.units]
    if mode == "predictive" and cells.units.sum() <= MOST_SORTED:
        job = Aggregation(model, [INDICATORS["median"]], cells, known, nation, mode, 1, seed)
        return job.run(source, parts, **running)[0]["median"][:, 0]

    if mode == "predictive" and isinstance(model.residuals.noise, Normal):
        mode = "conditional"
    linear = replace(model.predictor, units=replace(model.residuals, transform=Identity()))
    predicted = cells.predicted[0].sum() / cells.weight.sum()
    draws, order = np.arange(model.draws), np.argsort(known.y)
    observed = np.append(0, np.cumsum(known.weight[order])) / cells.weight.sum()

    def share_observed(t: np.ndarray) -> np.ndarray:
        y = model.responses(draws, t[:, None])[:, 0]
        return observed[np.searchsorted(known.y[order], y, side="right")]

    centre, width = np.zeros(model.draws), model.typical_spread
    for _ in range(_PASSES):
        points = centre + width * _GRID[:, None]
        lines = Lines(tuple(Line(str(k), model.base + t) for k, t in enumerate(points)), True)
        wanted, nobody = lines.indicators("headcount"), known.within(np.zeros(0, int))
        job = Aggregation(
            CensusModel(linear, *sizes, lines), wanted, cells, nobody, nation, mode, 1, seed
        )
        found = job.run(source, parts, **running)[0]
        shares = np.array([found[indicator.name][:, 0] for indicator in wanted]) / predicted
        below, above = (predicted * shares[k] + share_observed(points[k]) for k in (0, -1))
        step = _solve(shares, predicted, lambda x: share_observed(centre + width * x))  # noqa: B023
        centre = centre + width * step
        if ((below < 0.5) & (above >= 0.5)).all():
            if np.median(np.diff(shares, axis=0).max(axis=0)) < 0.15:
                return model.responses(draws, centre[:, None])[:, 0]
            width /= 3
        else:
            width *= 3
    raise FitError(
        "The census's median could not be found, as it lies far from the survey's. Check the "
        "units of its covariates with compare_covariates()."
    )


def _solve(shares: np.ndarray, predicted: float, observed: Any) -> np.ndarray:
    """Where on `_GRID` the predicted and the observed units below add up to a half."""
    from scipy.interpolate import CubicSpline
    from scipy.special import ndtr, ndtri

    pieces = CubicSpline(_GRID, ndtri(np.clip(shares, 1e-6, 1 - 1e-6))).c
    draws = np.arange(shares.shape[1])
    low, high = np.full(len(draws), _GRID[0]), np.full(len(draws), _GRID[-1])
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        piece = np.searchsorted(_GRID[1:-1], middle)
        probit = np.polyval(pieces[:, piece, draws], middle - _GRID[piece])
        reached = predicted * ndtr(probit) + observed(middle) >= 0.5
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return high
