"""Draws of a nested-error model's parameters, as the census engine takes them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_sae.census.predictor import CensusPredictor, Mixture, Normal, Residuals, StudentT
from bayes_sae.census.transforms import Transform
from bayes_sae.data.columns import domains
from bayes_sae.frequentist.nested_error.sample import Grouping
from bayes_sae.models.census_effects import census_effects, spaced_draws
from bayes_sae.models.nested_error.likelihood import DF, UnitLikelihood
from bayes_sae.models.nested_error.misfit import SurveyUnits
from bayes_sae.models.nested_error.rough import constant_coefficients
from bayes_sae.models.nested_error.tails import learned_noise
from bayes_sae.models.prediction import Extended, generator

if TYPE_CHECKING:
    from bayes_sae.bayes.posterior import Posterior
    from bayes_sae.latent.model import LatentModel
    from bayes_sae.models.nested_error.model import NestedError

# Draws × units held at a time, and from which the tails of the errors are learned.
_BLOCK, _TAIL_ERRORS = 1_000_000, 50_000
# Keeps the random numbers of a learned transform apart from others of the same seed.
_TRANSFORM = 1_981


@dataclass(frozen=True, eq=False)
class Drawn:
    """Draws on the working scale. If ``uncertain``, a learned transform varies between them."""

    model: NestedError
    latent: LatentModel
    posterior: Posterior
    seed: int
    uncertain: bool = True

    @property
    def _likelihood(self) -> UnitLikelihood:
        return self.latent.likelihood  # type: ignore[return-value]

    def predictor(self, rows: pd.DataFrame | None = None) -> CensusPredictor:
        """On the scale of each draw's own T(y), with any new periods of ``rows``."""
        model, posterior, likelihood = self.model, self.posterior, self._likelihood
        values, coefficients = posterior.values, posterior.coefficients
        _, origin, stretch = likelihood.scale.parts(values)
        factor = np.ones((posterior.n_draws, 1)) / stretch
        if model.transform_choice.unknown:
            coefficients = (coefficients - origin * constant_coefficients(model.matrix)) * factor
        terms, effects = list(model.terms), dict(posterior.effects)
        if rows is not None:
            firm = [term for term in terms if term.fresh(values) is None]
            wider = Extended.to(rows, firm, effects, values, generator(self.seed, None))
            named = {term.name: term for term in [*terms, *wider.terms]}
            terms, effects = list(named.values()), effects | wider.effects
        units = Residuals(
            sd=likelihood.variance.for_census(values, factor[:, 0]),
            noise=self._noise,
            scale=model.scale_factors,
            transform=self._transform(),
        )
        drawn = tuple(each.scaled(factor) for each in census_effects(terms, effects, values))
        return model.census_predictor(coefficients=coefficients, units=units, effects=drawn)

    @cached_property
    def _noise(self) -> Normal | StudentT | Mixture:
        posterior, likelihood, weights = self.posterior, self._likelihood, self.model.unit_weights
        if likelihood.student:
            return StudentT(posterior.values[DF][:, 0])
        if self.model.errors == "normal":
            return Normal()
        count = min(posterior.n_draws, 1 + _TAIL_ERRORS // len(likelihood.rows))
        part = posterior.at(spaced_draws(posterior.n_draws, count))
        errors = likelihood.scale.response(part.values)[0] - part.eta(self.latent, likelihood.rows)
        errors /= likelihood.sd(part.values)
        return learned_noise(errors, np.ones(errors.shape[1]) if weights is None else weights)

    def _units(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The (draws, units) η and error scale of the survey, for some draws at a time."""
        count, rows = self.posterior.n_draws, self._likelihood.rows
        for draws in np.array_split(np.arange(count), min(count, 1 + count * len(rows) // _BLOCK)):
            part = self.posterior.at(draws)
            yield part.eta(self.latent, rows), self._likelihood.sd(part.values)

    def _transform(self) -> Transform:
        choice, values = self.model.transform_choice, self.posterior.values
        if choice.learner is None:
            return choice.at({name: values[name][:, 0] for name in choice.unknown})
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(_TRANSFORM,)))
        doubt = rng if self.uncertain else None
        return choice.learner.calibrated(self._units(), doubt, self._noise.cdf)

    def variances(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The coefficients, and the variances of areas' mean effects, of effects and of errors."""
        posterior, likelihood = self.posterior, self._likelihood
        areas = Grouping(domains(self.model.survey, self.model.area)[1])
        effects = posterior.eta(self.latent, likelihood.rows)
        effects -= self.latent.predictor.fixed(posterior.coefficients, likelihood.rows)
        between, errors = (
            areas.mean(effects.T).var(axis=0),
            likelihood.error_sd(posterior.values) ** 2,
        )
        return posterior.coefficients, between, effects.var(axis=1), errors.mean(axis=1)

    def survey_units(self) -> SurveyUnits:
        """One distribution for each sampled unit, with the mean and variance of all the draws'."""
        posterior, likelihood = self.posterior, self._likelihood
        values = {name: draws.mean(axis=0) for name, draws in posterior.values.items()}
        transform, origin, stretch = likelihood.scale.parts(values)
        sums = sum(
            np.array([eta.sum(axis=0), (eta**2).sum(axis=0), (sd**2 + 0 * eta).sum(axis=0)])
            for eta, sd in self._units()
        )
        mean, square, variance = np.divide(sums, posterior.n_draws)
        return SurveyUnits(
            self.latent.predictor.fixed(posterior.coefficients.mean(axis=0), likelihood.rows),
            (mean - origin) / stretch,
            np.sqrt(variance + np.maximum(square - mean**2, 0)) / stretch,
            transform,
            self._noise,
        )
