"""One run of nutpie's NUTS on a program.

nutpie is handed the program as a C function, through a class that it does not promise to keep.
Where that class is missing or has changed, its public interface calls the program from Python:
the same sampler on the same density, but slower.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np
import pyarrow

from bayes_sae.bayes.compat import arviz
from bayes_sae.errors import FitError
from bayes_sae.numerics.program import Program, SamplerData, gradient_entry, value_entry
from bayes_sae.parallel import core_count, one_blas_thread

# What is kept of each draw (chain, draw, output), and the sampler's statistics (chain, draw).
Draws = tuple[np.ndarray, dict[str, np.ndarray]]
# A trajectory doubles at most this many times.
MOST_DEPTH = 10
# nutpie's statistics, under the names that ArviZ knows.
STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "n_steps": "n_steps",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


@dataclass(frozen=True)
class Settings:
    draws: int = 1000
    tune: int = 500
    chains: int = 4
    target_accept: float = 0.85


def run_nuts(
    density: Program,
    keep: Program,
    start: Callable[[np.random.Generator], np.ndarray],
    settings: Settings,
    seed: int,
    progress: bool,
) -> Draws:
    """Give ``keep`` at each draw, and the sampler's statistics."""
    arviz()
    import nutpie

    sample = partial(
        nutpie.sample,
        draws=settings.draws,
        tune=settings.tune,
        chains=settings.chains,
        cores=min(settings.chains, core_count()),
        target_accept=settings.target_accept,
        maxdepth=MOST_DEPTH,
        seed=seed,
        save_warmup=False,
        progress_bar=progress,
    )

    def first_point(seed: int) -> np.ndarray:
        return start(np.random.default_rng(seed))

    try:
        with one_blas_thread:
            try:
                trace = sample(_c_model(density, keep, first_point), return_raw_trace=True)
                return _read_batches(trace, settings, keep.n_outputs)
            except (ImportError, AttributeError, TypeError, ValueError, LookupError):
                return _read_trace(sample(_python_model(density, keep, first_point)), settings)
    except RuntimeError as error:
        raise FitError(f"The sampler failed: {error}") from error


def _c_model(density: Program, keep: Program, first_point: Callable[[int], np.ndarray]) -> Any:
    from nutpie.compile_pymc import CompiledPyMCModel

    later = {"shared_var_keys"} & {field.name for field in fields(CompiledPyMCModel)}
    return CompiledPyMCModel(
        dims={},
        compiled_logp_func=gradient_entry.compiled,
        compiled_expand_func=value_entry.compiled,
        initial_point_func=first_point,
        shared_data={},
        user_data=np.array(SamplerData(density.address, keep.address), np.int64),
        n_expanded=keep.n_outputs,
        shape_info=(["kept"], [slice(0, keep.n_outputs)], [(keep.n_outputs,)]),
        logp_func=density,
        expand_func=keep,
        _n_dim=density.n_inputs,
        _shapes={"kept": (keep.n_outputs,)},
        _coords={},
        **{name: {} for name in later},
    )


def _read_batches(trace: Any, settings: Settings, width: int) -> Draws:
    draws, statistics = trace.get_arrow_trace()
    kept = np.empty((settings.chains, settings.draws, width))
    found: dict[str, list[np.ndarray]] = {name: [] for name in STATISTICS.values()}
    for chain in range(settings.chains):
        stats = pyarrow.record_batch(statistics[chain])
        tuning = int(stats["tuning"].to_numpy(False).sum())
        if stats.num_rows - tuning < settings.draws:
            raise KeyboardInterrupt  # nutpie swallows it, and returns what it has.
        values = pyarrow.record_batch(draws[chain])["kept"].slice(tuning).flatten()
        kept[chain] = values.to_numpy().reshape(kept.shape[1:])
        draws[chain] = None
        for theirs, ours in STATISTICS.items():
            found[ours].append(stats[theirs].slice(tuning).to_numpy(False))
    return kept, {name: np.array(chains) for name, chains in found.items()}


def _python_model(density: Program, keep: Program, first_point: Callable[[int], np.ndarray]) -> Any:
    from nutpie.compiled_pyfunc import from_pyfunc

    def log_density(x: np.ndarray) -> tuple[float, np.ndarray]:
        out, gradient = density.run([x], backward=True)
        # nutpie takes a density that is not finite as a divergence.
        return float(out[0]) if np.isfinite(gradient).all() else -np.inf, gradient

    return from_pyfunc(
        ndim=density.n_inputs,
        make_logp_fn=lambda: log_density,
        make_expand_fn=lambda *seeds: lambda x: {"kept": keep.joined(x)},
        expanded_dtypes=[np.dtype(float)],
        expanded_shapes=[(keep.n_outputs,)],
        expanded_names=["kept"],
        make_initial_point_fn=first_point,
    )


def _read_trace(trace: Any, settings: Settings) -> Draws:
    found = {ours: trace["sample_stats"][theirs].values for theirs, ours in STATISTICS.items()}
    # After an interruption the chains are short, or padded with NaN.
    if found["lp"].shape != (settings.chains, settings.draws) or np.isnan(found["lp"]).any():
        raise KeyboardInterrupt
    return trace["posterior"]["kept"].values, found
