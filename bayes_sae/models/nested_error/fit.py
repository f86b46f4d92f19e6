"""What every fit of the nested-error model shares, Bayesian or classical."""

from __future__ import annotations

import inspect
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from bayes_sae.census.covariates import compare_covariates
from bayes_sae.census.lines import Lines
from bayes_sae.data.columns import domains
from bayes_sae.errors import SpecificationError, listing, suggestion, warn
from bayes_sae.estimates import Estimates
from bayes_sae.frequentist.nested_error.sample import Grouping
from bayes_sae.models.base import Fit
from bayes_sae.models.nested_error import misfit
from bayes_sae.models.nested_error.misfit import SurveyUnits
from bayes_sae.models.nested_error.requests import CensusRequest, MeansRequest, RowsRequest, Running

if TYPE_CHECKING:
    from bayes_sae.models.nested_error.model import NestedError  # noqa: F401


@dataclass(repr=False, eq=False, kw_only=True)
class NestedErrorFit(Fit["NestedError"]):
    """A fitted nested-error model."""

    @classmethod
    @abstractmethod
    def predictors(cls, method: str) -> Mapping[str, Callable[..., Any]]:
        """Under "census" and "means", a function of the fit, the request and its own options."""

    @abstractmethod
    def _survey_units(self) -> SurveyUnits:
        """What the fit predicts for the sampled units themselves."""

    @property
    @abstractmethod
    def uses_weights(self) -> bool:
        """Whether survey weights entered the fit."""

    @abstractmethod
    def _variances(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Draws of β, and of the variances of areas' effects, of all effects, and of errors."""

    def _explained(self) -> dict[str, np.ndarray]:
        coefficients, of_areas, of_effects, of_errors = self._variances()
        fixed = self.model.matrix @ coefficients.T + self.model.offset[:, None]
        areas = Grouping(domains(self.model.survey, self.model.area)[1])
        units, means = fixed.var(axis=0), areas.mean(fixed).var(axis=0)
        return super()._explained() | {
            "unit": units / (units + of_effects + of_errors),
            "area": means / np.maximum(means + of_areas, 1e-300),
        }

    def _freedom(self) -> np.ndarray:
        x, found = self.model.matrix, np.full(self.model.matrix.shape[1], np.nan)
        groupings = [domains(self.model.survey, t.on)[1] for t in self.model.terms if t.on]
        used = 0
        for codes in [*sorted(groupings, key=np.max), np.arange(len(x))]:
            first = np.unique(codes, return_index=True)[1][codes]
            own = np.isnan(found) & (np.abs(x - x[first]).max(axis=0) <= 1e-12 * np.abs(x).max(0))
            found[own], used = max(codes.max() + 1 - used - own.sum(), 1), codes.max() + 1
        # A slope that varies is known only as well as its levels tell.
        for term in self.model.terms:
            names = {name for axis in term.axes if axis.is_copies for name in axis.ids}
            varies = np.isin(self.model.design.names, list(names))
            found[varies] = np.minimum(found[varies], max(len(term.levels) - 1, 1))
        return found

    @cached_property
    def survey_units(self) -> SurveyUnits:
        return self._survey_units()

    def estimates(
        self,
        census: Any = None,
        *,
        means: pd.DataFrame | None = None,
        size: str | None = None,
        indicators: Any = None,
        poverty_line: Any = None,
        by: Any = None,
        weights: str | None = None,
        count: str | None = None,
        add_sample: bool | pd.DataFrame | Literal["matched"] | None = None,
        read_options: Mapping[str, Any] | None = None,
        seed: int | None = None,
        scheduler: Any = None,
        progress: bool | None = None,
        **options: Any,
    ) -> Any:
        """Indicators of each domain, from a census or from population means of the covariates.

        Given neither, the data's rows without a response are taken as the rest of the population.

        Parameters
        ----------
        census : DataFrame or path
            A table, a CSV, Stata or Parquet file, or a folder of them, in any row order.
        means : DataFrame
            One row for each area, with the population mean of each term under the name of its
            coefficient. It gives ``"mean"`` and ``"total"`` of an untransformed response.
        size : str, optional
            The column of ``means`` with population sizes, for the finite population correction.
        indicators : list, optional
            ``"mean"`` (the default), ``"total"``, ``"headcount"``, ``"gap"``, ``"severity"``,
            ``"gini"``, ``"median"``, ``"quantile_0.1"`` and so on, ``"quintile_share_ratio"``,
            ``"theil"``, ``"mean_log_deviation"``, or functions.
        poverty_line : float, str, list or dict, optional
            A number, a column of the census, or ``"60% of median"``, a share of each draw's own
            national median. With a list of lines, or a dict of them by name, an indicator's name
            ends with its line: ``headcount_950``.
        by : str, list or dict, optional
            Columns of the census or the model's ``covariates`` that define a domain;
            ``[]`` is the whole census. A dict of such levels
            gives a dict of estimates.
        weights, count : str, optional
            Columns of the census: a unit's weight (its household size), and the number of units
            that a row stands for.
        add_sample : bool, DataFrame or "matched", optional
            True if the census holds only the units that were not sampled; the sampled values are
            then added as observed. Columns named by ``by``, ``weights`` and ``poverty_line`` are
            read from the model's table, or from the survey if that is given here.
            ``"matched"`` if the census holds the sampled units too: each then replaces a record
            with its area and covariates. False predicts every record, and is the default unless
            the model is ``matched``.
        read_options : dict, optional
            Options of `read_table` for a census in files, such as ``{"missing": [-99]}``.
        seed : int, optional
            The fit's own seed, unless given.
        scheduler, progress : optional
            ``"threads"``, ``"serial"``, ``"processes"``, or a Dask client or address; and whether
            to show a progress bar. Neither changes the result.
        **options
            After a Bayesian fit, ``draws``: how many of its draws to use (1,000 for a census).
            After a classical fit, ``replicates`` (200), and ``mse``: ``"analytic"`` (the default
            with ``means``), ``"jackknife"`` (with ``means``), ``"bootstrap"`` (the default with a
            census) or ``"none"``.
            With slopes, smooths or structured effects, ``mse`` is ``"simulated"`` or ``"none"``.
            ``simulations`` (50) serves EB indicators that have no closed form. After ``"ell"`` and
            ``"survey_regression"``, ``replicates`` and ``residuals="normal"`` or ``"empirical"``.

        Returns
        -------
        Estimates, or a dict of them
        """
        running = self._running(seed, scheduler, progress)
        engine = {
            "poverty_line": poverty_line,
            "weights": weights,
            "count": count,
            "read_options": read_options,
        }
        request: CensusRequest | MeansRequest
        if means is None:
            if size is not None:
                raise SpecificationError("size= names a column of means=, which was not given.")
            source = "census"
            request = CensusRequest.of(
                self.model, census, by, indicators, add_sample, engine, running
            )
        else:
            given = {"census": census, "by": by, **engine}
            stray = [name for name, value in given.items() if value is not None]
            if stray := stray + ["add_sample"] * (
                add_sample is not False and add_sample is not None
            ):
                raise SpecificationError(
                    f"means= gives the mean or total of whole areas, and cannot go with "
                    f"{listing(stray)}. Give census= instead, or leave these out."
                )
            source = "means"
            request = MeansRequest.of(self.model, means, size, indicators, running)
        result = self._predict(source, request, options)
        if isinstance(request, CensusRequest):
            lines, units = request.engine["poverty_line"], self.survey_units
            table = misfit.misfit_table(self.model, units, request.indicators, lines)
            levels = list(result.values()) if isinstance(result, dict) else [result]
            cautions = misfit.complaints(self.model, units, table, levels)
            for each in levels:
                each.lines, each.cautions = lines if lines.lines else None, cautions
            for caution in cautions:
                warn(caution)
        return result

    def predict(self, rows: pd.DataFrame, *, seed: int | None = None, **options: Any) -> Estimates:
        """Each new unit's conditional mean, on the scale of the response; see `Fit.predict`.

        Its interval is for that mean, and not for the unit's own value. The options are those of
        `estimates` for a census.
        """
        request = RowsRequest.for_rows(self.model, rows, self._running(seed, None, None))
        return self._predict("census", request, options)

    def misfit(self, poverty_line: Any = misfit.DEFAULT_LINE) -> pd.DataFrame:
        """The survey's own headcount, gap and mean, beside what the model predicts for its units.

        There is a row for ``"all"`` units, and one for each fifth of them by x·β, the poorest
        first. ``difference`` is the bias to expect in a census, and ``se`` its chance variation.
        """
        lines = Lines.of(poverty_line)
        wanted = lines.indicators(["headcount", "gap", "mean"])
        return misfit.misfit_table(self.model, self.survey_units, wanted, lines)

    def test_weights(self, weights: str | None = None) -> pd.Series:
        """Test whether survey weights are informative: related to the response, given the model.

        A small ``p_value`` means that the fit needs them (Pfeffermann and Sverchkov 1999). The
        test compares units of the same area, so it cannot see how the areas were chosen.

        Parameters
        ----------
        weights : str, optional
            A column of the survey, if not the model's own weights.
        """
        if (column := weights or self.model.weights) is None:
            raise SpecificationError("The model has no weights. Name their column.")
        return misfit.weights_test(self.model, self.survey_units, column)

    def warn_of_ignored_weights(self) -> None:
        """Point out informative weights that the fit did not use."""
        for column in [] if self.uses_weights else misfit.likely_weights(self.model):
            if (p := self.test_weights(column)["p_value"]) < misfit.LEVEL:
                warn(
                    f"The fit ignores {column!r}. If those are survey weights, they are "
                    f"informative (p = {p:.1g}): who was sampled depends on the response, so the "
                    f"estimates are biased. Give weights={column!r}, and fit by 'nuts' or "
                    "'census_eb'."
                )

    def _running(self, seed: int | None, scheduler: Any, progress: bool | None) -> Running:
        if seed is not None and not (pd.api.types.is_integer(seed) and seed >= 0):
            raise SpecificationError(f"seed must be a whole number from 0 up, not {seed!r}.")
        return Running(self.seed if seed is None else int(seed), scheduler, progress)

    def _predict(self, source: str, request: Any, options: dict[str, Any]) -> Any:
        predict = self.predictors(self.method)[source]
        known = list(inspect.signature(predict).parameters)[2:]
        for name in options:
            if name not in known:
                raise SpecificationError(
                    f"After method={self.method!r}, estimates({source}=...) has no option "
                    f"{name!r}. {suggestion(name, known)}"
                )
        return predict(self, request, **options)

    def compare_covariates(
        self,
        census: Any,
        *,
        weights: str | None = None,
        count: str | None = None,
        read_options: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """Means, SDs and category shares of the covariates in the survey and in the census.

        A covariate marked ``differs`` may have been asked or coded differently in the two, which
        would bias every estimate (Haslett, Isidro and Jones 2010). The arguments are those of
        `estimates`; the survey's side uses the model's weights.
        """
        return compare_covariates(
            self.model.design,
            self.model.survey,
            census,
            survey_weights=self.model.weights,
            weights=weights,
            count=count,
            covariates=self.model.area_tables,
            read_options=read_options,
        )
