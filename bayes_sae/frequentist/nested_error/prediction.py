"""Best predictors of the effects, and the EBLUP of area means with its MSE."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayes_sae.frequentist.jackknife import Predicted, jackknife
from bayes_sae.frequentist.nested_error.sample import Grouping, Sample, UnitSolution


class Shrinkage:
    """The distribution of the effects given the clusters' mean residuals r̄.

    The outer effect has mean Σ ``weights``·r̄ and variance ``outer_variance``. Given it, an inner
    effect has mean ``inner_gamma``·(r̄ − u) and variance ``inner_variance``.
    """

    def __init__(self, areas: Grouping, delta: np.ndarray, variances: np.ndarray) -> None:
        outer, inner, residual = variances
        self.areas = areas
        self.noise = inner + residual * delta
        precision = areas.sum(1 / self.noise)
        self.outer_variance = outer / (1 + outer * precision)
        self.gamma = self.outer_variance * precision
        self.weights = self.outer_variance[areas.codes] / self.noise
        self.inner_gamma = inner / self.noise
        self.inner_variance = inner * (1 - self.inner_gamma)

    def outer(self, means: np.ndarray) -> np.ndarray:
        """The predicted outer effects; ``means`` may have several columns."""
        return self.areas.sum((means.T * self.weights).T)

    def inner(self, means: np.ndarray, outer: np.ndarray) -> np.ndarray:
        """The predicted inner effects, given the outer ones."""
        return self.inner_gamma * (means - outer[..., self.areas.codes])

    def transposed(self, sums: np.ndarray) -> np.ndarray:
        """Apply the transpose of the map from mean residuals to each cluster's total effect."""
        gamma = self.inner_gamma[:, None]
        pooled = self.areas.sum((1 - gamma) * sums)[self.areas.codes]
        return gamma * sums + self.weights[:, None] * pooled


def shrink(sample: Sample, solution: UnitSolution, y: np.ndarray) -> tuple[Shrinkage, np.ndarray]:
    """A fit's shrinkage, and the mean residuals to which it applies."""
    groups, delta = sample.mixing(solution.weighted)
    means = groups.mean(y - sample.matrix @ solution.coefficients)
    return Shrinkage(sample.areas, delta, solution.variances), means


@dataclass(frozen=True, kw_only=True, eq=False)
class Population:
    """The areas whose means are wanted.

    Attributes
    ----------
    means
        (areas, p) population means of the model's columns.
    position
        Each area's outer code in the sample, or −1.
    size
        Population sizes; infinite for no finite population correction.
    mean_square_scale
        The population mean of k².
    """

    means: np.ndarray
    position: np.ndarray
    size: np.ndarray
    mean_square_scale: np.ndarray

    def take(self, values: np.ndarray, otherwise: float = 0.0) -> np.ndarray:
        """Rearrange values of the sample's areas, filling in for the unsampled ones."""
        return np.where(self.position >= 0, values[self.position].T, otherwise).T


class AreaMeans:
    """The predictor of Battese, Harter and Fuller (1988): sampled units count as observed."""

    def __init__(self, sample: Sample, population: Population) -> None:
        self.sample, self.population = sample, population
        self.units = Grouping(sample.outer)
        self.rest = 1 - self._share(np.ones(sample.n))
        # The units not sampled, as sums over them divided by the population size.
        self.covariates = (population.means - self._share(sample.matrix)) * (self.rest > 0)[:, None]
        squares = population.mean_square_scale - self._share(sample.scale**2)
        self.noise = np.maximum(squares, 0) * (self.rest > 0) / population.size

    def _share(self, values: np.ndarray) -> np.ndarray:
        return (self.population.take(self.units.sum(values)).T / self.population.size).T

    def predict(self, solution: UnitSolution, y: np.ndarray) -> np.ndarray:
        """The EBLUP of each area's mean."""
        shrinkage, means = shrink(self.sample, solution, y)
        effects = self.population.take(shrinkage.outer(means))
        return self._share(y) + self.covariates @ solution.coefficients + self.rest * effects

    def simulate(
        self, solution: UnitSolution, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """A sample's response and its population's true means, drawn from the fitted model."""
        y, outer, _ = self.sample.simulate(solution, rng)
        fresh, noise = rng.standard_normal((2, len(self.rest)))
        seen = self.population.position >= 0
        effects = np.where(seen, self.population.take(outer), solution.variances[0] ** 0.5 * fresh)
        truth = self._share(y) + self.covariates @ solution.coefficients + self.rest * effects
        return y, truth + np.sqrt(solution.variances[2] * self.noise) * noise

    def jackknife(
        self, solve: Callable[..., UnitSolution], solution: UnitSolution, y: np.ndarray
    ) -> np.ndarray:
        """The MSE from refits without each sampled area."""
        sample = self.sample

        def predicted(found: UnitSolution) -> Predicted:
            doubt = self.population.take(
                shrink(sample, found, y)[0].outer_variance, found.variances[0]
            )
            return self.predict(found, y), self.rest**2 * doubt + found.variances[2] * self.noise

        kept = (sample.outer != area for area in range(len(sample.areas)))
        refits = (solve(sample.restricted(rows), y[rows]) for rows in kept)
        return jackknife(predicted(solution), map(predicted, refits))

    def mse(self, solution: UnitSolution) -> np.ndarray:
        """g₁ + g₂ + 2g₃ (Prasad and Rao 1990), with the bias term of Datta and Lahiri (2000)."""
        sample, take, areas = self.sample, self.population.take, self.sample.areas
        groups, delta = sample.mixing(solution.weighted)
        outer, _, residual = solution.variances
        fitted = Shrinkage(areas, delta, solution.variances)
        contrast = self.covariates - self.rest[:, None] * take(
            fitted.outer(groups.mean(sample.matrix))
        )
        g2 = np.sum(contrast @ solution.covariance * contrast, axis=1)

        # Derivatives in the three variances: of each cluster's noise, of g₁, and of the weights.
        noise = np.column_stack([np.zeros_like(delta), np.ones_like(delta), delta])
        g1 = areas.sum(fitted.weights[:, None] ** 2 * noise)
        g1[:, 0] = (1 - fitted.gamma) ** 2
        slopes = (g1[areas.codes] - fitted.weights[:, None] * noise) / fitted.noise[:, None]
        spread, summed = solution.variances_covariance, areas.sum(slopes)
        g3 = areas.sum(fitted.noise * np.sum(slopes @ spread * slopes, axis=1))
        g3 += outer * np.sum(summed @ spread * summed, axis=1)

        bias = solution.variances_bias
        effect = take(fitted.outer_variance + 2 * g3 - g1 @ bias, outer - bias[0])
        return self.rest**2 * effect + g2 + (residual - bias[2]) * self.noise
