"""The nested Laplace approximation (Rue, Martino and Chopin 2009), as posterior draws."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np

from bayes_sae.bayes.laplace.design import MOST_SIZE, Design, composite
from bayes_sae.bayes.laplace.grid import Grid, GridPoint, explore
from bayes_sae.bayes.laplace.latent import Approximation, Expansions
from bayes_sae.bayes.nuts import Run
from bayes_sae.bayes.posterior import Posterior
from bayes_sae.errors import FitError, SpecificationError, listing
from bayes_sae.estimates.measure import check_size
from bayes_sae.latent.counts import CensoredCountLikelihood, CountLikelihood
from bayes_sae.latent.model import LatentModel
from bayes_sae.numerics.program import Program
from bayes_sae.progress import progress_bar

FAMILIES = ("poisson", "negative_binomial", "binomial", "bernoulli")
# The lattice's step in posterior SDs, by the number of hyperparameters.
_STEPS = (1.0, 0.7, 1.0, 1.3, 1.6, 1.9)
# Values in one batch of draws, and in all the draws of a default fit if 1,000 draws allow it.
_BATCH, _KEPT = 2_000_000, 30_000_000
_MOST_POINTS, _COSTLY = 4_000, 10_000_000
# The least effective share of a composite design's points.
_LEAST_EVEN = 0.25
# Beyond these, fits were seen to stray from NUTS; see benchmarks/laplace.py.
_MOST_CUT, _MOST_SD, _MOST_SHIFT = 0.01, 0.8, 2.0
_USE_NUTS = 'Use method="nuts".'


def approximate(
    model: LatentModel, seed: int, *, draws: int | None = None, progress: bool | None = None
) -> Run:
    """Draws, the figures that judge them, and any reasons to distrust them."""
    _require_supported(model)
    width = model.n_free + len(model.predictor.names) + sum(f.size for f in model.predictor.terms)
    if draws is None:
        draws = int(np.clip(_KEPT // width // 500 * 500, 1000, 4000))
    elif not isinstance(draws, Integral) or draws < 10:
        raise SpecificationError(f"draws must be a whole number from 10 up, not {draws!r}.")
    check_size(draws, width)
    expansions = Expansions(model)
    # Far out in the tails a likelihood can overflow; such points get no weight, or are reported.
    with np.errstate(over="ignore", invalid="ignore"):
        with progress_bar("Integrating over the hyperparameters", None, progress) as advance:
            grid = _integrate(expansions, advance)
        with progress_bar("Drawing", draws, progress) as advance:
            posterior, figures = _draw(expansions, grid, int(draws), seed, advance)
    figures |= _grid_figures(grid) | {"draws": int(draws)}
    return Run(posterior, figures, _problems(figures))


def _require_supported(model: LatentModel) -> None:
    def refuse(what: str, instead: str) -> None:
        raise SpecificationError(f'method="laplace" does not take {what}. {instead} {_USE_NUTS}')

    likelihood, priors = model.likelihood, model.coefficient_priors
    name = likelihood.family.name if isinstance(likelihood, CountLikelihood) else "given"
    if name not in FAMILIES:
        refuse(f"the {name!r} family", f"It takes {listing(FAMILIES)}.")
    if isinstance(likelihood, CensoredCountLikelihood):
        refuse("censored counts", "It needs every count to be exact or missing.")
    for term in model.predictor.terms:
        if any(parameter.name.endswith("_weights") for parameter in term.parameters):
            refuse(f"the Student-t effect {term.effect!r}", "It needs normal effects.")
    for parameter in (priors.parameters[j] for j in priors.heavy_tailed):
        refuse(
            f"the prior {parameter.prior} on {parameter.name!r}",
            "It needs Normal or Flat priors on the coefficients.",
        )
    if model.n_free > MOST_SIZE:
        refuse(
            f"{model.n_free} hyperparameters ({listing(p.name for p in model.parameters)})",
            f"It integrates over at most {MOST_SIZE}.",
        )


def _integrate(expansions: Expansions, advance: Callable[[float], None]) -> Grid:
    model, centre, root = expansions.model, expansions.centre, expansions.root

    def evaluate(theta: np.ndarray, start: np.ndarray) -> GridPoint | None:
        advance(1)
        mode = expansions.mode(theta, start)
        if mode is None:
            return None
        found = Approximation(expansions, theta, mode)
        correction = found.log_correction()
        height = found.log_laplace + correction
        return GridPoint(height, correction, mode) if np.isfinite(height) else None

    first = evaluate(centre, expansions.search.x)
    if first is None or not np.isfinite(root).all():
        raise FitError(f"The Laplace approximation found no mode of the posterior. {_USE_NUTS}")
    # A flat top says little about how steeply the density falls further out.
    root = root / np.maximum(np.linalg.norm(root, axis=0) / 1.5, 1.0)
    # Large data make points costly, but also the posterior nearly normal, which needs few.
    cost = expansions.cost
    if model.n_free >= len(_STEPS) or (model.n_free >= 3 and cost > _COSTLY) or np.isinf(cost):
        if design := composite(evaluate, centre, root, first):
            return design
        raise FitError(f"The Laplace approximation failed near the posterior's mode. {_USE_NUTS}")
    step = _STEPS[model.n_free]
    if cost < 200_000 and model.n_free <= 2:
        step *= 0.7
    elif cost > _COSTLY:
        step = max(step, 1.5)
    for coarser in (1.0, 1.5):
        if grid := explore(evaluate, centre, coarser * step * root, first, _MOST_POINTS):
            return grid
    raise FitError(
        f"The posterior of {listing(p.name for p in model.parameters)} is too wide to cover with "
        f"{_MOST_POINTS:,} points. Give them firmer priors, or drop an effect. Or else: {_USE_NUTS}"
    )


def _draw(
    expansions: Expansions, grid: Grid, draws: int, seed: int, advance: Callable[[float], None]
) -> tuple[Posterior, dict[str, Any]]:
    """Factorise once at each point that has draws."""
    model, rng = expansions.model, np.random.default_rng(seed)
    chosen, thetas = grid.draw(rng, draws)
    terms = list(zip(model.predictor.terms, model.loading.blocks, strict=True))
    coefficients = np.empty((draws, len(model.predictor.names)))
    effects = {term.name: np.empty((draws, term.size)) for term, _ in terms}
    batch = int(np.clip(_BATCH // max(model.size, len(model.offset)), 1, 64))
    spread = 0.0
    for point in np.unique(chosen):
        found = Approximation(expansions, grid.thetas[point], grid.points[point].mode)
        own = np.flatnonzero(chosen == point)
        spread += float(found.spread.mean()) * len(own) / draws
        for rows in np.split(own, range(batch, len(own), batch)):
            x = found.draw(rng, len(rows))
            coefficients[rows] = model.coefficients(x)
            for term, block in terms:
                effects[term.name][rows] = block.total(x)
            advance(len(rows))
    values = {}
    if model.n_free:
        kept = model.outputs(np.zeros(model.size))
        named = {name: value for (kind, name), value in kept.items() if kind == "values"}
        values = dict(zip(named, Program([model.theta], [*named.values()])(thetas), strict=True))
    return Posterior(1, coefficients, values, effects), {"latent_sd": spread}


def _grid_figures(grid: Grid) -> dict[str, Any]:
    weights, thetas = grid.weights(), grid.thetas
    mean = weights @ thetas
    moved = (mean - grid.weights(corrected=False) @ thetas) / np.sqrt(
        weights @ (thetas - mean) ** 2
    )
    return {
        "hyperparameter_shift": float(np.abs(moved).max(initial=0.0)),
        "mass_at_edge": float(weights @ grid.cut),
        "grid_points": len(weights),
    } | ({"design_evenness": grid.evenness} if isinstance(grid, Design) else {})


def _problems(figures: dict[str, Any]) -> tuple[str, ...]:
    doubts = []
    if not figures["latent_sd"] <= _MOST_SD:
        doubts.append(
            f"the data leave η with an SD of {figures['latent_sd']:.2f} (at most {_MOST_SD} is "
            "wanted), over which the likelihood is far from normal"
        )
    if figures["hyperparameter_shift"] > _MOST_SHIFT:
        doubts.append(
            f"its own correction moved a hyperparameter by {figures['hyperparameter_shift']:.1f} "
            f"SDs (at most {_MOST_SHIFT:g} is wanted)"
        )
    if figures["mass_at_edge"] > _MOST_CUT:
        doubts.append(
            f"{figures['mass_at_edge']:.0%} of the posterior lies beside values of the "
            "hyperparameters at which it could not be computed"
        )
    if figures.get("design_evenness", 1) < _LEAST_EVEN:
        doubts.append(
            "the hyperparameters' posterior is too far from normal for the design's points"
        )
    if not doubts:
        return ()
    return (f"Distrust the Laplace approximation here: {'; and '.join(doubts)}. {_USE_NUTS}",)
