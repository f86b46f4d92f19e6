"""The nested-error model: its arguments, checked once for every way of fitting it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_sae.census.area_table import area_tables, joined
from bayes_sae.census.learned import Learned
from bayes_sae.census.predictor import CensusPredictor
from bayes_sae.data.columns import domains, numbers, refuse_rows
from bayes_sae.data.design import Design
from bayes_sae.data.formula import parse_formula
from bayes_sae.effects import IID, Effect, as_effects, bind_effects, with_trends
from bayes_sae.errors import DataError, SpecificationError, choose, listing
from bayes_sae.frequentist.nested_error.likelihood import maximum_likelihood
from bayes_sae.frequentist.nested_error.sample import Sample
from bayes_sae.models.base import Fit
from bayes_sae.models.bayesian import BayesianModel
from bayes_sae.models.log_variance import is_formula
from bayes_sae.models.nested_error.adaptive import adapted
from bayes_sae.models.nested_error.bayesian import BayesianNestedErrorFit
from bayes_sae.models.nested_error.census_means import reduced_means
from bayes_sae.models.nested_error.classical import classical_class, fit_classical
from bayes_sae.models.nested_error.fit import NestedErrorFit
from bayes_sae.models.nested_error.index import COLUMNS, FittedIndex
from bayes_sae.models.nested_error.layout import METHODS, Layout
from bayes_sae.models.nested_error.learning import Learner
from bayes_sae.models.nested_error.response import TransformChoice
from bayes_sae.models.nested_error.rough import constant_coefficients
from bayes_sae.models.rows import sorted_rows, written_out
from bayes_sae.models.selection import Regression, Selecting
from bayes_sae.priors import shrunk_by
from bayes_sae.progress import tell

if TYPE_CHECKING:
    from bayes_sae.latent.model import LatentModel

_VARIANCES = {
    "common": "residual_sigma",
    "independent": "residual_sigma[{area}]",
    "hierarchical": "s[{area}], log s[{area}] ~ N(log residual_sigma, residual_spread²)",
}
_ERRORS = {
    "normal": "N(0, s²)",
    "student_t": "t(residual_df, 0, s)",
    "learned": "(0, s²), with learned tails",
}


class _OneResponse:
    """Hands a formula of several responses on. Here it leaves the subclass its own signature."""

    def __new__(cls, formula: Any = None, *arguments: Any, **options: Any) -> Any:
        if isinstance(formula, str) and len(parse_formula(formula).responses) > 1:
            from bayes_sae.models.nested_error.multivariate import MultivariateNestedError

            if others := sorted(set(options) - {"data", "area", "effects", "priors"}):
                raise SpecificationError(
                    "A model of several responses takes only effects= and priors=, not "
                    f"{listing(others)}. Fit each response alone."
                )
            return MultivariateNestedError(formula, *arguments, **options)
        return super().__new__(cls)


class NestedError(_OneResponse, Selecting, BayesianModel):
    """A unit-level model of a survey: T(yᵢⱼ) = xᵢⱼβ + uᵢ + kᵢⱼeᵢⱼ.

    Its fits predict area means from population covariate means, or any indicator from a census.

    Parameters
    ----------
    formula : str
        Such as ``"income ~ age + C(education)"``. Rows whose response is missing are not fitted.
        ``"y1 + y2 ~ x"`` is the multivariate model, whose effects and errors are correlated. It
        takes ``effects`` and ``priors``, and estimates the mean of each response.
    data : DataFrame
        One row for each sampled unit.
    area : str
        The column of area ids.
    effects : Effect or list of Effect
        ``[IID(), IID(on="village")]`` is the two-fold model. ``"ell"`` and
        ``"survey_regression"`` take the innermost effect as their cluster.
    priors : dict, optional
        By parameter name; print the model to see them. The classical methods do not use them.
    transform : {None, "log", "box_cox", "learned"}
        T(y) is y, log(y + shift), ((y + shift)^power − 1)/power, or an increasing curve that is
        learned from the survey. That one takes zeros, negative values and heaps at round numbers.
    shift, power : float or "estimate"
        The shift is 0 and the power is estimated unless given.
    residual_variance : {"common", "independent", "hierarchical"} or str
        One variance; one for each area, unrelated or with their logarithms drawn from one normal
        distribution; or a formula for the log variance, such as ``"~ urban + size"``.
    scale_factors : str, optional
        A column of known factors k, which multiply the residual *standard deviation*.
    errors : {"normal", "student_t", "learned"}
        ``"learned"`` fits means and variances as ``"normal"`` does, but predicts with heavier
        tails where the survey's residuals show them.
    weights : str, optional
        A column of survey weights. A Bayesian fit raises each unit's likelihood to its weight,
        scaled within the units that share their effects.
    covariates : DataFrame or dict, optional
        A row for each area, whose columns the formula may use. It is joined by id to the survey
        and to the census. For tables of other units, give a dict by the column of their ids:
        ``{"district": lights, "village": roads}``.
    index : bool
        Make two columns for ``effects`` and ``scale_factors`` to use, from a first rough fit:
        ``fitted_index``, which is x·β in SDs, and ``fitted_scale``, the factor by which the
        residual SD follows it.
    matched : bool
        Make ``add_sample="matched"`` the default of ``estimates``, for any census in which every
        sampled unit has a record like it, and of which the survey is at least 1%.
    notes : list of str
        Lines to print with the model. `adaptive` says here what it chose.

    Notes
    -----
    ``fit`` uses NUTS. The classical methods are ``"reml"``, ``"ml"``, ``"henderson"``, ``"ell"``,
    ``"census_eb"``, ``"pseudo_eblup"``, ``"iwee"`` and ``"survey_regression"``.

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
        transform: str | Learned | None = None,
        shift: float | str = 0.0,
        power: float | str | None = None,
        residual_variance: str = "common",
        scale_factors: str | None = None,
        errors: str = "normal",
        weights: str | None = None,
        covariates: pd.DataFrame | Mapping[str, pd.DataFrame] | None = None,
        index: bool | FittedIndex = False,
        matched: bool = False,
        notes: Sequence[str] = (),
    ) -> None:
        _check_arguments(area, scale_factors, weights, priors, residual_variance, errors)
        self.area, self.effects, self.priors = area, as_effects(effects), dict(priors or {})
        # A saved model brings what it had learned, so that it stays the model that was fitted.
        curve = transform if isinstance(transform, Learned) else None
        self.transform = "learned" if isinstance(transform, Learned) else transform
        self.transform_choice = TransformChoice.checked(self.transform, shift, power)
        self.shift, self.power, self.matched, self.notes = shift, power, matched, tuple(notes)
        self.residual_variance, self.errors = residual_variance, errors
        self.scale_factors, self.weights = scale_factors, weights
        self.area_tables = area_tables(covariates, area)
        tables = [each.table[each.columns] for each in self.area_tables]
        self.formula = written_out(
            formula, data, area, self.effects, scale_factors, weights, joined=tables
        )
        self._read(data, COLUMNS if index else ())
        self._check_response()

        # From here on, arrays hold only the rows that have a response.
        self.observed = ~np.isnan(self.design.response)
        rows: Any = slice(None) if self.observed.all() else self.observed
        self.survey = self.data.iloc[rows]
        self.y, self.matrix = self.design.response[rows], self.design.matrix[rows]
        offset = self.design.fitted_offset
        self.offset = np.zeros(len(self.y)) if offset is None else offset[rows]
        self.unit_weights = self._positive(weights)
        if self.transform == "learned":
            self.transform_choice = replace(self.transform_choice, learner=self._learner())
        self.index = FittedIndex.of(self) if index is True else index or None
        if self.index:
            added = {name: of(self.design.matrix) for name, of in self.derived.items()}
            self.data = self.data.assign(**added)
        self.terms = bind_effects(self.effects, self.data, area)
        self.design = with_trends(self.design, self.terms, self.data)
        self.survey, self.matrix = self.data.iloc[rows], self.design.matrix[rows]
        self.unit_scales = self._positive(scale_factors)
        modelled = is_formula(residual_variance)
        self.variance_design = (
            Design(residual_variance, self.survey, area=area) if modelled else None
        )
        if learner := self.transform_choice.learner:
            areas = domains(self.survey, area)[1]
            curve = curve or learner.smooth(self.matrix, areas, self.unit_scales)
            self.transform_choice = replace(self.transform_choice, curve=curve)
        self.layouts: dict[bool, Layout] = {}
        if self.priors:
            self.latent  # noqa: B018  (building it checks them)

    @classmethod
    def adaptive(
        cls,
        formula: str,
        survey: pd.DataFrame,
        census: Any,
        *,
        area: str,
        weights: str | None = None,
        effects: Effect | Sequence[Effect] | None = None,
        covariates: pd.DataFrame | Mapping[str, pd.DataFrame] | None = None,
        priors: Mapping[str, Any] | None = None,
        count: str | None = None,
        read_options: Mapping[str, Any] | None = None,
    ) -> "NestedError":
        """The model that we recommend for poverty maps. It has nothing to tune.

        It learns the transform from the survey, adds the census's area means of the covariates
        under a shrinkage prior, and lets each area have its own intercept, its own slope on the
        fitted index and its own residual variance. Print the model to see what it chose.

        Parameters
        ----------
        formula, area, weights, covariates, priors
            As for `NestedError`. Leave the response as it is, without a logarithm.
        survey : DataFrame
        census : DataFrame or path
            It is read once, for its means. Give it again to ``estimates``.
        effects : Effect or list of Effect, optional
            Further effects, such as ``IID(on="village")`` for clusters. A spatial effect on the
            areas takes the place of their independent intercepts.
        count, read_options : optional
            Of the census, as for ``estimates``.

        Examples
        --------
        >>> rng = np.random.default_rng(1)
        >>> census = pd.DataFrame({"district": np.arange(9000) % 30, "x": rng.normal(size=9000)})
        >>> survey = census.sample(600, random_state=1)
        >>> survey["income"] = rng.gamma(3, 100 * np.exp(0.3 * survey["x"]))
        >>> NestedError.adaptive("income ~ x", survey, census, area="district").transform
        'learned'
        """
        plain = cls(
            formula, survey, area=area, effects=effects, transform="learned", weights=weights,
            covariates=covariates, index=True,
            priors={k: v for k, v in (priors or {}).items() if shrunk_by(priors)(k)},
        )  # fmt: skip
        model = cls(**adapted(plain, census, priors, count, read_options))
        tell("\n".join(model.notes))
        return model

    def _read(self, data: pd.DataFrame, derived: Sequence[str]) -> None:
        """Join the covariates, keep the columns in use, and build the design."""
        area, formulas = self.area, [self.formula, *filter(is_formula, [self.residual_variance])]
        columns = [
            *(name for f in map(parse_formula, formulas) for name in f.columns(f.factors)),
            *(column for effect in self.effects for column in effect.columns(area)),
            *filter(None, [self.scale_factors, self.weights]),
        ]
        if taken := [name for name in derived if name in data.columns]:
            raise DataError(f"index=True makes the column {listing(taken)}. Rename the survey's.")
        columns = [column for column in columns if column not in derived]
        data = joined(data, self.area_tables, columns, what="the survey")
        keys = list(dict.fromkeys([area, *(e.on for e in self.effects if e.on)]))
        columns += [column for table in self.area_tables for column in table.on]
        self.data, self.whole_data = sorted_rows(data, keys, columns)
        self.design = Design(
            self.formula, self.data, area=area, offsets=True, shrunk=shrunk_by(self.priors)
        )

    def _check_response(self) -> None:
        design, choice = self.design, self.transform_choice
        if len(design.response_names) != 1 or not design.names:
            raise SpecificationError(
                f"The formula needs one response and at least one term, as in 'y ~ x' or 'y ~ 1', "
                f"not {self.formula!r}."
            )
        if design.offset_names and (choice.unknown or choice.kind == "learned"):
            fixed = f"Give {listing(choice.unknown)} as a number"
            raise SpecificationError(
                f"{listing(design.offset_names)} is on the scale of the transformed response, so "
                f"that scale must be known. {fixed if choice.unknown else 'Use a fixed transform'}"
                ", or make the offset an ordinary covariate."
            )
        if (shift := choice.given.get("shift")) is not None:
            refuse_rows(
                self.data,
                design.response + shift <= 0,
                f"With transform={choice.kind!r} and shift={shift:g}, the response "
                f"{listing(design.response_names)} is at or below {0 - shift:g}",
                area=self.area,
                advice="Use transform='learned', which takes any values. Or give shift='estimate', "
                f"or a shift well above {0 - np.nanmin(design.response):g}: one just above it "
                "makes outliers of the lowest values.",
            )

    def _positive(self, column: str | None) -> np.ndarray | None:
        return numbers(self.survey, column, area=self.area, positive=True) if column else None

    def _learner(self) -> Learner:
        if constant_coefficients(self.matrix) is None:
            raise SpecificationError("transform='learned' needs an intercept. Add one.")
        weights = np.ones(len(self.y)) if self.unit_weights is None else self.unit_weights
        return Learner.checked(self.y, weights, self.design.response_names[0])

    @property
    def derived(self) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
        """The columns that are functions of the design matrix."""
        return self.index.columns() if self.index else {}

    def completed(self, rows: pd.DataFrame, what: str) -> pd.DataFrame:
        """Other rows, with the model's joined and derived columns."""
        tables = [each for each in self.area_tables if set(each.columns) & set(self.data)]
        rows = joined(rows, tables, self.data.columns, what=what)
        matrix = self.design.build(rows, what=what)
        return rows.assign(**{name: of(matrix) for name, of in self.derived.items()})

    def census_predictor(self, **parts: Any) -> CensusPredictor:
        """The model as the census engine takes it, given its coefficients, units and effects."""
        parts |= {"covariates": self.area_tables, "derived": self.derived}
        return CensusPredictor(area=self.area, design=self.design, **parts)

    def census_means(
        self,
        census: Any,
        *,
        by: str | None = None,
        count: str | None = None,
        read_options: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """Means of the formula's columns in each area or cluster, to give as ``covariates``.

        They come from one pass over the census. If there are more than eight, or than one for
        every four sampled areas, their leading principal components stand in for them. A small
        group's means are drawn towards the average, and the last column is each group's rank in
        size. Give them ``Prior("Shrinkage")``.

        Parameters
        ----------
        census, count, read_options
            As for ``estimates``.
        by : str, optional
            The area, or the column of an effect.
        """
        return reduced_means(self, census, [by or self.area], count, read_options)[0].table

    def fit(self, method: str = "nuts", *, seed: int | None = None, **options: Any) -> Any:
        fit = super().fit(method, seed=seed, **options)
        fit.warn_of_ignored_weights()
        return fit

    def fit_class(self, method: str) -> type[NestedErrorFit]:
        """The kind of fit that a method gives, once it is known to suit the model."""
        return classical_class(self, method) if method in METHODS else BayesianNestedErrorFit

    def _regression(self) -> Regression:
        likelihood: Any = self.latent.likelihood
        y, areas = likelihood.scale.reference - self.offset, domains(self.survey, self.area)[1]

        def height(matrix: np.ndarray) -> float:
            sample = Sample(matrix, areas, scale=self.unit_scales)
            return maximum_likelihood(sample, y, restricted=False).log_likelihood

        weights = likelihood.factors**-2.0 * (1 if self.unit_weights is None else self.unit_weights)
        return Regression(likelihood.rows, y, weights, areas, height)

    def _build_latent(self, *, plain: bool = False) -> "LatentModel":
        from bayes_sae.models.nested_error.likelihood import build_latent

        return build_latent(self, plain=plain)

    def _bayesian_fit(self, **fields: Any) -> BayesianNestedErrorFit:
        return BayesianNestedErrorFit(**fields)

    def plain_latent(self) -> "LatentModel":
        if self.residual_variance == "hierarchical":
            return self._build_latent(plain=True)
        return self.latent

    def arguments(self) -> dict[str, Any]:
        names = (
            "formula", "area", "effects", "priors", "transform", "shift", "power",
            "residual_variance", "scale_factors", "errors", "weights", "matched", "notes",
        )  # fmt: skip
        return {name: getattr(self, name) for name in names} | {
            "data": self.whole_data,
            "transform": self.transform_choice.curve or self.transform,
            "covariates": {each.on[0]: each.table for each in self.area_tables} or None,
            "index": self.index or False,
        }

    def methods(self) -> Mapping[str, Callable[..., Fit[Any]]]:
        return {**self._samplers()} | {name: partial(fit_classical, self, name) for name in METHODS}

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
            *self.notes,
        ]


def _check_arguments(
    area: Any, scale_factors: Any, weights: Any, priors: Any, residual_variance: Any, errors: Any
) -> None:
    named = {"area": area, "scale_factors": scale_factors, "weights": weights}
    for argument, column in named.items():
        if not isinstance(column, str) and (column is not None or argument == "area"):
            raise SpecificationError(
                f"{argument} must be the name of a column, not a {type(column).__name__}."
            )
    if not isinstance(priors, Mapping | None):
        raise SpecificationError("priors must be a dict of Prior objects by parameter name.")
    if not is_formula(residual_variance):
        choose({**_VARIANCES, "~ formula": ""}, residual_variance, "residual_variance")
    choose(_ERRORS, errors, "kind of errors")
