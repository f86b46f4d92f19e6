"""A sample survey and its design-based estimators."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.data.columns import numbers, require_columns
from bayes_sae.data.design import formula_columns
from bayes_sae.errors import DataError, SpecificationError, choose, listing, plural, warn
from bayes_sae.estimates import Estimates
from bayes_sae.estimates.indicators import resolve_indicators
from bayes_sae.estimates.keys import as_names, labels
from bayes_sae.estimates.measure import Scale
from bayes_sae.survey import indirect, inequality, statistics
from bayes_sae.survey.design import build_variance
from bayes_sae.survey.direct import as_indicator, design_based, interval_scale
from bayes_sae.survey.sample import DomainSample
from bayes_sae.survey.selection import Rows
from bayes_sae.survey.stages import first_stage
from bayes_sae.survey.statistics import Statistic, divide

Columns = str | Sequence[str] | None


class Survey:
    """Survey microdata, and how they were sampled (Särndal, Swensson and Wretman 1992).

    Parameters
    ----------
    data : DataFrame
        A row for each sampled unit.
    weights : str
        The column of sampling weights. A row of weight zero belongs to no domain.
    strata, psu : str or list, optional
        The strata, and the primary sampling units (clusters) within them. A list of columns forms
        one id. With ``stages``, a list of lists gives the strata of each stage.
    stages : list, optional
        In place of ``psu``, the id of each stage's sampling unit, as ``["village", "household"]``.
    fpc : str or list, optional
        The column with each stratum's number of primary units, or the share of them sampled. With
        ``stages``, a list has one for each stage.
    single_cluster : {"centre", "average", "certainty"}, optional
        The treatment of strata with one primary unit, which are otherwise an error.
    variance : str
        ``"linearised"``; ``"weights_only"``, for Σ w(w − 1)y²; ``"horvitz_thompson"`` or
        ``"yates_grundy"`` with joint probabilities; or ``"jackknife"``, ``"bootstrap"``, ``"brr"``
        or ``"successive_differences"`` with replicate weights.
    replicate_weights : list of str, or str, optional
        Columns of complete weights, not multipliers; or the start of their numbered names.
    replicate_scale : float or list, optional
        c in Σ c (θᵣ − θ)², if not (R − 1)/R for the jackknife, 4/R for successive differences
        or 1/R for the others.
    fay : float, optional
        For Fay's variant of ``"brr"``, the factor ρ on the half left out: c is 1/(R (1 − ρ)²).
    joint_probabilities : matrix, optional
        The probability of sampling each pair of rows: an array in their order, or a DataFrame
        labelled by their index.
    subpopulation : str or dict, optional
        The rows to estimate for: a column of true and false, or ``{column: value or values}``.
        The other rows still count in the design, and may lack weights and responses.
    missing : {"refuse", "omit"}
        Whether a row that lacks an item in use is an error, or is outside the subpopulation.

    Examples
    --------
    >>> homes = pd.DataFrame({"town": list("aabb"), "income": [2, 6, 3, 9], "w": [3, 1, 2, 2]})
    >>> Survey(homes, weights="w").direct("income", by="town").to_frame()["estimate"].tolist()
    [3.0, 6.0]
    """

    def __init__(
        self,
        data: pd.DataFrame,
        *,
        weights: str,
        strata: str | Sequence[str | Sequence[str]] | None = None,
        psu: Columns = None,
        stages: Sequence[str | Sequence[str]] | None = None,
        fpc: Columns = None,
        single_cluster: str | None = None,
        variance: str = "linearised",
        replicate_weights: Columns = None,
        replicate_scale: float | Sequence[float] | None = None,
        fay: float | None = None,
        joint_probabilities: Any = None,
        subpopulation: str | Mapping[str, Any] | None = None,
        missing: str = "refuse",
    ) -> None:
        require_columns(data, [weights])
        self._rows = rows = Rows.of(pd.DataFrame(data).copy(), weights, subpopulation, missing)
        self._variance_name, self._weights = variance, weights
        self._variance = build_variance(
            variance,
            rows.data,
            rows.weights,
            strata=strata,
            psu=psu,
            stages=stages,
            fpc=fpc,
            single_cluster=single_cluster,
            replicate_weights=replicate_weights,
            replicate_scale=replicate_scale,
            fay=fay,
            joint_probabilities=joint_probabilities,
        )
        self._primary_units = first_stage(rows.data, strata, psu, stages).cluster.max() + 1

    def validate(
        self,
        candidates: Mapping[str, Callable[[pd.DataFrame], Any]],
        response: str,
        by: Columns,
        *,
        indicator: str = "mean",
        poverty_line: float | str | None = None,
        folds: int | None = None,
        seed: int = 0,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Estimate the real error of any estimators of the areas, from this survey alone.

        Each fold hides some areas whole, and part of the clusters of all others. A candidate is
        fitted to the rest, and scored against the direct estimates of what was hidden, less their
        own noise. So area-level and unit-level models are compared on one scale. The figures are
        a little pessimistic, as the fits have less data, and noisy: mind the standard errors.

        Parameters
        ----------
        candidates : dict
            Functions by name. Each takes the survey's remaining rows, whose weights are scaled up
            within each area, and returns `Estimates` of all the areas.
        response, by, poverty_line
            As for `direct`.
        indicator : {"mean", "headcount", "gap", "severity"}
        folds : int, optional
            By default 12, or one for each area if they are fewer.
        seed : int

        Returns
        -------
        DataFrame
            The best candidate first: its ``rmse`` over all areas, and the ``claimed_rmse`` of its
            own standard errors; the ``coverage`` of 95% intervals that these imply for normal
            errors; its ``bias``; ``rmse_sampled`` and ``rmse_unsampled``; and the ``mse`` and its
            excess over the best, ``mse_diff``, each with a standard error.
        """
        from bayes_sae.survey.validation import validate

        choose(dict.fromkeys(["mean", "headcount", "gap", "severity"]), indicator, "indicator")
        sample = self._by(by, None, None, response, poverty_line)
        y = numbers(sample.data, response, area=sample.area)
        ((_, values),) = sample.indicator_values(y, indicator, poverty_line)
        return validate(sample, indicator, values, self._weights, candidates, folds, seed, progress)

    def direct(
        self,
        response: str,
        by: Columns = None,
        *,
        indicators: Any = "mean",
        poverty_line: float | str | None = None,
        estimator: str = "hajek",
        population: pd.DataFrame | None = None,
        size: str | None = None,
    ) -> Estimates:
        """Estimate each domain from its own sample.

        Parameters
        ----------
        response : str
            A column of numbers. The mean of a 0/1 column is a proportion.
        by : str or list, optional
            The columns that define the domains. The default is the whole population.
        indicators : str or list
            Of ``"mean"``, ``"total"``, ``"headcount"``, ``"gap"``, ``"severity"``, ``"median"``,
            other quantiles such as ``"quantile_0.1"``, ``"gini"``, ``"quintile_share_ratio"``,
            ``"theil"`` and ``"mean_log_deviation"``.
        poverty_line : float or str, optional
            A number, or a column of each unit's line.
        estimator : {"hajek", "horvitz_thompson"}
            Hájek's mean is Σ w y / Σ w, and its total is N times that (Σ w y if N is unknown).
            The Horvitz–Thompson total is Σ w y, and its mean is that over N.
        population : DataFrame, optional
            The ``by`` columns of every domain; the unsampled ones get ``n`` = 0. Each row stands
            for ``size`` units, and holds their mean of any auxiliary variable.
        size : str, optional
            Its column of population sizes. Leave it out if each row is one unit.

        Returns
        -------
        Estimates
            With the extra columns ``clusters``, ``deff``, ``n_effective``, ``zero_variance``,
            ``df``, ``sum_weights`` and ``n_kish``. Intervals use Student's t on ``df``.
        """
        hajek = choose({"hajek": True, "horvitz_thompson": False}, estimator, "estimator")
        sample = self._by(by, population, size, response, poverty_line)
        layout = sample.codes, sample.count

        def statistic(w: np.ndarray, y: np.ndarray, is_total: bool) -> Statistic:
            if hajek and not (is_total and population is None):
                mean = statistics.ratio(w, y, 1.0, *layout)
                return mean.times(sample.sizes) if is_total else mean
            return as_indicator(statistics.total(w, y, *layout), is_total, sample)

        y = numbers(sample.data, response, area=sample.area)
        values = sample.indicator_values(y, indicators, poverty_line, also=inequality.ESTIMATORS)
        totals = any(indicator.is_total for indicator, _ in values)
        if population is None:
            if totals:
                self._rows.question_rescaling()
        elif not hajek:
            sample.question_weights()
            if omitted := len(sample.omitted):
                warn(
                    f"The Horvitz–Thompson estimator counts the {plural(omitted, 'row')} "
                    "with missing items as zeros. Use estimator='hajek'."
                )
        elif totals:
            self._question_subpopulation(sample)
        return design_based(sample, values, statistic, estimator, bounded=hajek)

    def ratio(
        self,
        response: str,
        auxiliary: str,
        by: Columns = None,
        *,
        population: pd.DataFrame | None = None,
        size: str | None = None,
        indicators: Any = "mean",
        poverty_line: float | str | None = None,
    ) -> Estimates:
        """The ratio estimator X · Σ w y / Σ w x, where X is the known total of ``auxiliary``.

        Without ``population`` it estimates the ratio itself, as the indicator ``"ratio"``. The
        other arguments are those of ``direct``.
        """
        sample = self._by(by, population, size, response, auxiliary, poverty_line)
        y, x = (numbers(sample.data, name, area=sample.area) for name in (response, auxiliary))
        if (zero := (sample.add(sample.weights * x) == 0) & (sample.n > 0)).any():
            raise DataError(
                f"Column {auxiliary!r} adds to zero in {listing(labels(sample.domains[zero]))}, "
                "so there is no ratio. Use the difference or the regression estimator."
            )
        layout = sample.codes, sample.count
        if population is None and indicators == "mean":
            result = sample.nonlinear(lambda w: statistics.ratio(w, y, x, *layout))
            return sample.estimates({"ratio": result}, "ratio", {"ratio": Scale()})
        self._question_subpopulation(sample)
        known = sample.total_of(auxiliary)

        def statistic(w: np.ndarray, y: np.ndarray, is_total: bool) -> Statistic:
            return as_indicator(statistics.ratio(w, y, x, *layout).times(known), is_total, sample)

        values = sample.indicator_values(y, indicators, poverty_line)
        return design_based(sample, values, statistic, "ratio")

    def difference(
        self,
        response: str,
        auxiliary: str,
        by: Columns = None,
        *,
        population: pd.DataFrame,
        size: str | None = None,
        indicators: Any = "mean",
    ) -> Estimates:
        """The difference estimator X + Σ w (y − x), for an ``auxiliary`` in the response's units.

        The indicators are ``"mean"`` and ``"total"``; the other arguments are those of ``direct``.
        """
        sample = self._by(by, population, size, response, auxiliary)
        y, x = (numbers(sample.data, name, area=sample.area) for name in (response, auxiliary))
        known = sample.total_of(auxiliary)
        if any(indicator.needs_line for indicator in resolve_indicators(indicators, 1.0)):
            raise SpecificationError("The difference estimator gives only 'mean' and 'total'.")
        values = sample.indicator_values(y, indicators, None)
        sample.question_weights(roughly=True)

        def statistic(w: np.ndarray, y: np.ndarray, is_total: bool) -> Statistic:
            found = statistics.total(w, y - x, sample.codes, sample.count)
            return as_indicator(replace(found, estimate=found.estimate + known), is_total, sample)

        return design_based(sample, values, statistic, "difference")

    def regression(
        self,
        formula: str,
        by: Columns = None,
        *,
        population: pd.DataFrame,
        size: str | None = None,
        indicators: Any = "mean",
        poverty_line: float | str | None = None,
    ) -> Estimates:
        """The generalised regression (GREG) estimator Σ w y + (X − Σ w x)′B.

        B is fitted to the whole sample. The other arguments are those of ``direct``.
        """
        sample = self._by(by, population, size, poverty_line, formula=formula)
        design = sample.model(formula)
        y, x = design.response, design.matrix
        known = sample.model_totals(design)
        sample.question_weights(roughly=True)

        def statistic(w: np.ndarray, y: np.ndarray, is_total: bool) -> Statistic:
            return as_indicator(
                statistics.regression(w, y, x, sample.codes, known), is_total, sample
            )

        values = sample.indicator_values(y, indicators, poverty_line)
        return design_based(sample, values, statistic, "regression")

    def synthetic(
        self,
        formula: str,
        by: Columns,
        *,
        population: pd.DataFrame,
        size: str | None = None,
        indicators: Any = "mean",
        poverty_line: float | str | None = None,
    ) -> Estimates:
        """The synthetic estimator X′B, for sampled and unsampled domains alike.

        With ``"y ~ C(group)"`` and a population row for each domain and group, it is the
        post-stratified synthetic estimator. The ``se`` includes the average squared bias of the
        domains (Marker 1995). The other arguments are those of ``direct``.
        """
        sample = self._by(by, population, size, poverty_line, formula=formula)
        self._question_subpopulation(sample)
        return self._blend(sample, formula, indicators, poverty_line, indirect.no_share, 1.0)

    def composite(
        self,
        formula: str,
        by: Columns,
        *,
        population: pd.DataFrame,
        size: str | None = None,
        indicators: Any = "mean",
        poverty_line: float | str | None = None,
        method: str = "optimal",
        delta: float = 1.0,
    ) -> Estimates:
        """γ · Hájek + (1 − γ) · synthetic, with γ in the column ``gamma``.

        ``method="optimal"`` takes γ = MSE / (MSE + variance), of the synthetic and the direct
        estimate. ``"sample_size"`` takes γ = min(1, Σ w / (delta · N)) (Drew, Singh and Choudhry
        1982). The other arguments are those of ``synthetic``.
        """
        share = choose(indirect.SHARES, method, "composite method")
        if not (isinstance(delta, Real) and delta > 0):
            raise SpecificationError(f"delta must be a positive number, not {delta!r}.")
        sample = self._by(by, population, size, poverty_line, formula=formula)
        if share is indirect.by_sample_size or self._rows.is_subpopulation:
            sample.question_weights(roughly=True)
        return self._blend(sample, formula, indicators, poverty_line, share, delta)

    def coefficients(self, formula: str) -> pd.DataFrame:
        """Weighted least squares coefficients, with design-based ``se`` (Binder 1983)."""
        sample = self._by(None, None, None, formula=formula)
        design = sample.model(formula)
        y, x = design.response, design.matrix

        def estimator(w: np.ndarray) -> Statistic:
            return statistics.synthetic(w, y, x, sample.codes, np.eye(x.shape[1]))

        se = np.sqrt(sample.variance(estimator))
        columns = {"estimate": estimator(sample.weights).estimate, "se": se}
        return pd.DataFrame(columns, index=pd.Index(design.names, name="parameter"))

    def _by(
        self,
        by: Columns,
        population: pd.DataFrame | None,
        size: str | None,
        *items: Any,
        formula: str | None = None,
    ) -> DomainSample:
        """The rows that have the ``items`` (those that name columns) and the formula's columns."""
        columns = [item for item in items if isinstance(item, str)]
        columns += [] if formula is None else formula_columns(formula, self._rows.data)
        keys = as_names(by)
        return DomainSample(
            self._rows.select(self._variance, keys, columns), keys, population, size
        )

    def _question_subpopulation(self, sample: DomainSample) -> None:
        """The scale of the weights does not matter here, but whose population was given does."""
        if self._rows.is_subpopulation:
            sample.question_weights()

    def _blend(
        self,
        sample: DomainSample,
        formula: str,
        indicators: Any,
        poverty_line: Any,
        share: indirect.Share,
        delta: float,
    ) -> Estimates:
        design = sample.model(formula)
        y, x = design.response, design.matrix
        means = divide(sample.model_totals(design), sample.sizes[:, None])
        results, interval = {}, {}
        for indicator, values in sample.indicator_values(y, indicators, poverty_line):
            found = indirect.blend(sample, values, x, means, share, delta)
            factor = sample.sizes if indicator.is_total else 1.0
            results[indicator.name] = replace(
                found, estimate=found.estimate * factor, variance=found.variance * factor**2
            )
            interval[indicator.name] = interval_scale(indicator, values, bounded=False)
        method = "synthetic" if share is indirect.no_share else "composite"
        return sample.estimates(results, method, interval)

    def __repr__(self) -> str:
        units = plural(len(self._rows.data), "unit")
        clusters = plural(self._primary_units, "primary unit")
        inside = f", for a subpopulation of {self._rows.inside.sum():,}"
        return (
            f"Survey of {units} in {clusters}, with weights that add to "
            f"{self._rows.weights.sum():,.0f} and {self._variance_name} variances"
            + inside
            * self._rows.is_subpopulation
        )
