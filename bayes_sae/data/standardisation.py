"""Expected counts by indirect standardisation."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_sae.data.columns import canonical_rows, domains, numbers, refuse_rows, require_columns
from bayes_sae.data.ids import id_keys, match_ids
from bayes_sae.data.marks import is_hidden
from bayes_sae.errors import DataError, SpecificationError, listing


def expected_counts(
    table: pd.DataFrame,
    *,
    area: str | Sequence[str],
    count: str,
    population: str,
    strata: str | Sequence[str],
    rates: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """The count each area would have if its strata had the reference rates.

    Indirect standardisation (Breslow and Day 1987) gives area i the expected count
    E_i = Σ_s N_is r_s, from its population N_is in stratum s. The internal reference rate is
    r_s = Σ_i y_is / Σ_i N_is, over rows with a count. With E as a Poisson model's exposure,
    the estimated rate is a relative risk.

    Parameters
    ----------
    table
        Rows by area and stratum, those without cases included. Repeated cells are added up.
    area
        The area column, or several columns, such as area and year.
    count, population
        Columns of cases and of people (or person-years) at risk.
    strata
        The column or columns to standardise by, such as age group and sex.
    rates
        External reference rates: the strata columns and ``rate``, in cases per one person.

    Returns
    -------
    DataFrame
        One row per area, with ``observed`` (missing if any of its counts is missing or hidden)
        and ``expected``.

    Examples
    --------
    >>> cells = pd.DataFrame({"county": ["a", "a", "b", "b"], "age": ["young", "old"] * 2,
    ...                       "cases": [1, 9, 3, 3], "people": [100, 300, 300, 100]})
    >>> expected_counts(cells, area="county", count="cases", population="people", strata="age")
      county  observed  expected
    0      a      10.0      10.0
    1      b       6.0       6.0
    """
    keys = [area] if isinstance(area, str) else list(area)
    strata = [strata] if isinstance(strata, str) else list(strata)
    if not keys or {"observed", "expected"} & set(keys):
        raise SpecificationError("area= must name columns other than 'observed' and 'expected'.")
    table = canonical_rows(table, [*keys, *strata], [count, population])
    hidden = table[count].map(is_hidden).to_numpy(bool)
    refuse_rows(
        table,
        hidden & (rates is None),
        f"Column {count!r} holds hidden counts ({listing(table[count][hidden].unique(), 3)})",
        area=keys[0],
        advice="Reference rates from the other rows would be too high, since it is the small "
        "counts that are hidden. Give rates=, from the published totals of each stratum.",
    )
    table = table.assign(**{count: table[count].mask(hidden)}) if hidden.any() else table
    cases = numbers(table, count, area=keys[0], missing_ok=True, minimum=0, whole=True)
    people = numbers(table, population, area=keys[0], minimum=0)
    refuse_rows(
        table,
        (people == 0) & (cases > 0),
        f"Column {population!r} is zero although {count!r} is positive",
        area=keys[0],
        advice="Correct the population, or merge the stratum with its neighbour.",
    )
    levels, stratum = domains(table, strata)
    if rates is None:
        reference = _internal_rates(cases, people, stratum, levels)
    else:
        require_columns(rates, [*strata, "rate"], what="the reference rates")
        rows = match_ids(_labels(levels), _labels(rates[strata]), where="rates=", noun="level")
        reference = numbers(rates.iloc[rows], "rate", minimum=0)
        refuse_rows(
            rates.iloc[rows],
            reference > 1,
            "The reference rate is above 1",
            advice="Give cases per one person: divide a rate per 100,000 by 100,000.",
        )
    areas, codes = domains(table, keys)
    return areas.assign(
        observed=np.bincount(codes, cases), expected=np.bincount(codes, people * reference[stratum])
    )


def _internal_rates(
    cases: np.ndarray, people: np.ndarray, stratum: np.ndarray, levels: pd.DataFrame
) -> np.ndarray:
    at_risk = np.bincount(stratum, people * ~np.isnan(cases))
    unknown = (at_risk == 0) & (np.bincount(stratum, people) > 0)
    if unknown.any():
        raise DataError(
            f"No row has a count for the strata {listing(_labels(levels[unknown]))}, so their "
            "rate is unknown. Merge them with others, or give rates=."
        )
    return np.bincount(stratum, np.nan_to_num(cases)) / np.where(at_risk > 0, at_risk, 1)


def _labels(strata: pd.DataFrame) -> list[str]:
    keys = {name: id_keys(strata[name], name) for name in strata}
    rows = range(len(strata))
    return [", ".join(f"{name}={keys[name][row]}" for name in keys) or "all" for row in rows]
