"""The choice of covariates, as offices must document it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from bayes_sae.data.design import Design
from bayes_sae.errors import SpecificationError, choose, plural
from bayes_sae.frequentist import selection

_CAUTION = (
    "Intervals from a fit of this formula are too short, since they ignore that the same data "
    "chose it. Prior('Shrinkage') on all the candidates allows for that."
)


@dataclass(frozen=True, eq=False, repr=False)
class Selected:
    """The result of ``model.select``.

    Attributes
    ----------
    formula : str
    steps : DataFrame
        The ``action`` on each ``term``, how many ``terms`` it left, and the ``criterion``: the
        AIC or BIC after it, the cross-validated squared error, or the term's inflation factor.
    """

    method: str
    formula: str
    steps: pd.DataFrame

    def __repr__(self) -> str:
        title = f"Selection by {self.method}: {plural(int(self.steps['terms'].iloc[-1]), 'term')}"
        return f"{title}\n{self.steps.to_string(max_rows=30)}\n{self.formula}\n{_CAUTION}"


@dataclass(frozen=True, eq=False)
class Regression:
    """A model with one independent effect for each area, on the scale of its linear predictor."""

    rows: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    areas: np.ndarray
    log_likelihood: Callable[[np.ndarray], float]


class Selecting(ABC):
    """The part of a model that chooses among its formula's terms."""

    design: Design
    formula: str

    @abstractmethod
    def _regression(self) -> Regression: ...

    def _candidates(self, rows: np.ndarray) -> selection.Candidates:
        given = selection.Candidates(self.design.matrix[rows], self.design.owners)
        if not given.terms or "Intercept" not in self.design.names:
            raise SpecificationError("This needs a formula with an intercept and covariates.")
        return given

    def vif(self) -> pd.Series:
        """Each term's variance inflation factor, 1/(1 − R²) of it on the others.

        It is infinite for a term that the others determine, as with more columns than rows.
        """
        given = self._candidates(self._regression().rows)
        return selection.inflation(given, given.terms)["vif"]

    def select(
        self, method: str = "bic", *, start: str = "empty", max_vif: float = 10, seed: int = 0
    ) -> Selected:
        """Choose among the formula's terms, and keep a record of the steps.

        The model is taken with one independent effect for each area. A category's columns stay
        together, and an interaction keeps its parts. Intervals after selection are too short.

        Parameters
        ----------
        method : {"bic", "aic", "lasso", "vif"}
            Stepwise in both directions by maximum likelihood; the lasso, with its penalty from
            ten folds of areas; or dropping terms that repeat the others.
        start : {"empty", "full"}
            Where the stepwise search begins.
        max_vif : float
            The largest variance inflation factor that ``"vif"`` allows.
        seed : int
            Deals the lasso's folds.
        """
        choose(dict.fromkeys(["bic", "aic", "lasso", "vif"]), method, "method of selection")
        full = choose({"empty": False, "full": True}, start, "start")
        if not (isinstance(max_vif, Real) and max_vif > 1):
            raise SpecificationError(f"max_vif must be a number above 1, not {max_vif!r}.")
        data = self._regression()
        given = self._candidates(data.rows)
        if method == "lasso":
            kept, steps = selection.lasso(given, data.y, data.weights, data.areas, seed)
        elif method == "vif":
            kept, steps = selection.by_inflation(given, max_vif)
        else:
            penalty = 2.0 if method == "aic" else np.log(len(data.y))
            kept, steps = selection.stepwise(given, data.log_likelihood, penalty, full)
        right = [*(":".join(term) for term in kept), *self.design.offset_names] or ["1"]
        formula = f"{self.formula.partition('~')[0].strip()} ~ {' + '.join(right)}"
        return Selected(method, formula, steps.rename_axis("step"))
