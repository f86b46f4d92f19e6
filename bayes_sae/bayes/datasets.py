"""Draws as labelled xarray datasets, in ArviZ's conventions."""

import numpy as np
import xarray as xr

from bayes_sae.bayes.posterior import Posterior
from bayes_sae.effects import Term
from bayes_sae.latent.model import LatentModel

_DRAWS = ("chain", "draw")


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
    """ArviZ's groups; the log likelihood only if ``pointwise``."""
    likelihood = model.likelihood
    observed = {"y": ("observation", likelihood.observed)}
    groups = {
        "posterior": parameter_dataset(model, posterior),
        "observed_data": xr.Dataset(observed, coords={"observation": labels}),
    }
    if pointwise:
        densities = likelihood.log_density(posterior.eta(model, likelihood.rows), posterior.values)
        groups["log_likelihood"] = observation_array(posterior, densities, labels).to_dataset()
    if posterior.statistics:
        statistics = {name: (_DRAWS, array) for name, array in posterior.statistics.items()}
        groups["sample_stats"] = _dataset(posterior, statistics)
    return groups
