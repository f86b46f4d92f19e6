"""Checking the description of a sample, and turning it into a variance estimator."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_sae.data.columns import refuse_rows
from bayes_sae.errors import DataError, SpecificationError, choose, listing
from bayes_sae.survey.replicates import SCALES, replicates
from bayes_sae.survey.stages import clusters, first_stage
from bayes_sae.survey.variance import Pairs, Variance


def _weights_only(data: pd.DataFrame, weights: np.ndarray) -> Variance:
    advice = "variance='weights_only' needs weights that add to the population, not rescaled ones."
    refuse_rows(data, (weights > 0) & (weights < 1), "The weight is below 1", advice=advice)
    form = sparse.diags_array(1 - 1 / np.maximum(weights, 1), format="csr")
    return Pairs(form, first_stage(data, None, None))


def _joint(
    data: pd.DataFrame, weights: np.ndarray, *, fixed_size: bool, joint_probabilities: Any = None
) -> Variance:
    joint, size = joint_probabilities, len(data)
    if np.shape(joint) != (size, size):
        raise DataError(f"joint_probabilities must be a {size} × {size} matrix, like the sample.")
    if isinstance(joint, pd.DataFrame):
        if not (data.index.is_unique and set(joint.index) == set(joint.columns) == set(data.index)):
            raise DataError("Label joint_probabilities' rows and columns with the data's index.")
        joint = joint.loc[data.index, data.index]
    joint = np.asarray(joint, dtype=float)
    single = joint.diagonal()
    for wrong, problem in (
        (~((joint > 0) & (joint <= 1)).all(axis=1), "are not above 0 and at most 1"),
        (~np.isclose(joint, joint.T, atol=0).all(axis=1), "are not symmetric"),
        (~np.isclose(single * weights, 1, rtol=1e-4), "do not have 1 / weight on the diagonal"),
        ((joint > single[:, None] * (1 + 1e-9)).any(axis=1), "exceed the unit's own probability"),
    ):
        advice = "Check that the matrix follows the rows of the data."
        refuse_rows(data, wrong, f"The joint probabilities {problem}", advice=advice)
    form = 1 - np.outer(single, single) / joint
    return Pairs(
        form - np.diag(form.sum(axis=1)) if fixed_size else form, first_stage(data, None, None)
    )


_REPLICATED = ("replicate_weights", "replicate_scale", "strata", "psu")
# Each estimator's builder, and the arguments that it takes.
_VARIANCES: dict[str, tuple[Callable[..., Variance], tuple[str, ...]]] = {
    "linearised": (clusters, ("strata", "psu", "stages", "fpc", "single_cluster")),
    "weights_only": (_weights_only, ()),
    "horvitz_thompson": (partial(_joint, fixed_size=False), ("joint_probabilities",)),
    "yates_grundy": (partial(_joint, fixed_size=True), ("joint_probabilities",)),
    **{name: (partial(replicates, method=name), _REPLICATED) for name in SCALES},
}
_VARIANCES["brr"] = (_VARIANCES["brr"][0], (*_REPLICATED, "fay"))


def build_variance(name: str, data: pd.DataFrame, weights: np.ndarray, **design: Any) -> Variance:
    """The named variance estimator. An argument that it would ignore is refused."""
    build, accepted = choose(_VARIANCES, name, "variance estimator")
    given = {argument: value for argument, value in design.items() if value is not None}
    for argument in given:
        if argument not in accepted:
            users = [other for other, (_, takes) in _VARIANCES.items() if argument in takes]
            raise SpecificationError(
                f"variance={name!r} makes no use of {argument}. To use it, set variance to "
                f"{'one of ' * (len(users) > 1)}{listing(users)}. Leave it out only if the "
                "design can do without it, as when replicate weights already allow for it."
            )
    return build(data, weights, **given)
