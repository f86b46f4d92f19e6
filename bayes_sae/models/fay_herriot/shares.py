"""Direct shares as binomial counts out of effective sample sizes (Liu, Lahiri and Kalton 2014)."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_sae.families import FAMILIES
from bayes_sae.latent.likelihood import Likelihood
from bayes_sae.models.fay_herriot.transforms import IDENTITY
from bayes_sae.numerics.expression import Value
from bayes_sae.priors import Values

_BINOMIAL = FAMILIES["binomial"]


@dataclass(eq=False)
class ShareLikelihood(Likelihood):
    """size·y ~ Binomial(size, expit(η)), where neither need be a whole number."""

    rows: np.ndarray
    observed: np.ndarray
    sizes: np.ndarray
    transform = IDENTITY
    estimated = None

    def __post_init__(self) -> None:
        self.response, self._counts = self.observed, self.observed * self.sizes

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return special.expit(eta)

    def log_density(self, eta: Value, values: Values) -> Value:
        return _BINOMIAL.log_density(self._counts, eta, self.sizes, values)

    def moments(self, eta: np.ndarray, values: Values) -> tuple[np.ndarray, np.ndarray]:
        return self.mean(eta), self.mean(eta) * self.mean(-eta) / self.sizes

    def data(self) -> dict[str, np.ndarray]:
        return {"n_effective": self.sizes}

    def rough(self) -> tuple[np.ndarray, np.ndarray]:
        return _BINOMIAL.rough(self._counts, self.sizes)

    def cdf(self, eta: np.ndarray, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """By the beta integral, which joins up the binomial's steps."""
        y, rest, p = self._counts, self.sizes - self._counts, special.expit(eta)
        below = np.where(y > 0, special.betaincc(np.maximum(y, 1e-9), rest + 1, p), 0.0)
        return below, np.where(rest > 0, special.betaincc(y + 1, np.maximum(rest, 1e-9), p), 1.0)

    def draw(self, rng: np.random.Generator, eta: np.ndarray, values: Values) -> np.ndarray:
        trials = np.maximum(np.round(self.sizes), 1).astype(np.int64)
        return rng.binomial(trials, special.expit(eta)) / trials

    def distribution(self, eta: Value, values: Values) -> None:
        return None


def effective_sizes(
    share: np.ndarray, variance: np.ndarray, n: np.ndarray, kish: np.ndarray, clusters: np.ndarray
) -> np.ndarray | None:
    """Kish's size over a design effect that is pooled across areas; None if none can be had.

    An area's own design effect is mostly noise, and is undefined at a share of 0 or 1. With
    clusters of b units the pooled one is 1 + ρ·(b − 1) (Kish 1965), and else a constant.
    """
    usable = (variance > 0) & (clusters > 1)
    if not usable.any():
        return None
    # The share's own variance has to be added back to make p(1 − p) unbiased.
    spread, found = (share * (1 - share) + variance)[usable], (variance * kish)[usable]
    weights, crowding = clusters[usable] - 1, n / clusters - 1
    if not crowding[usable].any():
        return kish * (weights @ spread) / (weights @ found)
    rho = weights @ (found - spread) / (weights @ (spread * crowding[usable]))
    return kish / (1 + np.clip(rho, 0, 1) * crowding)


def finite_shares(
    rates: np.ndarray,
    direct: np.ndarray,
    n: np.ndarray,
    population: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draws of each population's own share: the sample as observed, and the rest drawn.

    An area of unknown size takes, in each draw, the size of one that is known.
    """
    known = population[~np.isnan(population)]
    size = np.where(np.isnan(population), rng.choice(known, rates.shape), population)
    rest = np.round(np.maximum(size - n, n == 0)).astype(np.int64)
    return (n * np.nan_to_num(direct) + rng.binomial(rest, rates)) / (n + rest)
