"""Adding domains up to larger ones, and adjusting them to agree with larger ones."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.data.columns import domains as distinct_domains
from bayes_sae.data.columns import numbers, require_columns
from bayes_sae.errors import DataError, SpecificationError, choose, listing, suggestion, warn
from bayes_sae.estimates.indicators import INDICATORS, Indicator, resolve_indicators
from bayes_sae.estimates.keys import labels, locate
from bayes_sae.estimates.measure import Measure, Scale, gamma_limits


@dataclass(frozen=True)
class Nesting:
    """The larger domains, the one that each small domain lies in, and its population."""

    small: pd.DataFrame
    large: pd.DataFrame
    codes: np.ndarray
    weights: np.ndarray | None

    @classmethod
    def of(
        cls,
        small: pd.DataFrame,
        extra: Mapping[str, Any],
        by: list[str],
        population: pd.DataFrame | None,
        weights: str | None,
    ) -> "Nesting":
        """Look ``by`` and ``weights`` up in the keys, the population table or the extra columns."""
        columns = dict(extra)
        what = "the estimates (further columns come from population=)"
        if population is not None:
            what = "the population table"
            rows = locate(small, population, what="the estimates", where=what)
            # A domain without an estimate would be missing from its region's figure.
            locate(population[list(small.columns)], small, what=what, where="the estimates")
            columns |= {k: v.to_numpy()[rows] for k, v in population.items()}
        table = pd.DataFrame({**columns, **dict(small.items())}, index=small.index)
        require_columns(table, by if weights is None else [*by, weights], what=what)
        area = next(iter(small.columns), None)
        sizes = None if weights is None else numbers(table, weights, area=area, minimum=0)
        return cls(small, *distinct_domains(table, by), sizes)

    def add(self, values: np.ndarray) -> np.ndarray:
        """Sum the last axis within each larger domain."""
        sums = [np.bincount(self.codes, row, len(self.large)) for row in np.atleast_2d(values)]
        return np.reshape(sums, (*values.shape[:-1], len(self.large)))

    def combine(self, values: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Weighted sums, in which an empty domain plays no part even if it has no estimate."""
        return self.add(np.where(shares > 0, values * shares, 0.0))

    def shares(self, indicator: str, combine: Any) -> np.ndarray:
        """What each domain's value is multiplied by in the larger domain's."""
        if adds_up(indicator, combine):
            return np.ones(len(self.codes))
        if self.weights is None:
            raise SpecificationError(
                f"{indicator!r} is an average, so each domain needs a weight. Give population= a "
                "table of the domains and weights= its column of population sizes (of exposures, "
                "for a rate)."
            )
        sizes = self.add(self.weights)
        if (sizes == 0).any():
            empty = listing(labels(self.large[sizes == 0]))
            raise DataError(f"The weights add to zero in {empty}. Correct them.")
        return self.weights / sizes[self.codes]


def _known(indicator: str) -> Indicator | None:
    """The built-in indicator of this name, which may end with the label of a poverty line."""
    plain = indicator.partition("_")[0]
    if plain in INDICATORS and INDICATORS[plain].needs_line:
        return INDICATORS[plain]
    if indicator in INDICATORS or indicator.startswith("quantile_"):
        return resolve_indicators(indicator, 1.0)[0]
    return None


def is_total(indicator: str) -> bool:
    return (known := _known(indicator)) is not None and known.is_total


def adds_up(indicator: str, combine: Any) -> bool:
    """Whether the indicator is summed over domains rather than averaged."""
    known = _known(indicator)
    if known is not None and not known.additive:
        raise SpecificationError(
            f"The {indicator!r} of a larger area does not follow from those of its parts. Estimate "
            "it for the larger areas directly, and leave it out here."
        )
    stated = combine.get(indicator) if isinstance(combine, Mapping) else combine
    if stated is not None:
        return choose({"mean": False, "total": True}, stated, "way to combine")
    if known is None:
        raise SpecificationError(
            f"It is not known how {indicator!r} combines over areas. If it is an average or a sum "
            f"over units, give combine={{{indicator!r}: 'mean'}} or 'total'."
        )
    return known.is_total


def _require_estimates(name: str, measure: Measure, groups: Nesting, shares: np.ndarray) -> None:
    if (absent := np.isnan(measure.estimate) & (shares > 0)).any():
        raise DataError(
            f"There is no estimate of {name!r} for {listing(labels(groups.small[absent]))}, so "
            "the larger area would be incomplete. Predict them with a model first."
        )


def aggregated(name: str, measure: Measure, groups: Nesting, shares: np.ndarray) -> Measure:
    """The indicator of the larger domains."""
    if measure.per_event is not None:
        return _of_counts(name, measure, measure.per_event, groups, shares)
    _require_estimates(name, measure, groups, shares)
    unreliable = groups.add(measure.unreliable * shares) > 0
    if measure.draws is not None:
        return Measure.from_draws(groups.combine(measure.draws, shares), unreliable)
    errors = measure.joint_errors()
    if errors is not None:
        errors = groups.combine(errors, shares)
        variance = np.mean(errors**2, axis=0)
    else:
        variance = groups.combine(measure.se**2, shares**2)
    scale = measure.scale
    if (groups.add(shares) > 1 + 1e-9).any():  # a sum leaves the range of its terms
        scale = Scale(0.0) if scale.low >= 0 else Scale()
    estimate = groups.combine(measure.estimate, shares)
    freedom = None
    if measure.freedom is not None:  # Satterthwaite (1946)
        doubt = groups.combine(measure.se**4 / measure.freedom, shares**4)
        freedom = np.divide(variance**2, doubt, out=np.full(len(doubt), np.inf), where=doubt > 0)
    return Measure(estimate, np.sqrt(variance), unreliable, scale, errors=errors, freedom=freedom)


def _of_counts(
    name: str, measure: Measure, per_event: np.ndarray, groups: Nesting, shares: np.ndarray
) -> Measure:
    """A sum of raw figures. A cell without cases, or without people, adds none."""
    bounded = measure.scale.high if (groups.add(shares) <= 1 + 1e-9).all() else np.inf
    shares = np.where(per_event > 0, shares, 0.0)
    _require_estimates(name, measure, groups, shares)
    estimate, variance = (
        groups.combine(measure.estimate, shares),
        groups.combine(measure.se**2, shares**2),
    )
    step = np.zeros(len(groups.large))
    np.maximum.at(step, groups.codes, per_event * shares)
    estimate[step == 0] = np.nan
    limits = partial(gamma_limits, estimate, variance, step, bounded)
    se, scale = np.sqrt(variance), Scale(0.0, bounded)
    return Measure(estimate, se, se == 0, scale, own_limits=limits, per_event=step)


def read_targets(target: Any, indicators: list[str], by: list[str]) -> dict[str, pd.DataFrame]:
    """For each indicator that has one, a table of the ``by`` columns, estimate and se."""
    if isinstance(target, Real):
        if len(indicators) > 1:
            raise SpecificationError(
                f"Say which indicator the target is for, as in {{{indicators[0]!r}: {target}}}."
            )
        target = {indicators[0]: target}
    if isinstance(target, Mapping):
        if by:
            raise SpecificationError(
                f"Targets by {listing(by)} come as a table, with a column for each indicator."
            )
        for name in set(target) - {*indicators, "total"}:
            raise SpecificationError(f"No indicator is {name!r}. {suggestion(name, indicators)}")
        target = pd.DataFrame([target])
    require_columns(target, by, what="the targets")
    if {"indicator", "estimate"} <= set(target.columns):
        if "zero_variance" in target and (flagged := target["zero_variance"].eq(True)).any():
            warn(
                f"The targets of {listing(dict.fromkeys(labels(target.loc[flagged, by])))} have no "
                "usable variance, so the result will look too precise there. Smooth their "
                "variances first, or benchmark to larger areas."
            )
        found = {
            name: rows[[*by, "estimate"]].assign(se=rows.get("se", 0.0))
            for name, rows in target.groupby("indicator", sort=False, observed=True)
        }
    else:
        found = {k: target[by].assign(estimate=v, se=0.0) for k, v in target.items() if k not in by}
    usable = {*indicators, "total"} if "mean" in indicators else set(indicators)
    if "mean" in found and "total" not in indicators:
        usable.discard("total")
    if not usable & set(found):
        raise SpecificationError(
            f"The targets are for {listing(found) or 'nothing'}, but the estimates are of "
            f"{listing(indicators)}. Give a table with a column named after each indicator."
        )
    return {name: table for name, table in found.items() if name in usable}


def align_target(table: pd.DataFrame, groups: Nesting) -> tuple[np.ndarray, np.ndarray]:
    """The target of each larger domain, and its standard error."""
    rows = locate(groups.large, table, what="the estimates", where="the targets")
    keys = list(groups.large.columns)
    locate(table[keys], groups.large, what="the targets", where="the estimates")
    area = next(iter(keys), None)
    value = numbers(table, "estimate", area=area)
    return value[rows], numbers(table, "se", area=area, minimum=0)[rows]


def _by_ratio(
    values: np.ndarray, current: np.ndarray, target: np.ndarray, groups: Nesting, _: np.ndarray
) -> np.ndarray:
    wrong = np.atleast_2d((current == 0) | (current * target < 0)).any(axis=0)
    if wrong.any():
        raise DataError(
            f"In {listing(labels(groups.large[wrong]))} the estimates (or some draws) add to zero "
            "or differ in sign from the target, so no ratio exists. Use method='difference'."
        )
    return values * (target / current)[..., groups.codes]


def _by_difference(
    values: np.ndarray,
    current: np.ndarray,
    target: np.ndarray,
    groups: Nesting,
    shares: np.ndarray,
) -> np.ndarray:
    return values + ((target - current) / groups.add(shares))[..., groups.codes]


ADJUSTMENTS: dict[str, Callable[..., np.ndarray]] = {
    "ratio": _by_ratio,
    "difference": _by_difference,
}


def benchmarked(
    name: str,
    measure: Measure,
    groups: Nesting,
    shares: np.ndarray,
    target: tuple[np.ndarray, np.ndarray],
    method: str,
) -> Measure:
    """The indicator, adjusted so that it aggregates to the target."""
    adjust = choose(ADJUSTMENTS, method, "benchmarking method")
    _require_estimates(name, measure, groups, shares)
    value, se = target
    if measure.draws is not None:
        current = groups.combine(measure.draws, shares)
        moving = value + se * _deviates(current)
        draws = adjust(measure.draws, current, moving, groups, shares)
        result = Measure.from_draws(draws, measure.unreliable)
    else:
        current = groups.combine(measure.estimate, shares)
        estimate = adjust(measure.estimate, current, value, groups, shares)
        shift, errors = estimate - measure.estimate, measure.joint_errors()
        result = replace(
            measure,
            estimate=estimate,
            se=np.hypot(measure.se, shift),
            errors=None if errors is None else errors + shift,
            own_limits=None,
            per_event=None,
        )
    low, high = measure.scale.low, measure.scale.high
    low = max(low, 0.0) if np.nanmin(measure.estimate) >= 0 else low
    high = min(high, INDICATORS[name].bounds[1]) if name in INDICATORS else high
    if (outside := (result.estimate < low) | (result.estimate > high)).any():
        warn(
            f"Benchmarking took {name!r} outside the range {low:g} to {high:g} in "
            f"{listing(labels(groups.small[outside]))}. Check the target, or try the other method."
        )
    return result


def _deviates(current: np.ndarray) -> np.ndarray:
    """Standardised draws of the aggregates, along which an uncertain target is made to vary.

    Reusing them keeps each domain's correlation with its aggregate, and needs no seed.
    """
    if len(current) < 2:
        return np.zeros_like(current)
    fixed = current.std(axis=0) <= 1e-12 * np.abs(current).max(axis=0)
    varying = np.where(fixed, np.random.default_rng(0).standard_normal(current.shape), current)
    return (varying - varying.mean(axis=0)) / varying.std(axis=0, ddof=1)
