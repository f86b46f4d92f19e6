"""Every NumPy operation on an expression is right, in value and gradient, or says what to use."""

import math
import operator

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special

from bayes_sae.numerics import expression as ex
from bayes_sae.numerics.program import Program

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # NumPy's, outside a domain.

N = 5
WEIGHTS = np.random.default_rng(0).uniform(0.5, 1.5, 4 * N)
MATRIX = np.random.default_rng(1).normal(size=(3, N))
MASK = np.array([True, False, True, True, False])
HELPER = r"bayes_sae\.numerics\.expression|Use np\."
TAILS = np.array([0.0, 1e-100, 1e-17, 1e-8, 0.3, 1.0, 2.0, 3.5, 41.0, 700.0, 800.0, 1e17, 1e100])
TAILS = np.concatenate([-TAILS[:0:-1], TAILS, [-np.inf, np.inf, np.nan]])


def check(function, point):
    """Compare the recorded function with NumPy, and its gradient with finite differences."""
    x = ex.variable(len(point))
    recorded, expected = function(x), np.atleast_1d(function(point.copy()))
    weights = WEIGHTS[: len(expected)]
    program = Program([x], [ex.total(recorded * weights), recorded])
    np.testing.assert_allclose(program(point)[1], expected, rtol=1e-10, atol=1e-13, strict=True)
    if np.isfinite(expected).all():
        ends = [
            [np.sum(function(point + h * e) * weights) for e in np.eye(len(point))]
            for h in (1e-6, -1e-6)
        ]
        slope = np.subtract(*ends) / 2e-6
        np.testing.assert_allclose(program.gradient(point)[1][0], slope, rtol=1e-5, atol=1e-6)


def right_or_refused(function):
    """Whether the function can be recorded. If it cannot, the error must name the way out."""
    try:
        function(ex.variable(N))
    except (TypeError, AttributeError):
        with pytest.raises((TypeError, AttributeError), match=HELPER):
            function(ex.variable(N))
        return False
    rng = np.random.default_rng(2)
    for low in (0.2, -3.0):
        check(function, rng.uniform(low, 3.0, N))
    return True


def test_every_ufunc_of_numpy_and_scipy_is_right_or_refused():
    ufuncs = {u for m in (np, special) for u in vars(m).values() if isinstance(u, np.ufunc)}
    recorded = set()
    for ufunc in sorted(ufuncs, key=repr):
        others = ufunc.nin - 1
        for function in [
            lambda x, u=ufunc, k=others: u(x, *[x[::-1] + 0.1] * k),
            lambda x, u=ufunc, k=others: u(x, *[WEIGHTS[:N]] * k),
            lambda x, u=ufunc, k=others: u(*[WEIGHTS[:N]] * k, x),
        ]:
            if right_or_refused(function):
                recorded.add(ufunc.__name__)
        if (ufunc.nin, ufunc.nout, ufunc.signature) == (2, 1, None):
            right_or_refused(ufunc.reduce)
            right_or_refused(ufunc.accumulate)
            right_or_refused(lambda x, u=ufunc: u.outer(x, x))
            right_or_refused(lambda x, u=ufunc: u(x, x[2] + 0.1))
            right_or_refused(lambda x, u=ufunc: u(1.5, x))
    assert recorded == set(ex.UFUNCS)


def test_every_array_function_is_listed_or_refused():
    from numpy.testing.overrides import get_overridable_numpy_array_functions

    x = ex.variable(N)
    functions = get_overridable_numpy_array_functions()
    assert len(functions) > 200
    for function in functions - {getattr(np, name) for name in ex.FUNCTIONS}:
        with pytest.raises(TypeError, match=HELPER):
            x.__array_function__(function, (ex.Expression,), (x,), {})


def test_every_method_of_arrays_is_right_or_refused():
    names = {name for name in dir(np.ndarray) if not name.startswith("_")}
    x = ex.variable(N)
    assert (x.size, x.shape, x.ndim, len(x)) == (np.size(x), np.shape(x), np.ndim(x), N)
    assert x.shape == (N,)
    names -= {"size", "shape", "ndim"}
    assert {n for n in names if right_or_refused(operator.methodcaller(n))} == {"sum", "mean"}


def _augmented(x):
    y = x + 1.0
    y += x
    y *= x
    y -= 2
    y /= 3
    y **= 3
    return y


RECORDED = {
    "mean": lambda x: x - np.mean(x) + np.mean(x, axis=-1, keepdims=True) * x.sum(0),
    "inner product": lambda x: np.dot(x, x) + x @ WEIGHTS[:N] + np.dot([1, 2, 3, 4, 5], x),
    "matrix product": lambda x: MATRIX @ x + np.dot(MATRIX, x) * (x @ MATRIX.T),
    "sparse product": lambda x: x @ sparse.csr_array(MATRIX.T),
    "scalar product": lambda x: np.dot(2.0, x),
    "clip": lambda x: np.clip(x, -1, 2) + np.clip(x, None, x[0] + 0.1) + np.clip(1.0, x, 2.5),
    "concatenate": lambda x: np.concatenate([x[3:], [1.0], x[:0], x], axis=-1),
    "whole powers": lambda x: sum(x**k / 2.0**k for k in range(-3, 8)) + x**3.0,
    "powers by element": lambda x: x ** np.array([3, -1, 0, 2, 5]),
    "other powers": lambda x: abs(x) ** 0.5 + abs(x) ** -1.5 + 2**x + abs(x) ** x[0],
    "indexing": lambda x: ex.concatenate([x[-1], x[MASK], x[..., ::-2], x[[]], x[[0, 0]]]),
    "iteration": lambda x: sum(k * element for k, element in enumerate(x)),
    "augmented assignment": _augmented,
    "lists": lambda x: (x[0] - [1, 2, 3]) / [1, 2, 4] + np.minimum([1, 2, 3], x[1]),
    "narrow types": lambda x: x / np.full(N, 3, np.float32) + (x[0] - np.ones(N, np.uint8)) * MASK,
    "series": lambda x: ex.concatenate([pd.Series(WEIGHTS[:N]) * x]),
    "whole numbers in a gram": lambda x: ex.weighted_gram(np.arange(2 * N).reshape(N, 2), x),
    "the advice on where": lambda x: ex.concatenate([np.exp(x[..., MASK]), x[..., ~MASK] ** 2]),
}


@pytest.mark.parametrize("name", RECORDED)
def test_common_idioms_are_recorded(name):
    assert right_or_refused(RECORDED[name])


@pytest.mark.parametrize(
    ("function", "helper"),
    [
        (lambda x: np.where(MASK, x, 0.0), "concatenate"),
        (lambda x: x > 0, "np.maximum"),
        (lambda x: x == 0, "np.maximum"),
        (lambda x: x != x, "np.maximum"),
        (lambda x: 1 if x[0] else 0, "np.maximum"),
        (max, "np.maximum"),
        (lambda x: 1.0 in x, "np.maximum"),
        (lambda x: x[x], "np.maximum"),
        (np.asarray, "concatenate"),
        (lambda x: np.array([x[0], x[1]]), "concatenate"),
        (lambda x: np.sum([x[0], x[1]]), "total"),
        (lambda x: x + [x[0]] * N, "concatenate"),
        (special.logsumexp, "total"),
        (lambda x: sparse.csr_array(MATRIX) @ x, "linear"),
        (lambda x: math.exp(x[0]), "NumPy's functions"),
        (lambda x: int(x[0]), "NumPy's functions"),
        (lambda x: np.exp(x, out=np.empty(N)), "y = y \\+ x"),
        (lambda x: np.exp(x, x), "y = y \\+ x"),
        (lambda x: np.dot(MATRIX, x, np.empty(3)), "y = y \\+ x"),
        (lambda x: operator.iadd(np.zeros(N), x), "y = y \\+ x"),
        (lambda x: operator.setitem(x, 0, 1.0), "concatenate"),
        (lambda x: operator.setitem(np.zeros(N), slice(None), x), "concatenate"),
        (lambda x: np.sum(x, where=MASK), "mask"),
        (lambda x: np.exp(x, dtype=np.float32), "total"),
        (lambda x: x[:, None], "linear"),
        (lambda x: x * MATRIX, "linear"),
        (lambda x: np.sum(x, axis=1), "linear"),
        (np.cumsum, "linear"),
        (lambda x: x + None, "no real number"),
        (lambda x: x * 1j, "no real number"),
        (lambda x: x * np.ma.array(WEIGHTS[:N], mask=MASK), "no real number"),
    ],
)
def test_what_cannot_be_recorded_names_the_way_out(function, helper):
    with pytest.raises(TypeError, match=helper):
        function(ex.variable(N))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x + np.ones(2),
        lambda x: x @ x[:1],
        lambda x: MATRIX.T @ x,
        lambda x: ex.weighted_gram(MATRIX, x),
        lambda x: ex.dense_inverse(x, 3),
    ],
)
def test_sizes_must_agree(function):
    with pytest.raises(ValueError, match=r"needs \d+ values|mismatch"):
        function(ex.variable(N))


def test_random_compositions_match_numpy():
    unary = [
        np.tanh, np.cos, np.abs, np.negative, special.expit, special.log_expit, ex.softplus,
        np.mean, lambda x: x**3, lambda x: np.log1p(x**2), lambda x: np.clip(x, -0.71, 0.83),
    ]  # fmt: skip
    binary = [np.add, np.subtract, np.multiply, np.maximum, np.minimum, np.logaddexp]

    def compose(rng, depth):
        if depth == 0:
            key, factor = rng.integers(N, size=rng.choice([1, N])), rng.normal()
            return lambda x: x[key] * factor
        f, g, a, b = rng.choice(unary), rng.choice(binary), *(compose(rng, depth - 1) for _ in "ab")
        return lambda x: g(f(a(x)), b(x))

    for seed in range(60):
        rng = np.random.default_rng(seed)
        check(compose(rng, 3), rng.uniform(-1.2, 1.2, N))


def elementwise(function, *points):
    """The values, and the slopes by each argument, element by element."""
    inputs = [ex.variable(1) for _ in points]
    value, slopes = Program(inputs, [function(*inputs)]).gradient(*(p[:, None] for p in points))
    return value, *(slope[:, 0] for slope in slopes)


# Finite differences have no digits left in the tails, so these are the derivatives by hand.
SLOPES = {
    np.exp: np.exp,
    np.expm1: np.exp,
    np.log: np.reciprocal,
    np.log10: lambda x: 1 / (x * math.log(10)),
    np.log1p: lambda x: 1 / (1 + x),
    np.sqrt: lambda x: 0.5 / np.sqrt(x),
    np.sin: np.cos,
    np.cos: lambda x: -np.sin(x),
    np.tanh: lambda x: 4 * special.expit(2 * x) * special.expit(-2 * x),
    np.abs: np.sign,
    special.expit: lambda x: special.expit(x) * special.expit(-x),
    special.log_expit: lambda x: special.expit(-x),
    special.gammaln: special.digamma,
    ex.softplus: special.expit,
    lambda x: x**3: lambda x: 3 * x**2,
    lambda x: x**-2: lambda x: -2 * x**-3,
    lambda x: x**7: lambda x: 7 * x**6,
    lambda x: x**0: np.zeros_like,
    lambda x: x**1.5: lambda x: 1.5 * x**0.5,
}


@pytest.mark.parametrize("function", SLOPES, ids=lambda function: function.__name__)
def test_far_tails_of_one_argument(function):
    points = TAILS[~np.isneginf(TAILS)] if function is special.gammaln else TAILS  # No limit.
    (value, slope), expected = elementwise(function, points), function(points)
    np.testing.assert_allclose(value, expected, rtol=1e-13, atol=1e-300)
    known = np.isfinite(expected) & np.isfinite(points)
    np.testing.assert_allclose(
        slope[known], SLOPES[function](points)[known], rtol=1e-11, atol=1e-300
    )


@pytest.mark.parametrize(
    ("function", "by_first"),
    [
        (np.maximum, lambda a, b: np.heaviside(a - b, 0.5)),
        (np.minimum, lambda a, b: np.heaviside(b - a, 0.5)),
        (np.logaddexp, lambda a, b: special.expit(a - b)),
    ],
)
def test_far_tails_of_two_arguments(function, by_first):
    a, b = (grid.ravel() for grid in np.meshgrid(TAILS, TAILS))
    value, by_a, by_b = elementwise(function, a, b)
    np.testing.assert_allclose(value, function(a, b), rtol=1e-13)
    known = ~np.isnan(a - b)
    np.testing.assert_allclose(by_a[known], by_first(a, b)[known], rtol=1e-13, atol=1e-300)
    np.testing.assert_allclose(by_b[known], by_first(b, a)[known], rtol=1e-13, atol=1e-300)


def test_an_infinite_element_does_not_reach_those_picked_beside_it():
    x = ex.variable(2)
    assert Program([x], [x[[1, 1]]])([np.inf, 2.0])[0].tolist() == [2.0, 2.0]


def test_a_constant_is_recorded_as_it_was_then():
    x, factors = ex.variable(2), np.ones(2)
    product = x * factors
    factors[:] = 7.0
    assert Program([x], [product])([1.0, 2.0])[0].tolist() == [1.0, 2.0]
