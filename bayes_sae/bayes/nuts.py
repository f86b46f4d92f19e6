"""Sampling a latent Gaussian model until it converges, within a bound."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np

from bayes_sae.bayes.convergence import convergence
from bayes_sae.bayes.posterior import Posterior, map_draws
from bayes_sae.bayes.sampler import Draws, Settings, run_nuts
from bayes_sae.bayes.split_nuts import run_split_nuts
from bayes_sae.bayes.target import Target, targets
from bayes_sae.errors import LimitError, SpecificationError, plural
from bayes_sae.latent.model import LatentModel
from bayes_sae.numerics.program import Program
from bayes_sae.progress import is_watched

MOST_R_HAT, LEAST_ESS = 1.01, 400
MOST_RUNS, MOST_DRAWS = 4, 8_000
# Values kept over all draws: 8 GB, of which the sampler briefly holds a copy.
MOST_VALUES = 10**9
# Splitting gains where few parameters stand beside a longer whitened vector.
_MOST_SPLIT, _LEAST_WHITENED = 20, 30


@dataclass(frozen=True)
class Run:
    """The draws of the last run, its figures, and what is wrong with it, if anything."""

    posterior: Posterior
    figures: dict[str, Any]
    problems: tuple[str, ...]


# Takes the settings, seeds, whether to show progress, whether to try a more robust form, and
# whether these settings were tried. Gives draws and their form's name; None if nothing new is left.
Runner = Callable[[Settings, list[int], bool, bool, bool], tuple[Posterior, str] | None]


def sample(model: LatentModel, seed: int, *, progress: bool | None = None, **settings: Any) -> Run:
    """Run NUTS on the fastest form of the posterior that converges."""
    forms, target = targets(model), None

    def run(settings: Settings, seeds: list[int], show: bool, safer: bool, tried: bool) -> Any:
        nonlocal target
        other = next(forms, target) if safer or target is None else target
        if other is None or (tried and other is target):
            return None
        target = other
        return _run(model, other, settings, seeds, show, safer), other.name

    return converge(model, run, seed, progress, **settings)


def converge(
    model: LatentModel, runner: Runner, seed: int, progress: bool | None, **asked: Any
) -> Run:
    """Run a sampler. If it falls short, run it again with smaller steps or more draws.

    There are at most ``MOST_RUNS`` runs, and a setting that the caller gave is never changed.
    """
    given = _checked(**asked)
    settings = Settings(**given)
    width = model.n_free + len(model.predictor.names) + sum(f.size for f in model.predictor.terms)
    affordable = MOST_VALUES // (width * settings.chains)
    if settings.draws > affordable:
        raise LimitError(
            f"{settings.chains} chains of {settings.draws:,} draws of {width:,} values would not "
            f"fit in memory. Ask for at most {affordable:,} draws."
        )
    seconds, safer, tried = 0.0, False, False
    show = is_watched() if progress is None else progress
    for count in range(1, MOST_RUNS + 1):
        started = time.perf_counter()
        if (found := runner(settings, [seed, count], show, safer, tried)) is None:
            break
        seconds += time.perf_counter() - started
        figures = {"runs": count, "parameterisation": found[1], "sampling_seconds": seconds}
        run = assess(model, found[0], vars(settings) | figures)
        if not run.problems:
            break
        harder = replace(_harder(settings, run.figures, min(MOST_DRAWS, affordable)), **given)
        settings, tried = harder, harder == settings
        safer = count > 1 or run.figures["r_hat"] > 1.05
    return run


def assess(model: LatentModel, posterior: Posterior, more: dict[str, Any]) -> Run:
    """The verdict on draws from any sampler, whose statistics have PyMC's names."""
    figures = _figures(model, posterior) | more
    return Run(posterior, figures, _problems(figures))


def _checked(**settings: Any) -> dict[str, Any]:
    given = {name: value for name, value in settings.items() if value is not None}
    for name, least in {"draws": 10, "tune": 10, "chains": 1}.items():
        value = given.get(name, least)
        if not isinstance(value, Integral) or value < least:
            raise SpecificationError(
                f"{name} must be a whole number from {least} up, not {value!r}."
            )
    accept = given.get("target_accept", 0.5)
    if not (isinstance(accept, Real) and 0 < float(accept) < 1):
        raise SpecificationError(f"target_accept must lie between 0 and 1, not {accept!r}.")
    return given


def _run(
    model: LatentModel,
    target: Target,
    settings: Settings,
    seed: list[int],
    progress: bool,
    safer: bool,
) -> Posterior:
    outputs, both = model.outputs(target.x), [model.theta, target.z]
    inputs = both if target.sampled else [model.theta]
    density = Program(inputs, [target.log_density], settings.chains)
    finish = Program(both, list(outputs.values()), settings.chains)
    keep = finish if target.sampled else Program(inputs, inputs, settings.chains)

    def start(rng: np.random.Generator) -> np.ndarray:
        theta = target.mode + target.reach * rng.uniform(-1, 1, model.n_free)
        return np.append(theta, rng.standard_normal(density.n_inputs - model.n_free))

    own_seed = int(np.random.SeedSequence(seed).generate_state(1)[0])
    sampler: Callable[..., Draws] = run_nuts
    if (
        not safer
        and target.sampled
        and model.n_free <= _MOST_SPLIT
        and model.size >= _LEAST_WHITENED
    ):
        sampler = partial(run_split_nuts, mode=target.mode)
    kept, statistics = sampler(density, keep, start, settings, own_seed, progress)
    kept = kept.reshape(-1, keep.n_outputs)
    arrays = finish.split(kept) if target.sampled else map_draws(model, outputs, finish, kept, seed)
    return Posterior.of(outputs, arrays, settings.chains, statistics)


def _figures(model: LatentModel, posterior: Posterior) -> dict[str, Any]:
    """The worst figures over every coefficient, parameter and effect."""
    arrays = [posterior.coefficients, *posterior.values.values(), *posterior.effects.values()]
    owners = [*model.predictor.names]
    for name, array in (posterior.values | posterior.effects).items():
        owners += [name] * array.shape[1]
    r_hat, bulk, tail = np.hstack([convergence(posterior.by_chain(array)) for array in arrays])
    return {
        "r_hat": float(r_hat.max()),
        "ess_bulk": float(bulk.min()),
        "ess_tail": float(tail.min()),
        "divergences": int(np.sum(posterior.statistics.get("diverging", 0))),
        "at_max_tree_depth": int(np.sum(posterior.statistics.get("reached_max_treedepth", 0))),
        "slowest": owners[np.argmin(np.minimum(bulk, tail))],
    }


def _problems(figures: dict[str, Any]) -> tuple[str, ...]:
    problems, size = [], np.minimum(figures["ess_bulk"], figures["ess_tail"])
    if figures["divergences"]:
        at = f" at target_accept={figures['target_accept']:g}" if "target_accept" in figures else ""
        problems.append(
            f"NUTS had {plural(figures['divergences'], 'divergence')}{at}, "
            "so the draws may be biased. Raise target_accept "
            "towards 1, give the scales firmer priors, or drop an effect that the data cannot "
            "tell from another."
        )
    # Written so that a figure of NaN fails.
    if not (figures["r_hat"] <= MOST_R_HAT and size >= LEAST_ESS):
        problems.append(
            f"The chains have not mixed well enough: R̂ is up to {figures['r_hat']:.3f} (at most "
            f"{MOST_R_HAT} is wanted) and the effective sample size of {figures['slowest']!r} is "
            f"{size:.0f} (at least {LEAST_ESS}). Ask for more than draws={figures['draws']}, "
            "give that parameter a firmer prior, or simplify the model."
        )
    # A trajectory that is cut off biases nothing, so it matters only when something else is wrong.
    if problems and (cut := figures["at_max_tree_depth"]):
        problems.append(
            f"Of {figures['chains'] * figures['draws']:,} trajectories, {cut:,} reached the "
            "greatest tree depth and were cut off, so the steps are too small for this posterior. "
            "More tuning (tune=) or firmer priors may help; a higher target_accept makes the steps "
            "smaller still."
        )
    return tuple(problems)


def _harder(settings: Settings, figures: dict[str, Any], most_draws: int) -> Settings:
    if figures["divergences"]:
        accept = round(1 - (1 - settings.target_accept) / 4, 4)
        settings = replace(settings, target_accept=accept, tune=max(settings.tune, 1000))
    if _problems(figures | {"divergences": 0}):
        settings = replace(settings, draws=min(2 * settings.draws, most_draws))
    return settings
