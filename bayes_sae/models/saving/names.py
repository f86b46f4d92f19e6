"""The only classes that a saved fit can hold, under names that never change.

Files store the names on the left and the fields as listed here, so code can move freely: when a
class moves, change its home; when a field is renamed, write ``stored=attribute``. A new field needs
a default, as older files lack it. Never remove a row or a stored field.
"""

from importlib import import_module
from typing import Any, NamedTuple

from bayes_sae.errors import DataError, SpecificationError, listing

_PACKAGE = "bayes_sae."
_FIT = "model method seed diagnostics"


class Saved(NamedTuple):
    """Where a class is defined. A public class lists no fields: its arguments are kept for ever."""

    home: str
    fields: str | None = None

    def attributes(self) -> dict[str, str]:
        """The attribute behind each stored field."""
        pairs = (field.partition("=") for field in (self.fields or "").split())
        return {stored: attribute or stored for stored, _, attribute in pairs}

    def imported(self) -> Any:
        module, _, name = self.home.partition(":")
        return getattr(import_module(_PACKAGE + module), name)


CLASSES = {
    "GLMM": Saved("models.glmm.model:GLMM"),
    "FayHerriot": Saved("models.fay_herriot.model:FayHerriot"),
    "NestedError": Saved("models.nested_error.model:NestedError"),
    "SpatialRegression": Saved("models.spatial_regression.model:SpatialRegression"),
    "IID": Saved("effects.independent:IID"),
    "ICAR": Saved("effects.neighbourhood:ICAR"),
    "BYM": Saved("effects.neighbourhood:BYM"),
    "BYM2": Saved("effects.neighbourhood:BYM2"),
    "CAR": Saved("effects.neighbourhood:CAR"),
    "Leroux": Saved("effects.neighbourhood:Leroux"),
    "SAR": Saved("effects.neighbourhood:SAR"),
    "GP": Saved("effects.distance:GP"),
    "AR1": Saved("effects.temporal:AR1"),
    "RandomWalk": Saved("effects.temporal:RandomWalk"),
    "Interaction": Saved("effects.combined:Interaction"),
    "Multivariate": Saved("effects.combined:Multivariate"),
    "Varying": Saved("effects.varying:Varying"),
    "Smooth": Saved("effects.smooth:Smooth"),
    "diagnostics": Saved("models.diagnostics:Diagnostics", "converged problems figures"),
    "posterior": Saved(
        "bayes.posterior:Posterior", "chains coefficients values effects statistics"
    ),
    "glmm.bayesian": Saved("models.glmm.fit:GLMMFit", f"{_FIT} posterior"),
    "glmm.laplace": Saved("models.glmm.laplace:LaplaceFit", f"{_FIT} posterior"),
    "glmm.rates": Saved("models.glmm.rates:RatesFit", f"{_FIT} prior"),
    "glmm.ml": Saved("models.glmm.quadrature:QuadratureGLMMFit", f"{_FIT} solution"),
    "glmm.mixed": Saved("models.glmm.mixed:MixedGLMMFit", f"{_FIT} solution"),
    "nested_error.mixed": Saved("models.nested_error.mixed:MixedFit", f"{_FIT} solution"),
    "mixed.solution": Saved(
        "frequentist.mixed:MixedSolution", "values coefficients covariance converged on_boundary"
    ),
    "glmm.solution": Saved(
        "frequentist.counts:QuadratureFit",
        "coefficients coefficient_covariance extra extra_se sigma sigma_se covariance "
        "log_likelihood converged boundary nodes weights effect_gradient",
    ),
    "fay_herriot.bayesian": Saved("models.fay_herriot.fit:FayHerriotFit", f"{_FIT} posterior"),
    "fay_herriot.classical": Saved(
        "models.fay_herriot.classical:ClassicalFayHerriotFit", f"{_FIT} solution bootstrap_errors"
    ),
    "fay_herriot.solution": Saved(
        "frequentist.fay_herriot.solution:AreaSolution",
        "coefficients coefficient_covariance hyperparameters hyperparameter_se mean "
        "conditional_variance mse gamma effect_variance log_likelihood converged zero_scales "
        "on_bounds unidentified capped",
    ),
    "nested_error.bayesian": Saved(
        "models.nested_error.bayesian:BayesianNestedErrorFit", f"{_FIT} posterior"
    ),
    "nested_error.multivariate_model": Saved(
        "models.nested_error.multivariate:MultivariateNestedError",
        "formula data area effects priors",
    ),
    "nested_error.multivariate": Saved(
        "models.nested_error.multivariate:MultivariateFit", f"{_FIT} posterior"
    ),
    "nested_error.classical": Saved(
        "models.nested_error.classical:ClassicalFit",
        f"{_FIT} solution variance_model estimated",
    ),
    "nested_error.solution": Saved(
        "frequentist.nested_error.sample:UnitSolution",
        "coefficients covariance variances variances_covariance variances_bias log_likelihood "
        "weighted converged iterations",
    ),
    "nested_error.curve": Saved("census.learned:Learned", "knots levels unit"),
    "nested_error.index": Saved(
        "models.nested_error.index:FittedIndex", "coefficients centre limits variance_slope"
    ),
    "nested_error.variance_model": Saved(
        "frequentist.nested_error.ell:VarianceModel",
        "coefficients covariance bound residual_variance",
    ),
    "spatial_regression.bayesian": Saved(
        "models.spatial_regression.bayesian:BayesianSpatialFit", f"{_FIT} posterior"
    ),
    "spatial_regression.ml": Saved(
        "models.spatial_regression.classical:SpatialRegressionFit", f"{_FIT} solution"
    ),
    "spatial_regression.solution": Saved(
        "frequentist.spatial_regression.likelihood:SpatialSolution",
        "values covariance log_likelihood residuals bounds",
    ),
}
_NAMES = {_PACKAGE + saved.home: name for name, saved in CLASSES.items()}


def stored_form(kind: type, arguments: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """The name of a class, and the arguments of its constructor as a file holds them."""
    name = _NAMES.get(home := f"{kind.__module__}:{kind.__qualname__}")
    if name is None:
        raise SpecificationError(f"{home} cannot be saved, as {__name__} does not list it.")
    if CLASSES[name].fields is None:
        return name, arguments
    stored = {attribute: field for field, attribute in CLASSES[name].attributes().items()}
    if unlisted := [attribute for attribute in arguments if attribute not in stored]:
        raise SpecificationError(
            f"{home} cannot be saved, as {__name__} does not list {listing(unlisted)}."
        )
    return name, {stored[attribute]: value for attribute, value in arguments.items()}


def build(name: str, fields: dict[str, Any]) -> Any:
    """The object that `stored_form` described."""
    saved = CLASSES.get(name)
    known = {} if saved is None else saved.attributes()
    if saved is None or (saved.fields is not None and not set(fields) <= set(known)):
        unknown = name if saved is None else f"{name}.{min(set(fields) - set(known))}"
        raise DataError(f"{unknown!r} is nothing that a fit can hold in this release.")
    return saved.imported()(**{known.get(field, field): value for field, value in fields.items()})
