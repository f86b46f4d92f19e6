"""REML and ML fits of a nested-error model with slopes, smooths, or effects in space or time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_sae.data.columns import domains
from bayes_sae.effects import Term
from bayes_sae.errors import choose
from bayes_sae.estimates import Estimates
from bayes_sae.frequentist.mixed import MixedSolution, solve_mixed
from bayes_sae.latent.model import LatentModel
from bayes_sae.models.nested_error.empirical_best import with_errors
from bayes_sae.models.nested_error.fit import NestedErrorFit
from bayes_sae.models.nested_error.likelihood import build_latent
from bayes_sae.models.nested_error.misfit import SurveyUnits
from bayes_sae.models.nested_error.posterior_means import area_means
from bayes_sae.models.nested_error.posterior_predictor import Drawn
from bayes_sae.models.nested_error.requests import CensusRequest, MeansRequest, require_replicates
from bayes_sae.models.plug_in import DRAWS, PlugIn, verdict

if TYPE_CHECKING:
    from bayes_sae.bayes.posterior import Posterior
    from bayes_sae.models.nested_error.model import NestedError

# Draws of the effects that an expectation averages over.
_AVERAGED = 400
_MSES = dict.fromkeys(["simulated", "none"])


def fit_mixed(model: NestedError, method: str, seed: int) -> MixedFit:
    solution = solve_mixed(build_latent(model, classical=True), method)
    diagnostics = verdict(solution)
    return MixedFit(
        model=model, method=method, seed=seed, diagnostics=diagnostics, solution=solution
    )


@dataclass(repr=False, eq=False, kw_only=True)
class MixedFit(NestedErrorFit):
    """Its estimates are empirical best predictors, whose MSE is simulated."""

    solution: MixedSolution

    @cached_property
    def _plug_in(self) -> PlugIn:
        return PlugIn(build_latent(self.model, classical=True), self.solution)

    @property
    def uses_weights(self) -> bool:
        return False

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates with Wald intervals, those of an SD formed on the log scale."""
        return self._plug_in.parameters(level)

    def criteria(self) -> pd.Series:
        """The maximised log likelihood, AIC and BIC. They come from ML even after REML."""
        latent, choice = self._plug_in.latent, self.model.transform_choice
        found = PlugIn(latent, self.solution if self.method == "ml" else solve_mixed(latent, "ml"))
        # The latent model's density has paid once for each parameter of a learned curve.
        return found.criteria(choice.freedom) + np.array([1, -2, -2]) * choice.freedom

    def residuals(self, level: str = "observation") -> pd.DataFrame:
        """Residuals on the transformed scale, or with ``level="area"`` each area's mean effect."""
        choose(dict.fromkeys(["observation", "area"]), level, "level of residuals")
        latent, point, model = self._plug_in.latent, self._plug_in.point, self.model
        likelihood: Any = latent.likelihood
        values = {name: draws[0] for name, draws in point.values.items()}
        (fitted,) = point.eta(latent, likelihood.rows)
        if level == "observation":
            left = likelihood.scale.response(values)[0] - fitted
            table = pd.DataFrame(model.survey[[model.area]])
            return table.assign(
                fitted=fitted, residual=left, standardised=left / likelihood.sd(values)
            )
        table, area = domains(model.survey, model.area)
        fixed = latent.predictor.fixed(point.coefficients[0], likelihood.rows)
        fixed, effect = (np.bincount(area, x) / np.bincount(area) for x in (fixed, fitted - fixed))
        spread = np.sqrt(np.mean(effect**2)) or 1.0
        return table.assign(fitted=fixed, residual=effect, standardised=effect / spread)

    def _latent_point(self) -> tuple[LatentModel, np.ndarray]:
        return self._plug_in.estimate

    def fitted_terms(self) -> list[Term]:
        return self.model.terms

    def _effect_table(self, term: Term, level: float) -> pd.DataFrame:
        return self._plug_in.effect_table(term, self.model.data, level, self.seed)

    def _drawn(self, posterior: Posterior, *, uncertain: bool = True) -> Drawn:
        return Drawn(self.model, self._plug_in.latent, posterior, self.seed, uncertain)

    def _survey_units(self) -> SurveyUnits:
        known = self._plug_in.known(_AVERAGED, np.random.default_rng(self.seed))
        return self._drawn(known).survey_units()

    def _variances(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        known = self._drawn(self._plug_in.known(_AVERAGED, np.random.default_rng(self.seed)))
        return tuple(part.mean(axis=0)[None] for part in known.variances())

    @classmethod
    def predictors(cls, method: str) -> dict[str, Any]:
        return {"census": cls._from_census, "means": cls._from_means}

    def _from_census(
        self, request: CensusRequest, *, mse: str = "simulated", replicates: int = 1000
    ) -> Any:
        choose(_MSES, mse, "mse for a model with these effects")
        require_replicates(replicates)
        rows, stream = request.new_rows, request.running.stream
        known = self._drawn(self._plug_in.known(_AVERAGED, stream(1)), uncertain=False)
        levels = request.draws(known.predictor(rows), mode="expected", simulations=1)
        points = [
            replace(level, draws={k: v.mean(axis=0, keepdims=True) for k, v in level.draws.items()})
            for level in levels
        ]
        if mse == "none":
            return with_errors(self.method, request, points)
        drawn = self._drawn(self._plug_in.uncertain(replicates, stream(2)))
        truths = request.draws(drawn.predictor(rows), stream=1, counted=False)
        return with_errors(self.method, request, points, points, truths)

    def _from_means(
        self, request: MeansRequest, *, mse: str = "simulated", replicates: int = DRAWS
    ) -> Estimates:
        choose(_MSES, mse, "mse for a model with these effects")
        require_replicates(replicates)
        point = self._drawn(self._plug_in.point).predictor()
        (estimate,) = area_means(self.model, point, request, expected=True)
        drawn = self._drawn(self._plug_in.uncertain(replicates, request.running.stream(2)))
        errors = estimate - area_means(self.model, drawn.predictor(), request)
        se = np.sqrt(np.mean(errors**2, axis=0)) * (np.nan if mse == "none" else 1.0)
        factors = request.factors()
        return Estimates.from_moments(
            request.domains,
            {name: (estimate * factor, se * factor) for name, factor in factors.items()},
            n=request.n,
            method=self.method,
            errors=None if mse == "none" else {k: errors * factor for k, factor in factors.items()},
        )
