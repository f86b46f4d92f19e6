"""The values of a term: a curve with its band, or a point and an interval for each level."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_sae.effects import Term
from bayes_sae.errors import SpecificationError, choose
from bayes_sae.estimates.keys import labels
from bayes_sae.reporting.plots.areas import MOST_NAMED
from bayes_sae.reporting.plots.canvas import (
    BLUE,
    MOST_VECTORS,
    canvas,
    dots,
    finish,
    literal,
    new_figure,
    plain_ticks,
)
from bayes_sae.reporting.plots.series import draw_series
from bayes_sae.reporting.selection import require_fit


def effect(
    fit: Any,
    name: str | None = None,
    *,
    coefficient: str | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Figure:
    """Draw ``fit.effect(name)``: the curve of a smooth, the path of a walk, or slopes by area.

    Parameters
    ----------
    fit : fit
    name : str, optional
        As in the printed model. It can be left out if the model has one effect.
    coefficient : str, optional
        One of a `Varying` effect's coefficients. By default each gets a panel.
    level : float
        The probability of the intervals.
    ax : Axes, optional
    """
    require_fit(fit)
    table = fit.effect(name, level=level)
    term = next(term for term in fit.fitted_terms() if name in (None, term.name))
    parts = panels(term, table)
    if coefficient is not None:
        parts = {coefficient: choose(parts, coefficient, "coefficient")}
    if ax is None:
        figure = new_figure(min(4.8 * len(parts) + 1.2, 14), height_of(term))
        return draw_effect(
            term, parts, level, list(figure.subplots(1, len(parts), squeeze=False)[0])
        )
    if len(parts) > 1:
        raise SpecificationError(
            f"One Axes shows one coefficient. Give coefficient={[*parts][-1]!r}."
        )
    return draw_effect(term, parts, level, [canvas(ax)])


def panels(term: Term, table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The table of each coefficient."""
    copies = [axis.heading for axis in term.axes if axis.is_copies]
    if not copies:
        return {"": table}
    names = labels(table[copies])
    return {name: table[names == name].drop(columns=copies) for name in pd.unique(names)}


def height_of(term: Term) -> float:
    named = len(term.levels) <= MOST_NAMED and not any(axis.is_ordered for axis in term.axes)
    return max(1.6 + 0.19 * len(term.levels), 2.6) if named else 3.8


def draw_effect(
    term: Term, parts: dict[str, pd.DataFrame], level: float, axes: list[Axes]
) -> Figure:
    along = next((axis.heading for axis in term.axes if axis.is_ordered), None)
    for (name, table), ax in zip(parts.items(), axes, strict=True):
        keys = [key for key in table.columns[:-4] if key != along]
        value = f"Coefficient of {name}" if name not in ("", "Intercept") else "Effect on η"
        title = f"{name or term.name}, with {100 * level:g}% intervals"
        if along:
            draw_series(ax, table, along, labels(table[keys]) if keys else None)
            figure = finish(ax, title, along, value)
        else:
            figure = _levels(ax, table, keys, title, value)
    return figure


def _levels(ax: Axes, table: pd.DataFrame, keys: list[str], title: str, value: str) -> Figure:
    table, count = table.sort_values("estimate", kind="stable"), len(table)
    rank, named = np.arange(1, count + 1), count <= MOST_NAMED
    style: dict[str, Any] = {
        "alpha": 0.5,
        "linewidth": float(np.clip(200 / count, 0.3, 1.4)),
        "color": BLUE,
    }
    lines = ax.hlines if named else ax.vlines
    lines(rank, table["lower"], table["upper"], rasterized=count > MOST_VECTORS, **style)
    x, y = (table["estimate"], rank) if named else (rank, table["estimate"])
    dots(ax, x, y, count)
    plain_ticks(ax.xaxis if named else ax.yaxis)
    if not named:
        return finish(ax, title, f"{' × '.join(keys)}, from the lowest", value, grid="y")
    ax.set_yticks(rank, [literal(name, 32) for name in labels(table[keys])])
    ax.set_ylim(0.3, count + 0.7)
    return finish(ax, title, value, "", grid="x")
