"""Where a suspended cache goes when the budget is full: the first tier with room that beats computing it again."""

from __future__ import annotations

from collections.abc import Sequence
from time import perf_counter

from .stores import Memory, Slots, Store

_MEMORY = 0.95  # the weight of older measurements
_RETRY = 32  # a tier that lost is measured again after this many refusals


class Rate:
    """Seconds for a token, by recent measurements; 0 before the first."""

    def __init__(self) -> None:
        self._seconds = self._tokens = 0.0

    def record(self, seconds: float, tokens: int) -> None:
        self._seconds = self._seconds * _MEMORY + seconds
        self._tokens = self._tokens * _MEMORY + tokens

    @property
    def seconds(self) -> float:
        return self._seconds / self._tokens if self._tokens else 0.0


class Tiers:
    """Moves states between the model's own memory and slower stores, and times each move.

    Attributes:
        computing: What the model takes to read a prompt. The scheduler records it.
    """

    def __init__(self, memory: Memory, stores: Sequence[Store]) -> None:
        self.memory, self.stores = memory, stores
        self.computing = Rate()
        self._writing = {store: Rate() for store in stores}
        self._reading = {store: Rate() for store in stores}
        self._refusals = dict.fromkeys(stores, 0)

    def put_away(self, slots: Slots) -> tuple[Store, Slots] | None:
        """Copy states out of memory and say where to; None if they are better computed again."""
        for store in self.stores:
            if store.free < len(slots) or not self._pays(store):
                continue
            started, copy = perf_counter(), store.take(len(slots))
            try:
                store.write(copy, self.memory.read(slots))
            except OSError:  # a full or read-only disk costs time, not the run
                store.give(copy)
                continue
            self._writing[store].record(perf_counter() - started, len(slots))
            return store, copy
        return None

    def bring_back(self, store: Store, slots: Slots) -> Slots | None:
        """Copy states into memory, which must have room; None if they cannot be read."""
        started = perf_counter()
        try:
            states = store.read(slots)
        except OSError:
            return None
        copy = self.memory.take(len(slots))
        self.memory.write(copy, states)
        self._reading[store].record(perf_counter() - started, len(slots))
        return copy

    def _pays(self, store: Store) -> bool:
        writing = self._writing[store].seconds
        if writing + (self._reading[store].seconds or writing) <= self.computing.seconds:
            return True
        self._refusals[store] += 1
        return self._refusals[store] % _RETRY == 0
