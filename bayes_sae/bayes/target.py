"""What NUTS samples: a form of the posterior, chosen from the data, that is nearly a unit normal.

With a Gaussian likelihood the latent vector is integrated out. Otherwise it is *whitened*: each
observation is approximated by a Gaussian, and NUTS samples the standard vector z of the latent
vector's resulting conditional. The Jacobian keeps the target exact; only its geometry changes.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np

from bayes_sae.bayes.interpolation import interpolated_transform
from bayes_sae.bayes.series import as_series
from bayes_sae.latent.conditional import Conditional, integrate
from bayes_sae.latent.mode import LaplaceMarginal, expansion, maximise, spread_at
from bayes_sae.latent.model import LatentModel
from bayes_sae.latent.separable import Separable, separable_term
from bayes_sae.numerics.expression import Expression, Value, total, variable
from bayes_sae.numerics.program import Program
from bayes_sae.parallel import core_count

# Multiplications in one factorisation, above which interpolating the factor is worth a try.
_COSTLY = 60_000
# Rows and entries of the factor, above which a series is tried for an integrated density.
_WORTH_A_SERIES = 2_000
# Multiplications up to which the precisions of pseudo-observations may follow the parameters.
_FOLLOWED = 200_000
# Interpolation takes points that grow with the square of θ, and projects out each constraint.
_MOST_INTERPOLATED, _MOST_PROJECTED = 5, 8
# The degrees of an interpolated factor, in the order in which they are tried.
_DEGREES = (1, 2)
# The SDs of θ at which an interpolated density is tried, how often, and how far it may wander.
_TRIAL_RADIUS, _TRIALS, _MOST_DRIFT = 3, 12, 4
# The cells up to which a constrained interaction's whole factor is a last resort.
_MOST_FACTORISED = 600
# The mode only centres the whitening, so its search ends at this gain in log density.
_ROUGH_GAIN = 1e-3
# Passes that move the pseudo-observations to where they put η.
_REFINEMENTS = 3
# The least variance of an η, as a share of the squared scale of the data.
_NARROWEST = 1e-6
# The factor by which a pseudo-observation's precision may stray from its observation's.
_MOST_DISTORTION = 1e3


@dataclass(frozen=True)
class Target:
    """A log density of θ and z, and the latent vector that they give.

    Attributes
    ----------
    sampled : bool
        Whether NUTS samples z. If not, the density is θ's alone and z is exactly standard normal.
    mode, reach : ndarray
        Chains start with θ within ``reach`` of ``mode``.
    """

    name: str
    log_density: Value
    z: Expression
    x: Value
    jacobian: Value
    sampled: bool
    mode: np.ndarray
    reach: np.ndarray


def targets(model: LatentModel, with_series: bool = True) -> Iterator[Target]:
    """Forms of the posterior, the fastest first and the most robust last."""
    if (position := separable_term(model)) is not None:
        split = Separable(model, position)
        yield from _separable(split)
        if split.part.constraints is not None and split.term.size > _MOST_FACTORISED:
            return
    likelihood, values = model.likelihood, model.values
    gaussian = (
        likelihood.filtered(values) or likelihood.coupled(values) or likelihood.gaussian(values)
    )
    if gaussian is None:
        yield from _whitened(model)
        return
    conditional, log_density = integrate(model, gaussian)
    marginal = Program([model.theta], [log_density], core_count())

    def objective(theta: np.ndarray) -> tuple[float, np.ndarray]:
        value, (gradient,) = marginal.gradient(theta)
        return value, gradient

    z, mode = variable(model.size), maximise(objective, model.n_free)
    x, jacobian = conditional.transform(z)
    sampled = bool(model.coefficient_priors.heavy_tailed) or not model.n_free
    if sampled:
        log_density = log_density - 0.5 * total(z**2) + model.log_heavy_tails(x)
    elif with_series and len(conditional.factor.plan.row) + len(model.offset) > _WORTH_A_SERIES:
        series = as_series(model, conditional, marginal, mode, spread_at(objective, mode))
        log_density = log_density if series is None else series
    name = "whitened" if sampled else "integrated"
    yield Target(name, log_density, z, x, jacobian, sampled, mode, np.ones_like(mode))


def whitening(model: LatentModel) -> Target:
    """The form for a sampler that takes z too, and each observation's own density."""
    named = model.likelihood.distribution(variable(len(model.offset)), model.values)
    # A Student-t that is normal given auxiliary parameters is then sampled without them.
    student = named and named[0] == "StudentT"
    return next(_whitened(model) if student else targets(model, with_series=False))


def _whitened(model: LatentModel) -> Iterator[Target]:
    laplace = LaplaceMarginal(model)
    mode = maximise(laplace, model.n_free, _ROUGH_GAIN)
    conditional = Conditional.given(model, *_pseudo_observations(laplace, mode), laplace.plan)
    z = variable(model.size)

    def target(name: str, x: Value, jacobian: Value, reach: np.ndarray) -> Target:
        prior = model.log_hyperprior + model.log_prior(x) + model.log_heavy_tails(x)
        density = prior + model.log_likelihood(x) + jacobian
        return Target(name, density, z, x, jacobian, True, mode, reach)

    exact = target("whitened", *conditional.transform(z), np.ones_like(mode))
    if _can_interpolate(model) and laplace.plan.work > _COSTLY:
        root = spread_at(laplace, mode)
        reach = 2 * np.linalg.norm(root, axis=1)
        transform = partial(interpolated_transform, model, conditional, z, mode, root)
        cheap = (target("interpolated", *transform(degree), reach) for degree in _DEGREES)
        yield from _first_that_agrees(model, cheap, exact, root)
    yield exact


def _separable(split: Separable) -> Iterator[Target]:
    """The interaction is whitened in its margins' bases, and the rest given the interaction."""
    model, rest, mode = split.model, split.rest, split.mode
    precision, score = split.pseudo_observations(mode, split.x)
    z, rank = variable(model.size), split.diagonal.size
    own, spare = (
        z[rest.size : rest.size + rank],
        z[rest.size + rank :] if rank < split.term.size else 0.0,
    )
    # The coordinates of the mode follow θ as they would if D were the whole precision.
    (usual,), anchor = Program([model.theta], [split.diagonal])(mode), split.x[split.span]
    pull = split.coordinates(anchor)
    root_d = 1.0 / np.sqrt(split.diagonal)
    coordinates = root_d * (usual * pull * root_d + own)
    cells = split.expanded(coordinates)
    if split.is_constant:
        prior = split.part.log_peak() - 0.5 * total(split.prior * coordinates**2)
    else:
        prior = split.part.log_density(cells)
    outer = total(np.log(root_d)) - 0.5 * total(spare**2)
    moved = precision * split.cells.times(cells - anchor)
    given = score - precision * split.cells.times(anchor)

    def target(name: str, x: Value, jacobian: Value, reach: np.ndarray) -> Target:
        whole = split.joined(x, cells)
        density = model.log_hyperprior + prior + rest.log_prior(x) + rest.log_heavy_tails(x)
        density += model.log_likelihood(whole) + jacobian + outer
        return Target(name, density, z, whole, jacobian + outer, True, mode, reach)

    root, inner = spread_at(split.marginal, mode), z[: rest.size]
    reach = np.minimum(2 * np.linalg.norm(root, axis=1), 1.0)
    exact = target(
        "separable", *split.conditional(precision, given - moved).transform(inner), reach
    )
    if _can_interpolate(rest):
        settled, push = (
            split.conditional(precision, given),
            rest.loading.transposed_times(-1.0 * moved),
        )
        transform = partial(interpolated_transform, rest, settled, inner, mode, root, pull=push)
        cheap = (target("separable, interpolated", *transform(d), reach) for d in _DEGREES)
        yield from _first_that_agrees(model, cheap, exact, root)
    yield exact


def _first_that_agrees(
    model: LatentModel, cheap: Iterator[Target], exact: Target, root: np.ndarray
) -> Iterator[Target]:
    return islice((each for each in cheap if _agree(model, each, exact, root)), 1)


def _can_interpolate(model: LatentModel) -> bool:
    return 0 < model.n_free <= _MOST_INTERPOLATED and model.constraints.shape[0] <= _MOST_PROJECTED


def _pseudo_observations(laplace: LaplaceMarginal, mode: np.ndarray) -> tuple[Value, Value]:
    """Gaussians that match each likelihood over the range where its η lies, not at one point."""
    model = laplace.model
    x = laplace.latent_mode(mode)
    x = laplace.x if x is None else x
    n, scale = len(model.offset), model.predictor.scale
    widths = np.clip(np.nan_to_num(laplace.variances(mode, x)), _NARROWEST * scale**2, scale**2)
    # Steps of √3 SDs are the nodes of the three-point Gauss–Hermite rule.
    fitted = variable(n)
    pseudo = expansion(model, fitted, np.sqrt(3 * widths))
    program = Program([model.theta, fitted], pseudo)
    refit = Program([model.theta, fitted], [Conditional.given(model, *pseudo, laplace.plan).mean])
    for _ in range(_REFINEMENTS):
        x = refit(mode, model.loading.times(x))[0]
    precision, score = program(mode, model.loading.times(x))
    noise = model.likelihood.noise(model.values)
    if noise is None or model.loading.matrix.size * model.loading.matrix.shape[1] > _FOLLOWED:
        return precision, score
    # As an observation's noise vanishes, its pseudo-observation closes in on its own guess, and
    # forgets the curvature that it had at the mode, where it may have lain far out in a tail.
    (usual,) = Program([model.theta], [noise])(mode)
    ratio = noise / usual
    relative = precision * usual / np.maximum(model.weighted(1.0), np.finfo(float).eps)
    distortion = np.log(np.clip(relative, 1 / _MOST_DISTORTION, _MOST_DISTORTION))
    following = precision / ratio * np.exp(-distortion * (1.0 - ratio) ** 2 / (1.0 + ratio**2))
    guess = model.likelihood.rough()[0] - model.offset
    return following, following * guess + (score - precision * guess)


def _agree(model: LatentModel, cheap: Target, exact: Target, root: np.ndarray) -> bool:
    """Whether the two densities differ by little more than a constant across θ's range."""
    difference = Program([model.theta, exact.z], [cheap.log_density - exact.log_density])
    rng = np.random.default_rng(0)
    differences = []
    for _ in range(_TRIALS):
        direction = rng.standard_normal(model.n_free)
        theta = exact.mode + _TRIAL_RADIUS * root @ direction / np.linalg.norm(direction)
        differences.append(difference(theta, rng.standard_normal(model.size))[0][0])
    return bool(np.isfinite(differences).all() and np.ptp(differences) < _MOST_DRIFT)
