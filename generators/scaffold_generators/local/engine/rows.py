"""What the scheduler asks of a model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray

from .stores import Slots

Logits: TypeAlias = torch.Tensor | NDArray[np.float32]


class Row(NamedTuple):
    """One sequence's share of a forward pass.

    Attributes:
        tokens: The ids to read, as a string.
        slots: The slots of the sequence up to their end. The last `len(tokens)` are to be written.
        wanted: For how many of the last tokens the logits are needed.
    """

    tokens: str
    slots: Slots
    wanted: int


def as_arrays(rows: Sequence[Row]) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.int64]]:
    """The ids of all rows, their slots, and each one's number of ids, of slots and of wanted logits."""
    ids = np.array([ord(token) for row in rows for token in row.tokens], np.int64)
    slots = np.frombuffer(bytearray().join([row.slots for row in rows]), np.int64)
    sizes = np.array([(len(row.tokens), len(row.slots), row.wanted) for row in rows], np.int64)
    return ids, slots, sizes


class Runner(Protocol):
    """Runs a model over states in a `Memory`.

    Attributes:
        overhead: The fixed cost of a pass, in tokens. The higher it is, the bolder a draft may be.
    """

    overhead: float

    def __call__(self, rows: Sequence[Row]) -> Logits:
        """The wanted logits of all rows, in order."""
