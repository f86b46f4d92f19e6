"""What `NestedError.adaptive` chooses, from the survey and one pass over the census."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from bayes_sae.census.source import Source
from bayes_sae.data.columns import domains
from bayes_sae.data.design import INTERCEPT
from bayes_sae.effects import IID, Effect, Varying
from bayes_sae.effects.term import bind_effects
from bayes_sae.frequentist.nested_error.sample import Grouping
from bayes_sae.latent.shrinkage import SIGMA
from bayes_sae.models.nested_error.census_means import Reduced, reduced_means
from bayes_sae.models.nested_error.index import INDEX, SCALE
from bayes_sae.models.nested_error.rough import RoughFit
from bayes_sae.models.nested_error.variances import SPREAD
from bayes_sae.priors import Prior

if TYPE_CHECKING:
    from bayes_sae.models.nested_error.model import NestedError

# Slopes and variances by area are learned from areas that have this many units, if as many do.
_LEAST_UNITS, _LEAST_AREAS = 3, 5
# They are left out where areas have ample units, and their spread between areas is shown, with 95%
# confidence, to be below this share of the residual SD. They are most of a large survey's cost.
_AMPLE, _NEGLIGIBLE = 40, 0.07
# A spread of this share of the residual SD is large.
_LARGE = 0.3


def adapted(
    plain: NestedError,
    census: Any,
    priors: Mapping[str, Any] | None,
    count: str | None,
    read_options: Mapping[str, Any] | None,
) -> dict[str, Any]:
    """The arguments of the full model, given that with the user's own terms and effects."""
    area, index = plain.area, plain.index
    assert index is not None
    notes = [
        f"The transform T is learned from the survey{', by its weights' * bool(plain.weights)}."
    ]
    clusters = [term.on[0] for term in plain.terms if type(term.effect) is IID]
    levels = [area, *Source(census, options=read_options).present([*{*clusters} - {area}])]
    found = reduced_means(plain, census, sorted(levels, key=area.__ne__), count, read_options)
    notes += [each.note for each in found]
    added = [name for each in found for name in each.columns]

    areas = domains(plain.survey, area)[1]
    informed = bool(np.count_nonzero(np.bincount(areas) >= _LEAST_UNITS) >= _LEAST_AREAS)
    values = index.values(plain.matrix)
    sloped = informed and float(np.ptp(values - Grouping(areas).mean(values)[areas])) > 1e-6
    varied = informed and not _has_alike_rows(plain, areas)
    t = plain.transform_choice.at({}).forward(plain.y) - plain.offset
    rough = RoughFit.of(plain.matrix, t, Grouping(areas))
    errors = (t - rough.fixed - rough.means[areas]) / index.scales(plain.matrix)
    errors /= errors.std()
    sloped = sloped and _may_differ(errors, values - rough.groups.mean(values)[areas], areas)
    varied = varied and _may_differ(abs(errors) / abs(errors).mean(), np.ones(len(t)), areas)
    scaled = index.variance_slope != 0
    own = ["intercept", *["slope on the fitted index"] * sloped, *["residual SD"] * varied]
    notes.append(
        f"Each {area} has its own {', '.join(own[:-1])}{' and ' * (len(own) > 1)}{own[-1]}."
    )
    if scaled:
        change = np.expm1(index.variance_slope / 2)
        notes.append(f"The residual SD changes by {change:+.0%} for each SD of the fitted index.")
    notes.append("Predicted errors have heavier tails than the normal if the residuals do.")
    notes.append("Sampled units count as observed in a census that has a record like each of them.")
    effects, chosen = _effects(plain, sloped), _priors(rough, added)
    if varied:
        chosen[SPREAD] = _sceptical(1.0)
    if sloped:
        name = bind_effects(effects, plain.data, area)[0].name
        chosen[f"{name}_sigma[{INDEX}]"] = _sceptical(float(np.sqrt(rough.residual_variance)))
    return plain.arguments() | {
        "formula": " + ".join([plain.formula, *added]),
        "effects": effects,
        "priors": chosen | dict(priors or {}),
        "transform": "learned",
        "residual_variance": "hierarchical" if varied else "common",
        "scale_factors": SCALE if scaled else None,
        "covariates": _tables(plain, found),
        "errors": "learned",
        "index": True,
        "matched": True,
        "notes": notes,
    }


def _may_differ(y: np.ndarray, x: np.ndarray, areas: np.ndarray) -> bool:
    """False only if the survey shows that y's slope on x is nearly the same in every area."""
    squares, products = np.bincount(areas, x**2), np.bincount(areas, x * y)
    count, pooled = np.count_nonzero(squares > 1e-12), products.sum() / squares.sum()
    between = np.sum((products - pooled * squares) ** 2 / np.maximum(squares, 1e-12))
    freedom = len(y) - 2 * len(squares)
    if count < _LEAST_AREAS or freedom < 1:
        return True
    within = (np.sum((y - pooled * x) ** 2) - between) / freedom
    upper = between / (count - 1) / stats.f.ppf(0.05, count - 1, freedom) - within
    return bool(upper * count / squares.sum() > _NEGLIGIBLE**2 or np.median(squares) < _AMPLE)


def _priors(rough: RoughFit, added: list[str]) -> dict[str, Prior]:
    """The means can explain no more than how the areas differ without them."""
    if not added:
        return {}
    total = Prior("HalfStudentT", nu=3, sigma=float(np.sqrt(rough.effect_variance)))
    return dict.fromkeys(added, Prior("Shrinkage")) | {SIGMA: total}


def _sceptical(unit: float) -> Prior:
    """For a difference between areas that may not exist, and that a survey can seldom rule out.

    Under a vague prior its scale would stay well above zero, and widen every interval.
    """
    return Prior("PC", upper=_LARGE * unit, probability=0.05)


def _has_alike_rows(model: NestedError, areas: np.ndarray) -> bool:
    """Whether some area's responses are all the same, which would give it no variance."""
    groups = pd.Series(model.y).groupby(areas)
    return bool(((groups.nunique() == 1) & (groups.size() >= _LEAST_UNITS)).any())


def _effects(model: NestedError, sloped: bool) -> list[Effect]:
    """The user's effects, with an intercept for each area unless one of them gives it."""
    others = [term for term in model.terms if term.effect not in (IID(), IID(on=model.area))]
    covered = len(others) == len(model.terms) and any(
        term.on == (model.area,)
        and all(INTERCEPT in axis.ids for axis in term.axes if not axis.has_levels)
        for term in others
    )
    own: list[Effect] = [] if covered else [IID()]
    if sloped:
        own = [Varying(f"{int(not covered)} + {INDEX}", IID())]
    return [*own, *(term.effect for term in others)]


def _tables(model: NestedError, found: list[Reduced]) -> dict[str, pd.DataFrame] | None:
    """The user's covariates, with the means beside them."""
    given = {each.on[0]: each for each in model.area_tables}
    tables = {on: each.table for on, each in given.items()}
    for each in (each for each in found if each.columns):
        tables[each.on] = (
            given[each.on].join(each.table, "the census") if each.on in given else each.table
        )
    return tables or None
