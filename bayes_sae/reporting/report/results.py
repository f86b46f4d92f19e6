"""One indicator's headline figures and its table."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.data.ids import id_keys
from bayes_sae.estimates.derived import CHANGE, DIFFERENCE, RATIO, RISK
from bayes_sae.reporting.selection import Selection, area_names, is_unsampled
from bayes_sae.reporting.wording import MISSING, column_format, number, percent

_MEANINGS = {
    "headcount": "The poverty headcount is the share of the population below the poverty line",
    "gap": "The poverty gap is the average shortfall from the poverty line, as a share of that "
    "line; those above it count as zero",
    "severity": "Poverty severity is the average squared shortfall from the poverty line, so the "
    "poorest count most",
    "gini": "The Gini coefficient runs from 0, where all have the same, to 1, where one has all",
    RISK: "A relative risk of 1.2 means 20% more cases than expected for such a population",
    RATIO: "A ratio of 1 means no difference, and 1.2 means 20% more",
    DIFFERENCE: "Each figure is one estimate less another, so 0 means no difference",
    CHANGE: "An annual change of 0.02 is a rise of 2% a year",
}


def in_words(chosen: Selection, level: float, names: pd.Series | None, response: str) -> list[str]:
    """What the figures are and how sure they are, for a reader who is no statistician."""
    # A bare code would read as one more figure.
    labels = pd.Series(chosen.labels(names), chosen.table.index)
    labels = labels.mask(labels.str.match(r"\d"), " × ".join(chosen.keys) + " " + labels)
    table = chosen.table.assign(label=labels).dropna(subset="estimate")
    if table.empty:
        return []
    text, table = column_format(table["estimate"], table["se"]), table.sort_values("estimate")
    low, middle, high = (table.iloc[at] for at in (0, (len(table) - 1) // 2, -1))
    found = []
    # An area-level model estimates the mean of what its response already is.
    what = response if chosen.indicator == "mean" and response in _MEANINGS else chosen.indicator
    if meaning := _MEANINGS.get(chosen.kind or what):
        lines = chosen.estimates.lines.lines if chosen.estimates.lines else []
        named = len(lines) == 1 and chosen.indicator == "headcount" and not chosen.kind
        found.append(f"{meaning}{f' of {lines[0].label}'.replace('_', ' ') if named else ''}.")
    elif chosen.indicator in ("mean", "median", "total", "rate") and response != chosen.indicator:
        found.append(f"Each figure is the {chosen.indicator} of {response}.")
    plain_rate = chosen.indicator == "rate" and not (chosen.kind or chosen.estimates.per)
    if plain_rate and 0 < (usual := middle["estimate"]) < 0.01:
        found.append(f"A rate of {text(usual)} is {number(1e5 * usual)} per 100,000.")
    if len(table) > 1:
        found.append(
            f"The lowest estimate is {text(low['estimate'])} ({low['label']}), and the highest is "
            f"{text(high['estimate'])} ({high['label']})."
        )
    if pd.notna(middle["lower"]):
        found.append(
            f"{'None is exact: one in the middle' if len(table) > 1 else 'The estimate'} is "
            f"{text(middle['estimate'])}, and its true value is likely to lie between "
            f"{text(middle['lower'])} and {text(middle['upper'])} (a {100 * level:g}% interval)."
        )
    if unsampled := int(is_unsampled(table).sum()):
        found.append(
            f"For {unsampled:,} of them there are no data of their own, so they rest on what is "
            "known of other places."
        )
    return found


def headlines(chosen: Selection, max_cv: float) -> list[tuple[str, str]]:
    """A few figures, each with what it is."""
    table = chosen.table
    found = [
        (
            f"{table['publishable'].sum():,} of {len(table):,}",
            f"precise enough to publish (CV at most {100 * max_cv:g}%)",
        ),
        (percent(table["cv"].dropna().median()), "typical relative error (CV)"),
    ]
    if unsampled := int(is_unsampled(table).sum()):
        found.append((f"{unsampled:,}", "unsampled"))
    return found


def listing_of(
    chosen: Selection, level: float, names: pd.Series | None, area: str | None, most: int
) -> dict[str, Any]:
    """The columns of the table, and its rows: for each cell, the text and a rank to sort by."""
    table, keys = chosen.table.iloc[:most], chosen.estimates.keys
    text = column_format(chosen.table["estimate"], chosen.table["se"])
    words = [(str(key), id_keys(table[key], key)) for key in keys]
    if names is not None and area is not None:
        words.insert(keys.index(area) + 1, ("Name", area_names(table[area], names)))
    words = words or [("Domain", np.array(["Whole population"]))]
    share = f"{100 * level:g}%"
    figures = {
        "estimate": ("Estimate", text),
        "se": ("Standard error", text),
        "lower": (f"Lower {share}", text),
        "upper": (f"Upper {share}", text),
        "cv": ("CV", percent),
        "n": ("Sample size", lambda n: number(int(n) if n % 1 == 0 else n)),
    }
    if not (chosen.column("n") > 1).any():  # One row of counts is no sample size.
        del figures["n"]
    cells = [[(value, "") for value in values] for _, values in words]
    for name, (_, shown) in figures.items():
        values = pd.Series(chosen.column(name)[:most])
        ranks = values.rank(method="dense").fillna(0).astype(int)
        pairs = zip(values, ranks, strict=True)
        cells.append(
            [(shown(value), str(rank)) if rank else (MISSING, "") for value, rank in pairs]
        )
    good = table["publishable"].to_numpy(bool)
    status = np.where(good, "Publishable", "Not publishable").astype(object)
    status[table["estimate"].isna().to_numpy()] = "No estimate"
    status[is_unsampled(table)] += ", unsampled"
    cells.append([(value, "") for value in status])
    columns = [(heading, False) for heading, _ in words]
    columns += [(heading, True) for heading, _ in figures.values()]
    return {
        "columns": [*columns, ("Status", False)],
        "named_by": len(words),
        "rows": list(zip(good.tolist(), zip(*cells, strict=True), strict=True)),
        "total": len(chosen.table),
    }
