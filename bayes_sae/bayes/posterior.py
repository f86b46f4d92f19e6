"""Draws of everything in a latent Gaussian model."""

from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import numpy as np

from bayes_sae.estimates.measure import room_for
from bayes_sae.latent.model import LatentModel
from bayes_sae.numerics.program import Program


@dataclass(frozen=True, eq=False)
class Posterior:
    """Each array is (draws, size), with the chains one after another.

    Attributes
    ----------
    values : dict
        Parameters, auxiliary and derived ones too, by name.
    effects : dict
        Each effect at its levels, by name.
    statistics : dict
        The sampler's own, each (chains, draws).
    """

    chains: int
    coefficients: np.ndarray
    values: dict[str, np.ndarray]
    effects: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        keys: Iterable[tuple[str, str]],
        arrays: Sequence[np.ndarray],
        chains: int = 1,
        statistics: dict[str, np.ndarray] | None = None,
    ) -> "Posterior":
        """From draws of `LatentModel.outputs`."""
        found: dict[str, dict[str, np.ndarray]] = {"coefficients": {}, "values": {}, "effects": {}}
        for (kind, name), array in zip(keys, arrays, strict=True):
            found[kind][name] = array
        coefficients = found["coefficients"][""]
        return cls(chains, coefficients, found["values"], found["effects"], statistics or {})

    @property
    def n_draws(self) -> int:
        return len(self.coefficients)

    def at(self, draws: np.ndarray | slice) -> "Posterior":
        """Some of the draws, as one chain."""
        values, effects = (
            {name: array[draws] for name, array in arrays.items()}
            for arrays in (self.values, self.effects)
        )
        return Posterior(1, self.coefficients[draws], values, effects)

    def by_chain(self, array: np.ndarray) -> np.ndarray:
        """An array of draws, with the chains along a first axis of their own."""
        return array.reshape(self.chains, -1, *array.shape[1:])

    def eta(self, model: LatentModel, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Draws of the linear predictor for rows of the model."""
        return model.predictor.at(self.coefficients, self.effects, rows)

    def reported(self, model: LatentModel) -> dict[str, np.ndarray]:
        """The coefficients and the scalar parameters by name, each (draws,)."""
        hidden = {parameter.name for parameter in model.parameters if parameter.auxiliary}
        scalars = {
            k: v[:, 0] for k, v in self.values.items() if v.shape[1] == 1 and k not in hidden
        }
        return dict(zip(model.predictor.names, self.coefficients.T, strict=True)) | scalars


def map_draws(
    model: LatentModel,
    keys: Iterable[tuple[str, str]],
    program: Program,
    given: np.ndarray,
    seed: Sequence[int],
) -> list[np.ndarray]:
    """The outputs ``keys`` for each row of ``given``, with standard normals for other inputs."""
    some, width = given[:: 1 + len(given) // 20], program.n_inputs - given.shape[1]
    trial = program(some, np.random.default_rng(0).standard_normal((len(some), width)))
    results = [room_for(len(given), values) for values in trial]
    if any(result.dtype == np.float32 for result in results):
        # Terms that cancel can have a sum far more precise than any one of them.
        sd = Posterior.of(keys, trial).eta(model).std(axis=0).min()
        results = [room_for(len(given), values, sd) for values in trial]
    step = 1 + 50_000 // program.n_inputs  # Draws that fit in the processor's cache.

    def run(first: int) -> None:
        rng, last = np.random.default_rng([*seed, first]), min(first + 250, len(given))
        for start in range(first, last, step):
            rows = slice(start, min(start + step, last))
            noise = rng.standard_normal((rows.stop - start, width))
            for result, values in zip(results, program(given[rows], noise), strict=True):
                result[rows] = values

    with ThreadPoolExecutor(program.threads) as pool:
        list(pool.map(run, range(0, len(given), 250)))
    return results
