"""Effects over time."""

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_sae.effects.base import SIGMA, Effect, Structure
from bayes_sae.effects.combined import product
from bayes_sae.effects.component import Component
from bayes_sae.effects.independent import IID
from bayes_sae.effects.neighbourhood import SIGNED_RHO
from bayes_sae.effects.periods import Periods
from bayes_sae.errors import DataError, SpecificationError
from bayes_sae.numerics.symmetric import Symmetric
from bayes_sae.priors import Values


@dataclass(frozen=True, kw_only=True, repr=False)
class TimeEffect(Effect):
    """An effect on equally spaced periods, of which the data may skip some."""

    by: str | None = None
    codes: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.on is None:
            raise SpecificationError(
                f'{type(self).__name__} needs the column of periods, such as on="year".'
            )
        if not pd.api.types.is_bool(self.codes):
            raise SpecificationError(f"codes must be True or False, not {self.codes!r}.")

    @abstractmethod
    def _series(self, axis: Periods) -> Structure:
        """The effect for one series."""

    def columns(self, area: str) -> list[str]:
        return [column for column in (self.on, self.by) if column]

    def structure(self, data: pd.DataFrame, area: str) -> Structure:
        series = self._series(Periods.of(data, str(self.on), self.codes))
        if self.by is None:
            return series
        copies = product(IID(on=self.by).structure(data, area), series)
        return replace(copies, equation=f"{series.equation}, for each {self.by}")


@dataclass(frozen=True, kw_only=True, repr=False)
class AR1(TimeEffect):
    """A stationary autoregression with standard deviation σ and correlation ρ between periods.

    Parameters
    ----------
    on : str
        The column of periods: whole numbers, dates, pandas periods, labels such as "2021-Q3" or
        "2015–2019", or an ordered categorical. Periods that the data skip still count as steps.
    by : str, optional
        A column, usually the area, each of whose levels gets a series of its own. With `IID`,
        this is the model of Rao and Yu (1994).
    codes : bool
        Whether numbers such as 202152, 202112, 20214 and 20211231 are read as the week, month,
        quarter or day that they name. If not, they are a count of time like any other.

    Examples
    --------
    >>> AR1(on="year", by="district")
    AR1(on='year', by='district')
    """

    kind = "ar1"

    def _series(self, axis: Periods) -> Structure:
        n = len(axis.ids)
        ones = Symmetric.diagonal(np.ones(n))
        inner = Symmetric(n, np.arange(1, n - 1), np.arange(1, n - 1), np.ones(n - 2))
        links = Symmetric(n, np.arange(1, n), np.arange(n - 1), np.ones(n - 1))

        def components(v: Values) -> list[Component]:
            rho = v["rho"]
            left = (1.0 - rho) * (1.0 + rho)
            structure = Symmetric.sum([ones, inner.times(rho**2), links.times(-rho)])
            return [Component(structure.times(1.0 / left), (1 - n) * np.log(left), v["sigma"])]

        def step(before: np.ndarray, last: np.ndarray, noise: np.ndarray, v: Values) -> np.ndarray:
            return v["rho"] * last + v["sigma"] * np.sqrt(1 - v["rho"] ** 2) * noise

        equation = "~ AR(1) with SD @sigma and correlation @rho"
        return Structure((replace(axis, step=step),), [SIGMA, SIGNED_RHO], components, equation)


@dataclass(frozen=True, kw_only=True, repr=False)
class RandomWalk(TimeEffect):
    """A random walk with steps N(0, σ²), which sums to zero over the periods.

    Parameters
    ----------
    on : str
        The column of periods: whole numbers, dates, pandas periods, labels such as "2021-Q3" or
        "2015–2019", or an ordered categorical. Periods that the data skip still count as steps.
    by : str, optional
        A column, usually the area, each of whose levels gets a walk of its own. These do not sum
        to zero: each leaves zero one step before the first period (Datta, Lahiri and Maiti 2002).
    order : {1, 2}
        In a walk of order 2 it is the changes of slope that are N(0, σ²), so its path is smooth
        and its forecasts keep their direction (Rue and Held 2005). The path's straight line is a
        coefficient of the model, named after the column.
    cyclic : bool
        Joins the last period to the first, as December to January. If the data lack either, give
        the whole cycle as the categories of an ordered categorical.
    codes : bool
        Whether numbers such as 202152, 202112, 20214 and 20211231 are read as the week, month,
        quarter or day that they name. If not, they are a count of time like any other.

    Examples
    --------
    >>> RandomWalk(on="month", order=2, cyclic=True)
    RandomWalk(on='month', order=2, cyclic=True)
    """

    kind = "random_walk"
    order: int = 1
    cyclic: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not pd.api.types.is_integer(self.order) or self.order not in (1, 2):
            raise SpecificationError(f"The order of a RandomWalk is 1 or 2, not {self.order!r}.")
        if not pd.api.types.is_bool(self.cyclic):
            raise SpecificationError(
                f"cyclic must be True or False, not {self.cyclic!r}. The cycle is made of the "
                f"periods in {self.on!r}."
            )

    def _series(self, axis: Periods) -> Structure:
        n, anchored = len(axis.ids), self.by is not None and not self.cyclic
        if n < 3 and (self.order == 2 or self.cyclic):
            raise DataError(f"{self!r} needs three periods or more, and {self.on!r} has two.")
        walk = _anchored(n, self.order) if anchored else _floating(n, self.order, self.cyclic)

        def step(before: np.ndarray, last: np.ndarray, noise: np.ndarray, v: Values) -> np.ndarray:
            return last + (self.order - 1) * (last - before) + v["sigma"] * noise

        def trends(rows: pd.DataFrame, what: str) -> dict[str, np.ndarray]:
            has_line = self.order == 2 and not self.cyclic
            return {axis.column: axis.times(rows, what)} if has_line else {}

        steps = "steps" if self.order == 1 else "changes of slope"
        cycle = f", in a cycle of {n} periods" * self.cyclic
        return Structure(
            (replace(axis, step=None if self.cyclic else step, backwards=not anchored),),
            [SIGMA],
            lambda v: [replace(walk, scale=v["sigma"])],
            f"~ random walk with {steps} N(0, @sigma²){cycle}",
            trends=trends,
        )


def _differences(n: int, order: int, cyclic: bool = False) -> sparse.csr_array:
    """Differences of a series that is zero before its start, or else joined to its end."""
    once = sparse.eye_array(n) - sparse.eye_array(n, k=-1) - cyclic * sparse.eye_array(n, k=n - 1)
    found = sparse.csr_array(once if order == 1 else once @ once)
    found.eliminate_zeros()
    return found


def _anchored(n: int, order: int) -> Component:
    differences = _differences(n, order)
    return Component(Symmetric.of(differences.T @ differences), 0.0)


def _floating(n: int, order: int, cyclic: bool) -> Component:
    """A walk without a start, less the level and any straight line that its steps leave free."""
    differences = _differences(n, order, cyclic)[0 if cyclic else order :]
    free = [np.ones(n)]
    # The product of the non-zero eigenvalues has a closed form in each case.
    if cyclic:
        log_determinant = 2 * order * np.log(n)
    elif order == 1:
        log_determinant = np.log(n)
    else:
        log_determinant = np.log(n**2 * (n**2 - 1) / 12)
        free.append(np.linspace(-1, 1, n))
    least = (2 * np.sin(np.pi / (2 * n))) ** (2 * order)
    return Component(
        Symmetric.of(differences.T @ differences),
        log_determinant,
        constraints=sparse.csr_array(np.array(free)),
        floor=Symmetric.diagonal(np.full(n, least)),
    )
