"""The parametric bootstrap of González-Manteiga and others (2008)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_sae.errors import FitError
from bayes_sae.frequentist.fay_herriot.solution import AreaSolution
from bayes_sae.parallel import run_tasks


def _root(covariance: np.ndarray) -> np.ndarray:
    """The symmetric root, which is unique and exists for the singular covariance of an ICAR."""
    if covariance.ndim == 1:
        return np.sqrt(covariance)
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def _draw(root: np.ndarray, random: np.random.Generator) -> np.ndarray:
    noise = random.standard_normal(len(root))
    return root * noise if root.ndim == 1 else root @ noise


@dataclass(frozen=True)
class _Replicate:
    regression: np.ndarray
    sampled: np.ndarray
    effect_root: np.ndarray
    sampling_root: np.ndarray
    refit: Callable[[np.ndarray], AreaSolution]
    error: Callable[[AreaSolution, np.ndarray], np.ndarray]

    def __call__(self, seed: np.random.SeedSequence) -> np.ndarray | None:
        random = np.random.default_rng(seed)
        truth = self.regression + _draw(self.effect_root, random)
        response = np.where(self.sampled, truth + _draw(self.sampling_root, random), np.nan)
        try:
            solution = self.refit(response)
        except FitError:
            return None
        return self.error(solution, truth) if solution.converged else None


def bootstrap_errors(
    regression: np.ndarray,
    sampled: np.ndarray,
    effect_covariance: np.ndarray,
    sampling_covariance: np.ndarray,
    *,
    refit: Callable[[np.ndarray], AreaSolution],
    error: Callable[[AreaSolution, np.ndarray], np.ndarray],
    replicates: int,
    seed: int,
    scheduler: Any = None,
    progress: bool | None = None,
) -> np.ndarray:
    """Prediction errors of refits to data drawn from the fitted model, a row for each success.

    A covariance is a matrix, or the vector of its diagonal. ``error`` compares a refit with the
    true values from which its data were drawn.
    """
    roots = _root(effect_covariance), _root(np.nan_to_num(sampling_covariance))
    replicate = _Replicate(regression, sampled, *roots, refit, error)
    seeds = np.random.SeedSequence(seed).spawn(replicates)
    results = run_tasks(replicate, seeds, scheduler=scheduler, label="Bootstrap", progress=progress)
    errors = [result for result in results if result is not None]
    if 2 * len(errors) <= replicates:
        raise FitError(
            f"Only {len(errors)} of {replicates} bootstrap refits converged. Use fewer effects."
        )
    return np.array(errors)
