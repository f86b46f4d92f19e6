"""Evaluating a recorded expression, and its gradient, at the speed of compiled code.

A program is a table of calls to kernels that are compiled once and cached on disk. So no model is
ever compiled: a new formula, effect or data set is only a new table.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numba import types

from bayes_sae.numerics import kernels
from bayes_sae.numerics.expression import Expression, Value, in_order
from bayes_sae.numerics.layout import Layout
from bayes_sae.numerics.native import (
    REALS,
    WORD_BYTES,
    CFunction,
    ahead,
    c_function,
    call,
    exchange,
    reals,
    record_reader,
    words,
)
from bayes_sae.parallel import core_count

# A kernel, its constants, and how many scratch values it keeps behind its result.
Step = tuple[CFunction, Sequence[Any], int]
# The sampler treats this status as a divergence, not as a failure.
_NOT_FINITE = 4
# A workspace is a lock, alone on its cache line, then values, then derivatives.
_LOCK_WORDS = 8


class _Header(NamedTuple):
    """All that compiled code knows of a program. Places count values from a workspace's first."""

    run: int  # The address of `_run`.
    n_steps: int
    steps: int  # The address of the table of calls.
    n_inputs: int
    n_outputs: int
    first_output: int
    size: int  # The values in a workspace.
    n_cleared: int  # The derivatives that are zeroed before a backward sweep.
    first_derivative: int  # That of the first output.
    n_spaces: int
    spaces: int  # The address of the workspaces' addresses.


class _Call(NamedTuple):
    """A row of the table: a kernel's address, its arguments' places, and its constants' address."""

    kernel: int
    out: int
    a: int
    b: int
    d_out: int
    d_a: int
    d_b: int
    constants: int


class SamplerData(NamedTuple):
    """What the sampler passes to `gradient_entry` and `value_entry`: two programs' addresses."""

    density: int
    keep: int


_header_at, _call_at, _sampler_data_at = map(record_reader, (_Header, _Call, SamplerData))
_CALL_BYTES = WORD_BYTES * len(_Call._fields)


def _arithmetic(node: Expression) -> Step:
    codes = {"add": kernels.ADD, "subtract": kernels.SUBTRACT, "multiply": kernels.MULTIPLY}
    code = codes[node.operation]
    if node.operands[0].size != node.operands[1].size:
        code = kernels.SHIFT if code == kernels.ADD else kernels.SCALE
        node.operands.sort(key=lambda operand: operand.size != node.size)
    return kernels.arithmetic, [code, node.size], 0


def _elementwise(node: Expression) -> Step:
    return kernels.elementwise, [getattr(kernels, node.operation.upper()), node.size], node.size


def _pairwise(node: Expression) -> Step:
    strides = [operand.size != 1 for operand in node.operands]
    code = getattr(kernels, node.operation.upper())
    return kernels.pairwise, [code, node.size, *strides], 2 * node.size


def _sparse(node: Expression) -> Step:
    matrix = node.detail.tocoo()
    entries = [matrix.row, matrix.col, matrix.data.astype(float)]
    return kernels.sparse_product, [node.size, matrix.nnz, *entries], 0


def _dense(node: Expression) -> Step:
    matrix = np.asarray(node.detail)
    tall, single = matrix.shape[0] > matrix.shape[1], matrix.dtype == np.float32
    stored = np.ascontiguousarray(matrix.T if tall else matrix, None if single else float)
    # Packing would widen single precision, but leaves its bits alone.
    stored = stored.view(np.int32) if single else stored
    return kernels.dense_product, [tall, *sorted(matrix.shape), stored, single], 0


_FUNCTIONS = "exp log log1p expm1 sqrt sin cos tanh reciprocal softplus expit"
_STEPS: dict[str, Callable[[Expression], Step]] = {
    **dict.fromkeys(["add", "subtract", "multiply"], _arithmetic),
    **dict.fromkeys(_FUNCTIONS.split(), _elementwise),
    **dict.fromkeys(["maximum", "logaddexp", "power"], _pairwise),
    "sum": lambda node: (kernels.arithmetic, [kernels.SUM, node.operands[0].size], 0),
    "gammaln": lambda node: (kernels.log_gamma, [node.size], 0),
    "sparse": _sparse,
    "dense": _dense,
    "gram": lambda node: (kernels.weighted_gram, [*node.detail.shape, node.detail.T], 0),
    "inverse": lambda node: (kernels.dense_inverse, [node.detail], 0),
    "kernel": lambda node: node.detail,
}


@c_function(types.int64(types.int64, REALS, REALS, REALS, types.int64))
def _run(backward: int, x: Any, gradient: Any, out: Any, program: int) -> int:
    header = _header_at(program)
    n_steps, n_inputs, first_output = header.n_steps, header.n_inputs, header.first_output
    # Each thread claims a workspace of its own.
    spaces, space = words(header.spaces), 0
    while exchange(words(spaces[space]), 1):
        space = (space + 1) % header.n_spaces
    lock = spaces[space]
    v = lock + WORD_BYTES * _LOCK_WORDS
    d = v + WORD_BYTES * header.size
    value, derivative = reals(v), reals(d)
    for i in range(n_inputs):
        value[i] = x[i]
    for sweep in range(1 + backward):
        if sweep:
            for i in range(header.n_cleared):
                derivative[i] = 0.0
            derivative[header.first_derivative] = 1.0
        for count in range(n_steps):
            step = _call_at(header.steps + _CALL_BYTES * (n_steps - 1 - count if sweep else count))
            call(
                step.kernel,
                (
                    sweep, ahead(value, step.out), ahead(value, step.a), ahead(value, step.b),
                    ahead(derivative, step.d_out), ahead(derivative, step.d_a),
                    ahead(derivative, step.d_b), words(step.constants),
                ),
            )  # fmt: skip
    for i in range(header.n_outputs):
        out[i] = value[first_output + i]
    check = out[0] * 0.0
    for i in range(n_inputs * backward):
        gradient[i] = derivative[i]
        check += derivative[i] * 0.0
    exchange(words(lock), 0)
    return _NOT_FINITE if backward and check != 0.0 else 0


@c_function(types.int64(types.uint64, REALS, REALS, REALS, types.int64))
def gradient_entry(n_inputs: int, x: Any, gradient: Any, out: Any, data: int) -> int:
    """A log density and its gradient, in the form that nutpie calls."""
    program = _sampler_data_at(data).density
    return call(_header_at(program).run, (np.int64(1), x, gradient, out, program))


@c_function(types.int64(types.uint64, types.uint64, REALS, REALS, types.int64))
def value_entry(n_inputs: int, n_outputs: int, x: Any, out: Any, data: int) -> int:
    """The values to keep from a draw, in the form that nutpie calls."""
    program = _sampler_data_at(data).keep
    return call(_header_at(program).run, (np.int64(0), x, out, out, program))


@c_function(types.int64(*[types.int64] * 6))
def _run_rows(rows: int, backward: int, x: int, gradient: int, out: int, program: int) -> int:
    header = _header_at(program)
    for i in range(rows):
        at, to = WORD_BYTES * i * header.n_inputs, WORD_BYTES * i * header.n_outputs
        call(header.run, (backward, reals(x + at), reals(gradient + at), reals(out + to), program))
    return 0


class Program:
    """A function of some variables, ready to run from any number of threads.

    The variables' values may all have a leading axis of draws, which the results then have too.

    Parameters
    ----------
    inputs : list of Expression
        Variables, in the order in which their values are passed.
    outputs : list of Expression
        The gradient is that of the first, which must then be a scalar.
    threads : int
        How many threads can run it without waiting for each other.
    """

    def __init__(
        self, inputs: Sequence[Expression], outputs: Sequence[Value], threads: int = 1
    ) -> None:
        result = Expression("concatenate", 0, *outputs)
        result.size = sum(part.size for part in result.operands)
        self._input_ends = np.cumsum([part.size for part in inputs])
        self._output_ends = np.cumsum([part.size for part in result.operands])
        self.n_inputs, self.n_outputs = int(self._input_ends[-1]), result.size
        # Kernels hold bare addresses, so the arrays behind them must stay alive.
        self._kept: list[Any] = []
        nodes = in_order([result])
        recipes = {node: _STEPS[node.operation](node) for node in nodes if node.operation in _STEPS}
        layout = Layout(inputs, nodes, {node: recipe[2] for node, recipe in recipes.items()})
        steps = [step for node in nodes for step in self._calls(node, recipes.get(node), layout)]
        self.threads = min(threads, core_count())
        size = layout.n_values
        spaces = [np.zeros(_LOCK_WORDS + size + layout.n_derivatives) for _ in range(self.threads)]
        for node in nodes:
            if node.operation == "constant":
                for space in spaces:
                    space[_LOCK_WORDS + layout.value(node) :][: node.size] = node.detail
        header = _Header(
            run=_run.address,
            n_steps=len(steps),
            steps=self._pack([word for step in steps for word in step]),
            n_inputs=self.n_inputs,
            n_outputs=self.n_outputs,
            first_output=layout.value(result),
            size=size,
            n_cleared=layout.n_cleared,
            first_derivative=layout.derivative(result),
            n_spaces=len(spaces),
            spaces=self._pack(spaces),
        )
        # Compiled code runs it as entry(backward, x, gradient, out, address).
        self.entry, self.address = _run.address, self._pack(header)

    def _calls(self, node: Expression, recipe: Step | None, layout: Layout) -> Iterator[_Call]:
        def called(kernel: CFunction, details: Any, operands: Any, shift: int = 0) -> _Call:
            a, b = [*operands, *operands][:2]
            values = layout.value(node) + shift, layout.value(a), layout.value(b)
            slopes = layout.derivative(node) + shift, layout.derivative(a), layout.derivative(b)
            return _Call(kernel.address, *values, *slopes, self._pack(details))

        if recipe:
            yield called(*recipe[:2], node.operands)
        elif node.operation == "concatenate":
            at = 0
            for part in node.operands:
                yield called(kernels.arithmetic, [kernels.COPY, part.size], [part], at)
                at += part.size
        # Going backward, these come just before the node's own calls.
        for place, length in layout.to_clear.get(node, ()):
            constants = self._pack([kernels.CLEAR, length])
            yield _Call(kernels.arithmetic.address, 0, 0, 0, place, 0, 0, constants)

    def __reduce__(self) -> NoReturn:
        raise TypeError("A program holds addresses, so it cannot be copied. Build it again.")

    def _pack(self, items: Sequence[Any]) -> int:
        """The address of a list of words, in which an array or a program stands as its address."""
        packed = []
        for item in items:
            if isinstance(item, np.ndarray):
                array = np.ascontiguousarray(item, float if item.dtype.kind == "f" else np.int32)
                self._kept.append(array)
                packed.append(array.ctypes.data)
            elif isinstance(item, Program):
                self._kept.append(item)
                packed.append(item.address)
            else:
                packed.append(int(item))
        self._kept.append(np.array(packed, dtype=np.int64))
        return self._kept[-1].ctypes.data

    def run(self, values: Sequence[Any], backward: bool) -> tuple[np.ndarray, np.ndarray]:
        """The outputs end to end, and if ``backward`` the gradient end to end."""
        parts = [np.atleast_1d(value) for value in values]
        x = np.ascontiguousarray(np.concatenate(parts, axis=-1, dtype=float))
        if x.shape[-1] != self.n_inputs:
            raise ValueError(f"The program takes {self.n_inputs} values, not {x.shape[-1]}.")
        out = np.empty((*x.shape[:-1], self.n_outputs))
        gradient = np.empty(x.shape if backward else 0)
        addresses = (array.ctypes.data for array in (x, gradient, out))
        _run_rows.by_address(math.prod(x.shape[:-1]), backward, *addresses, self.address)
        return out, gradient

    def __call__(self, *values: Any) -> list[np.ndarray]:
        """The outputs at these values of the inputs."""
        return self.split(self.joined(*values))

    def joined(self, *values: Any) -> np.ndarray:
        """The outputs, end to end."""
        return self.run(values, False)[0]

    def gradient(self, *values: Any) -> tuple[Any, list[np.ndarray]]:
        """The first output, and its gradient with respect to each input."""
        out, gradient = self.run(values, True)
        return out.T[0], np.split(gradient, self._input_ends[:-1], axis=-1)

    def split(self, joined: np.ndarray) -> list[np.ndarray]:
        """Outputs that were joined along the last axis, apart again."""
        return np.split(joined, self._output_ends[:-1], axis=-1)


def compiled_caller(program: Program, backward: bool) -> Callable[[np.ndarray], np.ndarray]:
    """A function for numba to compile, from the inputs to the outputs or else their gradient."""
    n, width, address, run = program.n_inputs, program.n_outputs, program.address, _run_rows.address
    first, last, sweeps = (n, 2 * n, 1) if backward else (2 * n, 2 * n + width, 0)

    def caller(x: np.ndarray) -> np.ndarray:
        # One buffer that is read afterwards, or numba could free it once its address was taken.
        buffer = np.empty(2 * n + width)
        buffer[:n] = x
        at, one = np.int64(buffer.ctypes.data), np.int64(1)
        places = at, at + WORD_BYTES * n, at + 2 * WORD_BYTES * n
        call(np.int64(run), (one, one * sweeps, places[0], places[1], places[2], np.int64(address)))
        return buffer[first:last].copy()

    return caller


def evaluate(value: Value) -> np.ndarray:
    """The value of an expression that has no variables."""
    return Program([Expression("input", 1)], [value])(0.0)[0]
