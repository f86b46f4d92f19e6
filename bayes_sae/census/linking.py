"""Finding the survey's own units in a census that holds them too.

Records of one area with the same covariates are alike to the model. So it does not matter which of
them was sampled: any one can make way for the observed unit, and the result is the best predictor
of Molina and Rao (2010) without a linkage of records.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_sae.census import kernels
from bayes_sae.census.area_table import JoinedSource
from bayes_sae.census.source import Batch
from bayes_sae.census.streams import KeyHasher
from bayes_sae.data.columns import numbers

# Where the typical sampled area has less than this share sampled, linking changes next to nothing.
LEAST_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class Unsampled:
    """A census, less one record for each row of the survey that has its match there."""

    source: JoinedSource
    survey: pd.DataFrame
    ids: Sequence[str]
    amounts: Sequence[str]
    count: str | None

    def _keys(self, table: pd.DataFrame) -> np.ndarray:
        # A file may hold the same number in single precision. Adding zero makes −0 into 0.
        values = np.array([numbers(table, name) for name in self.amounts], np.float32) + 0
        words = np.ascontiguousarray(values.reshape(-1, len(table)).T).view(np.uint32)
        return kernels.hash_rows(KeyHasher(table)(self.ids), words)

    def _batches(self, columns: Sequence[str], left: pd.Series) -> Iterator[Batch]:
        """Batches without the records that ``left`` still counts, which it is lowered by."""
        needed = [*columns, *self.ids, *self.amounts, *filter(None, [self.count])]
        for batch in (batch for part in self.source.parts(needed) for batch in part):
            with batch.blamed() as table:
                size = np.ones(len(table))
                if self.count:
                    size = numbers(table, self.count, minimum=0, whole=True)
                key = left.index.get_indexer(self._keys(table)) if len(table) else size[:0]
            rows = np.flatnonzero(key >= 0)
            key = key[rows].astype(int)
            before = pd.Series(size[rows]).groupby(key).cumsum().to_numpy() - size[rows]
            taken = np.clip(left.to_numpy()[key] - before, 0, size[rows])
            left[:] = left.to_numpy() - np.bincount(key, taken, len(left))
            size[rows] -= taken
            kept = table.assign(**{self.count: size}) if self.count else table[size > 0]
            yield Batch(batch.origin, kept)

    def _wanted(self) -> pd.Series:
        return pd.Series(self._keys(self.survey)).value_counts().astype(float)

    def unmatched(self) -> int:
        """How many of the survey's rows have no record."""
        left = self._wanted()
        for _ in self._batches([], left):
            pass
        return int(left.sum())

    def parts(self, columns: Sequence[str], *, remote: bool = False) -> Iterator[Iterable[Batch]]:
        """As `Source.parts`; but the rows are read here, since each batch depends on the last."""
        return (batch for batch in self._batches(columns, self._wanted()) if len(batch.table))
