"""Putting the page together."""

import base64
import hashlib
import os
from importlib.resources import files
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from bayes_sae.data.columns import require_columns
from bayes_sae.errors import SpecificationError, listing, plural
from bayes_sae.estimates import Estimates
from bayes_sae.files import atomic
from bayes_sae.models.base import Fit
from bayes_sae.reporting.classes import NO_ESTIMATE
from bayes_sae.reporting.outlines import own_shapes
from bayes_sae.reporting.report import checks, results, summary
from bayes_sae.reporting.report.agreement import Agreement
from bayes_sae.reporting.report.atlas import Atlas, colouring
from bayes_sae.reporting.report.effects import effect_pictures
from bayes_sae.reporting.report.parts import optional
from bayes_sae.reporting.report.provenance import Inputs, provenance
from bayes_sae.reporting.selection import Selection, as_estimates, names_in, require_fit

# A browser takes too long over more rows than this, in all of a page's tables.
MOST_ROWS = 60_000


def write_report(
    fit: Fit[Any],
    path: str | os.PathLike[str],
    *,
    estimates: Estimates | None = None,
    shapes: Any = None,
    cross_check: Any = None,
    inputs: Inputs = None,
    title: str | None = None,
    names: Any = None,
    level: float = 0.95,
    max_cv: float = 0.2,
    per: float | None = None,
    validation: pd.DataFrame | None = None,
) -> None:
    """Write one HTML page that works offline and prints well. ``fit.report`` calls this.

    Parameters
    ----------
    fit : Fit
    path : str or path
    estimates : Estimates, optional
        By default ``fit.estimates()``. Give those from a census, or benchmarked ones.
    shapes : GeoDataFrame, optional
        For the map, matched by id. The default is the shapes in the fit's data, if any.
    cross_check : dict or False, optional
        Other methods' `Estimates` by name, the direct ones first. The default is what the fit's
        own data give.
    inputs : list of paths, optional
        Files whose checksums to record, or a dict of checksums by path.
    title : str, optional
    names : str, Series or dict, optional
        The areas' names: a column of the shapes (by default ``name``, in any case), or by id.
    level, max_cv, per : float
        As in ``Estimates.to_frame``.
    validation : DataFrame, optional
        The result of ``Survey.validate``.
    """
    require_fit(fit)
    if validation is not None:
        require_columns(validation, ["rmse", "coverage"], what="validation=")
    record = provenance(fit, inputs)
    notes, response = summary.cautions(fit), fit.model.formula.split("~")[0].strip()
    found = None if estimates is None else as_estimates(estimates)
    if found is None:
        with optional(notes, "Estimates"):  # A unit-level fit has none without a census.
            found = fit.estimates()
    atlas, panels = None, []
    if found is not None:
        if shapes is not None:
            atlas = Atlas.of(shapes, found)
        elif (shapes := own_shapes(fit)) is not None and fit.model.area in found.keys:
            with optional(notes, "Map", heed=False):
                atlas = Atlas.of(shapes, found)
        if atlas and atlas.absent:
            lacking = plural(len(atlas.absent), "area")
            notes.append(f"The map has no shape for {lacking}: {listing(atlas.absent)}.")
        area = atlas.key if atlas else fit.model.area
        area = area if area in found.keys else next(iter(found.keys), None)
        if isinstance(names, str | None) and atlas:
            names = names_in(shapes, atlas.key, names)
        elif isinstance(names, str):
            raise SpecificationError(
                f"names={names!r} is a column of the shapes, and there are none. Give the names "
                "by id, such as table.set_index('id')['name']."
            )
        names = names.rename_axis(area) if isinstance(names, pd.Series) else names
        agreement = Agreement.of(fit, found, cross_check, max_cv)
        most = MOST_ROWS // len(found.indicators)
        for indicator in found.indicators:
            chosen = Selection.of(found, indicator, level=level, max_cv=max_cv, per=per)
            panel = {
                "title": chosen.title,
                "words": results.in_words(chosen, level, names, response),
                "headlines": results.headlines(chosen, max_cv),
                "map": colouring(chosen, max_cv) if atlas else None,
                "intervals": checks.intervals(chosen, names, level, max_cv),
                "table": results.listing_of(chosen, level, names, area, most),
                "agreement": agreement.section(chosen),
            }
            panels.append(panel)
    checked = checks.checks(fit, found and found.lines, validation)
    page = _render(
        title=title or f"Small area estimates: {response}",
        description=summary.description(fit),
        verdict=summary.verdict(fit, found.cautions if found else [], checked["findings"]),
        estimates=found,
        notes=notes,
        atlas=atlas,
        panels=panels,
        model=summary.specification(fit, level),
        checks=checked,
        effects=effect_pictures(fit, level),
        settings=summary.settings(fit),
        record=record,
        rows=plural(len(fit.model.data), "row"),
        level=f"{100 * level:g}%",
        max_cv=f"{100 * max_cv:g}%",
    )
    with atomic(path) as scratch:
        scratch.write_bytes(page.encode(errors="replace"))


def _render(**content: Any) -> str:
    folder = files(__package__) / "page"
    style, script = ((folder / name).read_text("utf-8") for name in ("report.css", "report.js"))
    templates = Environment(
        loader=PackageLoader(__package__, "page"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    # The page's policy lets this one script run, and nothing be fetched.
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return templates.get_template("report.html").render(
        style=style, script=script, digest=digest, no_estimate=NO_ESTIMATE, **content
    )
