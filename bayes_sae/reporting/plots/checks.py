"""Plots that judge a fit: residuals, chains, predictions, and rival models."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from bayes_sae.errors import SpecificationError, choose
from bayes_sae.estimates.keys import as_names
from bayes_sae.models.bayesian import BayesianFit
from bayes_sae.models.comparison import compare
from bayes_sae.models.nested_error.misfit import DEFAULT_LINE
from bayes_sae.reporting.plots.canvas import (
    BLUE,
    FAINT,
    GREY,
    INK,
    ORANGE,
    SERIES,
    SKY,
    canvas,
    dots,
    finish,
    literal,
    log_if_wide,
    new_figure,
    plain_ticks,
)
from bayes_sae.reporting.selection import require_fit
from bayes_sae.reporting.wording import indicator_title

_LEVELS = {"observation": "Residuals", "area": "Area effects"}
_MOST_TRACES, _REPLICATES, _NAMED = 8, 200, 3


def residuals(fit: Any, *, level: str = "observation", ax: Axes | None = None) -> Figure:
    """Standardised residuals against fitted values; with ``level="area"``, the area effects.

    Look for a curve, a fan or outliers. Where each observation has an effect of its own,
    residuals rise with the fitted values even if the model is right.
    """
    table, ax = _residuals(fit, level), canvas(ax)
    ax.axhline(0, color=GREY, linewidth=1)
    dots(ax, table["fitted"], table["standardised"], len(table))
    log_if_wide(ax, "x", table["fitted"].to_numpy(), 100)
    x = "Fitted value" if level == "observation" else "Fitted value without the effect"
    return finish(ax, _LEVELS[level], x, "Standardised value")


def qq(fit: Any, *, level: str = "observation", ax: Axes | None = None) -> Figure:
    """Standardised residuals, or with ``level="area"`` area effects, against normal quantiles.

    The line has their own mean and SD, and the band holds 95% of a normal sample's values.
    """
    values, ax = np.sort(_residuals(fit, level)["standardised"]), canvas(ax)
    n = len(values)
    rank = np.arange(1, n + 1)
    normal = special.ndtri((rank - 0.5) / n)
    # The band needs few points, most of them in the tails.
    at = np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], 80)).clip(0, n - 1))
    band = special.ndtri(special.betaincinv(rank[at], n + 1 - rank[at], [[0.025], [0.975]]))
    ax.fill_between(normal[at], *(values.mean() + values.std() * band), color=FAINT, linewidth=0)
    ax.plot(normal[at], values.mean() + values.std() * normal[at], color=GREY, linewidth=1)
    dots(ax, normal, values, n)
    title = f"{_LEVELS[level]}: normal QQ plot"
    return finish(ax, title, "Normal quantile", "Standardised value", grid=None)


def _residuals(fit: Any, level: str) -> pd.DataFrame:
    require_fit(fit)
    choose(_LEVELS, level, "level of residuals")
    table = fit.residuals(level)
    table = table[np.isfinite(table["standardised"])]
    if table.empty:
        raise SpecificationError(f"This fit has no standardised residuals at level={level!r}.")
    return table


def influence(fit: Any, *, level: str = "area", ax: Axes | None = None) -> Figure:
    """Cook's distance of each area, or of each observation; see ``fit.influence``."""
    require_fit(fit)
    table, ax = fit.influence(level), canvas(ax)
    distance, at = table["cooks_distance"].to_numpy(), np.arange(1, len(table) + 1)
    ax.vlines(
        at, 0, distance, color=BLUE, lw=np.clip(150 / len(at), 0.4, 2), rasterized=len(at) > 1500
    )
    names = table[fit.model.area] if level == "area" else table.index
    for k in np.argsort(-distance)[:_NAMED]:
        ax.annotate(
            literal(list(names)[k], 16),
            (at[k], distance[k]),
            (0, 2),
            textcoords="offset points",
            ha="center",
            fontsize="small",
        )
    ax.margins(y=0.1)
    ax.set_ylim(bottom=0)
    x = f"{'Areas' if level == 'area' else 'Observations'}, in order of id"
    return finish(ax, "Influence on the coefficients", x, "Cook's distance", grid="y")


def misfit(
    fit: Any,
    poverty_line: Any = DEFAULT_LINE,
    *,
    indicator: str = "headcount",
    ax: Axes | None = None,
) -> Figure:
    """What a unit-level model predicts for its own survey, beside what was observed.

    The units are grouped by fitted value, as in ``fit.misfit``. A prediction outside its bar,
    which reaches two standard errors, shows a bias that a census will inherit.
    """
    require_fit(fit)
    if not hasattr(fit, "misfit"):
        raise SpecificationError("This plot is for fits of NestedError.")
    return draw_misfit(
        choose(dict(list(fit.misfit(poverty_line).groupby("indicator"))), indicator, "indicator"),
        ax,
    )


def draw_misfit(table: pd.DataFrame, ax: Axes | None) -> Figure:
    ax, at = canvas(ax), np.append(len(table) + 0.5, np.arange(1, len(table)))
    ax.errorbar(
        at, table["observed"], 2 * table["se"], fmt="o", color=INK, lw=1.2, label="Observed"
    )
    ax.plot(at + 0.15, table["predicted"], "D", color=ORANGE, label="Predicted")
    ax.set_xticks(at, table["group"].str.capitalize())
    ax.margins(x=0.1)
    plain_ticks(ax.yaxis)
    name = indicator_title(table["indicator"].iloc[0])
    return finish(
        ax, f"{name} in the survey", "Units by fitted value, from the lowest", name, grid="y"
    )


def trace(fit: Any, parameters: str | Sequence[str] | None = None) -> Figure:
    """Each chain's path and histogram. Chains that have mixed overlap and show no drift.

    Parameters
    ----------
    fit : fit
    parameters : str or list of str, optional
        Names from ``fit.parameters()``. By default the eight with the fewest effective draws.
    """
    names = traced(fit, parameters)
    return draw_trace(fit, names, new_figure(8, 0.7 + 1.15 * len(names)))


def traced(fit: Any, parameters: str | Sequence[str] | None) -> list[str]:
    """The parameters whose chains to show."""
    _require_draws(fit)
    if "r_hat" not in fit.diagnostics.figures:
        raise SpecificationError(f"method={fit.method!r} has no chains to trace.")
    sizes = fit.parameters()["ess_bulk"]
    for name in as_names(parameters):
        choose(dict.fromkeys(sizes.index), name, "parameter")
    return as_names(parameters) or list(sizes.index[sizes.rank(method="first") <= _MOST_TRACES])


def draw_trace(fit: Any, names: list[str], figure: Figure) -> Figure:
    draws = fit.posterior.reported(fit.model.latent)
    grid = figure.subplots(len(names), 2, squeeze=False, sharey="row", width_ratios=[6, 1])
    for name, (path, shape) in zip(names, grid, strict=True):
        bins = np.histogram_bin_edges(draws[name], 30)
        for k, chain in enumerate(fit.posterior.by_chain(draws[name])):
            colour = SERIES[k % len(SERIES)]
            path.plot(chain, color=colour, linewidth=0.4, alpha=0.6, rasterized=True)
            shape.stairs(np.histogram(chain, bins)[0], bins, orientation="horizontal", color=colour)
        path.margins(x=0)
        path.tick_params(labelbottom=name == names[-1])
        shape.set_axis_off()
        finish(path, name, "Draw" if name == names[-1] else "", "", grid=None)
    return figure


def predictive_check(fit: Any, *, kind: str = "distribution", ax: Axes | None = None) -> Figure:
    """Compare the data with what the fitted model would produce.

    Parameters
    ----------
    fit : fit
    kind : {"distribution", "loo_pit"}
        The observations' distribution beside that of replicates; or how far each observation's
        leave-one-out probability, ``fit.loo_pit()``, is from uniform. The line should stay in
        the band.
    ax : Axes, optional
    """
    _require_draws(fit)
    draw = choose({"distribution": _replicates, "loo_pit": _loo_pit}, kind, "kind of check")
    return draw(fit, canvas(ax))


def _replicates(fit: Any, ax: Axes) -> Figure:
    from bayes_sae.bayes.criteria import batches

    likelihood, rng = fit.model.latent.likelihood, np.random.default_rng(fit.seed)
    parts = batches(fit.model.latent, fit.posterior, _REPLICATES)
    drawn = np.vstack([likelihood.draw(rng, eta, part.values) for part, eta in parts])
    shares = np.linspace(0, 1, min(len(likelihood.rows), 200) + 2)[1:-1]
    own = np.quantile(likelihood.observed, shares)
    lower, upper = np.quantile(np.quantile(drawn, shares, axis=1), [0.025, 0.975], axis=1)
    ax.fill_betweenx(shares, lower, upper, color=SKY, alpha=0.5, lw=0, label="95% of replicates")
    ax.plot(own, shares, color=INK, linewidth=1.2, label="Observed")
    log_if_wide(ax, "x", np.concatenate([own, lower, upper]))
    return finish(ax, "Posterior predictive check", "Response", "Share of values below")


def _loo_pit(fit: Any, ax: Axes) -> Figure:
    pit, at = np.sort(fit.loo_pit()["pit"]), np.linspace(0, 1, 201)
    # Kolmogorov's 95% limit, with Stephens's correction, holds for the whole curve at once.
    reach = 1.358 / (np.sqrt(len(pit)) + 0.12 + 0.11 / np.sqrt(len(pit)))
    ax.axhspan(-reach, reach, color=SKY, alpha=0.35, linewidth=0, label="95% band")
    ax.axhline(0, color=GREY, linewidth=1)
    ax.plot(at, np.searchsorted(pit, at, "right") / len(pit) - at, color=INK, label="Observed")
    ax.margins(x=0, y=0.15)
    x, y = "Leave-one-out probability (PIT)", "Share below, minus a uniform's"
    return finish(ax, "Leave-one-out calibration", x, y, grid=None)


def _require_draws(fit: Any) -> None:
    require_fit(fit)
    if not isinstance(fit, BayesianFit):
        raise SpecificationError(f"This plot needs posterior draws, and {fit.method!r} has none.")


def comparison(fits: Any, *, ax: Axes | None = None) -> Figure:
    """How far each model falls short of the best, with two standard errors where known.

    ``fits`` is what ``sae.compare`` takes, or what it returns.
    """
    table = compare(fits) if isinstance(fits, Mapping) else fits
    column = next(
        (c for c in ("elpd_diff", "aic_diff") if c in getattr(table, "columns", [])), None
    )
    if column is None:
        raise SpecificationError("Give a dict of fits by name, or the result of sae.compare.")
    ax, rows = canvas(ax, 6.4, 1.5 + 0.4 * len(table)), -np.arange(len(table))
    ax.axvline(0, color=GREY, linewidth=1)
    reach = 2 * table["elpd_diff_se"] if column == "elpd_diff" else None
    ax.errorbar(table[column], rows, xerr=reach, fmt="o", color=BLUE, linewidth=1.4)
    ax.set_yticks(rows, [literal(name, 40) for name in table.index])
    ax.set_ylim(0.4 - len(table), 0.6)
    plain_ticks(ax.xaxis)
    x = "AIC above the best" if reach is None else "elpd minus the best's, ± 2 standard errors"
    return finish(ax, "Model comparison, best first", x, "", grid="x")
