"""Synthetic and composite estimators of domain means, with their mean squared errors."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayes_sae.errors import DataError, warn
from bayes_sae.survey import statistics
from bayes_sae.survey.sample import DomainSample, Result
from bayes_sae.survey.statistics import Statistic, divide

# The direct estimate's share, from the sample, its variance, the synthetic MSE and delta.
Share = Callable[[DomainSample, np.ndarray, np.ndarray, float], np.ndarray]


def no_share(sample: DomainSample, *_: object) -> np.ndarray:
    """The synthetic estimator alone."""
    return np.zeros(sample.count)


def by_sample_size(sample: DomainSample, _: np.ndarray, __: np.ndarray, delta: float) -> np.ndarray:
    """The share of the population that the domain's weights reach, over delta."""
    return np.minimum(divide(sample.add(sample.weights), delta * sample.sizes), 1)


def _optimal(_: DomainSample, variance: np.ndarray, mse: np.ndarray, __: float) -> np.ndarray:
    return divide(mse, mse + variance)


SHARES: dict[str, Share] = {"sample_size": by_sample_size, "optimal": _optimal}


def blend(
    sample: DomainSample,
    y: np.ndarray,
    x: np.ndarray,
    means: np.ndarray,
    share: Share,
    delta: float,
) -> Result:
    """γ·Hájek + (1 − γ)·synthetic, with the average squared bias of Marker (1995) in its MSE."""

    def hajek(w: np.ndarray) -> Statistic:
        return statistics.ratio(w, y, 1.0, sample.codes, sample.count)

    def mixture(of_direct: np.ndarray, of_synthetic: np.ndarray) -> statistics.Estimator:
        def estimator(w: np.ndarray) -> Statistic:
            part = hajek(w).times(of_direct)
            part = replace(part, estimate=np.where(of_direct == 0, 0.0, part.estimate))
            return statistics.synthetic(w, y, x, sample.codes, means).times(of_synthetic).plus(part)

        return estimator

    usable, ones = sample.clusters > 1, np.ones(sample.count)
    if usable.sum() < 2:
        raise DataError(
            "The bias of a synthetic estimator is judged from the domains that have two or more "
            "primary units in the sample, and fewer than two have. Use larger domains."
        )
    direct, contrast = sample.direct(hajek, y, is_total=False), mixture(ones, -ones)
    excess = contrast(sample.weights).estimate ** 2 - sample.variance(contrast)
    freedom = sample.clusters[usable] - 1
    bias = max(np.average(excess[usable], weights=freedom), 0.0)
    if bias == 0:
        warn(
            "The synthetic estimator's squared bias is estimated at zero, so its se holds only the "
            "error of the coefficients and may be far too small. Estimates that are mostly "
            "synthetic are marked unpublishable; a Bayesian FayHerriot allows for this doubt."
        )
    mse = sample.variance(mixture(0 * ones, ones)) + bias
    # A domain's own variance is too noisy to weigh it by, and may be zero.
    pooled = np.average(np.nan_to_num(direct.variance * sample.n)[usable], weights=freedom)
    steady = divide(pooled, sample.n)
    gamma = np.where(sample.n > 0, np.nan_to_num(share(sample, steady, mse, delta)), 0.0)
    final = mixture(gamma, 1 - gamma)
    variance = np.where(
        direct.unreliable,
        gamma**2 * steady + (1 - gamma) ** 2 * mse,
        np.maximum(sample.variance(final), 0) + (1 - gamma) ** 2 * bias,
    )
    unreliable = np.where(gamma > 0.5, direct.unreliable, bias == 0)
    return Result(final(sample.weights).estimate, variance, unreliable, {"gamma": gamma})
