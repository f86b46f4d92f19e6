"""The Gaussian distribution of the latent vector, given θ and Gaussian observations."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bayes_sae.effects.component import Component, border
from bayes_sae.latent.likelihood import Coupled, Filtered, Gaussian
from bayes_sae.latent.model import LatentModel
from bayes_sae.numerics.elimination import Elimination
from bayes_sae.numerics.expression import Value, concatenate, is_recorded, linear, selection, total
from bayes_sae.numerics.factor import Factor, log_determinant
from bayes_sae.numerics.symmetric import Symmetric
from bayes_sae.priors.laws import normal_log_density


@dataclass(frozen=True)
class Conditional:
    """x with density ∝ p(x | θ)·exp(score'·x − x'·information·x/2).

    Constraints border the precision matrix, so one sparse factor imposes them exactly.
    """

    factor: Factor
    solved: Value

    @classmethod
    def of(
        cls,
        model: LatentModel,
        information: Symmetric,
        score: Value,
        plan: Elimination | None = None,
    ) -> "Conditional":
        factor = model.factor(information, plan)
        border = np.zeros(factor.plan.size - model.size)
        right = concatenate([score + model.prior_slope, border])
        return cls(factor, factor.forward(right[factor.plan.order]))

    @classmethod
    def given(
        cls, model: LatentModel, precision: Value, score: Value, plan: Elimination | None = None
    ) -> "Conditional":
        """Given independent pseudo-observations of A·x: their precisions, and those times them."""
        loading = model.loading
        return cls.of(model, loading.gram(precision), loading.transposed_times(score), plan)

    def _finish(self, solved: Value) -> Value:
        plan = self.factor.plan
        return self.factor.backward(solved / self.factor.pivots)[plan.rank[: plan.inner]]

    @cached_property
    def mean(self) -> Value:
        return self._finish(self.solved)

    def log_integral(self) -> Value:
        """The log of the density's integral over its value at x = 0, up to a constant."""
        return 0.5 * (total(self.solved**2 / self.factor.pivots) - self.factor.log_determinant)

    def transform(self, z: Value) -> tuple[Value, Value]:
        """Take a standard normal vector to a draw of x, and give the log Jacobian.

        The constraints leave some directions of z without effect on x. The Jacobian includes a
        standard normal density for those, so that z's distribution is proper.
        """
        inner, size, pivots = self.factor.plan.inner, self.factor.plan.size, self.factor.pivots
        noise, jacobian = z * np.sqrt(pivots[:inner]), -0.5 * self.factor.log_determinant
        if size > inner:
            noise = self.factor.forward_border(concatenate([noise, np.zeros(size - inner)]))
            jacobian = jacobian + 0.5 * total(noise[inner:] ** 2 / pivots[inner:])
        return self._finish(self.solved + noise), jacobian


def integrate(
    model: LatentModel, gaussian: Gaussian | Filtered | Coupled
) -> tuple[Conditional, Value]:
    """The exact conditional of x, and log p(θ | y) up to a constant, for a Gaussian likelihood.

    Heavy-tailed priors of coefficients stand here as normal ones.
    """
    if isinstance(gaussian, Filtered):
        information, score, log_likelihood = _filtered(model, gaussian)
    elif isinstance(gaussian, Coupled):
        information, score, log_likelihood = _coupled(model, gaussian)
    else:
        residual = gaussian.response - model.offset
        build = _correlated if gaussian.variances.ndim == 2 else _independent
        information, score, log_likelihood = build(model, gaussian, residual)
        if gaussian.log_jacobian is not None:
            log_likelihood = log_likelihood + total(model.weighted(gaussian.log_jacobian))
    conditional = Conditional.of(model, information, score)
    peaks = sum(part.log_peak() for _, part in model.random)
    return conditional, model.log_hyperprior + peaks + log_likelihood + conditional.log_integral()


def _independent(
    model: LatentModel, gaussian: Gaussian, residual: Value
) -> tuple[Symmetric, Value, Value]:
    """The information, and the score and log likelihood at x = 0, from sums within groups."""
    n, loading = len(model.offset), model.loading
    precisions = 1.0 / concatenate([gaussian.scales])
    groups = np.zeros(n, dtype=int) if gaussian.groups is None else gaussian.groups
    entries = model.weighted(1.0 / gaussian.variances), (np.arange(n), groups)
    spread = sparse.csc_array(entries, shape=(n, precisions.size))
    if is_recorded(residual):
        score = loading.transposed_times(linear(spread, precisions) * residual)
    else:
        score = linear(loading.sparse.T @ sparse.diags_array(residual) @ spread, precisions)
    counts = np.bincount(groups, model.weighted(np.ones(n)), precisions.size)
    squares = linear(spread.T, residual**2)
    log_likelihood = 0.5 * total(counts * np.log(precisions) - precisions * squares)
    return loading.gram(precisions, spread), score, log_likelihood


def _correlated(
    model: LatentModel, gaussian: Gaussian, residual: Value
) -> tuple[Symmetric, Value, Value]:
    """The same for a known covariance, of which weights can only keep or drop a row."""
    kept = np.flatnonzero(model.weighted(np.ones(len(model.offset))))
    precision = block_inverse(sparse.csr_array(gaussian.variances)[kept][:, kept])
    loading, residual = model.loading.sparse[kept], residual[kept]
    weighted = linear(precision, residual) / gaussian.scales
    information = Symmetric.of(loading.T @ precision @ loading).times(1.0 / gaussian.scales)
    log_likelihood = -0.5 * (total(weighted * residual) + len(kept) * np.log(gaussian.scales))
    return information, linear(loading.T, weighted), log_likelihood


def _coupled(model: LatentModel, form: Coupled) -> tuple[Symmetric, Value, Value]:
    """The same for several responses, where all is linear in the entries of their precision.

    Weights can only drop one response of a unit, whose others then have the Schur complement.
    """
    precision, count = form.errors.structure, form.errors.size
    residuals = (form.response - model.offset).reshape(count, -1)
    rows = np.arange(residuals.size).reshape(count, -1)
    hidden = model.weighted(np.ones(residuals.size)).reshape(count, -1) == 0
    lacking = np.where(hidden.any(axis=0), hidden.argmax(axis=0), -1)
    first, second, place = precision.rows, precision.columns, np.zeros((count, count), int)
    place[first, second] = place[second, first] = np.arange(len(first))
    terms, score, height = [], 0.0, 0.0
    for gone in np.unique(lacking):
        units, entries, peak = lacking == gone, precision.values, form.errors.log_peak()
        if gone >= 0:
            line, pivot = entries[place[gone]], entries[place[gone, [gone]]]
            entries, peak = entries - line[first] * line[second] / pivot, peak - np.log(pivot) / 2
        a, r = [model.loading.sparse[own] for own in rows[:, units]], residuals[:, units]
        for k, (i, j) in enumerate(zip(first, second, strict=True)):
            entry, cross = (0.5 if i == j else 1.0) * entries[k : k + 1], a[i].T @ a[j]
            terms.append(Symmetric.of(cross + cross.T).times(entry))
            score = score + entry * (a[i].T @ r[j] + a[j].T @ r[i])
            height = height - entry * (r[i] @ r[j])
        height = height + units.sum() * peak
    return Symmetric.sum(terms), score, height


def _filtered(model: LatentModel, form: Filtered) -> tuple[Symmetric, Value, Value]:
    """The same for a simultaneous autoregression, whose matrices are quadratics in ρ."""
    w, rho = form.weights, 0.0 if form.rho is None else form.rho
    shift, matrix = 0.0 if form.spills else rho, model.predictor.matrix

    def filtered(vector: Value, by: Value) -> Value:
        return vector - by * linear(w, vector)

    residual = filtered(form.response, rho) - filtered(matrix @ model.origin, shift)
    basis, precision = matrix @ model.rotation, 1.0 / form.variance
    score = linear(basis.T, residual) - shift * linear((w @ basis).T, residual)
    log_likelihood = 0.5 * (len(matrix) * np.log(precision) - precision * total(residual**2))
    log_likelihood += _log_jacobian(form)
    return _gram(basis, w @ basis, shift).times(precision), precision * score, log_likelihood


def row_densities(model: LatentModel, beta: Value, eta: Value) -> Value:
    """Terms whose sum is the weighted log likelihood, also where the rows are dependent."""
    likelihood, values = model.likelihood, model.values
    if form := likelihood.filtered(values):
        rho, w = 0.0 if form.rho is None else form.rho, form.weights
        mean = linear(model.predictor.matrix, beta)
        errors = (
            form.response - mean - rho * linear(w, form.response - (0.0 if form.spills else mean))
        )
        return (
            normal_log_density(errors, 0.0, np.sqrt(form.variance))
            + _log_jacobian(form) / w.shape[0]
        )
    if coupled := likelihood.coupled(values):
        errors, count = coupled.response - eta, coupled.errors.size
        units, precision = errors.size // count, coupled.errors.structure
        each = [errors[k * units : (k + 1) * units] for k in range(count)]
        pairs = enumerate(zip(precision.rows, precision.columns, strict=True))
        squares = sum(
            (0.5 if i == j else 1.0) * precision.values[k : k + 1] * each[i] * each[j]
            for k, (i, j) in pairs
        )
        return concatenate([(coupled.errors.log_peak() - squares) / count] * count)
    gaussian = likelihood.gaussian(values)
    if gaussian is None or gaussian.variances.ndim == 1:
        return model.weighted(likelihood.log_density(eta, values))
    root = block_inverse(sparse.csr_array(gaussian.variances), np.linalg.cholesky)
    errors = linear(root, gaussian.response - eta)
    return normal_log_density(errors, 0.0, np.sqrt(gaussian.scales)) + np.log(root.diagonal())


def _log_jacobian(form: Filtered) -> Value:
    """log |I − ρW|."""
    if form.rho is None:
        return 0.0
    return 0.5 * log_determinant(
        _gram(sparse.eye_array(form.weights.shape[0]), form.weights, form.rho)
    )


def _gram(plain: Any, lagged: Any, by: Value) -> Symmetric:
    """(P − by·L)'(P − by·L)."""
    cross = plain.T @ lagged
    terms = [(plain.T @ plain, 1.0), (cross + cross.T, -by), (lagged.T @ lagged, by**2)]
    return Symmetric.sum([Symmetric.of(term).times(factor) for term, factor in terms])


def given_sum(parts: list[Component], last: Component, effect: Value, z: Value) -> Value:
    """A draw of ``parts`` end to end, given that with ``last`` they add up to ``effect``.

    The last must be the one with the fewest constraints.
    """
    size, count = last.size, len(parts)
    shared, constraints = last.precision(), [part.constraints for part in parts]
    rows = [sparse.csr_array((0, size)) if each is None else each for each in constraints]
    terms = [part.precision().moved(k * size) for k, part in enumerate(parts)]
    terms += [
        Symmetric.of(np.ones((count, count))).kronecker(shared),
        border(sparse.csr_array(sparse.block_diag(rows))),
    ]
    matrix = Symmetric.sum(terms)
    plan = Elimination(matrix.size, matrix.rows, matrix.columns, matrix.size - count * size)
    factor, (i, j, at) = Factor.of(matrix, plan), shared.both_triangles()
    pull = linear(selection(i, size).T, shared.values[at] * effect[j])
    right = concatenate([*[pull] * count, np.zeros(plan.size - count * size)])
    return Conditional(factor, factor.forward(right[plan.order])).transform(z)[0]


def block_inverse(
    matrix: sparse.csr_array, first: Callable[[np.ndarray], np.ndarray] = np.positive
) -> sparse.csr_array:
    """The inverse of a symmetric matrix, or of what ``first`` makes of each set of linked rows."""
    _, label = connected_components(matrix, directed=False)
    order = np.argsort(label, kind="stable")
    ordered, ends = matrix[order][:, order], np.cumsum(np.bincount(label))
    blocks = (slice(start, end) for start, end in zip([0, *ends], ends, strict=False))
    parts = [sparse.coo_array(np.linalg.inv(first(ordered[b, b].toarray()))) for b in blocks]
    inverse = sparse.block_diag(parts)
    rank = np.argsort(order)
    return sparse.csr_array(inverse)[rank][:, rank]
