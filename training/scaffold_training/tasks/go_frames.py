"""The positions that Go models learn from and are judged on."""

from dataclasses import dataclass
from random import Random

import numpy as np
from numpy.typing import NDArray

from scaffold_generators.tasks.go.proofs import Proofs, States, legal_states
from scaffold_generators.tasks.go.solver import KEYS

MOST_FRAMES = 835
"""A position is kept as a root if its canonical proof has at most this many frames."""


def random_roots(proofs: Proofs, count: int, seed: int) -> States:
    """`count` distinct roots, uniform over legal boards and sides to move. More roots extend the same list."""
    rng = np.random.default_rng(seed)
    roots: dict[int, None] = {}
    while len(roots) < count:
        roots |= dict.fromkeys(_kept(proofs, rng.integers(KEYS, size=10_000)).tolist())
    return np.array(list(roots)[:count])


def all_roots(proofs: Proofs) -> States:
    """All 7.9 million roots. Takes about half a minute."""
    step = 1 << 20
    return np.concatenate([_kept(proofs, np.arange(at, min(at + step, KEYS))) for at in range(0, KEYS, step)])


def _kept(proofs: Proofs, boards: States) -> States:
    states = legal_states(boards)
    return states[proofs.sizes(states) <= MOST_FRAMES]


@dataclass(frozen=True)
class Pool:
    """Weighted positions, sorted by rows so that those whose tasks begin with the same tokens are neighbours."""

    states: States
    first_moves: NDArray[np.int8]
    order: States
    """The ko, the side to move and then the rows from the top, a byte each."""
    weight_before: NDArray[np.float64]

    @classmethod
    def of(cls, states: States, first_moves: NDArray[np.int8], weights: NDArray[np.floating]) -> "Pool":
        """Sort packed positions into a pool."""
        order = states >> 32
        for row in range(0, 16, 4):
            order = order << 8 | (states >> row & 15) << 4 | states >> 16 + row & 15
        index = np.argsort(order)
        totals = np.concatenate([[0], np.cumsum(weights[index], dtype=np.float64)])
        return cls(states[index], first_moves[index], order[index], totals)

    def draw(self, rng: Random, families: int, third_rows: int, last_rows: int) -> list[tuple[int, int]]:
        """Positions by weight, with their first moves, in families that share the top two rows.

        A family has up to `third_rows` third rows, each with up to `last_rows` last rows. The trainer
        computes shared tokens once, so a position costs under two tokens where it would cost four.
        """
        chance = np.random.default_rng(rng.getrandbits(64))
        index = self._between(chance, np.zeros(families, np.int64), np.full(families, len(self.states)))
        for free_bits, count in ((16, third_rows), (8, last_rows)):
            shared = np.repeat(self.order[index] >> free_bits, count - 1)
            low, high = self.order.searchsorted([shared << free_bits, shared + 1 << free_bits])
            index = np.concatenate([index, self._between(chance, low, high)])
        index = np.unique(index)
        return list(zip(self.states[index].tolist(), self.first_moves[index].tolist(), strict=True))

    def _between(self, chance: np.random.Generator, low: States, high: States) -> States:
        marks = chance.uniform(self.weight_before[low], self.weight_before[high])
        return np.minimum(self.weight_before.searchsorted(marks, "right"), high) - 1
