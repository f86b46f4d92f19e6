"""The counts of a table and their exposures or trials, checked."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from bayes_sae.data.columns import numbers, refuse_rows
from bayes_sae.data.design import Design
from bayes_sae.data.formula import parse_formula
from bayes_sae.errors import DataError, SpecificationError, listing
from bayes_sae.families import FAMILIES, Family
from bayes_sae.latent.counts import CensoredCountLikelihood, CountLikelihood
from bayes_sae.models.glmm.censoring import Limits, Ranges, read_ranges


@dataclass(frozen=True, eq=False)
class Counts:
    """The design and the size of every row, and the likelihood of those that were observed."""

    design: Design
    sizes: np.ndarray
    likelihood: CountLikelihood


def size_column(family: Family, **given: str | None) -> str | None:
    """Whichever of ``exposure`` and ``trials`` the family takes."""
    for argument, column in given.items():
        if not isinstance(column, str | None):
            raise SpecificationError(
                f"{argument} must be the name of a column, not a {type(column).__name__}."
            )
        if column is not None and argument != family.size_argument:
            others = [name for name, other in FAMILIES.items() if other.size_argument == argument]
            own = f" It takes {family.size_argument}=." if family.size_argument else ""
            raise SpecificationError(
                f"family={family.name!r} has no {argument}=, which is for {listing(others)}.{own}"
            )
    if family.size_argument is None:
        return None
    if family.bounded and given[family.size_argument] is None:
        raise SpecificationError(
            f"family={family.name!r} needs trials=, the column that each count is out of. For "
            'rows of 0 or 1 use family="bernoulli".'
        )
    return given[family.size_argument]


def split_exposure(formula: str) -> tuple[str, str | None]:
    """The formula less an offset(log(column)), and that column: it is an exposure."""
    parsed = parse_formula(formula)
    for label in parsed.offsets:
        node = parsed.factors[label]
        if node.kind == "function" and node.value == "log" and node.arguments[0].kind == "column":
            return f"{formula} - {label}", node.arguments[0].value
    return formula, None


def read_counts(
    formula: str,
    data: pd.DataFrame,
    area: str,
    family: Family,
    size: str | None,
    censored: Limits | None,
    shrunk: Callable[[str], bool],
) -> Counts:
    """Check the rows, and refuse by name those that the family could not have produced."""
    build = partial(Design, formula, area=area, offsets=True, shrunk=shrunk)
    design, ranges = _design(formula, build, data, area, censored)
    (response,), lowest, highest = design.response_names, ranges.lowest, ranges.highest

    def refuse(bad: np.ndarray, problem: str, advice: str) -> None:
        refuse_rows(data, bad, problem, area=area, advice=advice)

    sizes = np.ones(len(data))
    if size is not None:
        sizes = numbers(data, size, area=area, missing_ok=True, minimum=0, whole=family.bounded)
    refuse(
        np.isnan(sizes) & ~np.isnan(lowest),
        f"{size!r} is missing beside a count",
        "Fill it in, or blank the count too so that the rate is predicted.",
    )
    if family.bounded:
        refuse(
            lowest > sizes,
            f"{response!r} exceeds {size or 1!r}",
            "Successes cannot outnumber trials: correct one of the two."
            if size
            else 'Code the outcome as 0 or 1, or use family="binomial" with trials=.',
        )
        highest = np.minimum(highest, sizes)
    refuse(
        (sizes == 0) & (lowest > 0),
        f"{response!r} is positive but {size!r} is zero",
        "No event can happen without exposure: correct one of the two.",
    )
    # A count of zero out of no exposure says nothing about the rate.
    rows = np.flatnonzero(~np.isnan(lowest) & (sizes != 0))
    if not len(rows):
        raise DataError(f"No row has both a count and a positive {size!r}.")
    middle, reach = (lowest + highest)[rows] / 2, (highest - lowest)[rows] / 2
    if reach.all():
        raise DataError(f"Every count in {response!r} is censored. Use larger areas or periods.")
    family.check(middle, sizes[rows])
    given = family, rows, middle, sizes[rows]
    likelihood = CensoredCountLikelihood(*given, reach) if reach.any() else CountLikelihood(*given)
    return Counts(design, sizes, likelihood)


def _design(
    formula: str,
    build: Callable[..., Design],
    data: pd.DataFrame,
    area: str,
    censored: Limits | None,
) -> tuple[Design, Ranges]:
    responses = parse_formula(formula).responses
    if len(responses) != 1:
        raise SpecificationError(f"The formula {formula!r} needs one count on the left of ~.")
    if (column := responses[0].strip("`")) in data.columns:
        ranges = read_ranges(data, column, area, censored)
        middle = (ranges.lowest + ranges.highest) / 2
        return build(data.assign(**{column: middle})), ranges
    if censored is not None:
        raise SpecificationError(f"censored= needs a plain column of counts, not {responses[0]!r}.")
    design = build(data)
    table = data[[area]].assign(**{responses[0]: design.response})
    return design, read_ranges(table, responses[0], area, None)
