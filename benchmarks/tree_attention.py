"""What the C++ kernel for attention saves in training: CPU seconds of a forward and backward pass.

python benchmarks/tree_attention.py [RECIPE...]
"""

from __future__ import annotations

import sys
import time

import torch

from scaffold_training.machine import open_machine
from scaffold_training.model import Learner
from scaffold_training.recipe_files import load_recipe, make_task
from scaffold_training.stream import Stream
from scaffold_training.train import backward

RECIPES = ("go-recursive-iid", "sat-30", "go-pencil-iid")
BATCHES = 2  # after one to warm up


def measure(name: str) -> None:
    recipe = load_recipe(name, ["train.threads=1"])
    task = make_task(recipe)
    with open_machine(recipe.train) as machine:
        torch.manual_seed(0)
        learner = Learner(recipe.model, task, machine.device, machine.bfloat16)
        stream = Stream(task, learner.encode, recipe.batch, "benchmark")
        first, *batches = (stream.next(task.levels - 1) for _ in range(BATCHES + 1))

        def seconds() -> float:
            backward(learner, [first], machine)
            start = time.process_time()
            backward(learner, batches, machine)
            return (time.process_time() - start) / BATCHES

        plain = seconds()
        learner.use_kernel()
        if not learner.kernel:
            sys.exit(f"The kernel cannot be built here, or does not suit the model of {name}")
        fast = seconds()
    shape = f"{recipe.batch.rows} x {recipe.batch.row_tokens:,}"
    print(f"{name}, {shape} tokens: {plain:.2f} s without, {fast:.2f} s with ({plain / fast:.1f}x)")


if __name__ == "__main__":
    for recipe_name in sys.argv[1:] or RECIPES:
        measure(recipe_name)
