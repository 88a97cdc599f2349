"""Eight neighbouring subcarriers in double precision, which a kernel works on at once.

Loops over all subcarriers would go through memory for every term of a sum, and start slowly on a narrow band.
All but `aligned` can be called from kernels only, and no index is checked.
"""

import math
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from grs_sionna._arrays import Real
from grs_sionna._vectors import Vector

WIDTH = 8

_OCTET, _SINGLES = Vector(numba.float64, WIDTH), Vector(numba.float32, WIDTH).llvm
_INDICES, _ALIGNMENT = ir.VectorType(ir.IntType(64), WIDTH), ir.IntType(32)(8)

most = _OCTET.larger()
"""The larger of two, in each lane. Of two equal numbers it makes an octet."""


def aligned(*shape: int) -> Real:
    """Zeros `[*shape, WIDTH]` that start on a cache line. A load across two takes twice as long."""
    memory = np.zeros((math.prod(shape) + 1) * WIDTH)
    skipped = -(memory.ctypes.data // memory.itemsize) % WIDTH
    return memory[skipped : skipped - WIDTH].reshape(*shape, WIDTH)


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _place(context: Any, builder: Any, signature: Any, values: Any) -> tuple[Any, Any]:
    """The address of an octet, and how many entries the array has from there; None on an axis of octets."""
    kind, index_kinds = signature.args[:2]
    array = context.make_array(kind)(context, builder, values[0])
    pairs = zip(cgutils.unpack_tuple(builder, values[1]), index_kinds, strict=True)
    index = [context.cast(builder, one, its_kind, numba.intp) for one, its_kind in pairs]
    first = [*index, ir.IntType(64)(0)][: kind.ndim]
    address = builder.bitcast(
        cgutils.get_item_pointer(context, builder, kind, array, first), _OCTET.llvm.as_pointer()
    )
    if len(index) < kind.ndim:
        return address, None
    return address, builder.sub(builder.extract_value(array.shape, kind.ndim - 1), index[-1])


def _inside(builder: Any, left: Any) -> Any:
    """The mask of the first `left` lanes."""
    lefts = builder.insert_element(_INDICES(ir.Undefined), left, ir.IntType(32)(0))
    lefts = builder.shuffle_vector(lefts, lefts, ir.VectorType(ir.IntType(32), WIDTH)(0))
    return builder.icmp_signed("<", _INDICES(list(range(WIDTH))), lefts)


def _store_without_mask(builder: Any, octet: Any, address: Any, left: Any) -> None:
    """Without AVX-512, a masked store is emulated, or takes dozens of cycles on AMD's processors."""
    with builder.if_else(builder.icmp_signed(">=", left, left.type(WIDTH)), likely=True) as (whole, part):
        with whole:
            builder.store(octet, address, align=8)
        with part, cgutils.for_range(builder, left) as lane:
            first = builder.bitcast(address, ir.DoubleType().as_pointer())
            builder.store(builder.extract_element(octet, lane.index), builder.gep(first, [lane.index]))


def _is_plain(array: Any, number: Any = numba.float64) -> bool:
    return bool(array.dtype == number and array.layout == "C")


@intrinsic  # type: ignore[untyped-decorator]
def get(_: Any, array: Any, index: Any) -> Any:
    """`array[index]` where the last axis is an octet, or else the octet that starts there, padded with 0."""

    def generate(context: Any, builder: Any, *call: Any) -> Any:
        address, left = _place(context, builder, *call)
        if left is None:
            return builder.load(address, align=8)
        inside = _inside(builder, left)
        return _call(
            builder, "llvm.masked.load.v8f64.p0", _OCTET.llvm, address, _ALIGNMENT, inside, _OCTET.llvm(0.0)
        )

    return (_OCTET(array, index), generate) if _is_plain(array) else None


@intrinsic  # type: ignore[untyped-decorator]
def put(_: Any, array: Any, index: Any, value: Any) -> Any:
    """The inverse of `get`, for an octet or a number."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address, left = _place(context, builder, signature, values)
        octet = _OCTET.widened(context, builder, values[2], signature.args[2])
        if left is None:
            builder.store(octet, address, align=8)
        elif "+avx512f" not in context.codegen().magic_tuple()[2]:
            _store_without_mask(builder, octet, address, left)
        else:
            inside = _inside(builder, left)
            _call(builder, "llvm.masked.store.v8f64.p0", ir.VoidType(), octet, address, _ALIGNMENT, inside)

    return (numba.void(array, index, value), generate) if _is_plain(array) else None


@intrinsic  # type: ignore[untyped-decorator]
def root(_: Any, octet: Any) -> Any:
    """The square root of each lane."""
    return _OCTET(octet), lambda _, builder, __, values: _call(
        builder, "llvm.sqrt.v8f64", _OCTET.llvm, *values
    )


@intrinsic  # type: ignore[untyped-decorator]
def get_single(_: Any, array: Any, index: Any) -> Any:
    """`get` from single precision, where the last axis is an octet."""

    def generate(context: Any, builder: Any, *call: Any) -> Any:
        address = builder.bitcast(_place(context, builder, *call)[0], _SINGLES.as_pointer())
        return builder.fpext(builder.load(address, align=4), _OCTET.llvm)

    return (_OCTET(array, index), generate) if _is_plain(array, numba.float32) else None


@intrinsic  # type: ignore[untyped-decorator]
def put_single(_: Any, array: Any, index: Any, octet: Any) -> Any:
    """The inverse of `get_single`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = builder.bitcast(_place(context, builder, signature, values)[0], _SINGLES.as_pointer())
        builder.store(builder.fptrunc(values[2], _SINGLES), address, align=4)

    return (numba.void(array, index, _OCTET), generate) if _is_plain(array, numba.float32) else None


def _over_lanes(instruction: str) -> Any:
    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        lanes = [builder.extract_element(values[0], ir.IntType(32)(lane)) for lane in range(WIDTH)]
        while len(lanes) > 1:
            lanes = [
                getattr(builder, instruction)(a, b) for a, b in zip(lanes[::2], lanes[1::2], strict=True)
            ]
        return lanes[0]

    return intrinsic(lambda _, octet: (numba.float64(octet), generate))


product, total = _over_lanes("fmul"), _over_lanes("fadd")
"""The product and the sum of an octet's lanes."""
