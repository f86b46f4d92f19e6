"""Standard populations, and the age bands of a user's table."""

import re
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.errors import DataError, SpecificationError, choose, listing

_FIVES = list(range(5, 105, 5))
# The first age of each band, and its people. The last band is open.
STANDARDS: dict[str, tuple[list[int], list[float]]] = {
    # Ahmad and others (2001), table 4.
    "who_2000": (
        [0, *_FIVES],
        [8860, 8690, 8600, 8470, 8220, 7930, 7610, 7150, 6590, 6040, 5370, 4550, 3720, 2960, 2210,
         1520, 910, 440, 150, 40, 5],
    ),
    # Eurostat (2013), annex F.
    "european_2013": (
        [0, 1, *_FIVES[:19]],
        [1000, 4000, 5500, 5500, 5500, 6000, 6000, 6500, 7000, 7000, 7000, 7000, 6500, 6000, 5500,
         5000, 4000, 2500, 1500, 800, 200],
    ),
    # The standard million of Anderson and Rosenberg (1998).
    "us_2000": (
        [0, 1, *_FIVES[:17]],
        [13818, 55317, 72533, 73032, 72169, 66478, 64529, 71044, 80762, 81851, 72118, 62716, 48454,
         38793, 34264, 31773, 26999, 17842, 15508],
    ),
}  # fmt: skip
_SPELLINGS = {"who_2000": r"who(2000(2025)?)?", "european_2013": r"(european|europe|esp|eu)(2013)?",
              "us_2000": r"usa?(2000)?"}  # fmt: skip
_UNDER = re.compile(r"(?i)<|under|less|below|\blt")
_OVER = re.compile(r"(?i)[+>≥]|plus|over|older|above|more|\bge|\bup\b")
_TABLE = "Or give standard= a table of your own bands, and weights= its column of people."


def standard_name(given: str) -> str:
    plain = re.sub(r"[\W_]", "", given.lower())
    name = next((k for k, spelt in _SPELLINGS.items() if re.fullmatch(spelt, plain)), given)
    choose(STANDARDS, name, "standard population")
    return name


def standard_people(name: str, bands: pd.Series, ages: Any) -> np.ndarray:
    """A built-in standard's people in each of the bands, which must cover ``ages`` exactly once."""
    starts, people = map(np.array, STANDARDS[name])
    first, end = _range(ages)
    lower, upper = _limits(bands, end)
    order = np.argsort(lower)
    edges = np.append(lower[order], end)
    if edges[0] != first or (upper[order] != edges[1:]).any():
        wanted = "every age" if ages is None else f"the ages {ages[0]} to {ages[1]}"
        raise DataError(
            f"The bands of {bands.name!r} ({listing(bands.iloc[order], 25)}) must cover {wanted} "
            "once, with no gap or overlap. For a rate of some ages only, give them as in "
            f"ages=(35, 64). {_TABLE}"
        )
    if (split := ~np.isin(edges, [*starts, np.inf])).any():
        raise DataError(
            f"The standard {name!r} has no band starting at {listing(edges[split].astype(int))}, "
            f"so it does not nest in those of {bands.name!r}. Its own start at "
            f"{listing(starts, 25)}. Merge your bands to match. {_TABLE}"
        )
    return np.array(
        [people[(a <= starts) & (starts < b)].sum() for a, b in zip(lower, upper, strict=True)]
    )


def _range(ages: Any) -> tuple[float, float]:
    if ages is None:
        return 0, np.inf
    if np.shape(ages) != (2,) or not pd.api.types.is_numeric_dtype(np.array(ages)):
        raise SpecificationError(f"ages must be the first and last age, as (35, 64), not {ages!r}.")
    return ages[0], ages[1] + 1


def _limits(bands: pd.Series, end: float) -> tuple[np.ndarray, np.ndarray]:
    """The first age of each band, and the first beyond it."""
    if all(re.fullmatch(r"\d+(\.0)?", str(band)) for band in bands):  # Each band's first age.
        lower = bands.astype(float).to_numpy()
        edges = np.append(np.sort(lower), end)
        return lower, edges[np.searchsorted(edges, lower) + 1]
    lower, upper = np.array([_band(band, str(bands.name)) for band in bands], float).T
    # "40-60" before "60-70" ends at 59, and so does "40-59".
    upper = np.where(np.isin(upper - 1, lower[lower > 0]) & (upper - 1 > lower), upper - 1, upper)
    return lower, np.where((upper > 99) & np.isinf(end) & (upper == upper.max()), np.inf, upper)


def _band(band: Any, column: str) -> tuple[float, float]:
    if isinstance(band, pd.Interval):
        lower = np.ceil(band.left) if band.closed_left else np.floor(band.left) + 1
        upper = np.floor(band.right) + 1 if band.closed_right else np.ceil(band.right)
        return max(lower, 0), upper
    text = str(band)
    ages = [int(age) for age in re.findall(r"\d+", text)]
    if len(ages) == 2:
        return ages[0], ages[1] + 1
    if len(ages) != 1:
        raise DataError(
            f"{text!r} in {column!r} is no age band. Write bands as '0-4', 'under 5' or '85+', and "
            f"leave out totals and unknown ages. {_TABLE}"
        )
    if _UNDER.search(text):
        return 0, ages[0]
    return ages[0], np.inf if _OVER.search(text) else ages[0] + 1
