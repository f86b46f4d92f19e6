"""Indicators of every domain of a census, for each draw of a fitted model."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.census.aggregation import Aggregation
from bayes_sae.census.area_table import JoinedSource, joined
from bayes_sae.census.cells import (
    Cells,
    add_observed,
    sample_sizes,
    scan_cells,
    warn_of_absent_areas,
)
from bayes_sae.census.lines import Lines
from bayes_sae.census.linking import LEAST_SHARE, Unsampled
from bayes_sae.census.median import national_median
from bayes_sae.census.model import CensusModel
from bayes_sae.census.predictor import CensusPredictor, StudentT
from bayes_sae.census.source import Source
from bayes_sae.census.streams import KeyHasher, labels
from bayes_sae.census.transforms import Log
from bayes_sae.data.columns import domains, require_columns
from bayes_sae.errors import DataError, FitError, SpecificationError, choose, listing, plural, warn
from bayes_sae.estimates.indicators import Gini, Indicator, Mean


@dataclass(frozen=True, eq=False)
class DomainDraws:
    """One level of aggregation: its key columns, and (draws, domains) values by indicator.

    ``n`` counts the survey's rows (NaN where unknown), and ``size`` sums the weights.
    """

    domains: pd.DataFrame
    draws: dict[str, np.ndarray]
    n: np.ndarray
    size: np.ndarray


def census_draws(
    predictor: CensusPredictor,
    census: Any,
    *,
    levels: Sequence[Sequence[str]] | None = None,
    indicators: Any = None,
    poverty_line: Any = None,
    weights: str | None = None,
    count: str | None = None,
    survey: pd.DataFrame | None = None,
    observed: str | None = None,
    linked: str | None = None,
    mode: str = "predictive",
    simulations: int = 50,
    seed: int = 0,
    scheduler: Any = None,
    progress: bool | None = None,
    batch_rows: int = 131_072,
    read_options: Mapping[str, Any] | None = None,
) -> list[DomainDraws]:
    """Aggregate a predictor over a census, giving one result for each level.

    Parameters
    ----------
    census
        A DataFrame, a CSV, Stata or Parquet file, or a folder of them, in any row order.
    levels
        The key columns of each level; ``[]`` is the whole census. By default, the area.
    poverty_line
        A number, a column, or words such as ``"60% of median"``; or a list or dict of these.
    weights, count
        Census columns: the weight of a unit (its household size), and the number of
        independent units that a row stands for.
    survey
        The sampled rows. They give ``n``, and a warning of areas that the census lacks.
    observed
        The survey's column of untransformed responses, if the census holds only the units that
        were not sampled. These values are then added as they are.
    linked
        If the census holds the sampled units too, each takes the place of a record like it.
        ``"always"`` insists on that. ``"where possible"`` does without the observed values if some
        unit has no such record, or if they are too few to matter.
    mode
        ``"predictive"`` draws effects and unit noise. ``"conditional"`` draws effects and
        averages over unit noise. ``"expected"`` averages over both, as EB does.
    simulations
        Monte Carlo replicates per draw for an average that has no closed form.
    """
    area = predictor.area
    levels = [[area]] if levels is None else [_key_columns(level) for level in levels]
    lines = Lines.of(poverty_line)
    wanted = lines.indicators(indicators)
    choose(dict.fromkeys(["predictive", "conditional", "expected"]), mode, "mode")
    _check_arguments(levels, weights, count, simulations, batch_rows)
    if observed is not None and survey is None:
        raise SpecificationError("Observed values come from the survey, so give survey= too.")
    lines = lines if any(i.needs_line for i in wanted) else Lines()
    model = CensusModel(predictor, weights, count, lines)
    _warn_of_infinite_means(model, wanted)
    source: Any = JoinedSource(Source(census, batch_rows, read_options), predictor.covariates)
    running = {"scheduler": scheduler, "progress": progress}

    columns = [area, *sorted({column for level in levels for column in level} - {area})]
    cells, parts = scan_cells(model, source, columns, len(wanted), **running)
    if survey is not None:
        warn_of_absent_areas(survey[area], cells.table[area], "the census")
    if survey is not None and linked:
        if rest := _unsampled(model, source, cells, survey, always=linked == "always"):
            source, emptied = rest, replace(cells, sums=0 * cells.sums)
            cells, parts = scan_cells(model, source, columns, len(wanted), emptied, **running)
        else:
            observed = None
    cells, known = add_observed(model, cells, survey, observed)
    if lines.relative:
        median = national_median(model, cells, known, mode, seed, source, parts, **running)
        model = CensusModel(predictor, weights, count, lines.given(median))
    for line in model.lines.lines:
        if line.column is None:
            model.check_lines(line.level)
    tables = [
        domains(cells.table, level) if level else (pd.DataFrame(index=[0]), 0 * cells.units)
        for level in levels
    ]
    codes = [code for _, code in tables]
    job = Aggregation(model, wanted, cells, known, codes, mode, simulations, seed)
    results = []
    for (keys, code), draws in zip(tables, job.run(source, parts, **running), strict=True):
        n = sample_sizes(survey, cells, keys, code, area)
        keys = keys if len(keys.columns) else pd.DataFrame({"domain": ["all"]})
        results.append(_checked(DomainDraws(keys, draws, n, np.bincount(code, cells.weight))))
    return results


def census_estimates(
    predictor: CensusPredictor, census: Any, *, by: Any = None, method: str, **options: Any
) -> Any:
    """`census_draws` as `Estimates`; a dict of them if ``by`` is a dict of levels."""
    from bayes_sae.estimates import Estimates

    named = by if isinstance(by, Mapping) else {"": predictor.area if by is None else by}
    results = census_draws(predictor, census, levels=list(named.values()), **options)
    estimates = {
        name: Estimates.from_draws(result.domains, result.draws, n=result.n, method=method)
        for name, result in zip(named, results, strict=True)
    }
    return estimates if isinstance(by, Mapping) else estimates[""]


def _unsampled(
    model: CensusModel, source: JoinedSource, cells: Cells, survey: pd.DataFrame, *, always: bool
) -> Unsampled | None:
    """The census without the sampled units."""
    area, predictor, count = model.predictor.area, model.predictor, model.sources["count"]
    sizes = pd.Series(cells.units).groupby(KeyHasher(cells.table)([area])).sum()
    sampled = pd.Series(KeyHasher(survey)([area]))
    shares = (sampled.value_counts() / sizes).dropna()
    if not len(shares) or not (always or shares.median() >= LEAST_SHARE):
        return None
    effects = [effect.given for effect in model.keyed]
    ids = [*cells.table.columns, *(c for effect in effects for c in effect.on), *model.categories]
    amounts = [column for column in dict.fromkeys(model.columns) if column not in [*ids, count]]
    try:
        survey = survey[sampled.isin(sizes.index).to_numpy()]
        survey = joined(survey, predictor.covariates, [*ids, *amounts], what="the survey")
        require_columns(
            survey, [*ids, *amounts], what="the survey, which is matched to the census,"
        )
        rest = Unsampled(source, survey, list(dict.fromkeys(ids)), amounts, count)
        if unmatched := rest.unmatched():
            raise DataError(
                f"{unmatched:,} of the survey's {len(survey):,} units have no census record with "
                f"the same {listing(dict.fromkeys([*ids, *amounts]))}. Give add_sample=False, "
                "which predicts every record."
            )
    except DataError:
        if always:
            raise
        return None
    return rest


def _key_columns(level: Any) -> list[str]:
    columns = list(level) if isinstance(level, list | tuple) else [level]
    if not all(isinstance(column, str) for column in columns) or len(set(columns)) < len(columns):
        raise SpecificationError(
            f"by must name a column or a list of distinct columns, not {level!r}. For several "
            "levels give a dict, as in by={'districts': 'district', 'country': []}."
        )
    return columns


def _check_arguments(levels: Any, weights: Any, count: Any, simulations: Any, rows: Any) -> None:
    if not levels:
        raise SpecificationError("by names no level. For the whole census, give by=[].")
    for name, column in {"weights": weights, "count": count}.items():
        if column is not None and not isinstance(column, str):
            raise SpecificationError(
                f"{name} must be the name of a census column, not a {type(column).__name__}."
            )
    for name, number in {"simulations": simulations, "batch_rows": rows}.items():
        if not isinstance(number, numbers.Integral) or int(number) < 1:
            raise SpecificationError(f"{name} must be a positive whole number, not {number!r}.")


def _warn_of_infinite_means(model: CensusModel, indicators: list[Indicator]) -> None:
    units = model.residuals
    exposed = [i.name for i in indicators if isinstance(i, Mean | Gini)]
    if exposed and units and isinstance(units.noise, StudentT) and isinstance(units.transform, Log):
        warn(
            "With Student-t errors on the log scale the response has no finite mean, so a few "
            f"extreme units can dominate {listing(exposed)}. Quantiles and poverty measures are "
            "not affected."
        )


def _checked(result: DomainDraws) -> DomainDraws:
    """Leave out domains with nobody in them, and refuse values that are not numbers."""
    kept = result.size > 0
    if not kept.all():
        warn(
            f"The counts are all zero in {plural(int((~kept).sum()), 'domain')}, left out of the "
            f"estimates: {listing(labels(result.domains[~kept]))}."
        )
        result = DomainDraws(
            result.domains[kept].reset_index(drop=True),
            {name: values[:, kept] for name, values in result.draws.items()},
            result.n[kept],
            result.size[kept],
        )
    for name, values in result.draws.items():
        bad = ~np.isfinite(values).all(axis=0)
        if bad.any():
            raise FitError(
                f"{name!r} is infinite or undefined in {plural(int(bad.sum()), 'domain')}: "
                f"{listing(labels(result.domains[bad]))}. Look there for census covariates far "
                "outside the survey's range or for exposures that are all zero. A negative "
                "Box–Cox power also gives infinite means, though not infinite quantiles."
            )
    return result
