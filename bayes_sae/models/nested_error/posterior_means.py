"""Posterior draws of area means, from the population means of the covariates alone."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_sae.census.levels import KeyedEffect
from bayes_sae.census.predictor import AreaSD, CensusPredictor, ModelledSD, Normal, RandomEffect
from bayes_sae.census.streams import KeyHasher, Stream, labels
from bayes_sae.data.columns import domains
from bayes_sae.data.ids import match_ids
from bayes_sae.errors import DataError, listing
from bayes_sae.estimates.measure import check_size
from bayes_sae.models.nested_error.requests import MeansRequest, warn_of_unknown_clusters
from bayes_sae.numerics.expression import selection

if TYPE_CHECKING:
    from bayes_sae.models.nested_error.model import NestedError

# Student-t errors are added up one by one to this many, and scaled beyond it.
_SUMMED = 30


def area_means(
    model: NestedError, predictor: CensusPredictor, request: MeansRequest, *, expected: bool = False
) -> np.ndarray:
    """(draws, areas): the sampled units as observed, plus a prediction of the others.

    If ``expected``, new effects and the units' own errors are left at zero.
    """
    beta, area = predictor.coefficients, model.area
    check_size(len(beta), len(request.n), len(request.indicators))
    stream = Stream(request.running.seed, np.arange(len(beta)))
    position = match_ids(model.survey[area], request.domains[area], missing_ok=True)
    listed = position >= 0
    adder = selection(position[listed], len(request.n)).T

    def share(values: np.ndarray) -> np.ndarray:
        """Sums over each area's sample, divided by its population size."""
        return ((adder @ values[listed]).T / request.size).T

    rest = 1 - request.n / request.size
    predicted = beta @ (request.means - share(model.matrix)).T
    predicted += request.offset - share(model.offset)
    for effect in predictor.effects:
        if _is_known(model, effect, request):
            loads = rest[:, None]
            if effect.covariates:
                loads = request.slopes[effect.name] - share(effect.covariates(model.survey))
            predicted += np.einsum("ak,akd->da", loads, _values(effect, request, stream, expected))
    if np.isfinite(request.size).all() and not expected:
        factors = np.ones(len(position)) if model.unit_scales is None else model.unit_scales
        squares = np.maximum(request.mean_square_scale - share(factors**2), 0) / request.size
        predicted += np.sqrt(squares) * _errors(predictor.units, request, stream)
    return share(model.y) + predicted * (rest > 0)


def _is_known(model: NestedError, effect: RandomEffect, request: MeansRequest) -> bool:
    """Whether each area has one level of the effect; if not, its levels are clusters."""
    missing = [column for column in effect.on if column not in request.levels.columns]
    pairs = domains(model.survey, list(dict.fromkeys([model.area, *effect.on])))[0]
    varies = pairs[model.area].duplicated().any()
    if varies and effect.unseen_sd is not None and not pairs.duplicated(effect.on).any():
        warn_of_unknown_clusters(effect.name)
        return False
    if varies:
        raise DataError(
            f"The effect {effect.name!r} varies within areas, so their means depend on how their "
            f"units divide among {listing(effect.on)}. Give census=; a table of cells will do."
        )
    if missing:
        raise DataError(
            f"The population means lack {listing(missing)}, which the effect {effect.name!r} is on."
        )
    return True


def _values(
    effect: RandomEffect, request: MeansRequest, stream: Stream, expected: bool = False
) -> np.ndarray:
    lookup, keys = KeyedEffect(effect, len(stream.draws)), KeyHasher(request.levels)(effect.on)
    strays = request.levels.loc[lookup.find(keys) < 0, effect.on].drop_duplicates()
    if effect.unseen_sd is None:
        lookup.refuse_unseen(labels(strays), "the population means")
    return lookup.moments(keys, stream.draws)[0] if expected else lookup.values(keys, stream)


def _errors(units: Any, request: MeansRequest, stream: Stream) -> np.ndarray:
    """The summed errors of the units not sampled, over the root of their number."""
    if isinstance(units.sd, AreaSD):
        sd = np.exp(_values(units.sd.log_sd, request, stream)[:, 0].T)
    elif isinstance(units.sd, ModelledSD):
        # The population's own mix of variances is not known, so the survey's stands in.
        z = units.sd.design.matrix
        sd = np.sqrt([[np.exp(z @ alpha).mean()] for alpha in units.sd.coefficients])
    else:
        sd = units.sd[:, None]
    keys = KeyHasher(request.domains)(list(request.domains.columns))
    most = 1 if isinstance(units.noise, Normal) else _SUMMED
    terms = np.clip(np.round(request.size - request.n), 1, most)
    summed = sum(stream.noise(units.noise, f"rest {k}", keys) * (k < terms) for k in range(most))
    return sd * summed / np.sqrt(terms)
