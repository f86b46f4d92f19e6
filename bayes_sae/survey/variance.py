"""Design variances: by linearisation under several designs, or from replicate weights."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from bayes_sae.survey.statistics import Estimator, Statistic, divide

# Of the largest singular value: below it, a direction among the replicates is rounding.
_RANK_TOLERANCE = 1e-5


class Variance(ABC):
    """A way to estimate the sampling variance of any estimator."""

    layout: "Layout"

    @abstractmethod
    def of(self, estimator: Estimator, weights: np.ndarray) -> np.ndarray:
        """The variance in each domain."""

    @abstractmethod
    def restricted(self, rows: np.ndarray) -> Self:
        """The same design for some of its rows. The others still count, with scores of zero."""

    def support(self, codes: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The clusters that each domain's variance rests on, and its degrees of freedom."""
        return self.layout.support(codes, size)


@dataclass(frozen=True, eq=False)
class Layout:
    """Each row's cluster and stratum, as far as they decide the degrees of freedom."""

    cluster: np.ndarray
    stratum: np.ndarray

    def restricted(self, rows: np.ndarray) -> "Layout":
        return Layout(self.cluster[rows], self.stratum[rows])

    def support(self, codes: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Clusters less strata, of those that reach the domain (Korn and Graubard 1999)."""
        clusters, strata = (
            np.bincount(np.unique(groups * size + codes) % size, minlength=size)
            for groups in (self.cluster, self.stratum)
        )
        return clusters, clusters - strata


class QuadraticForm(ABC):
    """z′Δz in the units' scores."""

    @abstractmethod
    def _within(self, scores: np.ndarray, codes: np.ndarray, size: int, shared: bool) -> np.ndarray:
        """z′Δz for each domain, with z zero outside it. ``shared`` says that more is added."""

    @abstractmethod
    def _apply(self, scores: np.ndarray) -> np.ndarray:
        """Δ times a matrix of scores."""

    def of_statistic(self, found: Statistic) -> np.ndarray:
        """The form's value in each domain."""
        size, own = len(found.estimate), np.nan_to_num(found.own)
        variance = self._within(own, found.codes, size, found.shared is not None)
        if found.shared is not None and found.loadings is not None:
            applied = self._apply(found.shared)
            cross = _summing(found.codes, size, own) @ applied
            spread = found.loadings @ (found.shared.T @ applied)
            variance = variance + ((2 * cross + spread) * found.loadings).sum(axis=1)
        return np.where(np.isnan(found.estimate), np.nan, variance)


@dataclass(frozen=True, eq=False)
class Stage(QuadraticForm):
    """Σₕ cₕ Σⱼ (tₕⱼ − mean of stratum h)², over the totals t of one stage's clusters.

    A domain is reached by the strata that have units in it, or by all if domains share
    coefficients. A ``centred`` stratum is measured from the mean cluster of those strata, and an
    ``averaged`` one is given their average variance.
    """

    cluster: np.ndarray  # of each unit
    stratum: np.ndarray  # of each cluster
    factor: np.ndarray  # of each stratum, as are the rest
    centred: np.ndarray
    averaged: np.ndarray

    def of_statistic(self, found: Statistic) -> np.ndarray:
        variance, size = super().of_statistic(found), len(found.estimate)
        if not self.averaged.any():
            return variance
        if found.shared is not None:
            return variance / (~self.averaged).mean()
        stratum, domain = np.divmod(
            np.unique(self.stratum[self.cluster] * size + found.codes), size
        )
        usable = np.bincount(domain, ~self.averaged[stratum], size)
        return variance * divide(np.bincount(domain, minlength=size), usable)

    def _within(self, scores: np.ndarray, codes: np.ndarray, size: int, shared: bool) -> np.ndarray:
        counts = np.bincount(self.stratum)
        pairs, pair = np.unique(self.cluster * size + codes, return_inverse=True)
        totals = np.bincount(pair, scores)
        cells, cell = np.unique(
            self.stratum[pairs // size] * size + pairs % size, return_inverse=True
        )
        stratum, domain = np.divmod(cells, size)
        reached = len(self.stratum) if shared else np.bincount(domain, counts[stratum], size)
        grand = np.bincount(codes, scores, size) / np.maximum(reached, 1)
        centred, factor = self.centred[stratum], self.factor[stratum]
        mean = np.where(centred, grand[domain], np.bincount(cell, totals) / counts[stratum])
        # Clusters that miss the domain have a total of zero, and still count.
        absent = counts[stratum] - np.bincount(cell)
        squares = np.bincount(cell, (totals - mean[cell]) ** 2) + absent * mean**2
        missed = self.factor[self.centred].sum() - np.bincount(domain, factor * centred, size)
        outside = shared * np.maximum(missed, 0) * grand**2
        return np.bincount(domain, factor * squares, size) + outside

    def _apply(self, scores: np.ndarray) -> np.ndarray:
        counts = np.bincount(self.stratum)
        totals = _summing(self.cluster, len(self.stratum)) @ scores
        means = _summing(self.stratum, len(counts)) @ totals / counts[:, None]
        means[self.centred] = totals.mean(axis=0)
        applied = self.factor[self.stratum, None] * (totals - means[self.stratum])
        return (applied - applied.mean(axis=0))[self.cluster]


@dataclass(frozen=True, eq=False)
class Clusters(Variance):
    """The sum of the stages' variances (Särndal, Swensson and Wretman 1992, section 4.4)."""

    stages: list[Stage]
    layout: Layout

    def of(self, estimator: Estimator, weights: np.ndarray) -> np.ndarray:
        found = estimator(weights)
        return np.sum([stage.of_statistic(found) for stage in self.stages], axis=0)

    def restricted(self, rows: np.ndarray) -> "Clusters":
        stages = [replace(stage, cluster=stage.cluster[rows]) for stage in self.stages]
        return Clusters(stages, self.layout.restricted(rows))


@dataclass(frozen=True, eq=False)
class Pairs(QuadraticForm, Variance):
    """Any Δ, given outright: diagonal if units are drawn independently, else dense."""

    form: sparse.csr_array | np.ndarray
    layout: Layout

    def of(self, estimator: Estimator, weights: np.ndarray) -> np.ndarray:
        return self.of_statistic(estimator(weights))

    def restricted(self, rows: np.ndarray) -> "Pairs":
        return Pairs(self.form[rows][:, rows], self.layout.restricted(rows))

    def _within(self, scores: np.ndarray, codes: np.ndarray, size: int, shared: bool) -> np.ndarray:
        spread = _summing(codes, size, scores)
        return np.asarray(spread.multiply(spread @ self.form).sum(axis=1)).ravel()

    def _apply(self, scores: np.ndarray) -> np.ndarray:
        return self.form @ scores


@dataclass(frozen=True, eq=False)
class Replicates(Variance):
    """Σᵣ cᵣ (θᵣ − θ)², about the full-sample estimate."""

    weights: np.ndarray  # replicates × units
    scale: np.ndarray
    layout: Layout

    def of(self, estimator: Estimator, weights: np.ndarray) -> np.ndarray:
        estimate = estimator(weights).estimate
        squares = (np.array([estimator(w).estimate for w in self.weights]) - estimate) ** 2
        # A replicate that leaves a domain empty says nothing of it; the others stand in.
        present = self.scale @ ~np.isnan(squares)
        return divide(self.scale @ np.nan_to_num(squares) * self.scale.sum(), present)

    def restricted(self, rows: np.ndarray) -> "Replicates":
        return Replicates(self.weights[:, rows], self.scale, self.layout.restricted(rows))

    def support(self, codes: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The rank of a domain's replicate weights shows its clusters where they are withheld."""
        clusters, freedom = self.layout.support(codes, size)
        members = np.split(np.argsort(codes), np.bincount(codes, minlength=size).cumsum()[:-1])
        ranks = np.array([_rank(self.weights[:, rows]) for rows in members])
        return np.where(ranks == 1, 1, clusters), np.minimum(freedom, ranks - 1)


def _rank(weights: np.ndarray) -> int:
    if not weights.size:
        return 0
    tall = weights if len(weights) > weights.shape[1] else weights.T
    squares = np.linalg.eigvalsh(tall.T @ tall)
    return int((squares > _RANK_TOLERANCE**2 * squares[-1]).sum())


def _summing(codes: np.ndarray, size: int, values: np.ndarray | None = None) -> sparse.csr_array:
    values = np.ones(len(codes)) if values is None else values
    return sparse.csr_array((values, (codes, np.arange(len(codes)))), shape=(size, len(codes)))
