from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse, special

from bayes_sae.numerics import expression as ex
from bayes_sae.numerics.elimination import Elimination
from bayes_sae.numerics.factor import Factor, log_determinant
from bayes_sae.numerics.program import Program
from bayes_sae.numerics.symmetric import Symmetric

RNG = np.random.default_rng(0)
TALL, WIDE = RNG.normal(size=(9, 6)), RNG.normal(size=(2, 6))
SPARSE = sparse.coo_array(RNG.random((20, 6)) * (RNG.random((20, 6)) < 0.2))
DESIGN = RNG.normal(size=(6, 3))
DISTANCE = np.abs(np.subtract.outer(np.arange(4.0), np.arange(4.0))).ravel()

FUNCTIONS = {
    "arithmetic": lambda x: (x - x[0]) * x / (2 + x[::-1]) - (x[1] - x) + 3 / x - x**2 + x**-2,
    "same operand twice": lambda x: x * x + (x + x),
    "exponentials": lambda x: np.exp(-x) + np.expm1(x) + np.log(x) + np.log1p(x) + x**1.7 + 2**x,
    "sigmoids": lambda x: special.expit(4 - 3 * x) + ex.softplus(4 - 3 * x) + np.logaddexp(x, 1),
    "others": lambda x: np.sqrt(x) + np.sin(x) + np.maximum(x, 1.0),
    "gamma": lambda x: special.gammaln(x) + special.gammaln(30 * x) + special.gammaln(x / 50),
    "products": lambda x: ex.concatenate([ex.linear(m, x) for m in (TALL, WIDE, SPARSE)]),
    "single precision": lambda x: ex.concatenate(
        [ex.linear(m.astype(np.float32), x) for m in (TALL, WIDE)]
    ),
    "pieces": lambda x: ex.concatenate([x[[5, 0, 0]], 2.0, ex.total(x), x[2:4]]),
    "gram": lambda x: ex.weighted_gram(DESIGN, x),
    "inverse": lambda x: ex.concatenate(ex.dense_inverse(x[1] * np.exp(-x[0] * DISTANCE), 4)),
    "quadratic": lambda x: Symmetric.of(TALL.T @ TALL).times(x[0]).quadratic_form(x),
}


def numerical_gradient(function, x, h=1e-6):
    return np.array([(function(x + h * e) - function(x - h * e)) / (2 * h) for e in np.eye(len(x))])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_gradients_match_numpy(name):
    function = FUNCTIONS[name]
    point = np.random.default_rng(1).uniform(0.3, 2.5, 6)
    expected = np.atleast_1d(function(point))
    weights = np.random.default_rng(2).normal(size=len(expected))
    x = ex.variable(6)
    program = Program([x], [ex.total(function(x) * weights), function(x)])
    np.testing.assert_allclose(program(point)[1], expected, rtol=1e-12, atol=1e-15)
    slope = numerical_gradient(lambda x: np.sum(function(x) * weights), point)
    np.testing.assert_allclose(program.gradient(point)[1][0], slope, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(("size", "density"), [(1, 1.0), (40, 0.04), (25, 1.0)])
def test_factorisation_matches_dense_algebra(size, density):
    rng = np.random.default_rng(3)
    root = sparse.coo_array(rng.random((size, size)) * (rng.random((size, size)) < density))
    base, b, weights = root @ root.T, rng.normal(size=size), rng.normal(size=size)

    def dense(d):
        matrix = base.toarray() + np.diag(d)
        return np.linalg.slogdet(matrix)[1] + weights @ np.linalg.solve(matrix, b * d)

    d = ex.variable(size)
    factor = Factor.of(Symmetric.sum([Symmetric.of(base), Symmetric.diagonal(d)]))
    program = Program([d], [factor.log_determinant + ex.total(factor.solve(b * d) * weights)])
    point = rng.uniform(0.5, 2, size)
    value, (gradient,) = program.gradient(point)
    assert value == pytest.approx(dense(point), rel=1e-11)
    np.testing.assert_allclose(gradient, numerical_gradient(dense, point), rtol=1e-5, atol=1e-7)


def test_ordering_keeps_a_lattice_sparse():
    path = sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(40, 40))
    matrix = Symmetric.of(sparse.kronsum(path, path))
    plan = Elimination(matrix.size, matrix.rows, matrix.columns)
    assert len(plan.row) < 0.4 * 40**3  # The natural order fills the whole band.
    spectrum = np.linalg.eigvalsh(path.toarray())
    expected = np.log(np.add.outer(spectrum, spectrum)).sum()
    assert log_determinant(matrix, plan) == pytest.approx(expected)


def test_threads_do_not_share_a_workspace():
    x = ex.variable(5000)
    program = Program([x], [ex.total(np.exp(x))], threads=2)
    points = np.random.default_rng(4).normal(size=(300, 5000))
    with ThreadPoolExecutor(4) as pool:
        gradients = list(pool.map(lambda point: program.gradient(point)[1][0], points))
    np.testing.assert_allclose(gradients, np.exp(points))


@pytest.mark.parametrize("draws", [0, 1, 7])
def test_a_leading_axis_of_draws_is_run_row_by_row(draws):
    x, y = ex.variable(3), ex.variable(1)
    program = Program([x, y], [ex.total(np.exp(x) * y), x * x])
    points = np.asfortranarray(np.random.default_rng(5).normal(size=(draws, 4)))
    a, b = points[:, :3], points[:, 3:]
    np.testing.assert_allclose(program(a, b)[1], a * a)
    value, (by_a, by_b) = program.gradient(a, b)
    np.testing.assert_allclose(value, (np.exp(a) * b).sum(axis=1))
    np.testing.assert_allclose(by_a, np.exp(a) * b)
    np.testing.assert_allclose(by_b, np.exp(a).sum(axis=1, keepdims=True))


def test_derivatives_that_share_their_room_stay_apart():
    rng, x = np.random.default_rng(0), ex.variable(300)
    pool, fixed = [x, x * rng.normal(size=300)], rng.normal(size=300)
    steps = [
        lambda a, b: np.tanh(a * b),
        lambda a, b: np.sin(a) + fixed * b,
        lambda a, b: np.concatenate([a[100:], b[:100]]),
        lambda a, b: a - np.mean(b) * a,
        lambda a, b: np.concatenate([a, b, a])[150:450],
    ]
    for _ in range(60):
        first, second = rng.choice(min(len(pool), 6), 2)
        pool.append(steps[rng.integers(5)](pool[-1 - first], pool[-1 - second]))
    program = Program([x], [np.sum(sum(pool[::7]))])
    for _ in range(3):  # A later run finds the room used.
        at, way = rng.normal(size=(2, 300))
        change = (program(at + 1e-6 * way)[0] - program(at - 1e-6 * way)[0]) / 2e-6
        assert program.gradient(at)[1][0] @ way == pytest.approx(change[0], rel=1e-6)
