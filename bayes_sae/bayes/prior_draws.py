"""Draws from the prior."""

import numpy as np

from bayes_sae.bayes.posterior import Posterior
from bayes_sae.errors import FitError
from bayes_sae.latent.conditional import Conditional, given_sum
from bayes_sae.latent.model import LatentModel
from bayes_sae.numerics.expression import variable
from bayes_sae.numerics.program import Program
from bayes_sae.numerics.symmetric import Symmetric


class LatentPrior:
    """Draws the latent vector given θ. Every coefficient's prior must be proper."""

    def __init__(self, model: LatentModel) -> None:
        nothing, z = Symmetric.diagonal(np.zeros(model.size)), variable(model.size)
        x = Conditional.of(model, nothing, np.zeros(model.size)).transform(z)[0]
        self._model, self._program = model, Program([model.theta, z], [x])

    def draw(self, thetas: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        model, priors, count = self._model, self._model.coefficient_priors, len(thetas)
        shrunk = priors.shrinkage.index.tolist() if priors.shrinkage else []
        contrasts = np.zeros((count, len(priors.parameters)))
        for j in (j for j in range(len(priors.parameters)) if j not in shrunk):
            contrasts[:, j] = priors.parameters[j].quantile(rng.uniform(size=count))
        x = self._program.joined(thetas, rng.standard_normal((count, model.size)))
        contrasts[:, shrunk] = model.coefficients(x)[:, shrunk]
        coefficients = np.linalg.solve(priors.contrasts, contrasts.T).T
        x[:, model.loading.first_coefficient :] = model.rotated(coefficients)
        return x


def draw_prior(model: LatentModel, draws: int, seed: int) -> Posterior:
    """Parameters, coefficients and effects. Every prior must be proper."""
    rng, x = np.random.default_rng([seed, 0]), variable(model.size)
    with np.errstate(divide="ignore", invalid="ignore"):
        free = [p.free(p.quantile(rng.uniform(size=(draws, p.size)))) for p in model.parameters]
    theta, outputs = np.hstack([np.empty((draws, 0)), *free]), model.outputs(x)
    program = Program([model.theta, x], list(outputs.values()))
    with np.errstate(invalid="ignore", over="ignore"):
        kept = program.joined(theta, LatentPrior(model).draw(theta, rng))
    if not np.isfinite(kept).all():
        raise FitError(
            "The priors are so wide that their draws overflow, as InverseGamma(0.001, 0.001) "
            "does. Use firmer priors to draw from them."
        )
    return Posterior.of(outputs, program.split(kept))


def latent_draws(
    model: LatentModel, posterior: Posterior, thetas: np.ndarray, seed: int
) -> np.ndarray:
    """The latent vector of each draw. An effect's components are drawn given their sum."""
    x, rng = np.empty((posterior.n_draws, model.size)), np.random.default_rng([seed, 2])
    x[:, model.loading.first_coefficient :] = model.rotated(posterior.coefficients)
    parts = dict(model.components)
    for term, block in zip(model.predictor.terms, model.loading.blocks, strict=True):
        size, (*others, last) = block.size, sorted(block.starts, key=lambda at: parts[at].rank)
        left = posterior.effects[term.name]
        if others:
            effect, z = variable(size), variable(size * len(others))
            drawn = given_sum([parts[at] for at in others], parts[last], effect, z)
            found = Program([model.theta, effect, z], [drawn]).joined(
                thetas, left, rng.standard_normal((len(left), z.size))
            )
            for at, own in zip(others, np.hsplit(found, len(others)), strict=True):
                x[:, at : at + size], left = own, left - own
        x[:, last : last + size] = left
    return x
