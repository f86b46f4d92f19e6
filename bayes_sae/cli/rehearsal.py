"""Finding, before the fit, what would otherwise fail only after it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.census.area_table import JoinedSource
from bayes_sae.census.lines import Lines
from bayes_sae.census.source import Source
from bayes_sae.cli.analysis import Analysis
from bayes_sae.cli.arguments import blamed
from bayes_sae.data.columns import domains, numbers, require_columns
from bayes_sae.data.ids import id_codes, match_ids, sorted_ids
from bayes_sae.errors import DataError, SAEWarning, SpecificationError, listing
from bayes_sae.estimates import Estimates
from bayes_sae.estimates.keys import as_names
from bayes_sae.models.prediction import NEW_ROWS
from bayes_sae.spatial.shapes import area_shapes

_LEAST = {"seed": 0, "draws": 10, "tune": 10, "chains": 1, "replicates": 2, "simulations": 1}
_CENSUS_ONLY = ("count", "weights", "poverty_line", "read_options", "predictive", "draws")


@dataclass(frozen=True)
class Preview:
    """What the estimates will hold. With a census, ``domains`` has only the default keys."""

    domains: pd.DataFrame
    indicators: list[str]
    exposure: str | None = None


def rehearse(analysis: Analysis, *, whole_census: bool) -> Preview:
    """Check the options and the census, and try the later steps on placeholder estimates."""
    _check_ranges(analysis.fit_options, "[fit]")
    _check_ranges(analysis.options, "[estimates]")
    options, model = analysis.options, analysis.model
    with blamed("[estimates]"):
        stray = [name for name in _CENSUS_ONLY if options.get(name)]
        preview = _PREVIEWS.get(type(model).__name__, _own_rows)(analysis)
        if "census" in options:
            found = _scan(analysis, preview, whole_census)
            preview = Preview(found, preview.indicators)
        elif stray and hasattr(model, "response_family"):
            raise SpecificationError(f"{listing(stray)} can be used only with a census.")
        draws = dict.fromkeys(preview.indicators, np.full((2, len(preview.domains)), 0.5))
        placeholder = Estimates.from_draws(preview.domains, draws, method=analysis.method)
        placeholder.to_frame(**analysis.layout)
    if whole_census or "census" not in options:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SAEWarning)  # They would be about the placeholders.
            analysis.finish({"": placeholder})
    if analysis.prediction:
        with blamed("[predict]"):
            rows = analysis.prediction["rows"]
            if hasattr(model, "completed"):
                rows = model.completed(rows, NEW_ROWS)
            needed = [model.area, *(c for term in _terms(analysis) for c in term.columns)]
            require_columns(rows, needed, what=NEW_ROWS)
            model.design.build(rows, what=NEW_ROWS)  # type: ignore[attr-defined]
    if analysis.shapes is not None and "shapes" in analysis.file.data:
        with blamed("[data] shapes"):
            known = area_shapes(analysis.shapes, model.area)[0]
            wanted = preview.domains if model.area in preview.domains else model.data
            match_ids(sorted_ids(wanted[model.area]), known, where="the shapes")
    return preview


def _check_ranges(options: dict[str, Any], where: str) -> None:
    for name, least in _LEAST.items():
        if options.get(name, least) < least:
            raise SpecificationError(
                f"{where} {name} must be {least} or more, not {options[name]}."
            )
    if not 0 < options.get("target_accept", 0.5) < 1:
        raise SpecificationError(f"{where} target_accept must lie between 0 and 1, such as 0.95.")


def _own_rows(analysis: Analysis) -> Preview:
    model = analysis.model
    by = analysis.options.get("by")
    keys = [model.area, *getattr(model, "by", [])] if by is None else as_names(by)
    return Preview(
        _distinct(getattr(model, "whole_data", model.data), keys),
        list(getattr(model, "outcomes", ["mean"])),
    )


def _counts(analysis: Analysis) -> Preview:
    from bayes_sae.models.glmm.domains import Domains, default_keys, indicator_names

    model: Any = analysis.model
    wanted = analysis.options.get("indicators")
    names = indicator_names(model, wanted)
    if "census" in analysis.options:
        return Preview(pd.DataFrame(columns=default_keys(model)), names, model.size_column)
    return Preview(Domains.of(model, analysis.options.get("by"), wanted).keys, names)


def _units(analysis: Analysis) -> Preview:
    from bayes_sae.models.nested_error.requests import CensusRequest, MeansRequest, Running

    model: Any = analysis.model
    get, running = analysis.options.get, Running(0, None, False)
    if "means" in analysis.options:
        if "census" in analysis.options:
            raise SpecificationError("Give either census or means, not both.")
        means = MeansRequest.of(model, get("means"), get("size"), get("indicators"), running)
        return Preview(means.domains, [each.name for each in means.indicators])
    asked = get("census"), get("by"), get("indicators"), get("add_sample")
    request = CensusRequest.of(model, *asked, {"poverty_line": get("poverty_line")}, running)
    names = [each.name for each in request.indicators]
    if "census" in analysis.options:
        return Preview(pd.DataFrame(columns=[model.area]), names)
    return Preview(_distinct(request.census, as_names(request.levels[0])), names)


_PREVIEWS: dict[str, Callable[[Analysis], Preview]] = {"GLMM": _counts, "NestedError": _units}


def _distinct(table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    return domains(table, keys)[0] if keys else pd.DataFrame({"domain": ["all"]})


def _scan(analysis: Analysis, preview: Preview, whole: bool) -> pd.DataFrame:
    """Check the census's columns and values, and give the domains of the first level."""
    model: Any = analysis.model
    get, area = analysis.options.get, model.area
    levels = [
        list(preview.domains) if by is None else as_names(by) for by in analysis.levels.values()
    ]
    if not levels:
        raise SpecificationError("by names no level. For the whole census, give by = [].")
    designs = list(filter(None, [model.design, getattr(model, "variance_design", None)]))
    effects = [column for term in _terms(analysis) for column in term.on]
    ids = list(dict.fromkeys([area, *chain(*levels), *effects]))
    rules: list[tuple[Any, dict[str, Any]]] = [
        (get("weights"), {"positive": True}),
        *((column, {"positive": True}) for column in Lines.of(get("poverty_line")).columns),
        (getattr(model, "scale_factors", None), {"positive": True}),
        (get("count"), {"minimum": 0, "whole": True}),
        (preview.exposure, {"minimum": 0}),
    ]
    amounts = {column: rule for column, rule in rules if isinstance(column, str)}
    columns = [*ids, *amounts, *(column for design in designs for column in design.columns)]
    columns += [column for term in _terms(analysis) for column in term.columns]
    derived = getattr(model, "derived", {})
    columns = [column for column in columns if column not in derived]
    tables = getattr(model, "area_tables", ())
    source = JoinedSource(Source(get("census"), options=get("read_options")), tables)
    seen = []
    for batch in islice(chain.from_iterable(source.parts(columns)), None if whole else 1):
        with batch.blamed() as table:
            table = model.completed(table, "the census") if derived else table
            for design in designs:
                design.build(table, dtype=np.float32)
            for column, rule in amounts.items():
                numbers(table, column, area=area, **rule)
            for column in ids:
                id_codes(table[column], column)
            seen.append(_distinct(table, levels[0]))
    if not seen:
        raise DataError("The census has no rows.")
    return _distinct(pd.concat(seen, ignore_index=True), levels[0])


def _terms(analysis: Analysis) -> list[Any]:
    """The effects whose columns the census must have."""
    model: Any = analysis.model
    return model.terms if hasattr(model, "terms") else model.latent.predictor.terms
