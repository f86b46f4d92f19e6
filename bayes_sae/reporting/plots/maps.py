"""Maps of estimates, of their precision and of exceedance."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path

from bayes_sae.data.columns import domains
from bayes_sae.errors import SpecificationError, listing
from bayes_sae.estimates.keys import labels
from bayes_sae.reporting import classes
from bayes_sae.reporting.outlines import Outlines, own_shapes
from bayes_sae.reporting.plots.canvas import (
    INK,
    canvas,
    figure_of,
    heading,
    literal,
    unpublishable,
)
from bayes_sae.reporting.plots.series import key_of_time, panel_grid
from bayes_sae.reporting.selection import Selection, Where, is_unsampled

_HATCH, _WIDE = "////", 1.6


def choropleth(
    estimates: Any,
    shapes: Any = None,
    *,
    indicator: str | None = None,
    where: Where = None,
    bins: int | Sequence[float] = 5,
    cmap: Any = None,
    max_cv: float = 0.2,
    per: float | None = None,
    panels: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Map the estimates. Unpublishable areas are hatched, and unsampled ones have a dot.

    Parameters
    ----------
    estimates : Estimates or fit
    shapes : GeoDataFrame, optional
        Matched by the estimates' id column. The default is the shapes in a fit's data.
    indicator : str, optional
        The first, by default.
    where : dict, optional
        Values of key columns to keep, such as ``{"year": 2020}``.
    bins : int or list of float
        A number of classes with about equally many areas, or the breaks between classes. Give
        the same breaks to maps that are to be compared.
    cmap : str or Colormap, optional
        By default yellow to blue; for relative risks and contrasts, blue to red about no change.
    max_cv : float
        The largest coefficient of variation that is publishable.
    per : float, optional
        Show rates per so many, such as ``100_000``.
    panels : str, optional
        A key, such as the year, for each of whose values to draw a small map, all on one scale.
    ax : Axes, optional

    Examples
    --------
    >>> import bayes_sae as sae
    >>> counties = sae.datasets.load("nc_sids")
    >>> fit = sae.GLMM("SID79 ~ 1", counties, area="FIPS", exposure="BIR79").fit("empirical_bayes")
    >>> figure = sae.plots.choropleth(fit, counties)
    """
    chosen = Selection.of(estimates, indicator, where, max_cv=max_cv, per=per)
    values = chosen.column("estimate")
    legend = classes.value_classes(values, bins, cmap, chosen.centre)
    if panels is None:
        return _draw(estimates, shapes, chosen, values, legend, chosen.title, max_cv, ax)
    if ax is not None:
        raise SpecificationError("panels= makes a figure of its own. Leave ax= out.")
    return _draw_panels(_outlines(estimates, shapes, chosen), chosen, panels, legend, max_cv)


def cv_map(
    estimates: Any,
    shapes: Any = None,
    *,
    indicator: str | None = None,
    where: Where = None,
    max_cv: float = 0.2,
    ax: Axes | None = None,
) -> Figure:
    """Map the coefficient of variation, se / |estimate|: blue up to ``max_cv``, then orange.

    The arguments are those of `choropleth`.
    """
    chosen = Selection.of(estimates, indicator, where, max_cv=max_cv)
    title, legend = f"{chosen.title}: coefficient of variation", classes.cv_classes(max_cv)
    return _draw(estimates, shapes, chosen, chosen.column("cv"), legend, title, max_cv, ax)


def exceedance_map(
    estimates: Any,
    shapes: Any = None,
    *,
    threshold: float,
    indicator: str | None = None,
    where: Where = None,
    max_cv: float = 0.2,
    per: float | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Map the probability that each area's true value is above ``threshold``.

    The classes break at 80%, the decision rule of Richardson, Thomson, Best and Elliott (2004),
    at 95%, and at their mirror images. The other arguments are those of `choropleth`; with
    ``per``, the threshold is per so many too.
    """
    chosen = Selection.of(estimates, indicator, where, max_cv=max_cv, per=per)
    values, legend = chosen.exceedance(threshold), classes.probability_classes()
    shown = f"{threshold:,.0f}" if abs(threshold) >= 1000 else f"{threshold:.4g}"
    title = f"{chosen.title}: probability of exceeding {shown}"
    return _draw(estimates, shapes, chosen, values, legend, title, max_cv, ax)


def map_canvas(outlines: Outlines, ax: Axes | None) -> tuple[Axes, list[Path]]:
    """Bare axes in the map's proportions, and each area's path."""
    width, height = outlines.size
    if width > _WIDE * height:
        ax = canvas(ax, 8, max(7.8 * height / width, 1) + 1.2)
    else:
        ax = canvas(ax, max(5 * width / height, 2.2) + 2.7, 5.4)
    paths = [
        Path.make_compound_path(*(Path(ring, closed=True) for ring in rings))
        for rings in outlines.rings(detail=4000)
    ]
    ax.update_datalim(np.vstack([path.vertices for path in paths]))
    ax.margins(0.01)
    ax.autoscale_view()
    ax.set_aspect(outlines.aspect)
    ax.set_anchor("NW")
    ax.set_axis_off()
    return ax, paths


def map_legend(ax: Axes, outlines: Outlines, handles: list[Any], title: str) -> Figure:
    """Put the legend under a wide map, and beside any other."""
    width, height = outlines.size
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.02, 1)}
    if width > _WIDE * height:
        room = ax.get_position(original=True).width * figure_of(ax).get_figwidth()
        place = {"loc": "upper left", "bbox_to_anchor": (0, -0.02), "ncols": 3 if room > 5 else 2}
    ax.legend(handles=handles, frameon=False, fontsize="small", borderaxespad=0, **place)
    heading(ax, title)
    return figure_of(ax)


def _draw(
    source: Any,
    shapes: Any,
    chosen: Selection,
    values: np.ndarray,
    legend: classes.Classes,
    title: str,
    max_cv: float,
    ax: Axes | None,
) -> Figure:
    outlines = _outlines(source, shapes, chosen)
    ax, handles = _paint(outlines, chosen, values, legend, max_cv, ax)
    return map_legend(ax, outlines, handles, title)


def _outlines(source: Any, shapes: Any, chosen: Selection) -> Outlines:
    return Outlines.of(own_shapes(source) if shapes is None else shapes, chosen.estimates.keys)


def _draw_panels(
    outlines: Outlines, chosen: Selection, key: str, legend: classes.Classes, max_cv: float
) -> Figure:
    levels, codes = domains(chosen.table, key_of_time(chosen.estimates.keys, key))
    width, height = np.array(outlines.size) / max(outlines.size)
    figure, grid = panel_grid(len(levels), max(2.3 * width, 1.2), 2.3 * height + 0.3)
    entries: dict[str, Any] = {}
    for k, (ax, name) in enumerate(zip(grid, labels(levels), strict=True)):
        part = replace(chosen, table=chosen.table[codes == k], where=chosen.where | {key: name})
        handles = _paint(outlines, part, part.column("estimate"), legend, max_cv, ax)[1]
        entries |= {handle.get_label(): handle for handle in handles}
        heading(ax, name.removesuffix(" 00:00:00"), pad=3)
    columns = max(int(figure.get_figwidth() / 1.7), 2)
    figure.legend(
        handles=list(entries.values()),
        loc="outside lower left",
        ncols=columns,
        frameon=False,
        fontsize="small",
    )
    figure.suptitle(literal(chosen.title), x=0.01, ha="left", fontweight="bold")
    return figure


def _paint(
    outlines: Outlines,
    chosen: Selection,
    values: np.ndarray,
    legend: classes.Classes,
    max_cv: float,
    ax: Axes | None,
) -> tuple[Axes, list[Any]]:
    """Fill and mark the areas, and give the entries of the legend."""
    at = outlines.positions(chosen.table[outlines.key])
    if pd.Index(at[at >= 0]).has_duplicates:
        others = [key for key in chosen.keys if key != outlines.key]
        raise SpecificationError(
            f"An area has several estimates, by {listing(others)}, and a map shows one. Pick it "
            f"with where={ {key: chosen.table[key].tolist()[0] for key in others} }, draw them "
            f"all with panels={others[-1]!r}, or aggregate."
        )

    def by_shape(column: np.ndarray, otherwise: Any) -> np.ndarray:
        spread = np.full(len(outlines.ids), otherwise)
        spread[at[at >= 0]] = column[at >= 0]
        return spread

    kind = by_shape(legend.of(values), -1)
    weak = by_shape(~chosen.table["publishable"].to_numpy(bool), False) & (kind >= 0)
    unsampled = by_shape(is_unsampled(chosen.table), False)
    ax, paths = map_canvas(outlines, ax)
    palette, count = [*legend.colours, classes.NO_ESTIMATE], len(paths)
    line = float(np.clip(5 / np.sqrt(count), 0.08, 0.6))
    faces = [palette[k] for k in kind]
    ax.add_collection(PathCollection(paths, facecolors=faces, edgecolors="#555555", lw=line))

    entries = zip(legend.colours, legend.labels, strict=True)
    handles: list[Any] = [_swatch(colour, literal(label)) for colour, label in entries]
    if (kind < 0).any():
        handles.append(_swatch(classes.NO_ESTIMATE, "No estimate"))
    dark = np.array([classes.is_dark(colour) for colour in palette])[kind]
    for rows, ink in [(weak & dark, "#ffffffb0"), (weak & ~dark, "#22222290")]:
        if rows.any():
            joined = Path.make_compound_path(*(paths[i] for i in np.flatnonzero(rows)))
            hatch = _HATCH if count < 1000 else _HATCH + "///"
            patch = PathPatch(joined, fill=False, hatch=hatch, edgecolor=ink, linewidth=0)
            patch.set(hatch_linewidth=0.5, gid="unpublishable", in_layout=False)
            ax.add_artist(patch)
    if weak.any():
        handles.append(_swatch("white", unpublishable(max_cv).replace(" (", "\n("), hatch=_HATCH))
        handles[-1].set_hatch_linewidth(0.5)
    if unsampled.any():
        dot: dict[str, Any] = {"linestyle": "none", "marker": "o", "color": INK, "mec": "white"}
        size = float(np.clip(70 / np.sqrt(count), 2, 6))
        ax.plot(*outlines.centres()[unsampled].T, ms=size, mew=size / 7, gid="unsampled", **dot)
        handles.append(Line2D([], [], label="Unsampled", **dot))
    return ax, handles


def _swatch(colour: str, label: str, **style: Any) -> Patch:
    return Patch(facecolor=colour, edgecolor="#555555", linewidth=0.5, label=label, **style)
