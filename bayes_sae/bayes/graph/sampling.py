"""Sampling the PyMC graph, by nutpie or by any sampler that ``pm.sample`` offers."""

from importlib.util import find_spec
from typing import Any

import numpy as np
import pymc as pm

from bayes_sae.bayes.sampler import MOST_DEPTH, Settings
from bayes_sae.errors import FitError, SpecificationError, choose
from bayes_sae.parallel import core_count, one_blas_thread

_SAMPLERS = dict.fromkeys(["nutpie", "pymc", "numpyro", "blackjax"])


class GraphSampler:
    """Runs a graph any number of times. nutpie compiles it once."""

    def __init__(self, graph: Any, name: str) -> None:
        choose(_SAMPLERS, name, "nuts_sampler")
        if find_spec(name) is None:
            raise SpecificationError(f"nuts_sampler={name!r} needs: pip install {name}")
        # η is as large as the data, and follows from the rest.
        kept = [
            each.name for each in (*graph.free_RVs, *graph.deterministics) if each.name != "eta"
        ]
        self._graph, self._name, self._kept = graph, name, kept
        if name == "nutpie":
            import nutpie

            self._compiled = nutpie.compile_pymc_model(graph, var_names=kept)

    def __call__(self, settings: Settings, seeds: list[int], progress: bool) -> Any:
        seed = int(np.random.SeedSequence(seeds).generate_state(1)[0])
        given: dict[str, Any] = vars(settings) | {"cores": min(settings.chains, core_count())}
        try:
            with one_blas_thread:
                if self._name == "nutpie":
                    import nutpie

                    options = {
                        "maxdepth": MOST_DEPTH,
                        "save_warmup": False,
                        "progress_bar": progress,
                    }
                    return nutpie.sample(self._compiled, seed=seed, **given, **options)
                return pm.sample(
                    **given,
                    model=self._graph,
                    nuts_sampler=self._name,
                    random_seed=seed,
                    var_names=self._kept,
                    progressbar=progress,
                    compute_convergence_checks=False,
                )
        except RuntimeError as error:
            raise FitError(f"The sampler failed: {error}") from error
