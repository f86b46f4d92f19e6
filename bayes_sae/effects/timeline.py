"""Where numbers, dates, pandas periods and labels such as "2021-Q3" lie in time."""

import datetime
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.data.ids import id_keys

_YEARS = 1800, 2200
_PARTS = {"half-year": 2, "quarter": 4, "month": 12, "week": 53}
_LETTERS = {"h": "half-year", "s": "half-year", "q": "quarter", "m": "month", "w": "week"}
_MONTHS = "january february march april may june july august september october november december"
_SPAN = re.compile(r"(\d{4})\s*(?:[-‐‑–—−/_]|to)\s*(\d{4}|\d{2})")
_YEAR_FIRST = re.compile(r"(?P<year>\d{4})[-/_. ]?(?P<letter>[hsqmw]?)(?P<part>\d\d?)")
_YEAR_LAST = re.compile(r"(?P<letter>[hsqmw])(?P<part>\d\d?)[-/_. ](?P<year>\d{4})")
_DATE = re.compile(r"\d{4}[-/]\d\d?[-/]\d\d?([t ]\d\d:\d\d.*)?")


@dataclass(frozen=True)
class Timeline:
    """Values as whole numbers of some unit of time.

    Attributes
    ----------
    named
        Gives values, of the kind that was read, for any ticks.
    unit : str
        Empty for plain numbers.
    length : int
        The ticks that each period lasts, if its label says.
    """

    ticks: np.ndarray
    named: Callable[[np.ndarray], Any]
    unit: str = ""
    length: int = 1

    @property
    def is_even(self) -> bool:
        return is_even(np.unique(self.ticks))


def is_even(ticks: np.ndarray) -> bool:
    """Whether the ticks rise in equal steps."""
    steps = np.diff(ticks)
    return bool((steps > 0).all() and (steps == steps[:1]).all())


def timeline(values: list[Any], codes: bool = True) -> Timeline | None:
    """None unless all the values are times of one kind. ``codes`` reads 202152 as a week."""
    if all(isinstance(value, pd.Period) for value in values):
        return _of_periods(values)
    if all(isinstance(value, datetime.date | np.datetime64) for value in values):
        return _of_dates(values)
    texts = [key.casefold() for key in id_keys(values, "period")]
    numbers = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce").to_numpy(float)
    if np.isfinite(numbers).all():
        whole = np.round(numbers).astype(np.int64)
        if np.abs(numbers - whole).max() > 1e-9:
            return None
        counted = Timeline(whole, lambda ticks: ticks)
        return (_of_codes(whole) if codes and not counted.is_even else None) or counted
    if all(_DATE.fullmatch(text) for text in texts):
        return _of_dates([text.upper() for text in texts])
    return _of_spans(texts) or _of_labels([_numbered_month(text) for text in texts])


def looks_coded(numbers: np.ndarray) -> bool:
    """Whether sorted numbers jump as those do that end in a quarter, a month or a week."""
    for base, lasts in ((10, (2, 4)), (100, range(2, 54))):
        years, parts = np.divmod(numbers, base)
        is_dated = years[0] >= _YEARS[0] and years[-1] <= _YEARS[1]
        is_whole = parts.max() in (4, 12, 52, 53) and parts.min() == 1
        plain_years = base == 10 and numbers[0] >= _YEARS[0] and numbers[-1] <= _YEARS[1]
        fits = parts.min() >= 1 and parts.max() in lasts and not plain_years
        if fits and (is_dated or is_whole) and (np.diff(years) == 1).any():
            return not is_even(numbers)
    return False


def _of_periods(values: list[pd.Period]) -> Timeline | None:
    if len({value.freqstr for value in values}) > 1:
        return None
    frequency = values[0].freq
    return Timeline(
        np.array([value.ordinal for value in values]),
        lambda ticks: [pd.Period(ordinal=int(tick), freq=frequency) for tick in ticks],
        f"period of {values[0].freqstr}",
    )


def _of_dates(values: list[Any]) -> Timeline | None:
    try:
        dates = pd.DatetimeIndex([pd.Timestamp(value) for value in values]).as_unit("s")
    except (ValueError, TypeError):
        return None
    zone, local = dates.tz, dates.tz_localize(None)
    days = local.normalize()
    clock = (local - days)[0]
    if (local - days != clock).any():
        seconds = dates.asi8
        return Timeline(
            seconds, lambda t: dates[0] + pd.to_timedelta(t - seconds[0], "s"), "second"
        )

    def stamps(found: np.ndarray) -> pd.DatetimeIndex:
        midnights = pd.DatetimeIndex(found.astype("datetime64[s]"))
        return (midnights + clock).tz_localize(zone, np.ones(len(found), bool), "shift_forward")

    # Months differ in length, so dates on the same day of each, or on its last, count in months.
    day = 31 if days.is_month_end.all() else days.day.max()
    if (np.minimum(day, days.days_in_month) != days.day).any():
        ticks = days.to_numpy().astype("datetime64[D]").astype(np.int64)
        return Timeline(ticks, lambda t: stamps(t.astype("datetime64[D]")), "day")

    def named(ticks: np.ndarray) -> pd.DatetimeIndex:
        first, after = ((ticks + k).astype("datetime64[M]").astype("datetime64[D]") for k in (0, 1))
        return stamps(
            np.minimum(first + np.timedelta64(int(day) - 1, "D"), after - np.timedelta64(1, "D"))
        )

    return Timeline(days.to_numpy().astype("datetime64[M]").astype(np.int64), named, "month")


def _of_codes(numbers: np.ndarray) -> Timeline | None:
    """Such as 20213 for a quarter, 202112 for a month, 202152 for a week, or 20211231."""
    for base in (10, 100, 10_000):
        years, parts = np.divmod(numbers, base)
        if years.min() < _YEARS[0] or years.max() > _YEARS[1]:
            continue
        if (parts == (years + 1) % base).all() and base > 10:
            return Timeline(years, lambda t, b=base: t * b + (t + 1) % b, "year")  # type: ignore[misc]
        if base == 10_000:
            dates = _of_dates([f"{n // base}-{n // 100 % 100}-{n % 100}" for n in numbers])
            return dates and _renamed(dates, lambda found: found.strftime("%Y%m%d").astype(int))
        units = [u for u, most in _PARTS.items() if parts.max() <= most and most < base]
        readings = [_of_parts(years, parts, u, lambda y, p, b=base: y * b + p) for u in units]  # type: ignore[misc]
        found = [reading for reading in readings if reading]
        # A code does not name its unit, so that must leave no gaps, or else be the only one
        # that reaches the end of a year.
        if even := [reading for reading in found if reading.is_even]:
            return even[0]
        if found and (len(found) == 1 or parts.max() == 12):
            return found[0]
    return None


def _renamed(line: Timeline, change: Callable[[Any], Any]) -> Timeline:
    return Timeline(line.ticks, lambda ticks: change(line.named(ticks)), line.unit)


def _of_parts(
    years: np.ndarray, parts: np.ndarray, unit: str, spelt: Callable[[int, int], Any]
) -> Timeline | None:
    """Numbered parts of years. Calendars differ on which years have a week 53: the data say."""
    if parts.min() < 1 or parts.max() > _PARTS[unit]:
        return None
    usual, long_years = min(_PARTS[unit], 52), np.unique(years[parts == 53])

    def start(year: np.ndarray) -> np.ndarray:
        return year * usual + np.searchsorted(long_years, year)

    def named(ticks: np.ndarray) -> list[Any]:
        year = ticks // usual
        for _ in long_years:
            year = year - (start(year) > ticks)
        return [spelt(int(y), int(p)) for y, p in zip(year, ticks - start(year) + 1, strict=True)]

    return Timeline(start(years) + parts - 1, named, unit)


def _of_spans(texts: list[str]) -> Timeline | None:
    """Such as "2015–2019" or "2019/20", all of one length."""
    found = [match for text in texts if (match := _SPAN.fullmatch(text))]
    if len(found) < len(texts):
        return None
    first, last = (np.array([int(match[k]) for match in found]) for k in (1, 2))
    more = np.where(last < 100, (last - first) % 100, last - first)
    if (more != more[0]).any() or not 0 <= more[0] <= 25:
        return None
    between, digits = texts[0][4 : found[0].start(2)], len(found[0][2])
    return Timeline(
        first,
        lambda ticks: [f"{t}{between}{str(t + more[0])[-digits:]}" for t in ticks],
        "year",
        # Two years in one label are most often one school or financial year.
        1 if more[0] == 1 else int(more[0]) + 1,
    )


def _numbered_month(text: str) -> str:
    """Turn "mar 2021" and "2021 march" into "2021-03"."""
    words = sorted(re.findall(r"[a-z]+|\d+", text))
    with suppress(ValueError):
        year, name = words
        (month,) = (k for k, full in enumerate(_MONTHS.split(), 1) if full.startswith(name))
        if len(name) >= 3 and len(year) == 4:
            return f"{year}-{month:02}"
    return text


def _of_labels(texts: list[str]) -> Timeline | None:
    """Such as "2021-03", "2021Q3", "Q3 2021" or "2021-W05"."""
    found = [m for t in texts if (m := _YEAR_FIRST.fullmatch(t) or _YEAR_LAST.fullmatch(t))]
    letters = {match["letter"] for match in found}
    if len(found) < len(texts) or len({_LETTERS.get(each, "month") for each in letters}) > 1:
        return None
    years, parts = (np.array([int(match[k]) for match in found]) for k in ("year", "part"))
    letter = max(letters)
    unit = _LETTERS.get(letter, "week" if parts.max() > 12 else "month")
    width = 1 + (_PARTS[unit] > 9)
    return _of_parts(years, parts, unit, lambda y, p: f"{y}-{letter.upper()}{p:0{width}}")
