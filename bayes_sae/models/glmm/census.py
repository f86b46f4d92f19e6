"""Post-stratification: a fitted GLMM, aggregated over a census or a table of cells."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_sae.census.engine import census_estimates
from bayes_sae.census.predictor import CensusPredictor, RandomEffect
from bayes_sae.families import Family
from bayes_sae.models.glmm.domains import Names, default_keys, indicator_names

if TYPE_CHECKING:
    from bayes_sae.models.glmm.model import GLMM


@dataclass(frozen=True, eq=False)
class _Units:
    """A family with draws of its parameters, laid out as the engine wants: units × draws."""

    family: Family
    values: Mapping[str, np.ndarray]

    def _at(self, draws: np.ndarray) -> dict[str, np.ndarray]:
        return {name: values[draws] for name, values in self.values.items()}

    def mean(self, eta: np.ndarray, draws: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        return self.family.mean(eta, exposure, self._at(draws))

    def variance(self, eta: np.ndarray, draws: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        return self.family.variance(eta, exposure, self._at(draws))

    def sample(
        self, eta: np.ndarray, draws: np.ndarray, exposure: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        return self.family.draw(rng, eta, exposure, self._at(draws))


@dataclass(frozen=True, eq=False)
class ModelDraws:
    """Draws of the coefficients, the effects and the family's parameters, each of those (D,)."""

    coefficients: np.ndarray
    effects: tuple[RandomEffect, ...]
    values: Mapping[str, np.ndarray]


def post_stratify(
    model: "GLMM",
    draws: ModelDraws,
    census: Any,
    *,
    indicators: Names,
    by: Any,
    predictive: bool,
    **options: Any,
) -> Any:
    """`Estimates` for the domains of a census, or a dict of them if ``by`` is a dict."""
    predictor = CensusPredictor(
        area=model.area,
        design=model.design,
        coefficients=draws.coefficients,
        units=_Units(model.response_family, draws.values),
        effects=draws.effects,
        exposure=model.size_column,
        support=(0.0, 1.0 if model.response_family.bounded else np.inf),
    )
    return census_estimates(
        predictor,
        census,
        by=default_keys(model) if by is None else by,
        indicators=indicator_names(model, indicators),
        survey=model.observations(),
        mode="predictive" if predictive else "conditional",
        **options,
    )
