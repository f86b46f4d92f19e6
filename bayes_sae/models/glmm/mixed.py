"""A GLMM with any normal effects, fitted by maximum likelihood in Laplace's approximation."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_sae.bayes.posterior import Posterior
from bayes_sae.effects import Term
from bayes_sae.estimates import Estimates
from bayes_sae.frequentist.mixed import MixedSolution, solve_mixed
from bayes_sae.latent.model import LatentModel
from bayes_sae.latent.predictor import FLAT
from bayes_sae.models.base import Fit
from bayes_sae.models.glmm.domains import Domains
from bayes_sae.models.glmm.fit import CountEstimates, GLMMFit, census_draws, domain_estimates
from bayes_sae.models.plug_in import DRAWS, PlugIn, verdict

if TYPE_CHECKING:
    from bayes_sae.models.glmm.census import ModelDraws
    from bayes_sae.models.glmm.model import GLMM


def _flat(model: "GLMM") -> LatentModel:
    return LatentModel(model.latent.predictor, model.likelihood, FLAT, model.latent.weights)


def fit_mixed(model: "GLMM", seed: int) -> "MixedGLMMFit":
    solution = solve_mixed(_flat(model), "ml")
    diagnostics = verdict(solution)
    return MixedGLMMFit(
        model=model, method="ml", seed=seed, diagnostics=diagnostics, solution=solution
    )


@dataclass(repr=False, eq=False, kw_only=True)
class MixedGLMMFit(CountEstimates, Fit["GLMM"]):
    """Its estimates summarise draws of the effects about their modes, as the parameters vary."""

    solution: MixedSolution

    @cached_property
    def _plug_in(self) -> PlugIn:
        return PlugIn(_flat(self.model), self.solution)

    @cached_property
    def _simulated(self) -> GLMMFit:
        posterior = self._plug_in.uncertain(DRAWS, np.random.default_rng(self.seed))
        given = {"method": self.method, "seed": self.seed, "diagnostics": self.diagnostics}
        return GLMMFit(model=self.model, posterior=posterior, **given)  # type: ignore[arg-type]

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates with Wald intervals, on the log or logit scale where there are limits."""
        return self._plug_in.parameters(level)

    def criteria(self) -> pd.Series:
        """AIC and BIC from Laplace's approximation to the marginal likelihood."""
        return self._plug_in.criteria()

    def residuals(self, level: str = "observation") -> pd.DataFrame:
        return self._simulated.residuals(level)

    def _latent_point(self) -> tuple[LatentModel, np.ndarray]:
        return self._plug_in.estimate

    def fitted_terms(self) -> list[Term]:
        return self.model.terms

    def _effect_table(self, term: Term, level: float) -> pd.DataFrame:
        return self._plug_in.effect_table(term, self.model.rows, level, self.seed)

    def _own_estimates(self, domains: Domains) -> Estimates:
        return domain_estimates(self.model, self._simulated.posterior, domains, self.method)

    def _posterior_draws(self, rng: np.random.Generator) -> Posterior:
        return self._simulated.posterior

    def _model_draws(self, draws: int | None, seed: int) -> "ModelDraws":
        return census_draws(self.model, self._simulated.posterior, draws)
