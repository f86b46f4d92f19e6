"""Recorded expressions within PyTensor.

Plain arithmetic is translated, so that the graph can be read and changed. Sparse factors have no
counterpart there, so an expression with one is run as a program, behind an operation.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from importlib.util import find_spec
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch import numba_funcify
from scipy import sparse

from bayes_sae.numerics.expression import (
    Expression,
    Value,
    concatenate,
    in_order,
    is_recorded,
    total,
    variable,
)
from bayes_sae.numerics.program import Program, compiled_caller

Recording = tuple[Sequence[Expression], Sequence[Value]]
_THREADS = 8


class Recorded(Op):
    """From a recording's inputs end to end, to its outputs end to end.

    ``record`` must pickle, for samplers in other processes. If ``backward``, the input ends with
    a weight for each output, and the result is the gradient of their weighted sum.
    """

    def __init__(self, name: str, record: Callable[[], Recording], backward: bool = False) -> None:
        self.name, self._record, self.backward = name, record, backward

    def __reduce__(self) -> tuple[Any, ...]:
        return Recorded, (self.name, self._record, self.backward)

    def __str__(self) -> str:
        return f"{self.name}{'Gradient' * self.backward}"

    @cached_property
    def program(self) -> Program:
        inputs, outputs = self._record()
        if self.backward:
            joined = concatenate(list(outputs))
            weights = variable(joined.size)
            inputs, outputs = [*inputs, weights], [total(weights * joined)]
        return Program(inputs, outputs, _THREADS)

    @cached_property
    def adjoint(self) -> "Recorded":
        return Recorded(self.name, self._record, backward=True)

    @property
    def size(self) -> int:
        return self.program.n_inputs if self.backward else self.program.n_outputs

    def of(self, *tensors: Any) -> Any:
        return self(pt.concatenate([pt.atleast_1d(tensor) for tensor in tensors]))

    def run(self, x: np.ndarray) -> np.ndarray:
        return self.program.run([x], self.backward)[self.backward]

    def make_node(self, x: Any) -> Apply:  # type: ignore[override]
        return Apply(
            self, [pt.cast(x, "float64")], [pt.vector(dtype="float64", shape=(self.size,))]
        )

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        outputs[0][0] = self.run(inputs[0])

    def pullback(self, inputs: Any, outputs: Any, gradients: Any) -> list[Any]:
        if self.backward:
            raise NotImplementedError("These densities have gradients, but no second derivatives.")
        return [self.adjoint.of(inputs[0], gradients[0])[: self.program.n_inputs]]


if not hasattr(Op, "pullback"):  # Its name before PyTensor 3.
    Recorded.L_op = Recorded.pullback  # type: ignore[assignment, method-assign]


@numba_funcify.register(Recorded)
def _for_numba(op: Recorded, node: Any = None, **_: Any) -> Any:
    return numba.njit(compiled_caller(op.program, op.backward))


def register_with_jax() -> None:
    """Let NumPyro and BlackJAX call the operations too."""
    import jax
    from pytensor.link.jax.dispatch import jax_funcify

    def called(op: Recorded) -> Callable[[Any], Any]:
        result = jax.ShapeDtypeStruct((op.size,), np.float64)
        return lambda x: jax.pure_callback(op.run, result, x, vmap_method="sequential")

    @jax_funcify.register(Recorded)
    def for_jax(op: Recorded, **_: Any) -> Any:
        if op.backward:
            return called(op)
        forward, backward, function = called(op), called(op.adjoint), jax.custom_vjp(called(op))
        function.defvjp(
            lambda x: (forward(x), x),
            lambda x, weights: (backward(jax.numpy.concatenate([x, weights]))[: len(x)],),
        )
        return function


if find_spec("jax") is not None:
    register_with_jax()

_SAME = [
    "add", "exp", "log", "log1p", "expm1", "sqrt", "sin", "cos", "tanh", "reciprocal", "softplus",
    "gammaln", "maximum", "logaddexp", "power",
]  # fmt: skip
_ELEMENTWISE: dict[str, Callable[..., Any]] = {name: getattr(pt, name) for name in _SAME} | {
    "subtract": pt.sub,
    "multiply": pt.mul,
    "expit": pt.sigmoid,
}


class Translator:
    """Turns recorded expressions into PyTensor's.

    A constant that equals one of the arrays in ``data`` becomes `pm.Data` of that name and dims.
    """

    def __init__(self, data: Mapping[str, tuple[np.ndarray, Any]] | None = None) -> None:
        self._known: dict[Expression, Any] = {}
        self._data, self._made = dict(data or {}), dict[str, Any]()

    def record(self, tensor: Any, size: int) -> Expression:
        """A variable that stands for a tensor."""
        self._known[node := variable(size)] = pt.atleast_1d(tensor)
        return node

    def constant(self, array: Any) -> Any:
        for name, (values, dims) in self._data.items():
            if np.size(array) > 1 and np.array_equal(values, array):
                if name not in self._made:
                    self._made[name] = pm.Data(name, array, dims=dims)
                return self._made[name]
        return pt.as_tensor(array)

    def __call__(self, value: Value) -> Any:
        if not is_recorded(value):
            return self.constant(value)
        for node in (node for node in in_order([value]) if node not in self._known):
            tensor = self._translated(node, *map(self._known.get, node.operands))
            self._known[node] = pt.specify_shape(tensor, (1,)) if node.size == 1 else tensor
        return self._known[value]

    def _translated(self, node: Expression, *operands: Any) -> Any:
        special: dict[str, Callable[..., Any]] = {
            "constant": lambda: self.constant(node.detail),
            "slice": lambda x: x[node.detail : node.detail + node.size],
            "sum": lambda x: x.sum(keepdims=True),
            "concatenate": lambda *parts: pt.concatenate(parts),
            "dense": lambda x: pt.dot(self.constant(node.detail), x),
            "sparse": lambda x: self._sparse_product(sparse.csr_array(node.detail), x),
        }
        return (_ELEMENTWISE | special)[node.operation](*operands)

    def _sparse_product(self, matrix: sparse.csr_array, x: Any) -> Any:
        if (np.diff(matrix.indptr) == 1).all() and (matrix.data == 1).all():
            return x[self.constant(matrix.indices.astype(np.int64))]
        entries = matrix.tocoo()
        return pt.inc_subtensor(
            pt.zeros(matrix.shape[0])[entries.row], entries.data * x[entries.col]
        )
