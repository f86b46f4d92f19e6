"""A large interaction, handled through its two margins and never factorised.

Its prior precision is (Q₁ ⊗ Q₂)/σ², and the precisions of its cells' data are near an outer product
a·b'. A generalised eigenbasis of each margin, of its weights against its structure within its
constraints, makes both diagonal at once. In those coordinates the interaction's marginal posterior
has nearly the precision D = ω + λ(θ), and meets every constraint exactly. Given the interaction,
the rest of the model is small, and has its own exact factor.

What the outer product misses is a matrix M near the identity. NUTS needs no more than D. Modes and
the Laplace approximation apply functions of M by Chebyshev series.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev
from scipy import linalg, sparse

from bayes_sae.effects import Component, Term
from bayes_sae.latent.conditional import Conditional
from bayes_sae.latent.covariance import Covariance
from bayes_sae.latent.mode import expansion, maximise, newton
from bayes_sae.latent.model import LatentModel, has_dependent_rows
from bayes_sae.numerics.expression import Value, concatenate, is_recorded, linear, total, variable
from bayes_sae.numerics.products import kronecker_times
from bayes_sae.numerics.program import Program

# Below so many cells the exact factor is quick; above so many levels a dense basis is too large.
_LEAST_CELLS, _MOST_LEVELS = 100, 6_000
# An independent margin with more levels keeps a diagonal basis.
_MOST_MIXED = 300
_ROUNDS, _LANCZOS_STEPS, _MOST_DEGREE = 2, 16, 300


def _margins(term: Term, values: Any) -> list[Component]:
    return [part for structure, own in term.margins(values) for part in structure.components(own)]


def _is_diagonal(part: Component) -> bool:
    return part.constraints is None and np.array_equal(part.structure.rows, part.structure.columns)


def separable_term(model: LatentModel) -> int | None:
    """The position of the largest term that gains from this treatment, if any does."""
    found, exact = {}, model.likelihood.gaussian(model.values)
    if has_dependent_rows(model):
        return None
    for k, (term, block) in enumerate(
        zip(model.predictor.terms, model.loading.blocks, strict=True)
    ):
        simple = len(term.on) == len(term.axes) == 2 and len(block.starts) == 1
        if not simple or term.size < _LEAST_CELLS or any(p.size > 1 for p in term.parameters):
            continue
        if len(parts := _margins(term, model.values)) != 2 or any(a.is_copies for a in term.axes):
            continue
        fits = all(_is_diagonal(part) or part.size <= _MOST_LEVELS for part in parts)
        # A series for each area is a banded matrix, which a normal likelihood integrates out.
        banded = any(map(_is_diagonal, parts)) and all(p.constraints is None for p in parts)
        filled = len(np.unique(block.loading.groups)) / term.size
        if fits and not (banded and (exact or filled < 0.5)):
            found[k] = term.size
    return max(found, key=found.__getitem__, default=None)


@dataclass(frozen=True, eq=False)
class _Basis:
    """Columns G with G'QG = I and G'WG = diag(ω); ``left`` is G less what a main effect absorbs."""

    columns: Any
    omega: np.ndarray
    left: Any
    inverse: Any

    @classmethod
    def of(cls, part: Component, structure: Any, weights: np.ndarray, absorbed: bool) -> "_Basis":
        if _is_diagonal(part) and part.size > _MOST_MIXED:
            columns = sparse.diags_array(structure.diagonal() ** -0.5, format="csr")
            return cls(columns, weights / structure.diagonal(), columns, columns.T @ structure)
        free = part.basis()
        centred = free - absorbed * (weights @ free) / weights.sum()
        omega, axes = linalg.eigh((centred.T * weights) @ centred, free.T @ (structure @ free))
        columns = free @ axes
        left = columns - absorbed * (weights @ columns) / weights.sum()
        return cls(columns, np.maximum(omega, 0), left, (structure @ columns).T)

    @cached_property
    def quick(self) -> Any:
        """The columns for iterations that stop far short of single precision."""
        large = isinstance(self.columns, np.ndarray) and len(self.columns) > _MOST_MIXED
        return self.columns.astype(np.float32) if large else self.columns

    def prior(self, part: Component) -> Value:
        """diag(G'QG), as Q moves with its parameters."""
        matrix = part.structure
        if not is_recorded(matrix.values):
            return np.ones(len(self.omega))
        twice = np.where(matrix.rows == matrix.columns, 1.0, 2.0)
        products = self.columns[matrix.rows] * self.columns[matrix.columns]
        return linear(products.T @ sparse.diags_array(twice), matrix.values)


class Separable:
    """A model, split into one interaction and the ``rest``, with bases that suit its mode.

    Attributes
    ----------
    mode, x : ndarray
        The mode of θ, and of the latent vector at the last θ.
    """

    def __init__(self, model: LatentModel, position: int) -> None:
        self.model, self.rest = model, model.apart(position)
        self.term, block = model.predictor.terms[position], model.loading.blocks[position]
        self.cells, self.span = block.loading, slice(block.starts[0], block.starts[0] + block.size)
        self.part, self._margins = (
            dict(model.components)[block.starts[0]],
            _margins(self.term, model.values),
        )
        x, self._w = variable(model.size), variable(len(model.offset))
        self._pseudo = Program([model.theta, x], expansion(model, model.loading.times(x)))
        self._joint = Program([model.theta, x], [model.log_likelihood(x) + model.log_prior(x)])
        self.factor = self.rest.factor(self.rest.loading.gram(self._w))
        self.mode, self.x = np.zeros(model.n_free), np.zeros(model.size)
        guess, precision = model.likelihood.rough()
        self._choose_bases(model.weighted(precision))
        self.x = self.at(self.mode, model.weighted(precision)).mean(
            model.weighted(precision * (guess - model.offset))
        )
        for done in range(_ROUNDS + 1):
            self.latent_mode(self.mode)
            pseudo = self.pseudo_observations(self.mode, self.x)
            if done == 1:
                self._choose_bases(pseudo[0])
            self.marginal = self._marginal(*pseudo)
            if done < _ROUNDS:
                self.mode = self.mode + maximise(
                    lambda step: self.marginal(self.mode + step), model.n_free
                )

    def pseudo_observations(self, theta: np.ndarray, x: np.ndarray) -> list[np.ndarray]:
        return self._pseudo(theta, x)

    def _choose_bases(self, precision: np.ndarray) -> None:
        model, (rows, columns) = self.model, self.term.shape
        table = np.bincount(self.cells.groups, precision, rows * columns).reshape(rows, columns)
        sums = [table.sum(axis=1), table.sum(axis=0) / table.sum()]
        self._outer, self.bases = np.outer(*sums).ravel(), []
        terms = [term.on for term in self.rest.predictor.terms if term.width == 1]
        for k, (part, weights) in enumerate(zip(self._margins, sums, strict=True)):
            entries = Program([model.theta], [part.structure.values])(self.mode)[0]
            structure = replace(part.structure, values=entries)
            # The other margin's main effect takes this one's weighted means.
            self.bases.append(
                _Basis.of(part, structure.to_sparse(), weights, (self.term.on[1 - k],) in terms)
            )
        first, second = (
            basis.prior(part) for basis, part in zip(self.bases, self._margins, strict=True)
        )
        i, j = np.divmod(np.arange(first.size * second.size), second.size)
        self.prior = first[i] * second[j] / self.part.scale**2
        self.diagonal = np.outer(*(basis.omega for basis in self.bases)).ravel() + self.prior
        scaled = self.part.structure.values / self.part.scale**2
        outputs = [
            self.factor.log_determinant,
            self.factor.entries,
            self.diagonal,
            self.prior,
            scaled,
        ]
        self._numbers = Program([model.theta, self._w], outputs)

    @property
    def is_constant(self) -> bool:
        """Whether the prior is exactly diagonal in the bases, at every θ."""
        return not is_recorded(self.part.structure.values)

    def _columns(self, quick: bool) -> list[Any]:
        return [basis.quick if quick else basis.columns for basis in self.bases]

    def expanded(self, coordinates: Value, quick: bool = False) -> Value:
        return kronecker_times(self._columns(quick), coordinates)

    def projected(self, cells: np.ndarray, quick: bool = False) -> np.ndarray:
        """The transpose of `expanded`."""
        return kronecker_times([each.T for each in self._columns(quick)], cells)

    def coordinates(self, cells: np.ndarray) -> np.ndarray:
        """The inverse of `expanded`, for one vector that meets the constraints."""
        return kronecker_times([basis.inverse for basis in self.bases], cells[None])[0]

    def joined(self, rest: Value, interaction: Value) -> Value:
        """The whole latent vector."""
        at = self.span.start
        return concatenate([*([rest[..., :at]] if at else []), interaction, rest[..., at:]])

    def at(self, theta: np.ndarray, precision: np.ndarray) -> "SplitCovariance":
        return SplitCovariance(self, precision, *self._numbers(theta, precision))

    def spread(self, theta: np.ndarray, precision: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
        """Nearly the SD of each observation's η, for corrections that are themselves small."""
        own = kronecker_times([basis.left**2 for basis in self.bases], 1 / diagonal[None])[0]
        excess = np.bincount(self.cells.groups, precision, len(own)) - self._outer
        own /= np.maximum(1 + own * excess, 0.2)
        return np.sqrt(
            np.maximum(self._numbers.gradient(theta, precision)[1][1], 0) + own[self.cells.groups]
        )

    def latent_mode(self, theta: np.ndarray) -> np.ndarray | None:
        def step(x: np.ndarray) -> np.ndarray:
            precision, score = self._pseudo(theta, x)
            return self.at(theta, precision).mean(score, x)

        found = newton(self.model, step, lambda x: self._joint(theta, x)[0][0], self.x)
        self.x = self.x if found is None else found
        return found

    def _marginal(self, precision: np.ndarray, score: np.ndarray) -> Callable[..., Any]:
        """Nearly log p(θ | pseudo-observations), with its gradient. M is left out of it."""
        model, x = self.model, variable(self.model.size)
        fitted = model.loading.times(x)
        determinant = self.factor.log_determinant + total(np.log(self.diagonal))
        height = total(fitted * (score - 0.5 * precision * fitted)) + model.log_prior(x)
        # Parameters of the likelihood move its curvature too, but that is left to the sampler.
        height = (
            model.log_likelihood(x) + model.log_prior(x) if model.likelihood.parameters else height
        )
        program = Program(
            [model.theta, x, self._w], [model.log_hyperprior + height - determinant / 2]
        )
        last = self.x

        def marginal(theta: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal last
            last = self.at(theta, precision).mean(score, last)
            value, gradients = program.gradient(theta, last, precision)
            return value, gradients[0]

        return marginal

    def conditional(self, precision: Value, score: Value) -> Conditional:
        """Of the rest, given pseudo-observations."""
        return Conditional.given(self.rest, precision, score, self.factor.plan)


class SplitCovariance:
    """The latent covariance at one θ, as `Covariance` gives it. Vectors are columns."""

    def __init__(self, split: Separable, precision: np.ndarray, *numbers: np.ndarray) -> None:
        self._determinant, entries, self.diagonal, self._prior, self._entries = numbers
        self._split, self._w, self._rest = split, precision, Covariance(split.factor.plan, entries)
        self._a, self._z = split.rest.loading.sparse, split.cells.sparse
        self._root = self.diagonal**-0.5

    @cached_property
    def _structure(self) -> Any:
        return replace(self._split.part.structure, values=self._entries).to_sparse()

    def _cells(self, u: np.ndarray, quick: bool = False) -> np.ndarray:
        return self._split.expanded(u.T * self._root, quick).T

    def _coordinates(self, cells: np.ndarray, quick: bool = False) -> np.ndarray:
        return (self._split.projected(cells.T, quick) * self._root).T

    def _absorbed(self, cells: np.ndarray) -> np.ndarray:
        """How far the rest gives way to an interaction."""
        return self._rest.times(self._a.T @ (self._w[:, None] * (self._z @ cells)))

    def _excess(self, u: np.ndarray) -> np.ndarray:
        """M·u: the interaction's marginal precision, in coordinates where D is the identity."""
        cells = self._cells(u, quick=True)
        pull = self._z.T @ (self._w[:, None] * (self._z @ cells - self._a @ self._absorbed(cells)))
        if self._split.is_constant:
            return self._coordinates(pull, quick=True) + (self._prior / self.diagonal)[:, None] * u
        return self._coordinates(pull + self._structure @ cells, quick=True)

    def _solved(self, right: np.ndarray, tolerance: float) -> np.ndarray:
        """M⁻¹·right, by conjugate gradients."""
        u, left, direction = np.zeros_like(right), right.copy(), right.copy()
        squares = np.sum(left**2, axis=0)
        enough = np.maximum(tolerance**2 * squares, 1e-12)
        for _ in range(_MOST_DEGREE):
            if (squares <= enough).all():
                break
            image = self._excess(direction)
            length = squares / np.maximum(np.sum(direction * image, axis=0), 1e-300)
            u, left = u + length * direction, left - length * image
            before, squares = squares, np.sum(left**2, axis=0)
            direction = left + squares / np.maximum(before, 1e-300) * direction
        return u

    @cached_property
    def spectrum(self) -> tuple[float, float]:
        """Bounds on M's eigenvalues: those that Lanczos's method finds, widened."""
        vectors = [np.random.default_rng(0).standard_normal(len(self.diagonal))]
        images = []
        for _ in range(_LANCZOS_STEPS):
            vectors[-1] /= np.linalg.norm(vectors[-1])
            images.append(self._excess(vectors[-1][:, None])[:, 0])
            new = images[-1] - np.array(vectors).T @ (np.array(vectors) @ images[-1])
            if np.linalg.norm(new) < 1e-6:
                break
            vectors.append(new - np.array(vectors).T @ (np.array(vectors) @ new))
        found = np.linalg.eigvalsh(np.array(vectors[: len(images)]) @ np.array(images).T)
        return 0.8 * found[0], 1.05 * found[-1]

    def _applied(self, function: Callable[..., Any], u: np.ndarray, tolerance: float) -> np.ndarray:
        """f(M)·u."""
        low, high = self.spectrum
        rate = (np.sqrt(high / low) - 1) / (np.sqrt(high / low) + 1)
        degree = int(np.clip(np.ceil(np.log(tolerance) / np.log(rate)) - 1, 1, _MOST_DEGREE))
        first, *weights = Chebyshev.interpolate(function, degree, [low, high]).coef
        before, now, found = None, u, first * u
        for weight in weights:
            mapped = (2 * self._excess(now) - (high + low) * now) / (high - low)
            before, now = now, mapped if before is None else 2 * mapped - before
            found += weight * now
        return found

    def _whole(self, rest: np.ndarray, u: np.ndarray) -> np.ndarray:
        cells = self._cells(u)
        return self._split.joined((rest - self._absorbed(cells)).T, cells.T).T

    def times(self, vectors: np.ndarray, tolerance: float = 1e-3) -> np.ndarray:
        """The covariance times each column. A tolerance of 1 takes M for the identity."""
        span = self._split.span
        rest = self._rest.times(np.delete(vectors, span, axis=0))
        right = self._coordinates(vectors[span] - self._z.T @ (self._w[:, None] * (self._a @ rest)))
        return self._whole(rest, right if tolerance >= 1 else self._solved(right, tolerance))

    def roughly_times(self, vectors: np.ndarray) -> np.ndarray:
        return self.times(vectors, 1.0)

    def colour(self, noise: np.ndarray) -> np.ndarray:
        """Columns with this covariance, to about 1% in any direction."""
        span = self._split.span
        u = self._applied(lambda t: t**-0.5, noise[span][: len(self.diagonal)], 2e-2)
        return self._whole(self._rest.colour(np.delete(noise, span, axis=0)), u)

    def mean(self, score: np.ndarray, near: np.ndarray | None = None) -> np.ndarray:
        """The latent mean, given pseudo-observations. From a guess ``near`` it is more exact."""
        split, span = self._split, self._split.span
        cells = np.zeros(span.stop - span.start) if near is None else near[span]
        left = score - self._w * (self._z @ cells)
        rest = self._rest.times((self._a.T @ left + split.rest.prior_slope)[:, None])
        pull = self._z.T @ (left - self._w * (self._a @ rest[:, 0])) - self._structure @ cells
        found = self._whole(rest, self._solved(self._coordinates(pull[:, None]), 1e-4))[:, 0]
        found[span] += cells
        return found

    def log_determinant(self, probes: np.ndarray) -> float:
        """Up to a constant. Random signs estimate M's part (Hutchinson 1990)."""
        u = probes[: len(self.diagonal)]
        own = np.sum(u * self._applied(np.log, u, 1e-3)) / u.shape[1]
        return float(self._determinant[0] + np.log(self.diagonal).sum() + own)
