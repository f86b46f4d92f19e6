"""The array-level fits against dense algebra and simulated truth."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from bayes_sae.frequentist.nested_error.ell import ell, survey_regression
from bayes_sae.frequentist.nested_error.henderson import henderson
from bayes_sae.frequentist.nested_error.likelihood import maximum_likelihood
from bayes_sae.frequentist.nested_error.prediction import AreaMeans, Population, shrink
from bayes_sae.frequentist.nested_error.sample import Sample, UnitSolution
from bayes_sae.frequentist.nested_error.weighted import iwee, pseudo_eblup

ml = partial(maximum_likelihood, restricted=False)


def make(two_fold=False, areas=12, scaled=True, weighted=False, seed=0):
    rng = np.random.default_rng(seed)
    parent = np.repeat(np.arange(areas), rng.integers(1, 4, areas))
    inner = np.repeat(np.arange(len(parent)), rng.integers(1, 7, len(parent)))
    outer, n = parent[inner], len(inner)
    matrix = np.column_stack([np.ones(n), rng.normal(3, 1, n), rng.normal(size=areas)[outer]])
    sample = Sample(
        matrix,
        outer,
        inner if two_fold else None,
        scale=rng.uniform(0.6, 1.6, n) if scaled else None,
        weights=rng.uniform(1, 4, n) if weighted else None,
    )
    truth = UnitSolution(
        coefficients=np.array([5.0, 1.0, -0.5]),
        covariance=np.eye(3),
        variances=np.array([0.8, 0.5 * two_fold, 1.0]),
        variances_covariance=np.eye(3),
    )
    return sample, truth, sample.simulate(truth, rng)[0]


def patterns(sample):
    same = [1.0 * (codes[:, None] == codes) for codes in (sample.outer, sample.inner)]
    return np.array([*same, np.diag(sample.scale**2)])


def dense(sample, variances):
    return np.tensordot(variances, patterns(sample), 1)


@pytest.mark.parametrize("two_fold", [False, True])
@pytest.mark.parametrize("restricted", [False, True])
def test_likelihood_matches_dense(two_fold, restricted):
    sample, _, y = make(two_fold)
    x, free = sample.matrix, sample.free

    def deviance(values):
        v = np.tensordot(values, patterns(sample)[free], 1)
        z = np.linalg.solve(v, x)
        r = y - x @ np.linalg.solve(z.T @ x, z.T @ y)
        extra = np.linalg.slogdet(z.T @ x / (2 * np.pi))[1] * restricted
        return np.linalg.slogdet(2 * np.pi * v)[1] + r @ np.linalg.solve(v, r) + extra

    fit = maximum_likelihood(sample, y, restricted=restricted)
    best = minimize(deviance, np.ones(len(free)), bounds=[(1e-9, 9)] * len(free), tol=1e-13)
    assert fit.converged
    assert_allclose(fit.variances[free], best.x, atol=2e-5)
    assert_allclose(-2 * fit.log_likelihood, deviance(fit.variances[free]), rtol=1e-11)
    inverse = np.linalg.inv(dense(sample, fit.variances))
    assert_allclose(fit.covariance, np.linalg.inv(x.T @ inverse @ x), rtol=1e-9)
    assert_allclose(fit.coefficients, fit.covariance @ x.T @ inverse @ y, rtol=1e-9)
    products = inverse @ patterns(sample)[free]
    spread = np.linalg.inv(np.einsum("aij,bji->ab", products, products) / 2)
    assert_allclose(fit.variances_covariance[np.ix_(free, free)], spread, rtol=1e-8)
    spent = np.trace(fit.covariance @ x.T @ products @ inverse @ x, axis1=1, axis2=2)
    assert_allclose(fit.variances_bias[free], -spread @ spent / 2 * (not restricted), atol=1e-10)


@pytest.mark.parametrize("two_fold", [False, True])
def test_henderson_matches_dense_fitting_of_constants(two_fold):
    sample, _, y = make(two_fold, areas=25)
    free, k = sample.free, sample.scale[:, None]

    def annihilator(*blocks):
        columns = np.hstack([np.zeros_like(k), *blocks]) / k
        return (np.eye(sample.n) - columns @ np.linalg.pinv(columns, 1e-10)) / k / k.T

    groups = [np.eye(codes.max() + 1)[codes] for codes in (sample.outer, sample.inner)]
    nested = [[], groups[:1], groups[1:]]
    forms = np.array([annihilator(sample.matrix, *extra) for extra in nested])[free]
    solve = np.linalg.inv(np.einsum("aij,bij->ab", forms, patterns(sample)[free]))
    fit = henderson(sample, y)
    assert_allclose(fit.variances[free], solve @ (forms @ y @ y), rtol=1e-8)
    leading = np.array([annihilator(*extra) for extra in nested])[free]
    leading = leading @ dense(sample, fit.variances)
    spread = 2 * solve @ np.einsum("aij,bji->ab", leading, leading) @ solve.T
    assert_allclose(fit.variances_covariance[np.ix_(free, free)], spread, rtol=1e-8)


def test_two_fold_effects_match_dense_conditioning():
    sample, truth, y = make(True)
    shrinkage, means = shrink(sample, truth, y)
    inverse = np.linalg.inv(dense(sample, truth.variances))
    r = inverse @ (y - sample.matrix @ truth.coefficients)
    outer = shrinkage.outer(means)
    assert_allclose(outer, 0.8 * np.bincount(sample.outer, r))
    assert_allclose(shrinkage.inner(means, outer), 0.5 * np.bincount(sample.inner, r))
    z = np.eye(12)[sample.outer]
    assert_allclose(shrinkage.outer_variance, 0.8 - 0.64 * np.diag(z.T @ inverse @ z))


def test_awkward_units_change_nothing():
    sample, _, y = make(True)
    moved = sample.matrix * [1, 1e-7, 1e9] + [0, 1e-2, 0]
    other = Sample(moved, sample.outer, sample.inner, scale=sample.scale * 100)
    for solve in (maximum_likelihood, henderson):
        expected = solve(sample, y).variances * [1e6, 1e6, 1e2]
        assert_allclose(solve(other, 1e3 * y + 1e9).variances, expected, rtol=1e-5)


@pytest.mark.parametrize("two_fold", [False, True])
def test_equal_weights_reduce_pseudo_eblup_to_gls(two_fold):
    sample, _, y = make(two_fold)
    plain, pseudo = henderson(sample, y), pseudo_eblup(sample, y)
    assert_allclose(pseudo.coefficients, plain.coefficients, rtol=1e-10)
    assert_allclose(pseudo.covariance, plain.covariance, rtol=1e-9)


def test_iwee_is_a_fixed_point_of_the_published_updates():
    sample, _, y = make(scaled=False, weighted=True)
    fit = iwee(sample, y)
    (u, _, e), w, g = fit.variances, sample.weights, sample.outer
    r, total = y - sample.matrix @ fit.coefficients, np.bincount(g, w)
    mean, delta = np.bincount(g, w * r) / total, np.bincount(g, w**2) / total**2
    gamma = u / (u + e * delta)
    assert fit.converged
    assert u > 0
    assert_allclose(e, w @ (r - mean[g]) ** 2 / ((1 - delta) @ total), rtol=1e-8)
    update = (gamma * mean) ** 2 + u * (gamma - 1) ** 2 + e * delta * gamma**2
    assert_allclose(u, update.mean(), rtol=1e-8)
    assert_allclose((w * (r - (gamma * mean)[g])) @ sample.matrix, 0, atol=1e-9)


@pytest.mark.parametrize("modelled", [False, True])
def test_ell_is_dense_weighted_gls_with_a_symmetric_covariance(modelled):
    sample, _, y = make(weighted=True)
    x, w = sample.matrix, np.diag(sample.weights)
    fit, model = ell(sample, y, x[:, :2] if modelled else None)
    unit = model.variances(x[:, :2]) if modelled else fit.variances[2]
    inverse = np.linalg.inv(fit.variances[0] * patterns(sample)[0] + unit * patterns(sample)[2])
    d, middle = np.linalg.inv(x.T @ w @ inverse @ x), x.T @ w @ inverse @ w @ x
    assert not np.allclose(d @ middle @ d, (d @ middle @ d).T)
    assert_allclose(fit.coefficients, d @ x.T @ w @ inverse @ y)
    assert_allclose(fit.covariance, d @ middle @ d.T)


def test_ell_variance_model_follows_the_true_variances():
    sample, truth, _ = make(areas=3000, scaled=False)
    z = sample.matrix[:, :2]
    variance = np.exp(0.3 * (z[:, 1] - 3))
    noisy = Sample(sample.matrix, sample.outer, scale=variance**0.5)
    model = ell(sample, noisy.simulate(truth, np.random.default_rng(1))[0], z)[1]
    assert np.mean(np.abs(model.variances(z) / variance - 1)) < 0.1


def test_survey_regression_is_the_cluster_sandwich():
    sample, _, y = make(scaled=False, weighted=True)
    x, w = sample.matrix, sample.weights
    fit, d = survey_regression(sample, y), np.linalg.inv(x.T * w @ x)
    scores = np.eye(12)[sample.outer].T @ (x.T * w * (y - x @ fit.coefficients)).T
    assert_allclose(fit.coefficients, d @ (x.T * w) @ y)
    assert_allclose(fit.covariance, d @ scores.T @ scores @ d * 12 / 11)


def population(sample, size):
    areas, rng = len(sample.areas), np.random.default_rng(5)
    means = np.column_stack([np.ones(areas + 5), rng.normal([3, 0], 0.3, (areas + 5, 2))])
    position = np.append(np.arange(areas), [-1] * 5)
    ones = np.ones(areas + 5)
    return Population(
        means=means, position=position, size=size * ones, mean_square_scale=1.3 * ones
    )


@pytest.mark.parametrize("two_fold", [False, True])
def test_mse_matches_dense_prasad_rao(two_fold):
    sample, _, y = make(two_fold)
    fit, people = maximum_likelihood(sample, y), population(sample, np.inf)
    z = np.eye(12)[sample.outer]

    def weights(variances):
        return variances[0] * np.linalg.solve(dense(sample, variances), z).T

    b, u = weights(fit.variances), fit.variances[0]
    contrast = people.means[:12] - b @ sample.matrix
    slopes = [
        (weights(fit.variances + h) - weights(fit.variances - h)) / 2e-5 for h in 1e-5 * np.eye(3)
    ]
    v = dense(sample, fit.variances)
    g3 = np.einsum("jai,ih,kah,jk->a", slopes, v, slopes, fit.variances_covariance, optimize=True)
    expected = u - u * np.diag(b @ z) + np.diag(contrast @ fit.covariance @ contrast.T) + 2 * g3
    assert_allclose(AreaMeans(sample, people).mse(fit)[:12], expected, rtol=1e-7)
    unbiased = replace(fit, variances_bias=np.array([-0.1, 0, 0]))
    assert np.all(AreaMeans(sample, people).mse(unbiased)[:12] > expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solve", "two_fold"),
    [
        *((solve, False) for solve in (maximum_likelihood, ml, henderson, pseudo_eblup, iwee)),
        *((solve, True) for solve in (maximum_likelihood, pseudo_eblup)),
    ],
)
def test_coefficients_are_unbiased_and_the_analytic_mse_is_honest(solve, two_fold):
    sample, truth, _ = make(two_fold, areas=50, weighted=True)
    predictor, rng = AreaMeans(sample, population(sample, 40)), np.random.default_rng(2)
    fits, squares, claimed = [], [], []
    for _ in range(300):
        y, means = predictor.simulate(truth, rng)
        fits.append(solve(sample, y))
        squares.append((predictor.predict(fits[-1], y) - means) ** 2)
        claimed.append(predictor.mse(fits[-1]))
    check_coefficients(fits, truth)
    ratio = np.mean(claimed, axis=0) / np.mean(squares, axis=0)
    assert abs(ratio[:50].mean() - 1) < 0.15
    assert abs(ratio[50:].mean() - 1) < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("solve", [lambda sample, y: ell(sample, y)[0], survey_regression])
def test_ell_and_survey_regression_are_unbiased(solve):
    sample, truth, _ = make(areas=150, weighted=True)
    rng = np.random.default_rng(2)
    fits = [solve(sample, sample.simulate(truth, rng)[0]) for _ in range(400)]
    check_coefficients(fits, truth)
    assert_allclose(np.mean([fit.variances for fit in fits], axis=0), truth.variances, rtol=0.05)


def check_coefficients(fits, truth):
    errors = np.array([fit.coefficients for fit in fits]) - truth.coefficients
    assert all(fit.converged for fit in fits)
    assert np.all(np.abs(errors.mean(axis=0)) < 4 * errors.std(axis=0) / len(fits) ** 0.5)
    claimed = np.mean([np.diag(fit.covariance) for fit in fits], axis=0)
    assert_allclose(claimed**0.5, errors.std(axis=0), rtol=0.15)


@pytest.mark.parametrize("two_fold", [False, True])
@pytest.mark.parametrize("ratio", [0, 1e-2, 1e3, 1e8])
def test_reml_converges_at_any_variance_ratio(two_fold, ratio):
    sample, truth, _ = make(two_fold)
    truth = replace(truth, variances=truth.variances * [ratio, ratio**0.5, 1])
    rng = np.random.default_rng(3)
    for _ in range(20):
        fit = maximum_likelihood(sample, sample.simulate(truth, rng)[0])
        assert fit.converged
        assert np.all(np.diag(fit.variances_covariance)[sample.free] > 0)
