"""The paper's comparison: chain of thought, PENCIL and the recursive model, taught the same Go proofs."""

from collections.abc import Mapping, Sequence
from random import Random
from typing import Literal

import numpy as np

from scaffold import Generator, Limits
from scaffold_generators.go.proofs import unpack
from scaffold_generators.go.rules import Position
from scaffold_training.task import Sample
from scaffold_training.tasks.go import GoTask
from scaffold_training.tasks.go_frames import MOST_FRAMES, random_roots
from scaffold_training.tasks.go_proofs import SCAFFOLDS, Rendering, measure, proof_steps, render

SPLITS = ("IID", "Length-OOD")
WATCHED = 32
LIMITS = Limits(output_tokens=7 * MOST_FRAMES)
"""Room for the longest proof: a frame writes six tokens, or seven with a ko."""


class GoBaseline(GoTask):
    """Whole proofs of a fixed set of roots, in one rendering.

    Four fifths of `roots` are for training. Under "IID" they are the first ones; under "Length-OOD" they are
    those with the shortest proofs. The rest are the test.
    """

    def __init__(
        self,
        rendering: Rendering,
        split: Literal["IID", "Length-OOD"],
        roots: int = 100_000,
        exclude_path: str | None = None,
    ) -> None:
        if rendering not in SCAFFOLDS or split not in SPLITS:
            raise ValueError(
                f"rendering is one of {', '.join(SCAFFOLDS)}, and split is {' or '.join(SPLITS)}"
            )
        if roots < 5:
            raise ValueError(f"roots must be at least 5, to leave some for the test; got {roots}")
        super().__init__(exclude_path)
        self.rendering, self.split = rendering, split
        states = random_roots(self.proofs, roots, seed=2)
        order = np.arange(roots) if split == "IID" else np.argsort(self.proofs.sizes(states), kind="stable")
        training, test = np.split(order, [roots * 4 // 5])
        self.training = [unpack(root) for root in np.setdiff1d(states[training], self.excluded).tolist()]
        self.test = [unpack(root) for root in states[np.sort(test)].tolist()]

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
