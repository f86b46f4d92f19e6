"""Posterior draws of effects, as the census engine takes them."""

from collections.abc import Mapping, Sequence

import numpy as np

from bayes_sae.census.predictor import Normal, RandomEffect, StudentT
from bayes_sae.effects import Term
from bayes_sae.effects.varying import Slopes
from bayes_sae.errors import SpecificationError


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
    terms: Sequence[Term], effects: Mapping[str, np.ndarray], values: Mapping[str, np.ndarray]
) -> tuple[RandomEffect, ...]:
    """Each effect at its levels, from draws of the effects and of the parameters.

    A level that only the census has is drawn afresh if the levels are independent. For a
    structured effect it is an error, since its neighbours are not known.
    """
    found = []
    for term in terms:
        known, fresh = term.by_level(effects[term.name]), term.fresh(values)
        weighted = len(term.on) < len(term.axes)
        root = fresh and (fresh.root if weighted else fresh.root[:, 0, 0])
        effect = RandomEffect(
            name=term.name,
            levels=term.levels,
            draws=known if weighted else known[..., 0],
            unseen_sd=root,
            noise=StudentT(fresh.df) if fresh and fresh.df else Normal(),
            covariates=term.covariates if weighted else None,  # type: ignore[arg-type]
            columns=tuple(term.columns),
            categories=tuple(
                c for a in term.axes if isinstance(a, Slopes) for c in a.design.categories
            ),
            unseen_advice=term.unseen_advice,
        )
        found.append(effect)
    return tuple(found)
