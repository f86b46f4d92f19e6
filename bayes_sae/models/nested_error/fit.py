"""What every fit of the nested-error model shares, Bayesian or classical."""

from __future__ import annotations

import inspect
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayes_sae.census.covariates import compare_covariates
from bayes_sae.errors import SpecificationError, listing, suggestion
from bayes_sae.models.base import Fit
from bayes_sae.models.nested_error.requests import CensusRequest, MeansRequest, Running

if TYPE_CHECKING:
    from bayes_sae.models.nested_error.model import NestedError  # noqa: F401


@dataclass(repr=False, eq=False, kw_only=True)
class NestedErrorFit(Fit["NestedError"]):
    """A fitted nested-error model."""

    @classmethod
    @abstractmethod
    def predictors(cls, method: str) -> Mapping[str, Callable[..., Any]]:
        """Under "census" and "means", a function of the fit, the request and its own options."""

    def estimates(
        self,
        census: Any = None,
        *,
        means: pd.DataFrame | None = None,
        size: str | None = None,
        indicators: Any = None,
        poverty_line: float | str | None = None,
        by: Any = None,
        weights: str | None = None,
        count: str | None = None,
        add_sample: bool | pd.DataFrame = False,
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
            ``"gini"``, ``"median"``, ``"quantile_0.1"`` and so on, or functions.
        poverty_line : float or str, optional
            A number, or a column of the census.
        by : str, list or dict, optional
            The columns that define a domain; ``[]`` is the whole census. A dict of such levels
            gives a dict of estimates.
        weights, count : str, optional
            Columns of the census: a unit's weight (its household size), and the number of units
            that a row stands for.
        add_sample : bool or DataFrame
            True if the census holds only the units that were not sampled; the sampled values are
            then added as observed. Give the survey table itself if ``by``, ``weights`` or
            ``poverty_line`` names columns that the model does not use.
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
            with ``means``), ``"bootstrap"`` (the default with a census) or ``"none"``.
            ``simulations`` (50) serves EB indicators that have no closed form. After ``"ell"`` and
            ``"survey_regression"``, ``replicates`` and ``residuals="normal"`` or ``"empirical"``.

        Returns
        -------
        Estimates, or a dict of them
        """
        if seed is not None and not (pd.api.types.is_integer(seed) and seed >= 0):
            raise SpecificationError(f"seed must be a whole number from 0 up, not {seed!r}.")
        running = Running(self.seed if seed is None else int(seed), scheduler, progress)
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
            if stray := stray + ["add_sample"] * (add_sample is not False):
                raise SpecificationError(
                    f"means= gives the mean or total of whole areas, and cannot go with "
                    f"{listing(stray)}. Give census= instead, or leave these out."
                )
            source = "means"
            request = MeansRequest.of(self.model, means, size, indicators, running)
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
            read_options=read_options,
        )
