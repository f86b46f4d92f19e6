"""The axes of a term: how rows find its values, and what becomes of a level that it lacks."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd

from bayes_sae.data.ids import match_ids, sorted_ids
from bayes_sae.effects.loading import Loading
from bayes_sae.priors import Values

FITTED = "the data that were fitted"


@dataclass(frozen=True, eq=False)
class Axis:
    """The levels of one column, and where they came from. Any other level is refused.

    Attributes
    ----------
    has_levels
        False if rows weight all of the axis's values, instead of picking one.
    is_key
        Whether estimates are given for each level by default, as they are for each period.
    is_ordered
        Whether its values are drawn as a line.
    is_copies
        Whether it tells a few copies of an effect apart, each with coefficients of its own.
    advice
        What to do about a level that is refused.
    """

    has_levels: ClassVar[bool] = True
    is_key: ClassVar[bool] = False
    is_ordered: ClassVar[bool] = False
    is_copies: ClassVar[bool] = False
    advice: ClassVar[str] = "Fit again with a row for each, whose response is blank."

    column: str
    ids: pd.Index
    source: str = FITTED

    @property
    def columns(self) -> list[str]:
        """The columns of a table that the axis reads."""
        return [self.column]

    @property
    def heading(self) -> str:
        """The name of its column in a table of the term."""
        return self.column

    def loading(self, rows: pd.DataFrame, what: str) -> Loading:
        noun = f"{self.column!r} value" if self.source == FITTED else "area"
        found = match_ids(rows[self.column], self.ids, what=what, where=self.source, noun=noun)
        return Loading.indicator(found, len(self.ids))

    def shown(self) -> tuple[pd.Index, np.ndarray | None]:
        """Where to tabulate the term, and the matrix that takes its values there, if any."""
        return self.ids, None

    def widened(self, rows: pd.DataFrame, what: str) -> "Axis":
        """The axis with the levels that the rows need added at its end, as far as it can."""
        return self

    def continued(
        self, wider: "Axis", known: np.ndarray, noise: np.ndarray, values: Values
    ) -> np.ndarray:
        """The values of the levels that `widened` added, given those of the known ones.

        ``known`` is (draws, copies, levels). ``noise`` has a value for each added level, and is
        independent along them. Parameters go by their short names, and are (draws, 1, 1).
        """
        raise NotImplementedError

    def noise_scale(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray | float:
        """A factor on the normal noise of each added level, for heavier tails."""
        return 1.0

    def unseen(self, rows: pd.DataFrame) -> pd.Index:
        """The distinct values of the rows that are not levels."""
        present = sorted_ids(rows[self.column])
        return present[match_ids(present, self.ids, missing_ok=True) < 0]


@dataclass(frozen=True, eq=False)
class GraphAxis(Axis):
    """The areas of a graph. One without data is a level too, and so leans on its neighbours."""

    advice = "The effect needs their neighbours: add them to the graph, and fit again."

    source: str = "the neighbour graph"


@dataclass(frozen=True, eq=False)
class Outcomes(Axis):
    """Several outcomes of the same areas."""

    is_key = is_copies = True


@dataclass(frozen=True, eq=False)
class Exchangeable(Axis):
    """Independent levels with scale ``sigma``, so that a new one is drawn afresh."""

    df: float | None = None

    def widened(self, rows: pd.DataFrame, what: str) -> Axis:
        new = self.unseen(rows)
        return replace(self, ids=self.ids.append(new)) if len(new) else self

    def continued(
        self, wider: Axis, known: np.ndarray, noise: np.ndarray, values: Values
    ) -> np.ndarray:
        return values["sigma"] * noise

    def noise_scale(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray | float:
        return 1.0 if self.df is None else np.sqrt(self.df / rng.chisquare(self.df, shape))


@dataclass(frozen=True, eq=False)
class CovariateAxis(Axis):
    """Coefficients of some covariates, which each row weights by its own values of those."""

    has_levels = False

    def covariates(self, rows: pd.DataFrame, what: str) -> np.ndarray:
        """(rows, coefficients)."""
        raise NotImplementedError

    def loading(self, rows: pd.DataFrame, what: str) -> Loading:
        return Loading.dense(self.covariates(rows, what))
