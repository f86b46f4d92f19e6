"""Each observation's density with its own latent value integrated out, draw by draw.

Given θ, the latent values are jointly normal. So one sparse factor gives, for every observation
at once, the normal distribution of its η given the others: the gradient of the log determinant
holds the variances, and a solve the means.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy import sparse, special

from bayes_sae.bayes.criteria import batches, free_draws, log_sum
from bayes_sae.bayes.posterior import Posterior
from bayes_sae.latent.conditional import Conditional, block_inverse
from bayes_sae.latent.likelihood import Gaussian
from bayes_sae.latent.model import LatentModel
from bayes_sae.numerics.expression import Value, concatenate, linear, variable
from bayes_sae.numerics.program import Program
from bayes_sae.numerics.symmetric import Symmetric

_NODES, _WEIGHTS = special.roots_hermitenorm(15)
# Known latent values enter as observations this many times as precise as the effects' spread.
_PINNED = 1e5
# Bounds on draws times observations, and on multiplications, before the draws are thinned.
_MOST_VALUES, _MOST_WORK, _LEAST_DRAWS = 2_000_000, 4e9, 400


class Predictive(ABC):
    """The distribution of each observation, given θ and the others whose weight is not 0."""

    def __init__(self, model: LatentModel, posterior: Posterior) -> None:
        self.model, self._size = model, len(model.offset)
        self._kept = model.weighted(np.ones(self._size))
        self._extra = variable(self._size)
        # Coefficients whose priors are not normal cannot be integrated out, so they are held.
        priors = model.coefficient_priors
        self._contrasts = priors.contrasts[priors.heavy_tailed]
        self._firmness = 1e8 / (posterior.coefficients @ self._contrasts.T).var(axis=0)
        self._coefficients = variable(len(model.predictor.names))
        self._work = 0

    def _condition(self, information: Symmetric, score: Value) -> Conditional:
        model, first = self.model, self.model.loading.first_coefficient
        if len(self._contrasts):
            rotated = self._contrasts @ model.rotation
            firm = rotated.T * self._firmness
            information = Symmetric.sum([information, Symmetric.of(firm @ rotated).moved(first)])
            pull = linear(firm @ self._contrasts, self._coefficients - model.origin)
            score = score + concatenate([np.zeros(first), pull])
        conditional = Conditional.of(model, information, score)
        self._work = conditional.factor.plan.work + model.loading.matrix.size * len(model.origin)
        return conditional

    def affordable(self, posterior: Posterior) -> int:
        """How many of the draws to use."""
        most = min(_MOST_VALUES // self._size, int(_MOST_WORK / self._work))
        return min(posterior.n_draws, max(most, _LEAST_DRAWS))

    def _runner(self, conditional: Conditional, inputs: list, outputs: list) -> Callable:
        """A function from draws of the inputs to the leverages' variances and the outputs."""
        inputs = [self._extra, self.model.theta, self._coefficients, *inputs]
        logs = Program(inputs, [conditional.factor.log_determinant])
        program = Program(inputs, outputs)

        def run(part: Posterior, *more: np.ndarray) -> list[np.ndarray]:
            zeros = np.zeros((part.n_draws, self._size))
            given = zeros, free_draws(self.model, part), part.coefficients, *more
            return [logs.gradient(*given)[1][0], *program(*given)]

        return run

    @abstractmethod
    def log_density(self, part: Posterior, eta: np.ndarray) -> np.ndarray:
        """(draws, observations), on the user's scale."""

    @abstractmethod
    def cdf(self, part: Posterior, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Unbiased estimates of P(Y < y) and P(Y ≤ y), (2, draws, observations)."""


class GivenLatent(Predictive):
    """Given the other observations' η, by quadrature. This suits any likelihood."""

    def __init__(self, model: LatentModel, posterior: Posterior) -> None:
        super().__init__(model, posterior)
        known, pin, loading = variable(self._size), variable(1), model.loading
        precision = pin * (self._kept > 0)
        conditional = self._condition(
            loading.gram(precision + self._extra), loading.transposed_times(precision * known)
        )
        self._run = self._runner(conditional, [known, pin], [loading.times(conditional.mean)])

    def moments(self, part: Posterior, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of each η given the others."""
        model = self.model
        pairs = zip(model.predictor.terms, model.loading.blocks, strict=True)
        effects = (block.loading.times(part.effects[term.name]) for term, block in pairs)
        spread = sum((effect**2).mean(axis=1, keepdims=True) for effect in effects)
        pin = _PINNED / (spread + np.full((len(eta), 1), 1e-12 * model.predictor.scale**2))
        variance, mean = self._run(part, eta - model.offset, pin)
        remaining = np.maximum(1 - pin * (self._kept > 0) * variance, 1e-12)
        mean, variance = eta - (eta - model.offset - mean) / remaining, variance / remaining
        # Where the others all but determine η, the pin's slack would be all of its variance.
        free = variance * pin > 30
        return np.where(free, mean, eta), np.where(free, variance, 0.0)

    def log_density(self, part: Posterior, eta: np.ndarray) -> np.ndarray:
        likelihood = self.model.likelihood
        return log_integral(
            lambda at: likelihood.log_density(at, part.values),
            *self.moments(part, eta),
            likelihood.rough(),
            self.model.predictor.scale,
        )

    def cdf(self, part: Posterior, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        mean, variance = self.moments(part, eta)
        return plain_cdf(self.model, part, rng.normal(mean, np.sqrt(variance)), rng)


class GivenResponses(Predictive):
    """Given the other responses of a Gaussian likelihood, in closed form."""

    def __init__(self, model: LatentModel, posterior: Posterior, gaussian: Gaussian) -> None:
        super().__init__(model, posterior)
        loading, residual = model.loading, gaussian.response - model.offset
        noise, self._correlated = _noise(gaussian), gaussian.variances.ndim == 2
        if self._correlated:
            # A huge error of its own hides a response, and can be taken off again.
            hidden = 1e7 * gaussian.variances.diagonal() * (self._kept == 0)
            inverse = block_inverse(
                sparse.csr_array(gaussian.variances + sparse.diags_array(hidden))
            )
            rows = sparse.csr_array(sparse.diags_array(1 / inverse.diagonal()) @ inverse)
            information = Symmetric.of(loading.sparse.T @ inverse @ loading.sparse)
            information = Symmetric.sum(
                [
                    information.times(1.0 / gaussian.scales),
                    _gram(rows @ loading.sparse, self._extra),
                ]
            )
            score = linear(inverse, residual) / gaussian.scales
            precision = inverse.diagonal() / gaussian.scales
            own = (1 / inverse.diagonal() - hidden) * gaussian.scales
        else:
            precision, own = self._kept / noise, noise
            information, score = loading.gram(precision + self._extra), precision * residual
        conditional = self._condition(information, loading.transposed_times(score))
        error = residual - loading.times(conditional.mean)
        error = linear(rows, error) if self._correlated else error
        outputs = [error, precision, own, noise, gaussian.response]
        self._run = self._runner(conditional, [], outputs)

    def log_density(self, part: Posterior, eta: np.ndarray) -> np.ndarray:
        z, variance, noise, response = self._standardised(part)
        # At its own peak, the likelihood holds the Jacobian and a normal's constant.
        peak = self.model.likelihood.log_density(response, part.values)
        return peak + 0.5 * (np.log(noise / variance) - z**2)

    def cdf(self, part: Posterior, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.array([special.ndtr(self._standardised(part)[0])] * 2)

    def _standardised(self, part: Posterior) -> tuple[np.ndarray, ...]:
        variance, error, precision, own, noise, response = self._run(part)
        remaining = np.maximum(1 - precision * variance, 1e-15)
        variance = own + variance / remaining
        return error / remaining / np.sqrt(variance), variance, noise, response


def predictive(model: LatentModel, posterior: Posterior) -> Predictive:
    """The closed form if the likelihood has one, and else quadrature."""
    gaussian = model.likelihood.gaussian(model.values)
    if gaussian is not None:
        # The Gaussian may rest on auxiliary scales, which the density has integrated out.
        part, _ = next(batches(model, posterior, 1))
        program = Program([model.theta], [gaussian.response, _noise(gaussian)])
        response, noise = program(free_draws(model, part)[0])
        steps = (response[None], (response + np.sqrt(noise))[None])
        peak, aside = (model.likelihood.log_density(eta, part.values) for eta in steps)
        if np.allclose(peak - aside, 0.5):
            return GivenResponses(model, posterior, gaussian)
    return GivenLatent(model, posterior)


def plain_cdf(
    model: LatentModel, part: Posterior, eta: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """P(Y < y) and P(Y ≤ y) given η, or else whether one simulated Y is so."""
    likelihood = model.likelihood
    exact = likelihood.cdf(eta, part.values)
    if exact is not None:
        return np.array(exact)
    replicate = likelihood.draw(rng, eta, part.values)
    return np.array([replicate < likelihood.observed, replicate <= likelihood.observed], float)


def log_integral(
    log_density: Callable[[np.ndarray], np.ndarray],
    mean: np.ndarray,
    variance: np.ndarray,
    rough: tuple[np.ndarray, np.ndarray],
    scale: float,
) -> np.ndarray:
    """log ∫ density(η)·N(η | mean, variance) dη, by adaptive Gauss–Hermite quadrature.

    The nodes follow the integrand's own peak (Liu and Pierce 1994), as a count in the thousands
    is far narrower than its prior.
    """
    (guess, curvature), prior = rough, 1 / np.maximum(variance, (1e-7 * scale) ** 2)
    shift = (guess - mean) * curvature / (curvature + prior)
    width = 1 / np.sqrt(curvature + prior)
    for _ in range(40):
        step = np.minimum(0.5 * width, 0.5 * scale)
        low, middle, high = (log_density(mean + shift + k * step) for k in (-1, 0, 1))
        width = 1 / np.sqrt(np.maximum((2 * middle - low - high) / step**2, 0) + prior)
        move = ((high - low) / (2 * step) - prior * shift) * width**2
        shift = shift + np.clip(move, -scale, scale)
        if not (np.abs(move) > 0.2 * width).any():
            break
    terms = np.empty((len(_NODES), *mean.shape))
    for term, node, weight in zip(terms, _NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True):
        at = shift + node * width
        term[:] = log_density(mean + at) - 0.5 * prior * at**2 + (node**2 / 2 + np.log(weight))
    return log_sum(terms) + np.log(width * np.sqrt(prior))


def _noise(gaussian: Gaussian) -> Value:
    """The variance of each response about its η."""
    known = gaussian.variances.diagonal() if gaussian.variances.ndim == 2 else gaussian.variances
    scales = concatenate([gaussian.scales])
    return known * (scales if gaussian.groups is None else scales[gaussian.groups])


def _gram(matrix: sparse.csr_array, weights: Value) -> Symmetric:
    """M'·diag(weights)·M, for any sparse M."""
    matrix = sparse.csr_array(matrix)
    (n, size), found = matrix.shape, []
    for i in range(n):
        a, b = (matrix.indptr[i] + at for at in np.tril_indices(np.diff(matrix.indptr[i:][:2])[0]))
        pairs = matrix.indices[a].astype(np.int64) * size + matrix.indices[b]
        found.append((pairs, np.full(len(a), i), matrix.data[a] * matrix.data[b]))
    pairs, rows, products = (np.concatenate(parts) for parts in zip(*found, strict=True))
    distinct, code = np.unique(pairs, return_inverse=True)
    adder = sparse.csr_array((products, (code, rows)), shape=(len(distinct), n))
    return Symmetric(size, distinct // size, distinct % size, linear(adder, weights))
