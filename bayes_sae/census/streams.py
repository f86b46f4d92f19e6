"""Random numbers that depend on whose they are and on the draw, never on the order of work."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.census import kernels
from bayes_sae.census.predictor import Empirical, Mixture, Noise, Normal, StudentT
from bayes_sae.data.columns import refuse_rows
from bayes_sae.data.ids import id_keys

_LANES = 16  # Fewer values than these do not fill a vectorised loop.


class KeyHasher:
    """64-bit hashes of a table's ids, equal wherever the ids match."""

    def __init__(self, table: pd.DataFrame) -> None:
        self._table = table
        self._columns: dict[str, np.ndarray] = {}

    def __call__(self, columns: Sequence[str]) -> np.ndarray:
        """One hash per row, of the ids in ``columns``."""
        keys = np.zeros(len(self._table), np.uint64)
        for column in columns:
            if column not in self._columns:
                codes, distinct = pd.factorize(self._table[column])
                if (codes < 0).any():
                    refuse_rows(
                        self._table,
                        codes < 0,
                        f"Column {column!r} is missing",
                        advice="Every record needs an id there.",
                    )
                self._columns[column] = _hash_text(id_keys(distinct, what=column))[codes]
            keys = kernels.combine(keys, self._columns[column])
        return keys


def labels(keys: pd.DataFrame) -> list[Any]:
    """Rows of key columns, as an error message should show them."""
    return [row[0] if len(row) == 1 else row for row in keys.itertuples(index=False, name=None)]


def _hash_text(texts: Any) -> np.ndarray:
    return pd.util.hash_array(np.asarray(texts, dtype=object), categorize=False)


def positions(keys: np.ndarray, known: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Where each key lies in ``known``, which ``order`` sorts; −1 if nowhere."""
    if not len(known):
        return np.full(len(keys), -1)
    found = order[np.minimum(np.searchsorted(known, keys, sorter=order), len(known) - 1)]
    return np.where(known[found] == keys, found, -1)


def per_draw(value: Any, draws: np.ndarray) -> np.ndarray:
    """A number, or one per draw, at ``draws``."""
    values = np.asarray(value, dtype=float)
    return values[draws] if values.ndim else np.full(len(draws), values)


@dataclass(frozen=True, eq=False)
class Stream:
    """A block of columns, each a draw of the model and a Monte Carlo replicate of that draw."""

    seed: int
    draws: np.ndarray
    replicates: Any = 0
    _counters: dict[str, np.ndarray] = field(default_factory=dict, init=False)

    def counters(self, purpose: str) -> np.ndarray:
        """A hash per column, unrelated to those of another purpose or seed."""
        if purpose not in self._counters:
            salt = np.repeat(_hash_text([f"{self.seed} {purpose}"]), len(self.draws))
            columns = ((self.draws << 32) + self.replicates).astype(np.uint64)
            self._counters[purpose] = kernels.combine(salt, columns)
        return self._counters[purpose]

    def noise(self, kind: Noise, purpose: str, keys: np.ndarray) -> np.ndarray:
        """(columns, keys) noise."""
        return _NOISE[type(kind)](kind, self.draws, self.counters(purpose), keys)


def _normal(kind: Normal, draws: Any, counters: Any, keys: Any) -> np.ndarray:
    # The kernel is symmetric in its arguments, and vectorises over the second.
    if len(counters) < _LANES:
        return kernels.normals(counters, keys)
    return kernels.normals(keys, counters).T


def _student(kind: StudentT, draws: Any, counters: Any, keys: Any) -> np.ndarray:
    return kernels.students(keys, counters, per_draw(kind.df, draws).astype(np.float32)).T


def _mixture(kind: Mixture, draws: Any, counters: Any, keys: Any) -> np.ndarray:
    noise, shares = kernels.normals(keys, counters), np.cumsum(kind.shares)
    kernels.widen(noise, keys, counters, shares.astype(np.float32), kind.sds.astype(np.float32))
    return noise.T


def _empirical(kind: Empirical, draws: Any, counters: Any, keys: Any) -> np.ndarray:
    bits = kernels.random_bits(keys, counters).T >> np.uint64(32)
    return np.asarray(kind.values)[(bits * np.uint64(len(kind.values))) >> np.uint64(32)]


_NOISE: dict[type, Callable[..., np.ndarray]] = {
    Normal: _normal,
    StudentT: _student,
    Mixture: _mixture,
    Empirical: _empirical,
}
