"""Effects bound to data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np
import pandas as pd

from bayes_sae.data.columns import require_columns
from bayes_sae.data.ids import match_ids, sorted_ids
from bayes_sae.effects.base import Effect, Structure
from bayes_sae.effects.component import Component
from bayes_sae.errors import SpecificationError
from bayes_sae.priors import Parameter, Values


@dataclass(frozen=True)
class Term:
    """An effect with its levels. Its parameters go by their full names, such as ``iid_sigma``."""

    effect: Effect
    name: str
    structure: Structure

    @property
    def on(self) -> tuple[str, ...]:
        return tuple(axis.column for axis in self.structure.axes)

    @property
    def size(self) -> int:
        return prod(len(axis.ids) for axis in self.structure.axes)

    @cached_property
    def levels(self) -> pd.DataFrame:
        """The key columns of each element of the effect."""
        product = pd.MultiIndex.from_product([axis.ids for axis in self.structure.axes])
        return product.to_frame(index=False, name=list(self.on))

    @cached_property
    def parameters(self) -> list[Parameter]:
        return [replace(p, name=f"{self.name}_{p.name}") for p in self.structure.parameters]

    def index(self, table: pd.DataFrame, what: str = "the data") -> np.ndarray:
        """The element of the effect that each row of a table has."""
        index = np.zeros(len(table), dtype=np.int64)
        for axis in self.structure.axes:
            noun = f"{axis.column!r} value" if axis.source.startswith("the data") else "area"
            found = match_ids(table[axis.column], axis.ids, what=what, where=axis.source, noun=noun)
            index = index * len(axis.ids) + found
        return index

    def _own(self, values: Values) -> Values:
        return {p.name: values[f"{self.name}_{p.name}"] for p in self.structure.parameters}

    def components(self, values: Values) -> list[Component]:
        """The independent components whose sum is the effect."""
        return self.structure.components(self._own(values))

    def derived(self, values: Values) -> Values:
        """Functions of the parameters that are reported beside them."""
        found = self.structure.derived(self._own(values))
        return {f"{self.name}_{name}": value for name, value in found.items()}

    def covariance(self, values: Values) -> np.ndarray:
        """The dense covariance of the effect."""
        return np.sum([part.covariance() for part in self.components(values)], axis=0)

    def equation(self) -> str:
        keys = ", ".join(self.on)
        return f"{self.name}[{keys}] " + self.structure.equation.replace("@", f"{self.name}_")


def as_effects(effects: Effect | Sequence[Effect] | None) -> list[Effect]:
    """The ``effects`` argument of a model, as a list."""
    if effects is None:
        return []
    listed = list(effects) if isinstance(effects, list | tuple) else [effects]
    for effect in listed:
        if not isinstance(effect, Effect):
            raise SpecificationError(
                f"effects must be such as sae.IID() or sae.BYM2(graph), or a list of them, "
                f"not {effect!r}."
            )
    return listed  # type: ignore[return-value]


def graph_areas(effects: Sequence[Effect], area: str) -> pd.Index:
    """The areas that the effects' graphs or maps hold."""
    return sorted_ids([i for effect in effects for ids in effect.known_areas(area) for i in ids])


def bind_effects(
    effects: Effect | Sequence[Effect] | None, data: pd.DataFrame, area: str
) -> list[Term]:
    """Give each effect its levels and its name, and check that it covers the data."""
    terms: dict[str, Term] = {}
    for effect in as_effects(effects):
        require_columns(data, effect.columns(area))
        column = [] if effect.on in (None, area) else [str(effect.on)]
        name = effect.name or "_".join([effect.kind, *column])
        if name in terms:
            raise SpecificationError(
                f"Two effects are called {name!r}. Tell them apart with name=, or drop one."
            )
        terms[name] = term = Term(effect, name, effect.structure(data, area))
        if len(set(term.on)) < len(term.on):
            raise SpecificationError(
                f"The two parts of {effect!r} are on the same column. Give one its own with on=."
            )
        term.index(data)
    return list(terms.values())
