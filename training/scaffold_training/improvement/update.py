"""One round's training: a few steps of an adapter on weighted replies.

The policy gradient has GRPO's clipped loss. TRL's trainer cannot compute it here: it takes a fixed number of
completions of one prompt as a group, and our runs are trees of any size, in which each request has its own prompt.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from random import Random
from typing import Any, NamedTuple

import torch

from scaffold.evaluation import Step
from scaffold_training.encoding import Encoded
from scaffold_training.improvement.methods import advantages, best
from scaffold_training.improvement.settings import Settings
from scaffold_training.machine import open_machine
from scaffold_training.model import Learner
from scaffold_training.packing import collate, plant, take_row
from scaffold_training.recipe import LoraSettings, ModelSettings, TrainSettings
from scaffold_training.task import Sample, Task

OPTIMIZER = "optimizer.pt"
CLIP = 0.2  # a round stops pushing a token once its probability has changed by this share
ROW_TOKENS, ROWS = 256, 3


class Example(NamedTuple):
    """`logprobs` are those that the reply's tokens were sampled with. NaN stands for one that is not known."""

    encoded: Encoded
    weight: float
    logprobs: list[float]


class _NoTask(Task):
    def samples(self, rng: Random, level: int) -> Sequence[Sample]:
        return ()


def update(init: str, model: Any, steps: Sequence[Step], settings: Settings, seed: int, folder: Path) -> None:
    """Train on what `model`, which was loaded from `init`, wrote. Save the adapter to `folder`.

    Raises FloatingPointError if training diverges.
    """
    lora = LoraSettings(rank=settings.rank, alpha=2 * settings.rank)
    with open_machine(TrainSettings(steps=settings.steps)) as machine, torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        source = ModelSettings(init=init, lora=lora, dtype="float32")
        learner = Learner(source, _NoTask(), machine.device, machine.bfloat16).eval()  # as it sampled
        optimizer = torch.optim.AdamW(learner.trained(), settings.learning_rate, (0.9, 0.98), weight_decay=0)
        if (saved := Path(init, OPTIMIZER)).exists():
            optimizer.load_state_dict(torch.load(saved, map_location="cpu", weights_only=True))
            optimizer.param_groups[0]["lr"] = settings.learning_rate
        groups = _examples(model, steps, settings.method, learner.tokenizer.eos_token_id)
        Random(seed).shuffle(groups)
        # A record's examples stay together: they share prefixes, and their advantages offset each other.
        for first in range(min(settings.steps, len(groups))):
            batch = [example for group in groups[first :: settings.steps] for example in group]
            tokens = sum(len(example.logprobs) for example in batch)
            for loss in _losses(learner, batch, clipped=settings.method == "policy-gradient"):
                torch.autograd.backward(loss / tokens)
            if not math.isfinite(torch.nn.utils.clip_grad_norm_(learner.trained(), 1.0)):
                raise FloatingPointError("training diverged: lower --learning-rate")
            optimizer.step()
            optimizer.zero_grad()
    learner.save(folder)
    torch.save(optimizer.state_dict(), folder / OPTIMIZER)


def _examples(model: Any, steps: Sequence[Step], method: str, end: int | None) -> list[list[Example]]:
    """By record. Equal replies to one request become one example, with the sum of their weights."""
    groups: dict[str, dict[tuple[int, ...], Example]] = {}
    for step, weight in zip(steps, (best if method == "imitation" else advantages)(steps), strict=True):
        reply = step.reply
        if not weight or step.request.options:  # `choose` samples nothing
            continue
        ids, logprobs = list(reply.token_ids or ()), [logprob for _, logprob in reply.logprobs or ()]
        if end is not None and reply.usage and reply.usage.output_tokens == len(ids) + 1:
            ids, logprobs = [*ids, end], [*logprobs, math.nan]
        prompt, group = model.prompt_ids(step.request), groups.setdefault(step.rewarded.record, {})
        if same := group.get(key := (len(prompt), *prompt, *ids)):
            weight += same.weight
        if ids:
            group[key] = Example(Encoded(prompt + ids, len(prompt)), weight, logprobs)
    kept = (
        [group[key] for key in sorted(group) if abs(group[key].weight) > 1e-9] for group in groups.values()
    )
    return [*filter(None, kept)]


def _losses(learner: Learner, examples: Sequence[Example], *, clipped: bool) -> Iterator[torch.Tensor]:
    """The sums of the tokens' losses, a few rows at a time."""
    row_tokens = max(ROW_TOKENS, *(len(example.encoded.ids) for example in examples))
    pool = list(plant([example.encoded for example in examples], row_tokens, worth_sharing=8))
    while pool:
        rows = [take_row(pool, row_tokens) for _ in range(max(1, ROWS * ROW_TOKENS // row_tokens))]
        rows = [*filter(None, rows)]
        batch = collate(rows, max(sum(map(len, row)) for row in rows))
        logits = learner(batch)
        logprobs = -torch.nn.functional.cross_entropy(
            logits, batch.targets.to(logits.device), reduction="none"
        )
        owners = [owner for row in rows for tree in row for owner in tree.owners]
        weights = logits.new_tensor([examples[owner].weight for owner in owners])
        if not clipped:
            yield -(weights * logprobs).sum()
            continue
        sampled = logits.new_tensor(
            [each for owner in dict.fromkeys(owners) for each in examples[owner].logprobs]
        )
        ratio = (logprobs - sampled.where(~sampled.isnan(), logprobs.detach())).exp()
        yield -torch.minimum(ratio * weights, ratio.clamp(1 - CLIP, 1 + CLIP) * weights).sum()
