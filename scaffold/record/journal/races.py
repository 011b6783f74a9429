"""Ending a combinator the way that it ended before.

From a journal every reply comes at once, so another call might win. And a loser's last request was in flight
when the race ended, so it has no entry. Three rules make a replay end as the run did:

1. A loser waits at its first step that has no entry. Otherwise a finished run would send requests.
2. The winner waits for the calls that ended before it, and until the losers have got as far as they did. Otherwise
   the scaffold would miss what those left behind, such as an item in a list.
3. If the winner needs new work, or the calls have moved, the old ending proves nothing and all go on live.
   Otherwise the losers would wait for a win that may not come.
"""

from __future__ import annotations

import json
from collections import defaultdict, deque
from collections.abc import Awaitable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any

import anyio
import anyio.lowlevel

from ...runtime.calls.journaling import Lineup
from . import codec
from .activity import Work
from .identity import Names, is_ours
from .keys import LANE, FrameState, Lane, digest
from .visit import Visit

_TURNS = 8  # turns of the loop without progress, after which the losers are taken to be waiting
_PATIENCE = 5  # seconds without progress after which waiting calls go on: the winner may be waiting for them


@dataclass(frozen=True)
class Decision:
    """The call that ended a race, how many had started by then, and which of those had not ended."""

    winner: int
    started: int
    unfinished: list[int]


class Race(Lineup):
    """The `Fork` of one combinator."""

    def __init__(self, visit: Visit, names: Names) -> None:
        self.visit, self.names = visit, names
        self.lane = visit.lane("")
        self.key = self.lane.next_key("")
        self.lanes = LaneNumbers(visit, self.key, self.lane.frame)
        self.started = 0
        self.running: set[int] = set()
        note = json.loads(visit.noted(self.key) or "null")
        self.recorded = recorded = Decision(**note) if note else None
        if recorded is not None:
            self.losers = set(recorded.unfinished)
            self.earlier = recorded.started - len(self.losers) - 1  # calls that must end before the winner
            self.winners_turn, self.live = anyio.Event(), anyio.Event()

    def line_up(self, calls: Sequence[Awaitable[Any]], *, whole: bool) -> None:
        # While more calls may come, a new one must not take a lane whose owner is still to come.
        may_inherit = [whole or not is_ours(call) for call in calls]
        if not self.lanes.assign(self.names.branches(calls), may_inherit) and self.recorded is not None:
            self.go_live()
            self.recorded = None
            self.visit.note(self.key, "null", self.lane.frame)

    async def branch(self, index: int, call: Awaitable[Any]) -> Any:
        self.running.update(range(self.started, index + 1))  # trio starts tasks in any order
        self.started = max(self.started, index + 1)
        activity, work = self.visit.activity, Work("branch", self.lane.work)
        number = self.lanes.taken[index] if index < len(self.lanes.taken) else f"+{index}"  # a list that grew
        lane = self.lane.below(digest(self.key, str(number)), self.visit.task(), work)
        LANE.set(lane)
        activity.open.add(work)
        try:
            return await (call if self.recorded is None else self._in_turn(index, call, lane))
        finally:
            activity.open.remove(work)
            activity.changes += 1

    def ended(self, index: int, decided: bool) -> None:
        self.running.discard(index)
        if decided:
            decision = Decision(index, self.started, sorted(self.running))
            self.visit.note(self.key, codec.dumps(vars(decision)), self.lane.frame)
        elif self.recorded is not None:
            self.earlier -= 1
            if index == self.recorded.winner:
                self.go_live()
            elif self.earlier <= 0:
                self.winners_turn.set()

    def go_live(self) -> None:
        self.live.set()
        self.winners_turn.set()

    async def wait(self, event: anyio.Event) -> None:
        while not event.is_set():
            before = self.visit.replayed
            with anyio.move_on_after(_PATIENCE):
                await event.wait()
                return
            if self.visit.replayed == before:
                self.go_live()

    def _lost(self, index: int) -> bool:
        return self.recorded is not None and (index in self.losers or index >= self.recorded.started)

    async def _in_turn(self, index: int, call: Awaitable[Any], lane: Lane) -> Any:
        assert isinstance(lane.contest, Contestant | None)
        lane.contest = Contestant(self, self._lost(index), lane.contest)
        try:
            value = await call
        except Exception:
            await self._await_turn(index)
            raise
        await self._await_turn(index)
        return value

    async def _await_turn(self, index: int) -> None:
        if self._lost(index):
            await self.wait(self.live)
        elif self.recorded is not None and index == self.recorded.winner:
            if self.earlier > 0:
                await self.wait(self.winners_turn)
            before = None
            while self.losers and before != self.visit.replayed:
                before = self.visit.replayed
                for _ in range(_TURNS):
                    await anyio.lowlevel.checkpoint()


@dataclass(slots=True)
class Contestant:
    """One call of a race that is being replayed, inside a call of an `outer` one."""

    race: Race
    lost: bool
    outer: Contestant | None

    async def before_new_work(self) -> None:
        """Rules 1 and 3. A winner inside a loser is a loser, so all the waits come before any race goes live."""
        chain = [self]
        while chain[-1].outer is not None:
            chain.append(chain[-1].outer)
        for each in chain:
            if each.lost:
                await each.race.wait(each.race.live)
        for each in chain:
            each.race.go_live()
            each.outer = None  # so that a deep tree does not walk the chain again at each step


class LaneNumbers:
    """Which lane each call of a combinator gets. On the first visit, that of its index.

    Later a call finds its lane again by its name, so an insertion moves no other call's keys. One with a new name
    takes the free lane at its index: its arguments may differ only in something like a delay, and each step in
    the lane is still matched by its own request.
    """

    def __init__(self, visit: Visit, key: bytes, frame: FrameState) -> None:
        self.visit, self.key, self.frame = visit, key, frame
        self.taken: list[int] = []  # by index
        self._earlier: dict[int, tuple[str, int]] = {}  # by lane: the name and the index
        self._notes = 0  # each has the changes of one `assign`
        while (note := visit.noted(self._note_key())) is not None:
            self._notes += 1
            self._earlier.update((lane, (name, index)) for lane, name, index in json.loads(note))
        self._unused = count(len(self._earlier))
        self._free = set(self._earlier)
        self._by_name: dict[str, deque[int]] = defaultdict(deque)
        self._by_index: dict[int, int] = {}
        for lane, (name, index) in sorted(self._earlier.items(), key=lambda item: item[1][1]):
            self._by_name[name].append(lane)
            self._by_index[index] = lane

    def assign(self, names: list[str], may_inherit: list[bool]) -> bool:
        """Give the next calls their lanes, and say whether each is where it was."""
        if not self._earlier:  # the first visit, in short
            first = len(self.taken)
            self.taken += range(first, first + len(names))
            self._note([(index, name, index) for index, name in enumerate(names, first)])
            return True
        lanes = [self._take(self._by_name.get(name)) for name in names]
        changes, in_place = [], True
        for index, name, lane, inherits in zip(count(len(self.taken)), names, lanes, may_inherit):
            if lane is None and inherits and self._by_index.get(index) in self._free:
                lane = self._take(deque([self._by_index[index]]))
            if lane is None:
                lane = next(self._unused)
            in_place &= (
                self._by_index.get(index, lane) == lane and self._earlier.get(lane, (name, index))[1] == index
            )
            if self._earlier.get(lane) != (name, index):
                changes.append((lane, name, index))
            self.taken.append(lane)
        self._note(changes)
        return in_place

    def _note(self, changes: list[tuple[int, str, int]]) -> None:
        if changes:
            self.visit.note(self._note_key(), codec.dumps(changes), self.frame)
            self._notes += 1

    def _take(self, lanes: deque[int] | None) -> int | None:
        while lanes:
            if (lane := lanes.popleft()) in self._free:
                self._free.remove(lane)
                return lane
        return None

    def _note_key(self) -> bytes:
        return self.key + self._notes.to_bytes(4)
