"""The linear predictor of new rows, and the keys of their estimates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_sae.data.columns import domains, require_columns
from bayes_sae.errors import DataError, SpecificationError
from bayes_sae.estimates.measure import check_size

if TYPE_CHECKING:
    from bayes_sae.bayes.posterior import Posterior
    from bayes_sae.effects import Term

NEW_ROWS, ROW = "the new rows", "row"


def row_keys(rows: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    """The key columns of new rows. Where those repeat, ``row`` numbers the rows from 0."""
    require_columns(rows, keys, what=NEW_ROWS)
    if not len(rows):
        raise DataError("There are no new rows to predict.")
    table = pd.DataFrame(rows[list(keys)]).reset_index(drop=True)
    if len(domains(table, keys)[0]) < len(table):
        table[ROW + "_" * (ROW in keys)] = np.arange(len(table))
    return table


def generator(own_seed: int, seed: int | None) -> np.random.Generator:
    """Random numbers for a prediction, apart from those that the fit took from the same seed."""
    if seed is not None and not (pd.api.types.is_integer(seed) and seed >= 0):
        raise SpecificationError(f"seed must be a whole number from 0 up, not {seed!r}.")
    return np.random.default_rng(
        np.random.SeedSequence(own_seed if seed is None else seed).spawn(1)[0]
    )


@dataclass(frozen=True, eq=False)
class Extended:
    """Terms that have every level of some rows, with draws of their values by name."""

    terms: list["Term"]
    effects: dict[str, np.ndarray]

    @classmethod
    def to(
        cls,
        rows: pd.DataFrame,
        terms: Sequence["Term"],
        effects: Mapping[str, np.ndarray],
        values: Mapping[str, np.ndarray],
        rng: np.random.Generator | None,
    ) -> "Extended":
        found = [term.extended(rows, effects[term.name], values, rng, NEW_ROWS) for term in terms]
        return cls([term for term, _ in found], {term.name: draws for term, draws in found})


def linear_draws(
    posterior: "Posterior",
    terms: Sequence["Term"],
    rows: pd.DataFrame,
    matrix: np.ndarray,
    offset: np.ndarray | None,
    rng: np.random.Generator | None,
) -> np.ndarray:
    """(draws, rows) η, for new rows with this design matrix and offset."""
    from bayes_sae.latent.predictor import Predictor

    check_size(posterior.n_draws, len(rows))
    wider = Extended.to(rows, terms, posterior.effects, posterior.values, rng)
    predictor = Predictor.of(matrix, [], wider.terms, rows, offset=offset)
    return predictor.at(posterior.coefficients, wider.effects)
