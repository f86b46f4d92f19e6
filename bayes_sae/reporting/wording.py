"""Numbers and names as a reader sees them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.estimates.derived import CHANGE, DIFFERENCE, RATIO, RISK

MISSING = "–"
_INDICATORS = {
    "mean": "Mean",
    "total": "Total",
    "rate": "Rate",
    "count": "Count",
    "ratio": "Ratio",
    "median": "Median",
    "headcount": "Poverty headcount",
    "gap": "Poverty gap",
    "severity": "Poverty severity",
    "gini": "Gini coefficient",
    "quintile_share_ratio": "Quintile share ratio",
    "theil": "Theil index",
    "mean_log_deviation": "Mean log deviation",
}
_KINDS: dict[str | None, str] = {
    RISK: "Relative risk",
    RATIO: "{} ratio",
    DIFFERENCE: "{} difference",
    CHANGE: "{}: annual change",
}


def indicator_title(name: str, kind: str | None = None, per: float | None = None) -> str:
    """A built-in indicator in words; the user's own as it was typed."""
    plain, _, line = str(name).partition("_")
    title = _INDICATORS.get(name, str(name))
    if line and plain in ("headcount", "gap", "severity"):
        title = f"{_INDICATORS[plain]} (line {line.replace('_', ' ')})"
    title = _KINDS.get(kind, "{}").format(title)
    return title if per is None else f"{title} per {per:,.10g}"


def fixed(value: float, decimals: int) -> str:
    """A number with grouped thousands and a real minus sign."""
    if pd.isna(value):
        return MISSING
    awkward = decimals > 9 or abs(value) >= 1e15
    text = f"{value:z.3g}" if awkward else f"{value:z,.{max(decimals, 0)}f}"
    return text.replace("-", "−").replace("inf", "∞")


def decimals_for(value: float, digits: int) -> int:
    """The decimal places that show so many significant digits of a value."""
    usable = np.isfinite(value) and value != 0
    return digits - 1 - int(np.floor(np.log10(abs(value)))) if usable else 0


def number(value: Any, digits: int = 3) -> str:
    """One value of any type, to at least so many significant digits."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | np.integer):
        return fixed(int(value), 0)
    if isinstance(value, float | np.floating):
        return fixed(float(value), decimals_for(float(value), digits))
    return MISSING if value is None or value is pd.NA else str(value)


def percent(value: float, decimals: int = 1) -> str:
    """A fraction as a percentage."""
    return MISSING if pd.isna(value) else f"{fixed(100 * value, decimals)}%"


def column_format(estimate: Any, se: Any) -> Callable[[float], str]:
    """One number of decimals for a column: two digits of a small se, three of a usual estimate."""
    places = [0]
    for values, share, digits in [(estimate, 0.5, 3), (se, 0.25, 2)]:
        sizes = np.abs(np.asarray(values, dtype=float))
        if len(sizes := sizes[np.isfinite(sizes) & (sizes > 0)]):
            places.append(decimals_for(np.quantile(sizes, share), digits))
    # An se that is only a rounding error must not ask for a dozen digits.
    decimals = min(max(places), max(places[:2]) + 3)
    return lambda value: fixed(value, decimals)
