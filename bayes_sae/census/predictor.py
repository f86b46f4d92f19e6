"""What the census engine needs to know of a fitted model: plain arrays with D draws each.

For draw d, unit i has the linear predictor ηᵢ = xᵢ·β + offsetᵢ + Σ effects, and its response comes
from `Residuals` or a `UnitFamily`. A draw may be a posterior draw, a bootstrap replicate, or (with
D = 1) a point estimate. Wherever "(D,)" is written, one number for all draws will do.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Protocol, Self

import numpy as np
import pandas as pd
from scipy import special

from bayes_sae.census.transforms import Identity, Transform

if TYPE_CHECKING:
    from bayes_sae.census.area_table import AreaTable
    from bayes_sae.data.design import Design


@dataclass(frozen=True, eq=False)
class Normal:
    """Standard normal noise."""

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return special.ndtr(x)

    def at_score(self, z: np.ndarray) -> np.ndarray:
        """The value that has the rank of a standard normal z."""
        return z


@dataclass(frozen=True, eq=False)
class StudentT:
    """Student's t with unit *scale* (not unit variance) and ``df`` (D,) degrees of freedom."""

    df: Any

    def cdf(self, x: np.ndarray) -> np.ndarray:
        """At the median of the degrees of freedom."""
        return special.stdtr(np.median(self.df), x)

    def at_score(self, z: np.ndarray) -> np.ndarray:
        """Interpolated, as each quantile takes a microsecond."""
        lower = np.linspace(-8, 0, 801)
        tamed = np.arcsinh(special.stdtrit(np.median(self.df), special.ndtr(lower)))
        return -np.sign(z) * np.sinh(np.interp(-np.abs(z), lower, tamed))


@dataclass(frozen=True, eq=False)
class Mixture:
    """Normal noise whose SD is one of ``sds``, with the probabilities ``shares``."""

    shares: np.ndarray
    sds: np.ndarray

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return special.ndtr(np.divide.outer(x, self.sds)) @ self.shares

    def at_score(self, z: np.ndarray) -> np.ndarray:
        lower = np.linspace(-8, 0, 801) * self.sds.max()
        return -np.sign(z) * np.interp(-np.abs(z), special.ndtri(self.cdf(lower)), lower)


@dataclass(frozen=True, eq=False)
class Empirical:
    """Noise resampled from ``values`` (m,), as they are: centre and standardise them first."""

    values: np.ndarray


Noise = Normal | StudentT | Mixture | Empirical


@dataclass(frozen=True, kw_only=True, eq=False)
class RandomEffect:
    """An effect that the units of one level share: a number, or k coefficients of covariates.

    Attributes
    ----------
    name
        Unique within a predictor; it keys the random streams.
    levels
        The L known levels (perhaps none), one column for each census column the effect is on.
        With no columns, as for a smooth, all units share one level.
    draws
        (D, L) values of the known levels, or (D, L, k) with ``covariates``.
    sd
        (D, L) or None. If given, a known level is normal about ``draws`` with this SD: for EB,
        ``draws`` is the BLUP and ``sd`` is σᵤ·√(1 − γ). With ``covariates`` it is (D, L, k, k),
        a root R of the covariance R·Rᵀ.
    unseen_sd
        (D,), or with ``covariates`` a (D, k, k) root. Any other level is ``unseen_mean`` plus this
        times independent ``noise``. If None, as for a structured effect, such a level is an error,
        which ends with ``unseen_advice``.
    covariates
        A function, which must pickle, from rows to the (rows, k) values that the coefficients
        multiply. ``columns`` names what it reads, and ``categories`` those that are no amounts.
    """

    name: str
    levels: pd.DataFrame
    draws: np.ndarray
    sd: np.ndarray | None = None
    unseen_sd: Any = None
    unseen_mean: Any = 0.0
    noise: Noise = field(default_factory=Normal)
    covariates: Callable[[pd.DataFrame], np.ndarray] | None = None
    columns: tuple[str, ...] = ()
    categories: tuple[str, ...] = ()
    unseen_advice: str = "Add these to its neighbours or locations and fit again."

    @property
    def on(self) -> list[str]:
        """The census columns that identify a level."""
        return list(self.levels.columns)

    def scaled(self, factor: np.ndarray) -> Self:
        """The effect with each draw multiplied by its (D,) ``factor``."""
        changed = {}
        for name in ("draws", "sd", "unseen_sd", "unseen_mean"):
            if (values := getattr(self, name)) is not None:
                changed[name] = (np.transpose(values) * np.ravel(factor)).T
        return replace(self, **changed)


@dataclass(frozen=True, kw_only=True, eq=False)
class AreaSD:
    """A residual SD for each area: ``log_sd`` holds its logarithm, for seen and unseen areas.

    A unit's SD is its area's, times the one that ``factor`` gives it.
    """

    log_sd: RandomEffect
    factor: ModelledSD | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class ModelledSD:
    """A residual *variance* of exp(z·α), with ``coefficients`` α (D, q).

    With ``bound`` A (D,) it is instead the logistic form of Elbers, Lanjouw and Lanjouw (2003):
    A·B/(1 + B) + ½·``residual_variance``·A·B·(1 − B)/(1 + B)³, where B = exp(z·α).
    """

    design: Design
    coefficients: np.ndarray
    bound: Any = None
    residual_variance: Any = 0.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Residuals:
    """T(y) = η + k·sd·noise, where ``sd`` is (D,), an `AreaSD` or a `ModelledSD`.

    ``scale`` names the census or derived column of known factors k, which multiply the *SD*.
    """

    sd: Any
    noise: Noise = field(default_factory=Normal)
    scale: str | None = None
    transform: Transform = field(default_factory=Identity)


class UnitFamily(Protocol):
    """The distribution of a unit's response in a generalised linear model. It must pickle.

    ``eta`` is (units, len(draws)) and leaves the exposure out; ``draws`` indexes the D draws, for
    looking up a dispersion; ``exposure`` is (units, 1): the exposure or the trials, else ones.
    """

    def mean(self, eta: np.ndarray, draws: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        """E(y), shaped as ``eta``."""

    def variance(self, eta: np.ndarray, draws: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        """Var(y), shaped as ``eta``."""

    def sample(
        self, eta: np.ndarray, draws: np.ndarray, exposure: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Random responses, shaped as ``eta``."""


@dataclass(frozen=True, kw_only=True, eq=False)
class CensusPredictor:
    """A fitted model, as the census engine sees it.

    Attributes
    ----------
    area
        The area column, which is the default ``by``.
    coefficients
        (D, p), in the order of ``design.names``.
    offset
        A census column that is added to η as it is.
    exposure
        A census column that is handed to a `UnitFamily`, and by whose sum ``"rate"`` divides.
    support
        The range of a `UnitFamily`'s response per unit of exposure: (0, 1) for a binomial.
    covariates
        Tables whose columns are joined to the census by id.
    derived
        Columns that are functions of the design matrix, such as a fitted index. Slopes, scale
        factors and the formula of a variance may read them, in single precision. The functions
        must pickle.
    """

    area: str
    design: Design
    coefficients: np.ndarray
    units: Residuals | UnitFamily
    effects: tuple[RandomEffect, ...] = ()
    offset: str | None = None
    exposure: str | None = None
    support: tuple[float, float] = (0.0, np.inf)
    covariates: tuple[AreaTable, ...] = ()
    derived: Mapping[str, Callable[[np.ndarray], np.ndarray]] = field(default_factory=dict)
