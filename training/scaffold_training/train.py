"""The training loop."""

from __future__ import annotations

import math
import time
from collections.abc import Callable

import torch

from scaffold_training.checkpoint import Checkpoint
from scaffold_training.machine import Machine, open_machine
from scaffold_training.model import Learner, score
from scaffold_training.muon import Muon
from scaffold_training.packing import Batch
from scaffold_training.recipe import Recipe, TrainSettings
from scaffold_training.schedule import Progress, Scores
from scaffold_training.stream import Stream
from scaffold_training.task import Task


def train(
    recipe: Recipe,
    task: Task,
    *,
    fresh: bool = False,
    report: Callable[[Progress, Scores], None] = lambda progress, scores: None,
    stop: Callable[[], bool] = lambda: False,
) -> Progress:
    """Train until the budget is spent or `stop()` is true, going on from the last checkpoint unless `fresh`.

    The model is in `recipe.folder` after every checkpoint. `report` is called after each step, and with
    the held-out scores at each checkpoint. Raises ValueError if the recipe does not suit the task, the
    model or the checkpoint, and FloatingPointError if training diverges.
    """
    settings = recipe.train
    if settings.epochs and not task.size:
        raise ValueError("train.epochs: this task's samples never run out, so set `steps` or `seconds`")
    with open_machine(settings) as machine, Checkpoint(recipe, machine) as checkpoint:
        clock = machine.clock()
        torch.manual_seed(settings.seed)
        learner = make_learner(recipe, task, machine)
        optimizers = make_optimizers(learner, settings)
        seed = f"{settings.seed}.{machine.rank}"
        stream = Stream(task, learner.encode, recipe.batch, seed, trim=not settings.compile)
        progress = Progress() if fresh else checkpoint.restore(learner, optimizers, stream)
        progress.level = min(max(progress.level, settings.first_level), task.levels - 1)
        held_out = task.held_out() if machine.rank == 0 else {}
        first_step, saved_at, ending = progress.step, time.monotonic(), progress.share(settings) == 1

        while not ending:
            torch.manual_seed(hash((settings.seed, machine.rank, progress.step)))  # for dropout
            samples_before = stream.counts["samples"]
            batches = [stream.next(progress.level) for _ in range(recipe.batch.accumulate)]
            loss = backward(learner, batches, machine)
            norm = torch.nn.utils.clip_grad_norm_(learner.parameters(), settings.clip, foreach=True)
            if not math.isfinite(loss + norm.item()):
                raise FloatingPointError(
                    f"training diverged at step {progress.step}: lower the learning rate"
                )
            for optimizer in optimizers:
                for group in optimizer.param_groups:
                    group["lr"] = progress.learning_rate(settings)
                optimizer.step()
                optimizer.zero_grad()

            # The processes must agree on the time, and on when to save and stop.
            due = time.monotonic() - saved_at > settings.checkpoint_seconds
            before, clock = clock, machine.clock()
            samples = stream.counts["samples"] - samples_before
            spent, all_samples, any_due, any_stop = machine.total(clock - before, samples, due, stop())
            progress.epochs += all_samples / (task.size or math.inf)
            if progress.step == first_step:
                progress.other_seconds += spent
            else:
                progress.seconds += spent
            progress.too_long = stream.counts["too_long"]
            progress.record(loss, settings, task.levels)
            ending = bool(any_stop) or progress.share(settings) == 1
            report(progress, {})

            if any_due or ending:
                splits = {} if any_stop else held_out
                scores = {name: score(learner, traces, recipe.batch) for name, traces in splits.items()}
                checkpoint.save(learner, optimizers, stream, progress, scores)
                report(progress, scores)
                before, clock, saved_at = clock, machine.clock(), time.monotonic()
                progress.other_seconds += machine.total(clock - before)[0]
    return progress


def backward(learner: Learner, batches: list[Batch], machine: Machine) -> float:
    """Find the gradient of the mean loss over every target in all processes' batches, and give that loss."""
    (targets,) = machine.total(sum(len(batch.targets) for batch in batches))
    total = 0.0
    for batch in batches:
        logits = learner(batch)
        loss = torch.nn.functional.cross_entropy(logits, batch.targets.to(logits.device), reduction="sum")
        torch.autograd.backward(loss / targets)
        total += loss.item()
    machine.sum_gradients(learner.parameters())
    return machine.total(total)[0] / targets


def make_learner(recipe: Recipe, task: Task, machine: Machine) -> Learner:
    """The recipe's model, with the ways to save time and memory that the recipe asks for."""
    learner = Learner(recipe.model, task, machine.device, machine.bfloat16)
    if recipe.batch.row_tokens > learner.positions:
        raise ValueError(f"batch.row_tokens is more than the model's {learner.positions} positions")
    if recipe.batch.gap_rate and math.isfinite(learner.positions):
        raise ValueError("batch.gap_rate needs a model with rotary positions")
    if recipe.train.gradient_checkpointing:
        learner.model.gradient_checkpointing_enable()
    if recipe.train.kernel:
        learner.use_kernel()
    if recipe.train.compile:
        learner.compile_blocks()
    return learner


def make_optimizers(learner: Learner, settings: TrainSettings) -> list[torch.optim.Optimizer]:
    """Muon or AdamW for the blocks' matrices, and AdamW without weight decay for the rest."""
    matrices = learner.block_matrices()
    taken = set(matrices)
    rest = [weight for weight in learner.trained() if weight not in taken]
    adamw = torch.optim.AdamW([{"params": rest}], betas=(0.9, 0.98), weight_decay=0.0, fused=True)
    if settings.optimizer == "muon":
        return [adamw, Muon(matrices, settings.weight_decay, learner.dtype)]
    adamw.add_param_group({"params": matrices, "weight_decay": settings.weight_decay})
    return [adamw]
