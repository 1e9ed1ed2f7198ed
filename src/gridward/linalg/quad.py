"""Four doubles as one value inside a kernel.

They are LLVM vectors, so they compile to the SIMD instructions of any CPU. Numba's cache does not
see this file: after changing it, delete the cached kernels.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

_VECTOR = ir.VectorType(ir.DoubleType(), 4)
_LANE = ir.IntType(32)


class _QuadType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="gridward_quad")


_QUAD = _QuadType()


@register_model(_QuadType)
class _QuadModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    offset = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(array.data, [offset]), _VECTOR.as_pointer())


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_LANE, 4), lanes))


def _splat(builder: Any, scalar: Any) -> Any:
    vector = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), scalar, _LANE(0))
    return _shuffle(builder, vector, [0] * 4)


def _fused(builder: Any, a: Any, b: Any, c: Any) -> Any:
    signature = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
    function = cgutils.get_or_insert_function(builder.module, signature, "llvm.fmuladd.v4f64")
    return builder.call(function, [a, b, c])


def _load(_: Any, array: Any, offset: Any) -> Any:
    """`array[offset:offset + 4]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _QUAD(array, offset), generate


def _store(_: Any, array: Any, offset: Any, quad: Any) -> Any:
    """`array[offset:offset + 4] = quad`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.void(array, offset, quad), generate


def _fill(_: Any, scalar: Any) -> Any:
    """The scalar in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _splat(builder, arguments[0])

    return _QUAD(types.float64), generate


def _multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """`a·b + c`, lane by lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _fused(builder, *arguments)

    return _QUAD(a, b, c), generate


def _combine(_: Any, total: Any, c0: Any, c1: Any, c2: Any, c3: Any, array: Any, at: Any) -> Any:
    """`total + [c0 c1 c2 c3]·array[at:at + 4]`: a matrix, given by columns, times a vector."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[5])(context, builder, arguments[5]).data
        offset = context.cast(builder, arguments[6], signature.args[6], types.intp)
        result = arguments[0]
        for k, column in enumerate(arguments[1:5]):
            weight = builder.load(builder.gep(data, [builder.add(offset, offset.type(k))]))
            result = _fused(builder, column, _splat(builder, weight), result)
        return result

    return _QUAD(total, c0, c1, c2, c3, array, at), generate


def _lane_sum(_: Any, quad: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = builder.fadd(arguments[0], _shuffle(builder, arguments[0], [2, 3, 0, 1]))
        return builder.fadd(*(builder.extract_element(pairs, _LANE(k)) for k in (0, 1)))

    return types.float64(quad), generate


load = intrinsic(_load)
store = intrinsic(_store)
fill = intrinsic(_fill)
multiply_add = intrinsic(_multiply_add)
combine = intrinsic(_combine)
lane_sum = intrinsic(_lane_sum)
