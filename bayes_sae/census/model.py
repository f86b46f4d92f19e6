"""A predictor made ready for work: it turns records into rows, and gives their effects and SDs."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.census import kernels
from bayes_sae.census.predictor import AreaSD, CensusPredictor, ModelledSD, RandomEffect, Residuals
from bayes_sae.census.streams import KeyHasher, Stream, per_draw, positions
from bayes_sae.data.columns import numbers
from bayes_sae.data.design import Design
from bayes_sae.data.ids import match_ids
from bayes_sae.errors import DataError, SpecificationError, listing

# What each number attached to a record must satisfy, and its value if no column is named.
_VALUES: dict[str, tuple[dict[str, Any], float]] = {
    "weight": ({"positive": True}, 1.0),
    "count": ({"minimum": 0, "whole": True}, 1.0),
    "line": ({"positive": True}, np.nan),
    "offset": ({}, 0.0),
    "scale": ({"positive": True}, 1.0),
    "exposure": ({"minimum": 0}, 1.0),
}


@dataclass(frozen=True, eq=False)
class Rows:
    """Census records as arrays.

    ``x`` and ``z`` are the centred designs of the mean and the variance, ``levels`` the hash of
    each effect's level, and ``group`` a hash of them all.
    """

    cell: np.ndarray
    group: np.ndarray
    levels: np.ndarray
    x: np.ndarray
    z: np.ndarray
    values: np.ndarray

    def __len__(self) -> int:
        return len(self.cell)

    def __getitem__(self, index: slice | np.ndarray) -> "Rows":
        if isinstance(index, slice):
            return Rows(*(array[index] for array in self.arrays))
        return Rows(*(array.take(index, axis=0) for array in self.arrays))

    @property
    def arrays(self) -> list[np.ndarray]:
        """Every field."""
        return [getattr(self, field.name) for field in fields(self)]

    @staticmethod
    def join(parts: Sequence["Rows"]) -> "Rows":
        """The parts, end to end."""
        return Rows(*map(np.concatenate, zip(*(part.arrays for part in parts), strict=True)))

    def value(self, name: str) -> np.ndarray:
        """The weight, count, line, offset, scale or exposure of each row."""
        return self.values[:, list(_VALUES).index(name)]


def runs(*keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each run of equal keys, and the run of each row."""
    new = np.ones(len(keys[0]), bool)
    new[1:] = np.any([key[1:] != key[:-1] for key in keys], axis=0)
    return np.flatnonzero(new), np.cumsum(new) - 1


def _built(design: Design, table: pd.DataFrame) -> np.ndarray:
    try:
        return design.build(table, what="the census")
    except DataError as error:
        # In a file of millions, a stray category is hard to find without its rows.
        for column, levels in design.categories.items():
            values = table[column].dropna()
            strays = values.index[match_ids(values, levels, missing_ok=True) < 0]
            if len(strays):
                raise DataError(
                    f"{error} Column {column!r} has such values in rows {listing(strays)}. Recode "
                    "them, or merge the category with another in both tables."
                ) from None
        raise


class KeyedEffect:
    """A `RandomEffect`, looked up by the hashes of its levels."""

    def __init__(self, effect: RandomEffect, draws: int) -> None:
        self.given = effect
        self._keys = KeyHasher(effect.levels)(effect.on)
        self._order = np.argsort(self._keys)
        shape = (draws, len(self._keys))
        if len(np.unique(self._keys)) < len(self._keys) or any(
            np.shape(table) != shape for table in (effect.draws, effect.sd) if table is not None
        ):
            raise SpecificationError(
                f"The effect {effect.name!r} needs distinct levels, and draws of shape {shape}."
            )

    def find(self, keys: np.ndarray) -> np.ndarray:
        """The position of each level, or −1 if it is unseen."""
        return positions(keys, self._keys, self._order)

    def moments(self, keys: np.ndarray, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (draws, keys) centre and scale of what is still random, given each draw."""
        given, found = self.given, self.find(keys)
        centre, scale = np.zeros((2, len(draws), len(keys)))
        seen = np.flatnonzero(found >= 0)
        if len(seen) < len(keys):
            centre[:] = per_draw(given.unseen_mean, draws)[:, None]
            scale[:] = per_draw(given.unseen_sd, draws)[:, None]
        known = np.ix_(draws, found[seen])
        centre[:, seen] = given.draws[known]
        scale[:, seen] = 0.0 if given.sd is None else given.sd[known]
        return centre, scale

    def values(self, keys: np.ndarray, stream: Stream) -> np.ndarray:
        """The (columns, keys) effect itself."""
        centre, scale = self.moments(keys, stream.draws)
        if scale.any():
            scale *= stream.noise(self.given.noise, f"effect {self.given.name}", keys)
            centre += scale
        return centre


class CensusModel:
    """A predictor, with the census columns that a request names."""

    def __init__(
        self, predictor: CensusPredictor, weights: str | None, count: str | None, line: Any
    ) -> None:
        self.predictor = predictor
        self.coefficients = np.atleast_2d(np.asarray(predictor.coefficients, dtype=float))
        self.draws = len(self.coefficients)
        self.residuals = predictor.units if isinstance(predictor.units, Residuals) else None
        self._sd: Any = self.residuals.sd if self.residuals else None
        self.effects = [KeyedEffect(effect, self.draws) for effect in predictor.effects]
        self.area_sd = (
            KeyedEffect(self._sd.log_sd, self.draws) if isinstance(self._sd, AreaSD) else None
        )
        self.keyed = [*self.effects, *([self.area_sd] if self.area_sd else [])]
        if len({effect.given.name for effect in self.keyed}) < len(self.keyed):
            raise SpecificationError("Each effect of a predictor needs its own name.")
        self._designs = [predictor.design]
        if isinstance(self._sd, ModelledSD):
            self._designs.append(self._sd.design)
        self._centres = [design.matrix.mean(axis=0) for design in self._designs]
        # The linear predictor at the centre stays in float64; tiles hold departures from it.
        self.base = self.coefficients @ self._centres[0]
        self.sources = {
            "weight": weights,
            "count": count,
            "line": line,
            "offset": predictor.offset,
            "scale": self.residuals.scale if self.residuals else None,
            "exposure": predictor.exposure,
        }

    @property
    def columns(self) -> list[str]:
        """The census columns that `rows` reads."""
        return [
            *(column for design in self._designs for column in design.columns),
            *(column for effect in self.keyed for column in effect.given.on),
            *(source for source in self.sources.values() if isinstance(source, str)),
        ]

    def value(self, table: pd.DataFrame, name: str) -> np.ndarray:
        """One checked number per record."""
        rules, default = _VALUES[name]
        source = self.sources[name]
        if not isinstance(source, str):
            return np.full(len(table), default if source is None else float(source))
        return numbers(table, source, area=self.predictor.area, **rules)

    def rows(self, table: pd.DataFrame, cell: np.ndarray, hasher: KeyHasher) -> Rows:
        """Checked records, in the table's order."""
        x, *z = (
            kernels.centred(_built(design, table), centre)
            for design, centre in zip(self._designs, self._centres, strict=True)
        )
        self._check_line(table)
        levels = np.empty((len(table), len(self.keyed)), np.uint64)
        for k, effect in enumerate(self.keyed):
            levels[:, k] = hasher(effect.given.on)
        group = kernels.hash_rows(np.zeros(len(table), np.uint64), levels)
        values = np.column_stack([self.value(table, name) for name in _VALUES])
        return Rows(cell, group, levels, x, z[0] if z else x[:, :0].copy(), values)

    def _check_line(self, table: pd.DataFrame) -> None:
        shift = getattr(self.residuals.transform, "shift", 0) if self.residuals else 0
        lowest = -np.min(shift)
        if lowest > 0 and (self.value(table, "line") <= lowest).any():
            raise DataError(
                f"The poverty line must exceed {lowest:g}, the least that the shifted model allows."
            )

    def effect_table(
        self, levels: np.ndarray, stream: Stream, *, integrate: bool = False
    ) -> tuple[np.ndarray, Any]:
        """(columns, groups) summed effects, and the variance left if they are integrated over."""
        total = np.zeros((len(stream.draws), len(levels)))
        variance: Any = None
        for k, effect in enumerate(self.effects):
            keys, index = np.unique(levels[:, k], return_inverse=True)
            if integrate:
                centre, scale = effect.moments(keys, stream.draws)
                variance = (0 if variance is None else variance) + (scale**2).take(index, axis=1)
            else:
                centre = effect.values(keys, stream)
            total += centre.take(index, axis=1)
        return total, variance

    def linear_predictor(self, rows: Rows, stream: Stream) -> np.ndarray:
        """(columns, rows) η in float64, with its effects drawn."""
        first, group = runs(rows.group)
        table, _ = self.effect_table(rows.levels[first], stream)
        eta = (table + self.base[stream.draws, None]).take(group, axis=1)
        eta += self.coefficients[stream.draws].astype(np.float32) @ rows.x.T
        if self.sources["offset"]:
            eta += rows.value("offset")
        return eta

    def sd_table(self, rows: Rows, stream: Stream) -> np.ndarray:
        """Residual SDs that broadcast to (columns, rows)."""
        draws, given = stream.draws, self._sd
        if self.area_sd:
            keys, index = np.unique(rows.levels[:, -1], return_inverse=True)
            sd = np.exp(self.area_sd.values(keys, stream)).astype(np.float32).take(index, axis=1)
        elif isinstance(given, ModelledSD):
            sd = self._modelled_sd(rows.z, draws)
        else:
            sd = per_draw(given, draws).astype(np.float32)[:, None]
        return sd * rows.value("scale").astype(np.float32) if self.sources["scale"] else sd

    @property
    def sd_varies_by_row(self) -> bool:
        """Whether units with the same levels can differ in SD."""
        return isinstance(self._sd, ModelledSD) or self.sources["scale"] is not None

    def typical_sd(self) -> float:
        """The median residual SD at the centre of the data, before scale factors."""
        given = self._sd
        if isinstance(given, AreaSD):
            log_sd = given.log_sd
            sd = np.exp(log_sd.draws if log_sd.draws.size else log_sd.unseen_mean)
        elif isinstance(given, ModelledSD):
            centre = np.zeros((1, len(self._centres[1])), np.float32)
            sd = self._modelled_sd(centre, np.arange(self.draws))
        else:
            sd = given
        return float(np.median(sd))

    def _modelled_sd(self, z: np.ndarray, draws: np.ndarray) -> np.ndarray:
        given = self._sd
        alpha = np.atleast_2d(given.coefficients)[draws]
        score = alpha.astype(np.float32) @ z.T
        score += (alpha @ self._centres[1]).astype(np.float32)[:, None]
        if given.bound is None:
            return np.exp(score / 2)
        p = 1 / (1 + np.exp(-np.maximum(score, -80)))
        bound, spread = (
            per_draw(value, draws).astype(np.float32)[:, None]
            for value in (given.bound, given.residual_variance)
        )
        # B(1 − B)/(1 + B)³ = p(1 − p)(1 − 2p). A huge residual variance can take this below zero.
        return np.sqrt(np.maximum(bound * p * (1 + spread / 2 * (1 - p) * (1 - 2 * p)), 0))
