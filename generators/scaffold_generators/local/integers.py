"""The product of 8-bit inputs and weights on x86, compiled.

PyTorch's FBGEMM does the same, but keeps its weights in a form that cannot be saved, and takes half a minute to make
that for three billion of them. Ours are plain bytes, so a file of them is mapped and used as it is.

The sums are of integers, so they are exact: neither the batch, the threads nor the processor changes a bit.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
import torch
from llvmlite import binding, ir
from numba.core import cgutils as _cgutils
from numpy.typing import NDArray

from . import threads
from .simd import Floats, Integers, compiled, intrinsic

types: Any = numba.types  # typed only in part
cgutils: Any = _cgutils

_WORTH_THREADS = 1 << 18  # weights × rows
_SHARE = 1 << 17  # bytes of weights that a thread takes at a time
_AHEAD = 4096  # bytes. The processor's own prefetching stops at the end of each page.
_BYTE, _SHORT, _INT, _LONG = map(ir.IntType, (8, 16, 32, 64))


class Tile(NamedTuple):
    """The sums that stay in registers: for `rows` of the input, `vectors` of `lanes` outputs each."""

    rows: int
    vectors: int
    lanes: int
    fused: bool  # whether one instruction (VNNI) multiplies and adds

    @property
    def panel(self) -> int:
        return self.vectors * self.lanes


_CPU = binding.get_host_cpu_features()
_TILES = {"avx512vnni": Tile(6, 4, 16, True), "avx512bw": Tile(5, 4, 16, False), "avx2": Tile(4, 2, 8, False)}
TILES = [tile for feature, tile in _TILES.items() if _CPU.get(feature)]
"""Those that this processor can run, the fastest first."""


def lay_out(parts: Iterable[tuple[NDArray[np.int8], Floats]], outputs: int, tile: Tile) -> NDArray[np.uint8]:
    """A row of bytes for each panel of outputs: its weights by fours of inputs, its offsets, and its scales.

    Each part is some outputs' weights and scales. All but the last fill whole panels.
    """
    panels, at = None, 0
    for whole, scales in parts:
        # The instructions take unsigned inputs, so each gets 128 more, which the offset takes back.
        words = np.column_stack([whole.view(np.int32), whole.sum(1, np.int32) * 128, scales.view(np.int32)])
        if panels is None:
            panels = np.zeros((-(-outputs // tile.panel), words.shape[1], tile.panel), np.int32)
        for start in range(0, len(words), tile.panel):
            rows = words[start : start + tile.panel]
            panels[at, :, : len(rows)] = rows.T
            at += 1
    assert panels is not None
    return panels.reshape(len(panels), -1).view(np.uint8)


class Product:
    """Multiplies rows of whole numbers within ±127, each with its scale, by what `lay_out` gave."""

    def __init__(self, panels: NDArray[np.uint8], outputs: int, tile: Tile) -> None:
        self._panels = panels  # only its address is used
        sizes = panels.shape[1] // tile.panel - 8, outputs, len(panels), tile.panel
        code = _worker(tile).address, threads.address_of(threads.parallel)
        self._layer = np.array([panels.ctypes.data, *sizes, *code], np.int64)

    def __call__(self, whole: Floats, scales: Floats) -> Floats:
        if whole.shape[1] != self._layer[1]:  # the compiled code checks no bounds
            raise ValueError(f"a layer of {self._layer[1]} inputs got {whole.shape[1]}")
        return _multiply(whole, scales, self._layer, torch.get_num_threads())


@compiled
def _multiply(whole: Floats, scales: Floats, layer: Integers, most_threads: int) -> Floats:
    weights, inputs, outputs, panels, panel, work, parallel = layer
    unsigned, out = np.empty(whole.shape, np.uint8), np.empty((len(whole), panels * panel), np.float32)
    for row in range(len(whole)):
        for i in range(inputs):
            unsigned[row, i] = np.int32(whole[row, i]) + 128
    places = np.int64(unsigned.ctypes.data), np.int64(scales.ctypes.data), np.int64(out.ctypes.data)
    task = np.array([0, len(whole), inputs, weights, panels, places[0], places[1], places[2]], np.int64)
    count = min(most_threads, 1 + inputs * outputs * len(whole) // _WORTH_THREADS)
    _run(parallel, work, np.int64(task.ctypes.data), count, (task, unsigned, scales))
    return out if out.shape[1] == outputs else out[:, :outputs].copy()


@cache
def _worker(tile: Tile) -> Any:
    """A C function that any number of threads may run on one task. Each takes the next panels until none are left."""
    most, vectors, lanes, fused = tile
    panel = tile.panel

    def work(task: Any) -> None:
        rows, inputs, weights, panels = task[1], task[2], task[3], task[4]
        x, scales, out = task[5], task[6], task[7]
        size, stride = (inputs + 8) * panel, panels * panel * 4
        share = 1 + _SHARE // size
        first = _take(task, share)
        while first < panels:
            for at in range(first, min(first + share, panels)):
                for row in range(0, rows, most):
                    to = out + row * stride + at * panel * 4
                    places = x + row * inputs, scales + row * 4, weights + at * size, to
                    _tile(most, vectors, lanes, fused, min(most, rows - row), inputs, stride, places)
            first = _take(task, share)

    signature = types.void(types.CPointer(types.int64))
    try:
        return numba.cfunc(signature, cache=True, error_model="numpy")(work)
    except RuntimeError:  # there is no folder that Numba may write to
        return numba.cfunc(signature, error_model="numpy")(work)


@intrinsic
def _run(_: Any, parallel: Any, work: Any, task: Any, count: Any, kept: Any) -> Any:
    """Call `threads.parallel` by its address. `kept` is what the task points to, which Numba would free early."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [_LONG, _LONG, _INT, _INT])
        function = builder.inttoptr(values[0], kind.as_pointer())
        builder.call(function, [values[1], values[2], builder.trunc(values[3], _INT), _INT(0)])

    return types.void(*[types.int64] * 4, kept), build


@intrinsic
def _take(_: Any, counter: Any, count: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.atomic_rmw("add", *values, "monotonic")

    return types.int64(counter, types.int64), build


@intrinsic(prefer_literal=True)
def _tile(
    _: Any, most: Any, vectors: Any, lanes: Any, fused: Any, rows: Any, inputs: Any, stride: Any, places: Any
) -> Any:
    """One panel for `rows` of the input. The first four arguments are constants, those of a `Tile`."""
    constants = most, vectors, lanes, fused
    tile = Tile(*(each.literal_value for each in constants))

    def build(context: Any, builder: Any, _: Any, values: Any) -> None:
        *_, count, width, step, addresses = values
        for each in range(1, tile.rows + 1):
            with builder.if_then(builder.icmp_signed("==", count, _LONG(each))):
                _write_tile(
                    builder, tile._replace(rows=each), width, step, *cgutils.unpack_tuple(builder, addresses)
                )

    return types.void(*constants, rows, inputs, stride, places), build


def _write_tile(
    builder: Any, tile: Tile, inputs: Any, stride: Any, x: Any, factors: Any, weights: Any, out: Any
) -> None:
    ints, floats = (ir.VectorType(kind, tile.lanes) for kind in (_INT, ir.FloatType()))

    def place(kind: Any, start: Any, count: Any, size: int, more: int = 0) -> Any:
        address = builder.add(builder.add(start, builder.mul(count, _LONG(size))), _LONG(more))
        return builder.inttoptr(address, kind.as_pointer())

    def read(kind: Any, four: Any, vector: int) -> Any:
        return builder.load(place(kind, weights, four, 4 * tile.panel, 4 * tile.lanes * vector), align=4)

    def spread(kind: Any, start: Any, count: Any) -> Any:
        number = builder.load(place(kind.element, start, count, 4), align=4)
        single = builder.insert_element(kind(None), number, _INT(0))
        return builder.shuffle_vector(single, single, ints(None))

    vectors, fours = range(tile.vectors), builder.udiv(inputs, _LONG(4))
    sums = [[cgutils.alloca_once_value(builder, ints(None)) for _ in vectors] for _ in range(tile.rows)]
    with cgutils.for_range(builder, fours) as loop:
        for line in range(0, 4 * tile.panel, 64):
            later = place(_BYTE, weights, loop.index, 4 * tile.panel, _AHEAD + line)
            _call(builder, "llvm.prefetch.p0", ir.VoidType(), later, _INT(0), _INT(3), _INT(1))
        columns = [read(ints, loop.index, vector) for vector in vectors]
        for row, totals in enumerate(sums):
            four = spread(ints, builder.add(x, builder.mul(inputs, _LONG(row))), loop.index)
            for total, column in zip(totals, columns, strict=True):
                builder.store(_add_products(builder, tile, builder.load(total), four, column), total)
    for vector in vectors:
        offsets, scales = read(ints, fours, vector), read(floats, fours, vector + tile.vectors)
        for row, totals in enumerate(sums):
            exact = builder.sitofp(builder.sub(builder.load(totals[vector]), offsets), floats)
            scaled = builder.fmul(builder.fmul(exact, scales), spread(floats, factors, _LONG(row)))
            builder.store(scaled, place(floats, out, stride, row, 4 * tile.lanes * vector), align=4)


def _add_products(builder: Any, tile: Tile, total: Any, inputs: Any, weights: Any) -> Any:
    """Add to each lane the four products of its bytes."""
    if tile.fused:
        return _call(builder, "llvm.x86.avx512.vpdpbusd.512", total.type, total, inputs, weights)
    if tile.lanes == 16:
        by_bytes, by_pairs = "avx512.pmaddubs.w.512", "avx512.pmaddw.d.512"
    else:
        by_bytes, by_pairs = "avx2.pmadd.ub.sw", "avx2.pmadd.wd"
    shorts = ir.VectorType(_SHORT, 2 * tile.lanes)
    as_bytes = (builder.bitcast(each, ir.VectorType(_BYTE, 4 * tile.lanes)) for each in (inputs, weights))
    pairs = _call(builder, f"llvm.x86.{by_bytes}", shorts, *as_bytes)
    return builder.add(
        total, _call(builder, f"llvm.x86.{by_pairs}", total.type, pairs, shorts([1] * shorts.count))
    )


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [each.type for each in arguments])
    return builder.call(
        builder.module.globals.get(name) or ir.Function(builder.module, signature, name), arguments
    )
