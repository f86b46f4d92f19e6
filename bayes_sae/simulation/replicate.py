"""One replicate: a population, its true values, a sample, and what each estimator makes of it."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayes_sae.data.columns import domains, numbers, require_columns
from bayes_sae.data.ids import id_keys, match_ids
from bayes_sae.errors import DataError, SpecificationError, collected_warnings, listing
from bayes_sae.estimates import Estimates
from bayes_sae.estimates.indicators import Indicator

Population: TypeAlias = pd.DataFrame | Callable[[np.random.Generator], pd.DataFrame]
Sampler = Callable[[pd.DataFrame, np.random.Generator], pd.DataFrame]
RECORDED = ["estimate", "se", "lower", "upper"]


@dataclass(frozen=True)
class ReplicateResult:
    """``values`` is estimators × targets × RECORDED; the rest hold a text for each estimator."""

    truth: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    warnings: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """Called with the number of a replicate, whose outcome depends on that and the seed alone."""

    population: Population
    sampler: Sampler
    estimators: Mapping[str, Callable[..., Estimates]]
    response: str
    by: list[str]
    indicators: list[Indicator]
    poverty_line: Any
    level: float
    seed: int

    def _random(self, replicate: int, stream: int) -> np.random.Generator:
        # A spawn key keeps these streams apart from a user's own default_rng(seed).
        sequence = np.random.SeedSequence(self.seed, spawn_key=(replicate, stream))
        return np.random.default_rng(sequence)

    def population_of(self, replicate: int) -> pd.DataFrame:
        if callable(self.population):
            return self.population(self._random(replicate, 0))
        return self.population

    def sample_of(self, population: pd.DataFrame, replicate: int) -> pd.DataFrame:
        sample = self.sampler(population.copy(deep=False), self._random(replicate, 1))
        require_columns(sample, [], what="the sampler's result")
        return sample

    def _truth(self, population: pd.DataFrame) -> pd.DataFrame:
        require_columns(population, self.by, what="the population")
        keys, codes = domains(population, self.by)
        y, line = numbers(population, self.response), self.poverty_line
        lines = numbers(population, line) if isinstance(line, str) else None
        groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        parts = [
            keys.assign(
                indicator=indicator.name,
                truth=[
                    indicator.of(y[rows], None, line if lines is None else lines[rows])
                    for rows in groups
                ],
            )
            for indicator in self.indicators
        ]
        return pd.concat(parts, ignore_index=True)

    @cached_property
    def targets(self) -> pd.DataFrame:
        """A row for each indicator and domain, with its true value in the first population."""
        return self._truth(self.population_of(0))

    def _ids(self, table: pd.DataFrame) -> list[str]:
        parts = [id_keys(table[key], key) for key in [*self.by, "indicator"]]
        return [" × ".join(row) for row in zip(*parts, strict=True)]

    def _record(self, found: Estimates) -> np.ndarray:
        if not isinstance(found, Estimates):
            raise SpecificationError(
                f"An estimator must return Estimates, such as fit.estimates(), not "
                f"{type(found).__name__}."
            )
        names = [indicator.name for indicator in self.indicators]
        if set(found.keys) != set(self.by) or not set(found.indicators) & set(names):
            raise SpecificationError(
                f"The estimator gave {listing(found.indicators)} by {listing(found.keys)}, but the "
                f"study is of {listing(names)} by {listing(self.by)}."
            )
        table = found.to_frame(self.level)
        table = table[table["indicator"].isin(names)]
        rows = match_ids(
            self._ids(table), self._ids(self.targets), what="the estimates", where="the population"
        )
        values = np.full((len(self.targets), len(RECORDED)), np.nan)
        values[rows] = table[RECORDED].to_numpy(float)
        return values

    def __call__(self, replicate: int) -> ReplicateResult:
        population = self.population_of(replicate)
        truth = self._truth(population) if callable(self.population) else self.targets
        if truth is not self.targets and self._ids(truth) != self._ids(self.targets):
            raise DataError(
                f"The population of replicate {replicate} has other areas than the first. Every "
                "population must hold the same areas."
            )
        sample = self.sample_of(population, replicate)
        seed = int(self._random(replicate, 2).integers(2**31))
        values = np.full((len(self.estimators), len(truth), len(RECORDED)), np.nan)
        errors, warnings = [""] * len(self.estimators), []
        for k, estimator in enumerate(self.estimators.values()):
            asked = inspect.signature(estimator).parameters
            # Copies, so that an estimator that edits a table cannot affect the next.
            options: dict[str, Any] = {"seed": seed} if "seed" in asked else {}
            if "population" in asked:
                options["population"] = population.copy()
            with collected_warnings() as warned:
                try:
                    values[k] = self._record(estimator(sample.copy(), **options))
                except Exception as error:
                    errors[k] = f"{type(error).__name__}: {error}"
            warnings.append(" ".join(warned))
        return ReplicateResult(
            truth["truth"].to_numpy(float), values, np.array(errors), np.array(warnings)
        )
