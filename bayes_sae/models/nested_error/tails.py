"""Learning how heavy the tails of the errors are.

A transform can give the survey the right distribution, yet each place still has a few units far
from all their neighbours. Where hardly anyone is poor, those few are the whole poverty gap.
"""

import numpy as np
from scipy import optimize, special

from bayes_sae.census.predictor import Mixture, Normal

# One unit in ten or so is a step wider than the rest, and one in ten of those another step.
_SHARES = np.array([0.9, 0.09, 0.01])
_MOST_STEP = 3.0
# The gain in log likelihood that normal errors pass in one survey of a hundred.
_EVIDENCE = 2.7


def _mixture(step: float) -> Mixture:
    sds = step ** np.arange(len(_SHARES))
    return Mixture(_SHARES, sds / np.sqrt(_SHARES @ sds**2))


def learned_noise(errors: np.ndarray, weights: np.ndarray) -> Normal | Mixture:
    """The noise, of variance 1, that best suits (draws, units) standardised errors."""
    shares = weights / weights.sum()
    squares = errors**2 / np.mean(errors**2 @ shares)

    def loss(step: float) -> float:
        sds = _mixture(step).sds[:, None, None]
        terms = np.log(_SHARES[:, None, None] / sds) - squares / (2 * sds**2)
        logs = special.logsumexp(terms, axis=0)
        return float(-np.mean(logs @ shares) / (shares @ shares))

    best = optimize.minimize_scalar(loss, bounds=(1, _MOST_STEP), options={"xatol": 0.01})
    return _mixture(best.x) if loss(1.0) - best.fun > _EVIDENCE else Normal()
