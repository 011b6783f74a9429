"""The paper's comparison: chain of thought, PENCIL and the recursive model, taught the same Go proofs."""

from collections.abc import Mapping, Sequence
from random import Random
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from scaffold import Generator, Limits
from scaffold_generators.tasks.go.proofs import Proofs, States, pack, unpack
from scaffold_generators.tasks.go.rules import Position
from scaffold_training.task import Sample
from scaffold_training.tasks.go import Go, GoTask
from scaffold_training.tasks.go_frames import MOST_FRAMES, random_roots
from scaffold_training.tasks.go_proofs import SCAFFOLDS, Rendering, measure, proof_steps, render

Split = Literal["IID", "Length-OOD"]
SPLITS = ("IID", "Length-OOD")
WATCHED = 32
WON_END_WEIGHT = 10
"""A side with no move has nearly always lost. The few ends that it wins would otherwise never be learned."""
LIMITS = Limits(output_tokens=7 * MOST_FRAMES)
"""Room for the longest proof: a frame writes six tokens, or seven with a ko."""


def split_roots(proofs: Proofs, split: Split, roots: int) -> tuple[States, States]:
    """The roots to train on, and those to test on.

    Four fifths are for training. Under "IID" they are the first ones; under "Length-OOD" they are those with
    the shortest proofs.
    """
    if split not in SPLITS:
        raise ValueError(f"split is {' or '.join(SPLITS)}; got {split!r}")
    if roots < 5:
        raise ValueError(f"roots must be at least 5, to leave some for the test; got {roots}")
    states = random_roots(proofs, roots, seed=2)
    order = np.arange(roots) if split == "IID" else np.argsort(proofs.sizes(states), kind="stable")
    training, test = np.split(order, [roots * 4 // 5])
    return states[training], states[np.sort(test)]


class GoBaseline(GoTask):
    """Whole proofs of a fixed set of roots, in one rendering."""

    def __init__(
        self,
        rendering: Rendering,
        split: Split,
        roots: int = 100_000,
        exclude_path: str | None = None,
    ) -> None:
        if rendering not in SCAFFOLDS:
            raise ValueError(f"rendering is one of {', '.join(SCAFFOLDS)}; got {rendering!r}")
        super().__init__(exclude_path)
        self.rendering, self.split = rendering, split
        training, test = split_roots(self.proofs, split, roots)
        self.training = [unpack(root) for root in np.setdiff1d(training, self.excluded).tolist()]
        self.test = [unpack(root) for root in test.tolist()]

    def training_frames(self) -> States:
        return self.proofs.frames(np.array([pack(root) for root in self.training], np.int64))[0]

    def samples(self, rng: Random, level: int) -> Sequence[Sample]:
        return self._samples_of(rng.choice(self.training))

    def _samples_of(self, root: Position) -> list[Sample]:
        return render(proof_steps(self.proofs, root), self.rendering)

    def held_out(self) -> Mapping[str, Sequence[Sequence[Sample]]]:
        return {self.split: [self._samples_of(root) for root in self.test[-WATCHED:]]}

    def problems(self) -> Mapping[str, Sequence[Position]]:
        return {self.split: self.test}

    async def solve(self, problem: Position, model: Generator) -> Mapping[str, float]:
        return await measure(self.proofs, problem, model, self.rendering, LIMITS)


class GoBaselineFrames(Go):
    """The recursive rendering of `GoBaseline`, drawn frame by frame.

    A frame sees nothing of its proof, so one that many proofs share need not be taught as often as it occurs.
    Every sample is a step of a training root's proof: no failed try is added, and no other position.
    """

    failed_tries = 0

    def __init__(self, split: Split, roots: int = 100_000, power: float = 0.55) -> None:
        super().__init__(power=power, strays=0)
        self.split = split
        self.training, self.test = split_roots(self.proofs, split, roots)

    def training_roots(self) -> States:
        return self.training

    def emphasis(self, states: States) -> NDArray[np.int64]:
        weights = super().emphasis(states)
        ends = np.flatnonzero(self.proofs.first_moves(states) < 0)
        won = [self.proofs.value(unpack(state)) == "win" for state in states[ends].tolist()]
        weights[ends[won]] = WON_END_WEIGHT
        return weights

    def problems(self) -> Mapping[str, Sequence[Position]]:
        return {self.split: super().problems()["held-out"]}

    async def solve(self, problem: Position, model: Generator) -> Mapping[str, float]:
        return await measure(self.proofs, problem, self.remembered(model), "recursive", LIMITS)
