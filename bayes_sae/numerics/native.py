"""Raw pointers and C calls for numba.

Kernels work on pointers, not arrays: they compile several times faster, hold no reference counts,
and can be called from the sampler's threads without the interpreter lock.
"""

import ctypes
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types

# Callers leave out the typing context, which numba's own annotations do not allow for.
intrinsic: Callable[[Any], Any] = extending.intrinsic
WORD_BYTES = 8
REALS = types.CPointer(types.float64)
WORDS = types.CPointer(types.int64)
# (backward, out, a, b, d_out, d_a, d_b, constants)
KERNEL = types.void(types.int64, REALS, REALS, REALS, REALS, REALS, REALS, WORDS)


def _cached(compiler: Callable[..., Any], function: Callable[..., Any]) -> Any:
    try:
        return compiler(cache=True)(function)
    except RuntimeError:  # No folder is writable, so there can be no cache.
        return compiler()(function)


def jit(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """``numba.njit``, with a cache on disk if any folder will take one."""
    return partial(_cached, partial(numba.njit, **options))


# For helpers that only compiled code calls, and that allocate nothing. They compile sooner.
_BARE: Any = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
inner = numba.njit(error_model="numpy", fastmath={"reassoc", "contract"}, **_BARE)


class CFunction:
    """A function that is compiled, or read from the disk cache, when first needed."""

    def __init__(self, function: Callable[..., Any], signature: Any) -> None:
        self._function, self._signature = function, signature

    @cached_property
    def compiled(self) -> Any:
        # Sums may be reordered, for speed; NaN and infinity keep their meaning.
        options: Any = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}
        return _cached(partial(numba.cfunc, self._signature, **options), self._function)

    @property
    def address(self) -> int:
        return self.compiled.address

    @cached_property
    def by_address(self) -> Callable[..., int]:
        """The function for Python callers, who pass each pointer as a whole number."""
        arguments = [ctypes.c_int64] * len(self._signature.args)
        return ctypes.CFUNCTYPE(ctypes.c_int64, *arguments)(self.address)


def c_function(signature: Any) -> Callable[[Callable[..., Any]], CFunction]:
    return lambda function: CFunction(function, signature)


kernel = c_function(KERNEL)


def _address_as(target: Any) -> Any:
    def cast(context: Any, address: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.inttoptr(args[0], context.get_value_type(target))

        return target(types.int64), emit

    return intrinsic(cast)


reals = _address_as(REALS)
singles = _address_as(types.CPointer(types.float32))
words = _address_as(WORDS)
indices = _address_as(types.CPointer(types.int32))


def record_reader(layout: Any) -> Any:
    """What lets a kernel read, by name, the words of a named tuple that lie at an address."""
    return _address_as(numba.from_dtype(np.dtype([(name, np.int64) for name in layout._fields])))


@intrinsic
def call(context: Any, address: Any, arguments: Any) -> Any:
    """Call the C function at an address with a tuple. The result is a word, if there is one."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = [builder.extract_value(args[1], i) for i in range(len(arguments))]
        function = ir.FunctionType(ir.IntType(64), [value.type for value in values])
        return builder.call(builder.inttoptr(args[0], function.as_pointer()), values)

    return types.int64(types.int64, arguments), emit


@intrinsic
def ahead(context: Any, pointer: Any, count: Any) -> Any:
    """The pointer, moved on by so many values."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.gep(args[0], [args[1]])

    return pointer(pointer, types.int64), emit


@intrinsic
def exchange(context: Any, pointer: Any, value: Any) -> Any:
    """Atomically store a word and return the one that it replaces."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.atomic_rmw("xchg", args[0], args[1], "acq_rel")

    return types.int64(WORDS, types.int64), emit
