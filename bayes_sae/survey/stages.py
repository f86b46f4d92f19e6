"""Strata, clusters and finite population corrections, stage by stage."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.data.columns import domains, numbers, refuse_rows
from bayes_sae.errors import DataError, SpecificationError, choose, listing, plural, warn
from bayes_sae.estimates.keys import as_names, labels
from bayes_sae.survey.variance import Clusters, Layout, Stage

# Whether a stratum with one cluster is centred, and whether it is averaged.
_TREATMENTS = {"centre": (True, False), "average": (False, True), "certainty": (False, False)}
# A survey has few regions to number its clusters within, and many rows in each cluster.
_MANY_GROUPS, _FEW_ROWS = 10, 4
# A share sampled that shortens intervals much, and the factor by which weights may belie it.
_LARGE_SHARE, _FAR = 0.2, 5


@dataclass(frozen=True)
class _Columns:
    """What identifies a stage's strata and its clusters, those of earlier stages included."""

    strata: list[str]
    clusters: list[str] | None
    fpc: str | None

    def cluster_codes(self, data: pd.DataFrame) -> np.ndarray:
        return np.arange(len(data)) if self.clusters is None else domains(data, self.clusters)[1]


def first_stage(data: pd.DataFrame, strata: Any, psu: Any, stages: Any = None) -> Layout:
    """Each row's primary unit and stratum. The units' ids may restart in every stratum."""
    columns = _columns(strata, psu, stages, None)[0]
    return Layout(columns.cluster_codes(data), domains(data, columns.strata)[1])


def clusters(
    data: pd.DataFrame,
    weights: np.ndarray,
    *,
    strata: Any = None,
    psu: Any = None,
    stages: Any = None,
    fpc: Any = None,
    single_cluster: str | None = None,
) -> Clusters:
    """The linearised variance of a stratified sample of one or more stages."""
    plan = _columns(strata, psu, stages, fpc)
    _question_composite(data, plan[0].strata, as_names(psu))
    treatment = choose(_TREATMENTS, single_cluster or "certainty", "single_cluster")
    built: list[Stage] = []
    # The share of the earlier stages' clusters that was sampled, for each row.
    above = np.ones(len(data))
    layout, certain = np.zeros((2, len(data)), np.intp), np.ones(len(data), bool)
    for number, columns in enumerate(plan, 1):
        names, row_stratum = domains(data, columns.strata)
        cluster = columns.cluster_codes(data)
        stratum = _first(row_stratum, cluster)
        counts = np.bincount(stratum)
        fraction = _sampling_fractions(data, columns.fpc, row_stratum, counts, number)
        if columns.clusters is None:
            _question_fractions(fraction[row_stratum], weights, columns.fpc)
        share = _first(above, row_stratum) * (1 - fraction)
        lone = (counts == 1) & (share > 0)
        if len(stratum) == 1 and (share.any() or len(plan) == 1):
            raise DataError("The sample has one primary unit, from which no variance follows.")
        _refuse_lone(names, lone, single_cluster, number)
        centred, averaged = (lone & chosen for chosen in treatment)
        factor = share * counts / np.maximum(counts - 1, 1)
        built.append(Stage(cluster, stratum, factor, centred, averaged))

        # Centred strata share one mean. Where every cluster was taken, the next stage's count.
        pooled = np.where(centred, centred.argmax(), np.arange(len(counts)))[row_stratum]
        layout[:, certain] = np.array([cluster, pooled])[:, certain] + (number - 1) * len(data)
        certain &= (fraction == 1)[row_stratum]
        above = above * fraction[row_stratum]
        if not above.any():
            break
    return Clusters(built, Layout(*layout))


def _first(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """The value in the first row of each group."""
    return values[np.unique(codes, return_index=True)[1]]


def _columns(strata: Any, psu: Any, stages: Any, fpc: Any) -> list[_Columns]:
    if psu is not None and stages is not None:
        raise SpecificationError("Give stages= without psu=: its first entry is the primary unit.")
    units = [psu] if stages is None else [stages] if isinstance(stages, str) else list(stages)
    if stages is not None and not (units and all(map(as_names, units))):
        raise SpecificationError("stages= needs the id column of each stage's sampling unit.")
    listed = [] if strata is None else [strata] if isinstance(strata, str) else list(strata)
    layers = [listed] if all(isinstance(name, str) for name in listed) else listed
    sizes = list(fpc) if pd.api.types.is_list_like(fpc) else [fpc]
    for argument, given in {"strata": layers, "fpc": sizes}.items():
        if len(given) > len(units):
            raise SpecificationError(
                f"{argument}= describes {plural(len(given), 'stage')}, but the design has "
                f"{len(units)}. Name the id column of every stage, as in stages=['village', "
                "'household'], and leave psu= out."
            )
    plan, above = [], list[str]()
    for at, unit in enumerate(units):
        within = above + as_names(layers[at] if at < len(layers) else None)
        above = within + as_names(unit)
        size = sizes[at] if at < len(sizes) else None
        plan.append(_Columns(within, None if unit is None else above, size))
    return plan


def _question_composite(data: pd.DataFrame, strata: list[str], psu: list[str]) -> None:
    """R reads a list of ids as stages; read as one id, such a list loses the clustering."""

    def count(columns: list[str]) -> int:
        return len(domains(data, strata + columns)[0])

    if len(psu) < 2:
        return
    groups, units = count(psu[:-1]), count(psu)
    if groups in (count([]), units):
        return
    needless = count(psu[-1:]) == units
    if needless or groups >= _MANY_GROUPS or len(data) < _FEW_ROWS * units:
        warn(
            f"psu={psu} is read as one id, which makes {plural(units, 'primary unit')}. If these "
            f"are stages, with {groups:,} clusters drawn first, the standard errors will be far "
            f"too small: write stages={psu} instead. If they do form one id, write "
            f"stages={[psu]}."
        )


def _refuse_lone(names: pd.DataFrame, lone: np.ndarray, treatment: str | None, stage: int) -> None:
    unit = "primary unit" if stage == 1 else f"unit of stage {stage}"
    if lone.all() and treatment != "centre" and (stage == 1 or treatment != "certainty"):
        raise DataError(
            f"Every stratum has one {unit}. "
            + (
                "Merge similar strata in pairs, or use single_cluster='centre' (conservative)."
                if stage == 1
                else "Leave fpc= out, so that the first stage's variance covers the later ones."
            )
        )
    if lone.any() and treatment is None:
        raise DataError(
            f"Only one {unit} was sampled in {plural(lone.sum(), 'stratum', 'strata')}: "
            f"{listing(labels(names[lone]))}. {'Merge strata, or c' if stage == 1 else 'C'}hoose "
            "single_cluster='centre' (measure it from the mean of all clusters; conservative), "
            "'average' (give it the other strata's average variance) or 'certainty' (it adds no "
            "variance)."
        )


def _question_fractions(fractions: np.ndarray, weights: np.ndarray, fpc: str | None) -> None:
    """Where single units are drawn, a weight is about one over the share sampled."""
    large = fractions > _LARGE_SHARE
    if large.any() and np.median((fractions * weights)[large]) > _FAR:
        warn(
            f"Column {fpc!r} says that {np.median(fractions[large]):.0%} of a stratum was sampled, "
            f"but the weights say 1 in {np.median(weights[large]):,.3g}, so the standard errors "
            "may be too small. fpc= takes the number of units in the population, or the share "
            "sampled: not a percentage, nor one less that share. If clusters were drawn, give psu=."
        )


def _sampling_fractions(
    data: pd.DataFrame, fpc: str | None, stratum: np.ndarray, counts: np.ndarray, stage: int
) -> np.ndarray:
    if fpc is None:
        return np.zeros(len(counts))
    values = numbers(data, fpc, positive=True)
    first = _first(values, stratum)
    units, place = "primary units", "stratum"
    if stage > 1:
        units, place = f"units of stage {stage}", f"cluster of stage {stage - 1} (and stratum)"
    advice = f"Give the number of {units} in the population of each {place}, or the share sampled."
    varies = ~np.isclose(values, first[stratum], rtol=1e-6, atol=0)
    refuse_rows(data, varies, f"Column {fpc!r} varies within a {place}", advice=advice)
    if (first <= 1).all():
        return first
    problem = f"Column {fpc!r} is below the number of {units} sampled"
    refuse_rows(data, (first < counts)[stratum], problem, advice=advice)
    return counts / first
