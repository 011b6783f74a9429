"""Attention over cache slots for models of any size, compiled.

Each sum runs in one fixed order, so a token's numbers are the same bits in a prompt, a draft or a batch. Eight-bit
products need that: they round their inputs, which turns a difference in the last bit into one of a percent.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..simd import Floats, Integers, add_scaled, compiled, item, load, prefetch, store, transpose, zeros
from .kernel import softmax

PANEL = 16  # a head's size must be a multiple of this
_LANES = (0,) * PANEL
_AHEAD = 16  # slots. They lie too far apart for the CPU to see what comes next.


@compiled
def remember(keys: NDArray[Any], values: NDArray[Any], slots: Integers, qkv: Floats) -> None:
    """Write the keys and the values at the end of each token's row to its slot."""
    width = keys.shape[1]
    for token in range(len(slots)):
        end = (token + 1) * qkv.shape[1]
        for i in range(0, width, PANEL):
            store(keys, slots[token] * width + i, load(qkv, end - 2 * width + i, _LANES))
            store(values, slots[token] * width + i, load(qkv, end - width + i, _LANES))


@compiled
def attend(
    queries: Floats,
    keys: NDArray[Any],
    values: NDArray[Any],
    slots: Integers,
    rows: Integers,
    heads: Integers,
    out: Floats,
) -> None:
    """Fill `out` for the queries that share the key heads `heads`. Both are tokens × heads × size.

    `slots` and `rows` are as for `kernel.forward`. The queries are already scaled.
    """
    size = queries.shape[2]
    group = queries.shape[1] * size // keys.shape[1]
    room = (rows[:, 1].max() + PANEL - 1) // PANEL * PANEL
    key_panels = np.empty((room // PANEL, size, PANEL), np.float32)
    value_panels = np.empty((size // PANEL, room, PANEL), np.float32)
    asking, answers = np.zeros((4, size), np.float32), np.empty((4, size), np.float32)
    scores = np.empty((4, room), np.float32)
    first = start = 0
    for row in range(len(rows)):
        count, length = rows[row, 0], rows[row, 1]
        for head in heads:
            _gather(keys, values, slots[start : start + length], head * size, key_panels, value_panels)
            for query in range(0, count * group, 4):
                taken = min(4, count * group - query)
                for n in range(taken):
                    _copy(
                        queries[first + (query + n) // group, head * group + (query + n) % group], asking[n]
                    )
                seen = length - count + 1 + (query + taken - 1) // group
                _multiply(asking, size, key_panels[: (seen + PANEL - 1) // PANEL], scores)
                for n in range(taken):
                    own = length - count + 1 + (query + n) // group
                    softmax(scores[n, :own])
                    scores[n, own:seen] = 0
                _multiply(scores, seen, value_panels, answers)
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
    width, size, room, last = keys.shape[1], key_panels.shape[1], value_panels.shape[1], len(slots) - 1
    tile = np.empty((PANEL, size), np.float32)
    for start in range(0, len(slots), PANEL):
        for j in range(PANEL):
            at = slots[min(start + j, last)] * width + offset
            later = slots[min(start + j + _AHEAD, last)] * width + offset
            for i in range(0, size, PANEL):
                prefetch(keys, later + i)
                prefetch(values, later + i)
                store(tile, j * size + i, load(keys, at + i, _LANES))
                store(value_panels, i * room + (start + j) * PANEL, load(values, at + i, _LANES))
        for j in range(0, PANEL, 8):
            for i in range(0, size, 8):
                transpose(tile, j * size + i, size, key_panels, start * size + i * PANEL + j, PANEL)


@compiled
def _multiply(x: Floats, inputs: int, panels: Floats, out: Floats) -> None:
    """Four rows of `x`, as far as `inputs`, times a matrix that is panels × inputs × PANEL."""
    across, stride = x.shape[1], out.shape[1]
    for panel in range(len(panels)):
        start = panel * panels.shape[1] * PANEL
        a = b = c = d = zeros(_LANES)
        for k in range(inputs):
            column = load(panels, start + k * PANEL, _LANES)
            a = add_scaled(a, item(x, k), column)
            b = add_scaled(b, item(x, across + k), column)
            c = add_scaled(c, item(x, 2 * across + k), column)
            d = add_scaled(d, item(x, 3 * across + k), column)
        store(out, panel * PANEL, a)
        store(out, panel * PANEL + stride, b)
        store(out, panel * PANEL + 2 * stride, c)
        store(out, panel * PANEL + 3 * stride, d)


@compiled
def _copy(source: Floats, target: Floats) -> None:
    for i in range(0, len(source), PANEL):
        store(target, i, load(source, i, _LANES))
