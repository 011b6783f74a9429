"""Giving each call of a combinator its own lane again, also when calls have been added or moved."""

from __future__ import annotations

import json
from collections import defaultdict, deque
from itertools import count

from . import codec
from .visit import Visit


class Seats:
    """Which lane each call of a combinator gets. On the first visit, a call's seat is its index.

    Later a call finds its seat again by its name, so an insertion moves no other call's keys. One with a new name
    takes the free seat at its index: its arguments may differ only in something like a delay, and each step in
    the lane is still matched by its own request.
    """

    def __init__(self, visit: Visit, key: bytes) -> None:
        self.visit, self.key = visit, key
        self.taken: list[int] = []  # by index
        self._earlier: dict[int, tuple[str, int]] = {}  # by seat: the name and the index
        self._notes = 0  # each has the changes of one `assign`
        while (note := visit.noted(self._note_key())) is not None:
            self._notes += 1
            self._earlier.update((seat, (name, index)) for seat, name, index in json.loads(note))
        self._unused = count(len(self._earlier))
        self._free = set(self._earlier)
        self._by_name: dict[str, deque[int]] = defaultdict(deque)
        self._by_index: dict[int, int] = {}
        for seat, (name, index) in sorted(self._earlier.items(), key=lambda item: item[1][1]):
            self._by_name[name].append(seat)
            self._by_index[index] = seat

    def assign(self, names: list[str], may_inherit: list[bool]) -> bool:
        """Seat the next calls, and say whether each is where it was."""
        if not self._earlier:  # the first visit, in short
            first = len(self.taken)
            self.taken += range(first, first + len(names))
            self._note([(index, name, index) for index, name in enumerate(names, first)])
            return True
        seats = [self._take(self._by_name.get(name)) for name in names]
        changes, in_place = [], True
        for index, name, seat, inherits in zip(count(len(self.taken)), names, seats, may_inherit):
            if seat is None and inherits and self._by_index.get(index) in self._free:
                seat = self._take(deque([self._by_index[index]]))
            if seat is None:
                seat = next(self._unused)
            in_place &= (
                self._by_index.get(index, seat) == seat and self._earlier.get(seat, (name, index))[1] == index
            )
            if self._earlier.get(seat) != (name, index):
                changes.append((seat, name, index))
            self.taken.append(seat)
        self._note(changes)
        return in_place

    def _note(self, changes: list[tuple[int, str, int]]) -> None:
        if changes:
            self.visit.note(self._note_key(), codec.dumps(changes))
            self._notes += 1

    def _take(self, seats: deque[int] | None) -> int | None:
        while seats:
            if (seat := seats.popleft()) in self._free:
                self._free.remove(seat)
                return seat
        return None

    def _note_key(self) -> bytes:
        return self.key + self._notes.to_bytes(4)
