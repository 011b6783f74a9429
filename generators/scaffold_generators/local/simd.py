"""Vectors of float32 for Numba. Its own vectoriser does not keep sums in registers, which a matrix product needs.

A vector's width is the length of a tuple, since that is part of a tuple's type. LLVM maps any width to the
processor's registers. Nothing here checks bounds.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import models, register_model
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float32]
Integers: TypeAlias = NDArray[np.int64]
Lanes: TypeAlias = tuple[int, ...]
_Function = TypeVar("_Function", bound=Callable[..., Any])

# Typed loosely, since callers omit the first argument.
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = extending.intrinsic
_FLOAT = ir.FloatType()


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


def _address(context: Any, builder: Any, kind: Any, array: Any, at: Any, vector: _Vector) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [at]), vector.llvm.as_pointer())


@intrinsic
def zeros(_: Any, lanes: Any) -> Any:
    vector = _Vector(len(lanes))
    return vector(lanes), lambda *_: ir.Constant(vector.llvm, None)


@intrinsic
def load(_: Any, array: Any, at: Any, lanes: Any) -> Any:
    """The numbers of a contiguous array from the flat index `at` on."""
    vector = _Vector(len(lanes))

    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, values[0], values[1], vector), align=4)

    return vector(array, types.intp, lanes), build


@intrinsic
def store(_: Any, array: Any, at: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, values[0], values[1], vector), align=4)

    return types.void(array, types.intp, vector), build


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
            partners = ir.VectorType(ir.IntType(32), vector.width)([lane ^ step for lane in lanes])
            own = builder.fmul(
                value, kind([-1.0 if lane & step else 1.0 for lane in lanes]), flags=["contract"]
            )
            value = builder.fadd(builder.shuffle_vector(value, value, partners), own, flags=["contract"])
        return value

    return vector(vector), build
