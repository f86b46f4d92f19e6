"""Area estimates from the posterior draws of a Fay–Herriot model."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import linalg

from bayes_sae.estimates import Estimates, check_size
from bayes_sae.estimates.measure import room_for
from bayes_sae.models.bayesian import BayesianFit
from bayes_sae.models.fay_herriot.results import finished
from bayes_sae.models.fay_herriot.shares import finite_shares
from bayes_sae.models.prediction import NEW_ROWS, generator, linear_draws, row_keys
from bayes_sae.models.responses import stacked_rows

if TYPE_CHECKING:
    from bayes_sae.models.fay_herriot.likelihood import DirectLikelihood
    from bayes_sae.models.fay_herriot.model import FayHerriot  # noqa: F401

_DRAWS_AT_ONCE = 100


@dataclass(repr=False, eq=False, kw_only=True)
class FayHerriotFit(BayesianFit["FayHerriot"]):
    """A `FayHerriot` model with posterior draws."""

    @property
    def likelihood(self) -> "DirectLikelihood":
        return self.model.latent.likelihood

    def estimates(
        self, *, by: str | list[str] | None = None, weights: str | None = None
    ) -> Estimates:
        """Posterior means and SDs on the scale of the direct estimates.

        Where sampling variances are modelled, ``sampling_se`` is the model's own standard error of
        each direct estimate, after any transform. With several responses, ``n`` is the largest of
        theirs, and ``observed`` says which have a direct estimate.

        Parameters
        ----------
        by : str or list, optional
            Columns of the model's table that define larger areas; ``[]`` is everything.
        weights : str, optional
            Its column of population sizes, by which their means are weighted.
        """
        model, likelihood = self.model, self.likelihood
        keys, each = model.seen.keys, model.outcomes
        check_size(self.posterior.n_draws, len(keys), len(each))
        truth = self._true_values()
        if not np.isnan((seen := model.seen).size).all():
            n = np.where(np.isnan(seen.n), seen.n_effective, seen.n)
            truth = finite_shares(truth, seen.direct, n, seen.size, generator(self.seed, None))
        extra: dict[str, object] = {}
        if likelihood.estimated is not None:
            extra["sampling_se"] = moderated = np.full(len(keys), np.nan)
            scales = likelihood.error_scale(self.posterior.values)
            moderated[likelihood.rows] = np.atleast_2d(scales).mean(axis=0)
        if len(each) > 1:
            extra["observed"] = {name: seen.sampled for name, seen in each.items()}
        found = Estimates.from_draws(
            keys,
            dict(zip(each, np.hsplit(truth, len(each)), strict=True)),
            n=np.max([seen.n for seen in each.values()], axis=0),
            method=f"Fay–Herriot, {self.method}",
            extra=extra,
        )
        return finished(model, found, by, weights)

    def _true_values(self) -> np.ndarray:
        """Made a few draws at a time, so that a large map has no second copy."""
        count, likelihood, latent = self.posterior.n_draws, self.likelihood, self.model.latent
        truth = np.empty(0)
        for start in range(0, count, _DRAWS_AT_ONCE):
            draws = slice(start, start + _DRAWS_AT_ONCE)
            part = likelihood.transform.inverse(
                likelihood.mean(self.posterior.at(draws).eta(latent))
            )
            if not start:
                with np.errstate(all="ignore"):
                    truth = room_for(count, part)
            truth[draws] = part
        return truth

    def predict(self, rows: pd.DataFrame, *, seed: int | None = None) -> Estimates:
        """The true values of new rows, on the scale of the direct estimates; see `Fit.predict`."""
        model, likelihood, names = self.model, self.likelihood, list(self.model.outcomes)
        keys = row_keys(rows, [model.area, *model.by])
        matrices = (seen.design.build(rows, what=NEW_ROWS) for seen in model.outcomes.values())
        offset = model.design.offset(rows, what=NEW_ROWS)
        eta = linear_draws(
            self.posterior,
            self.fitted_terms(),
            stacked_rows(rows, names) if model.outcome_keys else rows,
            linalg.block_diag(*matrices),
            None if offset is None else np.tile(offset, len(names)),
            generator(self.seed, seed),
        )
        truth = np.hsplit(likelihood.transform.inverse(likelihood.mean(eta)), len(names))
        draws = dict(zip(names, truth, strict=True))
        return Estimates.from_draws(keys, draws, method=f"Fay–Herriot, {self.method}")

    def _observation_residuals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        likelihood, posterior = self.likelihood, self.posterior
        fitted = likelihood.mean(posterior.eta(self.model.latent, likelihood.rows)).mean(axis=0)
        if self.model.likelihood == "binomial":
            spread = np.sqrt(fitted * (1 - fitted) / self.model.seen.n_effective[likelihood.rows])
        else:
            spread = np.atleast_2d(likelihood.error_scale(posterior.values)).mean(axis=0)
        return fitted, likelihood.response - fitted, spread

    def _explained(self) -> dict[str, np.ndarray]:
        return super()._explained() | self.model.explained()

    def _keys(self) -> pd.DataFrame:
        model = self.model
        return pd.DataFrame(model.observations()[[model.area, *model.by, *model.outcome_keys]])
