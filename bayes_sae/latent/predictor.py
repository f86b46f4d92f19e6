"""The linear predictor η = X·β + offset + Σ Z·u, with the priors of everything in it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf

import numpy as np
import pandas as pd

from bayes_sae.data.design import INTERCEPT
from bayes_sae.effects import Loading, Term
from bayes_sae.errors import SpecificationError, suggestion
from bayes_sae.latent.shrinkage import Shrinkage
from bayes_sae.numerics.expression import Value, is_recorded, linear
from bayes_sae.priors import Parameter, Prior, shrunk_by

Rows = np.ndarray | slice
# The priors under which the coefficients' conditional is that of a classical fit.
FLAT = {"beta": Prior("Flat")}


@dataclass(frozen=True)
class Outcome:
    """A response's observed rows, its columns from ``first`` on, and its level and spread."""

    rows: np.ndarray
    first: int
    names: Sequence[str]
    centre: float
    scale: float


@dataclass(frozen=True)
class Predictor:
    """The covariates and effects of each row, observed or not.

    Attributes
    ----------
    matrix, names
        X and the names of its columns.
    terms, loadings
        The effects, and the matrix Z of each.
    centre, scale : float
        The rough level and spread of η less its offset, which the default priors follow.
    outcomes : tuple of Outcome
        Where responses in different units are stacked, what the priors follow for each.
    """

    matrix: np.ndarray
    names: list[str]
    terms: list[Term]
    loadings: list[Loading]
    centre: float
    scale: float
    outcomes: tuple[Outcome, ...] = ()
    offset: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        matrix: np.ndarray,
        names: Sequence[str],
        terms: Sequence[Term],
        rows: pd.DataFrame,
        *,
        centre: float = 0.0,
        scale: float = 1.0,
        outcomes: Sequence[Outcome] = (),
        offset: np.ndarray | None = None,
    ) -> "Predictor":
        loadings = [term.loading(rows) for term in terms]
        levels = float(centre), float(scale), tuple(outcomes)
        return cls(matrix, list(names), list(terms), loadings, *levels, offset)

    def at(
        self, coefficients: Value, effects: Mapping[str, Value], rows: Rows = slice(None)
    ) -> Value:
        """η of some rows, for recorded vectors or for draws that run along the first axis."""
        eta = self.fixed(coefficients, rows)
        for term, loading in zip(self.terms, self.loadings, strict=True):
            eta += loading[rows].times(effects[term.name])
        return eta

    def fixed(self, coefficients: Value, rows: Rows = slice(None)) -> Value:
        """X·β + offset."""
        matrix = self.matrix[rows]
        eta = linear(matrix, coefficients) if is_recorded(coefficients) else coefficients @ matrix.T
        return eta if self.offset is None else eta + self.offset[rows]


@dataclass(frozen=True)
class CoefficientPriors:
    """Independent priors on the elements of ``contrasts`` · β.

    The contrasts are the coefficients themselves, except that the default prior of the intercept
    is on η at the covariates' means, so that it does not depend on where their zeros lie.
    """

    parameters: list[Parameter]
    contrasts: np.ndarray
    shrinkage: Shrinkage | None = None

    @classmethod
    def of(
        cls, predictor: Predictor, rows: np.ndarray, priors: Mapping[str, Prior]
    ) -> "CoefficientPriors":
        names = predictor.names
        whole = Outcome(rows, 0, names, predictor.centre, predictor.scale)
        contrasts, parameters = np.eye(len(names)), []
        spreads: dict[int, float] = {}
        for outcome in predictor.outcomes or [whole]:
            x = predictor.matrix[outcome.rows]
            for j, term in enumerate(outcome.names, outcome.first):
                parameter = Parameter(names[j], _default(outcome, term, x[:, j]), lower=-inf)
                given = priors.get(names[j], priors.get("beta"))
                if shrunk_by(priors)(names[j]):
                    if term != INTERCEPT:
                        centred = x[:, j] - x[:, j].mean() * (INTERCEPT in outcome.names)
                        spreads[j] = np.sqrt(np.mean(centred**2)) * whole.scale / outcome.scale
                    elif names[j] in priors:
                        raise SpecificationError("The Shrinkage prior is not for the intercept.")
                    else:
                        given = None
                if given is not None:
                    parameter = parameter.with_prior(given)
                    if parameter.bounds != (-inf, inf):
                        raise SpecificationError(
                            f"A coefficient's prior must cover every real number, and {given} on "
                            f"{names[j]!r} does not. Use Normal, StudentT, Cauchy or Flat."
                        )
                elif term == INTERCEPT:
                    contrasts[j] = x.mean(axis=0)
                parameters.append(parameter)
        shrinkage = Shrinkage(np.array(list(spreads)), np.array(list(spreads.values())))
        return cls(parameters, contrasts, shrinkage if spreads else None)

    @cached_property
    def normal(self) -> tuple[np.ndarray, np.ndarray]:
        """The means and precisions of the nearest normal priors, exact for Normal and Flat."""
        means, precisions = np.zeros((2, len(self.parameters)))
        for j, parameter in enumerate(self.parameters):
            if parameter.law[0].quantile is not None:
                means[j], upper = parameter.quantile(np.array([0.5, 0.8413447460685429]))
                precisions[j] = (upper - means[j]) ** -2
        return means, precisions

    @cached_property
    def heavy_tailed(self) -> list[int]:
        """Which priors are neither flat nor, given the parameters, normal."""
        kinds = [p.prior.distribution for p in self.parameters if p.prior]
        return [j for j, kind in enumerate(kinds) if kind not in ("Normal", "Flat", "Shrinkage")]


def _default(outcome: Outcome, term: str, column: np.ndarray) -> Prior:
    if term == INTERCEPT:
        return Prior("Normal", mu=outcome.centre, sigma=2.5 * outcome.scale)
    if INTERCEPT in outcome.names:
        return Prior("Normal", mu=0.0, sigma=2.5 * outcome.scale / column.std())
    # The columns must then carry the level too.
    width = 2.5 * np.hypot(outcome.scale, outcome.centre) / np.sqrt(np.mean(column**2))
    return Prior("Normal", mu=0.0, sigma=width)


def assign_priors(
    parameters: Sequence[Parameter],
    coefficients: Sequence[str],
    priors: Mapping[str, Prior],
    scale: float,
) -> list[Parameter]:
    """Give each parameter the user's prior, or else its default."""
    names = [*coefficients, *(p.name for p in parameters if not p.auxiliary)]
    if twice := [name for name in names if names.count(name) > 1 or name == "beta"]:
        raise SpecificationError(
            f"{twice[0]!r} names both a term of the formula and a parameter. Rename the column."
        )
    for name in priors:
        if name != "beta" and name not in names:
            raise SpecificationError(
                f"The model has no parameter {name!r} to put a prior on. "
                + suggestion(name, ["beta", *names])
            )
        if name != "beta" and name not in coefficients and shrunk_by(priors)(name):
            raise SpecificationError(f"The Shrinkage prior is for coefficients, not for {name!r}.")
    scaled = [parameter.with_scale(scale) for parameter in parameters]
    return [p.with_prior(priors[p.name]) if p.name in priors else p for p in scaled]
