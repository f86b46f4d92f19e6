"""Means of a model's covariates over the census, as covariates of areas or clusters."""

from __future__ import annotations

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

    within = np.sum((x - own[codes]) ** 2, axis=0) / max(len(x) - len(own), 1)
    means, most = _steadied(means, sizes, within), min(MOST_MEANS, len(sampled) // _GROUPS_EACH)
    # A column that is constant within groups is its own mean.
    varies = np.sqrt(within) > 1e-9 * np.abs(x).max(axis=0)
    kept = np.flatnonzero(varies & (means[seen].std(axis=0) > 1e-6 * x.std(axis=0)))
    names = [model.design.names[j] for j in kept]
    if not most:
        return Reduced(on, ids, f"There are no census means by {on}: too few are sampled.")
    what, values = [f"means of {listing(names)}"] if names else [], means[:, kept]
    if len(kept) > most:
        what[0], values = _components(values, most)
        names = [f"component {k + 1}" for k in range(values.shape[1])]
    found = {f"mean {name}": column for name, column in zip(names, values.T, strict=True)}
    if model.index and len(kept) > 1:
        found["mean fitted index"] = model.index.values(means)
        what.append("mean fitted index")
    # Large places differ from small ones. A rank keeps a tiny one from having great leverage.
    found["size rank"] = pd.Series(sizes).rank(pct=True).to_numpy()
    columns = _distinct(
        dict(zip(_plain_names(on, list(found)), found.values(), strict=True)), seen, own[:, ~varies]
    )
    what += ["rank in size"] * any(name.startswith("size_rank") for name in columns)
    note = f"Each {on} has these from the census, under a shrinkage prior: {'; '.join(what)}."
    return Reduced(
        on, ids.assign(**columns), note if columns else f"No census mean differs by {on}."
    )


def _distinct(
    columns: dict[str, np.ndarray], seen: np.ndarray, own: np.ndarray
) -> dict[str, np.ndarray]:
    """Those that vary among the sampled groups, and repeat neither each other nor a covariate."""
    kept, known = {}, [each for each in own.T if np.ptp(each) > 1e-9 * np.abs(each).max()]
    for name, values in columns.items():
        varies = np.ptp(values[seen]) > 1e-9 * np.abs(values).max()
        if varies and all(abs(np.corrcoef(values[seen], each)[0, 1]) < 1 - 1e-9 for each in known):
            kept[name], known = values, [*known, values[seen]]
    return kept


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
    size = min(most, int(np.sum(lengths > 1e-6 * lengths[0])))
    axes = axes[:size] * np.sign(axes[np.arange(size), np.abs(axes[:size]).argmax(axis=1)])[:, None]
    share = np.sum(lengths[:size] ** 2) / np.sum(lengths**2)
    what = (
        f"{plural(size, 'leading component')} of {means.shape[1]} means "
        f"({share:.0%} of their variance)"
    )
    return what, scores @ axes.T


def names_a_mean(name: str) -> bool:
    """Whether this has the form of the names that `reduced_means` gives its columns."""
    return bool(re.fullmatch(r"(mean|size_rank)\w*_by_\w*", name))


def _plain_names(on: str, names: Sequence[str]) -> list[str]:
    """Distinct names that a formula takes without quotes."""
    plain = [re.sub(r"[\W_]+", "_", f"{name} by {on}", flags=re.ASCII) for name in names]
    return [f"{name}_{k + 1}" if plain.count(name) > 1 else name for k, name in enumerate(plain)]
