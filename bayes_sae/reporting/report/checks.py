"""The pictures and tables that show whether a model suits its data."""

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from bayes_sae.errors import SAEError
from bayes_sae.models.bayesian import BayesianFit
from bayes_sae.models.nested_error.misfit import ALL, DEFAULT_LINE
from bayes_sae.reporting import plots
from bayes_sae.reporting.plots.areas import MOST_NAMED, draw_intervals
from bayes_sae.reporting.plots.checks import draw_misfit, draw_trace, traced
from bayes_sae.reporting.report.parts import Picture, Table, optional, picture
from bayes_sae.reporting.selection import Selection
from bayes_sae.reporting.wording import fixed, indicator_title, number, percent

# Leave-one-out makes a pass over draws × observations, too long to wait for beyond this.
_MOST_POINTWISE = 20_000_000
# It also factorises an interaction whole, for each of hundreds of draws.
_MOST_CELLS = 600
# With more latent values than this, ten refits take minutes. A note says how to ask for them.
_MOST_REFITTED = 300
_CRITERIA = {
    "dic": "DIC",
    "p_dic": "Effective parameters (DIC)",
    "elpd_waic": "elpd (WAIC)",
    "elpd_loo": "elpd (leave-one-out)",
    "elpd_loo_se": "Its standard error",
    "log_likelihood": "Log likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "rmse": "RMSE",
    "adjusted_r2": "Adjusted R²",
}
_MOST_INFLUENCED = 1_500
_EXPLAINED = {
    "bayesian": "By the whole model (Bayesian)",
    "unit": "By the covariates, between units",
    "area": "By the covariates, between areas",
    "adjusted": "By the covariates, of the direct estimates (adjusted)",
    "lahiri_suntornchost": "By the covariates, of the true values (Lahiri and Suntornchost)",
}
_VALIDATION = {
    "rmse": ("Real error (RMSE)", number),
    "claimed_rmse": ("Claimed error", number),
    "coverage": ("Coverage of 95% intervals", lambda share: percent(share, 0)),
    "bias": ("Bias", number),
    "mse_diff": ("Excess squared error", number),
    "mse_diff_se": ("Its standard error", number),
}
_MISFIT = {
    "observed": ("Observed", number),
    "predicted": ("Predicted", number),
    "difference": ("Difference", number),
    "se": ("Its standard error", number),
}
_PREDICTIVE = {
    "observed": ("Observed", number),
    "replicated": ("Median replicate", number),
    "lower": ("Lower 95%", number),
    "upper": ("Upper 95%", number),
    "p_value": ("p value", lambda value: fixed(value, 2)),
}


@dataclass(frozen=True)
class Check:
    title: str
    text: str
    table: Table | None = None
    pictures: list[Picture] = field(default_factory=list)
    finding: str = ""


def intervals(chosen: Selection, names: Any, level: float, max_cv: float) -> list[Picture]:
    """The estimates in order of size, if there are several."""
    count = len(chosen.table)
    if count < 2:
        return []
    return [
        picture(
            lambda figure: draw_intervals(chosen, names, level, max_cv, figure.add_subplot()),
            "Areas whose intervals overlap much cannot be ranked with confidence.",
            wide=True,
            height=1.4 + 0.2 * count if count <= MOST_NAMED else 3.7,
        )
    ]


def checks(fit: Any, line: Any, validation: Any) -> dict[str, Any]:
    """Every check that the fit allows, and a note on each that it does not."""
    makers: dict[str, Callable[[Any], Check | None]] = {
        "Validation": partial(_validation, validation),
        "The survey's own figures": partial(_misfit, line),
        "Residuals": _residuals,
        "Influence": _influence,
        "Predictive checks": _predictive,
        "Spatial dependence": _dependence,
        "Variance explained": _explained,
        "Criteria": _criteria,
        "Chains": _chains,
    }
    parts, notes = [], list[str]()
    if isinstance(fit, BayesianFit) and _is_small(fit) and fit.model.latent.size > _MOST_REFITTED:
        fit = copy(fit)  # It keeps the limit, which is not to be the user's own.
        with optional([], "Criteria"):
            fit.criteria(max_refits=0)
    for subject, make in makers.items():
        with optional(notes, subject):
            parts.append(make(fit))
    made = [part for part in parts if part]
    return {"parts": made, "notes": notes, "findings": [p.finding for p in made if p.finding]}


def _plot(plot: Callable[..., Any], fit: Any, caption: str, **options: Any) -> Picture:
    return picture(lambda figure: plot(fit, ax=figure.add_subplot(), **options), caption)


def _residuals(fit: Any) -> Check | None:
    if fit.method == "raw":
        return None
    pictures = [
        _plot(plots.residuals, fit, "Look for a curve, a fan or outliers."),
        _plot(plots.qq, fit, "Normal residuals stay mostly within the band."),
    ]
    effects = fit.residuals("area")["standardised"] if getattr(fit.model, "effects", 0) else None
    if effects is not None and effects.std() > 0:
        pictures += [
            _plot(plots.residuals, fit, "A pattern points to a missing covariate.", level="area"),
            _plot(plots.qq, fit, "Points far outside the band are outlying areas.", level="area"),
        ]
    return Check("Residuals", "", pictures=pictures)


def _validation(table: Any, fit: Any) -> Check | None:
    if table is None:
        return None
    text = (
        "Each estimator was fitted without part of the survey, and scored on that part. The real "
        "error should be near the claimed one. An excess under two standard errors settles nothing."
    )
    return Check("Validation against the survey", text, Table.of(table, "Estimator", _VALIDATION))


def _misfit(line: Any, fit: Any) -> Check | None:
    if not hasattr(fit, "misfit"):
        return None
    table = fit.misfit(DEFAULT_LINE if line is None else line)
    caption = "A prediction far outside its bar shows a bias that the estimates inherit."
    pictures = [
        picture(lambda figure, own=own: draw_misfit(own, figure.add_subplot()), caption)  # type: ignore[misc]
        for _, own in table.groupby("indicator", sort=False)
    ]
    overall = table[table["group"] == ALL].set_index("indicator").rename(index=indicator_title)
    text = "The model should reproduce the figures of the survey that it was fitted to."
    text += f" The line here is {DEFAULT_LINE}." * (line is None)
    return Check(
        "The survey's own figures", text, Table.of(overall, "Indicator", _MISFIT), pictures
    )


def _influence(fit: Any) -> Check | None:
    with suppress(SAEError):  # Not every method has it, and its lack says nothing of the fit.
        if sum(term.size for term in fit.fitted_terms()) <= _MOST_INFLUENCED:
            caption = "An area far above the rest deserves a look at its data."
            return Check("Influence", "", pictures=[_plot(plots.influence, fit, caption)])
    return None


def _explained(fit: Any) -> Check | None:
    with suppress(SAEError):
        table = fit.r_squared().rename(index=_EXPLAINED)
        return Check(
            "Variance explained", "", Table.of(table, "R²", {"estimate": ("Value", percent)})
        )
    return None


def _is_small(fit: Any) -> bool:
    cells = max((term.size for term in fit.fitted_terms() if len(term.on) > 1), default=0)
    values = fit.posterior.n_draws * len(fit.model.latent.offset)
    return values <= _MOST_POINTWISE and cells <= _MOST_CELLS


def _predictive(fit: Any) -> Check | None:
    if not isinstance(fit, BayesianFit):
        return None
    table = fit.predictive_checks()
    if table.loc["zeros", ["observed", "upper"]].max() == 0:
        table = table.drop("zeros")
    pictures = [_plot(plots.predictive_check, fit, "The line should stay within the band.")]
    if _is_small(fit):
        caption = "A line outside the band means predictions that are biased, too wide or narrow."
        pictures.append(_plot(plots.predictive_check, fit, caption, kind="loo_pit"))
    text = (
        "Data drawn from the fitted model should resemble the real data. A p value under 0.05 "
        "marks a feature that the model misses."
    )
    finding = "Data simulated from the model resemble the real data in every feature tested."
    if len(missed := table.index[table["p_value"] < 0.05]):
        finding = (
            "Data simulated from the model differ from the real data in these features: "
            f"{', '.join(missed)}. Ask a statistician whether that matters for your use."
        )
    shown = Table.of(table.rename(index=str.capitalize), "Statistic", _PREDICTIVE)
    return Check("Predictive checks", text, shown, pictures, finding)


def _dependence(fit: Any) -> Check | None:
    if not hasattr(fit, "spatial_tests"):
        return None
    tests = fit.spatial_tests()
    columns = {"statistic": ("Statistic", number), "p_value": ("p value", lambda p: fixed(p, 4))}
    table = tests.lagrange.rename(lambda name: name.replace("_", " ").replace("lm", "LM"))
    table.loc["Moran's I"] = tests.moran[["statistic", "p_value"]]
    text = f"The least-squares residuals point to the {tests.suggested} model: {tests.reason}"
    return Check("Spatial dependence", text, Table.of(table, "Test", columns))


def _criteria(fit: Any) -> Check | None:
    if isinstance(fit, BayesianFit) and not _is_small(fit):
        return None
    found = fit.criteria().reindex(list(_CRITERIA)).dropna().astype(float).rename(_CRITERIA)
    text = "For comparing models of the same data: a higher elpd is better, or a lower DIC or AIC."
    table = Table.of(found.to_frame("v"), "Criterion", {"v": ("Value", lambda v: number(v, 4))})
    return Check("Criteria", text, table) if len(found) else None


def _chains(fit: Any) -> Check | None:
    if "r_hat" not in fit.diagnostics.figures:
        return None
    names = traced(fit, None)
    drawn = picture(
        lambda figure: draw_trace(fit, names, figure),
        "Each colour is a chain. They should overlap, and show no drift.",
        wide=True,
        height=0.5 + len(names),
    )
    return Check("Chains", "", pictures=[drawn])
