"""Estimates over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayes_sae.data.columns import domains
from bayes_sae.data.ids import id_keys
from bayes_sae.errors import SpecificationError, choose, listing
from bayes_sae.reporting.baselines import aligned, direct_estimates
from bayes_sae.reporting.plots.canvas import (
    BLUE,
    ORANGE,
    SERIES,
    dots,
    finish,
    literal,
    new_figure,
    plain_ticks,
)
from bayes_sae.reporting.selection import Selection, Where, as_estimates

MOST_PANELS, _SHOWN, _MOST_TICKS = 36, 12, 5


def trends(
    estimates: Any,
    period: str | None = None,
    *,
    areas: Sequence[Any] | None = None,
    direct: Any = None,
    indicator: str | None = None,
    where: Where = None,
    names: Any = None,
    level: float = 0.95,
    per: float | None = None,
) -> Figure:
    """A small panel for each area: its estimates over time, their band, and the raw figures.

    Parameters
    ----------
    estimates : Estimates or fit
    period : str, optional
        The key that holds time; by default the last.
    areas : list, optional
        Up to 36 ids. By default a dozen, evenly spread from the lowest level to the highest.
    direct : Estimates, optional
        By default those that a fit's own data give.
    indicator, where, per
        As in `choropleth`.
    names, level
        As in `intervals`.
    """
    whole = as_estimates(estimates)
    period = key_of_time(whole.keys, period)
    if areas is not None:
        where = {**(where or {}), next(k for k in whole.keys if k != period): list(areas)}
    chosen = Selection.of(whole, indicator, where, level=level, per=per)
    direct = direct_estimates(estimates, whole) if direct is None else as_estimates(direct)
    table = chosen.table.assign(raw=np.nan)
    if direct is not None and chosen.indicator in direct.indicators:
        table["raw"] = aligned(direct, chosen, "direct")["estimate"]
    others = Selection(chosen.estimates, chosen.indicator, table, chosen.where | {period: None})
    series = others.labels(names) if others.keys else np.full(len(table), "")
    order = table["estimate"].groupby(series).mean().sort_values().index
    if areas is None and len(order) > _SHOWN:
        order = order[np.linspace(0, len(order) - 1, _SHOWN).round().astype(int)]
    figure, grid = panel_grid(len(order), 2.6, 1.9, sharex=True, sharey=True)
    for name, ax in zip(order, grid, strict=True):
        own = table[series == name]
        dots(ax, draw_series(ax, own, period), own["raw"], 400, ORANGE)
        finish(ax, literal(name, 26), "", "")
    raw = "; dots are raw figures" * bool(table["raw"].notna().any())
    figure.suptitle(literal(f"{chosen.title}, with {100 * level:g}% bands{raw}"), x=0.01, ha="left")
    return figure


def key_of_time(keys: list[str], period: str | None) -> str:
    if period is None and keys:
        return keys[-1]
    choose(dict.fromkeys(keys), str(period), "key column")
    return str(period)


def panel_grid(count: int, width: float, height: float, **shared: Any) -> tuple[Figure, list[Axes]]:
    """A figure with so many small axes."""
    if count > MOST_PANELS:
        raise SpecificationError(
            f"That makes {count:,} panels, and the most is {MOST_PANELS}. Pick some, as in "
            f"where={{'year': [{listing([2000, 2010, 2020])}]}}."
        )
    columns = count if count <= 4 else 3 if count in (5, 6, 9) else 4 if count <= 16 else 6
    rows = -(-count // columns)
    figure = new_figure(max(width * columns, 4) + 0.4, height * rows + 0.9)
    grid = figure.subplots(rows, columns, squeeze=False, **shared).ravel()
    for spare in grid[count:]:
        spare.remove()
    return figure, list(grid[:count])


def draw_series(ax: Axes, table: pd.DataFrame, along: str, series: Any = None) -> np.ndarray:
    """Lines of ``estimate``, with bands if they are few. Gives each row's place on the axis."""
    x = _places(ax, table, along)
    series = np.zeros(len(table)) if series is None else series
    names = pd.unique(series)
    for k, name in enumerate(names):
        rows = np.flatnonzero(series == name)
        rows, few = rows[np.argsort(x[rows], kind="stable")], len(names) <= len(SERIES)
        own, colour = table.iloc[rows], SERIES[k] if few else BLUE
        if few:
            ax.fill_between(x[rows], own["lower"], own["upper"], color=colour, alpha=0.2, lw=0)
        label = literal(name, 24) if few and len(names) > 1 else None
        look: dict[str, Any] = {"linewidth": 1.6} if few else {"linewidth": 0.6, "alpha": 0.4}
        ax.plot(x[rows], own["estimate"], color=colour, label=label, **look)
    plain_ticks(ax.yaxis)
    return x


def _places(ax: Axes, table: pd.DataFrame, along: str) -> np.ndarray:
    """Numbers as they are, and any other periods in equal steps, under a few of their labels."""
    if table[along].dtype.kind in "iuf":
        whole = bool((table[along] % 1 == 0).all())
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=whole, steps=[1, 2, 5, 10]))
        ax.ticklabel_format(axis="x", useOffset=False, style="plain")
        return table[along].to_numpy(float)
    levels, x = domains(table, along)
    ticks = np.unique(np.linspace(0, len(levels) - 1, _MOST_TICKS).round().astype(int))
    texts = [literal(text.removesuffix(" 00:00:00"), 12) for text in id_keys(levels[along])[ticks]]
    ax.set_xticks(ticks, texts, rotation=30, ha="right")
    return x
