"""Draws as labelled xarray datasets, in ArviZ's conventions."""

import zlib
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayes_sae.bayes.criteria import free_draws
from bayes_sae.bayes.posterior import Posterior
from bayes_sae.bayes.prior_draws import latent_draws
from bayes_sae.bayes.sensitivity import log_priors
from bayes_sae.effects import Term
from bayes_sae.latent.model import LatentModel
from bayes_sae.numerics.expression import variable

_DRAWS = ("chain", "draw")
# Variables of the PyMC graph: the latent vector, and a constant that tells whose trace it is.
LATENT, FINGERPRINT = "latent", "model_fingerprint"


def level_dimension(term: Term) -> tuple[str, list[str]]:
    """The name of an effect's dimension, and a label for each level."""
    return f"{term.name}_level", term.labels


def _dataset(posterior: Posterior, variables: dict[str, tuple], **coords: object) -> xr.Dataset:
    shape = posterior.chains, posterior.n_draws // posterior.chains
    numbers = {name: np.arange(size) for name, size in zip(_DRAWS, shape, strict=True)}
    found = xr.Dataset(variables, coords=numbers | coords)
    # NetCDF and xarray's trees read a slash as a path.
    names = {str(name) for name in (*found.variables, *found.dims) if "/" in str(name)}
    return found.rename({name: name.replace("/", "_") for name in names})


def parameter_dataset(model: LatentModel, posterior: Posterior) -> xr.Dataset:
    """``beta`` by term, each parameter, and each effect by level."""
    variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = {
        "beta": ((*_DRAWS, "term"), posterior.by_chain(posterior.coefficients))
    }
    coords = {"term": model.predictor.names}
    hidden = {parameter.name for parameter in model.parameters if parameter.auxiliary}
    for name, draws in posterior.values.items():
        if name not in hidden:
            dims, array = ((), draws[:, 0]) if draws.shape[1] == 1 else ((f"{name}_level",), draws)
            variables[name] = (*_DRAWS, *dims), posterior.by_chain(array)
    for term in model.predictor.terms:
        dimension, coords[dimension] = level_dimension(term)
        variables[term.name] = (
            (*_DRAWS, dimension),
            posterior.by_chain(posterior.effects[term.name]),
        )
    return _dataset(posterior, variables, **coords)


def observation_array(posterior: Posterior, draws: np.ndarray, labels: np.ndarray) -> xr.DataArray:
    """Draws of something for each observation, labelled by the rows' index in the user's table."""
    variables = {"y": ((*_DRAWS, "observation"), posterior.by_chain(draws))}
    return _dataset(posterior, variables, observation=labels)["y"]


def arviz_groups(
    model: LatentModel, posterior: Posterior, labels: np.ndarray, pointwise: bool
) -> dict[str, xr.Dataset]:
    """ArviZ's groups; the log likelihood only if ``pointwise``. A censored count is blank."""
    likelihood, known = model.likelihood, model.likelihood.data()
    observed = np.where(
        np.equal(known.get("y_lower", 0), known.get("y_upper", 0)), likelihood.observed, np.nan
    )
    known |= {} if model.weights is None else {"weights": model.weights}
    rows = {"observation": labels}
    groups = {
        "posterior": parameter_dataset(model, posterior),
        "observed_data": xr.Dataset({"y": ("observation", observed)}, coords=rows),
    }
    if pointwise:
        densities = likelihood.log_density(posterior.eta(model, likelihood.rows), posterior.values)
        groups["log_likelihood"] = observation_array(posterior, densities, labels).to_dataset()
        constant: dict[str, Any] = {name: ("observation", values) for name, values in known.items()}
        constant["covariates"] = ("observation", "term"), model.predictor.matrix[likelihood.rows]
        groups["constant_data"] = xr.Dataset(
            constant, coords=rows | {"term": model.predictor.names}
        )
    if posterior.statistics:
        statistics = {name: (_DRAWS, array) for name, array in posterior.statistics.items()}
        groups["sample_stats"] = _dataset(posterior, statistics)
    return groups


def prior_dataset(model: LatentModel, posterior: Posterior) -> xr.Dataset:
    """The log density of each prior that a user can set."""
    found = log_priors(model, posterior)
    return _dataset(posterior, {k: (_DRAWS, posterior.by_chain(v)) for k, v in found.items()})


def graph_dataset(model: LatentModel, posterior: Posterior, seed: int) -> xr.Dataset:
    """The PyMC graph's free variables that no table reports. PyMC predicts from them."""
    values = {**posterior.values, **model.likelihood.auxiliary(posterior.values)}
    posterior = replace(posterior, values=values)
    x = latent_draws(model, posterior, free_draws(model, posterior), seed)
    variables: dict[str, Any] = {LATENT: ((*_DRAWS, f"{LATENT}_element"), posterior.by_chain(x))}
    for p in model.parameters:
        name = f"{p.name}_{p.prior.on}" if p.prior and p.prior.on else p.name
        if p.auxiliary or name != p.name:
            draws = posterior.by_chain(values[p.name] ** p.power)
            variables[name] = (
                (_DRAWS, draws[..., 0]) if p.size == 1 else ((*_DRAWS, f"{p.name}_level"), draws)
            )
    return _dataset(posterior, variables)


def fingerprint(model: LatentModel) -> float:
    """A number that changes with the data, the terms and the likelihood, but not the priors."""
    predictor, likelihood = model.predictor, model.likelihood
    arrays = [likelihood.observed, predictor.matrix[likelihood.rows], *likelihood.data().values()]
    arrays += [each for each in (predictor.offset, model.weights) if each is not None]
    for loading in predictor.loadings:
        arrays += [loading.index, loading.entries]
    for _, part in model.components:
        arrays += [part.structure.rows, part.structure.columns]
    # Rounded, so that another machine's last digits change nothing.
    sums = [
        np.sum(np.abs(a.ravel()) * np.cos(np.arange(a.size)) ** 2) for a in map(np.asarray, arrays)
    ]
    named = likelihood.distribution(variable(len(model.offset)), model.values)
    text = (
        [f"{value:.9g}" for value in sums],
        [p.name for p in model.parameters],
        named and named[0],
    )
    return float(zlib.crc32(repr(text).encode()))
