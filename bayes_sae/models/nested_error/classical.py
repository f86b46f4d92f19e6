"""Classical fits of the nested-error model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_sae.census.transforms import Transform
from bayes_sae.data.ids import match_ids
from bayes_sae.effects import Term
from bayes_sae.errors import SpecificationError, choose, warn
from bayes_sae.estimates import Estimates
from bayes_sae.frequentist.nested_error.ell import VarianceModel, ell
from bayes_sae.frequentist.nested_error.henderson import require_identified
from bayes_sae.frequentist.nested_error.likelihood import maximum_likelihood
from bayes_sae.frequentist.nested_error.prediction import shrink
from bayes_sae.frequentist.nested_error.sample import Sample, UnitSolution
from bayes_sae.models.diagnostics import Diagnostics
from bayes_sae.models.nested_error import decomposition, empirical_best, synthetic
from bayes_sae.models.nested_error.fit import NestedErrorFit
from bayes_sae.models.nested_error.layout import (
    METHODS,
    Layout,
    has_intercepts_only,
    layout_of,
    require_supported,
)
from bayes_sae.models.nested_error.misfit import SurveyUnits

if TYPE_CHECKING:
    from bayes_sae.latent.model import LatentModel
    from bayes_sae.models.nested_error.model import NestedError


def classical_class(model: NestedError, method: str) -> type[NestedErrorFit]:
    """The kind of fit that a method gives, or an error if it does not suit the model."""
    require_supported(model, method)
    if has_intercepts_only(model):
        layout_of(model, method)
        return ClassicalFit
    from bayes_sae.models.nested_error.mixed import MixedFit

    return MixedFit


def fit_classical(model: NestedError, method: str, seed: int) -> NestedErrorFit:
    """Fit by one of `METHODS`."""
    require_supported(model, method)
    if (
        model.unit_weights is not None
        and not METHODS[method].weighted
        and np.ptp(model.unit_weights)
    ):
        warn(
            f"method={method!r} does not use the survey weights {model.weights!r}. "
            "'census_eb', 'pseudo_eblup' and 'iwee' do."
        )
    if not has_intercepts_only(model):
        from bayes_sae.models.nested_error.mixed import fit_mixed

        return fit_mixed(model, method, seed)
    layout = layout_of(model, method)
    sample = layout.sample
    require_identified(sample, model.y, layout.names)
    estimated, problems = model.transform_choice.profile(model.y, partial(_log_likelihood, sample))
    y = model.transform_choice.at(estimated).forward(model.y) - model.offset
    if model.variance_design is None:
        solution, variance_model = METHODS[method].solve(sample, y), None
    else:
        solution, variance_model = ell(sample, y, model.variance_design.matrix)
    if not solution.converged:
        problems.append("The variances did not settle. Compare with method='henderson'.")
    problems += [
        f"{name}_sigma is estimated at zero, on the boundary: predictions ignore this effect, and "
        "their errors are probably too small. method='nuts' allows for the uncertainty in it."
        for name, variance in zip(layout.names, solution.variances, strict=False)
        if variance == 0
    ]
    figures = {"iterations": solution.iterations, "boundary": 0 in solution.variances[sample.free]}
    return ClassicalFit(
        model=model,
        method=method,
        seed=seed,
        diagnostics=Diagnostics(solution.converged, tuple(problems), figures),
        solution=solution,
        variance_model=variance_model,
        estimated=estimated,
    )


def _log_likelihood(sample: Sample, y: np.ndarray) -> float:
    return maximum_likelihood(sample, y, restricted=False).log_likelihood


@dataclass(repr=False, eq=False, kw_only=True)
class ClassicalFit(NestedErrorFit):
    """A nested-error model fitted by likelihood, by moments or with survey weights."""

    solution: UnitSolution
    variance_model: VarianceModel | None
    estimated: dict[str, float]

    @property
    def layout(self) -> Layout:
        return layout_of(self.model, self.method)

    @property
    def transform(self) -> Transform:
        return self.model.transform_choice.at(self.estimated)

    @property
    def response(self) -> np.ndarray:
        """T(y), less any offset."""
        return self.transform.forward(self.model.y) - self.model.offset

    @property
    def uses_weights(self) -> bool:
        return self.model.weights is not None and METHODS[self.method].weighted

    @cached_property
    def census_transform(self) -> Transform:
        """T for prediction: a learned one then follows the survey's heaps and tails."""
        if (learner := self.model.transform_choice.learner) is None:
            return self.transform
        units = self.survey_units
        return learner.calibrated([(units.mean[None], units.sd[None])]).at(0)

    def _survey_units(self) -> SurveyUnits:
        sample, solution = self.layout.sample, self.solution
        fixed = sample.matrix @ solution.coefficients + self.model.offset
        effect, doubt = empirical_best.Conditional.of(sample, solution, self.response).totals(
            sample
        )
        if METHODS[self.method].synthetic:
            effect, doubt = 0 * effect, solution.variances[0] + 0 * doubt
        sd = np.sqrt(sample.scale**2 * self.unit_variance(self.model.survey) + doubt)
        return SurveyUnits(fixed, fixed + effect, sd, self.transform)

    def _latent_point(self) -> tuple[LatentModel, np.ndarray]:
        from bayes_sae.models.nested_error.likelihood import build_latent
        from bayes_sae.models.plug_in import located

        if METHODS[self.method].weighted:
            raise SpecificationError(
                f"method={self.method!r} has no measure of influence. Use 'nuts' or 'reml'."
            )
        latent = build_latent(self.model, classical=True)
        scale: Any = latent.likelihood.scale  # type: ignore[attr-defined]
        stretch = np.ravel(scale.parts({k: np.array([v]) for k, v in self.estimated.items()})[2])[0]
        sds = stretch * np.sqrt(self.solution.variances[self.layout.sample.free])
        names = [f"{name}_sigma" for name in [*self.layout.names, "residual"]]
        found = located(latent, dict(zip(names, sds, strict=True)) | self.estimated)
        return latent, np.hstack([p.free(found[p.name]) for p in latent.parameters])

    def _variances(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        outer, inner, _ = self.solution.variances
        residual = np.mean(self.layout.sample.scale**2 * self.unit_variance(self.model.survey))
        of_areas = outer * (list(self.layout.levels[0].columns) == [self.model.area])
        areas, effects, units = np.array([[of_areas], [outer + inner], [residual]])
        return self.solution.coefficients[None], areas, effects, units

    def fitted_terms(self) -> list[Term]:
        return [term for term in self.model.terms if term.name in self.layout.names]

    def _effect_table(self, term: Term, level: float) -> pd.DataFrame:
        """The BLUP, with its variance given the variances: g₁ + g₂."""
        from bayes_sae.models.plug_in import wald_table

        sample, solution, k = self.layout.sample, self.solution, self.layout.names.index(term.name)
        shrinkage, means = shrink(sample, solution, self.response)
        both = np.column_stack([means, sample.mixing(solution.weighted)[0].mean(sample.matrix)])
        predicted, variance = shrinkage.outer(both), shrinkage.outer_variance
        if k:
            predicted = shrinkage.inner(both.T, predicted.T).T
            variance = (
                shrinkage.inner_variance + shrinkage.inner_gamma**2 * variance[sample.areas.codes]
            )
        variance = variance + np.sum(
            predicted[:, 1:] @ solution.covariance * predicted[:, 1:], axis=1
        )
        (on,) = term.on
        at = match_ids(term.levels[on], self.layout.levels[k][on], missing_ok=True)
        estimate, variance = (
            np.append(predicted[:, 0], 0),
            np.append(variance, solution.variances[k]),
        )
        return wald_table(term.levels, estimate[at], np.sqrt(variance[at]), level)

    def unit_variance(self, table: pd.DataFrame) -> Any:
        """σₑ² of each row, before its scale factor."""
        design = self.model.variance_design
        if self.variance_model is None or design is None:
            return self.solution.variances[2]
        return self.variance_model.variances(design.build(table))

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates with Wald intervals, those of an SD formed on the log scale.

        An estimated shift or power has no standard error, and the others take it as known.
        """
        if not 0 < level < 1:
            raise SpecificationError(f"level must lie between 0 and 1, not {level!r}.")
        z = NormalDist().inv_cdf((1 + level) / 2)
        solution, layout = self.solution, self.layout

        def wald(names: list[str], part: UnitSolution | VarianceModel) -> dict[str, Any]:
            rows = zip(names, part.coefficients, np.diag(part.covariance) ** 0.5, strict=True)
            return {name: (b, se, b - z * se, b + z * se) for name, b, se in rows}

        rows = wald(self.model.design.names, solution)
        for name, at in zip([*layout.names, "residual"], layout.sample.free, strict=True):
            variance, spread = solution.variances[at], solution.variances_covariance[at, at] ** 0.5
            row = (0.0, np.nan, 0.0, np.sqrt(z * spread))
            if variance > 0:
                sd, relative = np.sqrt(variance), spread / (2 * variance)
                factor = np.exp(min(z * relative, 50))
                # Near zero the log scale explodes, and the limit of the variance itself is used.
                upper = sd * factor if relative < 0.5 else np.sqrt(variance + z * spread)
                row = (sd, sd * relative, sd / factor, upper)
            rows[f"{name}_sigma"] = row
        if self.variance_model is not None and self.model.variance_design is not None:
            names = [f"variance_{name}" for name in self.model.variance_design.names]
            rows |= wald(names, self.variance_model)
        rows |= {name: (value, *[np.nan] * 3) for name, value in self.estimated.items()}
        return pd.DataFrame.from_dict(rows, "index", columns=["estimate", "se", "lower", "upper"])

    def criteria(self) -> pd.Series:
        """The maximised log likelihood, AIC and BIC, with the transform's Jacobian.

        They come from ML even after REML, so that models with different covariates can be
        compared. The survey-weighted methods have no likelihood, and give NaN.
        """
        sample, value = self.layout.sample, np.nan
        if not METHODS[self.method].weighted:
            jacobian = self.transform.log_jacobian(self.model.y).sum()
            value = _log_likelihood(sample, self.response) + jacobian
        count = sample.p + len(sample.free) + len(self.estimated)
        count += self.model.transform_choice.freedom
        penalties = {"aic": 2 * count, "bic": count * np.log(sample.n)}
        return pd.Series(
            {"log_likelihood": value} | {k: v - 2 * value for k, v in penalties.items()}
        )

    def residuals(self, level: str = "observation") -> pd.DataFrame:
        """Residuals on the transformed scale, or with ``level="area"`` the outermost effects."""
        choose(dict.fromkeys(["observation", "area"]), level, "level of residuals")
        layout, solution, survey = self.layout, self.solution, self.model.survey
        sample, y = layout.sample, self.response
        shrinkage, means = shrink(sample, solution, y)
        outer = shrinkage.outer(means)
        fixed = sample.matrix @ solution.coefficients + self.model.offset
        y = y + self.model.offset
        if level == "area":
            counts = np.bincount(sample.outer)
            # The effect divided by its own SD, in a form that survives σᵤ = 0.
            precision = sample.areas.sum(1 / shrinkage.noise)
            centre = sample.areas.sum(means / shrinkage.noise) / precision
            return layout.levels[0].assign(
                fitted=np.bincount(sample.outer, fixed) / counts,
                residual=outer,
                standardised=centre / np.sqrt(solution.variances[0] + 1 / precision),
            )
        fitted = fixed + outer[sample.outer] + shrinkage.inner(means, outer)[sample.inner]
        sd = sample.scale * np.sqrt(self.unit_variance(survey))
        return pd.DataFrame(survey[[self.model.area]]).assign(
            fitted=fitted, residual=y - fitted, standardised=(y - fitted) / sd
        )

    def decompose_variance(
        self, census: Any, *, by: Any = None, weights: str | None = None, count: str | None = None
    ) -> pd.DataFrame:
        """Split the prediction variance of each domain's mean of T(y) by its source.

        The parts are x̄'Φx̄ from the coefficients, σᵥ²·Σ(N_c/N)² from the clusters (likewise from
        the areas of a two-fold model) and σₑ²/N from the households, for a prediction that does
        not condition on the sample's own effects (Haslett, Isidro and Jones 2010).

        Parameters
        ----------
        census, by, weights, count
            As for `estimates`.
        """
        return decomposition.decompose(self, census, by, weights, count)

    @classmethod
    def predictors(cls, method: str) -> dict[str, Any]:
        if METHODS[method].synthetic:
            return {"census": synthetic.from_census, "means": cls._no_means}
        return {"census": empirical_best.from_census, "means": empirical_best.from_means}

    def _no_means(self, request: Any) -> Estimates:
        raise SpecificationError(
            f"method={self.method!r} simulates the census's clusters, so it needs census=. From "
            "population means alone, use method='reml' or 'pseudo_eblup'."
        )
