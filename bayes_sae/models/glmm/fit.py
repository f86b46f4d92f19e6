"""Rates and counts from a fitted GLMM."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayes_sae.data.columns import numbers, require_columns
from bayes_sae.errors import SpecificationError, listing
from bayes_sae.estimates import Estimates
from bayes_sae.estimates.measure import check_size
from bayes_sae.models.bayesian import BayesianFit
from bayes_sae.models.glmm.domains import Domains, Names, default_keys, indicator_names, labelled
from bayes_sae.models.prediction import NEW_ROWS, generator, linear_draws, row_keys
from bayes_sae.numerics.expression import linear, selection

if TYPE_CHECKING:
    from bayes_sae.bayes.posterior import Posterior
    from bayes_sae.models.glmm.census import ModelDraws
    from bayes_sae.models.glmm.model import GLMM

_BATCH = 2_000


class CountEstimates(ABC):
    """The ``estimates`` of a fit that can predict new rows."""

    model: "GLMM"
    method: str
    seed: int

    @abstractmethod
    def _own_estimates(self, domains: Domains) -> Estimates:
        """For domains made of the model's own rows."""

    @abstractmethod
    def _model_draws(self, draws: int | None, seed: int) -> "ModelDraws":
        """What a census is predicted from."""

    @abstractmethod
    def _posterior_draws(self, rng: np.random.Generator) -> "Posterior":
        """What new rows are predicted from."""

    def predict(
        self,
        rows: pd.DataFrame,
        *,
        indicators: Names = None,
        predictive: bool = False,
        seed: int | None = None,
    ) -> Estimates:
        """Rates or counts of new rows: one for each, in the order given.

        Parameters
        ----------
        rows : DataFrame
            New covariates, areas or periods. A rate needs no exposure or trials; a count does.
        indicators, predictive, seed
            As for `estimates`. With ``predictive``, intervals are for the count that will be
            observed, and not for its expected value.
        """
        model, family, rng = self.model, self.model.response_family, generator(self.seed, seed)
        keys, names = row_keys(rows, default_keys(model)), indicator_names(model, indicators)
        sizes, column = np.ones(len(rows)), model.size_column
        if column and (predictive or names != ["rate"] or not family.proportional):
            require_columns(rows, column, what=NEW_ROWS)
            rules = {"minimum": 0, "positive": "rate" in names, "whole": family.bounded}
            sizes = numbers(rows, column, area=model.area, **rules)  # type: ignore[arg-type]
        design, posterior = model.design, self._posterior_draws(rng)
        fixed = design.build(rows, what=NEW_ROWS), design.offset(rows, what=NEW_ROWS)
        eta, values = linear_draws(posterior, model.terms, rows, *fixed, rng), posterior.values
        counts = (
            family.draw(rng, eta, sizes, values) if predictive else family.mean(eta, sizes, values)
        )
        draws = {name: counts / sizes if name == "rate" else counts for name in names}
        return labelled(model, Estimates.from_draws(keys, draws, method=self.method))

    def estimates(
        self,
        *,
        indicators: Names = None,
        by: Any = None,
        census: Any = None,
        count: str | None = None,
        weights: str | None = None,
        predictive: bool = False,
        draws: int | None = None,
        read_options: Mapping[str, Any] | None = None,
        seed: int | None = None,
        scheduler: Any = None,
        progress: bool | None = None,
    ) -> Any:
        """Smoothed rates or expected counts, over the model's own rows or over a census.

        With a census this is multilevel regression with post-stratification (Gelman and Little
        1997). Without one, a survey's areas are averaged over their sampled rows only, by the
        model's weights if it has any.

        Parameters
        ----------
        indicators : str or list of str, optional
            ``"count"`` is the expected count, summed over a domain's rows; ``"rate"`` divides it
            by their exposure or trials, and ``"mean"`` by their number. The default is the rate
            if there is one, the mean for the Bernoulli family, and else the count.
        by : str, list or dict, optional
            Columns of the census, or else of the model's table; ``[]`` is everything. The
            default is the area, with any period or outcome. With a census, a dict of such levels
            gives a dict of estimates.
        census : DataFrame or path, optional
            Units or cells, with the model's covariates, effect columns and exposure or trials.
        count, weights : str, optional
            Columns of the census: the whole number of units that a row stands for, and the weight
            of a unit. Give fractional cell sizes as ``weights``.
        predictive : bool
            Estimate what the census's units actually have, with their own chance variation, and
            not its expected value. Intervals then widen where a population is small.
        draws : int, optional
            Use only so many draws for the census.
        read_options : dict, optional
            For reading a CSV or Stata census.
        seed : int, optional
            The fit's own seed, unless given.
        scheduler, progress : optional
            ``"threads"``, ``"serial"``, ``"processes"``, or a Dask client or address; and whether
            to show a progress bar. Neither changes the result.

        Returns
        -------
        Estimates, or a dict of them
        """
        reading = {"count": count, "weights": weights, "read_options": read_options}
        if census is None:
            given = reading | {"draws": draws, "predictive": predictive or None}
            if stray := [name for name, value in given.items() if value is not None]:
                raise SpecificationError(f"{listing(stray)} can be used only with census=.")
            return labelled(self.model, self._own_estimates(Domains.of(self.model, by, indicators)))
        from bayes_sae.models.glmm.census import post_stratify

        if seed is not None and not (pd.api.types.is_integer(seed) and seed >= 0):
            raise SpecificationError(f"seed must be a whole number from 0 up, not {seed!r}.")
        seed = self.seed if seed is None else int(seed)
        found = post_stratify(
            self.model,
            self._model_draws(draws, seed),
            census,
            indicators=indicators,
            by=by,
            predictive=predictive,
            method=self.method,
            seed=seed,
            scheduler=scheduler,
            progress=progress,
            **reading,
        )
        return labelled(self.model, found)


def domain_estimates(
    model: "GLMM", posterior: "Posterior", domains: Domains, method: str
) -> Estimates:
    check_size(posterior.n_draws, len(domains.keys), len(domains.factors))
    expected = np.zeros((posterior.n_draws, len(domains.keys)))
    for first in range(0, len(domains.index), _BATCH):
        rows = slice(first, first + _BATCH)
        eta = posterior.eta(model.latent, rows)
        mean = model.response_family.mean(eta, domains.sizes[rows], posterior.values)
        touched, within = np.unique(domains.index[rows], return_inverse=True)
        adder = selection(within, len(touched)).T
        expected[:, touched] += linear(adder, mean * domains.weights[rows])
    draws = {name: expected * factor for name, factor in domains.factors.items()}
    return Estimates.from_draws(domains.keys, draws, n=domains.n, method=method)


def census_draws(model: "GLMM", posterior: "Posterior", draws: int | None) -> "ModelDraws":
    from bayes_sae.models.census_effects import census_effects, spaced_draws
    from bayes_sae.models.glmm.census import ModelDraws

    chosen = posterior.at(spaced_draws(posterior.n_draws, draws))
    return ModelDraws(
        chosen.coefficients,
        census_effects(model.terms, chosen.effects, chosen.values),
        {p.name: chosen.values[p.name][:, 0] for p in model.response_family.parameters},
    )


@dataclass(repr=False, eq=False, kw_only=True)
class GLMMFit(CountEstimates, BayesianFit["GLMM"]):
    """A `GLMM` with posterior draws."""

    def _own_estimates(self, domains: Domains) -> Estimates:
        return domain_estimates(self.model, self.posterior, domains, self.method)

    def _posterior_draws(self, rng: np.random.Generator) -> "Posterior":
        return self.posterior

    def _model_draws(self, draws: int | None, seed: int) -> "ModelDraws":
        return census_draws(self.model, self.posterior, draws)

    def _observation_residuals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        likelihood, family, posterior = (
            self.model.likelihood,
            self.model.response_family,
            self.posterior,
        )
        moments = []
        for first in range(0, len(likelihood.rows), _BATCH):
            part = slice(first, first + _BATCH)
            eta = posterior.eta(self.model.latent, likelihood.rows[part])
            given = eta, likelihood.sizes[part], posterior.values
            moments.append([family.mean(*given).mean(axis=0), family.variance(*given).mean(axis=0)])
        fitted, variance = np.hstack(moments)
        return fitted, likelihood.observed - fitted, np.sqrt(variance)
