"""Several responses of the same areas, stacked into one long model (Fay 1987)."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayes_sae.data.columns import numbers, refuse_rows
from bayes_sae.effects import Effect, Multivariate, Term, bind_effects
from bayes_sae.errors import SpecificationError, listing
from bayes_sae.models.fay_herriot.observations import Observations

RESPONSE = "response"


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


def stacked_rows(data: pd.DataFrame, responses: Sequence[str]) -> pd.DataFrame:
    """The rows once for each response, which a new column names."""
    if RESPONSE in data:
        raise SpecificationError(f"Several responses need the name {RESPONSE!r}. Rename yours.")
    parts = [
        data.assign(**{RESPONSE: name}).set_axis([f"{label}: {name}" for label in data.index])
        for name in responses
    ]
    return pd.concat(parts)


def correlated_terms(
    effects: Sequence[Effect], rows: pd.DataFrame, area: str, scales: Mapping[str, float]
) -> list[Term]:
    """Each effect for all the responses at once, with an SD on the scale of each."""
    plain = bind_effects(effects, rows, area)
    wrapped = [Multivariate(term.effect, RESPONSE, name=term.name) for term in plain]
    own = {f"sigma[{name}]": scale for name, scale in scales.items()}
    terms = []
    for term in bind_effects(wrapped, rows, area):
        found = [
            p.with_scale(own[p.name]) if p.name in own else p for p in term.structure.parameters
        ]
        terms.append(replace(term, structure=replace(term.structure, parameters=found)))
    return terms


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
