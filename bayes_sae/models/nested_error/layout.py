"""What each classical method can do, and the model's rows arranged for it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_sae.data.columns import domains
from bayes_sae.effects import IID
from bayes_sae.errors import DataError, SpecificationError, listing, plural
from bayes_sae.frequentist.nested_error.ell import ell, survey_regression
from bayes_sae.frequentist.nested_error.henderson import henderson
from bayes_sae.frequentist.nested_error.likelihood import maximum_likelihood
from bayes_sae.frequentist.nested_error.sample import Sample, UnitSolution
from bayes_sae.frequentist.nested_error.weighted import iwee, pseudo_eblup, weighted_henderson

if TYPE_CHECKING:
    from bayes_sae.models.nested_error.model import NestedError


@dataclass(frozen=True)
class Method:
    """A classical method.

    A ``synthetic`` one has a single location effect, and predicts without conditioning on the
    sample's own effects. One that takes ``any_effects`` turns to `mixed` for all but nested ones.
    """

    solve: Callable[[Sample, np.ndarray], UnitSolution]
    weighted: bool = True
    synthetic: bool = False
    heteroscedastic: bool = False
    most_effects: int = 2
    any_effects: bool = False


def _homoscedastic_ell(sample: Sample, y: np.ndarray) -> UnitSolution:
    return ell(sample, y)[0]


METHODS = {
    "reml": Method(maximum_likelihood, weighted=False, any_effects=True),
    "ml": Method(partial(maximum_likelihood, restricted=False), weighted=False, any_effects=True),
    "henderson": Method(henderson, weighted=False),
    "ell": Method(_homoscedastic_ell, synthetic=True, heteroscedastic=True),
    "census_eb": Method(weighted_henderson, most_effects=1),
    "pseudo_eblup": Method(pseudo_eblup),
    "iwee": Method(iwee, most_effects=1),
    "survey_regression": Method(survey_regression, synthetic=True),
}


@dataclass(frozen=True, eq=False)
class Layout:
    """The sample, with the name and the sampled levels of each effect, outermost first."""

    sample: Sample
    names: list[str]
    levels: list[pd.DataFrame]


def layout_of(model: NestedError, method: str) -> Layout:
    """Arrange the model for a method, or say what the method cannot do."""
    synthetic = METHODS[method].synthetic
    if synthetic not in model.layouts:
        found = [(term.name, *domains(model.survey, term.on)) for term in model.terms]
        found.sort(key=lambda effect: len(effect[1]))
        _require_nested(model.area, model.survey, [levels for _, levels, _ in found])
        names, levels, codes = zip(*(found[-1:] if synthetic else found), strict=True)
        sample = Sample(model.matrix, *codes, scale=model.unit_scales, weights=model.unit_weights)
        model.layouts[synthetic] = Layout(sample, list(names), list(levels))
    return model.layouts[synthetic]


def has_intercepts_only(model: NestedError) -> bool:
    """Whether the effects are one or two independent normal intercepts."""
    return len(model.effects) <= 2 and all(type(e) is IID and not e.df for e in model.effects)


def require_supported(model: NestedError, name: str) -> None:
    method = METHODS[name]
    modelled = model.variance_design is not None
    others = [e for e in model.effects if type(e) is not IID or e.df is not None]
    refusals = {
        f"the effect {listing(others)}": bool(others) and not method.any_effects,
        f"a model with {plural(len(model.effects), 'effect')}": not (
            1 <= len(model.effects) <= method.most_effects or (model.effects and method.any_effects)
        ),
        f"errors={model.errors!r}": model.errors != "normal",
        f"residual_variance={model.residual_variance!r}": model.residual_variance != "common"
        and not (modelled and method.heteroscedastic),
    }
    if refused := [what for what, found in refusals.items() if found]:
        effects = "one IID effect" + " or two nested ones" * (method.most_effects > 1)
        effects = "any normal effects," if method.any_effects else effects
        raise SpecificationError(
            f"method={name!r} cannot fit {' or '.join(refused)}. It takes {effects} and normal "
            "errors of common variance; method='ell' also takes a variance formula. "
            "Use method='nuts' for the rest."
        )


def _require_nested(area: str, survey: pd.DataFrame, levels: list[pd.DataFrame]) -> None:
    if len(levels) == 1:
        return
    outer, inner = (table.columns[0] for table in levels)
    pairs = domains(survey, [inner, outer])[0]
    shared = pairs.loc[pairs[inner].duplicated(), inner].unique().tolist()
    if shared:
        raise DataError(
            f"The effects are not nested: {plural(len(shared), 'value')} of {inner!r} "
            f"({listing(shared)}) occur under more than one {outer!r}. If clusters are numbered "
            f"afresh in each {area!r}, give them ids that are unique, in the census too."
        )
