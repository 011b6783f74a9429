"""4x4 Go: the task of the bundled model."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from random import Random
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scaffold import Generator, Reply, Request
from scaffold_generators.tasks.go import notation
from scaffold_generators.tasks.go.boards import read_positions
from scaffold_generators.tasks.go.proofs import States, pack, unpack
from scaffold_generators.tasks.go.rules import Position
from scaffold_generators.tasks.go.search import LIMITS
from scaffold_generators.tasks.go.teacher import Teacher
from scaffold_training.task import Sample, Task
from scaffold_training.tasks.go_frames import MOST_FRAMES, Pool, all_roots, random_roots
from scaffold_training.tasks.go_proofs import frame_steps, measure, proof_steps

HELD_OUT, WATCHED = 10_000, 200
"""Roots that are never trained on. Training watches the last few; evaluation starts from the first."""

FAMILIES, THIRD_ROWS, LAST_ROWS = 16, 4, 2
FAILED_TRIES = 0.15
CHOICE_WEIGHT = 3
"""Nearly all the loss is where some moves win and others do not."""
WON_RETURNS = 0.2
"""The share kept of the returns after a winning move, which are learned at once."""
QUIET_BOARDS, CAPTURE_BOARDS = 0.3, 1.0
"""The shares of calls that keep their board. Without a capture it is little more than a copy."""


class Remembered:
    """A greedy model that works out each reply once. Proofs share most of their frames, so this is much faster."""

    def __init__(self, model: Generator) -> None:
        self.model = model
        self.replies: dict[tuple[str, int | None], Reply] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self.model, name)

    async def generate(self, request: Request) -> Reply:
        key = request.text, request.max_tokens
        if key not in self.replies:
            self.replies[key] = await self.model.generate(request)
        return self.replies[key]


class GoTask(Task):
    """What the Go tasks share. `exclude_path` is a file of further positions that must not be training roots."""

    def __init__(self, exclude_path: str | None = None) -> None:
        self.teacher = Teacher()
        self.proofs = self.teacher.proofs
        self.tokens = notation.vocabulary()
        excluded = read_positions(exclude_path) if exclude_path else []
        self.excluded = np.array([pack(position) for _, position in excluded], np.int64)

    def vocabulary(self) -> Sequence[str]:
        return list(self.tokens)

    def features(self, token: str) -> Sequence[str]:
        return self.tokens[token]

    @abstractmethod
    def training_frames(self) -> States:
        """The distinct positions in the proofs that training draws from."""

    def overlap(self, problems: Sequence[Position]) -> Mapping[str, float]:
        """Proofs share their small positions, so a new root is mostly made of frames that are not new."""
        frames, _ = self.proofs.frames(np.array([pack(root) for root in problems], np.int64))
        return {
            "distinct_frames": len(frames),
            "in_training": int(np.isin(frames, self.training_frames()).sum()),
        }


class Go(GoTask):
    """Distinct frames of canonical proofs. Most stop after the first move, which is the hard token.

    Args:
        roots: How many random roots the frames come from. None is all 7.9 million.
        power: A frame's weight is its count in those proofs, to this power.
        whole: The share of frames with all their steps.
        strays: Wrong moves a draw, followed into positions that no root's proof holds.
        exclude_path: Its positions, like the held-out roots, are left out even as inner frames.
    """

    failed_tries = FAILED_TRIES

    def __init__(
        self,
        roots: int | None = None,
        power: float = 0.55,
        whole: float = 0.4,
        strays: int = 3,
        exclude_path: str | None = None,
    ) -> None:
        super().__init__(exclude_path)
        self.roots, self.power, self.whole, self.strays = roots, power, whole, strays
        self.test: States = random_roots(self.proofs, HELD_OUT, seed=1)
        self._models: dict[int, Remembered] = {}

    def training_roots(self) -> States:
        return all_roots(self.proofs) if self.roots is None else random_roots(self.proofs, self.roots, seed=0)

    @cached_property
    def pool(self) -> Pool:
        """The frames to train on."""
        roots = self.training_roots()
        withheld = np.concatenate([self.test, self.excluded])
        states, counts = self.proofs.frames(roots[~np.isin(roots, withheld)])
        kept = ~np.isin(states, withheld)
        states, counts = states[kept], counts[kept]
        return Pool.of(states, self.proofs.first_moves(states), counts**self.power * self.emphasis(states))

    def emphasis(self, states: States) -> NDArray[np.int64]:
        """How many times as often each frame is drawn as its count would have it."""
        return np.where(self.proofs.choice_matters(states), CHOICE_WEIGHT, 1)

    def training_frames(self) -> States:
        return self.pool.states

    def samples(self, rng: Random, level: int) -> Sequence[Sample]:
        drawn = self.pool.draw(rng, FAMILIES, THIRD_ROWS, LAST_ROWS)
        frames = [(unpack(state), first) for state, first in drawn]
        for start, _ in rng.choices(frames, k=self.strays):
            frames += self._stray(rng, start)
        return [sample for position, first in frames for sample in self._some_steps(rng, position, first)]

    def _some_steps(self, rng: Random, position: Position, first: int) -> Iterator[Sample]:
        if first >= 0 and rng.random() >= self.whole:
            yield Sample(notation.write_position(position), "", notation.open_call(first))
            return
        failed = self._failed_try(rng, position) if rng.random() < self.failed_tries else None
        for sample, child in frame_steps(self.proofs, position, first, failed):
            if child and rng.random() >= (QUIET_BOARDS if child.own == position.other else CAPTURE_BOARDS):
                move, tag, _ = sample.assistant_content.partition("<call>")
                yield sample._replace(assistant_content=move + tag)
            elif not sample.assistant_prefix.endswith("lose") or rng.random() < WON_RETURNS:
                yield sample

    def _failed_try(self, rng: Random, position: Position) -> int | None:
        """No canonical proof shows a bad move at a won position, but a model must know how to go on from one."""
        bad = [point for point, child in position.moves().items() if self.proofs.value(child) == "win"]
        return rng.choice(bad) if bad else None

    def _stray(self, rng: Random, start: Position) -> Iterator[tuple[Position, int]]:
        """A random move, then one line of the teacher's proof, for as long as the proof is too large for a root."""
        moves = list(start.moves().values())
        while moves and self.proofs.value(position := rng.choice(moves)):
            if (self.proofs.size(position) or np.inf) <= MOST_FRAMES:
                return
            first, children = self.teacher.first_try(position), position.moves()
            yield position, first
            moves = [children[first]] if self.proofs.value(position) == "win" else list(children.values())

    def held_out(self) -> Mapping[str, Sequence[Sequence[Sample]]]:
        return {"watched": [proof_steps(self.proofs, unpack(root)) for root in self.test[-WATCHED:].tolist()]}

    def problems(self) -> Mapping[str, Sequence[Position]]:
        return {"held-out": [unpack(root) for root in self.test[:-WATCHED].tolist()]}

    def remembered(self, model: Generator) -> Remembered:
        return self._models.setdefault(id(model), Remembered(model))

    async def solve(self, problem: Position, model: Generator) -> Mapping[str, float]:
        return await measure(self.proofs, problem, self.remembered(model), "recursive", LIMITS)
