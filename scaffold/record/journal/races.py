"""Recording what ended a combinator, and ending it the same way on replay.

From a journal every reply comes at once, so another call might win. And a loser's last request was in flight
when the race ended, so it has no entry. On replay the losers therefore wait at their first unrecorded request,
and the winner waits for the calls that ended before it. If the winner's own work has changed, all go on live.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

import anyio
import anyio.lowlevel

from ...runtime.calls.run import task_getter
from .keys import LANE, Lane, digest

_TURNS = 8  # turns of the loop without a replayed answer, after which the losers are taken to be waiting
_PATIENCE = 5  # seconds without progress after which waiting calls go on: the winner may be waiting for them


@dataclass(frozen=True)
class Decision:
    """The call that ended a race, how many had started by then, and which of those had not ended."""

    winner: int
    started: int
    unfinished: list[int]


@dataclass(slots=True)
class Gate:
    race: Race
    loser: bool
    outer: Gate | None


class Race:
    """The `Fork` of one combinator.

    Args:
        progress: Gives a number that changes whenever the run gets an answer from the journal.
    """

    def __init__(
        self,
        lane: Lane,
        key: bytes,
        recorded: Decision | None,
        record: Callable[[Decision], object],
        progress: Callable[[], int],
    ) -> None:
        self.lane, self.key, self.record, self.progress = lane, key, record, progress
        self.started = 0
        self.running: set[int] = set()
        self.recorded = recorded
        if recorded is not None:
            self.losers = set(recorded.unfinished)
            self.earlier = recorded.started - len(self.losers) - 1  # calls that must end before the winner
            self.winners_turn, self.live = anyio.Event(), anyio.Event()

    async def branch(self, index: int, call: Awaitable[Any]) -> Any:
        self.running.update(range(self.started, index + 1))  # trio starts tasks in any order
        self.started = max(self.started, index + 1)
        lane = self.lane.below(digest(self.key, str(index)), self.lane.frame, task_getter()())
        LANE.set(lane)
        if self.recorded is None:
            return await call
        lane.gate = Gate(self, self._lost(index), lane.gate)
        try:
            value = await call
        except Exception:
            await self._await_turn(index)
            raise
        await self._await_turn(index)
        return value

    def ended(self, index: int, decided: bool) -> None:
        self.running.discard(index)
        if decided:
            self.record(Decision(index, self.started, sorted(self.running)))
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
            before = self.progress()
            with anyio.move_on_after(_PATIENCE):
                await event.wait()
                return
            if self.progress() == before:
                self.go_live()

    def _lost(self, index: int) -> bool:
        return self.recorded is not None and (index in self.losers or index >= self.recorded.started)

    async def _await_turn(self, index: int) -> None:
        if self._lost(index):
            await self.wait(self.live)
        elif self.recorded is not None and index == self.recorded.winner:
            if self.earlier > 0:
                await self.wait(self.winners_turn)
            before = None
            while self.losers and before != self.progress():  # the losers get as far as they did before
                before = self.progress()
                for _ in range(_TURNS):
                    await anyio.lowlevel.checkpoint()


async def pass_gates(lane: Lane) -> None:
    """Call before something that the journal has no answer for."""
    gates = []
    gate = lane.gate
    while gate is not None:
        gates.append(gate)
        gate = gate.outer
    for gate in gates:
        if gate.loser:
            await gate.race.wait(gate.race.live)
    for gate in gates:
        gate.race.go_live()
        gate.outer = None
    lane.gate = None
