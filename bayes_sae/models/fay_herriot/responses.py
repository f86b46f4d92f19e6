"""The sampling variances and covariances of several responses of the same areas (Fay 1987)."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_sae.data.columns import numbers, refuse_rows
from bayes_sae.errors import SpecificationError, listing
from bayes_sae.models.fay_herriot.observations import Observations


def one_each(argument: str, given: Any, responses: Sequence[str], *, shared: bool) -> list[Any]:
    """An argument's column for each response. If ``shared``, one column may serve them all."""
    if given is None or (isinstance(given, str) and (shared or len(responses) == 1)):
        return [given] * len(responses)
    names = list(given) if isinstance(given, list | tuple) else [given]
    if len(names) != len(responses) or not all(isinstance(name, str) for name in names):
        wanted = "the name of a column"
        if len(responses) > 1:
            wanted = f"a list of columns, one for each of {listing(responses)}"
        raise SpecificationError(f"{argument}= must be {wanted}, not {str(given)[:60]!r}.")
    return names


def covariance_columns(covariance: Any, responses: Sequence[str]) -> list[str]:
    """The column of sampling covariances for each pair of responses; none if they are zero."""
    pairs = [f"{a} and {b}" for a, b in combinations(responses, 2)]
    if isinstance(covariance, int | float) and covariance == 0:
        return []
    if not isinstance(covariance, list | tuple):
        raise SpecificationError(
            "Direct estimates from one sample have correlated errors. Give covariance= a list "
            f"with the column of sampling covariances of {listing(pairs)}; or covariance=0 if the "
            "responses come from independent samples."
        )
    return one_each("covariance", covariance, pairs, shared=False)


def joint_covariance(
    each: Sequence[Observations], data: pd.DataFrame, columns: Sequence[str], area: str
) -> sparse.csr_array | None:
    """The sampling covariance of the stacked rows, on the scale of the model."""
    if not columns:
        return None
    size, count = len(data), len(each)
    correlation = np.tile(np.eye(count), (size, 1, 1))
    for (i, j), column in zip(combinations(range(count), 2), columns, strict=True):
        both = each[i].sampled & each[j].sampled
        product = (each[i].direct_variance * each[j].direct_variance)[both]
        values = numbers(data[both], column, area=area, missing_ok=True) / np.sqrt(product)
        correlation[both, i, j] = correlation[both, j, i] = values
    refuse_rows(
        data,
        np.linalg.eigvalsh(np.nan_to_num(correlation, nan=1.0))[:, 0] < 1e-8,
        "The sampling covariances are missing, or as large as the variances allow or larger,",
        area=area,
        advice="A sample of few clusters does that; Estimates.smooth_variances repairs it.",
    )
    sd = np.sqrt(np.nan_to_num([seen.sampling_variance for seen in each]))
    blocks = [
        [sparse.diags_array(correlation[:, i, j] * sd[i] * sd[j]) for j in range(count)]
        for i in range(count)
    ]
    return sparse.csr_array(sparse.block_array(blocks))
