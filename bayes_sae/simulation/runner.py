"""Running a simulation study."""

import os
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import pandas as pd

from bayes_sae.data.columns import canonical_rows, require_columns
from bayes_sae.errors import ConvergenceWarning, SpecificationError, warn
from bayes_sae.estimates import Estimates, check_size
from bayes_sae.estimates.indicators import resolve_indicators
from bayes_sae.parallel import run_tasks
from bayes_sae.simulation.checkpoint import Checkpoint
from bayes_sae.simulation.measures import Study
from bayes_sae.simulation.replicate import RECORDED, Experiment, Population, Sampler


def run(
    population: Population,
    sampler: Sampler,
    estimators: Mapping[str, Callable[..., Estimates]],
    *,
    response: str,
    by: str | Sequence[str],
    seed: int,
    indicators: Any = None,
    poverty_line: float | str | None = None,
    replicates: int = 200,
    level: float = 0.95,
    checkpoint: str | os.PathLike[str] | None = None,
    scheduler: Any = None,
    progress: bool | None = None,
) -> Study:
    """Draw repeated samples, and measure how far each estimator falls from the truth.

    An area's relative bias is mean(θ̂ − θ)/|θ| and its relative root MSE is √mean((θ̂ − θ)²)/|θ|
    (Rao and Molina 2015).

    Parameters
    ----------
    population : DataFrame or callable
        A fixed population, or a function of a NumPy generator that makes one for each replicate.
    sampler : callable
        `SimpleRandom`, `Stratified`, `TwoStage`, or any function of a population and a generator.
    estimators : dict
        By name, functions from a sample to ``Estimates``. One with an argument called ``seed`` or
        ``population`` is given the replicate's. One that raises has failed in that replicate.
    response, by, indicators, poverty_line
        What is estimated, as in ``Survey.direct``. The population gives the true values.
    seed : int
        With the number of a replicate, it fixes that replicate under any scheduler.
    replicates : int
    level : float
        Of the intervals whose coverage is measured.
    checkpoint : path, optional
        A folder that keeps finished replicates, which a second run does not repeat.
    scheduler : optional
        ``"threads"`` (the default), ``"serial"``, ``"processes"``, or a Dask client or address.
    progress : bool, optional

    Examples
    --------
    >>> people = pd.DataFrame({"area": [1, 1, 2, 2], "y": [1.0, 3.0, 9.0, 11.0]})
    >>> def first(sample):
    ...     return Estimates.from_moments(sample[["area"]], {"mean": (sample.y, 1)}, method="first")
    >>> from bayes_sae.simulation import Stratified
    >>> one_each = Stratified(strata="area", size=1)
    >>> study = run(people, one_each, {"first": first}, response="y", by="area", seed=1)
    >>> study.by_area()["relative_rmse"].tolist()
    [0.5, 0.1]
    """
    for name, value, least in (("replicates", replicates, 2), ("seed", seed, 0)):
        if not pd.api.types.is_integer(value) or value < least:
            raise SpecificationError(f"{name} must be a whole number from {least}, not {value!r}.")
    if not (isinstance(level, Real) and 0 < level < 1):
        raise SpecificationError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    if not callable(sampler):
        raise SpecificationError("sampler must be such as sae.simulation.SimpleRandom(500).")
    named = isinstance(estimators, Mapping) and len(estimators) > 0
    if not (named and all(isinstance(k, str) and callable(f) for k, f in estimators.items())):
        raise SpecificationError(
            "estimators must be a dict of functions by name, each from a sample to Estimates."
        )
    keys = [by] if isinstance(by, str) else list(by)
    if not callable(population):
        require_columns(population, [*keys, response], what="the population")
        population = canonical_rows(population, keys, population.columns)
    experiment = Experiment(
        population=population,
        sampler=sampler,
        estimators=dict(estimators),
        response=response,
        by=keys,
        indicators=resolve_indicators(indicators, poverty_line),
        poverty_line=poverty_line,
        level=float(level),
        seed=int(seed),
    )
    check_size(replicates, len(experiment.targets), len(estimators) * len(RECORDED))
    store = None if checkpoint is None else Checkpoint(checkpoint, experiment)
    outcomes = store.read(replicates) if store else {}
    left = [replicate for replicate in range(replicates) if replicate not in outcomes]
    results = run_tasks(experiment, left, scheduler=scheduler, label="Study", progress=progress)
    for replicate, outcome in zip(left, results, strict=True):
        outcomes[replicate] = outcome
        if store:
            store.write(replicate, outcome)
    ordered = [outcomes[replicate] for replicate in range(replicates)]
    study = Study(experiment.targets, list(estimators), ordered, int(seed))
    if problems := study.problems():
        warn("\n".join([*problems, "The measures leave those replicates out."]), ConvergenceWarning)
    return study
