"""Float32 sums side by side in registers, for loops that the compiler does not vectorise so."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import models, register_model

from bayes_sae.numerics.native import intrinsic

LANES, WIDE_LANES = 8, 16


class _Lanes(types.Type):
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(f"lanes{count}")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.FloatType(), kind.count))


def _zeros(count: int) -> Any:
    zeros = ir.Constant(ir.VectorType(ir.FloatType(), count), [0.0] * count)
    return intrinsic(lambda typing: (_Lanes(count)(), lambda *_: zeros))


no_lanes, no_wide_lanes = _zeros(LANES), _zeros(WIDE_LANES)


def _place(context: Any, builder: Any, kind: Any, array: Any, start: Any, vector: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [start]), vector.type.as_pointer())


@intrinsic
def add_lanes(typing: Any, sums: Any, factor: Any, array: Any, start: Any) -> Any:
    """``sums + factor * array[start : start + len(sums)]``, for a contiguous array, unchecked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, number, values, position = arguments
        factors = ir.Constant(total.type, ir.Undefined)
        for lane in range(sums.count):
            factors = builder.insert_element(factors, number, ir.IntType(32)(lane))
        loaded = builder.load(_place(context, builder, array, values, position, total), align=4)
        product = builder.fmul(factors, loaded, flags=["contract"])
        return builder.fadd(total, product, flags=["contract"])

    return sums(sums, types.float32, array, types.uint64), generate


@intrinsic
def put_lanes(typing: Any, sums: Any, array: Any, start: Any) -> Any:
    """``array.flat[start : start + len(sums)] = sums``, for a contiguous array, unchecked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, values, position = arguments
        builder.store(total, _place(context, builder, array, values, position, total), align=4)

    return types.none(sums, array, types.uint64), generate


@intrinsic
def lane_of(typing: Any, sums: Any, lane: Any) -> Any:
    """``sums[lane]``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments)

    return types.float32(sums, types.int64), generate
