"""Sixteen single-precision numbers that a kernel works on at once.

Numba vectorises a loop only if it is long, simple and free of `exp` and `log`. Those of a decoder and a
demapper are none of these, so they use this type.
Everything here can be called from kernels only.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from grs_sionna._compiled import compiled, in_place
from grs_sionna._vectors import Vector

WIDTH = 16
LN2 = float(np.log(2))

Lanes = Any
Single = NDArray[np.float32]

_LANES = Vector(numba.float32, WIDTH)
_FLOATS, _INTEGERS = _LANES.llvm, ir.VectorType(ir.IntType(32), WIDTH)
_SIGN_BIT = -(2**31)


def _on_bits(emit: Callable[..., Any]) -> Any:
    """An operation on the bit patterns, as 32-bit integers."""

    def on_floats(builder: Any, *values: Any) -> Any:
        return builder.bitcast(emit(builder, *(builder.bitcast(x, _INTEGERS) for x in values)), _FLOATS)

    return _LANES.operation(on_floats)


least = _LANES.operation(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
"""The smaller of two, in each lane."""
most = _LANES.larger()
"""The larger of two, in each lane."""
times_sign = _on_bits(lambda builder, a, b: builder.xor(a, builder.and_(b, _INTEGERS(_SIGN_BIT))))
"""The first, negated where the second has a minus sign."""
with_sign = _on_bits(lambda builder, a, b: builder.or_(a, builder.and_(b, _INTEGERS(_SIGN_BIT))))
"""The first, with a minus sign also where the second has one."""
lanes_under = _LANES.operation(
    lambda builder, a, b: builder.zext(
        builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(WIDTH)), ir.IntType(64)
    ),
    numba.int64,
)
"""An integer whose bit i says whether the first is under the second in lane i."""

_bits_minus = _on_bits(lambda builder, a, b: builder.sub(a, b))
_low_bits_to_exponent = _on_bits(lambda builder, a, b: builder.add(a, builder.shl(b, _INTEGERS(23))))
_less_exponent = _on_bits(lambda builder, a, b: builder.sub(a, builder.and_(b, _INTEGERS(-(2**23)))))
_exponent_to_low_bits = _on_bits(lambda builder, a, b: builder.add(a, builder.ashr(b, _INTEGERS(23))))
_ROUNDER = 1.5 * 2**23
"""Adding this rounds a number to a whole one, which then stands in the low bits of the sum."""


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = cgutils.create_struct_proxy(signature.args[0])(context, builder, value=values[0])
    return builder.bitcast(builder.gep(array.data, [values[1]]), _FLOATS.as_pointer())


def _is_plain(array: Any) -> bool:
    return bool(array.dtype == numba.float32 and array.layout == "C")


@intrinsic  # type: ignore[untyped-decorator]
def load(_: Any, array: Any, start: Any) -> Any:
    """`array.flat[start : start + WIDTH]`. The bounds are not checked."""

    def generate(context: Any, builder: Any, *call: Any) -> Any:
        return builder.load(_address(context, builder, *call), align=4)

    return (_LANES(array, numba.intp), generate) if _is_plain(array) else None


@intrinsic  # type: ignore[untyped-decorator]
def store(_: Any, array: Any, start: Any, value: Any) -> Any:
    """`array.flat[start : start + WIDTH] = value`. The bounds are not checked."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=4)

    return (numba.void(array, numba.intp, _LANES), generate) if _is_plain(array) else None


@compiled
def aligned_zeros(num_rows: int, length: int) -> Single:
    """An array that starts on a vector's boundary. A load across two cache lines takes twice as long."""
    memory = np.zeros(num_rows * length + WIDTH, np.float32)
    skipped = -(np.int64(memory.ctypes.data) // 4) % WIDTH
    return memory[skipped : skipped + num_rows * length].reshape(num_rows, length)


@in_place
def filled(number: float) -> Lanes:
    """The number in every lane."""
    return most(number, number)


@in_place
def exp2(x: Lanes) -> Lanes:
    """`2^x` for `x <= 0`, to 2e-4 of its value. It is exactly 1 at 0, and stops falling at -115."""
    x = most(x, -115.0)
    rounded = x + _ROUNDER
    rest = x - (rounded - _ROUNDER)
    return _low_bits_to_exponent(1 + rest * (0.693283 + rest * (0.242211 + rest * 0.055009)), rounded)


@in_place
def log2(x: Lanes) -> Lanes:
    """`log2(x)` for `x > 0`, to 1e-3. It is exactly 0 at 1."""
    octaves = _bits_minus(x, 0.5**0.5)
    rest = _less_exponent(x, octaves) - 1  # From 0.71 - 1 to 1.41 - 1.
    whole = _exponent_to_low_bits(_ROUNDER, octaves) - _ROUNDER
    return whole + rest * (1.445151 + rest * (-0.754080 + rest * 0.445079))
