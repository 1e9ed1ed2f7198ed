"""A value in each of `LANES` lanes, as one number inside a kernel.

Such a value is an LLVM vector of doubles or of singles. LLVM compiles it to the widest instructions
that the CPU has, and splits it where those are narrower. It takes `+`, `-`, `*` and `/` with
another of its precision, or with a scalar, which is spread over the lanes.

No operation mixes lanes. So what happens in one, a NaN included, has no effect on the others.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8

_INDEX = ir.IntType(32)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self, scalar: Any) -> None:
        self.scalar = scalar
        super().__init__(name=f"gridward_lanes_{scalar}")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        scalar = manager.lookup(numba_type.scalar).get_value_type()
        super().__init__(manager, numba_type, ir.VectorType(scalar, LANES))


def _converted(context: Any, builder: Any, value: Any, given: Any, wanted: _LanesType) -> Any:
    """A scalar, or lanes of either precision, as lanes of the `wanted` type."""
    vector = context.get_value_type(wanted)
    if given == wanted:
        return value
    if isinstance(given, _LanesType):
        convert = builder.fpext if wanted.scalar == types.float64 else builder.fptrunc
        return convert(value, vector)
    scalar = context.cast(builder, value, given, wanted.scalar)
    first = builder.insert_element(ir.Constant(vector, ir.Undefined), scalar, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INDEX, LANES), None))


def _common_type(*operands: Any) -> _LanesType | None:
    """The one type of lanes among these, if all the others are scalars."""
    lanes = {each for each in operands if not isinstance(each, types.Float | types.Integer)}
    return found if len(lanes) == 1 and isinstance(found := lanes.pop(), _LanesType) else None


def _operands(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    return [
        _converted(context, builder, value, given, signature.return_type)
        for value, given in zip(arguments, signature.args, strict=True)
    ]


def _define_operator(function: Callable[[Any, Any], Any], instruction: str) -> None:
    type_callable(function)(lambda _: lambda left, right: _common_type(left, right))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = _operands(context, builder, signature, arguments)
        # `contract` lets a product and a sum become one fused instruction.
        return getattr(builder, instruction)(left, right, flags=["contract"])

    for pair in (_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType):
        lower_builtin(function, *pair)(generate)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, arguments[0])
    index = context.cast(builder, arguments[1], index_type, types.intp)
    vector = context.get_value_type(_LanesType(array_type.dtype))
    return builder.bitcast(
        builder.gep(array.data, [builder.mul(index, index.type(LANES))]), vector.as_pointer()
    )


def _load(_: Any, array: Any, index: Any) -> Any:
    """`array[LANES·index:LANES·(index + 1)]`, in the array's precision."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _LanesType(array.dtype)(array, index), generate


def _store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """The reverse of `load`. The value is rounded to the array's precision; a scalar is spread."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = _converted(context, builder, arguments[2], value, _LanesType(array.dtype))
        builder.store(lanes, _address(context, builder, signature, arguments), align=4)
        return context.get_dummy_value()

    return types.void(array, index, value), generate


def _conversion(scalar: Any) -> Any:
    def convert(_: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return _operands(context, builder, signature, arguments)[0]

        return _LanesType(scalar)(value), generate

    return convert


def _if_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where `left` < `right`, and `otherwise` in the rest and for a NaN."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b, first, second = _operands(context, builder, signature, arguments)
        return builder.select(builder.fcmp_ordered("<", a, b), first, second)

    result = _common_type(left, right, then, otherwise)
    return result and (result(left, right, then, otherwise), generate)


def _clip(_: Any, value: Any, low: Any, high: Any) -> Any:
    """The value, brought within its bounds."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x, lowest, highest = _operands(context, builder, signature, arguments)
        x = builder.select(builder.fcmp_ordered("<", x, lowest), lowest, x)
        return builder.select(builder.fcmp_ordered("<", highest, x), highest, x)

    result = _common_type(value, low, high)
    return result and (result(value, low, high), generate)


def _magnitude(_: Any, value: Any) -> Any:
    """The absolute value."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x, negated = arguments[0], builder.fneg(arguments[0])
        return builder.select(builder.fcmp_ordered("<", x, negated), negated, x)

    return value(value), generate


def _any_positive(_: Any, value: Any) -> Any:
    """Whether the value is above zero in some lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        is_positive = builder.fcmp_ordered(">", arguments[0], ir.Constant(arguments[0].type, None))
        bits = builder.bitcast(is_positive, ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(value), generate


load = intrinsic(_load)
store = intrinsic(_store)
# A scalar, or lanes of the other precision, as lanes of doubles or of singles.
doubles = intrinsic(_conversion(types.float64))
singles = intrinsic(_conversion(types.float32))
if_less = intrinsic(_if_less)
clip = intrinsic(_clip)
magnitude = intrinsic(_magnitude)
any_positive = intrinsic(_any_positive)
