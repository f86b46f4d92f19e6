"""The nested-error model: its arguments, checked once for every way of fitting it."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_sae.data.columns import numbers, refuse_rows, require_columns
from bayes_sae.data.design import Design, formula_columns
from bayes_sae.effects import IID, Effect, as_effects, bind_effects, with_trends
from bayes_sae.errors import SpecificationError, choose, listing
from bayes_sae.models.base import Fit
from bayes_sae.models.bayesian import BayesianModel
from bayes_sae.models.log_variance import is_formula
from bayes_sae.models.nested_error.bayesian import BayesianNestedErrorFit
from bayes_sae.models.nested_error.classical import fit_classical
from bayes_sae.models.nested_error.layout import METHODS, Layout
from bayes_sae.models.nested_error.response import TransformChoice
from bayes_sae.models.rows import sorted_rows

if TYPE_CHECKING:
    import xarray as xr

    from bayes_sae.latent.model import LatentModel

_VARIANCES = {
    "common": "residual_sigma",
    "independent": "residual_sigma[{area}]",
    "hierarchical": "s[{area}], log s[{area}] ~ N(log residual_sigma, residual_spread²)",
}
_ERRORS = {"normal": "N(0, s²)", "student_t": "t(residual_df, 0, s)"}


class NestedError(BayesianModel):
    """A unit-level model of a survey: T(yᵢⱼ) = xᵢⱼβ + uᵢ + kᵢⱼeᵢⱼ.

    Its fits predict area means from population covariate means, or any indicator from a census.

    Parameters
    ----------
    formula : str
        Such as ``"income ~ age + C(education)"``. Rows whose response is missing are not fitted.
    data : DataFrame
        One row for each sampled unit.
    area : str
        The column of area ids.
    effects : Effect or list of Effect
        ``[IID(), IID(on="village")]`` is the two-fold model. ``"ell"`` and
        ``"survey_regression"`` take the innermost effect as their cluster.
    priors : dict, optional
        By parameter name; print the model to see them. The classical methods do not use them.
    transform : {None, "log", "box_cox"}
        T(y) is y, log(y + shift), or ((y + shift)^power − 1)/power.
    shift, power : float or "estimate"
        The shift is 0 and the power is estimated unless given.
    residual_variance : {"common", "independent", "hierarchical"} or str
        One variance; one for each area, unrelated or with their logarithms drawn from one normal
        distribution; or a formula for the log variance, such as ``"~ urban + size"``.
    scale_factors : str, optional
        A column of known factors k, which multiply the residual *standard deviation*.
    errors : {"normal", "student_t"}
    weights : str, optional
        A column of survey weights. A Bayesian fit raises each unit's likelihood to its weight,
        scaled within the units that share their effects.

    Notes
    -----
    ``fit`` uses NUTS. The classical methods are ``"reml"``, ``"ml"``, ``"henderson"``, ``"ell"``,
    ``"pseudo_eblup"``, ``"iwee"`` and ``"survey_regression"``.

    References
    ----------
    Battese, Harter and Fuller (1988); Elbers, Lanjouw and Lanjouw (2003); Molina and Rao (2010);
    Molina, Nandram and Rao (2014).

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> survey = pd.DataFrame({"district": np.arange(600) % 30, "x": rng.normal(size=600)})
    >>> effect = rng.normal(size=30)[survey["district"]]
    >>> survey["y"] = 10 + 2 * survey["x"] + effect + rng.normal(size=600)
    >>> fit = NestedError("y ~ x", survey, area="district").fit(seed=1)
    >>> round(float(fit.parameters().loc["x", "estimate"]))
    2
    >>> means = pd.DataFrame({"district": range(32), "x": 0.0, "households": 5000})
    >>> len(fit.estimates(means=means, size="households").to_frame())
    32
    """

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        area: str,
        effects: Effect | Sequence[Effect] | None = IID(),
        priors: Mapping[str, Any] | None = None,
        transform: str | None = None,
        shift: float | str = 0.0,
        power: float | str | None = None,
        residual_variance: str = "common",
        scale_factors: str | None = None,
        errors: str = "normal",
        weights: str | None = None,
    ) -> None:
        named = {"area": area, "scale_factors": scale_factors, "weights": weights}
        for argument, column in named.items():
            if not isinstance(column, str) and (column is not None or argument == "area"):
                raise SpecificationError(
                    f"{argument} must be the name of a column, not a {type(column).__name__}."
                )
        if not isinstance(priors, Mapping | None):
            raise SpecificationError("priors must be a dict of Prior objects by parameter name.")
        modelled = is_formula(residual_variance)
        if not modelled:
            choose({**_VARIANCES, "~ formula": ""}, residual_variance, "residual_variance")
        choose(_ERRORS, errors, "kind of errors")
        self.formula, self.area, self.effects = formula, area, as_effects(effects)
        self.priors = dict(priors or {})
        self.transform_choice = TransformChoice.checked(transform, shift, power)
        self.transform, self.shift, self.power = transform, shift, power
        self.residual_variance, self.errors = residual_variance, errors
        self.scale_factors, self.weights = scale_factors, weights

        require_columns(data, [area])
        keys = list(dict.fromkeys([area, *(e.on for e in self.effects if e.on)]))
        columns = [
            *formula_columns(formula, data),
            *(formula_columns(residual_variance, data) if modelled else []),
            *(column for effect in self.effects for column in effect.columns(area)),
            *filter(None, [scale_factors, weights]),
        ]
        self.data, self.whole_data = sorted_rows(data, keys, columns)
        self.design = Design(formula, self.data, area=area, offsets=True)
        if len(self.design.response_names) != 1 or not self.design.names:
            raise SpecificationError(
                f"The formula needs one response and at least one term, as in 'y ~ x' or 'y ~ 1', "
                f"not {formula!r}."
            )
        if self.design.offset_names and self.transform_choice.unknown:
            raise SpecificationError(
                f"{listing(self.design.offset_names)} is on the scale of the transformed response, "
                f"so that scale must be known. Give {listing(self.transform_choice.unknown)} as a "
                "number, or make the offset an ordinary covariate."
            )
        self.terms = bind_effects(self.effects, self.data, area)
        self.design = with_trends(self.design, self.terms, self.data)

        # From here on, arrays hold only the rows that have a response.
        self.observed = ~np.isnan(self.design.response)
        rows: Any = slice(None) if self.observed.all() else self.observed
        self.survey = self.data.iloc[rows]
        self.y, self.matrix = self.design.response[rows], self.design.matrix[rows]
        offset = self.design.fitted_offset
        self.offset = np.zeros(len(self.y)) if offset is None else offset[rows]
        self.unit_scales, self.unit_weights = (
            None if column is None else numbers(self.survey, column, area=area, positive=True)
            for column in (scale_factors, weights)
        )
        self.variance_design = (
            Design(residual_variance, self.survey, area=area) if modelled else None
        )
        if transform is not None and shift != "estimate":
            refuse_rows(
                self.survey,
                self.y + shift <= 0,
                f"With transform={transform!r} and shift={shift:g}, the response "
                f"{listing(self.design.response_names)} is at or below {0 - float(shift):g}",
                area=area,
                advice=f"Give a shift above {0 - self.y.min():g}, or shift='estimate'.",
            )
        self.layouts: dict[bool, Layout] = {}
        if self.priors:
            self.latent  # noqa: B018  (building it checks them)

    def _build_latent(self, *, plain: bool = False) -> "LatentModel":
        from bayes_sae.models.nested_error.likelihood import build_latent

        return build_latent(self, plain=plain)

    def _bayesian_fit(self, **fields: Any) -> BayesianNestedErrorFit:
        return BayesianNestedErrorFit(**fields)

    def _non_centred(self) -> "NestedError":
        """The model with area variances that can be drawn straight from their prior."""
        plain = copy(self)
        if self.residual_variance == "hierarchical":
            plain.latent = self._build_latent(plain=True)
        return plain

    def prior_predictive(self, draws: int = 1000, *, seed: int | None = None) -> "xr.Dataset":
        return BayesianModel.prior_predictive(self._non_centred(), draws, seed=seed)

    def to_pymc(self) -> Any:
        return BayesianModel.to_pymc(self._non_centred())

    def arguments(self) -> dict[str, Any]:
        names = (
            "formula", "area", "effects", "priors", "transform", "shift", "power",
            "residual_variance", "scale_factors", "errors", "weights",
        )  # fmt: skip
        return {name: getattr(self, name) for name in names} | {"data": self.whole_data}

    def methods(self) -> Mapping[str, Callable[..., Fit[Any]]]:
        return {"nuts": self._nuts} | {name: partial(fit_classical, self, name) for name in METHODS}

    def equations(self) -> list[str]:
        response = self.transform_choice.describe(self.design.response_names[0])
        effects = [*self.design.offset_names, *(term.symbol() for term in self.terms)]
        noise = f"{self.scale_factors}·e" if self.scale_factors else "e"
        spread = "s depends on " + self.residual_variance.strip(" ~")
        if self.variance_design is None:
            spread = "s = " + _VARIANCES[self.residual_variance].format(area=self.area)
        return [
            f"{response} = {' + '.join(['x·beta', *effects, noise])}",
            *(term.equation() for term in self.terms),
            f"e ~ {_ERRORS[self.errors]}, {spread}",
            *([f"Survey weights: {self.weights}"] if self.weights else []),
        ]
