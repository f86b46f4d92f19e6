"""Effects bound to data."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_sae.data.columns import require_columns
from bayes_sae.data.design import Design
from bayes_sae.data.ids import id_keys, sorted_ids
from bayes_sae.effects.axes import Axis, Exchangeable
from bayes_sae.effects.base import Effect, Structure
from bayes_sae.effects.component import Component
from bayes_sae.effects.loading import Loading
from bayes_sae.effects.unseen import extend, fresh_root
from bayes_sae.errors import DataError, SpecificationError
from bayes_sae.estimates.measure import check_size
from bayes_sae.priors import Parameter, Values


class Fresh(NamedTuple):
    """A new level's values are ``root`` (draws, width, width) times normals, or a Student-t."""

    root: np.ndarray
    df: float | None


@dataclass(frozen=True)
class Term:
    """An effect with its levels: a prior for its values u, and the loading Z of any rows.

    Its parameters go by their full names, such as ``iid_sigma``. A row picks one of the `levels`,
    and weights that level's `width` values by its `covariates`.
    """

    effect: Effect
    name: str
    structure: Structure

    @property
    def axes(self) -> tuple[Axis, ...]:
        return self.structure.axes

    @property
    def on(self) -> tuple[str, ...]:
        """The columns that identify a level."""
        return tuple(axis.column for axis in self.axes if axis.has_levels)

    @property
    def columns(self) -> list[str]:
        """The columns that `loading` reads."""
        weighting = (c for axis in self.axes if not axis.has_levels for c in axis.columns)
        return list(dict.fromkeys([*self.on, *weighting]))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.ids) for axis in self.axes)

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def width(self) -> int:
        return prod(len(axis.ids) for axis in self.axes if not axis.has_levels)

    @property
    def is_shaped(self) -> bool:
        """Whether it is more than an intercept for each area: slopes, a curve or a path."""
        return any(axis.is_ordered or axis.is_copies for axis in self.axes)

    @cached_property
    def levels(self) -> pd.DataFrame:
        """The key columns of each level. A smooth has one level, without keys."""
        return combinations({a.column: a.ids for a in self.axes if a.has_levels})

    @cached_property
    def labels(self) -> list[str]:
        """A text for each value."""
        return [", ".join(keys) for keys in product(*(id_keys(axis.ids) for axis in self.axes))]

    @cached_property
    def parameters(self) -> list[Parameter]:
        return [replace(p, name=f"{self.name}_{p.name}") for p in self.structure.parameters]

    def loading(self, rows: pd.DataFrame, what: str = "the data") -> Loading:
        """Z, for rows at known levels. For any others, see `extended`."""
        require_columns(rows, self.columns, what=what)
        return reduce(Loading.crossed, (axis.loading(rows, what) for axis in self.axes))

    def covariates(self, rows: pd.DataFrame, what: str = "the census") -> np.ndarray | None:
        """The (rows, width) weights of a level's values; None for a plain intercept."""
        parts = [axis.loading(rows, what) for axis in self.axes if not axis.has_levels]
        return reduce(Loading.crossed, parts).weights if parts else None

    def by_level(self, draws: np.ndarray) -> np.ndarray:
        """Draws of the values, as (draws, levels, width)."""
        order = np.argsort([not axis.has_levels for axis in self.axes], kind="stable")
        arranged = draws.reshape(len(draws), *self.shape).transpose(0, *(order + 1))
        return arranged.reshape(len(draws), -1, self.width)

    def fresh(self, values: Values) -> Fresh | None:
        """How to draw a new level from (draws, size) parameters, if levels are independent."""
        levelled = [axis for axis in self.axes if axis.has_levels]
        tails = [axis.df for axis in levelled if isinstance(axis, Exchangeable)]
        if not 0 < len(tails) == len(levelled) or (len(tails) > 1 and any(tails)):
            return None
        return Fresh(fresh_root(self.margins(values)), tails[0])

    @property
    def unseen_advice(self) -> str:
        """What to do about a level that is not `fresh`."""
        firm = [a for a in self.axes if a.has_levels and not isinstance(a, Exchangeable)]
        return " ".join(dict.fromkeys(axis.advice for axis in firm)) or Axis.advice

    def extended(
        self,
        rows: pd.DataFrame,
        draws: np.ndarray,
        values: Values,
        rng: np.random.Generator | None,
        what: str = "the new rows",
    ) -> tuple["Term", np.ndarray]:
        """The term with any levels that the rows add, and its (draws, size) values.

        Each axis says what becomes of a new level, given the known ones and the (draws, size)
        parameters. Without ``rng``, new levels get their conditional means. The wider term has a
        loading, but its prior is still that of the known levels.
        """
        require_columns(rows, self.columns, what=what)
        axes = tuple(axis.widened(rows, what) for axis in self.axes)
        for axis in (axis for axis in axes if axis.has_levels and len(axis.unseen(rows))):
            try:
                axis.loading(rows, what)
            except DataError as error:
                raise DataError(f"{str(error).strip()} {axis.advice}") from None
        if axes == self.axes:
            return self, draws
        wider = replace(self, structure=replace(self.structure, axes=axes))
        check_size(len(draws), wider.size)
        known = draws.reshape(len(draws), *self.shape)
        return wider, extend(self.margins(values), axes, known, rng).reshape(len(draws), -1)

    def margins(self, values: Values) -> list[tuple[Structure, Values]]:
        """The Kronecker factors of the covariance, one for each axis, with their parameters."""
        return self.structure.margins(self._own(values))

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

    def symbol(self) -> str:
        """The term as it stands in the linear predictor."""
        weighted = [axis.column for axis in self.axes if not axis.has_levels]
        keys = f"[{', '.join(self.on)}]" if self.on else ""
        return self.name + keys + "".join(f"({column})" for column in weighted)

    def equation(self) -> str:
        return f"{self.symbol()} " + self.structure.equation.replace("@", f"{self.name}_")


def combinations(levels: Mapping[str, pd.Index]) -> pd.DataFrame:
    """A row for each combination of the columns' levels; the last runs fastest."""
    if not levels:
        return pd.DataFrame(index=pd.RangeIndex(1))
    return pd.MultiIndex.from_product(list(levels.values())).to_frame(False, list(levels))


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
    listed = as_effects(effects)
    wanted = [[effect.name] if effect.name else effect.default_names(area) for effect in listed]
    claims = Counter(name for names in wanted for name in set(names))
    for effect, names in zip(listed, wanted, strict=True):
        require_columns(data, effect.columns(area))
        name = next((name for name in names if claims[name] == 1), names[-1])
        if name in terms:
            raise SpecificationError(
                f"Two effects are called {name!r}. Tell them apart with name=, or drop one."
            )
        terms[name] = term = Term(effect, name, effect.structure(data, area))
        if len(set(term.on)) < len(term.on):
            raise SpecificationError(
                f"The two parts of {effect!r} are on the same column. Give one its own with on=."
            )
        term.loading(data)
    return list(terms.values())


def with_trends(design: Design, terms: Sequence[Term], data: pd.DataFrame) -> Design:
    """The design, with the straight lines that the terms leave to it and that it lacks."""
    for term in terms:
        design = design.joined(term.structure.trends, term.columns, data)
    return design
