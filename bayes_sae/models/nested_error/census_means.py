"""Means of a model's covariates over the census, as covariates of areas or clusters."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_sae.census.area_table import design_means
from bayes_sae.data.columns import domains
from bayes_sae.data.ids import match_ids
from bayes_sae.errors import listing, plural, warn
from bayes_sae.frequentist.nested_error.sample import Grouping

if TYPE_CHECKING:
    from bayes_sae.models.nested_error.model import NestedError

MOST_MEANS = 8
# A sampled group for each mean, and the share of the survey that the census may lack.
_GROUPS_EACH, _MOST_ABSENT = 4, 0.1
_ROUNDS, _LEAST_BETWEEN = 5, 0.05
X = os.environ.get("X", "")


@dataclass(frozen=True, eq=False)
class Reduced:
    """A row of means for each value of the column ``on``, and a line that describes them."""

    on: str
    table: pd.DataFrame
    note: str

    @property
    def columns(self) -> list[str]:
        return list(self.table.columns[1:])


def reduced_means(
    model: NestedError,
    census: Any,
    levels: Sequence[str],
    count: str | None,
    read_options: Mapping[str, Any] | None,
) -> list[Reduced]:
    """For each of the key columns ``levels``, from one pass over the census."""
    tables = model.area_tables
    cells, means, sizes = design_means(
        model.design, census, by=levels, count=count, covariates=tables, read_options=read_options
    )
    found = []
    for on in levels:
        ids, codes = domains(cells, on)
        groups = Grouping(codes, sizes)
        found.append(_reduced(model, ids, groups.mean(means), groups.totals))
    return found


def _reduced(
    model: NestedError, ids: pd.DataFrame, means: np.ndarray, sizes: np.ndarray
) -> Reduced:
    (on,), x = ids.columns, model.matrix
    sampled, codes = domains(model.survey, on)
    own = Grouping(codes, model.unit_weights).mean(x)
    absent = match_ids(sampled[on], ids[on], missing_ok=True) < 0
    if absent.any():
        lacks = (
            f"The census lacks {absent.sum():,} of the survey's {len(absent):,} values of {on!r} "
            f"({listing(sampled[on][absent])})"
        )
        if absent[codes].mean() > _MOST_ABSENT:
            warn(
                f"{lacks}, so the model has no census means by {on!r}, which it would gain from. "
                "If these are places of the census, give both tables the same ids."
            )
            return Reduced(on, ids, f"There are no means by {on}: the census lacks too many.")
        warn(f"{lacks}. Their means are taken from the survey.")
        ids, means = pd.concat([ids, sampled[absent]]), np.vstack([means, own[absent]])
        sizes = np.append(sizes, np.full(absent.sum(), np.median(sizes)))
    ids, seen = ids.reset_index(drop=True), match_ids(sampled[on], ids[on])

    if "rel" in X:
        means = _steadied(
            means, sizes, np.var(x - own[codes], axis=0) * len(x) / max(len(x) - len(own), 1)
        )
    # A column that is constant within groups is its own mean.
    varies = np.abs(x - own[codes]).max(axis=0) > 1e-9 * np.abs(x).max(axis=0)
    varies &= means[seen].std(axis=0) > 1e-6 * x.std(axis=0)
    kept = np.flatnonzero(varies)
    alike = np.abs(np.atleast_2d(np.corrcoef(means[seen][:, kept].T))) if len(kept) > 1 else [[0]]
    kept = kept[~np.triu(np.greater(alike, 1 - 1e-9), 1).any(axis=0)[: len(kept)]]
    most = min(MOST_MEANS, len(sampled) // _GROUPS_EACH)
    if not len(kept) or not most:
        why = "too few are sampled" if len(kept) else "no covariate varies both within and between"
        return Reduced(on, ids, f"There are no census means by {on}: {why}.")
    names = [model.design.names[j] for j in kept]
    if len(kept) <= most and "pcs" not in X:
        what, values = f"census means of {listing(names)}", means[:, kept]
    else:
        what, values = _components(means[:, kept], most)
        names = [f"component_{k + 1}" for k in range(values.shape[1])]
    columns = dict(zip(_plain_names(on, names), values.T, strict=True))
    if "idx" in X and len(kept) > 1:
        columns[f"mean_index_by_{on}"] = model.index.values(means)
    if "size" in X and np.ptp(sizes[seen]):
        columns[f"log_size_by_{on}"] = np.log(sizes)
    if "rank" in X and np.ptp(sizes[seen]):
        columns[f"size_rank_by_{on}"] = pd.Series(sizes).rank(pct=True).to_numpy()
    return Reduced(on, ids.assign(**columns), f"Each {on} has the {what}, which are shrunk.")


def _steadied(means: np.ndarray, sizes: np.ndarray, within: np.ndarray) -> np.ndarray:
    """Means drawn towards their average, as far as a small group's are due to chance.

    What a mean tells of its place is what would last if other people lived there (Lüdtke and
    others 2008). A dozen people would otherwise give an area an extreme value, and great leverage.
    """
    noise, centre = within / sizes[:, None], np.average(means, axis=0, weights=np.sqrt(sizes))
    between = np.var(means, axis=0) + 1e-300
    for _ in range(_ROUNDS):
        weights = (between / (between + noise)) ** 2
        excess = np.sum(weights * ((means - centre) ** 2 - noise), axis=0) / weights.sum(axis=0)
        between = np.maximum(excess, _LEAST_BETWEEN * noise.mean(axis=0)) + 1e-300
    return centre + (means - centre) * between / (between + noise)


def _components(means: np.ndarray, most: int) -> tuple[str, np.ndarray]:
    """The leading principal components of the standardised means."""
    scores = (means - means.mean(axis=0)) / means.std(axis=0)
    _, lengths, axes = np.linalg.svd(scores, full_matrices=False)
    size = min(most, int(np.sum(lengths > (0.15 if "pcs" in X else 1e-6) * lengths[0])))
    axes = axes[:size] * np.sign(axes[np.arange(size), np.abs(axes[:size]).argmax(axis=1)])[:, None]
    share = np.sum(lengths[:size] ** 2) / np.sum(lengths**2)
    what = (
        f"{plural(size, 'leading component')} of {means.shape[1]} census means "
        f"({share:.0%} of their variance)"
    )
    return what, scores @ axes.T


def _plain_names(on: str, names: Sequence[str]) -> list[str]:
    """Distinct names that a formula takes without quotes."""
    plain = [re.sub(r"[\W_]+", "_", f"mean {name} by {on}", flags=re.ASCII) for name in names]
    return [f"{name}_{k + 1}" if plain.count(name) > 1 else name for k, name in enumerate(plain)]
