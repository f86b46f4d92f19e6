"""Effects over time."""

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_sae.data.columns import numbers
from bayes_sae.effects.base import SIGMA, Axis, Effect, Structure
from bayes_sae.effects.combined import product
from bayes_sae.effects.component import Component, intrinsic
from bayes_sae.effects.independent import IID
from bayes_sae.effects.neighbourhood import SIGNED_RHO
from bayes_sae.errors import DataError, SpecificationError, listing
from bayes_sae.numerics.symmetric import Symmetric
from bayes_sae.priors import Values


@dataclass(frozen=True, kw_only=True, repr=False)
class TimeEffect(Effect):
    """An effect on equally spaced periods, of which the data may skip some."""

    by: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.on is None:
            raise SpecificationError(
                f'{type(self).__name__} needs the column of periods, such as on="year".'
            )

    @abstractmethod
    def _series(self, axis: Axis) -> Structure:
        """The effect for one series."""

    def columns(self, area: str) -> list[str]:
        return [column for column in (self.on, self.by) if column]

    def structure(self, data: pd.DataFrame, area: str) -> Structure:
        series = self._series(Axis(str(self.on), _periods(data, str(self.on))))
        if self.by is None:
            return series
        copies = product(IID(on=self.by).structure(data, area), series)
        return replace(copies, equation=f"{series.equation}, for each {self.by}")


def _periods(data: pd.DataFrame, column: str) -> pd.Index:
    kind = data[column].dtype
    if isinstance(kind, pd.CategoricalDtype) and kind.ordered:
        seen = periods = kind.categories
    else:
        advice = "Number the periods 1, 2, 3, ..., or make the column an ordered categorical."
        try:
            seen = np.unique(numbers(data, column, whole=True)).astype(np.int64)
        except DataError as error:
            raise DataError(f"{error} {advice}") from None
        step = np.gcd.reduce(np.diff(seen)) or 1
        if (seen[-1] - seen[0]) // step + 1 > 3 * len(seen):
            raise DataError(
                f"The periods in {column!r} ({listing(seen)}) skip most steps of {step}, so they "
                f"look like codes, not a count of time. {advice}"
            )
        periods = pd.Index(np.arange(seen[0], seen[-1] + 1, step))
    if len(seen) < 2:
        raise DataError(f"An effect over time needs two periods or more, and {column!r} has one.")
    return periods


@dataclass(frozen=True, kw_only=True, repr=False)
class AR1(TimeEffect):
    """A stationary autoregression with standard deviation σ and correlation ρ between periods.

    Parameters
    ----------
    on : str
        The column of periods: whole numbers, or an ordered categorical.
    by : str, optional
        A column, usually the area, each of whose levels gets a series of its own. With `IID`,
        this is the model of Rao and Yu (1994).

    Examples
    --------
    >>> AR1(on="year", by="district")
    AR1(on='year', by='district')
    """

    kind = "ar1"

    def _series(self, axis: Axis) -> Structure:
        n = len(axis.ids)
        ones = Symmetric.diagonal(np.ones(n))
        inner = Symmetric(n, np.arange(1, n - 1), np.arange(1, n - 1), np.ones(n - 2))
        links = Symmetric(n, np.arange(1, n), np.arange(n - 1), np.ones(n - 1))

        def components(v: Values) -> list[Component]:
            rho = v["rho"]
            left = (1.0 - rho) * (1.0 + rho)
            structure = Symmetric.sum([ones, inner.times(rho**2), links.times(-rho)])
            return [Component(structure.times(1.0 / left), (1 - n) * np.log(left), v["sigma"])]

        equation = "~ AR(1) with SD @sigma and correlation @rho"
        return Structure((axis,), [SIGMA, SIGNED_RHO], components, equation)


@dataclass(frozen=True, kw_only=True, repr=False)
class RandomWalk(TimeEffect):
    """A random walk with steps N(0, σ²), which sums to zero over the periods.

    Parameters
    ----------
    on : str
        The column of periods: whole numbers, or an ordered categorical.
    by : str, optional
        A column, usually the area, each of whose levels gets a walk of its own. These do not sum
        to zero: each leaves zero one step before the first period (Datta, Lahiri and Maiti 2002).
    """

    kind = "random_walk"

    def _series(self, axis: Axis) -> Structure:
        n = len(axis.ids)
        if self.by is None:
            path = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(n, n), format="csr")
            walk = intrinsic(path, scaled=False)
        else:
            steps = sparse.eye_array(n) - sparse.eye_array(n, k=-1)
            walk = Component(Symmetric.of(steps.T @ steps), 0.0)
        equation = "~ random walk with steps N(0, @sigma²)"
        return Structure((axis,), [SIGMA], lambda v: [replace(walk, scale=v["sigma"])], equation)
