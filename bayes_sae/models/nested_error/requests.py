"""The arguments of ``estimates()``, checked: a census to aggregate, or population means."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_sae.census.area_table import joined
from bayes_sae.census.cells import warn_of_absent_areas
from bayes_sae.census.engine import DomainDraws, census_draws
from bayes_sae.census.lines import Lines
from bayes_sae.census.predictor import CensusPredictor, Normal
from bayes_sae.census.transforms import Identity
from bayes_sae.data.columns import canonical_rows, numbers, refuse_rows, require_columns
from bayes_sae.data.design import INTERCEPT, Design
from bayes_sae.data.ids import match_ids, require_unique
from bayes_sae.errors import DataError, SpecificationError, listing, warn
from bayes_sae.estimates import Estimates
from bayes_sae.estimates.indicators import (
    Indicator,
    Mean,
    resolve_indicators,
    warn_of_line_off_scale,
)
from bayes_sae.models.nested_error.index import INDEX
from bayes_sae.models.nested_error.misfit import survey_lines
from bayes_sae.models.prediction import NEW_ROWS, row_keys

if TYPE_CHECKING:
    from bayes_sae.models.nested_error.model import NestedError

_RESPONSE, _POSITION = "observed response", "position among the new rows"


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
    """Everything that the census engine needs, apart from the predictor.

    ``indicators`` are those that were ``asked``, once for each poverty line.
    """

    census: Any
    levels: list[Any]
    level_names: list[Any] | None
    asked: list[Indicator]
    indicators: list[Indicator]
    survey: pd.DataFrame
    adds_sample: bool
    engine: dict[str, Any]
    running: Running

    @property
    def new_rows(self) -> pd.DataFrame | None:
        """Rows whose later periods the effects are to be carried on to."""
        return None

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
        linked = "always" if isinstance(add_sample, str) and add_sample == "matched" else None
        if add_sample is None:
            linked = "where possible" if model.matched and census is not None else None
        if linked or add_sample is None:
            add_sample = linked is not None
        if not isinstance(add_sample, bool | pd.DataFrame):
            raise SpecificationError(
                "add_sample must be True, False, 'matched' or the survey table."
            )
        if census is None:
            if model.observed.all():
                raise SpecificationError(
                    "A unit-level model predicts from the population's covariates. Give census= "
                    "(a table or a file of units), or means= (a table of their means by area)."
                )
            census = model.whole_data[~model.observed]
            add_sample = True if add_sample is False else add_sample
            warn(
                f"No census was given, so the {len(census):,} rows without a response are taken "
                "as all the units that were not sampled, and only their areas are estimated."
            )
        survey = model.whole_data[model.observed].assign(**{_RESPONSE: model.y})
        if isinstance(add_sample, pd.DataFrame):
            response = f"{model.formula.partition('~')[0]}~ 1"
            y = Design(response, add_sample, area=model.area).response
            survey = add_sample.assign(**{_RESPONSE: y})[~np.isnan(y)]
            if not np.array_equal(np.sort(survey[_RESPONSE]), np.sort(model.y)):
                raise DataError("The table given as add_sample is not the survey that was fitted.")
        lines = Lines.of(engine["poverty_line"])
        asked = resolve_indicators(indicators, 1.0 if lines.lines else None)
        wanted = lines.indicators(asked)
        for line in survey_lines(model, lines) if any(i.needs_line for i in wanted) else []:
            if line is not None:
                warn_of_line_off_scale(model.y, line)
        engine = engine | {"poverty_line": lines, "linked": linked}
        response = model.design.response_names[0]
        if response.strip("`") not in model.data.columns:
            warn(
                f"Indicators and the poverty line refer to {response!r} itself. For estimates on "
                "the original scale, keep the formula's response plain and use transform=."
            )
        named = by if isinstance(by, Mapping) else {"": model.area if by is None else by}
        names = list(by) if isinstance(by, Mapping) else None
        adds = add_sample is not False
        return cls(
            census, list(named.values()), names, asked, wanted, survey, adds, engine, running
        )

    def draws(
        self, predictor: CensusPredictor, *, stream: int = 0, counted: bool = True, **options: Any
    ) -> list[DomainDraws]:
        """Run the engine. Each ``stream`` is independent; ``counted=False`` does without ``n``."""
        return census_draws(
            predictor,
            self.census,
            levels=self.levels,
            indicators=self.asked,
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
class RowsRequest(CensusRequest):
    """The conditional mean of each new row: a census in which every unit is a domain."""

    keys: pd.DataFrame

    @classmethod
    def for_rows(cls, model: NestedError, rows: pd.DataFrame, running: Running) -> RowsRequest:
        periods = [axis.column for term in model.terms for axis in term.axes if axis.is_key]
        keys = row_keys(rows, list(dict.fromkeys([model.area, *periods])))
        rows = model.completed(rows, NEW_ROWS).assign(**{_POSITION: np.arange(len(rows))})
        for term in model.terms:
            require_columns(rows, term.columns, what=NEW_ROWS)
        mean = resolve_indicators("mean")
        return cls(rows, [_POSITION], None, mean, mean, model.survey, False, {}, running, keys)

    @property
    def new_rows(self) -> pd.DataFrame:
        return self.census

    def draws(self, predictor: CensusPredictor, **options: Any) -> list[DomainDraws]:
        units: Any = predictor.units
        if isinstance(units.transform, Identity):  # Any errors average zero.
            predictor = replace(predictor, units=replace(units, noise=Normal()))
        options = {"mode": "conditional"} | options | {"counted": False}
        (found,) = super().draws(predictor, **options)
        return [replace(found, domains=self.keys)]


@dataclass(frozen=True, eq=False)
class MeansRequest:
    """Population means of the model's columns, by area in sorted order.

    ``size`` is infinite where it was not given, and ``mean_square_scale`` is the mean of k².
    ``levels`` holds the area, and any other columns of effects that the table has. ``slopes`` holds
    the means of the covariates of each term that has any.
    """

    domains: pd.DataFrame
    levels: pd.DataFrame
    means: np.ndarray
    size: np.ndarray
    mean_square_scale: np.ndarray
    n: np.ndarray
    indicators: list[Indicator]
    running: Running
    offset: np.ndarray
    slopes: dict[str, np.ndarray]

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
        sloped = _slope_names(model)
        offsets = [name.removeprefix("offset(")[:-1] for name in model.design.offset_names]
        named = [*model.design.names, *offsets, *(n for names in sloped.values() for n in names)]
        terms = [n.strip("`") for n in dict.fromkeys(named) if n not in (INTERCEPT, *model.derived)]
        table = joined(table, [t for t in model.area_tables if t.on == [area]], terms, what=what)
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
        known = {INTERCEPT: ones} | {name: numbers(table, name, area=area) for name in terms}
        means = np.column_stack([known[name.strip("`")] for name in model.design.names])
        known |= {INDEX: model.index.values(means)} if model.index else {}
        offset = sum((known[name.strip("`")] for name in offsets), 0 * ones)
        slopes = {k: np.column_stack([known[n.strip("`")] for n in v]) for k, v in sloped.items()}
        warn_of_absent_areas(model.survey[area], table[area], what)
        found = match_ids(model.survey[area], table[area], missing_ok=True)
        n = np.bincount(found[found >= 0], minlength=len(table))
        sizes = np.inf * ones if size is None else numbers(table, size, area=area, positive=True)
        refuse_rows(table, sizes < n, f"Column {size!r} is below the sample size", area=area)
        squares = ones if scale is None else numbers(table, scale, area=area, positive=True) ** 2
        keys = pd.DataFrame(table[[area, *keyed]]).reset_index(drop=True)
        return cls(keys[[area]], keys, means, sizes, squares, n, wanted, running, offset, slopes)

    def factors(self) -> dict[str, Any]:
        """What turns an area's mean into each indicator."""
        return {i.name: self.size if i.is_total else 1.0 for i in self.indicators}


def _slope_names(model: NestedError) -> dict[str, list[str]]:
    """The covariates of each term that has any."""
    found = {}
    for term in model.terms:
        axes = [axis for axis in term.axes if not axis.has_levels]
        if any(not axis.is_copies for axis in axes) or len(axes) > 1:
            raise SpecificationError(
                f"The mean of the curve {term.name!r} is not the curve at the mean. Give census=; "
                "a table of cells will do."
            )
        if axes:
            found[term.name] = list(axes[0].ids)
    return found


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
