"""A predictor made ready for work: it turns records into rows, and gives their effects and SDs."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.census import kernels, product
from bayes_sae.census.area_table import built
from bayes_sae.census.levels import KeyedEffect
from bayes_sae.census.lines import Lines
from bayes_sae.census.predictor import AreaSD, CensusPredictor, ModelledSD, Residuals
from bayes_sae.census.streams import KeyHasher, Stream, per_draw
from bayes_sae.data.columns import numbers
from bayes_sae.errors import DataError, SpecificationError

# What each number attached to a record must satisfy, and its value if no column is named.
_VALUES: dict[str, tuple[dict[str, Any], float]] = {
    "weight": ({"positive": True}, 1.0),
    "count": ({"minimum": 0, "whole": True}, 1.0),
    "offset": ({}, 0.0),
    "scale": ({"positive": True}, 1.0),
    "exposure": ({"minimum": 0}, 1.0),
}


@dataclass(frozen=True, eq=False)
class Rows:
    """Census records as arrays.

    ``x`` and ``z`` are the centred designs of the mean and the variance, ``levels`` the hash of
    each effect's level, and ``group`` a hash of them all. ``slopes`` holds the covariates of the
    effects that have any, and ``lines`` the columns of poverty lines.
    """

    cell: np.ndarray
    group: np.ndarray
    levels: np.ndarray
    x: np.ndarray
    z: np.ndarray
    slopes: np.ndarray
    lines: np.ndarray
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
        if len(parts) == 1:
            return parts[0]
        return Rows(*map(np.concatenate, zip(*(part.arrays for part in parts), strict=True)))

    def value(self, name: str) -> np.ndarray:
        """The weight, count, offset, scale or exposure of each row."""
        return self.values[:, list(_VALUES).index(name)]


def runs(*keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each run of equal keys, and the run of each row."""
    new = np.ones(len(keys[0]), bool)
    new[1:] = np.any([key[1:] != key[:-1] for key in keys], axis=0)
    return np.flatnonzero(new), np.cumsum(new) - 1


def positions_by(labels: np.ndarray) -> list[np.ndarray]:
    """The ascending positions of each label, in the labels' order."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, runs(labels[order])[0][1:]) if len(order) else []


def as_slice(positions: np.ndarray) -> Any:
    """Ascending positions, as a slice where they are adjacent, which is far quicker."""
    first, last = positions[0], positions[-1]
    return slice(first, last + 1) if last - first == len(positions) - 1 else positions


@dataclass(frozen=True, eq=False)
class Loading:
    """Rows in float32, as the kernels take them; those of a group are adjacent.

    η less the model's base is x·β + offset + effect[group, 0] + slopes·effect[group, 1:], where
    ``slopes`` are measured from those of the group's first row, which is among the ``heads``.
    """

    heads: Rows
    group: np.ndarray
    x: np.ndarray
    offset: np.ndarray
    slopes: np.ndarray

    @classmethod
    def of(cls, rows: Rows) -> "Loading":
        """From rows that are sorted."""
        first, group = runs(rows.group)
        slopes = (rows.slopes - rows.slopes[first][group]).astype(np.float32)
        return cls(rows[first], group, rows.x, rows.value("offset").astype(np.float32), slopes)

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """What `product.departures` reads."""
        return self.x, self.offset, self.slopes, self.group


class CensusModel:
    """A predictor, with the census columns and the poverty lines that a request names."""

    def __init__(
        self, predictor: CensusPredictor, weights: str | None, count: str | None, lines: Lines
    ) -> None:
        self.predictor, self.lines = predictor, lines
        # An effect with no levels is more coefficients, and joins the matrix product.
        self._curves: list[Any] = [effect for effect in predictor.effects if not effect.on]
        fixed = np.atleast_2d(np.asarray(predictor.coefficients, dtype=float))
        self.coefficients = np.hstack([fixed, *(curve.draws[:, 0] for curve in self._curves)])
        self.draws = len(fixed)
        self.residuals = predictor.units if isinstance(predictor.units, Residuals) else None
        self._sd: Any = self.residuals.sd if self.residuals else None
        self.effects = [KeyedEffect(e, self.draws) for e in predictor.effects if e.on]
        self.area_sd, self._modelled = None, self._sd if isinstance(self._sd, ModelledSD) else None
        if isinstance(self._sd, AreaSD):
            self.area_sd, self._modelled = KeyedEffect(self._sd.log_sd, self.draws), self._sd.factor
        self.keyed = [*self.effects, *([self.area_sd] if self.area_sd else [])]
        if len({effect.given.name for effect in self.keyed}) < len(self.keyed):
            raise SpecificationError("Each effect of a predictor needs its own name.")
        self._sloped = [effect for effect in self.effects if effect.given.covariates]
        self._designs = [predictor.design, *([self._modelled.design] if self._modelled else [])]
        self._centres = [design.matrix.mean(axis=0) for design in self._designs]
        # The linear predictor at the centre stays in float64; tiles hold departures from it.
        offsets = predictor.design.fitted_offset
        self._typical_offset = 0.0 if offsets is None else float(offsets.mean())
        self.base = fixed @ self._centres[0] + self._typical_offset
        self.sources = {
            "weight": weights,
            "count": count,
            "offset": predictor.offset,
            "scale": self.residuals.scale if self.residuals else None,
            "exposure": predictor.exposure,
        }

    @property
    def columns(self) -> list[str]:
        """The census columns that `rows` reads."""
        effects = [*self._curves, *(effect.given for effect in self.keyed)]
        columns = [
            *(column for design in self._designs for column in design.columns),
            *(column for effect in effects for column in (*effect.on, *effect.columns)),
            *filter(None, self.sources.values()),
            *self.lines.columns,
        ]
        return [column for column in columns if column not in self.predictor.derived]

    @property
    def categories(self) -> list[str]:
        """Those of the `columns` that hold categories."""
        slopes = (column for effect in self.predictor.effects for column in effect.categories)
        return [*(column for design in self._designs for column in design.categories), *slopes]

    def value(self, table: pd.DataFrame, name: str) -> np.ndarray:
        """One checked number per record."""
        rules, default = _VALUES[name]
        if (source := self.sources[name]) is None:
            return np.full(len(table), default)
        return numbers(table, source, area=self.predictor.area, **rules)

    def rows(self, table: pd.DataFrame, cell: np.ndarray, hasher: KeyHasher) -> Rows:
        """Checked records, in the table's order."""
        x, derived = self._centred(0, table, self.predictor.derived)
        if derived:
            kept = table.drop(columns=list(derived), errors="ignore")
            table = pd.concat([kept, pd.DataFrame(derived, table.index, copy=False)], axis=1)
        if self._curves:
            x = np.hstack([x, *(curve.covariates(table) for curve in self._curves)], dtype=x.dtype)
        z = x[:, :0].copy()
        if self._modelled:
            z = self._centred(1, table, {})[0]
        slopes = np.hstack([z[:, :0], *(e.covariates(table) for e in self._sloped)], dtype=float)
        lines = self.lines.read(table, self.predictor.area)
        self.check_lines(lines)
        levels = np.empty((len(table), len(self.keyed)), np.uint64)
        for k, effect in enumerate(self.keyed):
            levels[:, k] = hasher(effect.given.on)
        group = kernels.hash_rows(np.zeros(len(table), np.uint64), levels)
        values = np.tile([default for _, default in _VALUES.values()], (len(table), 1))
        for k, name in enumerate(_VALUES):
            if self.sources[name] is not None:
                values[:, k] = self.value(table, name)
        if (offset := self.predictor.design.offset(table)) is not None:
            values[:, list(_VALUES).index("offset")] += offset - self._typical_offset
        return Rows(cell, group, levels, np.ascontiguousarray(x), z, slopes, lines, values)

    def _centred(
        self, which: int, table: pd.DataFrame, derived: Mapping[str, Any]
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """One of the designs, and the columns that are functions of it."""
        centre, at = self._centres[which], 0
        x = np.empty((len(table), len(centre)), np.float32)
        columns = {name: np.empty(len(table)) for name in derived}
        for block in built(self._designs[which], table):
            span, at = slice(at, at + len(block)), at + len(block)
            kernels.centre_rows(block, centre, x[span])
            for name, of in derived.items():
                # A unit's random numbers follow its bits, and processors differ in the last ones.
                columns[name][span] = of(block).astype(np.float32)
        return x, columns

    def check_lines(self, lines: Any) -> None:
        """Refuse lines that lie below every response of a shifted model."""
        shift = getattr(self.residuals.transform, "shift", 0) if self.residuals else 0
        lowest = -np.min(shift)
        if lowest > 0 and np.any(lines <= lowest):
            raise DataError(
                f"The poverty line must exceed {lowest:g}, the least that the shifted model allows."
            )

    def beta(self, draws: np.ndarray) -> np.ndarray:
        """The (coefficients, draws) float32 factor of the matrix product."""
        return np.array(self.coefficients[draws].T, np.float32, order="C")

    def effect_table(self, heads: Rows, stream: Stream, *, drawn: bool = True) -> np.ndarray:
        """The (groups, 1 + slopes, columns) effects of a `Loading`, or only their centres."""
        table = np.zeros((len(heads), 1 + heads.slopes.shape[1], len(stream.draws)), np.float32)
        for effect, keys, index, span in self._lookups(heads):
            values = effect.values(keys, stream) if drawn else effect.moments(keys, stream.draws)[0]
            if span is None:
                table[:, 0] += values[:, 0].astype(np.float32)[index]
            else:
                table[:, 1:][:, span] = values = values[index]
                table[:, 0] += np.einsum("gk,gkd->gd", heads.slopes[:, span], values)
        return table

    def linear_predictor(self, loading: Loading, stream: Stream, *, drawn: bool = True) -> Any:
        """(rows, columns) η in float64, with its effects drawn or at their centres."""
        effect = self.effect_table(loading.heads, stream, drawn=drawn)
        tile = np.empty((len(loading.x), len(stream.draws)), np.float32)
        product.departures(loading.arrays, self.beta(stream.draws), effect, 0, tile)
        return tile + (effect[:, 0] + self.base[stream.draws])[loading.group]

    def effect_variance(self, rows: Rows, draws: np.ndarray) -> np.ndarray:
        """The (rows, draws) variance of the effects about their centres."""
        variance = np.zeros((len(rows), len(draws)))
        for effect, keys, index, span in self._lookups(rows):
            if (root := effect.moments(keys, draws)[1]) is not None:
                loads = np.ones((len(rows), 1)) if span is None else rows.slopes[:, span]
                variance += (np.einsum("rk,rkjd->rjd", loads, root[index]) ** 2).sum(axis=1)
        return variance

    def _lookups(self, rows: Rows) -> Iterator[tuple[KeyedEffect, Any, Any, slice | None]]:
        """Each effect, its distinct levels, each row's among them, and its columns of slopes."""
        at = 0
        for k, effect in enumerate(self.effects):
            span = slice(at, at + effect.width) if effect in self._sloped else None
            at = span.stop if span else at
            yield effect, *np.unique(rows.levels[:, k], return_inverse=True), span

    @property
    def sd_is_modelled(self) -> bool:
        """Whether units with the same levels and scale factor can differ in SD."""
        return self._modelled is not None

    def sd_table(self, rows: Rows, stream: Stream) -> np.ndarray:
        """The (rows, columns) residual SDs in float32, before scale factors."""
        sd = np.ones((len(rows), len(stream.draws)), np.float32)
        if self.area_sd:
            keys, index = np.unique(rows.levels[:, -1], return_inverse=True)
            sd = np.exp(self.area_sd.values(keys, stream)[:, 0]).astype(np.float32)[index]
        elif not self._modelled:
            sd *= per_draw(self._sd, stream.draws).astype(np.float32)
        if self._modelled:
            sd *= self._modelled_sd(rows.z, stream.draws).T
        return sd

    @cached_property
    def typical_sd(self) -> float:
        """The median residual SD at the centre of the data, before scale factors."""
        sd = 1.0 if self._modelled else self._sd
        if self.area_sd:
            log_sd = self.area_sd.given
            sd = np.exp(log_sd.draws if log_sd.draws.size else log_sd.unseen_mean)
        if self._modelled:
            centre = np.zeros((1, len(self._centres[1])), np.float32)
            sd = np.median(sd) * self._modelled_sd(centre, np.arange(self.draws))
        return float(np.median(sd))

    @cached_property
    def typical_spread(self) -> float:
        """Roughly the SD of the transformed response about the base, to size tables by."""
        fixed = self.predictor.design.matrix @ np.atleast_2d(self.predictor.coefficients).mean(0)
        if self.predictor.design.fitted_offset is not None:
            fixed = fixed + self.predictor.design.fitted_offset
        variance = fixed.var() + self.typical_sd**2
        for effect in self.effects:
            if effect not in self._sloped and effect.given.draws.size:
                variance += np.mean(effect.given.draws[0] ** 2)
        return float(np.sqrt(variance)) or 1.0

    def responses(self, draws: np.ndarray, departures: np.ndarray) -> np.ndarray:
        """The (draws, values) responses at ``departures`` from the base."""
        assert self.residuals
        with np.errstate(over="ignore", invalid="ignore"):  # refused later, by name
            transform = self.residuals.transform.at(draws[:, None])
            return transform.inverse(self.base[draws, None] + departures)

    def departures(self, draws: np.ndarray, responses: np.ndarray) -> np.ndarray:
        """The inverse of `responses`."""
        assert self.residuals
        return (
            self.residuals.transform.at(draws[:, None]).forward(responses) - self.base[draws, None]
        )

    def _modelled_sd(self, z: np.ndarray, draws: np.ndarray) -> np.ndarray:
        given: Any = self._modelled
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
