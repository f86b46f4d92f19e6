"""Bayesian fits of the nested-error model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_sae.census.cells import labels
from bayes_sae.data.ids import id_keys
from bayes_sae.errors import SpecificationError, listing, plural, warn
from bayes_sae.estimates import Estimates
from bayes_sae.estimates.indicators import Gini, Indicator, Poverty
from bayes_sae.estimates.measure import Measure
from bayes_sae.models.bayesian import BayesianFit
from bayes_sae.models.census_effects import spaced_draws
from bayes_sae.models.nested_error.fit import NestedErrorFit
from bayes_sae.models.nested_error.posterior_means import area_means
from bayes_sae.models.nested_error.requests import CensusRequest, MeansRequest
from bayes_sae.models.nested_error.variances import BY_AREA, SIGMA, ByArea

if TYPE_CHECKING:
    import xarray as xr

    from bayes_sae.models.nested_error.likelihood import UnitLikelihood
    from bayes_sae.models.nested_error.misfit import SurveyUnits
    from bayes_sae.models.nested_error.model import NestedError  # noqa: F401
    from bayes_sae.models.nested_error.posterior_predictor import Drawn

_CENSUS_DRAWS, _CHECK_DRAWS = 1_000, 200


@dataclass(repr=False, eq=False, kw_only=True)
class BayesianNestedErrorFit(NestedErrorFit, BayesianFit["NestedError"]):
    """A nested-error model with posterior draws."""

    @property
    def likelihood(self) -> UnitLikelihood:
        return self.model.latent.likelihood

    @classmethod
    def predictors(cls, method: str) -> dict[str, Any]:
        return {"census": cls._from_census, "means": cls._from_means}

    def _from_census(self, request: CensusRequest, *, draws: int | None = None) -> Any:
        wanted = min(_CENSUS_DRAWS, self.posterior.n_draws) if draws is None else draws
        results = request.draws(self._drawn(wanted).predictor(request.new_rows))
        found = request.summarised(results, self.method)
        for name in (i.name for i in request.indicators if not _is_bounded(i)):
            for level in found.values() if isinstance(found, dict) else [found]:
                _warn_of_wild_draws(name, level.domains, level.measures[name])
        return found

    def _from_means(self, request: MeansRequest, *, draws: int | None = None) -> Estimates:
        means = area_means(self.model, self._drawn(draws).predictor(), request)
        found = {name: means * factor for name, factor in request.factors().items()}
        return Estimates.from_draws(request.domains, found, n=request.n, method=self.method)

    def _drawn(self, draws: int | None) -> Drawn:
        from bayes_sae.models.nested_error.posterior_predictor import Drawn

        chosen = self.posterior.at(spaced_draws(self.posterior.n_draws, draws))
        return Drawn(self.model, self.model.latent, chosen, self.seed)

    def _survey_units(self) -> SurveyUnits:
        return self._drawn(min(_CHECK_DRAWS, self.posterior.n_draws)).survey_units()

    def _variances(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        return self._drawn(min(_CHECK_DRAWS, self.posterior.n_draws)).variances()

    @property
    def uses_weights(self) -> bool:
        return self.model.weights is not None

    def residual_sigmas(self, level: float = 0.95) -> pd.DataFrame:
        """The residual SD of each sampled area, where the model gives each its own.

        The columns are the area id, ``estimate``, ``se``, ``lower``, ``upper`` and ``n``.
        """
        variance = self.likelihood.variance
        if not isinstance(variance, ByArea):
            raise SpecificationError(
                "Areas have their own residual SDs only with residual_variance='hierarchical' or "
                "'independent'. This model's are in parameters()."
            )
        draws, n = {SIGMA: variance.sigmas(self.posterior.values)}, np.bincount(variance.groups)
        table = Estimates.from_draws(variance.levels, draws, n=n, method=self.method)
        return table.to_frame(level=level)[
            [self.model.area, "estimate", "se", "lower", "upper", "n"]
        ]

    def _observation_residuals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """On the transformed scale, at the posterior means."""
        likelihood, posterior = self.likelihood, self.posterior
        values, effects = (
            {name: array.mean(axis=0) for name, array in draws.items()}
            for draws in (posterior.values, posterior.effects)
        )
        predictor = self.model.latent.predictor
        fitted = predictor.at(posterior.coefficients.mean(axis=0), effects, likelihood.rows)
        return fitted, likelihood.scale.response(values)[0] - fitted, likelihood.error_sd(values)

    def arviz_datasets(self, most_pointwise: float) -> dict[str, xr.Dataset]:
        groups, variance = super().arviz_datasets(most_pointwise), self.likelihood.variance
        if isinstance(variance, ByArea):
            name = BY_AREA if BY_AREA in self.posterior.values else SIGMA
            ids = id_keys(variance.levels[self.model.area]).tolist()
            groups["posterior"] = groups["posterior"].assign_coords({f"{name}_level": ids})
        return groups


def _is_bounded(indicator: Indicator) -> bool:
    """A gap or a Gini passes 1 only with negative incomes, so neither has a long tail."""
    return isinstance(indicator, Poverty | Gini) or bool(np.isfinite(indicator.bounds).all())


def _warn_of_wild_draws(name: str, domains: pd.DataFrame, found: Measure) -> None:
    """A back-transformed mean can have so long a tail that a few draws decide its average."""
    if found.draws is None or len(found.draws) < 100:
        return
    # The central 60% of any fifth of the draws lie within the interval, which clears most domains.
    lower, upper = replace(found, draws=found.draws[: len(found.draws) // 5]).limits(0.6)
    wild = found.se > upper - lower
    lower, upper = replace(found, draws=found.draws[:, wild]).limits(0.95)
    wild[wild] = (found.se[wild] > upper - lower) & (upper > lower)
    if wild.any():
        warn(
            f"A few extreme draws dominate the estimate and se of {name!r} in "
            f"{plural(int(wild.sum()), 'domain')}: {listing(labels(domains[wild]))}. Their "
            "intervals still hold. A quantile is steadier, and so are normal errors and a firmer "
            "prior on the residual variances."
        )
