"""A spatial regression with posterior draws."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator

from bayes_sae.estimates import Estimates, check_size
from bayes_sae.frequentist.spatial_regression.dependence import SpatialTests
from bayes_sae.frequentist.spatial_regression.prediction import IMPACTS, multipliers
from bayes_sae.models.bayesian import BayesianFit

if TYPE_CHECKING:
    from bayes_sae.bayes.posterior import Posterior
    from bayes_sae.models.spatial_regression.likelihood import SpatialLikelihood
    from bayes_sae.models.spatial_regression.model import SpatialRegression  # noqa: F401


@dataclass(repr=False, eq=False, kw_only=True)
class BayesianSpatialFit(BayesianFit["SpatialRegression"]):
    """The result of ``SpatialRegression.fit()``. Its tables are those of a fit by ``"ml"``."""

    @property
    def likelihood(self) -> "SpatialLikelihood":
        return self.model.latent.likelihood

    def _eta(self, posterior: "Posterior", likelihood: "SpatialLikelihood") -> np.ndarray:
        check_size(posterior.n_draws, len(self.model.data))
        return posterior.eta(self.model.latent, likelihood.rows)

    def estimates(self) -> Estimates:
        """Each area's response as predicted from the covariates and the other areas' responses."""
        model, likelihood, values = self.model, self.likelihood, self.posterior.values
        mean, sd = likelihood.conditional(self._eta(self.posterior, likelihood), values)
        drawn, missing = np.random.default_rng(self.seed).normal(mean, sd), model.problem.missing
        return Estimates.from_draws(
            pd.DataFrame(model.data[[model.area]]),
            {"mean": np.where(missing, likelihood.complete(values), drawn)},
            n=np.where(missing, 0, np.nan),
            method=f"{model.kind} regression ({self.method})",
            extra={"observed": model.problem.response},
        )

    def impacts(self) -> pd.DataFrame:
        """The posterior mean and SD of each term's direct, indirect and total impact."""
        rho = self.likelihood.rho(self.posterior.values)[:, 0]
        factors = np.tile([1.0, 0.0, 1.0], (len(rho), 1))
        if self.model.form.spills:
            # Each value costs a factorisation, and they are smooth in rho.
            knots = np.unique(np.quantile(rho, (1 - np.cos(np.linspace(0, np.pi, 41))) / 2))
            exact = [multipliers(self.model.problem.weights, knot) for knot in knots]
            factors = PchipInterpolator(knots, exact)(rho)
        columns: dict[str, np.ndarray] = {}
        for name, factor in zip(IMPACTS, factors.T, strict=True):
            draws = factor[:, None] * self.posterior.coefficients
            columns |= {name: draws.mean(axis=0), f"{name}_se": draws.std(axis=0, ddof=1)}
        return pd.DataFrame(columns, self.model.design.names).drop("Intercept", errors="ignore")

    def spatial_tests(self, *, significance: float = 0.05) -> SpatialTests:
        """Moran's I and LM tests of the least-squares residuals, whatever ``kind`` was fitted."""
        return self.model.spatial_tests(significance=significance)

    def _observation_residuals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        likelihood, values = self.likelihood, self.posterior.values
        errors = likelihood.errors(self._eta(self.posterior, likelihood), values)
        errors = errors.mean(axis=0)[likelihood.rows]
        return likelihood.observed - errors, errors, values["residual_sigma"].mean()

    def _area_residuals(self) -> pd.DataFrame:
        return self.residuals()

    def _held_out(self, hidden: np.ndarray) -> np.ndarray:
        """A hidden area stays in the graph, as one whose response is missing."""
        from bayes_sae.bayes.criteria import log_sum
        from bayes_sae.models.spatial_regression.likelihood import build_latent
        from bayes_sae.priors.laws import normal_log_density

        areas, missing = self.likelihood.rows[hidden], self.model.problem.missing.copy()
        missing[areas] = True
        latent = build_latent(self.model, missing)
        posterior, likelihood = self._refit_without(latent, hidden), latent.likelihood
        found = likelihood.conditional(self._eta(posterior, likelihood), posterior.values)  # type: ignore[arg-type, attr-defined]
        densities = normal_log_density(self.model.problem.response, *found)[:, areas]
        return log_sum(densities) - np.log(posterior.n_draws)
