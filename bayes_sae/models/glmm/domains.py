"""Which rows make up each domain, and how their expected counts become indicators."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_sae.data.columns import domains, refuse_rows
from bayes_sae.errors import SpecificationError, choose
from bayes_sae.estimates.derived import RISK

if TYPE_CHECKING:
    from bayes_sae.models.glmm.model import GLMM

Names = str | Sequence[str] | None
_EXPECTED = re.compile(r"(?i)expect|^e$|^exp(_|$)")


def default_keys(model: "GLMM") -> list[str]:
    """The area, with any period or outcome, and whatever an effect crosses with the area."""
    keys = [model.area]
    for term in model.terms:
        crossed = model.area in term.on
        axes = (axis for axis in term.axes if axis.has_levels and (crossed or axis.is_key))
        keys += [column for axis in axes for column in axis.columns]
    return list(dict.fromkeys(keys))


def indicator_names(model: "GLMM", indicators: Names) -> list[str]:
    """The indicators asked for, or the model's default."""
    names = [indicators] if isinstance(indicators, str) else list(indicators or [])
    for name in names:
        choose(dict.fromkeys(["rate", "count", "mean"]), name, "indicator")
    if "rate" in names and model.size_column is None:
        raise SpecificationError('A rate needs an exposure or trials. Ask for "count" or "mean".')
    return names or ["rate" if model.size_column else model.response_family.unsized_indicator]


def labelled(model: "GLMM", estimates: Any) -> Any:
    """Mark rates as relative risks if the exposure is an expected count, by its sum or its name."""
    likelihood, column = model.likelihood, model.size_column
    if column and not model.response_family.bounded:
        overall = likelihood.observed.sum() / likelihood.sizes.sum()
        if abs(overall - 1) < (0.8 if _EXPECTED.search(column) else 1e-3):
            for each in estimates.values() if isinstance(estimates, dict) else [estimates]:
                each.kinds |= {"rate": RISK} if "rate" in each.indicators else {}
    return estimates


@dataclass(frozen=True, eq=False)
class Domains:
    """Domains made of the model's own rows.

    Attributes
    ----------
    index, sizes, weights : ndarray
        Each row's domain, the size at which to take its expected count, and that count's weight.
    factors : dict
        For each indicator, what turns the sum of those counts into it.
    """

    keys: pd.DataFrame
    index: np.ndarray
    sizes: np.ndarray
    weights: np.ndarray
    factors: dict[str, np.ndarray]
    n: np.ndarray

    @classmethod
    def of(cls, model: "GLMM", by: Any, indicators: Names) -> "Domains":
        if isinstance(by, Mapping):
            raise SpecificationError("Several levels at once need census=. Ask for one at a time.")
        names, sizes = indicator_names(model, indicators), model.sizes
        keys, index = domains(model.table, default_keys(model) if by is None else by)
        keys = keys if len(keys.columns) else pd.DataFrame({"domain": ["all"]})
        rows_in, size_in = np.bincount(index), np.bincount(index, sizes)
        # One row's rate does not depend on its exposure, where the mean is proportional to that.
        stand_in = ((rows_in == 1) & np.isnan(size_in) | (size_in == 0))[index]
        unknown = np.isnan(sizes) & (~stand_in | (set(names) != {"rate"}))
        if not model.response_family.proportional and "rate" in names:
            unknown |= stand_in
        refuse_rows(
            model.rows,
            unknown,
            f"These estimates need {model.size_column!r}, which is zero or not known",
            area=model.area,
            advice="Fill it in for those rows, and leave their count blank.",
        )
        refuse_rows(
            model.rows,
            np.isnan(model.unit_weights) & ((rows_in > 1)[index] | ("count" in names)),
            "These estimates add up areas of the map that the survey lacks, and so have no weight",
            area=model.area,
            advice="Give census=, or add a row for each with a blank response and its population "
            "as the weight.",
        )
        weights = np.nan_to_num(model.unit_weights, nan=1.0)
        used, exposed = np.where(stand_in, 1.0, sizes), (size_in > 0).astype(float)
        factors = {
            "rate": 1 / np.bincount(index, used * weights),
            "count": exposed,
            "mean": exposed / np.bincount(index, weights),
        }
        n = np.bincount(index[model.likelihood.rows], minlength=len(keys))
        return cls(keys, index, used, weights, {name: factors[name] for name in names}, n)
