"""The checked arrays from which every Fay–Herriot fit starts."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_sae.data.columns import numbers, refuse_rows
from bayes_sae.data.design import Design
from bayes_sae.errors import SpecificationError, listing, warn
from bayes_sae.models.fay_herriot.shares import effective_sizes
from bayes_sae.models.fay_herriot.tables import aligned_covariance
from bayes_sae.models.fay_herriot.transforms import DirectTransform

_NO_VARIANCE = (
    "Such an estimate would pass for exact, though it usually comes from one unit, one cluster or "
    "a proportion of 0 or 1. For proportions use likelihood='binomial', which takes them all. "
    "Otherwise repair the variance with a variance function (Estimates.smooth_variances), or leave "
    "it blank under sampling_variance='hierarchical'. Leaving such areas out would bias the others."
)
# The true variance is at most 1/4, but a jackknife of a few uneven clusters can come close to 1.
_TOO_VARIABLE = "No share has a sampling variance or standard error above 1, but one is given"
_IN_PERCENT = "If they are in percent, divide standard errors by 100, and variances by 10,000."
_PERCENTAGES = "If these are percentages, divide them by 100, and their variances by 10,000."
# Below this share of the others, a sampling variance is what rounding left of zero.
_NOISE = 1e-12


@dataclass(frozen=True, kw_only=True)
class Columns:
    """The columns that say how precise the direct estimates are."""

    variance: str | None
    se: str | None
    n: str | None
    df: str | None
    n_effective: str | None
    size: str | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Observations:
    """A row for each domain. Those without a direct estimate hold NaN, and are predicted.

    Attributes
    ----------
    direct, direct_variance : ndarray
        On the user's scale.
    response, sampling_variance : ndarray
        On the scale of the model, after the transform.
    sampling_covariance : ndarray, optional
        Likewise, if the sampling errors are correlated; 0 in the rows to predict.
    n : ndarray
        Sample sizes: 0 in the rows to predict, NaN where unknown.
    df : ndarray
        The degrees of freedom of each variance.
    n_effective, size : ndarray
        The effective size of each sample and the size of its population; NaN where unknown.
    """

    keys: pd.DataFrame
    design: Design
    transform: DirectTransform
    direct: np.ndarray
    direct_variance: np.ndarray
    response: np.ndarray
    sampling_variance: np.ndarray
    sampling_covariance: np.ndarray | None
    n: np.ndarray
    df: np.ndarray
    n_effective: np.ndarray
    size: np.ndarray

    @property
    def sampled(self) -> np.ndarray:
        return ~np.isnan(self.direct)

    @property
    def offset(self) -> np.ndarray | float:
        return 0.0 if self.design.fitted_offset is None else self.design.fitted_offset

    @property
    def log_jacobian(self) -> float:
        """What makes a likelihood one of the untransformed estimates; NaN if there is none."""
        with np.errstate(divide="ignore"):
            total = np.log(self.transform.slope(self.direct[self.sampled])).sum()
        return float(total) if np.isfinite(total) else np.nan


def observe(
    formula: str,
    table: pd.DataFrame,
    keys: list[str],
    *,
    columns: Columns,
    covariance: pd.DataFrame | None,
    transform: DirectTransform,
    unknown_ok: bool,
    shrunk: Callable[[str], bool],
    shares: bool,
    bounded: bool,
) -> Observations:
    """Check the table, and move estimates and variances to the scale of the model.

    ``shares`` is for the binomial likelihood, and ``bounded`` for a normal one of shares.
    """
    area = keys[0]
    design = Design(formula, table, area=area, offsets=True, shrunk=shrunk)
    direct = design.response
    sampled = ~np.isnan(direct)
    rows = table[sampled]
    refuse_rows(
        rows,
        ~transform.allows(direct[sampled]),
        f"The transform needs {design.response_names[0]!r} to be {transform.needs}, but it is not",
        area=area,
        advice=f"Proportions of 0 or 1 suit transform='arcsine'. {_PERCENTAGES}",
    )

    refuse_rows(
        table,
        shares & ((direct < 0) | (direct > 1)),
        f"likelihood='binomial' needs shares from 0 to 1, and {design.response_names[0]!r} is not",
        area=area,
        advice=_PERCENTAGES,
    )

    def read(column: str | None) -> np.ndarray:
        values = np.full(len(table), np.nan)
        if column is not None:
            values[sampled] = numbers(rows, column, area=area, missing_ok=True, minimum=0)
        return values

    n = np.where(sampled, read(columns.n), 0.0)
    refuse_rows(
        table,
        sampled & (n == 0),
        "There is a direct estimate from a sample of size 0",
        area=area,
        advice="Make the response missing there, so that the area is predicted.",
    )
    variance = read(columns.variance) if columns.variance else read(columns.se) ** 2
    if (variance > 0).any():
        noise = (variance < _NOISE * np.nanquantile(variance, 0.75)) | (
            variance < (_NOISE * direct) ** 2
        )
        variance[noise] = 0.0
    size = np.full(len(table), np.nan)
    if columns.size:
        size = numbers(table, columns.size, area=area, missing_ok=True, positive=True)
        refuse_rows(table, size < n, f"{columns.size!r} is below the sample size", area=area)
    effective = read(columns.n_effective)
    df = read(columns.df) if columns.df else n - 1
    if shares:
        refuse_rows(table, variance > 1, _TOO_VARIABLE, area=area, advice=_IN_PERCENT)
        if columns.n_effective is None:
            effective = _from_variances(direct, variance, n, df if columns.df else None)
        refuse_rows(
            table,
            sampled & ~(effective > 0),
            "The effective sample size is zero or unknown",
            area=area,
            advice="Give n_effective= a column of positive sizes: the sample size over a design "
            "effect. Or give n= beside the variances, and they are worked out.",
        )
        smooth = (direct * effective + 0.5) / (effective + 1)
        variance = np.where(variance > 0, variance, smooth * (1 - smooth) / effective)
    matrix = None
    if covariance is not None:
        matrix = np.zeros((len(table), len(table)))
        matrix[np.ix_(sampled, sampled)] = aligned_covariance(covariance, rows[keys])
        variance = np.where(sampled, np.diag(matrix), np.nan)
    if bounded and (variance > 1).any():
        areas = listing(table[area][variance > 1].drop_duplicates())
        warn(f"{_TOO_VARIABLE} in areas {areas}. {_IN_PERCENT}")

    with np.errstate(divide="ignore", invalid="ignore"):
        modelled = variance * transform.slope(direct) ** 2
        if transform.size_variance is not None:
            modelled = np.where(np.isnan(effective), modelled, transform.size_variance(effective))
    refuse_rows(
        table,
        sampled & ~((modelled > 0) & np.isfinite(modelled) | np.isnan(modelled) & unknown_ok),
        "The sampling variance, rounding error aside, is zero or unknown",
        area=area,
        advice=_NO_VARIANCE,
    )
    if matrix is not None:
        stretch = np.nan_to_num(np.sqrt(modelled / variance))
        matrix *= np.outer(stretch, stretch)
    return Observations(
        keys=pd.DataFrame(table[keys]).reset_index(drop=True),
        design=design,
        transform=transform,
        direct=direct,
        direct_variance=variance,
        response=transform.forward(direct),
        sampling_variance=modelled,
        sampling_covariance=matrix,
        n=n,
        df=df,
        n_effective=effective,
        size=size,
    )


def _from_variances(
    share: np.ndarray, variance: np.ndarray, n: np.ndarray, df: np.ndarray | None
) -> np.ndarray:
    """Effective sizes: from a pooled design effect if the sample sizes are known."""
    with np.errstate(divide="ignore", invalid="ignore"):
        found = effective_sizes(share, variance, n, n, n if df is None else df + 1)
        own = np.where(variance > 0, share * (1 - share) / variance, np.nan)
    return own if found is None or np.isnan(n).any() else found


def check_sources(
    columns: Columns, covariance: object, transform: DirectTransform, shares: bool
) -> None:
    """Insist on one source of sampling variances."""
    given = sum(source is not None for source in (columns.variance, columns.se, covariance))
    if given > 1 or not (given or columns.n_effective):
        raise SpecificationError(
            "Say how precise the direct estimates are with exactly one of variance=, se= and "
            "covariance=."
        )
    if columns.n_effective and transform.size_variance is None and not shares:
        raise SpecificationError(
            "n_effective= is for likelihood='binomial' or transform='arcsine'."
        )
    if columns.size and not shares:
        raise SpecificationError("size= is for likelihood='binomial'.")
