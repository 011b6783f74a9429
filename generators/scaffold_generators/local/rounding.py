"""Rounding to 8 bits with one scale for a whole row, which is what the fast integer kernels take.

A few of a language model's activations are a hundred times the rest, and would leave those a bit or two. So weights
and inputs first get the same rotation, which spreads each number over 64 and leaves their product as it was (after
QuaRot, Ashkboos et al., 2024).
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .simd import Floats, compiled, hadamard, load, store

_BLOCK = 64
_LANES = (0,) * _BLOCK


@compiled
def padded(width: int) -> int:
    return (width + _BLOCK - 1) // _BLOCK * _BLOCK


@compiled
def rotated(x: Floats) -> Floats:
    """The rows, padded to whole blocks and rotated."""
    count, width = x.shape
    rows = np.zeros((count, padded(width)), np.float32)
    for index in range(count):
        row = rows[index]
        for i in range(width):
            row[i] = x[index, i]
        for start in range(0, len(row), _BLOCK):
            store(row, start, hadamard(load(row, start, _LANES)))
    return rows


@compiled
def round_rows(x: Floats, weights: bool) -> tuple[Floats, Floats]:
    """The rotated rows as whole numbers within ±127, and a column of their scales.

    For `weights`, two neighbours add up to at most 128 as well: AVX2 sums their products in 16 bits, and saturates.
    """
    whole, scales = rotated(x), np.empty((len(x), 1), np.float32)
    for index in range(len(x)):
        row = whole[index]
        bits, largest = row.view(np.int32), np.int32(0)
        for i in range(len(row)):  # as integers, whose maximum vectorises
            largest = max(largest, np.int32(bits[i] & 0x7FFFFFFF))
        top = max(np.int32(largest).view(np.float32), np.float32(1e-30))
        if weights:
            for i in range(0, len(row), 2):
                top = max(top, abs(row[i] + row[i + 1]))
        scales[index, 0], factor = top / 127, np.float32(127) / top
        for i in range(len(row)):
            row[i] = np.rint(row[i] * factor)
    return whole, scales


def to_bytes(weights: Floats) -> tuple[NDArray[np.int8], Floats]:
    whole, scales = round_rows(weights, True)
    return whole.astype(np.int8), scales[:, 0]
