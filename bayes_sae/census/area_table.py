"""Covariates of areas or clusters: joined to units by id, or averaged from a census."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.census.source import Batch, Source
from bayes_sae.census.streams import KeyHasher, labels, positions
from bayes_sae.data.columns import domains, numbers, refuse_rows, require_columns
from bayes_sae.data.design import Design
from bayes_sae.data.ids import id_keys, match_ids
from bayes_sae.errors import DataError, listing, plural
from bayes_sae.numerics.expression import selection
from bayes_sae.parallel import is_cluster, run_tasks

_WHAT = "the table of covariates"
_SAME = 1e-6  # A file may hold the same number in single precision.

_BLOCK_ROWS = 8_192


class AreaTable:
    """A table with one row for each area or cluster, which the columns ``on`` identify."""

    def __init__(self, table: pd.DataFrame, on: str | Sequence[str]) -> None:
        self.on = [on] if isinstance(on, str) else list(on)
        require_columns(table, self.on, what=_WHAT)
        self.table = pd.DataFrame(table).copy()
        self.columns = [column for column in table.columns if column not in self.on]
        self._keys = KeyHasher(table)(self.on)
        self._order = np.argsort(self._keys)
        repeated = table.loc[pd.Index(self._keys).duplicated(), self.on].drop_duplicates()
        if len(repeated):
            raise DataError(
                f"The table of covariates has more than one row for {plural(len(repeated), 'id')} "
                f"of {listing(self.on)}: {listing(labels(repeated))}. Each needs exactly one."
            )

    def join(
        self, rows: pd.DataFrame, what: str = "the data", columns: Sequence[str] | None = None
    ) -> pd.DataFrame:
        """The rows with all of the table's columns, or with ``columns``, which must be complete."""
        require_columns(rows, self.on, what=what)
        require_columns(self.table, self.columns if columns is None else columns, what=_WHAT)
        codes, keys = pd.factorize(KeyHasher(rows)(self.on))
        found = positions(keys, self._keys, self._order)
        if (found < 0).any():
            self._refuse_absent(rows.loc[(found < 0)[codes], self.on].drop_duplicates(), what)
        added = {}
        for column in self.columns if columns is None else columns:
            values = self.table[column].iloc[found]
            if columns is not None and values.isna().any():
                ids = labels(self.table[self.on].iloc[found[values.isna().to_numpy()]])
                raise DataError(
                    f"Column {column!r} of {_WHAT} is missing for {listing(ids)}, which {what} "
                    "has. Fill it in, or leave the covariate out of the model."
                )
            added[column] = pd.Series(values.array.take(codes), rows.index, copy=False)
            if column in rows.columns:
                self._require_same(rows, added[column], column, what)
        kept = rows.drop(columns=[column for column in added if column in rows.columns])
        return pd.concat([kept, pd.DataFrame(added, rows.index, copy=False)], axis=1)

    def _refuse_absent(self, ids: pd.DataFrame, what: str) -> None:
        advice = "Give each of them a row there."
        if len(self.on) == 1:
            try:
                match_ids(
                    ids[self.on[0]], self.table[self.on[0]], what=what, where=_WHAT, noun="id"
                )
            except DataError as error:
                raise DataError(f"Column {self.on[0]!r}: {error} {advice}") from None
        raise DataError(
            f"The table of covariates has no row for {plural(len(ids), 'combination')} of "
            f"{listing(self.on)} in {what}: {listing(labels(ids))}. {advice}"
        )

    def _require_same(self, rows: pd.DataFrame, ours: pd.Series, column: str, what: str) -> None:
        theirs = rows[column]
        differs = (theirs.notna() & ours.isna()).to_numpy(copy=True)
        both = (theirs.notna() & ours.notna()).to_numpy()
        if all(values.dtype.kind in "biuf" for values in (ours, theirs)):
            one, other = (values[both].to_numpy(float) for values in (theirs, ours))
            differs[both] = ~np.isclose(one, other, rtol=_SAME, atol=0)
        else:
            differs[both] = id_keys(theirs[both], column) != id_keys(ours[both], column)
        if differs.any():
            at = differs.argmax()
            refuse_rows(
                rows,
                differs,
                f"Column {column!r} is in both {what} and {_WHAT}, with different values (such as "
                f"{theirs.iloc[at]} and {ours.iloc[at]})",
                area=self.on[0],
                advice="Drop it from the table that is wrong, or rename one if they measure "
                "different things.",
            )


def area_tables(covariates: Any, area: str) -> tuple[AreaTable, ...]:
    """From a model's ``covariates``: a table of areas, or tables by their column of ids."""
    if covariates is None:
        return ()
    given = covariates if isinstance(covariates, Mapping) else {area: covariates}
    return tuple(AreaTable(table, on) for on, table in given.items())


def joined(
    rows: pd.DataFrame, tables: Sequence[AreaTable], columns: Iterable[str], *, what: str
) -> pd.DataFrame:
    """The rows, with those of ``columns`` that the tables hold."""
    columns = list(dict.fromkeys(columns))
    for table in tables:
        if wanted := [column for column in columns if column in table.columns]:
            rows = table.join(rows, what, wanted)
    return rows


@dataclass(frozen=True, eq=False)
class _JoinedPart:
    """Batches that are joined where they are read, which may be on another machine."""

    part: Iterable[Batch]
    tables: Sequence[AreaTable]
    columns: Sequence[str]

    def __iter__(self) -> Iterator[Batch]:
        for batch in self.part:
            with batch.blamed() as rows:
                rows = joined(rows, self.tables, self.columns, what="the census")
            yield Batch(batch.origin, rows)


@dataclass(frozen=True, eq=False)
class JoinedSource:
    """A census, as if it also had the columns of some tables."""

    source: Source
    tables: Sequence[AreaTable] = ()

    def parts(self, columns: Sequence[str], *, remote: bool = False) -> Iterator[Iterable[Batch]]:
        """As `Source.parts`."""
        used = [table for table in self.tables if set(table.columns) & set(columns)]
        if not used:
            return self.source.parts(columns, remote=remote)
        given = [column for column in columns if any(column in t.columns for t in used)]
        read = [column for column in columns if column not in given]
        read += [*(column for table in used for column in table.on), *self.source.present(given)]
        parts = self.source.parts(read, remote=remote)
        return (_JoinedPart(part, used, given) for part in parts)


def design_means(
    design: Design,
    census: Any,
    *,
    by: Sequence[str],
    weights: str | None = None,
    count: str | None = None,
    covariates: Sequence[AreaTable] = (),
    read_options: Mapping[str, Any] | None = None,
    scheduler: Any = None,
    progress: bool | None = None,
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Means of a design's columns in each group of a census, from one pass over it.

    Returns the groups' sorted ids, their (groups, columns) means, and their sums of weights.
    """
    by, factors = list(by), [column for column in (weights, count) if column]
    source = JoinedSource(Source(census, options=read_options), covariates)
    parts = source.parts([*by, *design.columns, *factors], remote=is_cluster(scheduler))
    running: dict[str, Any] = {"scheduler": scheduler, "progress": progress}
    held: list[tuple[pd.DataFrame, np.ndarray]] = []
    for sums in run_tasks(partial(_sums, design, by, factors), parts, label="Averaging", **running):
        held += sums
        if sum(len(ids) for ids, _ in held[1:]) > 2 * len(held[0][0]) if held else False:
            held = [_pooled(held)]
    if not any(totals[:, 0].any() for _, totals in held):
        raise DataError("The census holds no units.")
    ids, totals = _pooled(held)
    kept = totals[:, 0] > 0
    return ids[kept].reset_index(drop=True), totals[kept, 1:] / totals[kept, :1], totals[kept, 0]


def _sums(
    design: Design, by: list[str], factors: list[str], part: Iterable[Batch]
) -> list[tuple[pd.DataFrame, np.ndarray]]:
    found = []
    for batch in part:
        with batch.blamed() as table:
            w = np.ones(len(table))
            for column in factors:
                w *= numbers(table, column, minimum=0)
            codes, _ = pd.factorize(KeyHasher(table)(by))
            sums = [
                np.bincount(codes, w * column)
                for column in (1, *np.vstack([*built(design, table)]).T)
            ]
            found.append((table[by].iloc[~pd.Index(codes).duplicated()], np.column_stack(sums)))
    return found


def _pooled(parts: Sequence[tuple[pd.DataFrame, np.ndarray]]) -> tuple[pd.DataFrame, np.ndarray]:
    table = pd.concat([ids for ids, _ in parts])
    ids, codes = domains(table, list(table.columns))
    return ids, selection(codes, len(ids)).T @ np.vstack([sums for _, sums in parts])


def built(design: Design, table: pd.DataFrame) -> Iterator[np.ndarray]:
    """The design matrix of census rows, in blocks that stay in the cache."""
    try:
        yield from design.blocks(table, _BLOCK_ROWS, what="the census")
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
