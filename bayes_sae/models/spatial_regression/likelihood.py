"""The likelihood of a spatial regression, for NUTS. Missing responses are sampled too."""

from math import inf, log, pi
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from bayes_sae.frequentist.spatial_regression.filter import factorise, spatial_filter
from bayes_sae.latent.likelihood import Filtered, Likelihood
from bayes_sae.latent.model import LatentModel
from bayes_sae.latent.predictor import INTERCEPT, Predictor
from bayes_sae.numerics.expression import Value, linear, selection, total
from bayes_sae.priors import Parameter, Prior, Values
from bayes_sae.priors.laws import normal_log_density

if TYPE_CHECKING:
    from bayes_sae.models.spatial_regression.model import SpatialRegression

SIGMA, MISSING = "residual_sigma", "missing_response"


class SpatialLikelihood(Likelihood):
    """A·y − B·η ~ N(0, σ²I), where A = I − ρW, and B is I in the lag model and else A.

    The areas are dependent, so each one's density is that given all the others, which is what
    leave-one-out needs (Bürkner, Gabry and Vehtari 2021).
    """

    def __init__(self, model: "SpatialRegression", missing: np.ndarray) -> None:
        problem, self._kind = model.problem, model.form
        self.rows, self._gaps = np.flatnonzero(~missing), np.flatnonzero(missing)
        self.observed, self._weights = problem.response[self.rows], problem.weights
        self._known = np.where(missing, 0.0, problem.response)
        self.centre, self.spread = float(self.observed.mean()), float(self.observed.std())
        # The engines give η at the observed rows, from which β and so the rest follow.
        self._matrix = problem.covariates
        lengths = np.linalg.norm(self._matrix, axis=0)
        self._regress = np.linalg.pinv(self._matrix[self.rows] / lengths) / lengths[:, None]
        parameters = [Parameter(SIGMA, is_scale=True)]
        if self._kind.parameter:
            lower, upper = model.bounds()
            prior = Prior("Uniform", lower=lower, upper=upper)
            parameters.insert(0, Parameter(self._kind.parameter, prior, lower, upper, start=0.0))
        if missing.any():
            wide = Prior("Normal", mu=self.centre, sigma=self.spread)
            place = {"start": self.centre, "unit": self.spread, "auxiliary": True}
            parameters.append(Parameter(MISSING, wide, -inf, size=len(self._gaps), **place))  # type: ignore[arg-type]
        self.parameters = parameters

    def rho(self, values: Values) -> Value:
        return values[self._kind.parameter] if self._kind.parameter else 0.0 * values[SIGMA]

    def complete(self, values: Values) -> Value:
        """Every area's response."""
        if not len(self._gaps):
            return self._known
        return self._known + linear(selection(self._gaps, len(self._known)).T, values[MISSING])

    def filtered(self, values: Values) -> Filtered:
        rho = self.rho(values) if self._kind.parameter else None
        variance = values[SIGMA] ** 2
        return Filtered(self.complete(values), self._weights, rho, self._kind.spills, variance)

    def log_prior(self, values: Values) -> Value:
        """Cancels the missing responses' own prior, which is there only to be drawn from."""
        if not len(self._gaps):
            return 0.0
        return -1.0 * total(normal_log_density(values[MISSING], self.centre, self.spread))

    def _means(self, eta: np.ndarray, rho: np.ndarray) -> np.ndarray:
        """B·η for every area."""
        every = eta @ self._regress.T @ self._matrix.T
        return every if self._kind.spills else every - rho * linear(self._weights, every)

    def errors(self, eta: np.ndarray, values: Values) -> np.ndarray:
        """ε for every area."""
        y, rho = self.complete(values), self.rho(values)
        return y - rho * linear(self._weights, y) - self._means(eta, rho)

    def conditional(self, eta: np.ndarray, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """The mean and SD of every area's response, given all the others."""
        errors, rho = self.errors(eta, values), self.rho(values)
        precision = 1 + rho**2 * (self._weights**2).sum(axis=0)
        pull = errors - rho * linear(self._weights.T, errors)
        return self.complete(values) - pull / precision, values[SIGMA] / np.sqrt(precision)

    def log_density(self, eta: Value, values: Values) -> Value:
        mean, sd = (part[..., self.rows] for part in self.conditional(eta, values))
        return normal_log_density(self.observed, mean, sd)

    def cdf(self, eta: np.ndarray, values: Values) -> tuple[np.ndarray, np.ndarray]:
        mean, sd = (part[..., self.rows] for part in self.conditional(eta, values))
        return (special.ndtr((self.observed - mean) / sd),) * 2

    def joint_log_density(self, eta: np.ndarray, values: Values) -> np.ndarray:
        """With the missing responses integrated out."""
        found, draws = [], (self.errors(eta, values), self.rho(values)[:, 0], values[SIGMA][:, 0])
        for errors, rho, sigma in zip(*draws, strict=True):
            matrix = spatial_filter(self._weights, rho)
            determinant = np.log(np.abs(factorise(matrix).U.diagonal())).sum()
            if len(self._gaps):
                gaps = matrix[:, self._gaps]
                gram = factorise(gaps.T @ gaps)
                errors = errors - gaps @ gram.solve(gaps.T @ errors)
                determinant -= 0.5 * np.log(np.abs(gram.U.diagonal())).sum()
            constant = len(self.rows) * log(2 * pi * sigma**2)
            found.append(determinant - 0.5 * (constant + errors @ errors / sigma**2))
        return np.array(found)

    def rough(self) -> tuple[np.ndarray, np.ndarray]:
        return self.observed, np.full(len(self.rows), self.spread**-2)

    def draw(self, rng: np.random.Generator, eta: np.ndarray, values: Values) -> np.ndarray:
        rho = self.rho(values)
        shocks = rng.normal(self._means(eta, rho), values[SIGMA])
        pairs = zip(rho[:, 0], shocks, strict=True)
        drawn = [factorise(spatial_filter(self._weights, r)).solve(shock) for r, shock in pairs]
        return np.array(drawn)[:, self.rows]

    def distribution(self, eta: Value, values: Values) -> None:
        return None


def build_latent(model: "SpatialRegression", missing: np.ndarray) -> LatentModel:
    """The model, as if the responses marked ``missing`` were."""
    likelihood, design = SpatialLikelihood(model, missing), model.design
    centre, spread, priors = likelihood.centre, likelihood.spread, model.priors
    predictor = Predictor(design.matrix, design.names, [], [], centre, spread)
    if model.form.spills and INTERCEPT in design.names and "beta" not in priors:
        # The intercept is near (1 − ρ)·mean(y), so the usual prior about mean(y) would pin ρ at 0.
        varying = np.delete(design.matrix, design.names.index(INTERCEPT), axis=1)
        offsets = spread * varying.mean(axis=0) / varying.std(axis=0)
        width = 5 * float(np.linalg.norm([centre, spread, *offsets]))
        priors = {INTERCEPT: Prior("Normal", mu=0, sigma=width)} | priors
    return LatentModel(predictor, likelihood, priors)
