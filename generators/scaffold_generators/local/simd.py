"""Vectors of float32 for Numba. Its own vectoriser does not keep sums in registers, which a matrix product needs.

A vector's width is the length of a tuple, since that is part of a tuple's type. LLVM maps any width to the
processor's registers. Nothing here checks bounds.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from llvmlite import binding, ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float32]
Integers: TypeAlias = NDArray[np.int64]
Lanes: TypeAlias = tuple[int, ...]
_Function = TypeVar("_Function", bound=Callable[..., Any])

# Typed loosely, since callers omit the first argument.
intrinsic: Callable[..., Callable[..., Any]] = extending.intrinsic
_FLOAT = ir.FloatType()

HALVES: bool = binding.get_host_cpu_features().get("f16c", True)
"""Whether `load` and `store` can take 16-bit numbers. Only old x86 CPUs cannot."""


def compiled(function: _Function) -> _Function:
    options: Any = {"nogil": True, "fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # there is no folder that Numba may write to
        return cast(_Function, numba.njit(**options)(function))


class _Vector(types.Type):
    def __init__(self, width: int) -> None:
        self.width, self.llvm = width, ir.VectorType(_FLOAT, width)
        super().__init__(f"Vector({width})")


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, vector.llvm)  # type: ignore[no-untyped-call]


def _address(context: Any, builder: Any, kind: Any, array: Any, at: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [at])


def _stored(kind: Any, width: int) -> Any:
    """Numba has no float16, so an array of uint16 stands for one."""
    return ir.VectorType(ir.HalfType() if kind.dtype == types.uint16 else _FLOAT, width)


def _load(context: Any, builder: Any, kind: Any, array: Any, at: Any, width: int) -> Any:
    stored = _stored(kind, width)
    value = builder.load(
        builder.bitcast(_address(context, builder, kind, array, at), stored.as_pointer()), align=2
    )
    return value if stored.element == _FLOAT else builder.fpext(value, ir.VectorType(_FLOAT, width))


def _store(context: Any, builder: Any, kind: Any, array: Any, at: Any, value: Any) -> None:
    stored = _stored(kind, value.type.count)
    address = builder.bitcast(_address(context, builder, kind, array, at), stored.as_pointer())
    builder.store(value if stored.element == _FLOAT else builder.fptrunc(value, stored), address, align=2)


def _shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(lanes))(lanes))


@intrinsic
def zeros(_: Any, lanes: Any) -> Any:
    vector = _Vector(len(lanes))
    return vector(lanes), lambda *_: ir.Constant(vector.llvm, None)


@intrinsic
def item(_: Any, array: Any, at: Any) -> Any:
    """The number at a flat index, without the test for a negative one."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values))

    return array.dtype(array, types.intp), build


@intrinsic
def load(_: Any, array: Any, at: Any, lanes: Any) -> Any:
    """The numbers of a contiguous array from the flat index `at` on."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return _load(context, builder, array, values[0], values[1], len(lanes))

    return _Vector(len(lanes))(array, types.intp, lanes), build


@intrinsic
def store(_: Any, array: Any, at: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, values: Any) -> None:
        _store(context, builder, array, *values)

    return types.void(array, types.intp, vector), build


@intrinsic
def prefetch(_: Any, array: Any, at: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, values: Any) -> None:
        pointer, number = ir.IntType(8).as_pointer(), ir.IntType(32)
        signature = ir.FunctionType(ir.VoidType(), [pointer, number, number, number])
        function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")  # type: ignore[no-untyped-call]
        address = builder.bitcast(_address(context, builder, array, *values), pointer)
        builder.call(
            function, [address, number(0), number(3), number(1)]
        )  # to read, into every cache, as data

    return types.void(array, types.intp), build


@intrinsic
def transpose(_: Any, source: Any, at: Any, stride: Any, target: Any, to: Any, target_stride: Any) -> Any:
    """Copy a block of 8 × 8, with its rows as columns. Each array has a flat index and a step between rows."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> None:
        def row(start: Any, step: Any, n: int) -> Any:
            return builder.add(start, builder.mul(step, step.type(n)))

        rows = [_load(context, builder, source, values[0], row(values[1], values[2], n), 8) for n in range(8)]
        for step in (1, 2, 4):  # swap one bit of the row's number with that of the column's
            rows = [
                _shuffle(
                    builder,
                    rows[n & ~step],
                    rows[n | step],
                    [(i & ~step | n & step) + 8 * bool(i & step) for i in range(8)],
                )
                for n in range(8)
            ]
        for n in range(8):
            _store(context, builder, target, values[3], row(values[4], values[5], n), rows[n])

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), build


@intrinsic
def add_scaled(_: Any, total: Any, factor: Any, vector: Any) -> Any:
    """`total + factor * vector`, for a number `factor`."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        single = builder.insert_element(ir.Constant(vector.llvm, None), values[1], ir.IntType(32)(0))
        first = ir.Constant(ir.VectorType(ir.IntType(32), vector.width), None)
        product = builder.fmul(builder.shuffle_vector(single, single, first), values[2], flags=["contract"])
        return builder.fadd(values[0], product, flags=["contract"])

    return vector(total, types.float32, vector), build


@intrinsic
def dot(_: Any, first: Any, second: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        signature, name = (
            ir.FunctionType(_FLOAT, [_FLOAT, first.llvm]),
            f"llvm.vector.reduce.fadd.v{first.width}f32",
        )
        total = builder.module.globals.get(name) or ir.Function(builder.module, signature, name)
        return builder.call(total, [_FLOAT(0), builder.fmul(*values, flags=["fast"])], fastmath=["fast"])

    return types.float32(first, second), build


@intrinsic
def hadamard(_: Any, vector: Any) -> Any:
    """A fixed rotation that gives each lane an equal share of every other. The width is a power of 2, up to 64."""
    lanes, kind = range(vector.width), vector.llvm

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        # Signs with no pattern, or lanes that are all alike would end up in one.
        signs = [(-1) ** (0x9E3779B97F4A7C15 >> lane & 1) / vector.width**0.5 for lane in lanes]
        value = builder.fmul(values[0], kind(signs))
        for step in (1 << bit for bit in range(vector.width.bit_length() - 1)):
            partners = _shuffle(builder, value, value, [lane ^ step for lane in lanes])
            own = builder.fmul(
                value, kind([-1.0 if lane & step else 1.0 for lane in lanes]), flags=["contract"]
            )
            value = builder.fadd(partners, own, flags=["contract"])
        return value

    return vector(vector), build
