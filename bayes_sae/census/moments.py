"""Additive indicators from their units' conditional moments, summed over each cell."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bayes_sae.census import kernels
from bayes_sae.census.bundles import BLOCK, NODES, TILE, Rule, bundle
from bayes_sae.census.lattice import Lattice
from bayes_sae.census.model import CensusModel, Loading, Rows, runs
from bayes_sae.census.moment_kernel import moment_kernel
from bayes_sae.census.noise import correlated_scores, matched
from bayes_sae.census.predictor import Mixture, Normal
from bayes_sae.census.streams import Stream, per_draw
from bayes_sae.census.transforms import Identity, Log
from bayes_sae.estimates.indicators import Indicator, Mean, Poverty

_TABLE_VALUES = 2**17  # in a table of effects, SDs or lines, so that it stays in cache
_PROBE = np.arange(9.0)  # typical spreads from the centre, at which a transform's growth is seen


@dataclass(frozen=True, order=True)
class Feature:
    """A function of a unit: its poverty gap at a line, to a power; or with no line, its welfare."""

    line: int | None
    power: int = 1

    @classmethod
    def of(cls, indicator: Indicator) -> "Feature":
        """The function that an indicator sums."""
        return cls(indicator.line, indicator.power) if isinstance(indicator, Poverty) else WELFARE


WELFARE = Feature(None)


def choose_moments(
    model: CensusModel, indicators: Sequence[Indicator], mode: str, seed: int, *, tables: bool
) -> "Moments":
    """The moments of as many of the indicators as can be had without simulating units."""
    additive = [i for i in indicators if isinstance(i, Mean | Poverty)]
    if mode == "expected":
        for effect in model.keyed:
            gaussian = isinstance(effect.given.noise, Normal) and effect is not model.area_sd
            if effect.is_random and not (gaussian and model.residuals):
                additive = []
    if model.residuals is None:
        return FamilyMoments(model, [i for i in additive if isinstance(i, Mean)], mode, seed)
    normal = isinstance(model.residuals.noise, Normal)
    if not (normal or (isinstance(model.residuals.noise, Mixture) and mode != "expected")):
        additive = []
    closed = [i for i in additive if normal and ClosedForms.serves(model, i, mode)]
    if tables and len(closed) < len(additive) and Tabulated.serves(model, additive):
        return Tabulated(model, additive, mode, seed)
    return ClosedForms(model, closed, mode, seed)


class Moments(ABC):
    """Sums the moments of rows, and turns those sums into draws."""

    slots: int  # sums for each cell and draw

    def __init__(
        self, model: CensusModel, indicators: Sequence[Indicator], mode: str, seed: int
    ) -> None:
        self.model, self.indicators, self.mode, self.seed = model, indicators, mode, seed
        draws = np.arange(model.draws)
        self.streams = [Stream(seed, draws[at : at + BLOCK]) for at in draws[::BLOCK]]

    @abstractmethod
    def order(self, rows: Rows) -> np.ndarray:
        """A sorting key: the cell, then whatever brings like rows together, which is for speed."""

    @abstractmethod
    def add(self, rows: Rows, cells: np.ndarray, out: np.ndarray) -> None:
        """Add rows, sorted by `order`, to ``out[cells]``."""

    @abstractmethod
    def totals(
        self, sums: np.ndarray, keys: np.ndarray, weight: np.ndarray, exposure: np.ndarray
    ) -> dict[str, np.ndarray]:
        """(draws, cells) weighted totals of each indicator, from (slots, draws, cells) sums."""

    def _chunks(self, starts: np.ndarray, rows: int) -> Iterator[slice]:
        edges = [*starts[:: _TABLE_VALUES // min(self.model.draws, BLOCK)], rows]
        return map(slice, edges[:-1], edges[1:])


class FamilyMoments(Moments):
    """The mean and variance of a generalised linear model's response."""

    slots = 2

    def order(self, rows: Rows) -> np.ndarray:
        return (rows.cell << 16) | (rows.group >> np.uint64(48)).astype(np.int64)

    def add(self, rows: Rows, cells: np.ndarray, out: np.ndarray) -> None:
        for part in self._chunks(np.arange(len(rows)), len(rows)):
            self._add(rows[part], cells[part], out)

    def _add(self, rows: Rows, cells: np.ndarray, out: np.ndarray) -> None:
        family: Any = self.model.predictor.units
        starts, loading = runs(cells)[0], Loading.of(rows)
        w, count, exposure = (rows.value(k)[:, None] for k in ("weight", "count", "exposure"))
        for stream in self.streams:
            draws = stream.draws
            eta, block = (
                self.model.linear_predictor(loading, stream),
                slice(draws[0], draws[-1] + 1),
            )
            mean = family.mean(eta, draws, exposure)
            out[cells[starts], 0, block] += np.add.reduceat(w * count * mean, starts)
            if self.mode == "predictive":
                variance = family.variance(eta, draws, exposure)
                out[cells[starts], 1, block] += np.add.reduceat(w * w * count * variance, starts)

    def totals(self, sums: Any, keys: Any, weight: Any, exposure: Any) -> dict[str, np.ndarray]:
        total = sums[0]
        if self.mode == "predictive":
            low, high = (
                limit * exposure if np.isfinite(limit) else limit
                for limit in self.model.predictor.support
            )
            score = Stream(self.seed, np.arange(self.model.draws)).noise(Normal(), "cell 0", keys)
            total = matched(total, sums[1], score, low, high)
        return {indicator.name: total for indicator in self.indicators}


class NormalMoments(Moments):
    """Units that are normal on the transformed scale.

    The first ``means`` slots hold the means of the ``features``, and in a predictive draw the
    lower triangle of their covariance follows by rows. Welfare is summed as (y − origin)/unit,
    which cannot be below ``least``; each of the three is (D,).
    """

    features: list[Feature]
    means: int
    rule: Rule
    origin: np.ndarray
    unit: np.ndarray
    least: np.ndarray

    @property
    def slots(self) -> int:  # type: ignore[override]
        size = len(self.features)
        return self.means + (size * (size + 1) // 2 if self.mode == "predictive" else 0)

    @abstractmethod
    def _adder(self, block: int, lines: np.ndarray) -> Callable[..., None]:
        """The function of (nodes, index, out, first_draw) that adds nodes of a block of draws."""

    def _score(self, rows: Rows) -> np.ndarray:
        return rows.x @ self.model.coefficients.mean(axis=0).astype("f4") + rows.value("offset")

    def order(self, rows: Rows) -> np.ndarray:
        score = self._score(rows)
        rank = (score - score.min()) * (4095 / max(np.ptp(score), 1e-30))
        alike = kernels.hash_rows(rows.group, rows.lines.view(np.uint32)) >> np.uint64(57)
        if self.model.sources["scale"]:
            bins = np.floor(np.log(rows.value("scale")) / self.rule.scale_span).astype(np.int64)
            alike = (alike + bins.view(np.uint64)) & np.uint64(127)
        hashes = (rows.group >> np.uint64(48) << np.uint64(7)) | alike
        return (rows.cell << 35) | (hashes.astype(np.int64) << 12) | rank.astype(np.int64)

    def add(self, rows: Rows, cells: np.ndarray, out: np.ndarray) -> None:
        model = self.model
        # Effects that are averaged over add to the SD, and not in proportion to a scale factor.
        uneven = self.mode == "expected" and (model.sources["scale"] or rows.slopes.size)
        by_row = bool(model.sd_is_modelled or uneven)
        starts = np.arange(len(rows)) if by_row else runs(rows.group, *rows.lines.T)[0]
        nodes, owner = np.empty((NODES, 4 * BLOCK), np.float32), np.empty(NODES, np.int64)
        for part in self._chunks(starts, len(rows)):
            self._add(rows[part], cells[part], by_row, (nodes, owner), out)

    def _add(self, rows: Rows, cells: Any, by_row: bool, buffers: Any, out: Any) -> None:
        model, loading, (nodes, owner) = self.model, Loading.of(rows), buffers
        w, count, scale = (rows.value(name) for name in ("weight", "count", "scale"))
        heads, sd_row = (rows, np.arange(len(rows))) if by_row else (loading.heads, loading.group)
        first_line, line_row = runs(0 * cells, *rows.lines.T)
        index = np.column_stack([cells, line_row, sd_row])
        values = np.zeros((len(rows), 4), np.float32)
        values.T[:3] = w * count, w * w * count, self._score(rows)
        if model.sources["scale"] and not by_row:
            values[:, 3] = np.log(scale)
        for block, stream in enumerate(self.streams):
            draws, sd = stream.draws, model.sd_table(heads, stream)
            if by_row:
                sd *= scale[:, None].astype(np.float32)
            if self.mode == "expected":
                sd = np.sqrt(sd**2 + model.effect_variance(heads, draws)).astype(np.float32)
            effect = model.effect_table(loading.heads, stream, drawn=self.mode != "expected")
            tables, add = (
                (model.beta(draws), effect, sd),
                self._adder(block, rows.lines[first_line]),
            )
            work, start = (np.empty((TILE, len(draws)), np.float32), nodes, owner), 0
            while start < len(rows):
                start, made = bundle(loading.arrays, index, values, tables, self.rule, start, work)
                add(nodes, index[owner[:made]], out=out, first_draw=int(draws[0]))

    def totals(self, sums: Any, keys: Any, weight: Any, exposure: Any) -> dict[str, np.ndarray]:
        stream, packed = Stream(self.seed, np.arange(self.model.draws)), sums[self.means :]
        scores = correlated_scores(packed, len(self.features), stream, keys) if len(packed) else []
        found = {}
        for indicator in self.indicators:
            feature = Feature.of(indicator)
            slot = self.features.index(feature)
            low = self.least[:, None] * weight if feature == WELFARE else 0.0
            high = weight if feature.power == 0 else np.inf
            total = np.clip(sums[slot], low, high)
            if scores:
                total = matched(total, packed[slot * (slot + 3) // 2], scores[slot], low, high)
            if feature == WELFARE:
                total = self.unit[:, None] * total + self.origin[:, None] * weight
            found[indicator.name] = total
        return found


class ClosedForms(NormalMoments):
    """Means and poverty measures at one line, with no transform or a log; or any headcount."""

    means = 4

    def __init__(
        self, model: CensusModel, indicators: Sequence[Indicator], mode: str, seed: int
    ) -> None:
        super().__init__(model, indicators, mode, seed)
        assert model.residuals
        transform, severity = model.residuals.transform, Feature(0, 2)
        self._log, self._severity = (
            isinstance(transform, Log),
            severity in map(Feature.of, indicators),
        )
        self.features = [Feature(0, 0), Feature(0, 1), WELFARE, *[severity] * self._severity]
        # A predictive cell has dozens of bundles, whose errors are far below the bound and cancel.
        span, tolerance = (0.18, 1e-3) if mode == "predictive" else (0.12, 1e-4)
        self.rule = Rule(span, 0.004, tolerance, growth=float(self._log), by_draw=False)
        zeros = np.zeros(model.draws)
        self.origin, self.unit, self.least = model.base, zeros + 1, zeros - np.inf
        if isinstance(transform, Log):
            with np.errstate(over="ignore"):  # refused later, by name
                self.origin, self.unit, self.least = (
                    zeros - transform.shift,
                    np.exp(model.base),
                    zeros,
                )

    @staticmethod
    def serves(model: CensusModel, indicator: Indicator, mode: str) -> bool:
        """Whether the indicator has the closed forms that ``mode`` needs."""
        assert model.residuals
        transform, feature = model.residuals.transform, Feature.of(indicator)
        if feature.line:
            return False
        if isinstance(transform, Log) and feature.power:
            # The gap's kth moment is a kth difference, of order sᵏ: float32 must be able to see it.
            return model.typical_sd ** (feature.power * (2 if mode == "predictive" else 1)) > 1e-4
        return isinstance(transform, Identity) or feature.power == 0

    def _adder(self, block: int, lines: np.ndarray) -> Callable[..., None]:
        model, draws = self.model, self.streams[block].draws
        cut: np.ndarray = np.zeros((len(draws), 1))
        ratio = cut
        if model.lines.lines:
            line = model.lines.at(0, draws, lines).T
            cut = model.departures(draws, line)
            ratio = (np.exp(cut + model.base[draws, None]) if self._log else 1) / line
        cut, ratio = (
            np.array(np.broadcast_to(table, (len(draws), len(lines))).T, np.float32, order="C")
            for table in (cut, ratio)
        )
        return partial(moment_kernel(self._log, self._severity), cut=cut, ratio=ratio)


class Tabulated(NormalMoments):
    """Means and poverty measures under any transform, at any number of lines."""

    def __init__(
        self, model: CensusModel, indicators: Sequence[Indicator], mode: str, seed: int
    ) -> None:
        super().__init__(model, indicators, mode, seed)
        features = set(map(Feature.of, indicators))
        self.features = sorted(features - {WELFARE}) + [WELFARE] * (WELFARE in features)
        self.means = len(self.features)
        draws = np.arange(model.draws)
        probes = model.responses(draws, np.array([[-1e300, -1, 0, 1]]) * model.typical_spread)
        self.origin, self.unit = probes[:, 2], np.ones(model.draws)
        if WELFARE in features:
            self.unit = np.where(probes[:, 3] > probes[:, 1], probes[:, 3] - probes[:, 1], 1.0)
        self.least = (np.fmax(probes[:, 0], -np.inf) - self.origin) / self.unit
        down, up = _growth(model, -1), _growth(model, 1) if WELFARE in features else 0.0
        self.rule = Rule(0.4, 0.05, 4e-3, growth=max(down, up), by_draw=True)
        # The functions to tabulate: each feature, and then the products that are not among them.
        self._factors: list[tuple[int, ...]] = [(k,) for k in range(self.means)]
        pairs = [
            (a, b, self._product(a, b))
            for a in range(self.means if mode == "predictive" else 0)
            for b in range(a + 1)
        ]
        headcounts = [feature.line if feature.power == 0 else -1 for feature in self.features]
        self._plan = np.array(headcounts), np.array(pairs, int).reshape(-1, 3)
        self._lattices, noise = [], model.residuals and model.residuals.noise
        mixture = noise if isinstance(noise, Mixture) else Mixture(np.ones(1), np.ones(1))
        for stream in self.streams:
            lines = np.zeros((len(stream.draws), len(model.lines.lines)))
            for k, line in enumerate(model.lines.lines):
                lines[:, k] = per_draw(line.level, stream.draws)
            cuts = model.departures(stream.draws, lines) if lines.size else lines
            scaling = self.origin[stream.draws, None], self.unit[stream.draws, None]
            functions = _Functions(
                partial(model.responses, stream.draws),
                lines,
                cuts,
                scaling,
                self.features,
                self._factors,
            )
            self._lattices.append(Lattice(functions, cuts, (down, up), mixture))

    @staticmethod
    def serves(model: CensusModel, indicators: Sequence[Indicator]) -> bool:
        """Whether all units have the same lines, and the moments are finite and can be resolved."""
        sides = (-1, 1) if WELFARE in map(Feature.of, indicators) else (-1,)
        if model.lines.columns or not all(np.isfinite(_growth(model, side)) for side in sides):
            return False
        # A variance is a difference of float32 moments, so the SD must show beside the line.
        draws = np.arange(model.draws)
        low, high = model.responses(draws, np.array([[-1, 1]]) * model.typical_sd).T
        lines = [np.max(line.level) for line in model.lines.lines]
        return bool(np.median(high - low) > 0.02 * max(lines, default=0))

    def _product(self, a: int, b: int) -> int:
        """The function that is the product of two features."""
        first, second = self.features[a], self.features[b]
        if first.line == second.line and second.power == 0:
            return a
        self._factors.append((a, b))
        return len(self._factors) - 1

    def _adder(self, block: int, lines: np.ndarray) -> Callable[..., None]:
        return partial(self._lattices[block].add, plan=self._plan)


@dataclass(frozen=True, eq=False)
class _Functions:
    """Features and their products, at departures from the base, for a block of draws."""

    responses: Callable[[np.ndarray], np.ndarray]
    lines: np.ndarray
    cuts: np.ndarray
    scaling: tuple[np.ndarray, np.ndarray]
    features: list[Feature]
    factors: list[tuple[int, ...]]

    def __call__(self, t: np.ndarray) -> np.ndarray:
        y, values = self.responses(t), np.empty((len(self.factors), *t.shape))
        for feature, out in zip(self.features, values, strict=False):
            if feature.line is None:
                out[:] = (y - self.scaling[0]) / self.scaling[1]
            elif feature.power == 0:
                out[:] = t < self.cuts[:, [feature.line]]
            else:
                out[:] = np.maximum(1 - y / self.lines[:, [feature.line]], 0) ** feature.power
        for k in range(len(self.features), len(self.factors)):
            first, second = self.factors[k]
            np.multiply(values[first], values[second], out=values[k])
        return values


def _growth(model: CensusModel, side: int) -> float:
    """The largest slope of log|y| in t, on one side of the centre; not finite at a pole."""
    draws, spread = np.arange(model.draws), model.typical_spread
    y = model.responses(draws, np.append(-side, side * _PROBE)[None] * spread)
    with np.errstate(invalid="ignore", divide="ignore"):
        distance = np.abs(y[:, 1:] - y[:, 1:2]) + np.abs(y[:, 2:3] - y[:, :1]) + 1e-300
        return float(np.diff(np.log(distance)).max() / spread)
