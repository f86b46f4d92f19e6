"""The likelihood of counts from a family, some of which may be known only to lie in a range."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_sae.families import Family
from bayes_sae.latent.likelihood import Likelihood
from bayes_sae.numerics.expression import Value, concatenate
from bayes_sae.priors import Parameter, Values


@dataclass(eq=False)
class CountLikelihood(Likelihood):
    family: Family
    rows: np.ndarray
    observed: np.ndarray
    sizes: np.ndarray

    def __post_init__(self) -> None:
        self.parameters: Sequence[Parameter] = self.family.parameters

    @property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most that each count can have been."""
        return self.observed, self.observed

    def log_density(self, eta: Value, values: Values) -> Value:
        return self.family.log_density(self.observed, eta, self.sizes, values)

    def cdf(self, eta: np.ndarray, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities of a count below the observed one, and of one not above it."""
        lowest, highest = self.limits
        below = self.family.cdf(np.maximum(lowest - 1, 0), eta, self.sizes, values)
        return below * (lowest > 0), self.family.cdf(highest, eta, self.sizes, values)

    def moments(self, eta: np.ndarray, values: Values) -> tuple[np.ndarray, np.ndarray]:
        given = eta, self.sizes, values
        return self.family.mean(*given), self.family.variance(*given)

    def data(self) -> dict[str, np.ndarray]:
        return {name: self.sizes for name in [self.family.size_argument] if name}

    def rough(self) -> tuple[np.ndarray, np.ndarray]:
        return self.family.rough(self.observed, self.sizes)

    def noise(self, values: Values) -> Value | None:
        return self.family.noise(self.observed, self.sizes, values)

    def draw(self, rng: np.random.Generator, eta: np.ndarray, values: Values) -> np.ndarray:
        return self.family.draw(rng, eta, self.sizes, values)

    def distribution(self, eta: Value, values: Values) -> tuple[str, Values] | None:
        return self.family.distribution(eta, self.sizes, values)


@dataclass(eq=False)
class CensoredCountLikelihood(CountLikelihood):
    """Each count lies within ``reach`` of ``observed``, which is the middle of its range."""

    reach: np.ndarray

    @property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        return self.observed - self.reach, self.observed + self.reach

    def log_density(self, eta: Value, values: Values) -> Value:
        lowest, highest = self.limits
        exact, hidden = np.flatnonzero(self.reach == 0), np.flatnonzero(self.reach > 0)
        # Probabilities are added as logarithms: a difference of distribution functions would
        # vanish in the tails, and those cannot be recorded.
        width = int(2 * self.reach.max()) + 1
        rows = np.tile(hidden, width)
        counts = lowest[rows] + np.repeat(np.arange(width), len(hidden))
        terms = self.family.log_density(
            np.minimum(counts, highest[rows]), eta[..., rows], self.sizes[rows], values
        )
        # A shorter range repeats its last count, so the repeats share that count's probability.
        repeats = np.where(counts >= highest[rows], width - 2 * self.reach[rows], 1)
        ranges = _log_sums(terms - np.log(repeats), width, len(hidden))
        known = self.family.log_density(lowest[exact], eta[..., exact], self.sizes[exact], values)
        return concatenate([known, ranges])[..., np.argsort(np.append(exact, hidden))]

    def draw(self, rng: np.random.Generator, eta: np.ndarray, values: Values) -> np.ndarray:
        """New counts, hidden as the observed ones were, so that the two can be compared."""
        lowest, highest = self.limits
        hidden = self.reach > 0
        least, most = lowest[hidden].min(), highest[hidden].max()
        ceiling = (
            np.minimum(most, self.sizes) if self.family.bounded else np.full_like(lowest, most)
        )
        same = (lowest == least) & (highest == ceiling)
        if np.all(same | (highest < least) | (lowest > most)):  # One rule served every row.
            lowest, highest = np.full_like(lowest, least), ceiling
        counts = super().draw(rng, eta, values)
        return np.where((lowest <= counts) & (counts <= highest), (lowest + highest) / 2, counts)

    def data(self) -> dict[str, np.ndarray]:
        return super().data() | dict(zip(["y_lower", "y_upper"], self.limits, strict=True))

    def distribution(self, eta: Value, values: Values) -> None:
        return None


def _log_sums(terms: Value, blocks: int, size: int) -> Value:
    """log Σ exp over blocks of equal size that lie end to end, by folding them in half."""
    while blocks > 1:
        half = blocks // 2 * size
        folded = np.logaddexp(terms[..., :half], terms[..., half : 2 * half])
        terms = concatenate([folded, terms[..., 2 * half :]]) if blocks % 2 else folded
        blocks -= blocks // 2
    return terms
