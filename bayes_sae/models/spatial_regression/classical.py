"""A spatial regression fitted by maximum likelihood."""

from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from bayes_sae.errors import SpecificationError, choose
from bayes_sae.estimates import Estimates
from bayes_sae.frequentist.spatial_regression import prediction
from bayes_sae.frequentist.spatial_regression.dependence import SpatialTests
from bayes_sae.frequentist.spatial_regression.likelihood import SpatialSolution
from bayes_sae.models.base import Fit

if TYPE_CHECKING:
    from bayes_sae.models.spatial_regression.model import SpatialRegression  # noqa: F401


def require_probability(value: Any, name: str) -> None:
    """Refuse an option that is not strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise SpecificationError(f"{name} must lie between 0 and 1, not {value!r}.")


@dataclass(repr=False, eq=False, kw_only=True)
class SpatialRegressionFit(Fit["SpatialRegression"]):
    """The result of ``SpatialRegression.fit(method="ml")``."""

    solution: SpatialSolution

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """Coefficients, ``rho`` or ``lambda``, and ``residual_sigma``.

        Intervals are normal, or Student's t for least squares. That of the spatial parameter is
        cut to its range, and that of ``residual_sigma`` is made on the log scale.
        """
        require_probability(level, "level")
        solution, names = self.solution, self.model.design.names
        estimate, se = solution.values, np.sqrt(np.diag(solution.covariance))
        margins = np.outer(se, [-1, 1]) * stdtrit(self._freedom(), (1 + level) / 2)
        limits = estimate[:, None] + margins
        limits[-1] = estimate[-1] * np.exp(margins[-1] / estimate[-1])
        if solution.bounds:
            limits[-2] = limits[-2].clip(*solution.bounds)
        table = pd.DataFrame(
            {"estimate": estimate, "se": se, "lower": limits[:, 0], "upper": limits[:, 1]},
            index=[*names, self.model.form.parameter or "", "residual_sigma"],
        )
        return table if solution.bounds else table.drop("")

    def _freedom(self) -> float:
        left = self.seen.sum() - len(self.model.design.names)
        return np.inf if self.solution.bounds else float(left)

    def estimates(self) -> Estimates:
        """Each area's response as predicted from the covariates and the other areas' responses.

        The estimate is E[y_i | the other observed y], on the scale of the formula's left side,
        and ``se`` is its root mean squared error as a prediction of y_i, allowing for estimated
        parameters. An area's own response, in the column ``observed``, enters only through those
        parameters: this model has no sampling error to smooth away. ``n`` is 0 for an area
        without a response, and unknown for the rest. A fit on a boundary is never publishable.
        """
        model = self.model
        return Estimates.from_moments(
            self._areas(),
            {"mean": prediction.predict(model.problem, self.solution)},
            n=np.where(self.seen, np.nan, 0),
            method=f"{model.kind} regression ({self.method})",
            unreliable={"mean": np.full(len(model.data), bool(self.diagnostics.problems))},
            extra={"observed": model.problem.response},
        )

    def impacts(self) -> pd.DataFrame:
        """What raising a term by 1 does to the response, on average over the areas.

        ``direct`` is the effect of an area's own value, β·tr((I − ρW)⁻¹)/n; ``total`` that of
        raising it everywhere; ``indirect`` the difference, which is 0 except in the lag model.
        Each has a delta-method standard error, such as ``direct_se`` (LeSage and Pace 2009).
        """
        model = self.model
        found = prediction.impacts(model.problem.weights, self.solution, spills=model.form.spills)
        columns = {
            name + suffix: values
            for name, pair in found.items()
            for suffix, values in zip(["", "_se"], pair, strict=True)
        }
        return pd.DataFrame(columns, index=model.design.names).drop("Intercept", errors="ignore")

    def spatial_tests(self, *, significance: float = 0.05) -> SpatialTests:
        """Moran's I and LM tests of the least-squares residuals, whatever ``kind`` was fitted."""
        return self.model.spatial_tests(significance=significance)

    def criteria(self) -> pd.Series:
        """``log_likelihood``, ``aic``, ``bic``, ``rmse``, ``mape``, ``r2`` and ``adjusted_r2``.

        AIC and BIC count σ and the spatial parameter. The rest describe the residuals ε: RMSE
        divides by n minus the number of coefficients, and MAPE is a fraction, missing if a
        response is 0. They flatter the spatial models, whose fitted values use the neighbours'
        responses, so choose between models by AIC.
        """
        solution, response = self.solution, self.model.problem.response[self.seen]
        size, terms = len(response), len(solution.values) - 2
        count = terms + 1 + bool(solution.bounds)
        squares = solution.residuals @ solution.residuals
        unexplained = squares / (size * response.var()) if np.ptp(response) else np.nan
        errors = solution.residuals[self.seen]
        return pd.Series(
            {
                "log_likelihood": solution.log_likelihood,
                "aic": 2 * count - 2 * solution.log_likelihood,
                "bic": np.log(size) * count - 2 * solution.log_likelihood,
                "rmse": np.sqrt(squares / (size - terms)),
                "mape": np.abs(errors / response).mean() if response.all() else np.nan,
                "r2": 1 - unexplained,
                "adjusted_r2": 1 - unexplained * (size - 1) / (size - terms),
            }
        )

    def residuals(self, level: str = "observation") -> pd.DataFrame:
        """The estimated independent errors ε of the areas with a response.

        ``fitted`` is the response minus ε, so it includes the neighbours' part, and
        ``standardised`` is ε/σ. With one row to an area, both levels give the same table.
        """
        choose(dict.fromkeys(["observation", "area"]), level, "level of residuals")
        errors = self.solution.residuals
        table = self.model.data[[self.model.area]].assign(
            fitted=self.model.problem.response - errors,
            residual=errors,
            standardised=errors / self.solution.values[-1],
        )
        return table[self.seen]

    @property
    def seen(self) -> np.ndarray:
        return ~self.model.problem.missing

    def _areas(self) -> pd.DataFrame:
        return self.model.data[[self.model.area]].reset_index(drop=True)
