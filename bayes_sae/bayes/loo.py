"""Leave-one-out predictive densities that hold when each observation has an effect of its own."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from bayes_sae.bayes.criteria import Pointwise, batches, log_sum
from bayes_sae.bayes.loo_conditional import plain_cdf, predictive
from bayes_sae.bayes.loo_smoothing import Ratios
from bayes_sae.bayes.posterior import Posterior
from bayes_sae.errors import plural
from bayes_sae.latent.model import LatentModel

MOST_K = 0.7
# Plain importance sampling is kept up to this k, unless the observation has its own effect.
_EASY_K = 0.5


@dataclass(frozen=True)
class Loo:
    """Each observation's log predictive density given the others, and how it was found.

    Attributes
    ----------
    integrated, refitted : ndarray of bool
    draws : int
        How many draws the integration used, if it thinned them; else 0.
    """

    elpd: np.ndarray
    pareto_k: np.ndarray
    integrated: np.ndarray
    refitted: np.ndarray
    draws: int = 0

    @property
    def doubtful(self) -> np.ndarray:
        """The observations whose density cannot be trusted, the worst first."""
        k = np.where(self.refitted, 0.0, np.nan_to_num(self.pareto_k, nan=np.inf))
        return np.argsort(-k, kind="stable")[: int((k > MOST_K).sum())]

    def describe(self) -> str:
        count, text = int(self.integrated.sum()), "PSIS"
        if count:
            some = "" if self.integrated.all() else f" for {plural(count, 'observation')}"
            thinned = f" (thinned to {self.draws:,} draws)" if self.draws else ""
            text += f", effects integrated out{some}{thinned}"
        if self.refitted.any():
            text += f", {plural(int(self.refitted.sum()), 'refit')}"
        return text


def leave_one_out(model: LatentModel, posterior: Posterior, plain: Pointwise) -> Loo:
    """Importance sampling, with latent values integrated out wherever that is called for."""
    none = np.zeros(len(model.offset), dtype=bool)
    chosen = _to_integrate(model, plain.pareto_k)
    if not chosen.any():
        return Loo(plain.elpd_loo, plain.pareto_k, none, none)
    given = predictive(model, posterior)
    count = given.affordable(posterior)
    ratios = Ratios(count, int(chosen.sum()))
    for part, eta in batches(model, posterior, count):
        ratios.add(given.log_density(part, eta)[:, chosen])
    elpd, k = plain.elpd_loo.copy(), plain.pareto_k.copy()
    elpd[chosen], k[chosen] = ratios.smoothed()
    return Loo(elpd, k, chosen, none, count * (count < posterior.n_draws))


def is_weighted(model: LatentModel) -> bool:
    """Whether the likelihood is raised to powers other than 0 and 1."""
    return model.weights is not None and not np.isin(model.weights, (0, 1)).all()


def _to_integrate(model: LatentModel, k: np.ndarray) -> np.ndarray:
    own = np.zeros(len(k), dtype=bool)
    if is_weighted(model) or model.likelihood.coupled(model.values):
        return own
    for loading in (block.loading for block in model.loading.blocks):
        own |= np.bincount(loading.groups)[loading.groups] <= loading.index.shape[1]
    gaussian, hard = model.likelihood.gaussian(model.values), ~(k <= _EASY_K)
    if own.mean() > 0.5 or (gaussian is not None and gaussian.variances.ndim == 2):
        return own | (gaussian is not None)
    return hard & (own | (gaussian is not None))


def held_out_density(
    model: LatentModel, hidden: np.ndarray, refitted: Posterior, whole: Posterior
) -> np.ndarray:
    """Each hidden observation's log predictive density, from a fit that did not see them.

    A single one's is the ratio of the two posteriors' normalising constants. The draws of both
    then bridge the gap (Meng and Wong 1996), as an outlier's density rests on the refit's far tail.
    """
    coupled = model.likelihood.coupled(model.values)
    plain = is_weighted(model) or coupled or not model.predictor.terms
    given = None if plain else predictive(model.without(hidden), refitted)

    def log_densities(posterior: Posterior) -> Iterator[np.ndarray]:
        for part, eta in batches(model, posterior, given.affordable(posterior) if given else None):
            if given is None:
                yield model.weighted(model.likelihood.log_density(eta, part.values))[:, hidden]
            else:
                yield given.log_density(part, eta)[:, hidden]

    if len(hidden) == 1:
        return np.array([_bridge(*(np.vstack([*log_densities(p)]) for p in (refitted, whole)))])
    sums, counts = zip(*((log_sum(x), len(x)) for x in log_densities(refitted)), strict=True)
    return log_sum(np.array(sums)) - np.log(sum(counts))


def _bridge(blind: np.ndarray, seen: np.ndarray) -> float:
    """log Z, for which l/(l + Z) has the same mean without the observation as Z/(l + Z) with it."""

    def imbalance(log_z: float) -> float:
        first, second = (log_sum(special.log_expit(x)) for x in (blind - log_z, log_z - seen))
        return float((first - second)[0] + np.log(len(seen) / len(blind)))

    finite = np.append(blind[np.isfinite(blind)], seen)
    return optimize.brentq(imbalance, finite.min() - 20, finite.max() + 20)


def with_refits(loo: Loo, chosen: np.ndarray, refit: Callable[[np.ndarray], np.ndarray]) -> Loo:
    """Replace some densities by those of fits that leave each observation out."""
    elpd, refitted = loo.elpd.copy(), loo.refitted.copy()
    for i in chosen:
        elpd[i], refitted[i] = refit(np.array([i]))[0], True
    return replace(loo, elpd=elpd, refitted=refitted)


def loo_cdf(
    model: LatentModel, posterior: Posterior, loo: Loo, rng: np.random.Generator
) -> np.ndarray:
    """P(Y < y) and P(Y ≤ y) for each observation given the others, (2, observations).

    A probability is bounded, so truncating the ratios (Ionides 2008) steadies it enough.
    """
    given = predictive(model, posterior) if loo.integrated.any() else None
    count = posterior.n_draws if given is None else given.affordable(posterior)
    sums, total = np.zeros((2, len(loo.elpd))), np.zeros(len(loo.elpd))
    for part, eta in batches(model, posterior, count):
        log_density = model.weighted(model.likelihood.log_density(eta, part.values))
        cdf = plain_cdf(model, part, eta, rng)
        if given is not None:
            log_density = np.where(loo.integrated, given.log_density(part, eta), log_density)
            cdf = np.where(loo.integrated, given.cdf(part, eta, rng), cdf)
        weights = np.exp(np.clip(loo.elpd - log_density, -600, 0.5 * np.log(count)))
        sums += (weights * cdf).sum(axis=1)
        total += weights.sum(axis=0)
    return sums / total
