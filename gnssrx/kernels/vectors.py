"""Vectors for the two innermost loops, which the compiler does not vectorise well by itself.

These are LLVM's portable vectors: one register of AVX-512 or AVX2, or two of NEON. Any wider, and the loops
would run out of registers. All their arithmetic is exact, so results do not depend on the width. They exist
only inside kernels. Arrays are flat and contiguous, and nothing checks an index.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir  # type: ignore[import-untyped, unused-ignore]
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic as _intrinsic
from numba.extending import lower_builtin, models, register_model, type_callable

from gnssrx.arrays import Ints

MOST_LANES = 32  # on any processor
_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
LANES = MOST_LANES if "+avx512bw" in _FEATURES.split(",") else 16  # of int16; int32 has half as many
_BLOCK_LANES = 8  # the quick shuffles stay within 128 bits

Vector = Any
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = _intrinsic


class _VectorType(types.Type):  # type: ignore[misc]
    def __init__(self, element: Any) -> None:
        self.element, self.count = element, LANES * 16 // element.bitwidth
        super().__init__(f"{element}x{self.count}")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: _VectorType) -> None:
        element = manager.lookup(vector.element).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.count))


_SHORTS, _INTS = _VectorType(types.int16), _VectorType(types.int32)


def _define(operation: Any, instruction: str) -> None:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments)

    type_callable(operation)(lambda _: lambda a, b: a if isinstance(a, _VectorType) and a == b else None)
    lower_builtin(operation, _VectorType, _VectorType)(lower)


_define(operator.add, "add")
_define(operator.sub, "sub")
_define(operator.mul, "mul")


def _pointer(context: Any, builder: Any, array_type: Any, place: Sequence[Any], count: int) -> Any:
    """To `count` elements, at a place that starts with an array and an index."""
    data = context.make_array(array_type)(context, builder, place[0]).data
    vector = ir.VectorType(context.get_value_type(array_type.dtype), count)
    return builder.bitcast(builder.gep(data, [place[1]]), vector.as_pointer())


def _pick(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(
        first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    )


def _everywhere(context: Any, builder: Any, vector: _VectorType, value: Any) -> Any:
    blank = ir.Constant(context.get_value_type(vector), ir.Undefined)
    return _pick(builder, builder.insert_element(blank, value, ir.IntType(32)(0)), blank, [0] * vector.count)


def _joined(builder: Any, parts: list[Any]) -> Any:
    while len(parts) > 1:
        both = [*range(2 * parts[0].type.count)]
        parts = [_pick(builder, parts[at], parts[at + 1], both) for at in range(0, len(parts), 2)]
    return parts[0]


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The vector that starts at an index. int8 is widened to int16."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = builder.load(_pointer(context, builder, array, arguments, LANES), align=1)
        return builder.sext(values, context.get_value_type(_SHORTS)) if array.dtype == types.int8 else values

    return (_SHORTS(array, types.intp), lower) if array.dtype in (types.int8, types.int16) else None


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _pointer(context, builder, array, arguments, vector.count), align=1)

    return (types.none(array, types.intp, vector), lower) if array.dtype == vector.element else None


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """The same value in every lane: int16 for an int16, and int32 for any other integer."""
    vector = _SHORTS if value == types.int16 else _INTS

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _everywhere(context, builder, vector, *arguments)

    return vector(vector.element), lower


def doubled(values: Ints) -> Ints:
    """Each int16 twice, as one int32."""
    return np.repeat(values, 2, axis=-1).view(np.int32)


@intrinsic
def splat_doubled(_: Any, value: Any) -> Any:
    """A `doubled` int16 in every lane. From memory, that costs a processor no more than a load."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(
            _everywhere(context, builder, _INTS, *arguments), context.get_value_type(_SHORTS)
        )

    return _SHORTS(types.int32), lower


def _fraction_instruction(context: Any) -> tuple[str, int] | None:
    """The processor's own rounded product of int16, and how many lanes it takes."""
    triple, _, features = context.codegen().magic_tuple()
    if triple.startswith(("aarch64", "arm64")):
        return "llvm.aarch64.neon.sqrdmulh.v8i16", 8
    by_feature = {
        "+avx512bw": ("llvm.x86.avx512.pmul.hr.sw.512", 32),
        "+avx2": ("llvm.x86.avx2.pmul.hr.sw", 16),
        "+ssse3": ("llvm.x86.ssse3.pmul.hr.sw.128", 8),
    }
    return next((found for name, found in by_feature.items() if name in features.split(",")), None)


@intrinsic
def times_fraction(_: Any, values: Any, fractions: Any) -> Any:
    """values x fractions / 2^15, rounded, in int16. LLVM does not find the instruction for it by itself."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if (instruction := _fraction_instruction(context)) is None:
            wide = ir.VectorType(ir.IntType(32), LANES)
            products = builder.mul(*(builder.sext(vector, wide) for vector in arguments))
            rounded = builder.ashr(builder.add(products, wide(1 << 14)), wide(15))
            return builder.trunc(rounded, arguments[0].type)
        name, lanes = instruction
        part = ir.VectorType(ir.IntType(16), lanes)
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(part, [part, part]), name)
        parts = [
            builder.call(function, [_pick(builder, v, v, [*range(at, at + lanes)]) for v in arguments])
            for at in range(0, LANES, lanes)
        ]
        return _joined(builder, parts)

    return _SHORTS(_SHORTS, _SHORTS), lower


def _pair_products(builder: Any, first: Any, second: Any) -> Any:
    """On x86 this is one instruction."""
    wide = ir.VectorType(ir.IntType(32), first.type.count)
    products = builder.mul(builder.sext(first, wide), builder.sext(second, wide))
    return builder.add(*(_pick(builder, products, products, [*range(odd, wide.count, 2)]) for odd in (0, 1)))


@intrinsic
def pair_products(_: Any, first: Any, second: Any) -> Any:
    """The products of two int16 vectors, with neighbours added, as int32."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _pair_products(builder, *arguments)

    return _INTS(_SHORTS, _SHORTS), lower


@intrinsic
def store_power(_: Any, array: Any, index: Any, real: Any, imag: Any) -> Any:
    """Store real² + imag² of two int16 vectors, as float32."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        lanes = [lane + part for lane in range(LANES) for part in (0, LANES)]
        pairs = _pick(builder, arguments[2], arguments[3], lanes)
        floats = builder.sitofp(_pair_products(builder, pairs, pairs), ir.VectorType(ir.FloatType(), LANES))
        builder.store(floats, _pointer(context, builder, array, arguments, LANES), align=1)

    return (types.none(array, types.intp, _SHORTS, _SHORTS), lower) if array.dtype == types.float32 else None


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the int32 lanes, as int64."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = builder.sext(arguments[0], ir.VectorType(ir.IntType(64), _INTS.count))
        while half := sums.type.count // 2:
            sums = builder.add(*(_pick(builder, sums, sums, [*range(at, at + half)]) for at in (0, half)))
        return builder.extract_element(sums, ir.IntType(32)(0))

    return types.int64(_INTS), lower


def _transposed_blocks(builder: Any, rows: list[Any]) -> list[Any]:
    """Of eight rows, each square of 8 by 8 transposed: three perfect shuffles do that."""
    half = _BLOCK_LANES // 2
    low = [at + n + row for at in range(0, LANES, _BLOCK_LANES) for n in range(half) for row in (0, LANES)]
    halves = low, [lane + half for lane in low]
    for _ in range(3):
        rows = [_pick(builder, rows[n], rows[n + half], lanes) for n in range(half) for lanes in halves]
    return rows


@intrinsic
def transpose(_: Any, source: Any, start: Any, target: Any, target_start: Any, target_step: Any) -> Any:
    """Transpose the LANES int16 vectors that follow `start`, and store them `target_step` apart."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        read = source, arguments[0], arguments[1], arguments[1].type(LANES)
        written = target, arguments[2], arguments[3], arguments[4]

        def place(array_type: Any, array: Any, first: Any, step: Any, row: int, lane: int, count: int) -> Any:
            index = builder.add(builder.add(first, builder.mul(step, first.type(row))), first.type(lane))
            return _pointer(context, builder, array_type, (array, index), count)

        def gathered(row: int, lane: int) -> Any:
            """That block of every eighth row."""
            places = (place(*read, n, lane, _BLOCK_LANES) for n in range(row, LANES, _BLOCK_LANES))
            return _joined(builder, [builder.load(pointer, align=1) for pointer in places])

        for lane in range(0, LANES, _BLOCK_LANES):
            columns = _transposed_blocks(builder, [gathered(row, lane) for row in range(_BLOCK_LANES)])
            for n, values in enumerate(columns):
                builder.store(values, place(*written, lane + n, 0, LANES), align=1)

    return types.none(source, types.intp, target, types.intp, types.intp), lower
