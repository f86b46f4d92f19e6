"""The specification of a spatial regression."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_sae.data.columns import canonical_rows, require_columns
from bayes_sae.data.design import Design, formula_columns
from bayes_sae.data.reading import as_table
from bayes_sae.errors import DataError, SpecificationError, choose, listing, plural, warn
from bayes_sae.frequentist.spatial_regression import dependence, likelihood
from bayes_sae.frequentist.spatial_regression.filter import admissible_range, require_room
from bayes_sae.models.base import Fit
from bayes_sae.models.bayesian import BayesianModel
from bayes_sae.models.diagnostics import Diagnostics
from bayes_sae.models.spatial_regression.bayesian import BayesianSpatialFit
from bayes_sae.models.spatial_regression.classical import SpatialRegressionFit, require_probability
from bayes_sae.priors import Prior, shrunk_by
from bayes_sae.spatial.matrices import WEIGHTINGS, adjacency, is_symmetric

if TYPE_CHECKING:
    from bayes_sae.latent.model import LatentModel

# An estimate within this share of an end of its range counts as on the boundary.
_BOUNDARY = 1e-3


@dataclass(frozen=True)
class Kind:
    """Where a model puts the dependence: its parameter, and whether covariates spill over."""

    equations: tuple[str, ...]
    parameter: str | None = None
    spills: bool = False


KINDS = {
    "ols": Kind(("y = Xβ + ε",)),
    "lag": Kind(("y = rho·Wy + Xβ + ε",), "rho", spills=True),
    "error": Kind(("y = Xβ + u", "u = lambda·Wu + ε"), "lambda"),
}


class SpatialRegression(BayesianModel):
    """Least squares, the spatial lag model or the spatial error model.

    The lag model is y = ρWy + Xβ + ε, and the error model y = Xβ + u with u = λWu + ε, where
    ε ~ N(0, σ²I). The response is taken to be free of sampling error; for survey estimates, use
    ``FayHerriot`` with a ``SAR`` effect. ``fit`` takes ``"nuts"`` or ``"ml"``.

    Parameters
    ----------
    formula : str
    data : DataFrame
        One row for each area of the graph. An area with a missing response is predicted.
    area : str
        The column of area ids.
    graph : libpysal Graph or W
        It may be asymmetric and have islands.
    kind : {"lag", "error", "ols"}
    weights : {"row_standardised", "binary"}
        W is the graph's weights scaled so that each row sums to 1, or 1 for every link.
    priors : dict, optional
        By parameter name; print the model to see them. ``"ml"`` does not use them.

    Examples
    --------
    >>> import bayes_sae as sae
    >>> counties = sae.datasets.load("georgia")
    >>> graph = sae.neighbours.contiguity(counties, area="AreaKey")
    >>> model = sae.SpatialRegression(
    ...     "PctPov ~ PctRural + PctBlack", counties, area="AreaKey", graph=graph, kind="lag"
    ... )
    >>> list(model.fit(method="ml").parameters().index)
    ['Intercept', 'PctRural', 'PctBlack', 'rho', 'residual_sigma']

    References
    ----------
    Ord (1975), Estimation methods for models of spatial interaction, *JASA* 70.
    Anselin (1988), *Spatial Econometrics: Methods and Models*.
    """

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        area: str,
        graph: Any,
        kind: str = "lag",
        weights: str = "row_standardised",
        priors: Mapping[str, Prior] | None = None,
    ) -> None:
        if not isinstance(priors, Mapping | None):
            raise SpecificationError("priors must be a dict of Prior objects by parameter name.")
        self.priors = dict(priors or {})
        self.form = choose(KINDS, kind, "kind of spatial regression")
        self._weigh = choose(WEIGHTINGS, weights, "weighting")
        self.formula, self.area, self.kind, self.weights = formula, area, kind, weights
        table = as_table(data)
        require_columns(table, [area])
        columns = list(dict.fromkeys([area, *formula_columns(formula, table)]))
        self._adjacency = adjacency(graph, symmetric=False, user="SpatialRegression")
        table = canonical_rows(table, [area], columns)
        self.data = table.iloc[self._adjacency.rows_of(table[area])]
        self.design = Design(formula, self.data, area=area, shrunk=shrunk_by(priors))
        response, covariates = self.design.response, self.design.matrix
        if response is None or response.ndim != 1 or not covariates.shape[1]:
            raise SpecificationError(
                f"The formula needs one response and at least one term, as in 'y ~ x', not "
                f"{formula!r}."
            )
        matrix = self._weigh(self._adjacency.weights)
        lagged = np.zeros_like(covariates) if self.form.spills else matrix @ covariates
        self.problem = likelihood.Problem(response, covariates, lagged, matrix)
        self._check()
        if self.priors:
            self.latent  # noqa: B018  (building it checks them)

    @property
    def graph(self) -> Any:
        """The neighbours, with their weights as they were given."""
        return self._adjacency.to_graph()

    def spatial_tests(self, *, significance: float = 0.05) -> dependence.SpatialTests:
        """Test the least-squares residuals for dependence, and say which ``kind`` they point to.

        The result holds Moran's I and the Lagrange multiplier tests for lag and error with their
        robust forms (Anselin, Bera, Florax and Yoon 1996). It is the same for every ``kind``.
        Areas without a response are left out of the graph for these tests.
        """
        require_probability(significance, "significance")
        problem, seen = self.problem, ~self.problem.missing
        likelihood.least_squares(problem)  # Refuses a perfect fit.
        weights = self._weigh(self._adjacency.weights[seen][:, seen])
        return dependence.spatial_tests(
            problem.response[seen], problem.covariates[seen], weights, significance
        )

    def _check(self) -> None:
        names, seen = self.design.names, int((~self.problem.missing).sum())
        if clash := {self.form.parameter, "residual_sigma"}.intersection(names):
            raise SpecificationError(
                f"The model has a parameter called {listing(clash)}. Rename that column."
            )
        needed = len(names) + 1 + bool(self.form.parameter)
        if seen <= needed:
            raise DataError(
                f"The model has {needed} parameters, but the response is known for only "
                f"{plural(seen, 'area')}. Use fewer terms."
            )
        if not self.form.parameter:
            return
        if not self.problem.weights.nnz:
            raise DataError("No area of the graph has a neighbour. Link some, or use kind='ols'.")
        require_room(self.problem.weights)
        if len(islands := self._adjacency.ids[self._adjacency.islands]):
            warn(
                f"The graph has {plural(len(islands), 'island')}, whose spatial lag is taken as "
                f"0: {listing(islands)}. sae.neighbours.link_islands gives them a neighbour."
            )

    def bounds(self) -> tuple[float, float]:
        """The range of the spatial parameter."""
        given = self._adjacency.weights.sum(axis=1)
        matrix = self.problem.weights
        # Undoing the standardisation of the rows gives a symmetric graph its symmetry back.
        balances = [np.ones(len(given)), given, np.diff(matrix.indptr)]
        balance = next((b for b in balances if is_symmetric(matrix * b[:, None])), balances[0])
        return admissible_range(matrix, np.where(balance > 0, balance, 1))

    def arguments(self) -> dict[str, Any]:
        names = ["formula", "data", "area", "graph", "kind", "weights", "priors"]
        return {name: getattr(self, name) for name in names}

    def methods(self) -> Mapping[str, Callable[..., Fit[Any]]]:
        return {**self._samplers(), "ml": self._fit_ml}

    def _build_latent(self) -> "LatentModel":
        from bayes_sae.models.spatial_regression.likelihood import build_latent

        likelihood.least_squares(self.problem)  # Refuses a perfect fit.
        return build_latent(self, self.problem.missing)

    def _bayesian_fit(self, **fields: Any) -> BayesianSpatialFit:
        return BayesianSpatialFit(**fields)

    def equations(self) -> list[str]:
        lines = [*self.form.equations, "ε ~ Normal(0, residual_sigma)"]
        if self.form.parameter:
            lines.append(f"W: {self.weights} weights of {plural(len(self.data), 'area')}")
        return lines

    def _fit_ml(self, seed: int) -> SpatialRegressionFit:
        if self.form.parameter:
            solution = likelihood.maximum_likelihood(self.problem, self.bounds())
        else:
            solution = likelihood.least_squares(self.problem)
        return SpatialRegressionFit(
            model=self,
            method="ml",
            seed=seed,
            diagnostics=self._diagnose(solution),
            solution=solution,
        )

    def _diagnose(self, solution: likelihood.SpatialSolution) -> Diagnostics:
        if solution.bounds is None:
            return Diagnostics(True, figures={"boundary": False})
        name, value, (lower, upper) = self.form.parameter, solution.values[-2], solution.bounds
        boundary = bool(max(value / lower, value / upper) > 1 - _BOUNDARY)
        converged = bool(np.isfinite(solution.covariance).all())
        problems = []
        if boundary:
            problems.append(
                f"{name} = {value:.5g} lies on the boundary of its range, {lower:.5g} to "
                f"{upper:.5g}, so standard errors and impacts are not to be trusted. Look for a "
                "trend that the covariates miss, or try other weights."
            )
        if not converged:
            problems.append(
                f"The likelihood has no peak in {name}, so it gives no standard errors."
            )
        figures = {"boundary": boundary, f"{name}_minimum": lower, f"{name}_maximum": upper}
        return Diagnostics(converged, tuple(problems), figures)
