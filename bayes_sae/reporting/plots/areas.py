"""Each area's estimate beside its interval, its direct estimate or its sample size."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_sae.errors import SpecificationError
from bayes_sae.reporting.baselines import aligned, direct_estimates, exposures
from bayes_sae.reporting.plots.canvas import (
    GREY,
    MOST_VECTORS,
    ORANGE,
    canvas,
    dots,
    finish,
    literal,
    log_if_wide,
    plain_ticks,
    standing,
)
from bayes_sae.reporting.selection import Selection, Where, as_estimates

MOST_NAMED = 40


def intervals(
    estimates: Any,
    *,
    indicator: str | None = None,
    where: Where = None,
    names: Any = None,
    level: float = 0.95,
    max_cv: float = 0.2,
    per: float | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Each area's estimate and interval, in order of size. Up to 40 areas are named.

    Parameters
    ----------
    estimates : Estimates or fit
    indicator, where, max_cv, per, ax
        As in `choropleth`.
    names : Series or dict, optional
        The areas' names by id.
    level : float
        The probability of the intervals.
    """
    chosen = Selection.of(estimates, indicator, where, level=level, max_cv=max_cv, per=per)
    return draw_intervals(chosen, names, level, max_cv, ax)


def draw_intervals(
    chosen: Selection, names: Any, level: float, max_cv: float, ax: Axes | None
) -> Figure:
    estimate, lower, upper = (chosen.column(name) for name in ("estimate", "lower", "upper"))
    count, order = len(estimate), np.argsort(estimate, kind="stable")
    rank, named = np.argsort(order) + 1, count <= MOST_NAMED
    ax = canvas(ax, 6.4, 1.6 + 0.19 * count) if named else canvas(ax, 8, 4.2)
    for rows, style in standing(chosen, max_cv):
        (ax.hlines if named else ax.vlines)(
            *(values[rows] for values in (rank, lower, upper)),
            color=style["colour"],
            alpha=0.5,
            linewidth=float(np.clip(200 / count, 0.3, 1.4)),
            rasterized=count > MOST_VECTORS,
        )
        points = (estimate[rows], rank[rows]) if named else (rank[rows], estimate[rows])
        dots(ax, *points, count, **style)
    title, axis = f"{chosen.title}, with {100 * level:g}% intervals", chosen.title
    plain_ticks(ax.xaxis if named else ax.yaxis)
    if not named:
        return finish(ax, title, "Areas, from the lowest estimate", axis, grid="y")
    ax.set_yticks(np.arange(count) + 1, [literal(n, 32) for n in chosen.labels(names)[order]])
    ax.set_ylim(0.3, count + 0.7)
    return finish(ax, title, axis, "", grid="x")


def against_direct(
    estimates: Any,
    direct: Any = None,
    *,
    indicator: str | None = None,
    where: Where = None,
    max_cv: float = 0.2,
    per: float | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Model estimates against direct ones.

    The cloud should be flatter than the line of equality, and centred on it: direct estimates are
    noisy but unbiased (Brown, Chambers, Heady and Heasman 2001).

    Parameters
    ----------
    estimates : Estimates or fit
    direct : Estimates, optional
        By default those that a fit's own data give.
    indicator, where, max_cv, per, ax
        As in `choropleth`.
    """
    chosen = Selection.of(estimates, indicator, where, max_cv=max_cv, per=per)
    return draw_against(chosen, _direct(estimates, direct, chosen), "Direct", max_cv, ax)


def draw_against(
    chosen: Selection, other: pd.DataFrame, name: str, max_cv: float, ax: Axes | None
) -> Figure:
    x, y = other["estimate"].to_numpy(), chosen.column("estimate")
    ax, both = canvas(ax, 5.6, 5), np.isfinite(x + y)
    ends = np.array([min(x[both].min(), y[both].min()), max(x[both].max(), y[both].max())])
    ax.plot(ends, ends, color=GREY, linewidth=1)
    for rows, style in standing(chosen, max_cv):
        dots(ax, x[rows & both], y[rows & both], both.sum(), **style)
    plain_ticks(ax.xaxis)
    plain_ticks(ax.yaxis)
    return finish(ax, chosen.title, f"{name} estimate", "Model estimate")


def cv_by_size(
    estimates: Any,
    direct: Any = None,
    *,
    indicator: str | None = None,
    where: Where = None,
    max_cv: float = 0.2,
    ax: Axes | None = None,
) -> Figure:
    """The CVs of direct and of model estimates, against sample size (for counts, exposure).

    The arguments are those of `against_direct`.
    """
    chosen = Selection.of(estimates, indicator, where, max_cv=max_cv)
    other = _direct(estimates, direct, chosen)
    return draw_cvs(chosen, other, "Direct", sizes_of(estimates, chosen, other), max_cv, ax)


def draw_cvs(
    chosen: Selection,
    other: pd.DataFrame,
    name: str,
    sizes: tuple[np.ndarray, str],
    max_cv: float,
    ax: Axes | None,
) -> Figure:
    (size, axis), ax = sizes, canvas(ax)
    kept = size > 0
    cvs = [100 * values[kept] for values in (other["cv"].to_numpy(float), chosen.column("cv"))]
    dots(ax, size[kept], cvs[0], kept.sum(), ORANGE, marker="^", label=literal(name))
    dots(ax, size[kept], cvs[1], kept.sum(), label="Model")
    ax.axhline(100 * max_cv, color=GREY, linewidth=1, linestyle="--", label="Limit")
    log_if_wide(ax, "x", size[kept])
    if not log_if_wide(ax, "y", np.concatenate(cvs), 100):
        ax.set_ylim(bottom=0)
    return finish(ax, f"{chosen.title}: precision", axis, "Coefficient of variation (%)")


def shrinkage(
    estimates: Any,
    direct: Any = None,
    *,
    indicator: str | None = None,
    where: Where = None,
    per: float | None = None,
    ax: Axes | None = None,
) -> Figure:
    """How far the model moves each direct estimate, against sample size (for counts, exposure).

    Small samples should move most. The arguments are those of `against_direct`.
    """
    chosen = Selection.of(estimates, indicator, where, per=per)
    other = _direct(estimates, direct, chosen)
    (size, axis), ax = sizes_of(estimates, chosen, other), canvas(ax)
    before, after = other["estimate"].to_numpy(), chosen.column("estimate")
    kept = (size > 0) & np.isfinite(before + after)
    size, before, after, count = size[kept], before[kept], after[kept], kept.sum()
    ax.vlines(size, before, after, color=GREY, alpha=0.5, lw=0.6, rasterized=count > MOST_VECTORS)
    dots(ax, size, before, count, ORANGE, marker="^", label="Direct")
    dots(ax, size, after, count, label="Model")
    log_if_wide(ax, "x", size)
    plain_ticks(ax.yaxis)
    return finish(ax, f"{chosen.title}: shrinkage", axis, chosen.title)


def sizes_of(source: Any, chosen: Selection, other: pd.DataFrame) -> tuple[np.ndarray, str]:
    """How much each domain's own data say, and the name of that measure."""
    if found := exposures(source, chosen):
        return found
    for n in (other["n"].to_numpy(), chosen.column("n")):
        if (n > 1).any():
            return n, "Sample size"
    with np.errstate(divide="ignore"):
        precision = other["se"].to_numpy() ** -2.0
    return np.where(np.isfinite(precision), precision, 0), "Direct precision (1 / variance)"


def _direct(source: Any, direct: Any, chosen: Selection) -> pd.DataFrame:
    if direct is None:
        direct = direct_estimates(source, chosen.estimates)
    if direct is None or chosen.indicator not in (direct := as_estimates(direct)).indicators:
        raise SpecificationError(
            f"This plot needs direct estimates of {chosen.indicator!r} for the same domains. Give "
            "them as its second argument, from Survey.direct for example."
        )
    return aligned(direct, chosen, "direct")
