"""Area estimates from the posterior draws of a Fay–Herriot model."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_sae.estimates import Estimates, check_size
from bayes_sae.models.bayesian import BayesianFit

if TYPE_CHECKING:
    from bayes_sae.models.fay_herriot.likelihood import DirectLikelihood
    from bayes_sae.models.fay_herriot.model import FayHerriot  # noqa: F401


@dataclass(repr=False, eq=False, kw_only=True)
class FayHerriotFit(BayesianFit["FayHerriot"]):
    """A `FayHerriot` model with posterior draws."""

    @property
    def likelihood(self) -> "DirectLikelihood":
        return self.model.latent.likelihood

    def estimates(self) -> Estimates:
        """Posterior means and SDs on the scale of the direct estimates.

        Where sampling variances are modelled, ``sampling_se`` is the model's own standard error of
        each direct estimate, after any transform. With several responses, ``n`` is the largest of
        theirs, and ``observed`` says which have a direct estimate.
        """
        model, likelihood = self.model, self.likelihood
        keys, each = model.seen.keys, model.outcomes
        check_size(self.posterior.n_draws, len(keys), len(each))
        truth = likelihood.transform.inverse(likelihood.mean(self.posterior.eta(model.latent)))
        extra: dict[str, object] = {}
        if likelihood.estimated is not None:
            extra["sampling_se"] = moderated = np.full(len(keys), np.nan)
            scales = likelihood.error_scale(self.posterior.values)
            moderated[likelihood.rows] = np.atleast_2d(scales).mean(axis=0)
        if len(each) > 1:
            extra["observed"] = {name: seen.sampled for name, seen in each.items()}
        return Estimates.from_draws(
            keys,
            dict(zip(each, np.hsplit(truth, len(each)), strict=True)),
            n=np.max([seen.n for seen in each.values()], axis=0),
            method=f"Fay–Herriot, {self.method}",
            extra=extra,
        )

    def _observation_residuals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        likelihood, posterior = self.likelihood, self.posterior
        fitted = likelihood.mean(posterior.eta(self.model.latent, likelihood.rows)).mean(axis=0)
        spread = np.atleast_2d(likelihood.error_scale(posterior.values)).mean(axis=0)
        return fitted, likelihood.response - fitted, spread

    def _keys(self) -> pd.DataFrame:
        model = self.model
        return pd.DataFrame(model.observations()[[model.area, *model.by, *model.outcome_keys]])
