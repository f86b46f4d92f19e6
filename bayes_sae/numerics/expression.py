"""Expressions over vectors, recorded from plain NumPy code.

A density, a prior or a precision matrix is written once, with operators, ufuncs and the functions
of this module. Given arrays it computes; given an `Expression` it records what it would compute,
so that `Program` can evaluate it with its gradient, or PyMC can be given the same graph.

What `UFUNCS` and `FUNCTIONS` list is recorded, with NumPy's value. Anything else raises an error
that says what to write instead. A gradient that passes through an infinite value may be NaN.
"""

from collections.abc import Callable, Iterator, Sequence
from math import log
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse

from bayes_sae.numerics.refusals import refusal

# An Expression, a number or an array. Arrays may have leading axes of draws.
Value = Any
# Whole powers up to this one are multiplied out, which is faster than a call to pow.
_MOST_MULTIPLIED = 4


class Expression(NDArrayOperatorsMixin):
    """A vector that depends on a program's inputs. A scalar is a vector of one."""

    __hash__ = object.__hash__
    __pandas_priority__ = 5000  # So that a Series leaves `series * expression` to this class.
    ndim = 1

    def __init__(self, operation: str, size: int, *operands: Value, detail: Any = None) -> None:
        self.operation, self.size, self.detail = operation, int(size), detail
        self.operands = [_operand(operand) for operand in operands]

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Value, **options: Any) -> Any:
        if (ufunc, method) == (np.add, "reduce"):
            return _call("add.reduce", _sum, inputs, options)
        name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
        return _call(name, UFUNCS.get(name), inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        name = f"{function.__module__}.{function.__name__}".removeprefix("numpy.")
        return _call(name, FUNCTIONS.get(name), args, options)

    def __getitem__(self, key: Any) -> "Expression":
        if is_recorded(*key) if isinstance(key, tuple) else is_recorded(key):
            raise _refusal("an index")
        chosen = np.atleast_1d(np.arange(self.size)[key])
        if chosen.ndim != 1:
            raise _refusal("a matrix")
        if len(chosen) and np.array_equal(chosen, chosen[0] + np.arange(len(chosen))):
            return Expression("slice", len(chosen), self, detail=int(chosen[0]))
        # Never dense: 0·∞ would spread NaN from an element that was not chosen.
        return Expression("sparse", len(chosen), self, detail=selection(chosen, self.size))

    @property
    def shape(self) -> tuple[int]:
        return (self.size,)

    def __len__(self) -> int:
        return self.size

    def __iter__(self) -> Iterator["Expression"]:
        return (Expression("slice", 1, self, detail=at) for at in range(self.size))

    def sum(self, *args: Any, **options: Any) -> "Expression":
        return _call("sum", _sum, (self, *args), options)

    def mean(self, *args: Any, **options: Any) -> "Expression":
        return _call("mean", _mean, (self, *args), options)

    def _anew(self, other: Value) -> Any:
        """An expression never changes, so Python is left to make ``x += y`` into ``x = x + y``."""
        return NotImplemented

    __iadd__ = __isub__ = __imul__ = __itruediv__ = __ipow__ = __imatmul__ = _anew

    def __setitem__(self, key: Any, value: Value) -> NoReturn:
        raise _refusal("assignment")

    def __bool__(self) -> NoReturn:
        raise _refusal("a truth value")

    def __array__(self, *args: Any, **options: Any) -> NoReturn:
        raise _refusal("conversion to an array")

    def __float__(self) -> NoReturn:
        raise _refusal("conversion to a number")

    __int__ = __complex__ = __float__

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"An expression has no attribute {name!r}.")
        if name in UFUNCS or name in FUNCTIONS:
            raise AttributeError(f"An expression has no method {name}. Use np.{name}(x, ...).")
        raise AttributeError(str(_refusal(name)))


def _refusal(what: str) -> TypeError:
    return refusal(what, [*UFUNCS, *FUNCTIONS])


def _call(
    name: str, function: Callable[..., Any] | None, args: Sequence[Value], options: dict[str, Any]
) -> Any:
    if function is None:
        raise _refusal(name)
    for option in options:
        if option not in _OPTIONS.get(function, ()):
            raise _refusal(f"{option}=")
    return function(*args, **options)


def _numbers(value: Value) -> np.ndarray:
    """A copy as floats, since the original may change before the program runs."""
    if value is None or np.iscomplexobj(value) or np.ma.is_masked(value):
        raise _refusal("a value that is no real number")
    return np.array(value, dtype=float)


def _operand(value: Value) -> Expression:
    if isinstance(value, Expression):
        return value
    array = np.atleast_1d(_numbers(value))
    if array.ndim != 1:
        raise _refusal("a matrix")
    return Expression("constant", len(array), detail=array)


def _unary(name: str) -> Callable[[Value], Expression]:
    return lambda x: Expression(name, x.size, x)


def _binary(name: str) -> Callable[[Value, Value], Expression]:
    def combine(a: Value, b: Value) -> Expression:
        a, b = _operand(a), _operand(b)
        (size,) = np.broadcast_shapes(a.shape, b.shape)
        return Expression(name, size, a, b)

    return combine


def _negative(x: Value) -> Value:
    return -1.0 * x if is_recorded(x) else -_numbers(x)


def _subtract(a: Value, b: Value) -> Expression:
    # Only addition has a kernel for a scalar and a vector.
    return _binary("subtract")(a, b) if np.size(a) == np.size(b) else np.add(a, _negative(b))


def _divide(a: Value, b: Value) -> Expression:
    inverse: Value = np.reciprocal(b if is_recorded(b) else _numbers(b))
    return inverse if isinstance(a, int | float) and a == 1 else np.multiply(a, inverse)


def _power(base: Value, exponent: Value) -> Expression:
    if not is_recorded(exponent) and np.ndim(exponent) == 0:
        power = float(_numbers(exponent))
        if power == 0.5:
            return np.sqrt(base)
        if power.is_integer() and 0 < abs(power) <= _MOST_MULTIPLIED:
            product = factor = base if power > 0 else 1.0 / base
            for _ in range(abs(int(power)) - 1):
                product = product * factor
            return product
    return _binary("power")(base, exponent)


def _minimum(a: Value, b: Value) -> Expression:
    return -np.maximum(_negative(a), _negative(b))


def _clip(x: Value, a_min: Value = None, a_max: Value = None, *out: Any) -> Value:
    if out:
        raise _refusal("out=")
    raised = x if a_min is None else np.maximum(x, a_min)
    return raised if a_max is None else np.minimum(raised, a_max)


def _require_vector_axis(axis: Any, others: tuple[Any, ...]) -> None:
    if others:
        raise _refusal("out=")
    if axis not in (None, 0, -1):
        raise _refusal("a matrix")


def _sum(x: Value, axis: int | None = None, *others: Any, keepdims: bool = False) -> Expression:
    _require_vector_axis(axis, others)
    return total(x)


def _mean(x: Value, axis: int | None = None, *others: Any, keepdims: bool = False) -> Expression:
    return _sum(x, axis, *others) / x.size


def _concatenate(parts: Sequence[Value], axis: int | None = None, *others: Any) -> Value:
    _require_vector_axis(axis, others)
    return parts if is_recorded(parts) else concatenate(parts)


def _size(x: Expression, axis: int | None = None) -> int:
    _require_vector_axis(axis, ())
    return x.size


def _product(a: Value, b: Value, *out: Any) -> Expression:
    """``a @ b``, where at most one is a matrix."""
    if out:
        raise _refusal("out=")
    if np.ndim(a) == 0 or np.ndim(b) == 0:
        return np.multiply(a, b)
    if np.ndim(a) == 2:
        return linear(a if sparse.issparse(a) else _numbers(a), b)
    if np.ndim(b) == 2:
        return linear((b if sparse.issparse(b) else _numbers(b)).T, a)
    a, b = _operand(a), _operand(b)
    require_size(b, a.size, "An inner product")
    return total(a * b)


_KERNELS = "exp log log1p expm1 sqrt reciprocal sin cos tanh expit gammaln"
UFUNCS: dict[str, Callable[..., Expression]] = {
    **{name: _unary(name) for name in _KERNELS.split()},
    **{name: _binary(name) for name in ["add", "multiply", "maximum", "logaddexp"]},
    "subtract": _subtract,
    "divide": _divide,
    "power": _power,
    "minimum": _minimum,
    "matmul": _product,
    "negative": _negative,
    "positive": lambda x: x,
    "square": lambda x: x * x,
    "absolute": lambda x: np.maximum(x, -x),
    "log10": lambda x: np.log(x) / log(10),
    "log_expit": lambda x: -softplus(-x),
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sum": _sum,
    "mean": _mean,
    "dot": _product,
    "clip": _clip,
    "concatenate": _concatenate,
    "size": _size,
    "shape": lambda x: x.shape,
    "ndim": lambda x: x.ndim,
}
_OPTIONS: dict[Callable[..., Any], tuple[str, ...]] = {
    _sum: ("axis", "keepdims"),
    _mean: ("axis", "keepdims"),
    _concatenate: ("axis",),
    _clip: ("a_min", "a_max"),
}


def require_size(value: Value, size: int, user: str) -> None:
    """Kernels check no bounds, so sizes are checked as they are recorded."""
    if np.size(value) != size:
        raise ValueError(f"{user} needs {size} values, not {np.size(value)}.")


def variable(size: int) -> Expression:
    """An input of a program."""
    return Expression("input", size)


def is_recorded(*values: Value) -> bool:
    return any(isinstance(value, Expression) for value in values)


def softplus(x: Value) -> Value:
    """log(1 + eˣ), without overflow."""
    return _unary("softplus")(x) if is_recorded(x) else np.logaddexp(0.0, x)


def total(x: Value) -> Value:
    """The sum of a vector, as a vector of one."""
    if is_recorded(x):
        return Expression("sum", 1, x) if x.size != 1 else x
    return np.atleast_1d(x).sum(axis=-1, keepdims=True)


def concatenate(parts: Sequence[Value]) -> Value:
    if not is_recorded(*parts):
        return np.concatenate([np.atleast_1d(part) for part in parts], axis=-1)
    parts = [part for part in map(_operand, parts) if part.size]
    if len(parts) == 1:
        return parts[0]
    return Expression("concatenate", sum(part.size for part in parts), *parts)


def linear(matrix: Any, x: Value) -> Value:
    """A constant matrix, dense or sparse, times a vector."""
    if not is_recorded(x):
        return (matrix @ np.atleast_1d(x).T).T
    rows, columns = matrix.shape
    require_size(x, columns, "A product with this matrix")
    if sparse.issparse(matrix) and matrix.nnz > rows * columns / 3:
        matrix = matrix.toarray()
    return Expression("sparse" if sparse.issparse(matrix) else "dense", rows, x, detail=matrix)


def selection(chosen: np.ndarray, size: int) -> sparse.coo_array:
    """The matrix that picks elements of a vector; its transpose adds them back."""
    n = len(chosen)
    return sparse.coo_array((np.ones(n), (np.arange(n), chosen)), shape=(n, size))


def weighted_gram(matrix: np.ndarray, weights: Value) -> Value:
    """X'·diag(weights)·X, in the order of ``np.tril_indices``."""
    p = matrix.shape[1]
    if is_recorded(weights):
        require_size(weights, len(matrix), "weighted_gram")
        return Expression("gram", p * (p + 1) // 2, weights, detail=np.asarray(matrix, float))
    return ((matrix.T * weights) @ matrix)[np.tril_indices(p)]


def dense_inverse(entries: Value, n: int) -> tuple[Value, Value]:
    """The inverse and the log determinant of a positive definite matrix, flattened by rows."""
    if is_recorded(entries):
        require_size(entries, n * n, "dense_inverse")
        both = Expression("inverse", n * n + 1, entries, detail=n)
        return both[: n * n], both[n * n]
    matrix = np.reshape(entries, (n, n))
    return np.linalg.inv(matrix).ravel(), np.linalg.slogdet(matrix)[1]


def in_order(outputs: Sequence[Expression]) -> list[Expression]:
    """Every expression that the outputs need, each after its operands."""
    ordered: list[Expression] = []
    seen: set[int] = set()
    stack = [(output, False) for output in reversed(outputs)]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            ordered.append(node)
        elif id(node) not in seen:
            seen.add(id(node))
            stack.append((node, True))
            stack.extend((operand, False) for operand in reversed(node.operands))
    return ordered
