"""The interactive map: outlines as SVG paths, and what colours them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely

from bayes_sae.data.columns import domains
from bayes_sae.data.ids import id_keys
from bayes_sae.errors import SpecificationError, listing
from bayes_sae.estimates import Estimates
from bayes_sae.estimates.keys import labels
from bayes_sae.reporting import classes
from bayes_sae.reporting.outlines import Outlines
from bayes_sae.reporting.selection import Selection, is_unsampled
from bayes_sae.reporting.wording import decimals_for, fixed, percent

_GRID, _MOST_PERIODS = 4000, 500


@dataclass(frozen=True, eq=False)
class Atlas:
    """Outlines on a grid of whole numbers.

    Attributes
    ----------
    periods : list of dict
        For each value of the other keys, its ``label`` and the ``rows`` of the table that belong
        to the outlines, with -1 where there is none.
    absent : list of str
        The areas that have no outline.
    """

    key: str
    ids: list[str]
    paths: list[str]
    centres: list[list[int]]
    width: int
    height: int
    others: list[str]
    periods: list[dict[str, Any]]
    absent: list[str]

    @classmethod
    def of(cls, shapes: Any, estimates: Estimates) -> "Atlas":
        outlines = Outlines.of(shapes, estimates.keys)
        table = estimates.domains
        at = outlines.positions(table[outlines.key])
        repeated = pd.Index(at[at >= 0]).has_duplicates
        others = [key for key in estimates.keys if key != outlines.key and repeated]
        levels, period = domains(table, others)
        if len(levels) > _MOST_PERIODS:
            raise SpecificationError(
                f"A map shows one value of {listing(others)} at a time, and there are "
                f"{len(levels):,}. Give the shapes of the smallest areas, or aggregate."
            )
        rows = np.full((max(len(levels), 1), len(outlines.ids)), -1)
        rows[period[at >= 0], at[at >= 0]] = np.flatnonzero(at >= 0)
        names = labels(levels) if others else [""]

        west, _, _, north = shapely.total_bounds(outlines.geometry)
        scale = _GRID / max(outlines.size)

        def on_grid(points: np.ndarray) -> np.ndarray:
            return np.rint((points - [west, north]) * [scale, -scale * outlines.aspect]).astype(int)

        return cls(
            outlines.key,
            id_keys(outlines.ids).tolist(),
            [
                "".join(_path(on_grid(ring)) for ring in rings)
                for rings in outlines.rings(_GRID // 2)
            ],
            on_grid(outlines.centres()).tolist(),
            round(outlines.size[0] * scale),
            round(outlines.size[1] * scale),
            others,
            [{"label": n, "rows": r} for n, r in zip(names, rows.tolist(), strict=True)],
            pd.unique(id_keys(table[outlines.key][at < 0])).tolist(),
        )


def colouring(chosen: Selection, max_cv: float) -> dict[str, Any]:
    """For each row of one indicator: its marks, and its class in each layer of the map."""
    estimate = chosen.column("estimate")
    layers = [
        _layer("Estimate", classes.value_classes(estimate, centre=chosen.centre), estimate),
        _layer("Precision (CV)", classes.cv_classes(max_cv), chosen.column("cv")),
    ]
    if np.isfinite(estimate).any():
        middle = float(np.median(estimate[np.isfinite(estimate)]))
        spread = np.ptp(estimate[np.isfinite(estimate)])
        places = max(decimals_for(middle, 3), decimals_for(spread, 2))
        chance = chosen.exceedance(round(middle, places))
        name = f"Chance of exceeding {fixed(round(middle, places), places)} (the median area)"
        if chosen.centre is not None:
            chance, name = (
                chosen.exceedance(chosen.centre),
                f"Chance of exceeding {chosen.centre:g}",
            )
        texts = [_chance(value) for value in chance]
        layers.append(_layer(name, classes.probability_classes(), chance) | {"texts": texts})
    return {
        "layers": layers,
        "weak": (~chosen.table["publishable"].to_numpy(bool)).astype(int).tolist(),
        "unsampled": is_unsampled(chosen.table).astype(int).tolist(),
    }


def _chance(value: float) -> str:
    return "over 99%" if value > 0.99 else "under 1%" if value < 0.01 else percent(value, 0)


def _layer(name: str, legend: classes.Classes, values: np.ndarray) -> dict[str, Any]:
    return {
        "name": name,
        "labels": legend.labels,
        "colours": legend.colours,
        "dark": [classes.is_dark(colour) for colour in legend.colours],
        "classes": legend.of(values).tolist(),
    }


def _path(ring: np.ndarray) -> str:
    steps = np.diff(ring[:-1], axis=0)
    moves = " ".join(map(str, steps[steps.any(axis=1)].ravel().tolist())) or "0 0"
    return f"M{ring[0, 0]} {ring[0, 1]}l{moves}z".replace(" -", "-")
