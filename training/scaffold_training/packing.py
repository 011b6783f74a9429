"""Samples packed as prefix trees into rows of one length, so that a shared prefix is computed once."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch

from scaffold_training.encoding import Encoded


@dataclass
class Tree:
    """Tokens in depth-first order. Token `j` is seen by the tokens from `j` up to `ends[j]`."""

    tokens: list[int] = field(default_factory=list)
    depths: list[int] = field(default_factory=list)
    ends: list[int] = field(default_factory=list)
    sources: list[int] = field(default_factory=list)  # the tokens that predict...
    targets: list[int] = field(default_factory=list)  # ...these ids,
    owners: list[int] = field(default_factory=list)  # ...for the samples with these numbers

    def __len__(self) -> int:
        return len(self.tokens)


class Batch(NamedTuple):
    """Rows of trees. `sources` index the flattened rows."""

    tokens: torch.Tensor
    positions: torch.Tensor
    ends: torch.Tensor
    sources: torch.Tensor
    targets: torch.Tensor


def plant(samples: Sequence[Encoded], row_tokens: int, worth_sharing: int = 1) -> Iterator[Tree]:
    """Merge samples into trees of at most `row_tokens`. Each sample's input must fit in that by itself."""
    tree, previous = Tree(), list[int]()
    path: list[int] = []  # where the tokens of `previous` are in the tree
    for number in sorted(range(len(samples)), key=lambda number: samples[number].ids):
        ids, start = samples[number]
        inputs = ids[:-1]
        shared = _common_length(previous, inputs)
        too_big = len(tree) + len(inputs) - shared > row_tokens
        if tree and (too_big or shared < min(worth_sharing, len(previous))):
            yield _close(tree, path, 0)
            tree, shared = Tree(), 0
        _close(tree, path, shared)
        path += range(len(tree), len(tree) + len(inputs) - shared)
        tree.tokens += inputs[shared:]
        tree.depths += range(shared, len(inputs))
        tree.ends += [0] * (len(inputs) - shared)
        tree.sources += path[start - 1 :]
        tree.targets += ids[start:]
        tree.owners += [number] * (len(ids) - start)
        previous = inputs
    if tree:
        yield _close(tree, path, 0)


def _common_length(first: list[int], second: list[int]) -> int:
    pairs = enumerate(zip(first, second, strict=False))
    return next((i for i, (a, b) in pairs if a != b), min(len(first), len(second)))


def _close(tree: Tree, path: list[int], keep: int) -> Tree:
    """End the branch below the first `keep` tokens of `path`."""
    end = len(tree)
    for node in path[keep:]:
        tree.ends[node] = end
    del path[keep:]
    return tree


def take_row(pool: list[Tree], row_tokens: int) -> list[Tree]:
    """Remove from `pool` the first trees that fit in a row together."""
    row, rest = [], []
    for tree in pool:
        size = len(tree.tokens)
        if size <= row_tokens:
            row.append(tree)
            row_tokens -= size
        else:
            rest.append(tree)
    pool[:] = rest
    return row


def collate(rows: Sequence[Iterable[Tree]], row_tokens: int) -> Batch:
    """Lay trees side by side. A padding token sees only itself."""
    tokens, positions, ends = np.zeros((3, len(rows), row_tokens), dtype=np.int64)
    ends[:] = np.arange(1, row_tokens + 1)
    sources: list[int] = []
    targets: list[int] = []
    for number, row in enumerate(rows):
        at = 0
        for tree in row:
            place = (number, slice(at, at + len(tree)))
            tokens[place], positions[place], ends[place] = tree.tokens, tree.depths, np.add(tree.ends, at)
            sources += [number * row_tokens + at + source for source in tree.sources]
            targets += tree.targets
            at += len(tree)
    arrays = (tokens, positions, ends, np.array(sources, np.int64), np.array(targets, np.int64))
    return Batch(*map(torch.from_numpy, arrays))


def add_gaps(batch: Batch, gaps: torch.Tensor) -> Batch:
    """Move each token, and all that follow it in its tree, `gaps` positions further on."""
    change = torch.nn.functional.pad(gaps, (0, 1)).scatter_add(1, batch.ends, -gaps)
    return batch._replace(positions=batch.positions + change.cumsum(1)[:, :-1])


def attention_mask(ends: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
    """The additive mask, rows x 1 x queries x keys, under which a token sees itself and its ancestors."""
    index = torch.arange(ends.shape[1], device=ends.device)
    seen = (index <= index[:, None]) & (index[:, None] < ends[:, None, None, :])
    return torch.where(seen, 0.0, torch.finfo(dtype).min).to(dtype)
