"""Teacher-forced accuracy: whether greedy decoding would write the teacher's steps, without decoding."""

from __future__ import annotations

from collections.abc import Sequence

import torch

from scaffold_training.model import Learner
from scaffold_training.packing import collate, plant, take_row
from scaffold_training.recipe import BatchSettings
from scaffold_training.task import Sample


@torch.no_grad()
def score(learner: Learner, traces: Sequence[Sequence[Sample]], shape: BatchSettings) -> dict[str, float]:
    """The mean `loss` of a token, and the shares of `token`s, `step`s and `trace`s that are exact.

    A step that is too long for the model's positions counts as wrong.
    """
    steps = list(dict.fromkeys(step for trace in traces for step in trace if step[2]))
    encoded = {step: ids for step in steps if len((ids := learner.encode(step)).ids) - 1 <= learner.positions}
    wrong = set(steps) - encoded.keys()
    steps = list(encoded)
    row_tokens = max([shape.row_tokens, *(len(sample.ids) - 1 for sample in encoded.values())])
    pool = list(plant(list(encoded.values()), row_tokens))
    loss = misses = tokens = 0.0
    learner.eval()
    while pool:
        rows = [
            take_row(pool, row_tokens) for _ in range(max(1, shape.rows * shape.row_tokens // row_tokens))
        ]
        batch = collate(rows, row_tokens)
        with torch.compiler.set_stance("force_eager"):  # not worth a second compilation
            logits = learner(batch).cpu()
        owners = torch.tensor([owner for row in rows for tree in row for owner in tree.owners])
        missed = owners[logits.argmax(-1) != batch.targets].tolist()
        wrong.update(steps[owner] for owner in missed)
        loss += torch.nn.functional.cross_entropy(logits, batch.targets, reduction="sum").item()
        misses, tokens = misses + len(missed), tokens + len(owners)
    learner.train()
    return {
        "loss": loss / max(tokens, 1),
        "token": 1 - misses / tokens if tokens else 0.0,
        "step": sum(step not in wrong for trace in traces for step in trace) / max(sum(map(len, traces)), 1),
        "trace": sum(wrong.isdisjoint(trace) for trace in traces) / max(len(traces), 1),
    }
