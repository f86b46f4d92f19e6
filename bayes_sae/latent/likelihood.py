"""What a model must say about its observations, for every engine to work."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_sae.effects.component import Component
from bayes_sae.numerics.expression import Value
from bayes_sae.priors import Parameter, Values


@dataclass(frozen=True)
class Gaussian:
    """response = η + error, where error i has variance ``variances[i] · scales[groups[i]]``.

    Attributes
    ----------
    response
        On the scale of η. It may depend on parameters, at the cost of a pass over the rows for
        each gradient.
    variances : ndarray or sparse array
        Known. A matrix is a covariance, and then there is one group.
    scales
        A variance for each group. The cost of a gradient grows with the groups, not the rows.
    log_jacobian
        Of each row's transform, if that depends on parameters.
    """

    response: Value
    variances: Any
    scales: Value = 1.0
    groups: np.ndarray | None = None
    log_jacobian: Value | None = None


@dataclass(frozen=True)
class Filtered:
    """(I − ρW)·response − B·η ~ N(0, variance·I), over every row of a predictor without effects.

    B is I if the covariates' influence ``spills`` to other rows, and else I − ρW. None for ρ is 0.
    """

    response: Value
    weights: Any
    rho: Value | None
    spills: bool
    variance: Value


@dataclass(frozen=True)
class Coupled:
    """Several responses of each unit, end to end, whose errors have the precision of ``errors``."""

    response: np.ndarray
    errors: Component


class Likelihood(ABC):
    """The distribution of the observations, given the linear predictor η of each.

    Methods are written in plain NumPy (see `bayes_sae.numerics.expression`), so that they serve
    both for recorded vectors and for arrays whose first axis is the draws.

    Attributes
    ----------
    rows : ndarray
        The rows of the predictor that were observed.
    observed : ndarray
        Their responses, as the user gave them.
    parameters : list of Parameter
    has_density : bool
        False if `log_density` has to leave out a transform's Jacobian.
    """

    rows: np.ndarray
    observed: np.ndarray
    parameters: Sequence[Parameter] = ()
    has_density: bool = True

    @abstractmethod
    def log_density(self, eta: Value, values: Values) -> Value:
        """Of each observation on the user's scale, with every constant and Jacobian."""

    @abstractmethod
    def rough(self) -> tuple[np.ndarray, np.ndarray]:
        """A guess at η from each observation alone, and the guess's precision."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, eta: np.ndarray, values: Values) -> np.ndarray:
        """New observations, on the user's scale."""

    @abstractmethod
    def distribution(self, eta: Value, values: Values) -> tuple[str, Values] | None:
        """The name and arguments of the PyMC distribution of ``observed``, if it has one."""

    def cdf(self, eta: np.ndarray, values: Values) -> tuple[np.ndarray, np.ndarray] | None:
        """P(Y < y) and P(Y ≤ y) of each observation. If None, checks simulate them by `draw`."""
        return None

    def moments(self, eta: np.ndarray, values: Values) -> tuple[np.ndarray, np.ndarray] | None:
        """The mean and variance of each observation, after any transform."""
        return None

    def gaussian(self, values: Values) -> Gaussian | None:
        """The likelihood as a Gaussian in η, if it is one. The effects are then integrated out."""
        return None

    def filtered(self, values: Values) -> Filtered | None:
        """The likelihood as a simultaneous autoregression, if it is one."""
        return None

    def coupled(self, values: Values) -> Coupled | None:
        """The likelihood as correlated responses of each unit, if it is that."""
        return None

    def joint_log_density(self, eta: np.ndarray, values: Values) -> np.ndarray | None:
        """Of all the observations for each draw, if that is not the sum of `log_density`."""
        return None

    def noise(self, values: Values) -> Value | None:
        """Roughly each observation's variance on the scale of η, if parameters change it much.

        This only shapes the sampler's geometry.
        """
        return None

    def log_prior(self, values: Values) -> Value:
        """Terms of the posterior that neither η nor the parameters' own priors enter."""
        return 0.0

    def data(self) -> dict[str, np.ndarray]:
        """What else is known of each observation, by name."""
        return {}

    def auxiliary(self, values: Values) -> Values:
        """The auxiliary parameters that give these derived values, if they depend on the data."""
        return {}

    def derived(self, values: Values) -> Values:
        """Functions of the parameters to keep with each draw. Scalars among them are reported."""
        return {}
