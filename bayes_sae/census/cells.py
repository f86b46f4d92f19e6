"""The first pass over a census: which cells it has, how large they are, and how they nest.

A cell is a combination of the area and of every key column asked for. Each domain of each level is
a union of cells, so levels add up draw by draw.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.census.area_table import JoinedSource, joined
from bayes_sae.census.model import CensusModel
from bayes_sae.census.source import Batch
from bayes_sae.census.streams import KeyHasher, labels, positions
from bayes_sae.data.columns import numbers, require_columns
from bayes_sae.data.ids import match_ids, sorted_ids
from bayes_sae.errors import DataError, LimitError, listing, plural, warn
from bayes_sae.parallel import is_cluster, run_tasks

# Draws × cells × numbers kept for each: 2 GB of float64.
MOST_VALUES = 250_000_000


def check_size(cells: int, draws: int, values: int, columns: Sequence[str]) -> None:
    """Refuse a job whose results alone would not fit."""
    if cells * draws * values > MOST_VALUES:
        raise LimitError(
            f"The census has at least {cells:,} combinations of {listing(columns)}. With "
            f"{plural(draws, 'draw')} they need {cells * draws * values * 8e-9:.1f} GB, and the "
            f"limit is {MOST_VALUES * 8e-9:.1f} GB. Ask for fewer draws or indicators, use coarser "
            "domains, or split the census by region."
        )


@dataclass(frozen=True, eq=False)
class Cells:
    """Cells in the order of their hashes, with their sizes.

    ``sums`` holds the units to predict and their Σw, Σw² and Σw·exposure, then the Σw and
    Σw·exposure of observed units.
    """

    table: pd.DataFrame
    keys: np.ndarray
    sums: np.ndarray

    @staticmethod
    def of(table: pd.DataFrame, keys: np.ndarray, sums: Any) -> "Cells":
        """Pool the rows that share a key."""
        codes, distinct = pd.factorize(keys, sort=True)
        first = np.empty(len(distinct), int)
        first[codes[::-1]] = np.arange(len(codes))[::-1]
        pooled = np.array([np.bincount(codes, values, len(distinct)) for values in sums])
        return Cells(table.iloc[first].reset_index(drop=True), distinct, pooled)

    @staticmethod
    def join(parts: Sequence["Cells"]) -> "Cells":
        """Pool several sets of cells."""
        return Cells.of(
            pd.concat([part.table for part in parts if len(part.keys)] or [parts[0].table]),
            np.concatenate([part.keys for part in parts]),
            np.hstack([part.sums for part in parts]),
        )

    def find(self, keys: np.ndarray) -> np.ndarray:
        """The cell of each key, or −1."""
        codes, distinct = pd.factorize(keys)
        return positions(distinct, self.keys, np.arange(len(self.keys)))[codes]

    @property
    def units(self) -> np.ndarray:
        """The number of units to predict."""
        return self.sums[0].astype(np.int64)

    @property
    def weight(self) -> np.ndarray:
        """Σ w."""
        return self.sums[1] + self.sums[4]

    @property
    def predicted(self) -> tuple[np.ndarray, np.ndarray]:
        """Σ w and Σ w·exposure, without the observed units."""
        return self.sums[1], self.sums[3]

    @property
    def effective_size(self) -> np.ndarray:
        """(Σ w)² / Σ w²."""
        return self.sums[1] ** 2 / np.maximum(self.sums[2], 1e-300)

    @property
    def exposure(self) -> np.ndarray:
        """Σ w·exposure."""
        return self.sums[3] + self.sums[5]


def _scan(
    model: CensusModel, columns: list[str], part: Iterable[Batch]
) -> list[tuple[Cells, dict[str, set[Any]]]]:
    found = []
    for batch in part:
        with batch.blamed() as table:
            hasher = KeyHasher(table)
            w, count, exposure = (model.value(table, k) for k in ("weight", "count", "exposure"))
            sums = [count, count * w, count * w * w, count * w * exposure, 0 * w, 0 * w]
            unknown = {}
            for effect in model.keyed:
                if effect.given.unseen_sd is None:
                    on = effect.given.on
                    codes, distinct = pd.factorize(hasher(on))
                    strays = table.loc[(effect.find(distinct) < 0)[codes], on].drop_duplicates()
                    unknown[effect.given.name] = set(labels(strays))
            found.append((Cells.of(table[columns], hasher(columns), sums), unknown))
    return found


def scan_cells(
    model: CensusModel,
    source: JoinedSource,
    columns: list[str],
    values: int,
    known: Cells | None = None,
    **running: Any,
) -> tuple[Cells, int]:
    """The census's cells, with any ``known`` ones, and the number of parts that it is read in."""
    closed = [effect.given for effect in model.keyed if effect.given.unseen_sd is None]
    sizes = [model.sources[name] for name in ("weight", "count", "exposure")]
    needed = [*columns, *(c for effect in closed for c in effect.on), *filter(None, sizes)]
    parts = source.parts(needed, remote=is_cluster(running["scheduler"]))
    found: list[Cells] = []
    unknown: dict[str, set[Any]] = {effect.name: set() for effect in closed}
    total = 0
    for part in run_tasks(partial(_scan, model, columns), parts, label="Counting", **running):
        total += 1
        for cells, strays in part:
            found.append(cells)
            for name, ids in strays.items():
                unknown[name] |= ids
        if sum(len(cells.keys) for cells in found[1:]) > 200_000:
            found = [Cells.join(found)]
            check_size(len(found[0].keys), model.draws, values, columns)
    for effect in model.keyed:
        effect.refuse_unseen(unknown.get(effect.given.name, ()), "the census")
    if known is not None:
        found.append(known)
    elif not any(cells.units.any() for cells in found):
        raise DataError("The census holds no units.")
    cells = Cells.join(found)
    check_size(len(cells.keys), model.draws, values, columns)
    return cells, total


def warn_of_absent_areas(sampled: pd.Series, known: pd.Series, where: str) -> None:
    """Name the survey's areas that the census, or a table of its means, lacks."""
    sampled, known = sorted_ids(sampled), sorted_ids(known)
    try:
        match_ids(sampled, known, what="the survey", where=where)
    except DataError as error:
        if (match_ids(sampled, known, missing_ok=True) >= 0).any():
            warn(f"{error} No estimates are made for them.")
        else:
            warn(
                f"The survey and {where} have no area in common, so every estimate is synthetic: "
                f"it rests on the covariates alone, and not on its area's own sample. {error} "
                "If these are the same places, give both tables the same ids."
            )


@dataclass(frozen=True, eq=False)
class Observed:
    """Sampled units whose responses are known, and so are not predicted."""

    cell: np.ndarray
    y: np.ndarray
    weight: np.ndarray
    lines: np.ndarray

    def within(self, cells: np.ndarray) -> "Observed":
        """Those of the given cells."""
        kept = np.isin(self.cell, cells)
        return Observed(self.cell[kept], self.y[kept], self.weight[kept], self.lines[kept])


def add_observed(
    model: CensusModel, cells: Cells, survey: pd.DataFrame | None, response: str | None
) -> tuple[Cells, Observed]:
    """Add the sampled units of the census's areas to its cells."""
    if survey is None or response is None:
        return cells, Observed(
            np.zeros(0, int), np.zeros(0), np.zeros(0), np.zeros((0, len(model.lines.columns)))
        )
    area, columns = model.predictor.area, list(cells.table.columns)
    named = [model.sources["weight"], model.sources["exposure"], *model.lines.columns]
    needed = [*columns, response, *filter(None, named)]
    survey = joined(survey, model.predictor.covariates, needed, what="the survey")
    require_columns(survey, needed, what="the survey, whose values are added as observed,")
    survey = survey[np.isin(KeyHasher(survey)([area]), KeyHasher(cells.table)([area]))]
    keys = KeyHasher(survey)(columns)
    w, exposure = (model.value(survey, name) for name in ("weight", "exposure"))
    sums = [0 * w] * 4 + [w, w * exposure]
    cells = Cells.join([cells, Cells.of(survey[columns], keys, sums)])
    y = numbers(survey, response, area=area)
    return cells, Observed(cells.find(keys), y, w, model.lines.read(survey, area))


def sample_sizes(
    survey: pd.DataFrame | None, cells: Cells, keys: pd.DataFrame, domain: np.ndarray, area: str
) -> np.ndarray:
    """Survey rows in each domain. Without the key columns, only "none" can be known."""
    if survey is None:
        return np.full(len(keys), np.nan)
    columns = list(keys.columns)
    hasher, census = KeyHasher(survey), KeyHasher(cells.table)
    if set(columns) <= set(survey.columns) and not survey[columns].isna().any(axis=None):
        covered = np.isin(hasher([area]), census([area]))
        counts = pd.Series(hasher(columns)[covered]).value_counts()
        found = counts.reindex(KeyHasher(keys)(columns), fill_value=0).to_numpy(float)
        if found.any() or counts.empty:  # Or else the survey codes these columns otherwise.
            return found
    # A domain made of whole areas, such as a region, has the rows of those areas.
    pairs = pd.DataFrame({"area": census([area]), "domain": domain}).drop_duplicates()
    rows = pd.Series(hasher([area])).value_counts().reindex(pairs["area"], fill_value=0).to_numpy()
    split = pairs["area"].duplicated(keep=False).to_numpy() & (rows > 0)
    return np.bincount(pairs["domain"], np.where(split, np.nan, rows), len(keys))
