"""Running any transformers model on shared slots, through its `Cache` interface."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from transformers.cache_utils import Cache, DynamicLayer

from .rows import Row
from .stores import PADDING, Memory


class _Batch(NamedTuple):
    """Rows side by side: the past is padded on the left and the new tokens on the right, so no row has a gap."""

    past: int
    table: torch.Tensor  # the slot of each column
    real: tuple[torch.Tensor, ...]  # the row and the column of each new token that is not padding
    written: torch.Tensor  # their slots
    shifted: bool  # whether any row is padded on the left
    reached: set[int]  # the layers that have been written


class _Layer(DynamicLayer):
    """A cache layer for one pass, which reads and writes the shared slots."""

    def __init__(self, keys: torch.Tensor, values: torch.Tensor, index: int, batch: _Batch) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._parts, self._index, self._batch, self._length = (keys, values), index, batch, batch.past

    def update(
        self, key_states: torch.Tensor, value_states: torch.Tensor, *args: Any, **kwargs: Any
    ) -> tuple[torch.Tensor, torch.Tensor]:
        self._batch.reached.add(self._index)
        self._length += key_states.shape[2]
        return self._exchange(self._parts[0], key_states), self._exchange(self._parts[1], value_states)

    def get_seq_length(self) -> int:
        # A mask may ask before the pass. A layer that asks takes the answer for a position, as Llama 4's do,
        # and that may show only thousands of tokens in, where no trial looks.
        if self._batch.shifted and self._batch.reached and self._index not in self._batch.reached:
            raise ValueError("its layers count positions from the cache's length, which padding shifts")
        return self._length

    def _exchange(self, part: torch.Tensor, states: torch.Tensor) -> torch.Tensor:
        rows, heads, _, size = states.shape
        part = part[:, : heads * size]
        part[self._batch.written] = states.transpose(1, 2)[self._batch.real].flatten(1).to(part.dtype)
        return (
            part.index_select(0, self._batch.table.flatten())
            .to(states.dtype)
            .view(rows, -1, heads, size)
            .transpose(1, 2)
        )


class PaddedRunner:
    """The model's own forward pass. Without `together`, each row has a pass to itself and nothing is padded."""

    def __init__(self, model: Any, memory: Memory, *, together: bool) -> None:
        self.overhead = 2.0 if memory.device.type == "cpu" else 32.0
        self._model, self._memory, self._together = model, memory, together
        self._accepted = inspect.signature(model.forward).parameters

    def __call__(self, rows: Sequence[Row]) -> torch.Tensor:
        logits: dict[int, torch.Tensor] = {}
        for group in self._groups(rows):
            logits.update(zip(group, self._run([rows[index] for index in group]), strict=True))
        return torch.cat([logits[index] for index in range(len(rows))]).float()

    def _groups(self, rows: Sequence[Row]) -> Iterator[list[int]]:
        """Rows of like size, so that one long prompt does not make every other row as long."""
        group: list[int] = []
        for index in sorted(range(len(rows)), key=lambda index: len(rows[index].tokens)):
            if group and (not self._together or len(rows[index].tokens) > 2 * len(rows[group[0]].tokens) + 6):
                yield group
                group = []
            group.append(index)
        yield group

    def _run(self, rows: Sequence[Row]) -> list[torch.Tensor]:
        past = max(len(row.slots) - len(row.tokens) for row in rows)
        width = max(len(row.tokens) for row in rows)
        columns = np.full((len(rows), past + width), PADDING, np.int64)
        inputs = np.zeros((2, len(rows), width), np.int64)
        for index, (tokens, slots, _) in enumerate(rows):
            start = len(slots) - len(tokens)
            columns[index, past - start : past + len(tokens)] = slots
            inputs[:, index, : len(tokens)] = list(map(ord, tokens)), range(start, len(slots))
        table = torch.as_tensor(columns, device=self._memory.device)
        ids, positions = torch.as_tensor(inputs, device=self._memory.device)
        real = (table[:, past:] != PADDING).nonzero(as_tuple=True)
        batch = _Batch(past, table, real, table[:, past:][real], PADDING in columns[:, 0], set())
        states = self._memory.states
        layers: Any = [_Layer(states[2 * n], states[2 * n + 1], n, batch) for n in range(len(states) // 2)]
        kept = max(width - len(row.tokens) + max(row.wanted, 1) for row in rows)
        optional = {"position_ids": positions, "logits_to_keep": kept}
        logits = self._model(
            input_ids=ids,
            attention_mask=(table != PADDING).long(),
            cache=Cache(layers=layers),
            use_cache=True,
            **{name: value for name, value in optional.items() if name in self._accepted},
        ).logits
        ends = [logits.shape[1] - width + len(row.tokens) for row in rows]
        return [scores[end - row.wanted : end] for scores, row, end in zip(logits, rows, ends, strict=True)]
