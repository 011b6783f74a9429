"""An endless, seeded stream of batches that can be saved and taken up again."""

from __future__ import annotations

from random import Random
from typing import Any

import torch

from scaffold_training.encoding import Encoder
from scaffold_training.packing import Batch, Tree, add_gaps, collate, plant, take_row
from scaffold_training.recipe import BatchSettings
from scaffold_training.task import Task

POOL_BATCHES = 4  # how much is drawn ahead, to mix problems and to fill rows
TRIM_BLOCK = 64  # tokens; few shapes are faster
PATIENCE = 1000  # draws in a row that may give nothing


class Stream:
    """Batches of a task's samples. Streams with different seeds draw different problems.

    With `trim`, padding that all rows of a batch have is cut off, so batches differ in shape.
    """

    def __init__(
        self, task: Task, encoder: Encoder, shape: BatchSettings, seed: str, trim: bool = False
    ) -> None:
        self.trim = trim
        self.task, self.encode, self.shape, self.seed = task, encoder, shape, seed
        self.pool: list[Tree] = []
        self.counts = {"batches": 0, "draws": 0, "samples": 0, "too_long": 0, "tokens": 0}
        self.may_gap = torch.zeros(max(encoder.ids.values()) + 1, dtype=torch.bool)
        if shape.gap_rate:
            self.may_gap[[i for token, i in encoder.ids.items() if task.gap_before(token)]] = True

    def next(self, level: int) -> Batch:
        """The next batch. Raises ValueError if the task gives nothing that fits in a row."""
        rows, row_tokens = self.shape.rows, self.shape.row_tokens
        missing = POOL_BATCHES * rows * row_tokens - sum(map(len, self.pool))
        while missing > 0:
            trees = self._draw(level)
            self.pool += trees
            missing -= sum(map(len, trees))
        rng = Random(f"{self.seed} batch {self.counts['batches']}")
        rng.shuffle(self.pool)
        if self.shape.pack:
            taken = [take_row(self.pool, row_tokens) for _ in range(rows)]
        else:
            taken = [[self.pool.pop()] for _ in range(rows)]
        if self.trim:
            longest = max(sum(map(len, row)) for row in taken)
            row_tokens = min(row_tokens, longest + -longest % TRIM_BLOCK)
        self.counts["samples"] += sum(len(set(tree.owners)) for row in taken for tree in row)
        self.counts["batches"] += 1
        self.counts["tokens"] += sum(len(tree) for row in taken for tree in row)
        batch = collate(taken, row_tokens)
        return add_gaps(batch, self._gaps(batch.tokens, rng)) if self.shape.gap_rate else batch

    def _draw(self, level: int) -> list[Tree]:
        for _ in range(PATIENCE):
            rng = Random(f"{self.seed} draw {self.counts['draws']}")
            samples = [self.encode(sample) for sample in self.task.samples(rng, level) if sample[2]]
            if self.shape.truncate:
                samples = [sample.last(self.shape.row_tokens + 1) for sample in samples]
            fitting = [sample for sample in samples if len(sample.ids) - 1 <= self.shape.row_tokens]
            self.counts["draws"] += 1
            self.counts["too_long"] += len(samples) - len(fitting)
            if fitting:
                groups = [fitting] if self.shape.pack else [[sample] for sample in fitting]
                limits = self.shape.row_tokens, self.shape.worth_sharing
                return [tree for group in groups for tree in plant(group, *limits)]
        raise ValueError(
            f"{PATIENCE} draws gave no sample that fits batch.row_tokens = {self.shape.row_tokens}"
        )

    def _gaps(self, tokens: torch.Tensor, rng: Random) -> torch.Tensor:
        chance = torch.Generator().manual_seed(rng.getrandbits(63))
        jumps = self.may_gap[tokens] & (torch.rand(tokens.shape, generator=chance) < self.shape.gap_rate)
        return jumps * torch.randint(1, self.shape.gap_max + 1, tokens.shape, generator=chance)

    def state_dict(self) -> dict[str, Any]:
        """The place in the stream, as plain data."""
        return {"counts": self.counts, "pool": [vars(tree) for tree in self.pool]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from a saved place. Rows may have become shorter since."""
        self.counts = dict(state["counts"])
        self.pool = [Tree(**tree) for tree in state["pool"] if len(tree["tokens"]) <= self.shape.row_tokens]
