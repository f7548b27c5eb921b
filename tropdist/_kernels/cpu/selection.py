"""Integer vectors for choosing cells: hashing 8 at a time, and packing the chosen ones together without a branch.

A *choice* is 8 bits, one for each lane.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from tropdist._kernels.cpu.simd import PLACES, VECTOR, Pack, element, unpack
from tropdist._kernels.interface import LANES
from tropdist._kernels.streams import MULTIPLIERS

_I32, _I64 = ir.IntType(32), ir.IntType(64)
_INTS = Pack(types.int32, 1)

# For each choice, its lanes first.
ORDERS = np.array(
    [sorted(range(LANES), key=lambda lane: not choice >> lane & 1) for choice in range(1 << LANES)], np.int32
)


def _mix(builder: Any, x: Any) -> Any:
    for shift, multiplier in zip((16, 15), MULTIPLIERS):
        x = builder.mul(builder.xor(x, builder.lshr(x, x.type(shift))), x.type(multiplier))
    return builder.xor(x, builder.lshr(x, x.type(16)))


def _vectors(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    return [unpack(context, builder, *pair, _INTS)[0] for pair in zip(args, signature.args)]


def _choice(builder: Any, flags: Any) -> Any:
    return builder.zext(builder.bitcast(flags, ir.IntType(LANES)), _I64)


@intrinsic
def mix(typing: Any, number: Any) -> Any:
    """`streams.mix`, in 32-bit arithmetic, which Numba would otherwise widen."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.zext(_mix(builder, builder.trunc(args[0], _I32)), _I64)

    return types.int64(types.int64), emit


@intrinsic
def in_part(typing: Any, row_hash: Any, col_keys: Any, low: Any, high: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        row, keys, low, high = _vectors(context, builder, signature, args)
        position = builder.lshr(_mix(builder, builder.add(row, keys)), row.type(8))
        return _choice(
            builder, builder.and_(builder.icmp_signed(">=", position, low), builder.icmp_signed("<", position, high))
        )

    return types.int64(types.int64, col_keys, types.int64, types.int64), emit


@intrinsic
def differing(typing: Any, vector: Any, number: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _choice(builder, builder.icmp_signed("!=", *_vectors(context, builder, signature, args)))

    return types.int64(vector, types.int64), emit


@intrinsic
def draw(typing: Any, row_hash: Any, keys: Any, lows: Any, widths: Any) -> Any:
    """A column from each of 8 strata."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        row, keys, lows, widths = _vectors(context, builder, signature, args)
        wide = ir.VectorType(_I64, LANES)
        product = builder.mul(builder.zext(_mix(builder, builder.add(row, keys)), wide), builder.zext(widths, wide))
        return cgutils.pack_array(
            builder, [builder.add(lows, builder.trunc(builder.lshr(product, wide(32)), lows.type))]
        )

    return _INTS(types.int64, keys, lows, widths), emit


@intrinsic
def convert(typing: Any, vector: Any) -> Any:
    """Integers to floats."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return cgutils.pack_array(
            builder, [builder.sitofp(builder.extract_value(args[0], 0), ir.VectorType(ir.FloatType(), LANES))]
        )

    return VECTOR(vector), emit


@intrinsic
def no_matches(typing: Any) -> Any:
    return _INTS(), lambda context, builder, signature, args: cgutils.pack_array(
        builder, [ir.VectorType(_I32, LANES)(0)]
    )


@intrinsic
def count_equal(typing: Any, a: Any, b: Any, counts: Any) -> Any:
    """Add 1 to the lanes in which two float vectors are equal."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right, before = (builder.extract_value(argument, 0) for argument in args)
        return cgutils.pack_array(
            builder, [builder.sub(before, builder.sext(builder.fcmp_ordered("==", left, right), before.type))]
        )

    return counts(a, b, counts), emit


@intrinsic
def progression(typing: Any, first: Any, step: Any, last: Any) -> Any:
    """first, first + step, … as 8 places, none beyond `last`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = [builder.add(args[0], builder.mul(args[1], _I64(n))) for n in range(LANES)]
        return cgutils.pack_array(
            builder, [builder.select(builder.icmp_signed("<", p, args[2]), p, args[2]) for p in places]
        )

    return PLACES(types.int64, types.int64, types.int64), emit


@intrinsic
def look_up(typing: Any, array: Any, places: Any) -> Any:
    """The places that an integer array holds at these places."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        loads = [
            builder.load(element(context, builder, array, args[0], p)) for p in cgutils.unpack_tuple(builder, args[1])
        ]
        return cgutils.pack_array(builder, [builder.sext(value, _I64) for value in loads])

    return PLACES(array, places), emit


@intrinsic
def permute(typing: Any, vector: Any, order: Any) -> Any:
    """LLVM recognizes this pattern, and emits one instruction where the processor has it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source, lanes = (builder.extract_value(argument, 0) for argument in args)
        result = ir.Constant(source.type, None)
        for n in map(_I32, range(LANES)):
            result = builder.insert_element(
                result, builder.extract_element(source, builder.extract_element(lanes, n)), n
            )
        return cgutils.pack_array(builder, [result])

    return vector(vector, order), emit


@intrinsic
def how_many(typing: Any, choice: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ctpop(args[0])

    return types.int64(types.int64), emit
