"""Attention over cache slots for models of any size, compiled.

Each sum runs in one fixed order, so a token's numbers are the same bits in a prompt, a draft or a batch. Eight-bit
products need that: they round their inputs, which turns a difference in the last bit into one of a percent.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..simd import (
    Floats,
    Integers,
    Lanes,
    add_scaled,
    compiled,
    item,
    load,
    prefetch,
    store,
    transpose,
    zeros,
)
from .kernel import softmax

STEP = 16  # a head's size must be a multiple of this
_LANES = (0,) * STEP
_QUERIES, _DEPTH = 48, 128  # so many queries use so many rows of a panel while those are in the nearest cache
_AHEAD = 16  # slots. They lie too far apart for the CPU to see what comes next.


@compiled
def remember(keys: NDArray[Any], values: NDArray[Any], slots: Integers, qkv: Floats) -> None:
    """Write the keys and the values at the end of each token's row to its slot."""
    width = keys.shape[1]
    for token in range(len(slots)):
        end = (token + 1) * qkv.shape[1]
        for i in range(0, width, STEP):
            store(keys, slots[token] * width + i, load(qkv, end - 2 * width + i, _LANES))
            store(values, slots[token] * width + i, load(qkv, end - width + i, _LANES))


@compiled
def attend(
    queries: Floats,
    keys: NDArray[Any],
    values: NDArray[Any],
    slots: Integers,
    rows: Integers,
    lanes: Lanes,
    out: Floats,
    heads: tuple[int, int],
) -> None:
    """Fill `out` for the queries that share the range of key heads `heads`. Both are tokens × heads × size.

    `slots` and `rows` are as for `kernel.forward`. The queries are already scaled. `lanes` divides a head.
    """
    size, panel = queries.shape[2], len(lanes)
    group = queries.shape[1] * size // keys.shape[1]
    room = (rows[:, 1].max() + panel - 1) // panel * panel
    key_panels = np.empty((room // panel, size, panel), np.float32)
    value_panels = np.empty((size // panel, room, panel), np.float32)
    block = min(_QUERIES, (rows[:, 0].max() * group + 3) // 4 * 4)
    asking, answers = np.zeros((block, size), np.float32), np.empty((block, size), np.float32)
    scores = np.empty((block, room), np.float32)
    first = start = 0
    for row in range(len(rows)):
        count, length = rows[row, 0], rows[row, 1]
        for head in range(*heads):
            _gather(keys, values, slots[start : start + length], head * size, key_panels, value_panels)
            for query in range(0, count * group, block):
                taken = min(block, count * group - query)
                for n in range(taken):
                    _copy(
                        queries[first + (query + n) // group, head * group + (query + n) % group], asking[n]
                    )
                seen = length - count + 1 + (query + taken - 1) // group
                _multiply(asking[:taken], size, key_panels[: (seen + panel - 1) // panel], lanes, scores)
                for n in range(taken):
                    own = length - count + 1 + (query + n) // group
                    softmax(scores[n, :own])
                    scores[n, own:seen] = 0
                _multiply(scores[:taken], seen, value_panels, lanes, answers)
                for n in range(taken):
                    _copy(answers[n], out[first + (query + n) // group, head * group + (query + n) % group])
        first, start = first + count, start + length


@compiled
def _gather(
    keys: NDArray[Any],
    values: NDArray[Any],
    slots: Integers,
    offset: int,
    key_panels: Floats,
    value_panels: Floats,
) -> None:
    """Copy one head's states into the panels that `_multiply` reads: the keys turned, the values as they are."""
    width, last, room = keys.shape[1], len(slots) - 1, value_panels.shape[1]
    _, size, panel = key_panels.shape
    tile = np.empty((panel, size), np.float32)
    for start in range(0, len(slots), panel):
        for j in range(panel):
            at = slots[min(start + j, last)] * width + offset
            later = slots[min(start + j + _AHEAD, last)] * width + offset
            for part in range(0, size, panel):
                for i in range(0, panel, STEP):
                    prefetch(keys, later + part + i)
                    prefetch(values, later + part + i)
                    value = load(values, at + part + i, _LANES)
                    store(value_panels, part * room + (start + j) * panel + i, value)
                    store(tile, j * size + part + i, load(keys, at + part + i, _LANES))
        for j in range(0, panel, 8):
            for i in range(0, size, 8):
                transpose(tile, j * size + i, size, key_panels, start * size + i * panel + j, panel)


@compiled
def _multiply(x: Floats, inputs: int, panels: Floats, lanes: Lanes, out: Floats) -> None:
    """`x`, as far as `inputs`, times a matrix that is panels × inputs × lanes. Both have rows up to a multiple of 4."""
    across, stride, width = x.shape[1], out.shape[1], len(lanes)
    for panel in range(len(panels)):
        start = panel * panels.shape[1] * width
        for first in range(0, inputs, _DEPTH):
            for row in range(0, len(x), 4):
                at, to = row * across, row * stride + panel * width
                a = b = c = d = zeros(lanes)
                if first:
                    a, b = load(out, to, lanes), load(out, to + stride, lanes)
                    c, d = load(out, to + 2 * stride, lanes), load(out, to + 3 * stride, lanes)
                for k in range(first, min(first + _DEPTH, inputs)):
                    column = load(panels, start + k * width, lanes)
                    a = add_scaled(a, item(x, at + k), column)
                    b = add_scaled(b, item(x, at + across + k), column)
                    c = add_scaled(c, item(x, at + 2 * across + k), column)
                    d = add_scaled(d, item(x, at + 3 * across + k), column)
                store(out, to, a)
                store(out, to + stride, b)
                store(out, to + 2 * stride, c)
                store(out, to + 3 * stride, d)


@compiled
def _copy(source: Floats, target: Floats) -> None:
    for i in range(0, len(source), STEP):
        store(target, i, load(source, i, _LANES))
