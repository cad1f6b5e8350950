"""Vectors for the two innermost loops, which the compiler does not vectorise well by itself.

These are LLVM's portable vectors: one AVX-512 register, two of AVX2 or four of NEON. They exist only inside
kernels. Arrays are flat and contiguous, and nothing checks an index.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir  # type: ignore[import-untyped, unused-ignore]
from numba import types
from numba.extending import intrinsic as _intrinsic
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 16  # of float32 or int32; a vector of int16 has twice as many

Vector = Any
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = _intrinsic


class _VectorType(types.Type):  # type: ignore[misc]
    def __init__(self, element: Any) -> None:
        self.element, self.count = element, LANES * 32 // element.bitwidth
        super().__init__(f"{element}x{self.count}")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: _VectorType) -> None:
        element = manager.lookup(vector.element).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.count))


_FLOATS, _SHORTS, _INTS = (_VectorType(element) for element in (types.float32, types.int16, types.int32))


def _define(operation: Any, on_floats: str, on_integers: str) -> None:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if signature.return_type == _FLOATS:
            return getattr(builder, on_floats)(*arguments, flags=("contract",))
        return getattr(builder, on_integers)(*arguments)

    type_callable(operation)(lambda _: lambda a, b: a if isinstance(a, _VectorType) and a == b else None)
    lower_builtin(operation, _VectorType, _VectorType)(lower)


_define(operator.add, "fadd", "add")
_define(operator.sub, "fsub", "sub")
_define(operator.mul, "fmul", "mul")


def _pointer(context: Any, builder: Any, array_type: Any, place: Sequence[Any], count: int) -> Any:
    """To `count` elements, at a place that starts with an array and an index."""
    data = context.make_array(array_type)(context, builder, place[0]).data
    vector = ir.VectorType(context.get_value_type(array_type.dtype), count)
    return builder.bitcast(builder.gep(data, [place[1]]), vector.as_pointer())


def _pick(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(
        first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    )


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The vector that starts at an index. int8 is widened to int16."""
    vector = _FLOATS if array.dtype == types.float32 else _SHORTS

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = builder.load(_pointer(context, builder, array, arguments, vector.count), align=1)
        return builder.sext(values, context.get_value_type(vector)) if array.dtype == types.int8 else values

    return vector(array, types.intp), lower


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _pointer(context, builder, array, arguments, vector.count), align=1)

    return (types.none(array, types.intp, vector), lower) if array.dtype == vector.element else None


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """The same value in every lane: float32 for a float, and int32 for an integer."""
    vector = _FLOATS if isinstance(value, types.Float) else _INTS

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        blank = ir.Constant(context.get_value_type(vector), ir.Undefined)
        return _pick(
            builder, builder.insert_element(blank, arguments[0], ir.IntType(32)(0)), blank, [0] * LANES
        )

    return vector(vector.element), lower


@intrinsic
def pair_products(_: Any, first: Any, second: Any) -> Any:
    """The products of two int16 vectors, with neighbours added, as int32. On x86 that is one instruction."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = ir.VectorType(ir.IntType(32), 2 * LANES)
        products = builder.mul(*(builder.sext(vector, wide) for vector in arguments))
        return builder.add(
            *(_pick(builder, products, products, [*range(odd, 2 * LANES, 2)]) for odd in (0, 1))
        )

    return _INTS(_SHORTS, _SHORTS), lower


@intrinsic
def as_floats(_: Any, vector: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.sitofp(arguments[0], context.get_value_type(_FLOATS))

    return _FLOATS(_INTS), lower


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the float32 lanes."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = arguments[0]
        while half := sums.type.count // 2:
            sums = builder.fadd(*(_pick(builder, sums, sums, [*range(at, at + half)]) for at in (0, half)))
        return builder.extract_element(sums, ir.IntType(32)(0))

    return types.float32(_FLOATS), lower


@intrinsic
def transpose(_: Any, source: Any, start: Any, target: Any, target_start: Any, target_step: Any) -> Any:
    """Transpose the LANES vectors that follow `start`, and store the results `target_step` apart."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def row(array_type: Any, place: Sequence[Any], number: int) -> Any:
            array, first, step = place
            index = builder.add(first, builder.mul(step, first.type(number)))
            return _pointer(context, builder, array_type, (array, index), LANES)

        tile = *arguments[:2], arguments[1].type(LANES)
        rows = [builder.load(row(source, tile, n), align=1) for n in range(LANES)]
        # Swapping the off-diagonal blocks of every size transposes a matrix.
        for size in (1 << power for power in range(LANES.bit_length() - 1)):
            upper = [lane - size + LANES if lane & size else lane for lane in range(LANES)]
            for n in (n for n in range(LANES) if not n & size):
                pair = rows[n], rows[n + size]
                rows[n] = _pick(builder, *pair, upper)
                rows[n + size] = _pick(builder, *pair, [lane + size for lane in upper])
        for n, values in enumerate(rows):
            builder.store(values, row(target, arguments[2:], n), align=1)

    return types.none(source, types.intp, target, types.intp, types.intp), lower
