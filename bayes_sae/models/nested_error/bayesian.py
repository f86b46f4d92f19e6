"""Bayesian fits of the nested-error model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_sae.census.cells import labels
from bayes_sae.census.predictor import CensusPredictor, Normal, Residuals, StudentT
from bayes_sae.data.ids import id_keys
from bayes_sae.errors import SpecificationError, listing, plural, warn
from bayes_sae.estimates import Estimates
from bayes_sae.models.bayesian import BayesianFit
from bayes_sae.models.census_effects import census_effects, spaced_draws
from bayes_sae.models.nested_error.fit import NestedErrorFit
from bayes_sae.models.nested_error.posterior_means import area_means
from bayes_sae.models.nested_error.requests import CensusRequest, MeansRequest
from bayes_sae.models.nested_error.variances import BY_AREA, SIGMA, ByArea

if TYPE_CHECKING:
    import xarray as xr

    from bayes_sae.models.nested_error.likelihood import UnitLikelihood
    from bayes_sae.models.nested_error.model import NestedError  # noqa: F401

_CENSUS_DRAWS = 1_000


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
        results = request.draws(self._predictor(wanted))
        for name in (i.name for i in request.indicators if not np.isfinite(i.bounds).all()):
            for result in results:
                _warn_of_wild_draws(name, result.domains, result.draws[name])
        return request.summarised(results, self.method)

    def _from_means(self, request: MeansRequest, *, draws: int | None = None) -> Estimates:
        means = area_means(self.model, self._predictor(draws), request)
        found = {name: means * factor for name, factor in request.factors().items()}
        return Estimates.from_draws(request.domains, found, n=request.n, method=self.method)

    def _predictor(self, draws: int | None) -> CensusPredictor:
        """Evenly spaced draws, taken from the working scale to that of each draw's own T(y)."""
        from bayes_sae.models.nested_error.likelihood import DF, constant_coefficients

        model, posterior, likelihood = self.model, self.posterior, self.likelihood
        chosen = spaced_draws(posterior.n_draws, draws)
        values = {name: array[chosen] for name, array in posterior.values.items()}
        _, origin, stretch = likelihood.scale.parts(values)
        factor = np.ones((len(chosen), 1)) / stretch
        coefficients = posterior.coefficients[chosen]
        if unknown := model.transform_choice.unknown:
            coefficients = (coefficients - origin * constant_coefficients(model.matrix)) * factor
        effects = tuple(
            replace(
                effect,
                draws=effect.draws * factor,
                unseen_sd=None if effect.unseen_sd is None else effect.unseen_sd * factor[:, 0],
            )
            for effect in census_effects(model.terms, posterior, chosen)
        )
        units = Residuals(
            sd=likelihood.variance.for_census(values, factor[:, 0]),
            noise=StudentT(values[DF][:, 0]) if likelihood.student else Normal(),
            scale=model.scale_factors,
            transform=model.transform_choice.at({name: values[name][:, 0] for name in unknown}),
        )
        return CensusPredictor(
            area=model.area,
            design=model.design,
            coefficients=coefficients,
            units=units,
            effects=effects,
        )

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


def _warn_of_wild_draws(name: str, domains: pd.DataFrame, draws: np.ndarray) -> None:
    """A back-transformed mean can have so long a tail that a few draws decide its average."""
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    wild = (draws.std(axis=0) > upper - lower) & (upper > lower)
    if len(draws) >= 100 and wild.any():
        warn(
            f"A few extreme draws dominate the estimate and se of {name!r} in "
            f"{plural(int(wild.sum()), 'domain')}: {listing(labels(domains[wild]))}. Their "
            "intervals still hold. A quantile is steadier, and so are normal errors and a firmer "
            "prior on the residual variances."
        )
