"""A penalised spline of one column."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.data.columns import numbers, refuse_rows
from bayes_sae.effects.axes import CovariateAxis
from bayes_sae.effects.base import SIGMA, Effect, Structure
from bayes_sae.effects.component import Component
from bayes_sae.errors import DataError, SpecificationError, listing

LEAST_VALUES, MOST_KNOTS = 5, 100
# How far past either end a smooth goes on, as a share of the fitted range.
MOST_BEYOND = 0.5
_SHOWN_POINTS = 101


@dataclass(frozen=True, eq=False, kw_only=True)
class Basis(CovariateAxis):
    """Natural cubic splines of a column, which run straight on past its ``lower`` and ``upper``.

    ``spline`` gives them at the share of the way from the one to the other.
    """

    is_ordered = True

    spline: Any
    lower: float
    upper: float

    def at(self, x: np.ndarray) -> np.ndarray:
        share = (x - self.lower) / (self.upper - self.lower)
        inside = np.clip(share, 0, 1)
        found, past = self.spline(inside), share != inside
        found[past] += self.spline(inside[past], 1) * (share - inside)[past, None]
        return found

    def covariates(self, rows: pd.DataFrame, what: str) -> np.ndarray:
        x, reach = numbers(rows, self.column), MOST_BEYOND * (self.upper - self.lower)
        far = (x < self.lower - reach) | (x > self.upper + reach)
        refuse_rows(
            rows,
            far,
            f"The smooth of {self.column!r} was fitted from {self.lower:g} to {self.upper:g}, and "
            f"cannot speak for values as far outside as {listing(np.unique(x[far]).tolist(), 3)}, "
            f"found in {what}",
            advice="Check their units and codes. If they are real, cap the column or take its "
            "logarithm in both tables, and fit again.",
        )
        return self.at(x)

    def shown(self) -> tuple[pd.Index, np.ndarray]:
        x = np.linspace(self.lower, self.upper, _SHOWN_POINTS)
        return pd.Index(x), self.at(x)


@dataclass(frozen=True, repr=False)
class Smooth(Effect):
    """A smooth curve in one column, whose smoothness is learned from the data.

    It is a natural cubic spline with a penalty on ∫f″², written as a random effect (Wahba 1978;
    Ruppert, Wand and Carroll 2003). Its straight line is a coefficient of the model, named after
    the column; σ is the typical size of its departure from that line.

    Parameters
    ----------
    column : str
    knots : int
        The most knots, which lie at quantiles of the column's distinct values. The penalty sets
        the smoothness, so more are needed only for a curve with many turns.

    Examples
    --------
    >>> Smooth("age")
    Smooth(column='age')
    """

    kind = "smooth"
    column: str
    _: KW_ONLY
    knots: int = 20

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.column, str) or self.on is not None:
            raise SpecificationError(
                'Smooth takes the name of one column and no on=, as in Smooth("age"). For a curve '
                'in each group, use Varying("0 + group", Smooth("age")).'
            )
        if not pd.api.types.is_integer(self.knots) or not 3 <= self.knots <= MOST_KNOTS:
            raise SpecificationError(
                f"knots must be a whole number from 3 to {MOST_KNOTS}, not {self.knots!r}."
            )

    def columns(self, area: str) -> list[str]:
        return [self.column]

    def default_names(self, area: str) -> list[str]:
        return [f"{self.kind}_{self.column}"]

    def structure(self, data: pd.DataFrame, area: str) -> Structure:
        x = numbers(data, self.column, area=area)
        distinct, centre = np.unique(x), x.mean()
        if len(distinct) < LEAST_VALUES:
            raise DataError(
                f"A smooth needs {LEAST_VALUES} distinct values or more, and {self.column!r} has "
                f"only {listing(distinct.tolist())}. Put C({self.column}) in the formula instead."
            )
        lower, upper = float(distinct[0]), float(distinct[-1])
        spline = _splines((x - lower) / (upper - lower), min(self.knots, len(distinct)))
        size = spline.c.shape[-1]
        basis = Basis(
            self.column, pd.RangeIndex(1, size + 1), spline=spline, lower=lower, upper=upper
        )
        return Structure(
            (basis,),
            [SIGMA],
            lambda v: [Component.standard(size, v["sigma"])],
            "~ penalised cubic spline, about @sigma from its straight line",
            trends=lambda rows, what: {self.column: numbers(rows, self.column) - centre},
        )


def _splines(x: np.ndarray, count: int) -> Any:
    """Splines on [0, 1] whose coefficients' sum of squares is proportional to ∫f″².

    Over the data they hold no straight line, and their squares sum to 1 on average.
    """
    from scipy.interpolate import CubicSpline

    knots = np.quantile(np.unique(x), np.linspace(0, 1, count))
    gaps = np.diff(knots)
    # f″ is linear between knots and zero at the ends, so ∫f″² is γ'Rγ in its inner values γ, and
    # the heights f at the knots satisfy Q'f = Rγ (Green and Silverman 1994).
    r = np.diag(gaps[:-1] + gaps[1:]) / 3 + (np.diag(gaps[1:-1], 1) + np.diag(gaps[1:-1], -1)) / 6
    bends = np.linalg.cholesky(r)
    # Adding up the changes of slope gives f without inverting Q, which uneven gaps would spoil.
    slopes = np.vstack([np.zeros(count - 2), bends]).cumsum(axis=0)
    heights = np.vstack([np.zeros(count - 2), slopes * gaps[:, None]]).cumsum(axis=0)
    values = CubicSpline(knots, heights, bc_type="natural")(x)
    line = np.linalg.lstsq(np.vander(x, 2), values)[0]
    spread = np.sqrt(((values - np.vander(x, 2) @ line) ** 2).sum(axis=1).mean())
    return CubicSpline(knots, (heights - np.vander(knots, 2) @ line) / spread, bc_type="natural")
