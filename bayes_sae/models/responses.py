"""Several responses, stacked into one long model whose effects are correlated."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd

from bayes_sae.effects import Effect, Multivariate, Term, bind_effects
from bayes_sae.errors import SpecificationError

RESPONSE = "response"


def stacked_rows(data: pd.DataFrame, responses: Sequence[str]) -> pd.DataFrame:
    """The rows once for each response, which a new column names."""
    if RESPONSE in data:
        raise SpecificationError(f"Several responses need the name {RESPONSE!r}. Rename yours.")
    parts = [
        data.assign(**{RESPONSE: name}).set_axis([f"{label}: {name}" for label in data.index])
        for name in responses
    ]
    return pd.concat(parts)


def correlated_terms(
    effects: Sequence[Effect], rows: pd.DataFrame, area: str, scales: Mapping[str, float]
) -> list[Term]:
    """Each effect for all the responses at once, with an SD on the scale of each."""
    plain = bind_effects(effects, rows, area)
    wrapped = [Multivariate(term.effect, RESPONSE, name=term.name) for term in plain]
    own = {f"sigma[{name}]": scale for name, scale in scales.items()}
    terms = []
    for term in bind_effects(wrapped, rows, area):
        found = [
            p.with_scale(own[p.name]) if p.name in own else p for p in term.structure.parameters
        ]
        terms.append(replace(term, structure=replace(term.structure, parameters=found)))
    return terms
