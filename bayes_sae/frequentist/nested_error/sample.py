"""The survey's layout and its sufficient statistics, and what a fit returns."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from bayes_sae.errors import DataError
from bayes_sae.frequentist.jackknife import require_refittable


class Grouping:
    """Weighted sums and means over groups coded 0, 1, ..., none of them empty."""

    def __init__(self, codes: np.ndarray, weights: np.ndarray | None = None) -> None:
        self.codes = codes
        self.weights = np.ones(len(codes)) if weights is None else weights
        self.totals = np.bincount(codes, self.weights)
        self._sum = sparse.csr_array((self.weights, (codes, np.arange(len(codes)))))

    def __len__(self) -> int:
        return len(self.totals)

    def sum(self, values: np.ndarray) -> np.ndarray:
        """Weighted sums along the first axis."""
        return self._sum @ values

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Weighted means along the first axis."""
        return (self.sum(values).T / self.totals).T


@dataclass(frozen=True, kw_only=True, eq=False)
class UnitSolution:
    """Estimates of the model y = xβ + u + v + k·e.

    Attributes
    ----------
    variances
        Of the outer effect u, the inner effect v (zero in a one-fold model) and e.
    variances_covariance, variances_bias
        Their asymptotic covariance (NaN if the method has none) and first-order bias.
    weighted
        Whether effects are predicted from survey-weighted means.
    """

    coefficients: np.ndarray
    covariance: np.ndarray
    variances: np.ndarray
    variances_covariance: np.ndarray
    variances_bias: np.ndarray = field(default_factory=lambda: np.zeros(3))
    log_likelihood: float = np.nan
    weighted: bool = False
    converged: bool = True
    iterations: int = 0


class Sample:
    """Covariates, scale factors, weights and groups of the sampled units.

    ``outer`` codes each unit's area and ``inner`` its cluster, which lies within one area. In a
    one-fold model each area is its own single cluster.
    """

    def __init__(
        self,
        matrix: np.ndarray,
        outer: np.ndarray,
        inner: np.ndarray | None = None,
        *,
        scale: np.ndarray | None = None,
        weights: np.ndarray | None = None,
    ) -> None:
        self.matrix, self.outer = matrix, outer
        self.n, self.p = matrix.shape
        self.two_fold = inner is not None
        self.inner = outer if inner is None else inner
        self.scale = np.ones(self.n) if scale is None else scale
        self.weights = np.ones(self.n) if weights is None else weights / weights.mean()
        self.clusters = Grouping(self.inner, self.scale**-2.0)
        parent = np.zeros(len(self.clusters), dtype=int)
        parent[self.inner] = outer
        self.areas = Grouping(parent)
        self.free = [0, 1, 2] if self.two_fold else [0, 2]

        # Statistics are kept for an orthonormal basis, so the covariates' units cost no digits.
        # Nearly collinear columns are first rotated row by row, which is slower but loses none.
        self._columns, rotation = matrix, np.eye(self.p)
        if self._summarise() < 1e-4:
            rotation = np.linalg.inv(np.linalg.qr(matrix / self.scale[:, None], mode="r"))
            self._columns = matrix @ rotation
            self._summarise()
        self.to_coefficients = rotation @ self._whiten

    def restricted(self, rows: np.ndarray) -> "Sample":
        """Some of the units."""
        require_refittable(self.matrix[rows])
        outer, inner = (
            np.unique(c[rows], return_inverse=True)[1] for c in (self.outer, self.inner)
        )
        given = {"scale": self.scale[rows], "weights": self.weights[rows]}
        return Sample(self.matrix[rows], outer, inner if self.two_fold else None, **given)

    def _summarise(self) -> float:
        """Set the basis's cluster means and cross-products; return the least eigenvalue met."""
        means = self.clusters.mean(self._columns)
        centred = means.take(self.inner, axis=0)
        np.subtract(self._columns, centred, out=centred)
        if np.any(self.scale != 1):
            centred /= self.scale[:, None]
        within = centred.T @ centred
        gram = within + (means.T * self.clusters.totals) @ means
        norms = np.sqrt(np.diag(gram))
        values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
        whiten = vectors / np.sqrt(np.maximum(values, 1e-16)) / norms[:, None]
        # Set apart the directions that are constant within clusters: rounding error left in them
        # would swamp the little that is known about them when the effects are large.
        shares, turn = np.linalg.eigh(whiten.T @ within @ whiten)
        self._within, self._whiten = np.where(shares > 1e-10, shares, 0), whiten @ turn
        self._centred, self.means = centred, means @ self._whiten
        return float(values[0])

    @cached_property
    def basis(self) -> np.ndarray:
        """The covariates times ``to_coefficients``: orthonormal once divided by k."""
        return self._columns @ self._whiten

    @cached_property
    def weighted_clusters(self) -> Grouping:
        """The clusters, with each unit weighted by w/k²."""
        return Grouping(self.inner, self.weights / self.scale**2)

    def mixing(self, weighted: bool) -> tuple[Grouping, np.ndarray]:
        """How cluster means are taken, and the variance of each mean error per unit of σₑ²."""
        groups = self.weighted_clusters if weighted else self.clusters
        return groups, groups.sum(groups.weights * self.scale**2) / groups.totals**2

    def statistics(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Least-squares coefficients on the basis, and the statistics of [basis, residual].

        These are the cross-products within clusters and the cluster means. Working with the
        residual keeps a large mean from cancelling.
        """
        start = (y * self.clusters.weights) @ self._columns @ self._whiten
        residual = y - self._columns @ (self._whiten @ start)
        means = self.clusters.mean(residual)
        centred = (residual - means[self.inner]) / self.scale
        varies = self._within > 0
        cross = (centred @ self._centred @ self._whiten) * varies
        within = np.block([[np.diag(self._within), cross[:, None]], [cross, centred @ centred]])
        left = within[-1, -1] - np.sum(cross[varies] ** 2 / self._within[varies])
        if left <= max(1e-13 * within[-1, -1], 1e-26 * (y**2 @ self.clusters.weights)):
            raise DataError(
                "The response does not vary within groups once the covariates are allowed for, so "
                "the residual variance cannot be estimated. The model needs several distinct "
                "units in some groups; for one row per area, use FayHerriot."
            )
        return start, within, np.column_stack([self.means, means])

    def simulate(
        self, solution: UnitSolution, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A response drawn from the fitted model, with its outer and inner effects."""
        sizes = (len(self.areas), len(self.clusters), self.n)
        outer, inner, noise = (
            np.sqrt(variance) * rng.standard_normal(size)
            for variance, size in zip(solution.variances, sizes, strict=True)
        )
        mean = self.matrix @ solution.coefficients
        return mean + outer[self.outer] + inner[self.inner] + self.scale * noise, outer, inner
