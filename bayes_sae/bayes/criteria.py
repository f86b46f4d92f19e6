"""DIC and WAIC, from one pass over the draws that holds few of them at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayes_sae.bayes.loo_smoothing import Ratios
from bayes_sae.bayes.posterior import Posterior
from bayes_sae.latent.model import LatentModel

# Draws times observations in one batch.
_BATCH_VALUES = 250_000


def batches(
    model: LatentModel, posterior: Posterior, most: int | None = None
) -> Iterator[tuple[Posterior, np.ndarray]]:
    """A few draws at a time, with their η for every observation; ``most`` thins them evenly."""
    rows, count = model.likelihood.rows, min(most or posterior.n_draws, posterior.n_draws)
    chosen = np.arange(count) * posterior.n_draws // count
    step = max(1, _BATCH_VALUES // len(rows))
    for first in range(0, count, step):
        part = posterior.at(chosen[first : first + step])
        yield part, part.eta(model, rows)


def free_draws(model: LatentModel, posterior: Posterior) -> np.ndarray:
    """θ on the sampler's scale, (draws, parameters)."""
    with np.errstate(divide="ignore"):  # A draw may have been rounded onto its limit.
        parts = [parameter.free(posterior.values[parameter.name]) for parameter in model.parameters]
    theta = np.hstack([np.empty((posterior.n_draws, 0)), *parts])
    return np.nan_to_num(theta, posinf=30.0, neginf=-30.0)


@dataclass(frozen=True)
class Pointwise:
    """A value of each figure for every observation.

    Attributes
    ----------
    fitted
        The log of the density's posterior mean.
    variance
        Of the log density.
    joint_mean, joint_plug_in : float
        The mean log density of all the observations, and that at the posterior mean of η.
    elpd_loo, pareto_k
        By plain importance sampling.
    """

    fitted: np.ndarray
    variance: np.ndarray
    joint_mean: float
    joint_plug_in: float
    elpd_loo: np.ndarray
    pareto_k: np.ndarray

    @property
    def elpd_waic(self) -> np.ndarray:
        return self.fitted - self.variance

    def totals(self) -> dict[str, float]:
        """DIC (Spiegelhalter and others 2002) and WAIC (Watanabe 2010)."""
        p_dic = 2 * (self.joint_plug_in - self.joint_mean)
        return {
            "dic": p_dic - 2 * self.joint_mean,
            "p_dic": p_dic,
            "elpd_waic": float(self.elpd_waic.sum()),
            "elpd_waic_se": standard_error(self.elpd_waic),
            "p_waic": float(self.variance.sum()),
        }


def standard_error(terms: np.ndarray) -> float:
    """Of the sum of independent terms."""
    return float(np.sqrt(len(terms) * terms.var(ddof=1))) if len(terms) > 1 else np.nan


def pointwise(model: LatentModel, posterior: Posterior) -> Pointwise:
    """Summarise each observation's log density, times its weight, over the draws."""
    count, centre = posterior.n_draws, _centre(model, posterior)
    plug_in = model.weighted(model.likelihood.log_density(*centre))[0]
    fitted, ratios = np.full(len(plug_in), -np.inf), Ratios(count, len(plug_in))
    sums, squares = np.zeros((2, len(plug_in)))
    for part, eta in batches(model, posterior):
        log_density = model.weighted(model.likelihood.log_density(eta, part.values))
        ratios.add(log_density)
        fitted = np.logaddexp(fitted, log_sum(log_density))
        gap = log_density - plug_in
        sums += gap.sum(axis=0)
        squares += np.einsum("ij,ij->j", gap, gap)
    variance = (squares - sums**2 / count) / (count - 1)
    mean, joint = (plug_in + sums / count).sum(), model.likelihood.joint_log_density(*centre)
    if joint is not None:
        mean, plug_in = joint_log_densities(model, posterior).mean(), joint
    totals = float(mean), float(plug_in.sum())
    return Pointwise(fitted - np.log(count), variance, *totals, *ratios.smoothed())


def joint_log_densities(model: LatentModel, posterior: Posterior) -> np.ndarray:
    """Of all the observations together, for each draw."""
    found = []
    for part, eta in batches(model, posterior):
        joint = model.likelihood.joint_log_density(eta, part.values)
        if joint is None:
            joint = model.weighted(model.likelihood.log_density(eta, part.values)).sum(axis=1)
        found.append(joint)
    return np.concatenate(found)


def log_sum(logs: np.ndarray) -> np.ndarray:
    """log Σ exp along the first axis. SciPy's takes several times as long."""
    top = np.nan_to_num(logs.max(axis=0))
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(logs - top).sum(axis=0))


def _centre(model: LatentModel, posterior: Posterior) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    effects = {name: array.mean(axis=0, keepdims=True) for name, array in posterior.effects.items()}
    coefficients = posterior.coefficients.mean(axis=0, keepdims=True)
    eta = model.predictor.at(coefficients, effects, model.likelihood.rows)
    # A dispersion may have no posterior mean, but it has a median. The rest keep their means, as
    # an autoregression's rho must stay in step with the mean of the intercept.
    values = {k: np.median(v, axis=0, keepdims=True) for k, v in posterior.values.items()}
    for parameter in model.parameters:
        if np.isfinite(parameter.lower) == np.isfinite(parameter.upper):
            values[parameter.name] = posterior.values[parameter.name].mean(axis=0, keepdims=True)
    return eta, values
