"""The last step of every Fay–Herriot fit's estimates."""

from typing import TYPE_CHECKING

from bayes_sae.data.columns import require_columns
from bayes_sae.errors import SpecificationError, listing, plural, warn
from bayes_sae.estimates import Estimates
from bayes_sae.estimates.keys import as_names, labels

if TYPE_CHECKING:
    from bayes_sae.models.fay_herriot.model import FayHerriot


def finished(
    model: "FayHerriot", found: Estimates, by: str | list[str] | None, weights: str | None
) -> Estimates:
    """Question shares that leave their range, and add the areas up if asked."""
    for name, measure in found.measures.items() if model.has_shares else ():
        lower, upper = measure.limits(0.95)
        if (outside := (lower < 0) | (upper > 1)).any():
            warn(
                f"The direct estimates of {name!r} look like shares, but the estimate or its "
                f"limits lie outside 0 to 1 in {plural(int(outside.sum()), 'domain')}: "
                f"{listing(labels(found.domains[outside]))}. A normal likelihood does not suit "
                "shares near 0 or 1. Use likelihood='binomial', or for a classical fit "
                "transform='arcsine'."
            )
    if by is None:
        if weights is not None:
            raise SpecificationError("weights= is for larger areas. Name their column in by=.")
        return found
    require_columns(model.whole_data, [*as_names(by), *as_names(weights)])
    if set(as_names(by)) == set(found.keys):
        return found
    if weights is None and any(map(found.is_per_person, found.indicators)):
        raise SpecificationError(
            "The mean of a larger area weights its parts by their populations. Name that column of "
            "the model's table in weights=."
        )
    return found.aggregate(by, population=model.whole_data, weights=weights)
