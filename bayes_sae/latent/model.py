"""A latent Gaussian model: parameters θ, a Gaussian vector x given θ, and observations of A·x."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from bayes_sae.effects.component import Component, border
from bayes_sae.errors import SpecificationError
from bayes_sae.latent.likelihood import Likelihood
from bayes_sae.latent.loading import Block, JointLoading
from bayes_sae.latent.predictor import CoefficientPriors, Predictor, assign_priors
from bayes_sae.latent.shrinkage import Shrinkage
from bayes_sae.numerics.elimination import Elimination
from bayes_sae.numerics.expression import Value, linear, total, variable
from bayes_sae.numerics.factor import Factor
from bayes_sae.numerics.symmetric import Symmetric
from bayes_sae.priors import Prior, Values

_MOST_LISTED = 6


class LatentModel:
    """A predictor, a likelihood and priors, laid out for computing.

    θ is on an unbounded scale. x holds each effect's components, then the coefficients, measured
    from a rough fit in a basis that makes the covariates orthonormal. So neither the units nor
    the correlations of the covariates cost any accuracy.

    Parameters
    ----------
    weights : ndarray, optional
        A power for each observation's likelihood: survey weights, or 0 to leave it out.
    """

    def __init__(
        self,
        predictor: Predictor,
        likelihood: Likelihood,
        priors: Mapping[str, Prior] | None = None,
        weights: np.ndarray | None = None,
    ) -> None:
        if not isinstance(priors, Mapping | None):
            raise SpecificationError('priors must be a dict, such as {"beta": sae.Prior(...)}.')
        if not predictor.names:
            raise SpecificationError("The formula needs an intercept or a covariate.")
        priors, rows = priors or {}, likelihood.rows
        self.predictor, self.likelihood, self.weights = predictor, likelihood, weights
        self.coefficient_priors = CoefficientPriors.of(predictor, rows, priors)
        shrinkage = self.coefficient_priors.shrinkage
        own = [*(p for term in predictor.terms for p in term.parameters), *likelihood.parameters]
        own += shrinkage.parameters if shrinkage else []
        self.parameters = assign_priors(own, predictor.names, priors, predictor.scale)
        self.n_free = sum(parameter.size for parameter in self.parameters)

        q, self.rotation, plain = _basis(predictor.matrix[rows], shrinkage)
        guess, precision = likelihood.rough()
        root = np.sqrt(1 / (1 / precision + predictor.scale**2))
        known = 0.0 if predictor.offset is None else predictor.offset[rows]
        rough = np.zeros(q.shape[1])
        rough[:plain] = np.linalg.lstsq(q[:, :plain] * root[:, None], (guess - known) * root)[0]
        self.origin, self.offset = self.rotation @ rough, known + q @ rough

        # Recording the components once shows their sizes and constraints, which never change.
        self.theta = variable(self.n_free)
        self.values, self.log_hyperprior = self._constrain(self.theta)
        self.components: list[tuple[int, Component]] = []
        blocks, end = [], 0
        for term, loading in zip(predictor.terms, predictor.loadings, strict=True):
            parts = term.components(self.values)
            starts = [end + k * term.size for k in range(len(parts))]
            self.components += zip(starts, parts, strict=True)
            blocks.append(Block(loading[rows], starts))
            end += len(parts) * term.size
        self.loading = JointLoading(blocks, q)
        self.size = self.loading.size
        # Every part of x whose prior depends on θ, and where it starts.
        self.random = list(self.components)
        if shrinkage:
            self.random.append((end + plain, shrinkage.component(self.values)))

    def _constrain(self, theta: Value) -> tuple[Values, Value]:
        """The parameters by name, and the log prior density of θ."""
        values, log_density, start = {}, 0.0, 0
        for parameter in self.parameters:
            value, jacobian = parameter.constrain(theta[start : start + parameter.size])
            values[parameter.name] = value
            log_density = log_density + jacobian + parameter.log_prior(value)
            start += parameter.size
        return values, log_density + self.likelihood.log_prior(values)

    def without(self, observations: np.ndarray) -> "LatentModel":
        """The same model and priors, blind to some observations (positions in the likelihood)."""
        other = copy(self)
        other.weights = np.ones(len(self.offset)) if self.weights is None else self.weights.copy()
        other.weights[observations] = 0.0
        return other

    def apart(self, position: int) -> "LatentModel":
        """The latent vector without one term, under the same θ."""
        other, blocks = copy(self), list(self.loading.blocks)
        gone = blocks.pop(position)
        first, width = gone.starts[0], gone.size * len(gone.starts)

        def moved(at: int) -> int:
            return at - width * (at > first)

        other.components, other.random = (
            [(moved(at), part) for at, part in parts if at not in gone.starts]
            for parts in (self.components, self.random)
        )
        blocks = [replace(block, starts=list(map(moved, block.starts))) for block in blocks]
        other.loading, other.size = JointLoading(blocks, self.loading.matrix), self.size - width
        terms, loadings = list(self.predictor.terms), list(self.predictor.loadings)
        del terms[position], loadings[position]
        other.predictor = replace(self.predictor, terms=terms, loadings=loadings)
        for cached in ("constraints", "_prior"):
            vars(other).pop(cached, None)
        return other

    def weighted(self, per_row: Value) -> Value:
        return per_row if self.weights is None else per_row * self.weights

    def coefficients(self, x: Value) -> Value:
        return self.origin + linear(self.rotation, x[..., self.loading.first_coefficient :])

    def rotated(self, coefficients: np.ndarray) -> np.ndarray:
        """The inverse of `coefficients`, for draws."""
        return np.linalg.solve(self.rotation, (coefficients - self.origin).T).T

    def outputs(self, x: Value) -> dict[tuple[str, str], Value]:
        """All that is kept of a draw, by kind and name."""
        values = {**self.values, **self.likelihood.derived(self.values)}
        kept = {("coefficients", ""): self.coefficients(x)}
        for term, block in zip(self.predictor.terms, self.loading.blocks, strict=True):
            values |= term.derived(self.values)
            kept["effects", term.name] = block.total(x)
        return kept | {("values", name): value for name, value in values.items()}

    def log_likelihood(self, x: Value) -> Value:
        eta = self.offset + self.loading.times(x)
        return total(self.weighted(self.likelihood.log_density(eta, self.values)))

    def log_prior(self, x: Value) -> Value:
        """log p(x | θ), but with normal priors on the coefficients; see `log_heavy_tails`."""
        means, precisions = self.coefficient_priors.normal
        contrasts = linear(self.coefficient_priors.contrasts, self.coefficients(x))
        densities = (part.log_density(x[at : at + part.size]) for at, part in self.random)
        return sum(densities, -0.5 * total(precisions * (contrasts - means) ** 2))

    @property
    def log_prior_constant(self) -> float:
        """What `log_prior` leaves out of the coefficients' density."""
        priors = self.coefficient_priors
        normal = np.delete(priors.normal[1], priors.heavy_tailed)
        constant = np.log(normal[normal > 0] / (2 * np.pi)).sum() / 2
        constant += np.log(priors.shrinkage.spread).sum() if priors.shrinkage else 0.0
        return float(constant + np.linalg.slogdet(priors.contrasts @ self.rotation)[1])

    def log_heavy_tails(self, x: Value) -> Value:
        """What the coefficients' true priors add to their normal stand-ins."""
        priors = self.coefficient_priors
        means, precisions = priors.normal
        contrasts = linear(priors.contrasts, self.coefficients(x))
        return sum(
            priors.parameters[j].log_prior(contrasts[j])
            + 0.5 * precisions[j] * (contrasts[j] - means[j]) ** 2
            for j in priors.heavy_tailed
        )

    @cached_property
    def constraints(self) -> sparse.csr_array:
        """C, with C·x = 0."""
        blocks = [
            sparse.csr_array((0, part.size)) if part.constraints is None else part.constraints
            for _, part in self.components
        ]
        fixed = sparse.csr_array((0, len(self.origin)))
        return sparse.csr_array(sparse.block_diag([*blocks, fixed]))

    @cached_property
    def _prior(self) -> tuple[Symmetric, np.ndarray]:
        """The prior's precision, bordered by the constraints, and its gradient at x = 0."""
        means, precisions = self.coefficient_priors.normal
        contrasts = self.coefficient_priors.contrasts
        rotated, first = contrasts @ self.rotation, self.loading.first_coefficient
        terms = [
            *(part.precision().moved(at) for at, part in self.random),
            Symmetric.of((rotated.T * precisions) @ rotated).moved(first),
            border(self.constraints),
        ]
        slope = np.zeros(self.size)
        slope[first:] = rotated.T @ (precisions * (means - contrasts @ self.origin))
        return Symmetric.sum(terms), slope

    @property
    def prior_slope(self) -> np.ndarray:
        return self._prior[1]

    def factor(self, information: Symmetric, plan: Elimination | None = None) -> Factor:
        """Factorise the precision of x given observations that carry this information."""
        matrix = Symmetric.sum([self._prior[0], information])
        count = matrix.size - self.size
        return Factor.of(
            matrix, plan or Elimination(matrix.size, matrix.rows, matrix.columns, count)
        )

    def prior_texts(self) -> dict[str, str]:
        """Each prior in plain text."""
        priors, texts = self.coefficient_priors, {}
        for parameter, contrast in zip(priors.parameters, priors.contrasts, strict=True):
            centred = int(np.count_nonzero(contrast) > 1)
            texts[parameter.name] = f"{parameter.prior}" + ", at the covariates' means" * centred
        if priors.shrinkage and len(priors.shrinkage.index) > _MOST_LISTED:
            shrunk = [texts.pop(self.predictor.names[j]) for j in priors.shrinkage.index]
            texts[f"{len(shrunk)} coefficients"] = shrunk[0]
        return texts | {
            p.name: str(p.prior) for p in self.parameters if p.prior and not p.auxiliary
        }


def _basis(matrix: np.ndarray, shrinkage: Shrinkage | None) -> tuple[np.ndarray, np.ndarray, int]:
    """Q = X·R, the rotation R, and the number of Q's leading columns that are orthogonal.

    Shrunk columns come last. They are cleared of the others but not of each other, so their prior
    stays diagonal, and there may be more of them than rows.
    """
    n, p = matrix.shape
    shrunk = shrinkage.index if shrinkage else np.zeros(0, int)
    plain = np.delete(np.arange(p), shrunk)
    q, r = np.linalg.qr(matrix[:, plain] / np.sqrt(n))
    q *= np.sqrt(n)
    k, rotation = len(plain), np.zeros((p, p))
    rotation[plain, :k] = linalg.solve_triangular(r, np.eye(k))
    if shrinkage:
        scaled = matrix[:, shrunk] / shrinkage.spread
        explained = q.T @ scaled / n
        rotation[plain, k:] = -rotation[plain, :k] @ explained
        rotation[shrunk, k:] = np.diag(1 / shrinkage.spread)
        q = np.hstack([q, scaled - q @ explained])
    return q, rotation, k


def has_dependent_rows(model: LatentModel) -> bool:
    """Whether the observations are correlated, given their η."""
    likelihood, values = model.likelihood, model.values
    gaussian = likelihood.gaussian(values)
    joint = likelihood.filtered(values) or likelihood.coupled(values)
    return bool(joint or (gaussian and gaussian.variances.ndim == 2))
