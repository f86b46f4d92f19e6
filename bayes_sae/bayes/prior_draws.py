"""Draws from the prior."""

import numpy as np

from bayes_sae.bayes.posterior import Posterior, map_draws
from bayes_sae.errors import FitError
from bayes_sae.latent.conditional import Conditional
from bayes_sae.latent.model import LatentModel
from bayes_sae.numerics.expression import variable
from bayes_sae.numerics.program import Program
from bayes_sae.numerics.symmetric import Symmetric


def draw_prior(model: LatentModel, draws: int, seed: int) -> Posterior:
    """Parameters, coefficients and effects. Every prior must be proper."""
    rng, priors = np.random.default_rng([seed, 0]), model.coefficient_priors
    shrunk = priors.shrinkage.index.tolist() if priors.shrinkage else []
    contrasts = np.zeros((len(priors.parameters), draws))
    for j in (j for j in range(len(contrasts)) if j not in shrunk):
        contrasts[j] = priors.parameters[j].quantile(rng.uniform(size=draws))
    with np.errstate(divide="ignore", invalid="ignore"):
        free = [p.free(p.quantile(rng.uniform(size=(draws, p.size)))) for p in model.parameters]
    theta = np.hstack([np.empty((draws, 0)), *free])
    nothing, z = Symmetric.diagonal(np.zeros(model.size)), variable(model.size)
    outputs = model.outputs(Conditional.of(model, nothing, np.zeros(model.size)).transform(z)[0])
    program = Program([model.theta, z], list(outputs.values()))
    kept = map_draws(program, theta, [seed, 1])
    if not np.isfinite(kept).all():
        raise FitError(
            "The priors are so wide that their draws overflow, as InverseGamma(0.001, 0.001) "
            "does. Use firmer priors to draw from them."
        )
    drawn = Posterior.of(outputs, program.split(kept))
    contrasts[shrunk] = drawn.coefficients.T[shrunk]
    drawn.coefficients[:] = np.linalg.solve(priors.contrasts, contrasts).T
    return drawn
