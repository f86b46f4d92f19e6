"""The distribution of direct estimates about the true values of their areas."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, special
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from bayes_sae.latent.likelihood import Gaussian, Likelihood
from bayes_sae.models.fay_herriot.transforms import IDENTITY, DirectTransform
from bayes_sae.models.fay_herriot.variances import EstimatedVariances
from bayes_sae.numerics.expression import Value
from bayes_sae.priors import Values
from bayes_sae.priors.laws import normal_log_density, student_t_log_density


@dataclass(eq=False, kw_only=True)
class DirectLikelihood(Likelihood):
    """transform(y) ~ N(link⁻¹(η), D). If errors are correlated, each density is the marginal one.

    If D is only estimated, the normal becomes Student's t.
    """

    rows: np.ndarray
    observed: np.ndarray
    variances: np.ndarray
    covariance: sparse.csr_array | None
    transform: DirectTransform
    link: DirectTransform
    estimated: EstimatedVariances | None

    def __post_init__(self) -> None:
        self.response = self.transform.forward(self.observed)
        if self.estimated is not None:
            scores = [self.estimated.auxiliary()] if self.link is IDENTITY else []
            self.parameters = [*self.estimated.parameters, *scores]
        # The arcsine has an infinite slope at 0 and 1, so no density on the scale of y there.
        with np.errstate(divide="ignore"):
            jacobian = np.log(self.transform.slope(self.observed))
        self.has_density = bool(np.isfinite(jacobian).all())
        self._jacobian = jacobian if self.has_density else 0.0

    def mean(self, eta: Value) -> Value:
        return eta if self.link is IDENTITY else self.link.inverse(eta)

    def error_scale(self, values: Values) -> Value:
        """The SD of each sampling error, or the scale of its Student's t."""
        return np.sqrt(self.estimated.moderated(values)[1] if self.estimated else self.variances)

    def log_density(self, eta: Value, values: Values) -> Value:
        centre, scale = self.mean(eta), self.error_scale(values)
        if self.estimated is None:
            return normal_log_density(self.response, centre, scale) + self._jacobian
        freedom = self.estimated.moderated(values)[0]
        return student_t_log_density(self.response, freedom, centre, scale) + self._jacobian

    def joint_log_density(self, eta: np.ndarray, values: Values) -> np.ndarray | None:
        if self._root is None:
            return None
        factor = splu(sparse.csc_array(self._root))
        scores = normal_log_density(factor.solve((self.response - eta).T), 0.0, 1.0).sum(axis=0)
        return scores + np.sum(self._jacobian) - np.log(np.abs(factor.U.diagonal())).sum()

    def moments(self, eta: np.ndarray, values: Values) -> tuple[np.ndarray, np.ndarray]:
        return self.mean(eta), self.error_scale(values) ** 2 + 0 * eta

    def data(self) -> dict[str, np.ndarray]:
        return {"sampling_se": np.sqrt(self.variances)}

    def rough(self) -> tuple[np.ndarray, np.ndarray]:
        if self.link is IDENTITY:
            return self.response, 1 / self.variances
        # Sampling error can put an estimate outside the range of the true values.
        margin, (lowest, highest) = np.sqrt(self.variances) / 2, self.link.limits
        margin = np.minimum(margin, (highest - lowest) / 4)
        inside = np.clip(self.response, lowest + margin, highest - margin)
        return self.link.forward(inside), 1 / (self.variances * self.link.slope(inside) ** 2)

    def gaussian(self, values: Values) -> Gaussian | None:
        if self.link is not IDENTITY:
            return None
        if self.estimated is not None:
            size, variances = len(self.rows), self.estimated.true_variances(values)[0]
            return Gaussian(self.response, np.ones(size), variances, np.arange(size))
        known = self.variances if self.covariance is None else self.covariance
        return Gaussian(self.response, known)

    def log_prior(self, values: Values) -> Value:
        if self.estimated is None:
            return 0.0
        scores = self.estimated.true_variances(values)[1] if self.link is IDENTITY else 0.0
        return self.estimated.log_evidence(values) + scores

    def cdf(self, eta: np.ndarray, values: Values) -> tuple[np.ndarray, np.ndarray]:
        score = (self.response - self.mean(eta)) / self.error_scale(values)
        if self.estimated is None:
            return (special.ndtr(score),) * 2
        return (special.stdtr(self.estimated.moderated(values)[0], score),) * 2

    def draw(self, rng: np.random.Generator, eta: np.ndarray, values: Values) -> np.ndarray:
        if self.estimated is not None:
            noise = rng.standard_t(self.estimated.moderated(values)[0], eta.shape)
        else:
            noise = rng.standard_normal(eta.shape)
        errors = noise * self.error_scale(values) if self._root is None else noise @ self._root.T
        return self.transform.inverse(self.mean(eta) + errors)

    @cached_property
    def _root(self) -> sparse.csr_array | None:
        """A Cholesky factor of the covariance, taken within each set of linked rows."""
        if self.covariance is None:
            return None
        label = connected_components(self.covariance, directed=False)[1]
        order = np.argsort(label, kind="stable")
        blocks = np.split(order, np.cumsum(np.bincount(label))[:-1])
        roots = [np.linalg.cholesky(self.covariance[b][:, b].toarray()) for b in blocks]
        return sparse.csr_array(sparse.block_diag(list(map(sparse.coo_array, roots))))[
            np.argsort(order)
        ]

    def distribution(self, eta: Value, values: Values) -> tuple[str, Values] | None:
        if self.covariance is not None or self.transform is not IDENTITY:
            return None
        arguments = {"mu": self.mean(eta), "sigma": self.error_scale(values)}
        if self.estimated is None:
            return "Normal", arguments
        return "StudentT", {"nu": self.estimated.moderated(values)[0], **arguments}
