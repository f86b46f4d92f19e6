"""The colour classes of maps, shared by the plots and the report."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import to_hex, to_rgb

from bayes_sae.errors import SpecificationError, choose
from bayes_sae.reporting.wording import decimals_for, fixed

NO_ESTIMATE = "#d4d4d4"
_MOST_CLASSES = 12


@dataclass(frozen=True)
class Classes:
    """Ranges of values. Each holds its upper break, as a CV of exactly 20% is publishable."""

    breaks: np.ndarray
    labels: list[str]
    colours: list[str]

    def of(self, values: Any) -> np.ndarray:
        """The class of each value, or -1 for a missing one."""
        values = np.asarray(values, dtype=float)
        return np.where(np.isnan(values), -1, np.searchsorted(self.breaks, values))


def is_dark(colour: str) -> bool:
    """Whether white marks show better on a colour than black ones."""
    return bool(np.dot(to_rgb(colour), [0.299, 0.587, 0.114]) < 0.5)


def value_classes(
    values: Any, bins: int | Sequence[float] = 5, cmap: Any = None, centre: float | None = None
) -> Classes:
    """Classes with about equal numbers of areas and round breaks, or with the breaks given.

    With a ``centre``, of 1 for ratios or 0 for differences, breaks and colours diverge from it.
    """
    if isinstance(bins, int | np.integer) and 2 <= bins <= _MOST_CLASSES:
        given = np.asarray(values, dtype=float), int(bins)
        breaks, texts = _quantile_breaks(*given) if centre is None else _mirrored(*given, centre)
    else:
        breaks = pd.to_numeric(np.atleast_1d(np.asarray(bins, dtype=object)), errors="coerce")
        rising = np.isfinite(breaks).all() and (np.diff(breaks) > 0).all()
        if not (np.ndim(bins) == 1 and 0 < len(breaks) < _MOST_CLASSES and rising):
            raise SpecificationError(
                f"bins must be a number of classes from 2 to {_MOST_CLASSES}, or the rising "
                f"breaks between them, such as [0.1, 0.2, 0.3]; not {bins!r}."
            )
        texts = [f"{value:,.12g}".replace("-", "−") for value in breaks]
    places = np.linspace(0.08, 0.92, len(breaks) + 1)
    if centre is not None:
        steps = (
            np.sum(centre <= breaks) - np.arange(len(breaks), -1, -1) - np.isin(centre, breaks) / 2
        )
        places = 0.5 + 0.42 * steps / max(np.abs(steps).max(), 1)
    cmap = ("YlGnBu" if centre is None else "RdBu_r") if cmap is None else cmap
    ramp = choose(colormaps, cmap, "colour map") if isinstance(cmap, str) else cmap
    colours = [to_hex(ramp(at)) for at in places]
    return Classes(np.asarray(breaks, dtype=float), _ranges(texts), colours)


def cv_classes(max_cv: float) -> Classes:
    """Blue within the limit and orange beyond it."""
    breaks = max_cv * np.array([0.25, 0.5, 1, 1.5])
    colours = ["#2f74b0", "#7fb2d9", "#d3e5f2", "#fdc582", "#c65f0a"]
    return Classes(breaks, _ranges([f"{100 * value:g}%" for value in breaks]), colours)


def probability_classes() -> Classes:
    """Blue where a value is probably below the threshold, and orange where it is above."""
    breaks = np.array([0.05, 0.2, 0.8, 0.95])
    colours = ["#2f74b0", "#a3c9e4", "#f7f4ea", "#fdc582", "#c65f0a"]
    return Classes(breaks, _ranges([f"{value:.0%}" for value in breaks]), colours)


def _ranges(breaks: list[str]) -> list[str]:
    if not breaks:
        return ["All areas"]
    between = [f"{low} to {high}" for low, high in pairwise(breaks)]
    return [f"Up to {breaks[0]}", *between, f"Over {breaks[-1]}"]


def _mirrored(values: np.ndarray, count: int, centre: float) -> tuple[np.ndarray, list[str]]:
    """Equal steps to either side of the centre; for ratios, equal factors."""
    with np.errstate(divide="ignore", invalid="ignore"):
        apart = np.abs(np.log(values) if centre else values)
    apart = apart[np.isfinite(apart) & (apart > 0)]
    step = 2 * (np.quantile(apart, 0.95) if len(apart) else 0.1) / count
    edges = step * (np.arange(1, count) - count / 2)
    edges = np.exp(edges) if centre else edges
    decimals = decimals_for(np.diff(edges).min(initial=step) / 2, 1)
    breaks = np.unique(edges.round(decimals))
    return breaks, [fixed(value, decimals) for value in breaks]


def _quantile_breaks(values: np.ndarray, count: int) -> tuple[np.ndarray, list[str]]:
    values = values[np.isfinite(values)]
    if not len(values):
        return np.empty(0), []
    if np.ptp(values) <= 1e-12 * np.abs(values).max():
        decimals = decimals_for(values[0], 3)
        top = np.ceil(values.max() * 10.0**decimals) / 10.0**decimals
        return np.array([top]), [fixed(top, decimals)]
    edges = np.unique(np.quantile(values, np.linspace(0, 1, count + 1)))
    # Each break is rounded by less than a quarter of the way to the next.
    gaps = np.diff(edges)
    places = [decimals_for(gap / 2, 1) for gap in np.minimum(gaps, np.r_[gaps[:1], gaps[:-1]])]
    first = 0 if len(edges) <= count else 1  # Ties at the minimum, such as zeros, form a class.
    breaks = np.unique([round(e, p) for e, p in zip(edges[first:-1], places[first:], strict=True)])
    return breaks, [fixed(value, max(places[first:])) for value in breaks]
