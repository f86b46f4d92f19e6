"""How far the posterior follows the priors and the data (Kallioinen and others 2024)."""

import numpy as np
import pandas as pd

from bayes_sae.bayes.compat import power_scaling
from bayes_sae.bayes.criteria import joint_log_densities
from bayes_sae.bayes.posterior import Posterior
from bayes_sae.latent.model import LatentModel

_NOTABLE = 0.05


def prior_sensitivity(model: LatentModel, posterior: Posterior) -> pd.DataFrame:
    """Each reported parameter's sensitivity to a power of the priors, and of the likelihood."""
    named = posterior.reported(model)
    draws = np.column_stack(list(named.values()))
    integrated = bool(model.predictor.terms)
    log_likelihood = (_marginal if integrated else joint_log_densities)(model, posterior)
    prior, data = (
        power_scaling(draws, logs) for logs in (_log_prior(model, posterior), log_likelihood)
    )
    doubt = np.where(data > _NOTABLE, "prior and data may conflict", "prior dominates")
    columns = {
        "prior": prior,
        "likelihood": data,
        "diagnosis": np.where(prior > _NOTABLE, doubt, ""),
    }
    return pd.DataFrame(columns, pd.Index(named, name="parameter"))


def _marginal(model: LatentModel, posterior: Posterior) -> np.ndarray:
    """The log likelihood with the effects integrated out: a normal posterior over the prior.

    Given the effects, the data would seem to say nothing about whatever those can absorb.
    """
    own = [p for p in model.parameters if not p.auxiliary]
    free = [p.free(posterior.values[p.name]).clip(-30, 30) for p in own]
    jacobian = sum(p.constrain(t)[1][..., 0] for p, t in zip(own, free, strict=True))
    draws = np.hstack([posterior.coefficients, *free])
    leverages = (np.linalg.qr(draws - draws.mean(axis=0))[0] ** 2).sum(axis=1)
    return -0.5 * len(draws) * leverages - _log_prior(model, posterior) - jacobian


def _log_prior(model: LatentModel, posterior: Posterior) -> np.ndarray:
    return np.sum(list(log_priors(model, posterior).values()), axis=0)


def log_priors(model: LatentModel, posterior: Posterior) -> dict[str, np.ndarray]:
    """Of the priors that a user can set. The effects' own distributions are part of the model."""
    priors = model.coefficient_priors
    contrasts = posterior.coefficients @ priors.contrasts.T
    found = {"beta": sum(p.log_prior(contrasts[:, [j]]) for j, p in enumerate(priors.parameters))}
    found |= {
        p.name: p.log_prior(posterior.values[p.name]) for p in model.parameters if not p.auxiliary
    }
    return {name: np.ravel(density) for name, density in found.items()}
