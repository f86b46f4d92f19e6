"""The splitting sampler, on distributions whose quantiles are known."""

import numpy as np
import pytest
from scipy import stats

from bayes_sae.bayes.convergence import convergence
from bayes_sae.bayes.sampler import STATISTICS, Settings
from bayes_sae.bayes.split_nuts import run_split_nuts
from bayes_sae.errors import FitError
from bayes_sae.numerics.expression import total, variable
from bayes_sae.numerics.program import Program


def sample(log_density, size, dense=0, threads=2, **settings):
    x = variable(size)
    programs = Program([x], [log_density(x)], threads), Program([x], [x], threads)

    def start(rng):
        return rng.uniform(-1, 1, size)

    return run_split_nuts(*programs, start, Settings(**settings), 1, False, np.zeros(dense))


def quantile_scores(uniforms):
    """How many Monte Carlo errors the shares below some quantiles are from their values."""
    scores = []
    for share in (0.02, 0.25, 0.5, 0.75, 0.98):
        below = uniforms < share
        spread = np.sqrt(share * (1 - share) / convergence(below)[1])
        scores.append((below.mean(axis=(0, 1)) - share) / spread)
    return np.array(scores)


def test_skewed_and_correlated_variables_have_their_quantiles():
    shapes, mixing = np.array([1.0, 3.0, 30.0]), np.array([[1, 0, 0], [5, 0.3, 0], [-2, 1, 20.0]])

    def logs_of_gammas(x):
        return total(shapes * (mixing @ x) - np.exp(mixing @ x))

    kept, statistics = sample(logs_of_gammas, 3, dense=3, draws=10_000, target_accept=0.9)
    uniforms = stats.gamma.cdf(np.exp(kept @ mixing.T), shapes)
    assert np.abs(quantile_scores(uniforms)).max() < 4
    assert set(statistics) == set(STATISTICS.values())
    assert not statistics["diverging"].any()


def test_long_steps_in_many_dimensions_leave_no_bias():
    shapes = np.linspace(20, 200, 1500)
    kept, statistics = sample(
        lambda z: total(shapes**0.5 * z - shapes * np.exp(z / shapes**0.5)), 1500
    )
    uniforms = stats.gamma.cdf(shapes * np.exp(kept / shapes**0.5), shapes)
    # The coordinates are independent, so their errors average out, and a shared bias would not.
    for share in (0.02, 0.5, 0.98):
        each = (uniforms < share).mean(axis=(0, 1))
        assert abs(each.mean() - share) < 4 * stats.sem(each)
    assert statistics["n_steps"].mean() < 8


def test_a_normal_is_integrated_exactly():
    statistics = sample(lambda x: -0.5 * total(x**2), 1200, draws=50, tune=20)[1]
    np.testing.assert_allclose(statistics["acceptance_rate"], 1)
    assert np.median(statistics["n_steps"]) == 3


def test_a_wall_is_a_divergence_and_is_never_passed():
    kept, statistics = sample(lambda x: total(0.0 * np.log(x + 1.5) - 0.5 * x**2), 1, draws=5_000)
    assert statistics["diverging"].any()
    assert np.abs(quantile_scores(stats.truncnorm.cdf(kept, -1.5, np.inf))).max() < 4
    assert kept.min() > -1.5


def test_threads_change_nothing():
    one, two = (sample(lambda x: -total(x**4), 4, 2, k, draws=30, tune=30)[0] for k in (1, 2))
    np.testing.assert_array_equal(one, two)
    assert not np.array_equal(one[0], one[1])


def test_a_density_that_is_nowhere_finite_is_an_error():
    with pytest.raises(FitError, match="not finite at any starting point"):
        sample(lambda x: total(np.log(x - 5.0)), 2)
