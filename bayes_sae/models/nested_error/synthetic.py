"""ELL's bootstrap: simulated censuses whose effects owe nothing to the sample's own."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_sae.census.predictor import (
    Empirical,
    ModelledSD,
    Noise,
    Normal,
    RandomEffect,
    Residuals,
)
from bayes_sae.errors import choose
from bayes_sae.frequentist.nested_error.ell import VarianceModel, residual_pools
from bayes_sae.frequentist.nested_error.sample import UnitSolution
from bayes_sae.models.nested_error.requests import CensusRequest, require_replicates

if TYPE_CHECKING:
    from bayes_sae.models.nested_error.classical import ClassicalFit


def from_census(
    fit: ClassicalFit, request: CensusRequest, *, replicates: int = 200, residuals: str = "normal"
) -> Any:
    """The mean and SD of each indicator over the simulated censuses."""
    require_replicates(replicates)
    cluster_noise, unit_noise = choose(_NOISES, residuals, "kind of residuals")(fit)
    model, layout, solution = fit.model, fit.layout, fit.solution
    rng = request.running.stream(1)
    coefficients = _normal_draws(solution, replicates, rng)
    cluster = np.zeros(replicates)
    if mean := solution.variances[0]:
        # A gamma with the estimate's own mean and sampling variance.
        scale = solution.variances_covariance[0, 0] / mean
        cluster = rng.gamma(mean / scale, scale, replicates)
    sd: Any = np.sqrt(solution.variances[2])
    if fit.variance_model is not None and model.variance_design is not None:
        sd = ModelledSD(
            design=model.variance_design,
            coefficients=_normal_draws(fit.variance_model, replicates, rng),
            bound=fit.variance_model.bound,
            residual_variance=fit.variance_model.residual_variance,
        )
    effect = RandomEffect(
        name=layout.names[0],
        levels=layout.levels[0].iloc[:0],
        draws=np.empty((replicates, 0)),
        unseen_sd=np.sqrt(cluster),
        noise=cluster_noise,
    )
    units = Residuals(
        sd=sd, noise=unit_noise, scale=model.scale_factors, transform=fit.census_transform
    )
    predictor = model.census_predictor(coefficients=coefficients, units=units, effects=(effect,))
    return request.summarised(request.draws(predictor), fit.method)


def _normal_draws(part: UnitSolution | VarianceModel, size: int, rng: np.random.Generator) -> Any:
    # The symmetric root of the correlations is unique, free of units, and allows a singular matrix.
    sd = np.sqrt(np.diag(part.covariance))
    values, vectors = np.linalg.eigh(part.covariance / np.outer(sd, sd))
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    return part.coefficients + rng.standard_normal((size, len(sd))) @ root * sd


def _normal(fit: ClassicalFit) -> tuple[Noise, Noise]:
    return Normal(), Normal()


def _empirical(fit: ClassicalFit) -> tuple[Noise, Noise]:
    sample = fit.layout.sample
    residuals = fit.response - sample.matrix @ fit.solution.coefficients
    sd = sample.scale * np.sqrt(fit.unit_variance(fit.model.survey))
    cluster, unit = residual_pools(sample, residuals, sd)
    return Empirical(cluster), Empirical(unit)


_NOISES = {"normal": _normal, "empirical": _empirical}
