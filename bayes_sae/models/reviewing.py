"""The figures that reviewers ask of any fit: tests of coefficients, R² and influence."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_sae.data.columns import domains
from bayes_sae.errors import SpecificationError, choose

if TYPE_CHECKING:
    from bayes_sae.latent.model import LatentModel


class Reviewing:
    """The part of `Fit` that gives them."""

    if TYPE_CHECKING:
        model: Any
        method: str

        def parameters(self, level: float = ...) -> pd.DataFrame: ...

    def coefficients(self) -> pd.DataFrame:
        """A classical fit's coefficients: ``estimate``, ``se``, ``df``, ``t`` and ``p_value``.

        A covariate of whole areas has the areas' degrees of freedom, and any other the units'
        (Pinheiro and Bates 2000). Models of counts use the normal distribution.
        """
        table, names = self.parameters(), self.model.design.names
        if hasattr(self, "posterior") or not set(names) <= set(table.index):
            raise SpecificationError(
                f"method={self.method!r} has no tests of coefficients. See parameters(), whose "
                "intervals serve the same end."
            )
        table = table.loc[names, ["estimate", "se"]].assign(df=self._freedom())
        t = table["estimate"] / table["se"]
        return table.assign(t=t, p_value=2 * special.stdtr(table["df"], -t.abs()))

    def _freedom(self) -> np.ndarray | float:
        return np.inf

    def r_squared(self) -> pd.DataFrame:
        """Shares of variance explained, on the scale of the model, by name.

        A Bayesian fit has ``bayesian``: the variance of the fitted means over that plus the
        errors' (Gelman and others 2019), with its interval. A nested-error fit has ``unit`` and
        ``area``: what the covariates explain between units, and between areas' means. A
        Fay–Herriot fit has the plain ``adjusted`` R² of the direct estimates, and that of
        ``lahiri_suntornchost`` (2015), which leaves their sampling error out.
        """
        from bayes_sae.models.bayesian import summary

        if not (found := self._explained()):
            raise SpecificationError(f"method={self.method!r} has no R² for this model.")
        rows = {
            name: {"estimate": float(values[0])}
            if len(values) == 1
            else {key: float(value) for key, value in summary(values, 0.95).items()}
            for name, values in found.items()
        }
        columns = ["estimate", "se", "lower", "upper"]
        return (
            pd.DataFrame.from_dict(rows, "index").reindex(columns=columns).rename_axis("r_squared")
        )

    def _explained(self) -> dict[str, np.ndarray]:
        """One value of each R², or its draws."""
        return {}

    def influence(self, level: str = "area") -> pd.DataFrame:
        """Which areas, or with ``level="observation"`` which rows, move the coefficients.

        ``cooks_distance`` is Δ'V⁻¹Δ/p, where Δ is the change in the p coefficients without the
        area, at the fitted variances. ``term`` is the coefficient that changes most, and
        ``change`` says by how many of its standard errors. Above 1, look at the area's data.
        """
        from bayes_sae.latent.influence import deletions

        choose(dict.fromkeys(["area", "observation"]), level, "level of influence")
        latent, theta = self._latent_point()
        rows = self.model.observations()
        keys, groups = pd.DataFrame(rows[[self.model.area]]), np.arange(len(rows))
        if level == "area":
            keys, groups = domains(rows, self.model.area)
        changes, covariance = deletions(latent, theta, groups)
        sd = np.sqrt(np.diag(covariance))
        scaled, correlation = changes / sd, covariance / np.outer(sd, sd)
        worst = np.abs(scaled).argmax(axis=1)
        return keys.assign(
            cooks_distance=np.sum(scaled * np.linalg.solve(correlation, scaled.T).T, 1) / len(sd),
            term=np.array(latent.predictor.names, object)[worst],
            change=scaled[np.arange(len(worst)), worst],
        )

    def _latent_point(self) -> "tuple[LatentModel, np.ndarray]":
        """The latent model, and its parameters' estimates on their unbounded scales."""
        raise SpecificationError(f"method={self.method!r} has no measure of influence.")
