"""A term as a reader wants it: slopes by area, the curve of a smooth, the path of a walk."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_sae.effects.loading import Loading
from bayes_sae.effects.term import Term, combinations


@dataclass(frozen=True, eq=False)
class View:
    """What is shown at each row of ``keys`` is ``on_values`` · u + ``on_coefficients`` · β."""

    keys: pd.DataFrame
    on_values: sparse.csr_array
    on_coefficients: np.ndarray

    @classmethod
    def of(cls, term: Term, matrix: np.ndarray, rows: pd.DataFrame) -> "View":
        """For a term of a model with this design matrix and these rows."""
        shown = [axis.shown() for axis in term.axes]
        keys = combinations({a.heading: ids for a, (ids, _) in zip(term.axes, shown, strict=True)})
        maps = (
            sparse.eye_array(len(ids)) if m is None else sparse.csr_array(m) for ids, m in shown
        )
        on_values = sparse.csr_array(reduce(sparse.kron, maps))
        return cls(keys, on_values, _fixed_part(term, matrix, rows, keys))

    def at(self, values: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """For draws of the term's values and of the model's coefficients."""
        return values @ self.on_values.T + coefficients @ self.on_coefficients.T


def _fixed_part(
    term: Term, matrix: np.ndarray, rows: pd.DataFrame, keys: pd.DataFrame
) -> np.ndarray:
    """The model's coefficients that complete the term: its mean slopes and its straight lines.

    They are found by their values, so it does not matter how the formula spells or scales them.
    """
    copies = [axis for axis in term.axes if axis.is_copies]
    at_rows, at_keys = (Loading.indicator(np.zeros(len(table)), 1) for table in (rows, keys))
    for axis in copies:
        position = axis.ids.get_indexer(keys[axis.heading])
        at_rows = at_rows.crossed(axis.loading(rows, "the data"))
        at_keys = at_keys.crossed(Loading.indicator(position, len(axis.ids)))
    weights, picked = at_rows.sparse.toarray(), at_keys.sparse.toarray()
    has_slopes = any(not axis.has_levels for axis in copies)
    basis, shown = [weights], [picked * has_slopes]
    if term.structure.trends(rows, "the data"):
        for margin, _ in term.margins({p.name: 1.0 for p in term.parameters}):
            for name, line in margin.trends(rows, "the data").items():
                basis.append(weights * line[:, None])
                shown.append(picked * margin.trends(keys, "the table")[name][:, None])
    columns = np.hstack(basis)
    lengths = np.linalg.norm(columns, axis=0)
    parts = np.linalg.lstsq(columns / lengths, matrix)[0] / lengths[:, None]
    left = np.linalg.norm(matrix - columns @ parts, axis=0)
    return np.hstack(shown) @ (parts * (left <= 1e-8 * np.linalg.norm(matrix, axis=0)))
