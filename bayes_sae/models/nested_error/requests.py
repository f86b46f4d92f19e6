"""The arguments of ``estimates()``, checked: a census to aggregate, or population means."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_sae.census.engine import DomainDraws, census_draws
from bayes_sae.census.predictor import CensusPredictor
from bayes_sae.data.columns import canonical_rows, numbers, refuse_rows, require_columns
from bayes_sae.data.design import Design
from bayes_sae.data.ids import match_ids, require_unique, sorted_ids
from bayes_sae.errors import DataError, SpecificationError, listing, warn
from bayes_sae.estimates import Estimates
from bayes_sae.estimates.indicators import Indicator, Mean, resolve_indicators

if TYPE_CHECKING:
    from bayes_sae.models.nested_error.model import NestedError

_RESPONSE = "observed response"


@dataclass(frozen=True)
class Running:
    """The seed of a prediction, and where it runs."""

    seed: int
    scheduler: Any
    progress: bool | None

    def stream(self, *key: int) -> np.random.Generator:
        """An independent generator for each key."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))


@dataclass(frozen=True, eq=False)
class CensusRequest:
    """Everything that the census engine needs, apart from the predictor."""

    census: Any
    levels: list[Any]
    level_names: list[Any] | None
    indicators: list[Indicator]
    survey: pd.DataFrame
    adds_sample: bool
    engine: dict[str, Any]
    running: Running

    @classmethod
    def of(
        cls,
        model: NestedError,
        census: Any,
        by: Any,
        indicators: Any,
        add_sample: Any,
        engine: dict[str, Any],
        running: Running,
    ) -> CensusRequest:
        """From the arguments of ``estimates()``."""
        if not isinstance(add_sample, bool | pd.DataFrame):
            raise SpecificationError("add_sample must be True, False or the survey table.")
        if census is None:
            if model.observed.all():
                raise SpecificationError(
                    "A unit-level model predicts from the population's covariates. Give census= "
                    "(a table or a file of units), or means= (a table of their means by area)."
                )
            census = model.data[~model.observed]
            add_sample = True if add_sample is False else add_sample
            warn(
                f"No census was given, so the {len(census):,} rows without a response are taken "
                "as all the units that were not sampled, and only their areas are estimated."
            )
        survey = model.survey.assign(**{_RESPONSE: model.y})
        if isinstance(add_sample, pd.DataFrame):
            y = Design(model.formula, add_sample, area=model.area).response
            survey = add_sample.assign(**{_RESPONSE: y})[~np.isnan(y)]
            if not np.array_equal(np.sort(survey[_RESPONSE]), np.sort(model.y)):
                raise DataError("The table given as add_sample is not the survey that was fitted.")
        wanted = resolve_indicators(indicators, engine["poverty_line"])
        response = model.design.response_names[0]
        if response.strip("`") not in model.data.columns:
            warn(
                f"Indicators and the poverty line refer to {response!r} itself. For estimates on "
                "the original scale, keep the formula's response plain and use transform=."
            )
        named = by if isinstance(by, Mapping) else {"": model.area if by is None else by}
        names = list(by) if isinstance(by, Mapping) else None
        adds = add_sample is not False
        return cls(census, list(named.values()), names, wanted, survey, adds, engine, running)

    def draws(
        self, predictor: CensusPredictor, *, stream: int = 0, counted: bool = True, **options: Any
    ) -> list[DomainDraws]:
        """Run the engine. Each ``stream`` is independent; ``counted=False`` does without ``n``."""
        return census_draws(
            predictor,
            self.census,
            levels=self.levels,
            indicators=self.indicators,
            survey=self.survey if counted or self.adds_sample else None,
            observed=_RESPONSE if self.adds_sample else None,
            seed=int(self.running.stream(0, stream).integers(2**31)),
            scheduler=self.running.scheduler,
            progress=self.running.progress,
            **self.engine,
            **options,
        )

    def packed(self, estimates: Sequence[Estimates]) -> Any:
        """One result for each level, in the form in which ``by`` was given."""
        if self.level_names is None:
            return estimates[0]
        return dict(zip(self.level_names, estimates, strict=True))

    def summarised(self, results: Sequence[DomainDraws], method: str) -> Any:
        """Estimates that summarise the simulated censuses, one for each draw."""
        return self.packed(
            [Estimates.from_draws(r.domains, r.draws, n=r.n, method=method) for r in results]
        )


@dataclass(frozen=True, eq=False)
class MeansRequest:
    """Population means of the model's columns, by area in sorted order.

    ``size`` is infinite where it was not given, and ``mean_square_scale`` is the mean of k².
    ``levels`` holds the area, and any other columns of effects that the table has.
    """

    domains: pd.DataFrame
    levels: pd.DataFrame
    means: np.ndarray
    size: np.ndarray
    mean_square_scale: np.ndarray
    n: np.ndarray
    indicators: list[Indicator]
    running: Running

    @classmethod
    def of(
        cls, model: NestedError, table: Any, size: str | None, indicators: Any, running: Running
    ) -> MeansRequest:
        """From the arguments of ``estimates()``."""
        area, what = model.area, "the population means"
        wanted = resolve_indicators(indicators, 1.0)
        if model.transform is not None or not all(isinstance(i, Mean) for i in wanted):
            raise SpecificationError(
                "Covariate means give only the mean and total of an untransformed response. For "
                "other indicators, or with transform=, give census=."
            )
        if size is None and any(i.is_total for i in wanted):
            raise SpecificationError("A total needs size=, the column of population sizes.")
        require_columns(table, [area], what=what)
        terms = [name.strip("`") for name in model.design.names if name != "Intercept"]
        if missing := [name for name in terms if name not in table.columns]:
            raise DataError(
                f"The population means lack {listing(missing)}. They need a column for each "
                "coefficient, under its name: the mean of that term, or the share of that category."
            )
        scale = model.scale_factors if size is not None else None
        if scale is not None and scale not in table.columns:
            raise DataError(
                f"The population means lack {scale!r}: each area's root mean square scale factor."
            )
        columns = [*terms, *filter(None, [size, scale])]
        require_columns(table, columns, what=what)
        require_unique(table[area], what=what)
        on = {column for term in model.terms for column in term.on} - {area}
        keyed = sorted(on & set(table.columns))
        table = canonical_rows(table, area, [*columns, *keyed])
        ones = np.ones(len(table))
        means = [
            ones if name == "Intercept" else numbers(table, name.strip("`"), area=area)
            for name in model.design.names
        ]
        try:
            match_ids(sorted_ids(model.survey[area]), table[area], what="the survey", where=what)
        except DataError as error:
            warn(f"{error} No estimates are made for them.")
        found = match_ids(model.survey[area], table[area], missing_ok=True)
        n = np.bincount(found[found >= 0], minlength=len(table))
        sizes = np.inf * ones if size is None else numbers(table, size, area=area, positive=True)
        refuse_rows(table, sizes < n, f"Column {size!r} is below the sample size", area=area)
        squares = ones if scale is None else numbers(table, scale, area=area, positive=True) ** 2
        keys = pd.DataFrame(table[[area, *keyed]]).reset_index(drop=True)
        return cls(keys[[area]], keys, np.column_stack(means), sizes, squares, n, wanted, running)

    def factors(self) -> dict[str, Any]:
        """What turns an area's mean into each indicator."""
        return {i.name: self.size if i.is_total else 1.0 for i in self.indicators}


def require_replicates(replicates: Any) -> None:
    """Refuse a number of replicates that could give no standard error."""
    if not pd.api.types.is_integer(replicates) or replicates < 2:
        raise SpecificationError(f"replicates must be a whole number from 2, not {replicates!r}.")


def warn_of_unknown_clusters(effect: str) -> None:
    """Say what population means cannot tell about an effect within areas."""
    warn(
        f"Population means do not tell how many clusters an area has, so {effect!r} is taken to "
        "average zero in each. With few clusters the errors are too small; census= allows for them."
    )
