"""Figures made from several domains of one area: standardised rates, contrasts and trends."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.data.columns import domains, numbers, require_columns
from bayes_sae.data.ids import id_keys, match_ids
from bayes_sae.errors import DataError, SpecificationError, choose, listing, plural
from bayes_sae.estimates.aggregation import Nesting
from bayes_sae.estimates.keys import labels, locate
from bayes_sae.estimates.measure import SCALES, Measure, Scale
from bayes_sae.estimates.standards import standard_name, standard_people

RISK, RATIO, DIFFERENCE, CHANGE = "relative risk", "ratio", "difference", "annual change"


def others(table: pd.DataFrame, columns: list[str]) -> tuple[pd.DataFrame, np.ndarray]:
    """The distinct values of the keys other than ``columns``, and each row's among them."""
    for column in columns:
        if column not in table.columns:
            raise SpecificationError(
                f"The estimates are by {listing(table.columns) or 'nothing'}, and not by "
                f"{column!r}. Ask for them by that too, as in estimates(by=[..., {column!r}])."
            )
    return domains(table, [key for key in table.columns if key not in columns])


def _require_complete(
    large: pd.DataFrame, codes: np.ndarray, bands: pd.DataFrame, band: np.ndarray
) -> None:
    present = np.zeros((len(large), len(bands)), bool)
    present[codes, band] = True
    if not present.all():
        rows, columns = np.nonzero(~present)
        raise DataError(
            f"There is no estimate for {plural(len(rows), 'cell')} of {listing(bands.columns)}: "
            f"{listing(labels(large)[rows] + ' × ' + labels(bands)[columns])}. Give the model a "
            "row for each, with a population and a count of 0 if nobody is there."
        )


def standardising(
    table: pd.DataFrame, columns: list[str], standard: Any, weights: str | None, ages: Any
) -> Nesting:
    """The domains without ``columns``, with the standard's people as each cell's weight."""
    (large, codes), (bands, band) = others(table, columns), domains(table, columns)
    _require_complete(large, codes, bands, band)
    if isinstance(standard, str):
        if len(columns) > 1 or weights is not None:
            raise SpecificationError(
                "A built-in standard takes one column of ages, and no weights=."
            )
        people = standard_people(standard_name(standard), bands[columns[0]], ages)
    else:
        what = "the standard population"
        require_columns(standard, columns, what=what)
        if weights is None or ages is not None:
            raise SpecificationError(
                "With a table as the standard, name its column of people in weights=, and leave "
                "ages= out."
            )
        rows = locate(bands, standard, what="the estimates", where=what)
        locate(standard[columns], bands, what=what, where="the estimates")
        people = numbers(standard, weights, minimum=0)[rows]
    return Nesting(table, large, codes, people[band].astype(float))


def pairs(
    table: pd.DataFrame, column: str, a: Any, b: Any
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The domains without ``column``, and the row of each at ``a`` and at ``b``."""
    (large, codes), (levels, level) = others(table, [column]), domains(table, column)
    at = match_ids([a, b], levels[column], what="the contrast", where=f"{column!r}", noun="value")
    if at[0] == at[1]:
        raise SpecificationError(f"A contrast needs two different values of {column!r}.")
    kept = np.isin(level, at)
    _require_complete(large, codes[kept], levels.iloc[at], (level[kept] == at[1]).astype(int))
    first, second = (np.flatnonzero(level == k)[np.argsort(codes[level == k])] for k in at)
    return large, first, second


def contrasted(measure: Measure, first: np.ndarray, second: np.ndarray, kind: str) -> Measure:
    """Draw by draw; or by the delta method, on the log scale for a ratio."""
    ratio = choose({RATIO: True, DIFFERENCE: False}, kind, "kind of contrast")
    unreliable = measure.unreliable[first] | measure.unreliable[second]
    values = measure.estimate if measure.draws is None else measure.draws
    a, b = values[..., first], values[..., second]
    if ratio and ((a < 0) | (b < 0) | ((b == 0) & (measure.draws is not None))).any():
        raise DataError("A ratio needs values above zero, in every draw. Use kind='difference'.")
    b = np.where(b == 0, np.nan, b) if ratio else b
    value = a / b if ratio else a - b
    base = None if ratio else np.abs(measure.estimate[[first, second],]).mean(axis=0)
    if measure.draws is not None:
        return replace(Measure.from_draws(value, unreliable), base=base)
    slopes = (1 / b, -value / b) if ratio else (1.0, -1.0)
    se, errors = np.hypot(slopes[0] * measure.se[first], slopes[1] * measure.se[second]), None
    if (joint := measure.joint_errors()) is not None:
        errors = slopes[0] * joint[:, first] + slopes[1] * joint[:, second]
        se = np.sqrt(np.mean(errors**2, axis=0))
    freedom = None if measure.freedom is None else np.minimum(*measure.freedom[[first, second],])
    scale = SCALES["log" if ratio else "identity"]
    return Measure(value, se, unreliable, scale, errors=errors, freedom=freedom, base=base)


def years_of(periods: pd.Series) -> np.ndarray:
    """Numbers as they are; dates, periods and spans such as "2015–2019" in years."""
    values = periods.tolist()
    if all(isinstance(value, pd.Period) for value in values):
        values = [value.start_time + (value.end_time - value.start_time) / 2 for value in values]
    if all(hasattr(value, "toordinal") for value in values):
        return np.array([value.toordinal() for value in values]) / 365.2425
    found = pd.Series(id_keys(periods)).str.extract(
        r"^(\d{1,4}(?:\.\d+)?)(?:\s*[-–—/]\s*(\d{4}))?$"
    )
    if found[0].isna().any():
        raise DataError(
            f"The values of {periods.name!r} ({listing(periods.unique())}) are not years, dates or "
            "spans of years. Convert them with pandas.to_datetime, or give the year."
        )
    return found.astype(float).mean(axis=1).to_numpy()


def trend(measure: Measure, groups: Nesting, years: np.ndarray) -> Measure:
    """exp(b) − 1, where b is the least-squares slope of the logarithm on time."""
    centred = years - (groups.add(years) / np.bincount(groups.codes))[groups.codes]
    if (lone := groups.add(centred**2) == 0).any():
        raise DataError(
            f"A trend needs two periods, and {listing(labels(groups.large[lone]))} has one."
        )
    slopes = centred / groups.add(centred**2)[groups.codes]
    values = measure.estimate if measure.draws is None else measure.draws
    if (bad := ~np.atleast_2d(values > 0).all(axis=0)).any():
        raise DataError(
            f"An annual change needs values above zero, which {listing(labels(groups.small[bad]))} "
            "lack. Use the smoothed rates of a model, or longer periods."
        )
    change, unreliable = (
        np.expm1(groups.add(slopes * np.log(values))),
        groups.add(measure.unreliable) > 0,
    )
    span = pd.Series(years).groupby(groups.codes).agg(np.ptp).to_numpy()
    if measure.draws is not None:
        found = Measure.from_draws(change, unreliable)
        return replace(found, base=(1 + found.estimate) / span)
    variance, errors = groups.add((slopes * measure.cv) ** 2), measure.joint_errors()
    if errors is not None:
        errors = groups.add(slopes * errors / values)
        variance, errors = np.mean(errors**2, axis=0), errors * (1 + change)
    se, base = (1 + change) * np.sqrt(variance), (1 + change) / span
    return Measure(change, se, unreliable, Scale(-1.0), errors=errors, base=base)


def multiplied(measure: Measure, factor: float) -> Measure:
    """The same figures in another unit."""
    scale, limits = measure.scale, measure.limits
    changes: dict[str, Any] = {
        name: None if (values := getattr(measure, name)) is None else values * factor
        for name in ("estimate", "se", "draws", "errors", "per_event", "base")
    }
    wider = Scale(
        scale.low * factor,
        scale.high * factor,
        lambda value: scale.link(value / factor),
        lambda link: scale.inverse(link) * factor,
        lambda value: scale.slope(value / factor) / factor,
    )
    return replace(measure, scale=wider, own_limits=lambda level: limits(level) * factor, **changes)
