"""The direct and classical estimates that a model's own data give."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.census.lines import Lines
from bayes_sae.data.columns import numbers
from bayes_sae.effects import IID
from bayes_sae.errors import SAEError, collected_warnings
from bayes_sae.estimates import Estimates
from bayes_sae.estimates.indicators import resolve_indicators
from bayes_sae.estimates.keys import locate
from bayes_sae.models.base import Fit
from bayes_sae.models.fay_herriot import FayHerriot
from bayes_sae.models.glmm import GLMM
from bayes_sae.models.glmm.domains import Domains
from bayes_sae.models.glmm.rates import fit_empirical_bayes
from bayes_sae.models.nested_error import NestedError
from bayes_sae.models.nested_error.census_means import names_a_mean
from bayes_sae.reporting.selection import Selection
from bayes_sae.survey import Survey

# What the direct estimates are, for the reader of a report.
DIRECT_NOTES: dict[type, str] = {
    FayHerriot: "The direct estimates are those that the model was given.",
    GLMM: "The direct estimates are each area's raw figures, from its own counts alone.",
    NestedError: "The direct estimates are each area's sample mean over units, with the model's "
    "survey weights if it has any. Their standard errors ignore clusters and strata. They do not "
    "match model estimates that were weighted, say by household size.",
}


def direct_estimates(fit: Any, estimates: Estimates) -> Estimates | None:
    """What each domain's own data say about the same indicators, if the fit's data can tell."""
    model, keys = getattr(fit, "model", None), estimates.keys
    if estimates.is_derived:
        return None
    if isinstance(model, FayHerriot) and _are_own_domains(model, estimates):
        moments = {
            k: (seen.direct, np.sqrt(seen.direct_variance)) for k, seen in model.outcomes.items()
        }
        return Estimates.from_moments(model.seen.keys, moments, n=model.seen.n, method="direct")
    if isinstance(model, GLMM) and fit.method != "raw":
        names = _comparable(fit, estimates)
        return model.fit("raw", seed=0).estimates(indicators=names, by=keys) if names else None
    if isinstance(model, NestedError) and keys == [model.area] and "mean" in estimates.indicators:
        return _sample_estimates(model, keys, None)
    return None


def _sample_estimates(model: NestedError, keys: list[str], size: Any, **asked: Any) -> Estimates:
    weights = np.ones(len(model.y)) if model.unit_weights is None else model.unit_weights
    table = model.whole_data[model.observed]
    weights = weights if size is None else weights * numbers(table, size)
    # Names that no column of the model can have.
    units = pd.DataFrame(table).assign(**{"`y`": model.y, "`w`": weights})
    return Survey(units, weights="`w`").direct("`y`", by=keys, **asked)


def census_baselines(
    fit: Any, estimates: Estimates, options: dict[str, Any]
) -> dict[str, Estimates]:
    """Direct and EB counterparts of ``fit.estimates(**options)``, where the model allows them."""
    model, line, keys = fit.model, options.get("poverty_line"), estimates.keys
    if not isinstance(model, NestedError) or "census" not in options or estimates.is_derived:
        return {}
    named = resolve_indicators(options.get("indicators"), 1.0)
    wanted = [each.name for each in named if each.additive]
    asked, found = {"indicators": wanted, "poverty_line": line}, {}
    # What a baseline cannot do, or warns of, is no fault of the fit.
    with collected_warnings(), suppress(SAEError):
        plain_line = not (Lines.of(line).labelled or Lines.of(line).relative)
        if wanted and plain_line and (model.unit_weights is not None or "total" not in wanted):
            name = "Direct, ignoring clusters"
            found[name] = _sample_estimates(model, keys, options.get("weights"), **asked)
    with collected_warnings(), suppress(SAEError):
        if wanted and keys and fit.method != "reml":
            shared = ("census", "weights", "count", "add_sample", "read_options")
            asked |= {name: options[name] for name in shared if name in options}
            simple: dict[str, Any] = {
                "formula": _without_added_means(model),
                "index": True,
                "effects": IID(),
                "residual_variance": "common",
                "errors": "normal",
                "priors": None,
            }
            model = NestedError(**model.arguments() | simple) if model.index else model
            plain = model.fit("reml", seed=fit.seed)
            found["EB, 30 replicates"] = plain.estimates(by=keys, replicates=30, **asked)
    return {name: each for name, each in found.items() if _within(each, estimates)}


def _without_added_means(model: NestedError) -> str:
    """The means that an adaptive model appends may be collinear without their priors."""
    added = {name for table in model.area_tables for name in table.columns} & {*model.priors}
    terms = model.formula.split(" + ")
    while terms[-1] in added and names_a_mean(terms[-1]):
        terms.pop()
    return " + ".join(terms)


def _within(other: Estimates, estimates: Estimates) -> bool:
    rows = locate(other.domains, estimates.domains, what="", where="", missing_ok=True)
    return bool((rows >= 0).all())


def classical_estimates(fit: Fit[Any], estimates: Estimates) -> dict[str, Estimates]:
    """The usual classical counterpart, by name, where it needs no census and is quick."""
    model = fit.model
    if estimates.is_derived:
        return {}
    if isinstance(model, FayHerriot) and fit.method != "reml":
        if (
            len(model.outcomes) > 1
            or model.likelihood != "normal"
            or not _are_own_domains(model, estimates)
        ):
            return {}
        # Correlated effects cost the cube of the number of areas, so the baseline has none.
        dropped = ("effects", "priors", "link", "sampling_variance")
        plain = {k: v for k, v in model.arguments().items() if k not in dropped}
        return {"EBLUP, independent effects": FayHerriot(**plain).fit("reml", seed=0).estimates()}
    if isinstance(model, GLMM) and fit.method not in ("raw", "empirical_bayes"):
        if not (names := _comparable(fit, estimates)):
            return {}
        smoothed = fit_empirical_bayes(model, 0)
        return {
            "Empirical Bayes, no covariates": smoothed.estimates(
                indicators=names, by=estimates.keys
            )
        }
    return {}


def alike(other: Estimates, estimates: Estimates) -> Estimates:
    """Another method's estimates, per as many people as these are."""
    wanted = estimates.per and not other.per and any(map(other.is_per_person, other.indicators))
    return other.scaled(estimates.per) if wanted else other


def aligned(other: Estimates, chosen: Selection, what: str) -> pd.DataFrame:
    """Another method's estimate, se, cv and n in the rows of a selection; NaN where it has none."""
    table, keys = (
        Selection.of(alike(other, chosen.estimates), chosen.indicator).table,
        chosen.estimates.keys,
    )
    where = f"the {what} estimates"
    rows = locate(chosen.table[keys], table, what="the estimates", where=where, missing_ok=True)
    if (rows < 0).all():
        locate(chosen.table[keys], table, what="the estimates", where=where)
    columns = {c: table[c].to_numpy(dtype=float, na_value=np.nan) for c in ("estimate", "se", "n")}
    found = pd.DataFrame(columns).assign(cv=table["cv"].where(table["se"] > 0))
    return found.reindex(rows).set_axis(chosen.table.index)


def exposures(fit: Any, chosen: Selection) -> tuple[np.ndarray, str] | None:
    """For a model of counts, each domain's observed exposure or trials, and their name."""
    model, keys = getattr(fit, "model", None), chosen.estimates.keys
    if not (
        isinstance(model, GLMM) and model.size_column and keys and set(keys) <= set(model.data)
    ):
        return None
    domains, likelihood = Domains.of(model, keys, None), model.likelihood
    sizes = np.bincount(domains.index[likelihood.rows], likelihood.sizes, len(domains.keys))
    rows = locate(chosen.table[keys], domains.keys, what="", where="the data", missing_ok=True)
    return np.append(sizes, 0.0)[
        rows
    ], f"{'Trials' if model.trials else 'Exposure'} ({model.size_column})"


def _are_own_domains(model: FayHerriot, estimates: Estimates) -> bool:
    same = set(estimates.keys) == {model.area, *model.by}
    return same and not set(model.outcomes).isdisjoint(estimates.indicators)


def _comparable(fit: Any, estimates: Estimates) -> list[str]:
    """A count over a census is not the count in the sample, though a rate is comparable."""
    keys = estimates.keys
    if not keys or not set(keys) <= set(fit.model.whole_data):
        return []
    names = [name for name in estimates.indicators if name in ("rate", "count", "mean")]
    sized = [
        name for name in names if name == "count" or (name == "mean" and fit.model.size_column)
    ]
    for name in sized:
        chosen = Selection.of(estimates, name)
        own = aligned(fit.estimates(indicators=name, by=keys), chosen, "fit's own")["estimate"]
        if not np.allclose(own, chosen.column("estimate"), equal_nan=True):
            names.remove(name)
    return names
