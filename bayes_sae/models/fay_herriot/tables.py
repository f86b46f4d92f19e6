"""One table of areas, from direct estimates and covariates that are matched by id."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.data.columns import domains, refuse_rows, require_columns
from bayes_sae.data.ids import id_keys, match_ids
from bayes_sae.errors import DataError, SpecificationError, choose, listing
from bayes_sae.estimates import Estimates
from bayes_sae.models.fay_herriot.shares import effective_sizes
from bayes_sae.models.fay_herriot.transforms import DirectTransform

_LEAST_WEIGHT = 2


def row_ids(table: pd.DataFrame, keys: Sequence[str]) -> np.ndarray:
    """One id for each row, from all its key columns."""
    parts = [id_keys(table[key], key) for key in keys]
    return np.array([" × ".join(row) for row in zip(*parts, strict=True)], object)


def require_unique_rows(table: pd.DataFrame, keys: Sequence[str], what: str) -> None:
    """Refuse a table in which the keys do not tell the rows apart."""
    refuse_rows(
        table,
        pd.Index(row_ids(table, keys)).duplicated(keep=False),
        f"{' × '.join(keys)} is repeated in {what},",
        area=keys[0],
        advice="Give each one row, or name the column that tells them apart in by=.",
    )


def from_direct(
    direct: Estimates,
    indicators: Sequence[str],
    keys: Sequence[str],
    given: dict[str, Any],
    transform: DirectTransform,
    sampling_variance: str,
    shares: bool,
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A row for each domain, and the model's arguments that name its columns.

    Variances that the user names replace those of the survey.
    """
    if set(direct.keys) != set(keys):
        raise SpecificationError(
            f"The direct estimates are by {listing(direct.keys) or 'nothing'}, but the model is by "
            f"{listing(keys)}. Name one of their columns as area=, and leave by= out."
        )
    whole, several = direct.to_frame(), len(indicators) > 1
    if "smoothed" in whole and sampling_variance != "known":
        raise SpecificationError(
            f"sampling_variance={sampling_variance!r} smooths the variances itself. Give it the "
            "direct estimates from before smooth_variances."
        )
    replaced = given["variance"] or given["se"] or (given["covariance"] is not None and not several)
    parts = ["n"] if replaced else ["n", "se", *["n_effective"] * bool(transform.size_variance)]
    parts += ["df"] * (sampling_variance != "known")
    parts += ["n_effective", "size"] * shares
    table, own = direct.domains[list(keys)].copy(), dict[str, Any]()
    for name in indicators:
        choose(dict.fromkeys(direct.indicators), name, "indicator (left of '~')")
        frame = whole[whole["indicator"] == name].reset_index(drop=True)
        if "clusters" in frame:
            frame["df"] = np.maximum(frame["clusters"] - 1, 0)
        if shares:
            frame = frame.assign(**_sizes(frame, direct.cuts_strata))
        elif "zero_variance" in frame:  # Such a variance may be a rounding error away from zero.
            flagged = frame["zero_variance"].eq(True).to_numpy(dtype=bool, na_value=False)
            frame.loc[flagged, frame.columns.intersection(["se", "n_effective"])] = np.nan
        table[name] = frame["estimate"]
        for part in (part for part in parts if part in frame):
            # Under names that no covariate is likely to have.
            column = f"direct_{part}" + f"_{name}" * several
            table[column] = frame[part].to_numpy(dtype=float, na_value=np.nan)
            own[part] = [*own.get(part, []), column] if several else column
    if several and direct.correlations and not replaced:
        own["covariance"] = []
        for (a, first), (b, second) in combinations(zip(indicators, own["se"], strict=True), 2):
            own["covariance"].append(column := f"direct_covariance_{a}_{b}")
            table[column] = direct.correlations[frozenset([a, b])] * table[first] * table[second]
    return table, {name: own.get(name) if value is None else value for name, value in given.items()}


def _sizes(frame: pd.DataFrame, cuts_strata: np.ndarray | None) -> dict[str, np.ndarray]:
    """Effective sample sizes, and the populations that the weights stand for."""

    def read(*names: str) -> np.ndarray:
        name = next(name for name in names if name in frame)
        return frame[name].to_numpy(dtype=float, na_value=np.nan)

    n, clusters = read("n"), read("clusters", "n")
    variance = read("se_direct", "se") ** 2
    with np.errstate(divide="ignore", invalid="ignore"):
        if cuts_strata is not None:
            # A domain's own mean has used up one of its clusters, which its variance ignores.
            variance = variance * np.where(cuts_strata, clusters / (clusters - 1), 1.0)
        effective = effective_sizes(read("estimate"), variance, n, read("n_kish", "n"), clusters)
    size = np.where(n > 0, read("sum_weights", "n"), np.nan)
    # Weights that were scaled to the sample say nothing of the population.
    known = (size >= n)[n > 0].all() and np.nansum(size) >= _LEAST_WEIGHT * np.nansum(n)
    return {
        "n_effective": np.full(len(n), np.nan) if effective is None else effective,
        "size": size if known else np.full(len(n), np.nan),
    }


def join_covariates(
    data: pd.DataFrame, covariates: pd.DataFrame, keys: Sequence[str], columns: Sequence[str]
) -> pd.DataFrame:
    """A row for each domain of ``covariates``, which may lack keys other than the area."""
    require_columns(covariates, keys[:1], what="the covariates")
    shared = [key for key in keys if key in covariates]
    require_unique_rows(covariates, shared, "the covariates")
    for key in shared:
        match_ids(data[key], pd.unique(id_keys(covariates[key], key)), where="the covariates")
    columns = [name for name in dict.fromkeys(columns) if name not in keys]
    if both := [name for name in columns if name in data and name in covariates]:
        raise DataError(
            f"Both the data and the covariates have {listing(both)}. Drop or rename one of each."
        )
    table = covariates.drop(columns=[name for name in columns if name in data], errors="ignore")
    if others := [key for key in keys if key not in shared]:
        table = table.merge(domains(data, others)[0], how="cross")
    rows = np.full(len(table), -1)
    found = match_ids(row_ids(data, keys), row_ids(table, keys), where="the covariates")
    rows[found] = np.arange(len(data))
    # Spare columns come along too, for estimates(by=...).
    for name in [
        *columns,
        *(c for c in data.columns.drop_duplicates(keep=False) if c not in table),
    ]:
        if name in data:
            table[name] = data[name].array.take(rows, allow_fill=True)
    shapes = getattr(data, "active_geometry_name", None)
    if shapes and not getattr(table, "active_geometry_name", None):
        table[shapes] = data[shapes].array.take(rows, allow_fill=True)
        table = table.set_geometry(shapes)
    return table


def aligned_covariance(covariance: pd.DataFrame, sampled: pd.DataFrame) -> np.ndarray:
    """The covariance of the direct estimates whose keys are the rows of ``sampled``."""
    keys = list(sampled.columns)
    if not isinstance(covariance, pd.DataFrame) or not (
        covariance.index.nlevels == covariance.columns.nlevels == len(keys)
    ):
        raise SpecificationError(
            f"covariance= must be a DataFrame whose index and columns are both {listing(keys)}, "
            "so that it is matched by id: pd.DataFrame(matrix, index=ids, columns=ids)."
        )
    wanted = row_ids(sampled, keys)
    frames = [pd.DataFrame(list(a), columns=keys) for a in (covariance.index, covariance.columns)]
    positions = [match_ids(wanted, row_ids(f, keys), where="the covariance matrix") for f in frames]
    block = covariance.iloc[positions[0], positions[1]].apply(pd.to_numeric, errors="coerce")
    matrix = block.to_numpy(dtype=float, na_value=np.nan)

    def refuse(bad: np.ndarray, problem: str) -> None:
        if bad.any():
            raise DataError(f"The covariance matrix {problem} for {listing(wanted[bad])}.")

    refuse(~np.isfinite(matrix).all(axis=1), "holds something other than finite numbers")
    refuse(np.diag(matrix) <= 0, "has a zero or negative variance")
    correlation = matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
    refuse((np.abs(correlation - correlation.T) > 1e-8).any(axis=1), "is not symmetric")
    if np.linalg.eigvalsh(correlation)[0] < 1e-10:
        raise DataError(
            "The covariance matrix is not positive definite. Shrink its correlations towards "
            "zero, or give the variances alone."
        )
    return (matrix + matrix.T) / 2
