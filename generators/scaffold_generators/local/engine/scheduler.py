"""Continuous batching: at each step every running request reads what it lacks, checks its draft and goes on."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass
from time import perf_counter

import torch
from transformers import RepetitionPenaltyLogitsProcessor

from scaffold import GeneratorError

from ..job import Job, failure
from .drafts import NO_GUESS, Drafter
from .prefixes import Node, Prefixes, as_string
from .rows import Logits, Row, Runner
from .stores import no_slots
from .tiers import Tiers

_STEP_TOKENS = 512  # of prompts in one pass, so that a long one does not hold up the rest, or a cancellation
_WORTH_WAITING = 32  # tokens that a request can take from another which is still reading them
GIB = 1 << 30


@dataclass(frozen=True)
class Settings:
    """`Local` describes the fields."""

    reuse: bool = True
    batch: int = 64
    speculate: bool = True
    kernel: bool = True
    memory: int | None = None
    host_memory: int | None = None
    disk: int = 4 * GIB

    def __post_init__(self) -> None:
        for name, least in (("batch", 1), ("memory", 1), ("host_memory", 0), ("disk", 0)):
            value = getattr(self, name)
            if value is None and name.endswith("memory"):
                continue
            if type(value) is not int or value < least:
                raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}")


class _Sequence:
    """A job in the engine.

    Attributes:
        tokens: Its prompt and what it has written, as a string of ids.
        node: The pinned end of the prefix that it shares. The slots after that are its own.
        computed: How many of `slots` hold their states.
    """

    def __init__(self, job: Job, root: Node) -> None:
        self.job = job
        self.tokens = as_string(job.prompt)
        self.node = root
        self.slots = no_slots()
        self.computed = 0
        self.guess = NO_GUESS


class Engine:
    """The backend for causal models whose cache can be cropped."""

    def __init__(
        self, runner: Runner, tiers: Tiers, settings: Settings, ends: frozenset[int], penalty: float
    ) -> None:
        self.runner, self.tiers, self.memory = runner, tiers, tiers.memory
        self._settings, self._ends = settings, ends
        self._penalty = RepetitionPenaltyLogitsProcessor(float(penalty)) if penalty != 1 else None
        self._prefixes = Prefixes(tiers)
        self._drafter = Drafter()
        self._frames: dict[object, Node | None] = {}  # each open frame's latest request, with its reply
        self._waiting: deque[_Sequence] = deque()
        self._running: list[_Sequence] = []
        self._ended: list[Job] = []
        self._full = False  # nothing more fits until a running request ends

    def add(self, job: Job) -> None:
        if job.request.frame is not None:
            self._frames.setdefault(job.request.frame)
        self._waiting.append(_Sequence(job, self._prefixes.root))

    def release(self, frame: object) -> None:
        if node := self._frames.pop(frame, None):
            self._prefixes.disown(node)

    def step(self) -> list[Job]:
        for sequence in [sequence for sequence in self._running if sequence.job.cancelled]:
            self._end(sequence)
        self._admit()
        if work := self._plan():
            self._run(work)
        ended, self._ended = self._ended, []
        return ended

    def _admit(self) -> None:
        reading = [sequence for sequence in self._running if sequence.computed < len(sequence.job.prompt)]
        unread = sum(len(sequence.tokens) - sequence.computed for sequence in reading)
        while self._waiting and len(self._running) < self._settings.batch and unread < _STEP_TOKENS:
            sequence = self._waiting[0]
            if sequence.job.cancelled:
                self._ended.append(sequence.job)
            elif self._running and (self._full or self._follows(sequence, reading)):
                return
            elif self._start(sequence):
                reading.append(sequence)
                unread += len(sequence.tokens) - sequence.computed
            elif self._running:
                self._full = True
                return
            else:
                sequence.job.outcome = self._too_large(sequence)
                self._ended.append(sequence.job)
            self._waiting.popleft()

    def _follows(self, sequence: _Sequence, reading: list[_Sequence]) -> bool:
        """Whether another request is about to compute a good part of this one's prompt."""
        if not self._settings.reuse or len(sequence.tokens) <= _WORTH_WAITING:
            return False
        return any(
            len(other.tokens) >= (end := other.computed + _WORTH_WAITING)
            and sequence.tokens.startswith(other.tokens[:end])
            for other in reading
        )

    def _start(self, sequence: _Sequence) -> bool:
        """Give a sequence its cached prefix and slots for the rest, if they fit."""
        if len(sequence.tokens) > self.memory.capacity:
            return False
        # The last token is always computed, since its logits are not kept.
        node, slots = self._prefixes.match(sequence.tokens[:-1] if self._settings.reuse else "")
        missing = len(sequence.tokens) - node.end
        if not self._prefixes.make_room(missing):
            self._prefixes.unpin(node)
            return False
        sequence.node, sequence.slots, sequence.computed = node, slots + self.memory.take(missing), node.end
        if not sequence.job.new:
            sequence.job.cached = node.end
        self._running.append(sequence)
        return True

    def _too_large(self, sequence: _Sequence) -> GeneratorError:
        size, tokens = self.memory.layout.bytes, len(sequence.tokens)
        return GeneratorError(
            f"A request of {tokens} tokens needs {(tokens + 1) * size:,} bytes of cache, but the budget holds "
            f"{self.memory.capacity} tokens. Raise Local(memory=...)"
        )

    def _plan(self) -> list[tuple[_Sequence, Row]]:
        work, budget = [], _STEP_TOKENS
        # A drafted token costs as much as any other, and saves a share of a pass only if it is right.
        least = min(len(self._running) / (len(self._running) + self.runner.overhead), 0.8)
        for sequence in list(self._running):
            unread = sequence.tokens[sequence.computed :]
            if len(unread) > max(budget, 1):
                if budget:
                    work.append(
                        (sequence, Row(unread[:budget], sequence.slots[: sequence.computed + budget], 0))
                    )
                budget = 0
                continue
            budget -= len(unread) - 1
            draft = self._draft(sequence, least)
            if missing := len(sequence.tokens) + len(draft) - len(sequence.slots):
                if not self._prefixes.make_room(missing):
                    self._stop(sequence)
                    self._waiting.appendleft(sequence)
                    self._full = True
                    continue
                sequence.slots += self.memory.take(missing)
            work.append((sequence, Row(unread + draft, sequence.slots, 1 + len(draft))))
        return work

    def _draft(self, sequence: _Sequence, least: float) -> str:
        if not self._settings.speculate:
            return ""
        job = sequence.job
        if forced := job.forced or (job.guide and job.guide.forced()):
            sequence.guess, draft = NO_GUESS, as_string(forced)
        else:
            sequence.guess = self._drafter.guess(sequence.tokens, least)
            draft = sequence.guess.tokens[: sequence.guess.worth]
        draft = draft[: job.limit - len(job.new) - 1]
        return draft if draft and self._prefixes.make_room(len(draft) + 1) else ""

    def _run(self, work: list[tuple[_Sequence, Row]]) -> None:
        rows = [row for _, row in work]
        started = perf_counter()
        try:
            logits = self.runner(rows)
            best: list[int] = logits.argmax(-1).tolist()
        except Exception as error:
            self._isolate(work, error)
            return
        if any(len(row.tokens) > row.wanted for row in rows):
            self.tiers.computing.record(perf_counter() - started, sum(len(row.tokens) for row in rows))
        at = 0
        for sequence, row in work:
            if row.wanted:
                self._write(sequence, row, logits[at : at + row.wanted], best[at : at + row.wanted])
                at += row.wanted
            else:
                sequence.computed = len(row.slots)

    def _isolate(self, work: list[tuple[_Sequence, Row]], error: Exception) -> None:
        """After a pass has failed, try its rows alone: only the request at fault may fail."""
        if len(work) > 1:
            for item in work:
                self._run([item])
        else:
            work[0][0].job.outcome = failure(error)
            self._end(work[0][0])

    def _write(self, sequence: _Sequence, row: Row, logits: Logits, best: list[int]) -> None:
        """Take the model's tokens for as long as they agree with the draft, and one more."""
        job, written = sequence.job, ""
        draft = row.tokens[len(row.tokens) - row.wanted + 1 :]
        first = not job.new
        try:
            for index, token in enumerate(best):
                if not job.greedy or self._penalty:
                    token = self._choose(job, torch.as_tensor(logits[index]))
                written += chr(token)
                if not job.add(token, self._ends) or not draft.startswith(written):
                    break
        except Exception as error:
            job.outcome = failure(error)
        self._drafter.learn(sequence.guess, written)
        sequence.tokens += written
        sequence.computed = len(sequence.tokens) - 1
        if len(sequence.slots) > sequence.computed:
            self.memory.give(sequence.slots[sequence.computed :])
            del sequence.slots[sequence.computed :]
        if job.outcome is not None:
            self._end(sequence)
        elif first and sequence.computed - sequence.node.end >= _WORTH_WAITING:
            self._share(sequence)

    def _choose(self, job: Job, logits: torch.Tensor) -> int:
        if self._penalty:
            ids = torch.tensor([job.prompt + job.new], device=logits.device)
            logits = self._penalty(ids, logits[None])[0]
        return job.choose(logits)

    def _share(self, sequence: _Sequence) -> None:
        if self._settings.reuse:
            tokens = sequence.tokens[: sequence.computed]
            sequence.node = self._prefixes.extend(sequence.node, tokens, sequence.slots)

    def _end(self, sequence: _Sequence) -> None:
        frame = sequence.job.request.frame
        if frame in self._frames:
            self._share(sequence)
            self._prefixes.own(sequence.node)
            self.release(frame)
            self._frames[frame] = sequence.node
        self._stop(sequence)
        self._ended.append(sequence.job)
        self._full = False

    def _stop(self, sequence: _Sequence) -> None:
        self.memory.give(sequence.slots[sequence.node.end :])
        self._prefixes.unpin(sequence.node)
        self._running.remove(sequence)
