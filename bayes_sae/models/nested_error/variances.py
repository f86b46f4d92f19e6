"""The residual standard deviation of a Bayesian fit: common, by area, or from a formula."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_sae.census.predictor import AreaSD, ModelledSD, RandomEffect
from bayes_sae.data.columns import domains
from bayes_sae.errors import DataError, listing, plural
from bayes_sae.models.log_variance import VarianceSlopes
from bayes_sae.numerics.expression import Value, linear, total
from bayes_sae.priors import Parameter, Prior, Values

if TYPE_CHECKING:
    from bayes_sae.models.nested_error.model import NestedError

SIGMA, SPREAD, BY_AREA = "residual_sigma", "residual_spread", "area_residual_sigma"
_STANDARD = "residual_z"


@dataclass(frozen=True)
class Pilot:
    """A rough fit: each row's squared residual over k², and its share of the degrees of freedom.

    ``scale`` is the SD of the transformed response, over the typical k.
    """

    squares: np.ndarray
    freedom: np.ndarray
    scale: float

    @property
    def sigma(self) -> float:
        """The pooled residual SD."""
        pooled = np.sqrt(self.squares.sum() / max(self.freedom.sum(), 1e-9))
        return float(pooled if 1e-6 * self.scale < pooled < 10 * self.scale else self.scale / 2)

    def parameter(self) -> Parameter:
        """One residual SD, with its default prior."""
        return Parameter(SIGMA, is_scale=True, start=self.sigma).with_scale(self.scale)


class ResidualVariance(ABC):
    """A residual SD for each group of rows. A gradient's cost grows with the groups alone."""

    parameters: list[Parameter]
    groups: np.ndarray | None = None

    @abstractmethod
    def sigmas(self, values: Values) -> Value:
        """The SD of each group."""

    @abstractmethod
    def for_census(self, values: Values, factor: np.ndarray) -> Any:
        """Draws of the SD, each times its factor, as the census engine takes them."""

    def log_prior(self, values: Values) -> Value:
        return 0.0

    def derived(self, values: Values) -> Values:
        return {}

    def auxiliary(self, values: Values) -> Values:
        return {}


class Common(ResidualVariance):
    def __init__(self, model: NestedError, pilot: Pilot) -> None:
        self.parameters = [pilot.parameter()]

    def sigmas(self, values: Values) -> Value:
        return values[SIGMA]

    def for_census(self, values: Values, factor: np.ndarray) -> np.ndarray:
        return values[SIGMA][:, 0] * factor


class ByArea(ResidualVariance):
    """An SD for each sampled area, which ``levels`` lists."""

    groups: np.ndarray

    def __init__(self, model: NestedError, pilot: Pilot) -> None:
        self.levels, self.groups = domains(model.survey, model.area)
        self._require_variation(model)
        squares, self._freedom = (
            np.bincount(self.groups, values) for values in (pilot.squares, pilot.freedom)
        )
        # A few degrees of freedom from the pool keep a tiny area's guess sensible.
        self._guess = np.sqrt((squares + 4 * pilot.sigma**2) / (self._freedom + 4))
        self._slope = squares / self._guess**2 - self._freedom

    def _require_variation(self, model: NestedError) -> None:
        kind = f"residual_variance={model.residual_variance!r}"
        if len(self.levels) < 2:
            raise DataError(f"{kind} needs at least two sampled areas. Use 'common'.")
        first = np.unique(self.groups, return_index=True)[1][self.groups]
        unlike = (model.y != model.y[first]) | (model.matrix != model.matrix[first]).any(axis=1)
        same = (np.bincount(self.groups, unlike) == 0) & (np.bincount(self.groups) > 2)
        if same.any():
            raise DataError(
                f"{kind} would give a variance of zero to {plural(int(same.sum()), 'area')} whose "
                f"rows are all alike: {listing(self.levels[model.area][same])}. Look for repeated "
                "or imputed records, or use residual_variance='common'."
            )

    @abstractmethod
    def _unsampled(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Draws of the mean and SD of an unsampled area's log SD."""

    def for_census(self, values: Values, factor: np.ndarray) -> AreaSD:
        mean, sd = self._unsampled(values)
        log_sd = RandomEffect(
            name="log residual SD",
            levels=self.levels,
            draws=np.log(self.sigmas(values) * factor[:, None]),
            unseen_mean=mean + np.log(factor),
            unseen_sd=sd,
        )
        return AreaSD(log_sd=log_sd)


class Independent(ByArea):
    def __init__(self, model: NestedError, pilot: Pilot) -> None:
        super().__init__(model, pilot)
        # An area of one or two units keeps nearly its prior, so that avoids zero and long tails.
        prior = Prior("Gamma", alpha=2, beta=2 / pilot.scale)
        size = len(self.levels)
        self.parameters = [Parameter(SIGMA, prior, size=size, is_scale=True, start=self._guess)]

    def sigmas(self, values: Values) -> Value:
        return values[SIGMA]

    def _unsampled(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        logs = np.log(values[SIGMA])
        return logs.mean(axis=1), logs.std(axis=1, ddof=1)


class Hierarchical(ByArea):
    """log σ[area] ~ N(log σ, spread²).

    Each area's likelihood is nearly normal in its log SD. What is sampled is the standard score
    of the resulting conditional: centred for a large area, and non-centred for a small one.
    """

    def __init__(self, model: NestedError, pilot: Pilot) -> None:
        super().__init__(model, pilot)
        standard = Prior("Normal", mu=0, sigma=1)
        self.parameters = [
            pilot.parameter(),
            Parameter(SPREAD, Prior("HalfNormal", sigma=0.5), is_scale=True, start=0.2),
            Parameter(_STANDARD, standard, lower=-inf, size=len(self.levels), auxiliary=True),
        ]

    def _scores(self, values: Values) -> tuple[Value, Value]:
        """Each log SD as a standard score of its prior, and the derivative in what is sampled."""
        spread, precision = values[SPREAD], 2 * self._freedom
        pull = self._slope + precision * (np.log(self._guess) - np.log(values[SIGMA]))
        width = 1.0 / np.sqrt(1.0 + precision * spread**2)
        return width * (values[_STANDARD] + width * spread * pull), width

    def sigmas(self, values: Values) -> Value:
        if BY_AREA in values:
            return values[BY_AREA]
        return values[SIGMA] * np.exp(values[SPREAD] * self._scores(values)[0])

    def log_prior(self, values: Values) -> Value:
        scores, width = self._scores(values)
        return total(np.log(width) + 0.5 * (values[_STANDARD] ** 2 - scores**2))

    def derived(self, values: Values) -> Values:
        return {BY_AREA: self.sigmas(values)}

    def auxiliary(self, values: Values) -> Values:
        at_zero, width = self._scores({**values, _STANDARD: 0.0})
        scores = np.log(values[BY_AREA] / values[SIGMA]) / values[SPREAD]
        return {_STANDARD: (scores - at_zero) / width}

    def _unsampled(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        return np.log(values[SIGMA][:, 0]), values[SPREAD][:, 0]


class Modelled(ResidualVariance):
    """log σ² is linear in covariates, and ``residual_sigma`` is the SD at their means."""

    def __init__(self, model: NestedError, pilot: Pilot) -> None:
        assert model.variance_design is not None
        self._design = model.variance_design
        self._slopes = VarianceSlopes(self._design, "residual_variance")
        self._matrix, groups = np.unique(self._slopes.matrix, axis=0, return_inverse=True)
        self.groups = groups.ravel()
        self.parameters = [pilot.parameter(), *self._slopes.parameters]

    def sigmas(self, values: Values) -> Value:
        return values[SIGMA] * np.exp(linear(self._matrix / 2, self._slopes.of(values)))

    def for_census(self, values: Values, factor: np.ndarray) -> ModelledSD:
        slopes = self._slopes.of(values)
        intercept = 2 * np.log(values[SIGMA][:, 0] * factor) - slopes @ self._slopes.centre
        return ModelledSD(design=self._design, coefficients=np.column_stack([intercept, slopes]))


VARIANCES: dict[str, Callable[[NestedError, Pilot], ResidualVariance]] = {
    "common": Common,
    "independent": Independent,
    "hierarchical": Hierarchical,
}
