"""Known factors on the effects of areas (Rao and Molina 2015, section 4.2)."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_sae.data.columns import numbers
from bayes_sae.effects.axes import CovariateAxis
from bayes_sae.effects.base import Structure
from bayes_sae.effects.component import Component
from bayes_sae.effects.term import Term
from bayes_sae.errors import SpecificationError


@dataclass(frozen=True, eq=False)
class _Factor(CovariateAxis):
    @property
    def heading(self) -> str:
        return "multiplier"

    def covariates(self, rows: pd.DataFrame, what: str) -> np.ndarray:
        return numbers(rows, self.column, positive=True)[:, None]


def multiplied(terms: list[Term], data: pd.DataFrame, area: str, column: str) -> list[Term]:
    """The terms, with each that is on the area multiplied by a column."""
    if not any(area in term.on for term in terms):
        raise SpecificationError(f"multipliers= needs an effect on {area!r}, such as sae.IID().")
    axis = _Factor(column, pd.Index([column]))
    size = np.sqrt(np.mean(axis.covariates(data, "the data") ** 2))
    factor = Structure((axis,), [], lambda v: [Component.standard(1)], "")

    def times(own: Structure) -> Structure:
        return replace(
            own,
            axes=(*own.axes, axis),
            parameters=[
                replace(p, unit=p.unit / size) if p.is_scale else p for p in own.parameters
            ],
            factors=lambda v: [(own, v), (factor, {})],
        )

    return [replace(t, structure=times(t.structure)) if area in t.on else t for t in terms]
