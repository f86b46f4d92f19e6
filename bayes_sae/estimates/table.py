"""The result of every estimator."""

import os
from collections.abc import Mapping
from copy import copy
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_sae.errors import SpecificationError, choose, listing, plural, warn
from bayes_sae.estimates import aggregation, derived, export
from bayes_sae.estimates.display import html_table, text_table
from bayes_sae.estimates.keys import as_names, labels, locate
from bayes_sae.estimates.measure import SCALES, Measure, Scale, check_size

if TYPE_CHECKING:
    import xarray as xr

_COLUMNS = ("indicator", "estimate", "se", "lower", "upper", "cv", "n", "publishable")
# From here up, a limit on the CV was probably meant in percent.
_PERCENTAGE = 2


class Estimates:
    """Estimates of some indicators for some domains, with their uncertainty.

    Every estimator returns one. ``from_moments`` and ``from_draws`` bring in figures made
    elsewhere.

    Attributes
    ----------
    method : str
        The estimator's name.

    Examples
    --------
    >>> areas = pd.DataFrame({"district": ["a", "b"]})
    >>> found = Estimates.from_moments(areas, {"mean": ([10, 20], [1, 5])}, method="published")
    >>> found.to_frame()[["district", "cv", "publishable"]]
      district    cv  publishable
    0        a  0.10         True
    1        b  0.25        False
    """

    def __init__(
        self,
        _domains: pd.DataFrame,
        _measures: Mapping[str, Measure],
        _n: Any,
        _method: str,
        _extra: Mapping[str, Any] | None = None,
    ) -> None:
        self.domains = pd.DataFrame(_domains).reset_index(drop=True).copy()
        self.measures = dict(_measures)
        self._extra = dict(_extra or {})
        # Of the sampling errors of two indicators, in each domain, where a design gives them.
        self.correlations: dict[frozenset[str], np.ndarray] = {}
        # Marks the domains of a design that share a stratum with others.
        self.cuts_strata: np.ndarray | None = None
        # What an indicator is, where its name does not say; and the people that rates are per.
        self.kinds: dict[str, str] = {}
        self.per: float | None = None
        # Standardised or contrasted, and so unlike the direct estimates of the same domains.
        self.is_derived = False
        # From a census: its poverty lines, and what is in doubt. A report repeats both.
        self.lines: Any = None
        self.cautions: list[str] = []
        self.method = _method
        size = len(self.domains)
        self._n = _vector(np.nan if _n is None else _n, size, "n")
        if not self.measures:
            raise SpecificationError("Estimates need at least one indicator.")
        if taken := [key for key in self.keys if key in (*_COLUMNS, *self._extra)]:
            raise SpecificationError(
                f"The table of estimates has its own column {listing(taken)}. Rename yours."
            )
        if self.keys and (twice := pd.Index(labels(self.domains)).duplicated()).any():
            raise SpecificationError(
                f"Domains appear twice: {listing(labels(self.domains[twice]))}. Give each one row."
            )

    @classmethod
    def from_draws(
        cls,
        domains: pd.DataFrame,
        draws: Mapping[str, Any],
        *,
        n: Any = None,
        method: str,
        extra: Mapping[str, Any] | None = None,
    ) -> "Estimates":
        """Summarise posterior draws, and keep them.

        Parameters
        ----------
        domains : DataFrame
            The key columns, with a row for each domain.
        draws : dict
            For each indicator, an array of draws × domains.
        n : array, optional
            Sample sizes, 0 where unsampled.
        method : str
        extra : dict, optional
            Further columns: each an array over domains, or a dict of them by indicator.
        """
        size = len(domains)
        arrays = {name: _matrix(values, size, name) for name, values in draws.items()}
        if len(counts := {len(values) for values in arrays.values()}) > 1:
            raise SpecificationError("Every indicator needs the same number of draws.")
        check_size(max(counts, default=0), size, len(arrays))
        measures = {k: Measure.from_draws(v, np.zeros(size, bool)) for k, v in arrays.items()}
        return cls(domains, measures, n, method, extra)

    @classmethod
    def from_moments(
        cls,
        domains: pd.DataFrame,
        moments: Mapping[str, tuple[Any, Any]],
        *,
        n: Any = None,
        method: str,
        unreliable: Mapping[str, Any] | None = None,
        extra: Mapping[str, Any] | None = None,
        interval: Any = None,
        errors: Mapping[str, Any] | None = None,
    ) -> "Estimates":
        """Hold estimates with their standard errors.

        Parameters
        ----------
        domains, n, method, extra
            As in ``from_draws``.
        moments : dict
            For each indicator, ``(estimate, se)``. An unknown standard error is NaN.
        unreliable : dict, optional
            For each indicator, a mask of the domains that are never publishable.
        interval : str, tuple or dict, optional
            ``"log"`` or ``"logit"`` to form intervals on that scale, or ``(low, high)`` to cut
            them at the ends of the range; or a dict of these by indicator.
        errors : dict, optional
            For each indicator, bootstrap errors (estimate minus truth), replicates × domains.
        """
        size, measures = len(domains), {}
        for name, (estimate, se) in moments.items():
            scale = (interval.get(name) if isinstance(interval, Mapping) else interval) or ()
            joint = (errors or {}).get(name)
            measures[name] = Measure(
                _vector(estimate, size, f"The estimate of {name!r}"),
                _vector(se, size, f"The se of {name!r}"),
                _vector((unreliable or {}).get(name, False), size, "unreliable").astype(bool),
                choose(SCALES, scale, "interval") if isinstance(scale, str) else Scale(*scale),
                errors=None if joint is None else _matrix(joint, size, name),
            )
            if (negative := measures[name].se < 0).any():
                raise SpecificationError(
                    f"The se of {name!r} is negative for {listing(labels(domains[negative]))}."
                )
        return cls(domains, measures, n, method, extra)

    @property
    def keys(self) -> list[str]:
        """The columns that identify a domain."""
        return list(self.domains.columns)

    @property
    def indicators(self) -> list[str]:
        """The names of the indicators."""
        return list(self.measures)

    @property
    def draws(self) -> "xr.DataArray | None":
        """A copy of the posterior draws, indicator × draw × domain; None if there are none."""
        arrays = [m.draws for m in self.measures.values() if m.draws is not None]
        if not arrays:
            return None
        import xarray as xr

        keys = {key: ("domain", self.domains[key].to_numpy()) for key in self.keys}
        return xr.DataArray(
            np.stack(arrays),
            dims=("indicator", "draw", "domain"),
            coords={"indicator": self.indicators, **keys},
        )

    def to_frame(
        self, level: float = 0.95, max_cv: float = 0.2, *, per: float | None = None
    ) -> pd.DataFrame:
        """A row for each indicator and domain.

        Parameters
        ----------
        level : float
            The probability of the interval from ``lower`` to ``upper``.
        max_cv : float
            The largest coefficient of variation that is ``publishable``. That is
            ``se / |estimate|``, except after `contrast` and `annual_change`.
        per : float, optional
            Give rates and shares per so many, such as ``100_000``. Counts stay as they are.
        """
        if per is not None:
            return self.scaled(per).to_frame(level, max_cv)
        _check_level(level)
        if not (isinstance(max_cv, Real) and max_cv > 0):
            raise SpecificationError(f"max_cv must be positive, such as 0.2, not {max_cv!r}.")
        if _PERCENTAGE <= max_cv <= 100:
            warn(
                f"max_cv={max_cv:g} is a CV of {100 * max_cv:,.0f}%, which nearly every estimate "
                f"meets. For {max_cv:g}%, give max_cv={max_cv / 100:g}."
            )
        columns = {}
        for name, measure in self.measures.items():
            lower, upper = measure.limits(level)
            columns[name] = {
                "estimate": measure.estimate,
                "se": measure.se,
                "lower": lower,
                "upper": upper,
                "cv": measure.cv,
                "n": _counts(self._n),
                "publishable": (measure.cv <= max_cv) & ~(measure.unreliable | measure.outside),
                **self._extra_of(name),
            }
            if self.per is not None:
                columns[name]["per"] = self.per if self.is_per_person(name) else np.nan
        return self.stack(columns)

    def exceedance(self, threshold: float | Mapping[str, float]) -> pd.DataFrame:
        """The ``probability`` that each domain's true value is above a threshold.

        It is the share of draws above it or, without draws, the normal tail area on the scale of
        the intervals. Give ``{indicator: threshold}`` for a threshold each.
        """
        if not isinstance(threshold, Mapping):
            threshold = dict.fromkeys(self.measures, threshold)
        columns: dict[str, dict[str, Any]] = {}
        for name, measure in self._chosen(list(threshold)).items():
            value = threshold[name]
            if not isinstance(value, Real) or np.isnan(float(value)):
                raise SpecificationError(f"The threshold must be a number, not {value!r}.")
            columns[name] = {"threshold": value, "probability": measure.exceedance(float(value))}
        return self.stack(columns)

    def ranks(self, *, level: float = 0.95, descending: bool = True, seed: int = 0) -> pd.DataFrame:
        """Each domain's expected ``rank``, from ``lower`` to ``upper`` (Laird and Louis 1989).

        Rank 1 is the largest value, unless ``descending=False``. Domains are ranked in each draw
        or bootstrap replicate; with neither, independent errors are simulated from ``seed``.
        """
        _check_level(level)
        columns = {}
        for name, measure in self.measures.items():
            ranks = measure.ranks(descending, seed)
            tails = [(1 - level) / 2, (1 + level) / 2]
            lower, upper = np.quantile(ranks, tails, axis=0, method="nearest")
            columns[name] = {"rank": ranks.mean(axis=0), "lower": lower, "upper": upper}
        return self.stack(columns)

    def aggregate(
        self,
        by: str | list[str] | None = None,
        *,
        population: pd.DataFrame | None = None,
        weights: str | None = None,
        indicators: str | list[str] | None = None,
        combine: str | Mapping[str, str] | None = None,
    ) -> "Estimates":
        """Estimates for larger areas: Σ θ for totals and counts, Σ N θ / Σ N for averages.

        Draws and bootstrap errors are aggregated one by one. With neither, the standard error
        takes the domains' errors to be independent, and a warning says so.

        Parameters
        ----------
        by : str or list, optional
            Key columns, or columns of ``population``. The default is the whole population.
        population : DataFrame, optional
            A row for each domain, matched by the key columns.
        weights : str, optional
            Its column of population sizes N; of exposures, for a rate.
        indicators : str or list, optional
            Which to aggregate. Gini coefficients and quantiles cannot be.
        combine : {"mean", "total"} or dict, optional
            How an indicator combines, where its name does not tell.

        Examples
        --------
        >>> areas = pd.DataFrame({"district": ["a", "b"], "people": [100, 300]})
        >>> draws = {"mean": [[1, 5], [3, 7]]}
        >>> found = Estimates.from_draws(areas[["district"]], draws, method="nuts")
        >>> found.aggregate(population=areas, weights="people").to_frame()["estimate"].item()
        5.0
        """
        groups = self._grouping(by, population, weights)
        return self._combined(groups, self._chosen(indicators), combine)

    def standardise(
        self,
        column: str | list[str],
        *,
        standard: str | pd.DataFrame,
        weights: str | None = None,
        ages: tuple[int, float] | None = None,
    ) -> "Estimates":
        """Directly standardised rates: Σ N·rate / Σ N over a standard population's bands.

        Draws are standardised one by one. Raw rates get the gamma intervals of Fay and Feuer
        (1997), and a cell of theirs with nobody in it adds no cases.

        Parameters
        ----------
        column : str or list of str
            The keys to standardise by, which the result no longer has.
        standard : str or DataFrame
            ``"who_2000"``, ``"european_2013"`` or ``"us_2000"``, which are added up to age bands
            written as ``"40-59"``, ``"70+"`` or ``"under 5"``, or as each band's first age. Or a
            table with a row for each band.
        weights : str, optional
            That table's column of people.
        ages : pair, optional
            The first and the last age, where the bands cover only part of a built-in standard.

        Examples
        --------
        >>> cells = pd.DataFrame({"county": "a", "age": ["0-64", "65+"]})
        >>> rates = Estimates.from_draws(cells, {"rate": [[0.001, 0.02]] * 2}, method="nuts")
        >>> rates.standardise("age", standard="european_2013").to_frame(per=1000)["estimate"].item()
        4.705
        """
        groups = derived.standardising(self.domains, as_names(column), standard, weights, ages)
        averages = {k: m for k, m in self.measures.items() if not aggregation.is_total(k)}
        if not averages:
            raise SpecificationError("Counts and totals are not standardised. Ask for the rate.")
        found = self._combined(groups, averages, "mean")
        found.method += f", standardised by {' × '.join(as_names(column))}"
        found.is_derived = True
        return found

    def contrast(self, column: str, a: Any, b: Any, kind: str = "ratio") -> "Estimates":
        """The value where ``column`` is ``a``, over or minus that where it is ``b``.

        It is formed draw by draw, so ``exceedance(1)`` of a ratio is the probability of a rise.
        The ``cv`` of a difference is its ``se`` as a share of the two values' average.

        Parameters
        ----------
        column : str
            A key, such as the year or the sex, which the result no longer has.
        kind : {"ratio", "difference"}
        """
        large, first, second = derived.pairs(self.domains, column, a, b)
        measures = {k: derived.contrasted(m, first, second, kind) for k, m in self.measures.items()}
        self._warn_if_independent(self.measures)
        method = f"{self.method}, {kind} of {a} {'to' if kind == derived.RATIO else 'less'} {b}"
        found = Estimates(large, measures, self._n[first] + self._n[second], method)
        found.kinds, found.is_derived = dict.fromkeys(measures, kind), True
        return found

    def annual_change(self, column: str) -> "Estimates":
        """Each area's average change a year, as a share: 0.02 is a rise of 2% a year.

        It is exp(b) − 1, where b is the least-squares slope of the logarithm on ``column``, a key
        of years or dates. Its ``cv`` is that of the ratio of the last year to the first.
        """
        groups = aggregation.Nesting(self.domains, *derived.others(self.domains, [column]), None)
        years = derived.years_of(self.domains[column])
        measures = {k: derived.trend(m, groups, years) for k, m in self.measures.items()}
        self._warn_if_independent(self.measures)
        found = Estimates(
            groups.large, measures, groups.add(self._n), f"{self.method}, annual change"
        )
        found.kinds, found.is_derived = dict.fromkeys(measures, derived.CHANGE), True
        return found

    def scaled(self, per: float | None) -> "Estimates":
        """For tables and pictures: the estimates with their rates and shares per so many."""
        if per is None:
            return self
        if isinstance(per, bool) or not (isinstance(per, Real) and 0 < float(per) < np.inf):
            raise SpecificationError(
                f"per must be a positive number, such as 100_000, not {per!r}."
            )
        if not (names := [name for name in self.measures if self.is_per_person(name)]):
            what = {self.kinds.get(name, name) for name in self.measures}
            raise SpecificationError(
                f"per= is for rates and shares, not for {listing(sorted(what))}."
            )
        found = copy(self)
        found.measures = self.measures | {
            k: derived.multiplied(self.measures[k], per) for k in names
        }
        found.per = per * (self.per or 1)
        return found

    def is_per_person(self, indicator: str) -> bool:
        """Whether ``per`` applies to an indicator."""
        plain = self.kinds.get(indicator) in (None, derived.DIFFERENCE)
        return plain and not aggregation.is_total(indicator)

    def _combined(
        self, groups: aggregation.Nesting, chosen: dict[str, Measure], combine: Any
    ) -> "Estimates":
        for name in chosen:
            if self.kinds.get(name) in (derived.RATIO, derived.CHANGE):
                raise SpecificationError(
                    f"The {self.kinds[name]} of a larger area is no average of those of its parts. "
                    "Aggregate or standardise first, and take it afterwards."
                )
        measures = {
            name: aggregation.aggregated(name, measure, groups, groups.shares(name, combine))
            for name, measure in chosen.items()
        }
        if len(groups.large) < len(groups.small):
            self._warn_if_independent(chosen)
        found = Estimates(groups.large, measures, groups.add(self._n), self.method)
        found.kinds, found.per, found.is_derived = dict(self.kinds), self.per, self.is_derived
        return found

    @staticmethod
    def _warn_if_independent(measures: Mapping[str, Measure]) -> None:
        if any(
            m.draws is None and m.errors is None and m.per_event is None for m in measures.values()
        ):
            warn(
                "These estimates have no draws or bootstrap errors, so the combined se takes the "
                "domains' errors to be independent. It is wrong if they share coefficients or "
                "clusters: combine a Bayesian or bootstrapped fit, or estimate the larger areas "
                "directly."
            )

    def benchmark(
        self,
        target: "float | Mapping[str, float] | pd.DataFrame | Estimates",
        *,
        by: str | list[str] | None = None,
        population: pd.DataFrame | None = None,
        weights: str | None = None,
        method: str = "ratio",
        combine: str | Mapping[str, str] | None = None,
    ) -> "Estimates":
        """Adjust the estimates so that they aggregate to trusted figures.

        Each draw is adjusted, so the aggregate takes on the target's standard error, which is zero
        for a plain number. Without draws, the squared adjustment is added to the mean squared
        error (You, Rao and Dick 2004). The new column ``adjustment`` is the change in the
        estimate; an indicator without a target stays as it is.

        Parameters
        ----------
        target : number, dict, DataFrame or Estimates
            A number; ``{indicator: number}``; a table of the ``by`` columns and a column for each
            indicator; or estimates for the larger areas, whose keys are the default ``by``. A
            ``"total"`` can be the target of a ``"mean"``.
        by, population, weights, combine
            As in ``aggregate``.
        method : {"ratio", "difference"}
            Multiply all domains of a larger area by one factor, or add one amount to them.
        """
        if isinstance(target, Estimates):
            by, target = target.keys if by is None else by, target.to_frame()
        groups = self._grouping(by, population, weights)
        measures = dict(self.measures)
        for name, table in aggregation.read_targets(target, self.indicators, as_names(by)).items():
            value, se = aggregation.align_target(table, groups)
            own = name if name in measures else "mean"
            shares = groups.shares(own, combine)
            if own != name and groups.weights is not None and not aggregation.adds_up(own, combine):
                value, se = (part / groups.add(groups.weights) for part in (value, se))
            measures[own] = aggregation.benchmarked(
                own, measures[own], groups, shares, (value, se), method
            )
        change = {k: m.estimate - self.measures[k].estimate for k, m in measures.items()}
        extra = self._extra | {"adjustment": change}
        found = Estimates(self.domains, measures, self._n, f"{self.method}, benchmarked", extra)
        found.kinds = dict(self.kinds)
        return found

    def smooth_variances(
        self,
        formula: str = "~ log(n)",
        *,
        covariates: pd.DataFrame | None = None,
        replace: str = "all",
    ) -> "Estimates":
        """Replace direct variances by a generalised variance function (Wolter 2007, chapter 7).

        log E(se²) = x′β is fitted to the domains with a usable variance, by gamma regression
        weighted by degrees of freedom. A repaired domain loses its ``zero_variance`` flag, so
        that a model can use it, but stays unpublishable.

        Parameters
        ----------
        formula : str
            In terms of ``n``, ``estimate``, the keys, the extra columns and ``covariates``.
        covariates : DataFrame, optional
            A row for each domain, matched by the key columns.
        replace : {"all", "flagged"}
            Smooth every variance, or only repair those that are flagged.
        """
        from bayes_sae.estimates.variance_functions import pooled_correlation, smoothed

        everywhere = choose({"all": True, "flagged": False}, replace, "choice of replace")
        if any(m.draws is not None for m in self.measures.values()):
            raise SpecificationError("Only direct variances are smoothed, not posterior ones.")
        table = self.domains
        if covariates is not None:
            rows = locate(table, covariates, what="the estimates", where="the covariates")
            others = covariates.drop(columns=self.keys).iloc[rows].reset_index(drop=True)
            table = pd.concat([table, others], axis=1)
        measures = {}
        changed: dict[str, dict[str, Any]] = {}
        for name, measure in self.measures.items():
            known = table.assign(n=self._n, estimate=measure.estimate, **self._extra_of(name))
            measures[name], columns = smoothed(name, measure, known, formula, everywhere)
            for column, values in columns.items():
                changed.setdefault(column, {})[name] = values
        found = Estimates(self.domains, measures, self._n, self.method, self._extra | changed)
        for pair, own in self.correlations.items():
            replaced = np.any([changed["smoothed"][name] for name in pair], axis=0)
            found.correlations[pair] = np.where(replaced, pooled_correlation(own, known), own)
        return found

    def to_file(
        self,
        path: str | os.PathLike[str],
        shapes: Any = None,
        *,
        level: float = 0.95,
        max_cv: float = 0.2,
        per: float | None = None,
    ) -> None:
        """Write ``to_frame()`` as ``.csv``, ``.xlsx``, ``.parquet`` or ``.gpkg``, atomically.

        ``shapes`` is a GeoDataFrame with the area's key column. A GeoPackage needs it, and has a
        layer for each indicator; with it, Parquet becomes GeoParquet.
        """
        table = self.to_frame(level, max_cv, per=per)
        export.write_table(export.with_shapes(table, self.keys, shapes, path), path)

    def _chosen(self, indicators: Any) -> dict[str, Measure]:
        names = as_names(indicators) or self.indicators
        return {name: choose(self.measures, name, "indicator") for name in names}

    def _grouping(self, by: Any, population: Any, weights: str | None) -> aggregation.Nesting:
        columns = {k: v for k, v in self._extra.items() if not isinstance(v, Mapping)}
        return aggregation.Nesting.of(self.domains, columns, as_names(by), population, weights)

    def _extra_of(self, indicator: str) -> dict[str, Any]:
        picked = {
            column: values.get(indicator, np.nan) if isinstance(values, Mapping) else values
            for column, values in self._extra.items()
        }
        return {k: np.broadcast_to(v, len(self.domains)) for k, v in picked.items()}

    def stack(self, columns: Mapping[str, Mapping[str, Any]]) -> pd.DataFrame:
        parts = [
            pd.concat([self.domains, pd.DataFrame({"indicator": name, **values})], axis=1)
            for name, values in columns.items()
        ]
        return pd.concat(parts, ignore_index=True)

    def _title(self) -> str:
        by = f" by {' × '.join(map(str, self.keys))}" if self.keys else ""
        domains = plural(len(self.domains), "domain")
        return f"Estimates ({self.method}) of {', '.join(self.indicators)} for {domains}{by}"

    def __repr__(self) -> str:
        return text_table(self._title(), self.to_frame())

    def _repr_html_(self) -> str:
        return html_table(self._title(), self.to_frame())


def _check_level(level: Any) -> None:
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise SpecificationError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")


def _counts(n: np.ndarray) -> Any:
    if (n != np.round(n))[~np.isnan(n)].any():
        return n
    return pd.array(n, dtype="Int64") if np.isnan(n).any() else n.astype(np.int64)


def _vector(values: Any, size: int, what: str) -> np.ndarray:
    if isinstance(values, pd.Series | pd.api.extensions.ExtensionArray):
        values = values.to_numpy(dtype=float, na_value=np.nan)
    array = np.asarray(values, dtype=float)
    if array.shape not in ((), (size,)):
        raise SpecificationError(f"{what} has shape {array.shape}, for {plural(size, 'domain')}.")
    return np.broadcast_to(array, size).copy()


def _matrix(values: Any, size: int, name: str) -> np.ndarray:
    array = np.asarray(values)
    if array.ndim != 2 or array.shape[1] != size or not len(array):
        raise SpecificationError(
            f"{name!r} needs a row for each replicate and a column for each of "
            f"{plural(size, 'domain')}, but has shape {array.shape}."
        )
    return array if array.dtype.kind == "f" else array.astype(float)
