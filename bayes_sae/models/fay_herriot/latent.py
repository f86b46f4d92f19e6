"""A Fay–Herriot model as the Bayesian engines see it."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import linalg, sparse

from bayes_sae.latent.model import LatentModel
from bayes_sae.latent.predictor import FLAT, Outcome, Predictor
from bayes_sae.models.fay_herriot.likelihood import DirectLikelihood
from bayes_sae.models.fay_herriot.shares import ShareLikelihood
from bayes_sae.models.fay_herriot.variances import EstimatedVariances
from bayes_sae.models.responses import correlated_terms

if TYPE_CHECKING:
    from bayes_sae.models.fay_herriot.model import FayHerriot


def build_latent(model: "FayHerriot", *, classical: bool = False) -> LatentModel:
    """Each response has its own coefficients, and default priors on its own scale."""
    likelihood, design, size = _likelihood(model), model.seen.design, len(model.data)
    guess, precision = likelihood.rough()
    offset = design.fitted_offset
    if offset is not None:
        offset = np.tile(offset, len(model.outcomes))
        guess = guess - offset[likelihood.rows]
    outcomes, width = {}, len(design.names)
    for k, name in enumerate(model.outcomes):
        own = likelihood.rows // size == k
        scale = np.sqrt(max(guess[own].var(), np.median(1 / precision[own])))
        outcomes[name] = Outcome(
            likelihood.rows[own], k * width, design.names, guess[own].mean(), scale
        )
    first, *others = outcomes.values()
    matrix, names, terms = design.matrix, design.names, model.terms
    if others:
        matrix = linalg.block_diag(*[matrix] * len(outcomes))
        names = [f"{column}[{name}]" for name in outcomes for column in names]
        scales = {name: outcome.scale for name, outcome in outcomes.items()}
        terms = correlated_terms(model.effects, model.rows, model.area, scales)
    predictor = Predictor.of(
        matrix,
        names,
        terms,
        model.rows,
        centre=first.centre,
        scale=first.scale,
        outcomes=(first, *others),
        offset=offset,
    )
    return LatentModel(predictor, likelihood, FLAT if classical else model.priors)


def _likelihood(model: "FayHerriot") -> DirectLikelihood | ShareLikelihood:
    if model.likelihood == "binomial":
        seen, rows = model.seen, np.flatnonzero(model.seen.sampled)
        return ShareLikelihood(rows, seen.direct[rows], seen.n_effective[rows])
    direct = np.concatenate([seen.direct for seen in model.outcomes.values()])
    rows, estimated = np.flatnonzero(~np.isnan(direct)), None
    variances = np.concatenate([seen.sampling_variance for seen in model.outcomes.values()])[rows]
    if model.sampling_variance != "known":
        estimated = EstimatedVariances(model.sampling_variance, model.seen, model.data, model.area)
    matrix = model.joint_covariance
    matrix = model.seen.sampling_covariance if matrix is None else matrix
    return DirectLikelihood(
        rows=rows,
        observed=direct[rows],
        variances=variances if estimated is None else estimated.rough,
        covariance=None if matrix is None else sparse.csr_array(matrix)[rows][:, rows],
        transform=model.seen.transform,
        link=model.link_function,
        estimated=estimated,
    )
