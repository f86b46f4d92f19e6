"""A sample divided into domains, with what is known of their populations."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.data.columns import domains, numbers, refuse_rows, require_columns
from bayes_sae.data.design import Design
from bayes_sae.errors import DataError, SpecificationError, listing, warn
from bayes_sae.estimates import Estimates
from bayes_sae.estimates.indicators import Indicator, resolve_indicators, warn_of_line_off_scale
from bayes_sae.estimates.keys import as_names, labels, locate
from bayes_sae.estimates.measure import Measure, Scale
from bayes_sae.survey.selection import Selected
from bayes_sae.survey.statistics import Estimator, divide, least_squares, ratio, total

_ROUNDING = 1e-11
# The factor by which weights may miss the population, if an estimate is proportional to their
# sum, or if they only weigh a correction; and how many standard errors they may miss it by.
_CLOSE, _ROUGH, _CHANCE = 1.05, 1.33, 3
_CATEGORY = re.compile(r"(^|(?<=:))(C\([^:]*\)|[^:(]*)\[[^\]]*\](:|$)")


@dataclass(frozen=True)
class Result:
    """One indicator's figures for every domain."""

    estimate: np.ndarray
    variance: np.ndarray
    unreliable: np.ndarray
    extra: dict[str, np.ndarray] = field(default_factory=dict)
    freedom: np.ndarray | None = None
    limits: Callable[[float], np.ndarray] | None = None


class DomainSample:
    """The domains are the population table's if there is one, and else the sample's."""

    def __init__(
        self, rows: Selected, keys: list[str], population: pd.DataFrame | None, size: str | None
    ) -> None:
        self.data, self.weights, self._variance = rows.data, rows.weights, rows.variance
        self.omitted, self.cluster = rows.omitted, rows.variance.layout.cluster
        self.area = next(iter(keys), None)
        self.domains, self.codes = rows.domains, rows.codes
        self._population, self._size = population, size
        if population is None and size is not None:
            raise SpecificationError(f"size={size!r} names a column of population=; give it too.")
        if population is not None:
            require_columns(population, keys + as_names(size), what="the population table")
            if size is not None:
                _refuse_repeats(population, keys, size)
            sampled = self.domains
            self.domains, self._cells = domains(population, keys)
            found = locate(sampled, self.domains, what="the survey", where="the population table")
            self.codes = found[self.codes]
        self.count = len(self.domains)
        self.n = np.bincount(self.codes, minlength=self.count).astype(float)
        self.clusters, freedom = self._variance.support(self.codes, self.count)
        # Two clusters in two strata leave none by the rule, though their variance is usable.
        self.df = np.where(self.clusters > 1, np.maximum(freedom, 1), 0)

    def add(self, values: np.ndarray) -> np.ndarray:
        """Sum the units' values in each domain."""
        return np.bincount(self.codes, values, self.count)

    @cached_property
    def _cell_sizes(self) -> np.ndarray:
        if self._population is None:
            raise SpecificationError(
                "This estimator needs the domains' populations. Give population= a table of the "
                "domains, and size= its column of population sizes."
            )
        if self._size is None:
            return np.ones(len(self._population))
        return numbers(self._population, self._size, area=self.area, minimum=0)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The population of each domain."""
        cell_sizes = self._cell_sizes
        sizes = np.bincount(self._cells, cell_sizes, self.count)
        if (short := sizes < self.n).any():
            raise DataError(
                f"The population is smaller than the sample in "
                f"{listing(labels(self.domains[short]))}. Unless the population table has a row "
                "for every unit, name its column of population sizes with size=."
            )
        return sizes

    def question_weights(self, *, roughly: bool = False) -> None:
        """For estimators that set sums of weights against the population: do the two agree?"""
        sizes, everyone = self.sizes, np.zeros(len(self.codes), np.intp)
        reached = self.weights.sum() + self.omitted.sum()
        # The sample stands for the domains that it has, or for all if the rest fell out by chance.
        wanted = np.clip(reached, sizes[self.n > 0].sum(), sizes.sum())
        gap = abs(np.log(reached / wanted))
        if gap < np.log(_ROUGH if roughly else _CLOSE):
            return
        variance = self.variance(lambda w: total(w, np.ones(len(w)), everyone, 1)).item()
        if not gap**2 < _CHANCE**2 * variance / reached**2:
            warn(
                f"The weights add to {reached:,.6g}, but the population is "
                f"{wanted:,.6g}, so these estimates are biased unless the two count the same "
                "units (people or households, and the same subpopulation). If the weights were "
                f"rescaled, multiply them by {wanted / reached:.6g}; else correct population=."
            )

    def totals(self, covariates: Callable[[Any], np.ndarray]) -> np.ndarray:
        """Domain totals of the matrix that ``covariates`` makes of the population table."""
        count = len(self.sizes)
        cells = covariates(self._population) * self._cell_sizes[:, None]
        return np.column_stack([np.bincount(self._cells, column, count) for column in cells.T])

    def total_of(self, column: str) -> np.ndarray:
        """Domain totals of one auxiliary variable."""

        def read(table: pd.DataFrame) -> np.ndarray:
            require_columns(table, [column], what="the population table")
            return numbers(table, column, area=self.area)[:, None]

        return self.totals(read)[:, 0]

    def model(self, formula: str) -> Design:
        """A formula's response and covariates in the sample."""
        design = Design(formula, self.data, area=self.area)
        if len(design.response_names) != 1:
            raise SpecificationError(f"The formula needs one response, as 'y ~ x': {formula!r}.")
        problem = f"The response {design.response_names[0]!r} is missing"
        advice = "Correct the columns that it is computed from."
        refuse_rows(self.data, np.isnan(design.response), problem, area=self.area, advice=advice)
        if np.isnan(least_squares(self.weights, design.response, design.matrix)[0]).any():
            raise DataError(f"The rows of positive weight do not fix {formula!r}. Drop terms.")
        return design

    def model_totals(self, design: Design) -> np.ndarray:
        """Domain totals of a formula's covariates."""
        plain = {"", "Intercept", *design.columns}
        curved = [
            term
            for term in design.names
            if _CATEGORY.sub("", term.replace("`", "")).strip(":") not in plain
        ]
        if curved and self._size is not None:
            warn(
                f"The terms {listing(curved)} are computed from the population table's rows. If "
                "those hold means, the result is biased: the mean of a function is not the "
                "function of the mean. Make the terms columns of both tables."
            )
        return self.totals(lambda table: design.build(table, what="the population table"))

    def indicator_values(
        self, y: np.ndarray, indicators: Any, poverty_line: Any, *, also: Collection[type] = ()
    ) -> list[tuple[Indicator, np.ndarray]]:
        """Each additive indicator with the units' parts in it, and those of ``also`` with y."""
        found = resolve_indicators(indicators, poverty_line)
        if others := [i.name for i in found if not (i.additive or type(i) in also)]:
            raise SpecificationError(
                f"This estimator does not cover {listing(others)}. direct() gives quantiles and "
                "the built-in measures of inequality, and NestedError with a census any function."
            )
        if isinstance(poverty_line, str):
            poverty_line = numbers(self.data, poverty_line, area=self.area, positive=True)
        if any(i.needs_line for i in found):
            warn_of_line_off_scale(y, poverty_line)
        return [(i, i.unit_values(y, poverty_line) if i.additive else y) for i in found]

    def variance(self, estimator: Estimator) -> np.ndarray:
        """The design variance in each domain."""
        return self._variance.of(estimator, self.weights)

    def direct(self, estimator: Estimator, y: np.ndarray, *, is_total: bool) -> Result:
        """A design-based estimate, with its design effect and whether its variance is usable."""
        w = self.weights
        estimate = np.where(self.n > 0, estimator(w).estimate, np.nan)
        variance = np.where(self.n > 0, self.variance(estimator), np.nan)
        mean = ratio(w, y, 1.0, self.codes, self.count).estimate
        spread = divide(self.add(w * (y - np.nan_to_num(mean)[self.codes]) ** 2), self.add(w))
        constant = spread <= (_ROUNDING * mean) ** 2
        # Under simple random sampling, with replacement, of as many units from the domain.
        simple = divide(spread * (self.add(w) ** 2 if is_total else 1), self.n - 1)
        vanished = variance <= (_ROUNDING * estimate) ** 2 + _ROUNDING**2 * np.nan_to_num(simple)
        flagged = (self.n > 0) & (vanished | np.isnan(variance) | (self.clusters < 2))
        if not is_total:
            flagged |= constant
        deff = np.where(flagged | constant, np.nan, divide(variance, simple))
        # Joint probabilities can give a negative estimate of the variance, which is no estimate.
        negative = variance < -((1e-6 * estimate) ** 2)
        variance = np.where(negative, np.nan, np.where(vanished, 0.0, variance))
        extra = {
            "clusters": self.clusters,
            "deff": deff,
            "n_effective": self.n / deff,
            "zero_variance": flagged,
            "df": self.df,
            "sum_weights": self.add(w),
            "n_kish": divide(self.add(w) ** 2, self.add(w**2)),
        }
        return Result(estimate, variance, flagged, extra, np.maximum(self.df, 1.0))

    def nonlinear(self, estimator: Estimator) -> Result:
        """As `direct`, with the design effect of the mean that has the same scores."""
        found, w = estimator(self.weights), self.weights
        linear = found.own * self.add(w)[self.codes] / w + found.estimate[self.codes]
        return self.direct(estimator, np.nan_to_num(linear), is_total=False)

    def estimates(
        self, results: Mapping[str, Result], method: str, scales: Mapping[str, Scale]
    ) -> Estimates:
        """Gather the indicators into one table."""
        measures = {}
        for name, found in results.items():
            figures = found.estimate, np.sqrt(found.variance), found.unreliable, scales[name]
            measure = Measure(*figures, freedom=found.freedom, own_limits=found.limits)
            measures[name] = measure
            if measure.outside.any():
                warn(
                    f"The {method} estimate of {name!r} is outside the range {measure.scale.low:g} "
                    f"to {measure.scale.high:g} in {listing(labels(self.domains[measure.outside]))}"
                    ", and is not publishable there. The default estimator of direct() keeps a "
                    "share in its range."
                )
        columns = next(iter(results.values())).extra
        extra = {c: {name: r.extra[c] for name, r in results.items()} for c in columns}
        table = Estimates(self.domains, measures, self.n, method, extra)
        strata, codes = np.unique([self._variance.layout.stratum, self.codes], axis=1)
        table.cuts_strata = np.bincount(codes, np.bincount(strata)[strata] > 1, self.count) > 0
        return table


def _refuse_repeats(population: pd.DataFrame, keys: list[str], size: str) -> None:
    """A domain may be split over rows, but only if some column tells them apart."""
    rows = pd.DataFrame(population).drop(columns=keys)
    rows[size] = labels(population[keys])
    if (repeated := rows.duplicated().to_numpy()).any():
        raise DataError(
            f"Domains occur more than once in the population table: "
            f"{listing(dict.fromkeys(rows[size][repeated]))}. Keep one row for each, or add the "
            "column that tells their rows apart."
        )
