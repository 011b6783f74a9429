"""The forward pass of a small Llama-style model as one compiled call, over rows of any lengths with no padding.

In PyTorch such a pass is nearly all overhead. Here a token's numbers also never depend on the rest of its batch.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from llvmlite import binding

from ..simd import Floats, Integers, Lanes, add_scaled, compiled, dot, load, store, zeros

# A product works on 4 tokens and this many outputs at a time, so that the sums fill half of the registers.
PANEL = 64 if binding.get_host_cpu_features().get("avx512f") else 16
_LANES = (0,) * PANEL


class Weights(NamedTuple):
    """A model's numbers, with the layer as the first axis.

    A matrix is panels × (inputs + 1) × PANEL, with its bias last. A norm is its scale and its shift.
    """

    embedding: Floats
    frequencies: Floats
    norms: Floats  # two for each layer, and the last one
    qkv: Floats
    mix: Floats
    gate_up: Floats
    down: Floats
    output: Floats
    heads: int
    epsilon: float
    centred: bool  # LayerNorm, not RMSNorm


@compiled
def _multiply(x: Floats, count: int, matrix: Floats, out: Floats) -> None:
    """`out = x @ matrix + bias` for `count` rows, rounded up to a multiple of 4."""
    inputs, stride = matrix.shape[1] - 1, out.shape[1]
    for panel in range(len(matrix)):
        start = panel * (inputs + 1) * PANEL
        for row in range(0, count, 4):
            a = b = c = d = load(matrix, start + inputs * PANEL, _LANES)
            for k in range(inputs):
                weights = load(matrix, start + k * PANEL, _LANES)
                a = add_scaled(a, x[row, k], weights)
                b = add_scaled(b, x[row + 1, k], weights)
                c = add_scaled(c, x[row + 2, k], weights)
                d = add_scaled(d, x[row + 3, k], weights)
            at = row * stride + panel * PANEL
            store(out, at, a)
            store(out, at + stride, b)
            store(out, at + 2 * stride, c)
            store(out, at + 3 * stride, d)


@compiled
def _exp(x: np.float32) -> np.float32:
    """e^x to the last bit or two, in a form that vectorises, as the C library's does not."""
    x = min(max(x, np.float32(-60)), np.float32(60))
    whole = np.floor(x * np.float32(1.442695041) + np.float32(0.5))
    rest = np.float32(np.float64(x) - np.float64(whole) * 0.6931471805599453)
    series = np.float32(1 / 720) + rest * np.float32(1 / 5040)
    series = np.float32(1 / 24) + rest * (np.float32(1 / 120) + rest * series)
    series = np.float32(1 / 2) + rest * (np.float32(1 / 6) + rest * series)
    series = np.float32(1) + rest * (np.float32(1) + rest * series)
    return np.float32(series * np.int32((np.int32(whole) + 127) << 23).view(np.float32))


@compiled
def add_and_norm(x: Floats, change: Floats, norm: Floats, epsilon: float, centred: bool, out: Floats) -> None:
    """`x += change`, and `out = norm(x)`."""
    width = x.shape[1]
    for row in range(len(x)):
        total = squares = np.float32(0)
        for i in range(width):
            x[row, i] += change[row, i]
            total += x[row, i]
        mean = np.float32(total / width if centred else 0)
        for i in range(width):
            squares += (x[row, i] - mean) * (x[row, i] - mean)
        scale = np.float32(1 / np.sqrt(squares / width + epsilon))
        for i in range(width):
            out[row, i] = (x[row, i] - mean) * scale * norm[0, i] + norm[1, i]


@compiled
def turns_at(positions: Integers, frequencies: Floats) -> Floats:
    """The cosines and the sines by which each position is rotated."""
    turns = np.empty((len(positions), 2, len(frequencies)), np.float32)
    for token in range(len(positions)):
        for i in range(len(frequencies)):
            angle = np.float32(positions[token]) * frequencies[i]
            turns[token, 0, i], turns[token, 1, i] = np.cos(angle), np.sin(angle)
    return turns


@compiled
def rotate(qkv: Floats, turns: Floats, heads: int, size: int) -> None:
    """Rotary positions, on the first `heads` heads of each token."""
    half = turns.shape[2]
    for token in range(len(turns)):
        for head in range(heads):
            first, second = qkv[token, head * size :], qkv[token, head * size + half :]
            for i in range(half):
                cos, sin = turns[token, 0, i], turns[token, 1, i]
                first[i], second[i] = first[i] * cos - second[i] * sin, second[i] * cos + first[i] * sin


@compiled
def _ordered(bits: np.int32) -> np.int32:
    """From a float's bits to an integer that sorts as the float does, and back."""
    return np.int32(bits ^ (bits >> 31) & 0x7FFFFFFF)


@compiled
def softmax(scores: Floats) -> None:
    bits, top = scores.view(np.int32), np.int32(-(2**31))
    for j in range(len(scores)):  # as integers, whose maximum vectorises
        top = max(top, _ordered(bits[j]))
    best, total = np.int32(_ordered(top)).view(np.float32), np.float32(0)
    for j in range(len(scores)):
        scores[j] = _exp(scores[j] - best)
        total += scores[j]
    scale = np.float32(1) / total
    for j in range(len(scores)):
        scores[j] *= scale


@compiled
def _attend(
    query: Floats, keys: Floats, values: Floats, slots: Integers, lanes: Lanes, scores: Floats, out: Floats
) -> None:
    """One token's attention over `slots`. The queries are already scaled.

    The cache is read slot by slot and not head by head, since in a batch it is far larger than the processor's.
    """
    size, width, heads = len(lanes), keys.shape[1], len(scores)
    group = heads * size // width
    for j in range(len(slots)):
        for shared in range(width // size):
            key = load(keys, slots[j] * width + shared * size, lanes)
            for head in range(shared * group, (shared + 1) * group):
                scores[head, j] = dot(load(query, head * size, lanes), key)
    for head in range(heads):
        softmax(scores[head, : len(slots)])
        store(out, head * size, zeros(lanes))
    for j in range(len(slots)):
        for shared in range(width // size):
            value = load(values, slots[j] * width + shared * size, lanes)
            for head in range(shared * group, (shared + 1) * group):
                store(out, head * size, add_scaled(load(out, head * size, lanes), scores[head, j], value))


@compiled
def swiglu(both: Floats, count: int, out: Floats) -> None:
    for row in range(count):
        gate, up = both[row], both[row, out.shape[1] :]
        for i in range(out.shape[1]):
            out[row, i] = gate[i] * up[i] / (np.float32(1) + _exp(-gate[i]))


@compiled
def _buffer(rows: int, width: int) -> Floats:
    """Zeros, with the spare rows that `_multiply` needs."""
    return np.zeros(((rows + 3) // 4 * 4, width), np.float32)


@compiled
def forward(
    model: Weights, lanes: Lanes, states: Floats, ids: Integers, slots: Integers, rows: Integers
) -> Floats:
    """Write the tokens' keys and values to `states`, and give the wanted logits (with spare rows and columns).

    `ids` and `slots` are those of all rows, end to end. `rows` has each one's number of ids, of slots and of
    wanted logits. `lanes` is as long as a head.
    """
    count, size, width, shared = len(ids), len(lanes), model.embedding.shape[1], states.shape[2]
    x = np.empty((count, width), np.float32)
    positions = np.empty(count, np.int64)
    spans = np.empty((count, 3), np.int64)  # the slots that each token sees, and whether it is wanted
    token = start = longest = 0
    for row in range(len(rows)):
        length = rows[row, 1]
        for position in range(length - rows[row, 0], length):
            spans[token, 0], spans[token, 1] = start, start + position + 1
            spans[token, 2] = position >= length - rows[row, 2]
            for i in range(width):
                x[token, i] = model.embedding[ids[token], i]
            positions[token] = position
            token += 1
        start, longest = start + length, max(longest, length)

    asked, turns = model.heads * size, turns_at(positions, model.frequencies)
    normed, change = _buffer(count, width), _buffer(count, model.mix.shape[1] * PANEL)
    qkv, attended = _buffer(count, model.qkv.shape[1] * PANEL), _buffer(count, asked)
    both, hidden = _buffer(count, model.gate_up.shape[1] * PANEL), _buffer(count, model.down.shape[2] - 1)
    scores = np.empty((model.heads, longest), np.float32)
    for layer in range(len(model.qkv)):
        keys, values = states[2 * layer], states[2 * layer + 1]
        add_and_norm(x, change, model.norms[2 * layer], model.epsilon, model.centred, normed)
        _multiply(normed, count, model.qkv[layer], qkv)
        rotate(qkv, turns, model.heads + shared // size, size)
        for token in range(count):
            seen = slots[spans[token, 0] : spans[token, 1]]
            new, slot = qkv[token, asked:], seen[-1]
            for i in range(shared):
                keys[slot, i], values[slot, i] = new[i], new[shared + i]
            _attend(qkv[token], keys, values, seen, lanes, scores, attended[token])
        _multiply(attended, count, model.mix[layer], change)
        add_and_norm(x, change, model.norms[2 * layer + 1], model.epsilon, model.centred, normed)
        _multiply(normed, count, model.gate_up[layer], both)
        swiglu(both, count, hidden)
        _multiply(hidden, count, model.down[layer], change)
    add_and_norm(x, change, model.norms[-1], model.epsilon, model.centred, normed)

    wanted = 0
    for token in range(count):
        if spans[token, 2]:
            for i in range(width):
                normed[wanted, i] = normed[token, i]
            wanted += 1
    logits = _buffer(wanted, len(model.output) * PANEL)
    _multiply(normed, wanted, model.output, logits)
    return logits[:wanted]
