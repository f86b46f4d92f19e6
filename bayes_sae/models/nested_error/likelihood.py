"""The likelihood of a survey's units, and the latent model that it makes with their effects."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from bayes_sae.errors import DataError, SpecificationError
from bayes_sae.frequentist.nested_error.sample import Grouping
from bayes_sae.latent.likelihood import Gaussian, Likelihood
from bayes_sae.latent.model import LatentModel
from bayes_sae.latent.predictor import FLAT, Predictor
from bayes_sae.models.nested_error.response import WorkingScale
from bayes_sae.models.nested_error.rough import constant_coefficients
from bayes_sae.models.nested_error.variances import VARIANCES, Modelled, Pilot, ResidualVariance
from bayes_sae.models.weighting import likelihood_powers
from bayes_sae.numerics.expression import Value
from bayes_sae.priors import Parameter, Prior, Values
from bayes_sae.priors.laws import normal_log_density, student_t_log_density

if TYPE_CHECKING:
    from bayes_sae.models.nested_error.model import NestedError

DF = "residual_df"
# The prior of Juárez and Steel (2010), kept to where the errors have a variance.
_DF = Parameter(DF, Prior("Gamma", alpha=2, beta=0.1), lower=2.0, start=8.0)


@dataclass(eq=False)
class UnitLikelihood(Likelihood):
    """T(y) = η + k·σ·e, where e is standard normal or Student's t."""

    rows: np.ndarray
    observed: np.ndarray
    scale: WorkingScale
    variance: ResidualVariance
    factors: np.ndarray
    student: bool
    rough_sigma: float

    def __post_init__(self) -> None:
        tails = [_DF] if self.student else []
        self.parameters = [*self.variance.parameters, *tails, *self.scale.parameters]

    def sd(self, values: Values) -> Value:
        """k·σ of each observation."""
        sigmas, groups = self.variance.sigmas(values), self.variance.groups
        sigmas = sigmas if groups is None else sigmas[..., groups]
        return sigmas if np.all(self.factors == 1) else sigmas * self.factors

    def error_sd(self, values: Values) -> Value:
        """The SD of each error, which for Student's t exceeds its scale."""
        return self.sd(values) * (np.sqrt(values[DF] / (values[DF] - 2)) if self.student else 1.0)

    def log_density(self, eta: Value, values: Values) -> Value:
        response, jacobian = self.scale.response(values)
        if self.student:
            return student_t_log_density(response, values[DF], eta, self.sd(values)) + jacobian
        return normal_log_density(response, eta, self.sd(values)) + jacobian

    def gaussian(self, values: Values) -> Gaussian | None:
        if self.student:
            return None
        response, jacobian = self.scale.response(values)
        variances, groups = self.variance.sigmas(values) ** 2, self.variance.groups
        varying = jacobian if self.scale.parameters else None
        return Gaussian(response, self.factors**2, variances, groups, varying)

    def moments(self, eta: np.ndarray, values: Values) -> tuple[np.ndarray, np.ndarray]:
        return eta, self.error_sd(values) ** 2 + 0 * eta

    def rough(self) -> tuple[np.ndarray, np.ndarray]:
        return self.scale.reference, (self.rough_sigma * self.factors) ** -2.0

    def noise(self, values: Values) -> Value:
        return self.sd(values) ** 2

    def cdf(self, eta: np.ndarray, values: Values) -> tuple[np.ndarray, np.ndarray]:
        score = (self.scale.response(values)[0] - eta) / self.sd(values)
        below = special.stdtr(values[DF], score) if self.student else special.ndtr(score)
        return below, below

    def draw(self, rng: np.random.Generator, eta: np.ndarray, values: Values) -> np.ndarray:
        noise = (
            rng.standard_t(values[DF], eta.shape) if self.student else rng.normal(size=eta.shape)
        )
        return self.scale.inverse(eta + self.sd(values) * noise, values)

    def distribution(self, eta: Value, values: Values) -> tuple[str, Values] | None:
        choice, arguments = self.scale.choice, {"mu": eta, "sigma": self.sd(values)}
        if choice.kind == "none" and self.student:
            return "StudentT", {"nu": values[DF], **arguments}
        if choice.kind == "none":
            return "Normal", arguments
        if choice.kind == "log" and choice.given == {"shift": 0} and not self.student:
            return "LogNormal", arguments
        return None

    def log_prior(self, values: Values) -> Value:
        return self.variance.log_prior(values)

    def data(self) -> dict[str, np.ndarray]:
        return {} if np.all(self.factors == 1) else {"scale_factors": self.factors}

    def auxiliary(self, values: Values) -> Values:
        return self.variance.auxiliary(values)

    def derived(self, values: Values) -> Values:
        return self.variance.derived(values)


class _Within:
    """Least squares within groups, which gives a rough fit that owes nothing to the effects."""

    def __init__(self, matrix: np.ndarray, codes: np.ndarray, factors: np.ndarray) -> None:
        self._groups, self._factors = Grouping(codes, factors**-2.0), factors
        centred = (matrix - self._groups.mean(matrix)[codes]) / factors[:, None]
        centred /= np.linalg.norm(matrix / factors[:, None], axis=0)
        values, vectors = np.linalg.eigh(centred.T @ centred)
        kept = values > 1e-12
        self._basis = centred @ (vectors[:, kept] / np.sqrt(values[kept]))
        leverage = self._groups.weights / self._groups.totals[codes] + (self._basis**2).sum(axis=1)
        self.freedom = np.maximum(1 - leverage, 0)

    def residuals(self, t: np.ndarray) -> np.ndarray:
        centred = (t - self._groups.mean(t)[self._groups.codes]) / self._factors
        return centred - self._basis @ (centred @ self._basis)

    def log_likelihood(self, t: np.ndarray) -> float:
        return float(-len(t) / 2 * np.log(np.sum(self.residuals(t) ** 2) + 1e-300))


def build_latent(
    model: NestedError, *, plain: bool = False, classical: bool = False
) -> LatentModel:
    """The model as the engines see it.

    If ``plain``, no data shape what is sampled. If ``classical``, priors and weights play no part.
    """
    y, rows = model.y, np.flatnonzero(model.observed)
    if np.ptp(y) == 0:
        raise DataError(f"The response is {y[0]:g} in every row, so there is nothing to fit.")
    factors = np.ones(len(y)) if model.unit_scales is None else model.unit_scales
    loadings = [term.loading(model.data) for term in model.terms]
    codes = [np.unique(each.groups[rows], return_inverse=True)[1] for each in loadings]
    repeated = [code for code in codes if code.max() < 0.8 * len(y)]
    within = _Within(model.matrix, max([0 * rows, *repeated], key=np.max), factors)

    if model.transform_choice.unknown and constant_coefficients(model.matrix) is None:
        raise SpecificationError(
            "Estimating a shift or power needs an intercept. Add one, or give them as numbers."
        )
    scale = WorkingScale(
        model.transform_choice, y, model.transform_choice.profile(y, within.log_likelihood)[0]
    )
    explained = scale.reference - model.offset
    centre, spread = float(explained.mean()), float(explained.std())
    weights = None if classical else likelihood_powers(model.unit_weights, codes, model.weights)
    power = 1.0 if weights is None else weights
    pilot = Pilot(
        power * within.residuals(explained) ** 2,
        power * within.freedom,
        spread / float(np.sqrt(np.mean(factors**2))),
    )
    if plain:
        pilot = replace(pilot, squares=0 * y, freedom=0 * y)
    variance = VARIANCES.get(model.residual_variance, Modelled)(model, pilot)
    student = model.errors == "student_t"
    likelihood = UnitLikelihood(rows, y, scale, variance, factors, student, pilot.sigma)
    design = model.design
    predictor = Predictor(
        design.matrix, design.names, model.terms, loadings, centre, spread, (), design.fitted_offset
    )
    return LatentModel(predictor, likelihood, FLAT if classical else model.priors, weights)
