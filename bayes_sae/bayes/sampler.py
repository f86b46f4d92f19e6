"""One run of nutpie's NUTS on a program."""

import os
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow
from threadpoolctl import threadpool_limits

from bayes_sae.bayes.compat import arviz, nutpie_model
from bayes_sae.errors import FitError
from bayes_sae.numerics.program import Program, SamplerData, gradient_entry, value_entry

# nutpie's statistics, under the names that ArviZ knows.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "n_steps": "n_steps",
    "depth": "tree_depth",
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
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Give ``keep`` at each draw (chain, draw, output), and the sampler's statistics."""
    arviz()
    import nutpie

    compiled = nutpie_model(
        dims={},
        compiled_logp_func=gradient_entry.compiled,
        compiled_expand_func=value_entry.compiled,
        initial_point_func=lambda seed: start(np.random.default_rng(seed)),
        shared_data={},
        user_data=np.array(SamplerData(density.address, keep.address), np.int64),
        n_expanded=keep.n_outputs,
        shape_info=(["kept"], [slice(0, keep.n_outputs)], [(keep.n_outputs,)]),
        logp_func=density,
        expand_func=keep,
        _n_dim=density.n_inputs,
        _shapes={"kept": (keep.n_outputs,)},
        _coords={},
    )
    try:
        with threadpool_limits(1, "blas"):  # The chains already fill the cores.
            trace = nutpie.sample(
                compiled,
                draws=settings.draws,
                tune=settings.tune,
                chains=settings.chains,
                cores=min(settings.chains, os.cpu_count() or 1),
                target_accept=settings.target_accept,
                seed=seed,
                save_warmup=False,
                progress_bar=progress,
                return_raw_trace=True,
            )
    except RuntimeError as error:
        raise FitError(f"The sampler failed: {error}") from error
    draws, statistics = trace.get_arrow_trace()
    kept = np.empty((settings.chains, settings.draws, keep.n_outputs))
    found: dict[str, list[np.ndarray]] = {name: [] for name in _STATISTICS.values()}
    for chain in range(settings.chains):
        stats = pyarrow.record_batch(statistics[chain])
        tuning = int(stats["tuning"].to_numpy(False).sum())
        if stats.num_rows - tuning < settings.draws:
            raise KeyboardInterrupt  # nutpie swallows it, and returns what it has.
        values = pyarrow.record_batch(draws[chain])["kept"].slice(tuning).flatten()
        kept[chain] = values.to_numpy().reshape(kept.shape[1:])
        draws[chain] = None
        for theirs, ours in _STATISTICS.items():
            found[ours].append(stats[theirs].slice(tuning).to_numpy(False))
    return kept, {name: np.array(chains) for name, chains in found.items()}
