"""Eight float32 sums in one register, for a loop too short for the compiler to vectorise."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

LANES = 8
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


@intrinsic
def no_lanes(typing: Any) -> Any:
    """Zeros."""
    return _Lanes()(), lambda *_: ir.Constant(_VECTOR, [0.0] * LANES)


@intrinsic
def add_lanes(typing: Any, sums: Any, factor: Any, array: Any, start: Any) -> Any:
    """``sums + factor * array[start : start + LANES]``, for a contiguous array, unchecked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, number, values, position = arguments
        data = context.make_array(array)(context, builder, values).data
        pointer = builder.bitcast(builder.gep(data, [position]), _VECTOR.as_pointer())
        factors = ir.Constant(_VECTOR, ir.Undefined)
        for lane in range(LANES):
            factors = builder.insert_element(factors, number, ir.IntType(32)(lane))
        product = builder.fmul(factors, builder.load(pointer, align=4), flags=["contract"])
        return builder.fadd(total, product, flags=["contract"])

    return sums(sums, types.float32, array, types.uint64), generate


@intrinsic
def lane_of(typing: Any, sums: Any, lane: Any) -> Any:
    """``sums[lane]``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments)

    return types.float32(sums, types.int64), generate
