"""The real error of any estimator of areas, from the survey alone.

An estimate made without some units is independent of their direct estimate. So the square of the
gap between the two, less that direct estimate's own variance, is unbiased for the squared error,
whether or not the model is true.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_sae.errors import DataError, SpecificationError, collected_warnings, listing, warn
from bayes_sae.estimates import Estimates
from bayes_sae.estimates.keys import labels, locate
from bayes_sae.progress import progress_bar
from bayes_sae.survey.sample import DomainSample

Candidate = Callable[[pd.DataFrame], Any]
# Weights that average this much are taken to count the population.
_LEAST_WEIGHT = 2
# A fit sees (folds − 2)/folds of the survey, so fewer folds overstate its error more.
_FOLDS = 12


@dataclass(frozen=True, eq=False)
class _Clusters:
    """Each area's part of each cluster: its area, weight and mean; and each row's part."""

    area: np.ndarray
    weight: np.ndarray
    mean: np.ndarray
    of_row: np.ndarray

    @classmethod
    def of(cls, sample: DomainSample, values: np.ndarray) -> "_Clusters":
        (area, _), part = np.unique([sample.codes, sample.cluster], axis=1, return_inverse=True)
        weight = np.bincount(part.ravel(), sample.weights)
        mean = np.bincount(part.ravel(), sample.weights * values) / weight
        # An order that the order of the rows does not decide.
        order = np.lexsort([weight.round(9), mean.round(9), area])
        return cls(area[order], weight[order], mean[order], np.argsort(order)[part.ravel()])

    def direct(self, chosen: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Each area's mean over the chosen clusters, and its covariance with the mean over all.

        That is in units of the variance of one cluster's mean.
        """
        w = self.weight * chosen
        total = np.bincount(self.area, w, count)
        shares = w / np.where(total > 0, total, 1)[self.area]
        overlap = np.bincount(self.area, shares * self.weight, count)
        mean = np.bincount(self.area, shares * self.mean, count)
        return np.where(total > 0, mean, np.nan), overlap / np.bincount(self.area, self.weight)

    def spread(self, count: int) -> np.ndarray:
        """The variance of a cluster's mean in each area; pooled where it has one cluster."""
        mean, squares = self.direct(True, count)
        shares = self.weight / np.bincount(self.area, self.weight, count)[self.area]
        sums = np.bincount(self.area, shares * (self.mean - mean[self.area]) ** 2, count)
        several = np.bincount(self.area, minlength=count) > 1
        if not several.any():
            raise DataError("Validation needs areas with two clusters or more, and none has.")
        pooled = sums[several].sum() / (1 - squares[several]).sum()
        return np.where(several, sums / np.where(several, 1 - squares, 1), pooled)


def _folds(
    clusters: _Clusters, count: int, folds: int, seed: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The areas and the clusters to hide. Each area is hidden once, and else loses a part."""
    rng, area = np.random.default_rng(seed), clusters.area
    turn, sizes = rng.permutation(count) % folds, np.bincount(area, minlength=count)
    order = np.lexsort([rng.random(len(area)), area])
    rank = np.argsort(order) - (np.cumsum(sizes) - sizes)[area]
    part = (rank + rng.integers(folds, size=count)[area]) % (folds - 1)
    fold = (turn[area] + 1 + part) % folds
    for k in range(folds):
        yield turn == k, (turn[area] == k) | ((fold == k) & (sizes[area] > 1))


def validate(
    sample: DomainSample,
    indicator: str,
    values: np.ndarray,
    weights: str,
    candidates: Mapping[str, Candidate],
    folds: int | None,
    seed: int,
    progress: bool | None,
) -> pd.DataFrame:
    """The table that `Survey.validate` describes."""
    if not (
        isinstance(candidates, Mapping) and candidates and all(map(callable, candidates.values()))
    ):
        raise SpecificationError(
            "candidates must be a dict of functions, each of which takes the survey's table and "
            "returns Estimates: {'log': lambda rows: model_of(rows).fit().estimates(census)}."
        )
    folds = min(_FOLDS, sample.count) if folds is None else folds
    if not pd.api.types.is_integer(folds) or not 3 <= folds <= sample.count:
        raise SpecificationError(
            f"folds must be from 3 to the {sample.count} areas, not {folds!r}."
        )
    clusters, count = _Clusters.of(sample, values), sample.count
    spread, (overall, squares) = clusters.spread(count), clusters.direct(True, count)
    # An area's own value lies about its rate, by what a census of it would leave to chance.
    counted = sample.weights.min() >= 1 and sample.weights.mean() >= _LEAST_WEIGHT
    shares = sample.n / np.maximum(sample.add(sample.weights), 1) * counted
    own = spread * squares * shares
    parts = []
    said: dict[Any, Any] = {}
    with progress_bar("Validating", folds * len(candidates), progress) as advance:
        for whole, hidden in _folds(clusters, count, folds, seed):
            kept = ~hidden[clusters.of_row]
            grown = sample.add(sample.weights) / np.maximum(
                sample.add(sample.weights * kept), 1e-300
            )
            rows = sample.data[kept].assign(
                **{weights: sample.weights[kept] * grown[sample.codes[kept]]}
            )
            direct, overlap = clusters.direct(hidden, count)
            tested = np.flatnonzero(~np.isnan(direct))
            # Most of a part's noise is its distance from the whole sample's mean. Taking that off
            # as it fell, and not as it is expected, leaves no more noise than the whole has.
            noise = (direct - overall) ** 2 + spread * (2 * overlap - squares) - own
            for name, candidate in candidates.items():
                with collected_warnings() as warned:
                    table, areas = _estimated(
                        name, candidate(rows.copy()), indicator, sample, tested
                    )
                said |= {name: warned[0]} if warned else {}
                error = table["estimate"].to_numpy() - direct[tested]
                columns = {"area": tested, "sampled": ~whole[tested], "error": error}
                columns |= {
                    "square": error**2 - noise[tested],
                    "claimed": table["se"].to_numpy() ** 2,
                }
                parts.append(pd.DataFrame(columns).assign(candidate=name, share=count / areas))
                advance(1)
    for name, message in said.items():
        warn(f"In some fold, {name!r} gave a warning: {message}")
    return _summary(pd.concat(parts))


def _estimated(
    name: str, found: Any, indicator: str, sample: DomainSample, tested: np.ndarray
) -> tuple[pd.DataFrame, int]:
    """A candidate's rows for the tested areas, and the number of areas that it estimates."""
    if not isinstance(found, Estimates) and hasattr(found, "estimates"):
        found = found.estimates()
    if not isinstance(found, Estimates):
        raise SpecificationError(f"{name!r} must return Estimates, not a {type(found).__name__}.")
    if indicator not in found.indicators:
        raise SpecificationError(
            f"{name!r} estimates {listing(found.indicators)}, not {indicator!r}."
        )
    table = found.to_frame().query("indicator == @indicator")
    wanted = sample.domains.iloc[tested]
    at = locate(
        wanted, table, what="the survey", where=f"the estimates of {name!r}", missing_ok=True
    )
    lacking = (at < 0) | table["estimate"].isna().to_numpy()[at]
    if lacking.any():
        raise DataError(
            f"{name!r} has no estimate for {listing(labels(wanted[lacking]))} once their sample is "
            "hidden. It must predict unsampled areas, from a census or from covariates=."
        )
    return table.iloc[at], max(len(table), sample.count)


def _summary(scores: pd.DataFrame) -> pd.DataFrame:
    """Areas count alike; sampled and unsampled ones by their shares of all that are estimated."""
    sampled = scores["share"].min()
    means = (
        scores.drop(columns="share").groupby(["candidate", "sampled", "area"], sort=False).mean()
    )
    kind, area = (means.index.get_level_values(level) for level in ("sampled", "area"))
    sizes = means.groupby(["candidate", "sampled"])["error"].transform("size")
    parts = means.mul(np.where(kind, sampled, 1 - sampled) / sizes, axis=0)
    totals, squares = (
        parts.groupby("candidate").sum(),
        parts["square"].groupby(["candidate", area]).sum().unstack(),
    )
    best = totals["square"].idxmin()
    rmse = totals["square"].clip(lower=0) ** 0.5
    by_kind = (
        means["square"].groupby(["candidate", "sampled"]).mean().clip(lower=0).unstack() ** 0.5
    )
    with np.errstate(divide="ignore"):
        reach = special.ndtri(0.975) * totals["claimed"] ** 0.5 / rmse
    table = pd.DataFrame(
        {
            "rmse": rmse,
            "claimed_rmse": totals["claimed"] ** 0.5,
            "coverage": 2 * special.ndtr(reach) - 1,
            "bias": totals["error"],
            "rmse_sampled": by_kind[True],
            "rmse_unsampled": by_kind[False],
            "mse": totals["square"],
            "mse_se": squares.std(axis=1) * squares.shape[1] ** 0.5,
            "mse_diff": totals["square"] - totals["square"][best],
            "mse_diff_se": (squares - squares.loc[best]).std(axis=1) * squares.shape[1] ** 0.5,
        }
    )
    return table.sort_values("mse")
