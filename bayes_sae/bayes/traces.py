"""Reading the draws of a model's PyMC graph, from any sampler."""

from typing import Any

import numpy as np

from bayes_sae.bayes.datasets import FINGERPRINT, fingerprint, level_dimension
from bayes_sae.bayes.posterior import Posterior
from bayes_sae.bayes.sampler import STATISTICS
from bayes_sae.errors import DataError, SpecificationError, listing
from bayes_sae.latent.model import LatentModel

_AGAIN = "Give a trace of this model's own to_pymc(), or call from_pymc on the model that it is of."
_COMPARED = 5


def _group(trace: Any, name: str) -> Any:
    """A group of an InferenceData or a DataTree; empty if there is none."""
    try:
        return trace[name].data_vars
    except (KeyError, AttributeError, TypeError, IndexError):
        return {}


def read_trace(model: LatentModel, sampled: LatentModel, trace: Any) -> Posterior:
    """The draws for ``model``, from a trace of the graph of its form ``sampled``."""
    draws, fixed = _group(trace, "posterior"), _group(trace, "constant_data")
    if not len(draws):
        raise SpecificationError("from_pymc takes what pm.sample returns, with a posterior group.")
    chains, length = (draws[next(iter(draws))].sizes[name] for name in ("chain", "draw"))

    def read(name: str, size: int, labels: list[str] | None = None) -> np.ndarray:
        if name in draws:
            array = draws[name].transpose("chain", "draw", ...)
        elif name in fixed:  # Set by pm.do.
            array = fixed[name].expand_dims(chain=chains, draw=length)
        else:
            raise DataError(
                f"The trace has no {name!r}, so it is of another model, or var_names left that "
                f"out. {_AGAIN}"
            )
        found = array.to_numpy().astype(float).reshape(chains * length, -1)
        theirs = [str(k) for k in array[array.dims[-1]].to_numpy()] if labels else None
        if found.shape[1] != size or theirs != labels:
            raise DataError(
                f"The trace's {name!r} is of another model: it has "
                f"{listing(theirs or [found.shape[1]])} where this has "
                f"{listing(labels or [size])}. {_AGAIN}"
            )
        if not np.isfinite(found).all():
            raise DataError(f"The trace's {name!r} has missing draws, as after an interruption.")
        return found

    names, terms = model.predictor.names, model.predictor.terms
    coefficients = read("beta", len(names), names)
    effects = {term.name: read(term.name, term.size, level_dimension(term)[1]) for term in terms}
    values: dict[str, Any] = {p.name: read(p.name, p.size) for p in sampled.parameters}
    values |= sampled.likelihood.derived(values)
    values |= model.likelihood.auxiliary(values)
    for term in terms:
        values |= term.derived(values)
    stats = _group(trace, "sample_stats")
    named = STATISTICS | {ours: ours for ours in STATISTICS.values()}
    statistics = {
        ours: stats[theirs].to_numpy() for theirs, ours in named.items() if theirs in stats
    }
    posterior = Posterior(chains, coefficients, values, effects, statistics)
    _require_same_data(model, posterior, trace)
    return posterior


def _first(array: Any) -> np.ndarray:
    return array.transpose("chain", "draw", ...).to_numpy()[0, :_COMPARED]


def _require_same_data(model: LatentModel, posterior: Posterior, trace: Any) -> None:
    draws, observed = _group(trace, "posterior"), _group(trace, "observed_data")
    y = model.likelihood.observed
    if "y" in observed and not (observed["y"].shape == y.shape and np.allclose(observed["y"], y)):
        raise DataError(f"The trace is of other data: its y is not this model's response. {_AGAIN}")
    if FINGERPRINT in draws and _first(draws[FINGERPRINT])[0] != fingerprint(model):
        raise DataError(
            "The trace is of another model or of other data: its covariates, exposures, weights, "
            f"neighbours or likelihood differ from this model's. {_AGAIN}"
        )
    if "eta" in draws:
        theirs = _first(draws["eta"])
        ours = posterior.at(slice(len(theirs))).eta(model, model.likelihood.rows)
        if theirs.shape != ours.shape or not np.allclose(
            theirs, ours, atol=1e-4 * model.predictor.scale
        ):
            raise DataError(
                "The trace's eta is not what its beta and effects give in this model, so its data "
                "or its linear predictor were changed, and our estimates would be wrong. Make "
                "Estimates.from_draws of your own quantity."
            )


def changed_likelihood(model: LatentModel, posterior: Posterior, trace: Any) -> str:
    """What shows that the trace has another likelihood than the model; empty if nothing does."""
    observed, densities = _group(trace, "observed_data"), _group(trace, "log_likelihood")
    if others := sorted({*map(str, observed), *map(str, densities)} - {"y"}):
        return f"it also observes {listing(others)}"
    if "y" in densities and densities["y"].ndim == 3 and model.weights is None:
        theirs = _first(densities["y"])
        some = posterior.at(slice(len(theirs)))
        ours = model.likelihood.log_density(some.eta(model, model.likelihood.rows), some.values)
        if theirs.shape != ours.shape or not np.allclose(theirs, ours, rtol=1e-4, atol=1e-4):
            return "its log likelihood of y differs"
    return ""
