"""The EBLUP of area means and the EB predictor of any indicator, with their MSE."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_sae.census.engine import DomainDraws
from bayes_sae.census.learned import Learned
from bayes_sae.census.predictor import CensusPredictor, RandomEffect, Residuals
from bayes_sae.data.ids import match_ids
from bayes_sae.errors import ConvergenceWarning, SpecificationError, choose, warn
from bayes_sae.estimates import Estimates
from bayes_sae.frequentist.nested_error.prediction import AreaMeans, Population, Shrinkage, shrink
from bayes_sae.frequentist.nested_error.sample import Sample, UnitSolution
from bayes_sae.models.nested_error.layout import METHODS
from bayes_sae.models.nested_error.requests import (
    CensusRequest,
    MeansRequest,
    Running,
    require_replicates,
    warn_of_unknown_clusters,
)
from bayes_sae.parallel import run_tasks

if TYPE_CHECKING:
    from bayes_sae.models.nested_error.classical import ClassicalFit

Solver = Callable[[Sample, np.ndarray], UnitSolution]
_NODES = 5


@dataclass(frozen=True, eq=False)
class Conditional:
    """A fit, with what it says of the effects given its response."""

    solution: UnitSolution
    shrinkage: Shrinkage
    means: np.ndarray

    @classmethod
    def of(cls, sample: Sample, solution: UnitSolution, y: np.ndarray) -> Conditional:
        return cls(solution, *shrink(sample, solution, y))

    def totals(self, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of the sum of each sampled unit's effects."""
        shrinkage, above = self.shrinkage, sample.areas.codes
        outer = shrinkage.outer(self.means)
        variance = (1 - shrinkage.inner_gamma) ** 2 * shrinkage.outer_variance[above]
        mean = outer[above] + shrinkage.inner(self.means, outer)
        return mean[sample.inner], (variance + shrinkage.inner_variance)[sample.inner]


def from_means(
    fit: ClassicalFit, request: MeansRequest, *, mse: str = "analytic", replicates: int = 200
) -> Estimates:
    """The EBLUP, or the pseudo-EBLUP after a weighted fit."""
    choose(dict.fromkeys(["analytic", "bootstrap", "jackknife", "none"]), mse, "mse")
    layout, area, solution = fit.layout, fit.model.area, fit.solution
    if list(layout.levels[0].columns) != [area]:
        raise SpecificationError(
            f"means= needs the outermost effect to be on the area {area!r}, but it is "
            f"{layout.names[0]!r}. Give census= instead."
        )
    if layout.sample.two_fold:
        warn_of_unknown_clusters(layout.names[1])
    position = match_ids(request.domains[area], layout.levels[0][area], missing_ok=True)
    population = Population(
        means=request.means,
        position=position,
        size=request.size,
        mean_square_scale=request.mean_square_scale,
    )
    predictor = AreaMeans(layout.sample, population)
    estimate = predictor.predict(solution, fit.response) + request.offset
    errors, variance = None, np.full(len(estimate), np.nan)
    if mse == "analytic":
        variance = predictor.mse(solution)
    if mse == "jackknife":
        variance = predictor.jackknife(METHODS[fit.method].solve, solution, fit.response)
    if mse == "bootstrap":
        replicate = partial(_mean_error, predictor, METHODS[fit.method].solve, solution)
        errors = np.array(_bootstrap(replicate, replicates, request.running))
        variance = np.mean(errors**2, axis=0)
    factors = request.factors()
    gamma = shrink(layout.sample, solution, fit.response)[0].gamma
    return Estimates.from_moments(
        request.domains,
        {name: (estimate * factor, variance**0.5 * factor) for name, factor in factors.items()},
        n=request.n,
        method=fit.method,
        extra={"gamma": population.take(gamma)},
        errors=None if errors is None else {k: errors * factor for k, factor in factors.items()},
    )


def from_census(
    fit: ClassicalFit,
    request: CensusRequest,
    *,
    mse: str = "bootstrap",
    replicates: int = 200,
    simulations: int = 50,
) -> Any:
    """EB or Census EB (Molina and Rao 2010), with the parametric bootstrap MSE."""
    choose(dict.fromkeys(["bootstrap", "none"]), mse, "mse for a census")
    require_replicates(replicates)
    sample, solution = fit.layout.sample, fit.solution
    fitted = Conditional.of(sample, solution, fit.response)
    points = _expected(fit, request, [fitted], simulations=simulations)
    if mse == "none":
        return with_errors(fit.method, request, points)
    replicate = partial(_refit, sample, METHODS[fit.method].solve, solution)
    refits, *effects = zip(*_bootstrap(replicate, replicates, request.running), strict=True)
    population = _predictor(fit, [solution] * replicates, [(e, None) for e in effects])
    truths = request.draws(population, stream=1, counted=False)
    options = {"simulations": simulations, "stream": 2, "counted": False}
    guesses = _expected(fit, request, refits, _relearned(fit, refits, request.running), **options)
    return with_errors(fit.method, request, points, guesses, truths)


def with_errors(
    method: str,
    request: CensusRequest,
    points: Sequence[DomainDraws],
    guesses: Sequence[DomainDraws] = (),
    truths: Sequence[DomainDraws] = (),
) -> Any:
    """Estimates whose MSE is that of the guesses about the truths, if there are any."""
    found = []
    for k, point in enumerate(points):
        errors, moments = {}, {}
        for name, (row,) in point.draws.items():
            moments[name] = row, np.nan * row
            if truths:
                errors[name] = guesses[k].draws[name] - truths[k].draws[name]
                moments[name] = row, np.mean(errors[name] ** 2, axis=0) ** 0.5
        bounds = {indicator.name: indicator.bounds for indicator in request.indicators}
        found.append(
            Estimates.from_moments(
                point.domains,
                moments,
                n=point.n,
                method=method,
                interval=bounds,
                errors=errors or None,
            )
        )
    return request.packed(found)


def _relearned(fit: ClassicalFit, refits: Sequence[Conditional], running: Running) -> Any:
    """A learned transform as each bootstrap sample would have given it; None for any other."""
    if (learner := fit.model.transform_choice.learner) is None:
        return None
    sample, found = fit.layout.sample, []
    for k, refit in enumerate(refits):
        t = sample.simulate(fit.solution, running.stream(1, k))[0]
        effect, doubt = refit.totals(sample)
        mean = sample.matrix @ refit.solution.coefficients + effect
        found.append((t, mean, np.sqrt(sample.scale**2 * refit.solution.variances[2] + doubt)))
    assert isinstance(fit.census_transform, Learned)
    return learner.relearned(fit.census_transform, *map(np.array, zip(*found, strict=True)))


def _expected(
    fit: ClassicalFit,
    request: CensusRequest,
    fits: Sequence[Conditional],
    transform: Any = None,
    **options: Any,
) -> list[DomainDraws]:
    """Each indicator's expectation given the sample, for each fit."""
    solutions = [part.solution for part in fits]
    centre = np.array([part.shrinkage.outer(part.means) for part in fits])
    spread = np.sqrt([part.shrinkage.outer_variance for part in fits])
    if not fit.layout.sample.two_fold:
        predictor = _predictor(fit, solutions, [(centre, spread)], transform)
        return request.draws(predictor, mode="expected", **options)

    # Given the sample, an area's effect and its clusters' are correlated, but the engine's effects
    # are independent. Given the area's effect they are, so it is integrated out by quadrature.
    # Random signs keep areas from moving together in a domain that spans several.
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    signs = request.running.stream(2).choice([-1, 1], centre.shape[1])
    outer = centre[:, None] + (spread * signs)[:, None] * nodes[:, None]
    inner = [part.shrinkage.inner(part.means, u) for part, u in zip(fits, outer, strict=True)]
    inner_sd = np.sqrt([part.shrinkage.inner_variance for part in fits]).repeat(_NODES, axis=0)
    effects = [(np.vstack(list(outer)), None), (np.vstack(inner), inner_sd)]
    transform = transform and transform.at(np.arange(len(fits)).repeat(_NODES))
    predictor = _predictor(fit, [s for s in solutions for _ in nodes], effects, transform)
    return [
        replace(
            level,
            draws={
                name: weights @ values.reshape(len(fits), _NODES, -1) / weights.sum()
                for name, values in level.draws.items()
            },
        )
        for level in request.draws(predictor, mode="expected", **options)
    ]


def _predictor(
    fit: ClassicalFit,
    solutions: Sequence[UnitSolution],
    effects: Sequence[tuple[Any, Any]],
    transform: Any = None,
) -> CensusPredictor:
    """One draw for each solution, with the centre and SD of each effect's sampled levels."""
    model, layout = fit.model, fit.layout
    sds = np.sqrt([solution.variances for solution in solutions]).T
    parts = zip(layout.names, layout.levels, effects, sds, strict=False)
    return model.census_predictor(
        coefficients=np.array([solution.coefficients for solution in solutions]),
        units=Residuals(
            sd=sds[2], scale=model.scale_factors, transform=transform or fit.census_transform
        ),
        effects=tuple(
            RandomEffect(name=name, levels=levels, draws=np.asarray(centre), sd=sd, unseen_sd=prior)
            for name, levels, (centre, sd), prior in parts
        ),
    )


def _bootstrap(replicate: Callable[..., Any], replicates: int, running: Running) -> list[Any]:
    require_replicates(replicates)
    streams = [running.stream(1, index) for index in range(replicates)]
    where = {"scheduler": running.scheduler, "progress": running.progress}
    converged, results = zip(
        *run_tasks(replicate, streams, label="Refitting", **where), strict=True
    )
    if not all(converged):
        warn(
            f"{converged.count(False)} of {replicates} bootstrap refits did not converge. They are "
            "kept in the MSE.",
            ConvergenceWarning,
        )
    return list(results)


def _mean_error(
    predictor: AreaMeans, solve: Solver, solution: UnitSolution, rng: np.random.Generator
) -> tuple[bool, np.ndarray]:
    y, truth = predictor.simulate(solution, rng)
    refit = solve(predictor.sample, y)
    return refit.converged, predictor.predict(refit, y) - truth


def _refit(
    sample: Sample, solve: Solver, solution: UnitSolution, rng: np.random.Generator
) -> tuple[bool, tuple[Any, ...]]:
    y, outer, inner = sample.simulate(solution, rng)
    refit = solve(sample, y)
    return refit.converged, (Conditional.of(sample, refit, y), outer, inner)
