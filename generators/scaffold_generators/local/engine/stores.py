"""Places for keys and values. Each has one numbered slot for a token, so a sequence is just a list of slots."""

from __future__ import annotations

import tempfile
import weakref
from abc import ABC, abstractmethod
from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import IO, TypeAlias

import torch

Slots: TypeAlias = "array[int]"

PADDING = 0
"""The slot that is never given out. In memory it holds zeros."""


def no_slots() -> Slots:
    return array("q")


@dataclass(frozen=True)
class Layout:
    """What one token takes: `parts` (the keys and the values of each layer) vectors of `width` numbers."""

    parts: int
    width: int
    dtype: torch.dtype

    @property
    def bytes(self) -> int:
        return self.parts * self.width * self.dtype.itemsize


class Store(ABC):
    """As many slots as fit in `budget` bytes. Freed slots are used first, so the rest is never touched."""

    def __init__(self, layout: Layout, budget: int) -> None:
        self.layout = layout
        self.capacity = max(budget // layout.bytes - 1, 0)
        self.used = 0
        self._freed = no_slots()

    @property
    def free(self) -> int:
        return self.capacity - self.used

    def take(self, count: int) -> Slots:
        assert 0 < count <= self.free
        slots = self._freed[-count:]
        del self._freed[-count:]
        slots.reverse()
        slots.extend(range(self.used + len(slots) + 1, self.used + count + 1))
        self.used += count
        return slots

    def give(self, slots: Slots) -> None:
        self._freed.extend(slots[::-1])
        self.used -= len(slots)

    @abstractmethod
    def read(self, slots: Slots) -> torch.Tensor:
        """A tensor of tokens × parts × width."""

    @abstractmethod
    def write(self, slots: Slots, states: torch.Tensor) -> None: ...


class Memory(Store):
    """Slots in one tensor of parts × slots × width, which is made on first use."""

    def __init__(self, layout: Layout, budget: int, device: torch.device) -> None:
        super().__init__(layout, budget)
        self.device = device

    @cached_property
    def states(self) -> torch.Tensor:
        shape = self.layout.parts, self.capacity + 1, self.layout.width
        states = torch.empty(shape, dtype=self.layout.dtype, device=self.device)
        states[:, PADDING] = 0
        return states

    def read(self, slots: Slots) -> torch.Tensor:
        return self.states[:, slots.tolist()].transpose(0, 1)

    def write(self, slots: Slots, states: torch.Tensor) -> None:
        self.states[:, slots.tolist()] = states.to(self.device).transpose(0, 1)


class Disk(Store):
    """Slots in a temporary file with no name, which the system removes however the process ends."""

    @cached_property
    def _file(self) -> IO[bytes]:
        file = tempfile.TemporaryFile(prefix="scaffold-", buffering=0)  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    def read(self, slots: Slots) -> torch.Tensor:
        data = bytearray()
        for start, end in self._runs(slots):
            data += self._file.read((end - start) * self.layout.bytes)
        if len(data) != len(slots) * self.layout.bytes:
            raise OSError("the cache file is cut short")
        return torch.frombuffer(data, dtype=self.layout.dtype).view(len(slots), self.layout.parts, -1)

    def write(self, slots: Slots, states: torch.Tensor) -> None:
        data = states.cpu().contiguous().view(torch.uint8).numpy()
        for start, end in self._runs(slots):
            if self._file.write(data[start:end].data) != data[start:end].size:
                raise OSError("the disk is full")

    def _runs(self, slots: Slots) -> Iterator[tuple[int, int]]:
        """Seek to each run of consecutive slots in turn, and give its bounds in `slots`."""
        start = 0
        for end in range(1, len(slots) + 1):
            if end == len(slots) or slots[end] != slots[end - 1] + 1:
                self._file.seek(slots[start] * self.layout.bytes)
                yield start, end
                start = end
