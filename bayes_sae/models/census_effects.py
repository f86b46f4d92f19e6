"""Posterior draws of effects, as the census engine takes them."""

from typing import TYPE_CHECKING

import numpy as np

from bayes_sae.census.predictor import Normal, RandomEffect, StudentT
from bayes_sae.effects import IID, Effect, Interaction, Term
from bayes_sae.errors import SpecificationError

if TYPE_CHECKING:
    from collections.abc import Sequence

    from bayes_sae.bayes.posterior import Posterior


def spaced_draws(available: int, wanted: int | None) -> np.ndarray:
    """The positions of ``wanted`` draws, evenly spaced so that every chain has its share."""
    if wanted is None:
        return np.arange(available)
    if not isinstance(wanted, int | np.integer) or not 2 <= wanted <= available:
        raise SpecificationError(
            f"draws must be a whole number from 2 to the fit's own {available:,}, not {wanted!r}."
        )
    return np.arange(wanted) * available // wanted


def census_effects(
    terms: "Sequence[Term]", posterior: "Posterior", draws: np.ndarray | slice = slice(None)
) -> tuple[RandomEffect, ...]:
    """Each effect at its levels, for the chosen draws.

    A level that only the census has is drawn afresh if the levels are independent. For a
    structured effect it is an error, since its neighbours are not known.
    """
    found = []
    for term in terms:
        if term.width > 1 or len(term.on) < len(term.axes):
            raise SpecificationError(f"{term.effect!r} cannot be carried over a census.")
        df = term.effect.df if isinstance(term.effect, IID) else None
        fresh = df is not None or _independent_normal(term.effect)
        effect = RandomEffect(
            name=term.name,
            levels=term.levels,
            draws=posterior.effects[term.name][draws],
            unseen_sd=posterior.values[f"{term.name}_sigma"][draws, 0] if fresh else None,
            noise=Normal() if df is None else StudentT(df),
        )
        found.append(effect)
    return tuple(found)


def _independent_normal(effect: Effect) -> bool:
    if isinstance(effect, Interaction):
        return _independent_normal(effect.first) and _independent_normal(effect.second)
    return isinstance(effect, IID) and effect.df is None
