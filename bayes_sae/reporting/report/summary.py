"""The verdict and the model, in words and tables."""

from typing import Any

from bayes_sae.models.base import Fit
from bayes_sae.models.bayesian import BayesianFit
from bayes_sae.models.spatial_regression import SpatialRegression
from bayes_sae.reporting.report.parts import Table
from bayes_sae.reporting.wording import column_format, fixed, number

_MODELS = {
    "FayHerriot": "Fay–Herriot area-level model",
    "NestedError": "Nested-error unit-level model",
    "MultivariateNestedError": "Nested-error unit-level model of several responses",
    "GLMM": "Generalised linear mixed model",
    "SpatialRegression": "Spatial regression",
}
_METHODS = {
    "nuts": "Bayesian sampling (NUTS)",
    "pymc": "Bayesian sampling in PyMC",
    "census_eb": "Henderson's method 3 with survey weights",
    "laplace": "Bayesian Laplace approximation",
    "reml": "restricted maximum likelihood",
    "adjusted_reml": "adjusted restricted maximum likelihood",
    "ml": "maximum likelihood",
    "moments": "the method of moments",
    "henderson": "Henderson's method 3",
    "ell": "the method of Elbers, Lanjouw and Lanjouw",
    "pseudo_eblup": "the survey-weighted pseudo-EBLUP",
    "iwee": "iterative weighted estimating equations",
    "survey_regression": "general survey regression",
}
# These use the model's data, but none of its equations.
_BASELINES = {
    "raw": "Raw figures, from each area's own counts with no model",
    "empirical_bayes": "Empirical-Bayes rates, shrunk towards one overall rate with no covariates",
}


def description(fit: Fit[Any]) -> str:
    """What was fitted, and how."""
    kind = type(fit.model).__name__
    fitted = f"{_MODELS.get(kind, kind)}, fitted by {_METHODS.get(fit.method, fit.method)}"
    return _BASELINES.get(fit.method, fitted)


def cautions(fit: Fit[Any]) -> list[str]:
    """What a reader could take the estimates for, wrongly."""
    if not isinstance(fit.model, SpatialRegression):
        return []
    return [
        "These are predictions of each area from its covariates and the other areas. Where the "
        "response is known, the known value is the better figure."
    ]


def verdict(fit: Fit[Any], doubts: list[str], findings: list[str]) -> dict[str, Any]:
    """Whether the computation can be trusted, in plain words."""
    found = fit.diagnostics
    if not found.converged:
        kind, headline = "failed", "The fit did not converge. Do not publish these estimates."
        meaning = "The figures below may be wrong, even those that are marked as publishable."
    elif found.problems or doubts:
        kind, headline = "caution", "The fit converged, but needs care."
        meaning = "Read what follows before using the estimates."
    elif fit.method == "raw":
        kind, headline = "passed", "Nothing had to converge."
        meaning = "These figures are plain arithmetic on the data."
    else:
        kind, headline = "passed", "The fit converged."
        meaning = "That means that the calculation worked. The figures are still estimates from a "
        meaning += "model, so quote each with its interval."
    evidence = ""
    if {"r_hat", "ess_bulk", "ess_tail", "divergences", "chains", "draws"} <= set(found.figures):
        evidence = (
            f"Chains: {found.chains} of {found.draws:,} draws. "
            f"Largest R-hat: {fixed(found.r_hat, 3)} (at most 1.01 is wanted). Smallest effective "
            f"sample size: {fixed(min(found.ess_bulk, found.ess_tail), 0)} (at least 400). "
            f"Divergences: {found.divergences:,} (none)."
        )
    parts = {"kind": kind, "headline": headline, "meaning": meaning, "evidence": evidence}
    return parts | {"problems": [*found.problems, *doubts], "findings": findings}


def specification(fit: Any, level: float) -> dict[str, Any]:
    """The equations, the priors if the method used them, and the fitted parameters."""
    model, share = fit.model, f"{100 * level:g}%"
    frame = fit.parameters(level)
    limits = ["estimate", "se", "lower", "upper"]
    texts = frame.astype(object)
    texts[limits] = [
        list(map(column_format(row[:1], row[1:2]), row)) for row in frame[limits].to_numpy(float)
    ] or None
    columns = {
        "estimate": ("Estimate", str),
        "se": ("Standard error", str),
        "lower": (f"Lower {share}", str),
        "upper": (f"Upper {share}", str),
        "r_hat": ("R-hat", lambda value: fixed(value, 3)),
        "ess_bulk": ("Bulk ESS", lambda value: fixed(value, 0)),
        "ess_tail": ("Tail ESS", lambda value: fixed(value, 0)),
    }
    impacts = None
    if hasattr(fit, "impacts") and len(found := fit.impacts()):
        names = {c: c.replace("_se", " (standard error)").capitalize() for c in found.columns}
        impacts = Table.of(found.rename(columns=names), "Term")
    return {
        "formula": model.formula,
        "equations": [] if fit.method in _BASELINES else model.equations(),
        "priors": model.prior_texts()
        if isinstance(fit, BayesianFit) and not fit.diagnostics.figures.get("own_priors")
        else {},
        "parameters": Table.of(texts, "Parameter", columns) if len(frame) else None,
        "impacts": impacts,
    }


def settings(fit: Fit[Any]) -> dict[str, str]:
    """The method's own figures, but for the time it took, which no rerun repeats."""
    figures = {k: v for k, v in fit.diagnostics.figures.items() if "seconds" not in k}
    shown = {k: f"{v:.6g}" if isinstance(v, float) else number(v) for k, v in figures.items()}
    return {"method": fit.method, "seed": str(fit.seed)} | shown
