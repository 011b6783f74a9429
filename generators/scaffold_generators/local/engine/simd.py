"""Vectors of float32 for Numba. Its own vectoriser does not keep sums in registers, which a matrix product needs.

A vector's width is the length of a tuple, since that is part of a tuple's type. LLVM maps any width to the
processor's registers. Nothing here checks bounds.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.extending import models, register_model

# Typed loosely, since callers omit the first argument.
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = extending.intrinsic
_FLOAT = ir.FloatType()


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
