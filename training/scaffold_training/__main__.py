"""`python -m scaffold_training RECIPE.toml [--fresh]`."""

import importlib
import signal
import sys
import time
import tomllib
from pathlib import Path

import transformers

from scaffold_training.recipe import Recipe
from scaffold_training.train import train

transformers.logging.disable_progress_bar()
path = Path(sys.argv[1])
recipe = Recipe(**{"name": path.stem, **tomllib.loads(path.read_text())})
module, name = recipe.task.name.split(":")
task = getattr(importlib.import_module(module), name)(**recipe.task.options)
stopped, last = [], [0.0]
for number in (signal.SIGINT, signal.SIGTERM):
    signal.signal(number, lambda *_: stopped.append(1))


def report(p, scores):
    if scores or time.monotonic() - last[0] > 15:
        last[0] = time.monotonic()
        shown = {k: {a: round(b, 4) for a, b in v.items()} for k, v in scores.items()}
        print(f"step {p.step} {p.seconds:.0f}s level {p.level} loss {p.loss:.4f}", shown or "", flush=True)


train(recipe, task, fresh="--fresh" in sys.argv, report=report, stop=lambda: bool(stopped))
print(recipe.folder)
