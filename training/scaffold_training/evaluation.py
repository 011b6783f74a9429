"""Measuring a model on a task's problems, through the runtime."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any, TextIO, cast

import anyio

from scaffold import Generator
from scaffold.extend import from_spec
from scaffold_training.checkpoint import RECORD, holds_model
from scaffold_training.machine import Machine, open_machine
from scaffold_training.model import Learner, score
from scaffold_training.recipe import ModelSettings, Recipe
from scaffold_training.task import Task

Key = tuple[str, int]  # a split, and a problem's place in it
Rows = dict[Key, dict[str, float]]


def evaluate(
    recipe: Recipe,
    task: Task,
    spec: str | None = None,
    *,
    splits: Collection[str] = (),
    fresh: bool = False,
    report: Callable[[int, int], None] = lambda done, total: None,
) -> dict[str, Any] | None:
    """Measure the model that `spec` names (None: the recipe's own) on `splits` (empty: all of them).

    Solved problems are kept in the recipe's folder until the end, so a killed evaluation goes on where it
    was, unless `fresh`. Under torchrun the processes share the problems, and all but the first give None.
    Raises ValueError if there is no model, no such split or nothing to measure.
    """
    if spec is None and not holds_model(recipe.folder):
        raise ValueError(f"there is no model in {recipe.folder}: run `scaffold train` first, or pass --model")
    model = spec or f"hf:{recipe.folder}"
    local = model.removeprefix("hf:") if model.startswith("hf:") else None
    problems, held_out = task.problems(), task.held_out() if local else {}
    if unknown := set(splits) - {*problems, *held_out}:
        raise ValueError(
            f"the task has no split {min(unknown)!r}, only {', '.join({**problems, **held_out})}"
        )
    if not problems and not held_out:
        raise ValueError("the task has no problems to solve, and no held-out traces to score this model on")
    limit = recipe.eval.limit
    chosen = {name: each[:limit] for name, each in problems.items() if not splits or name in splits}

    with open_machine(recipe.train) as machine:
        logs = recipe.folder / f".eval-{_fingerprint(recipe, model, local)}"
        rows = _solve_all(recipe, task, model, chosen, logs, fresh, machine, report) if chosen else {}
        if machine.rank:
            return None
        traces = {name: each[:limit] for name, each in held_out.items() if not splits or name in splits}
        forced = {}
        if local and traces:
            learner = Learner(ModelSettings(init=local), task, machine.device, machine.bfloat16)
            learner.use_kernel()
            forced = {name: score(learner, each, recipe.batch) for name, each in traces.items()}
    for log in logs.glob("*.jsonl"):
        log.unlink()
    if logs.exists():
        logs.rmdir()
    return {
        "recipe": recipe.name,
        "model": Path(local).name if local and Path(local).is_dir() else model,
        "training": _training(local),
        "teacher_forced": {name: {"traces": len(traces[name]), **forced[name]} for name in forced},
        "splits": {
            name: _summary([rows[name, i] for i in range(len(each))]) for name, each in chosen.items()
        },
        "overlap": {name: counts for name, each in chosen.items() if (counts := dict(task.overlap(each)))},
    }


def _solve_all(
    recipe: Recipe,
    task: Task,
    model: str,
    problems: dict[str, Sequence[Any]],
    logs: Path,
    fresh: bool,
    machine: Machine,
    report: Callable[[int, int], None],
) -> Rows:
    logs.mkdir(parents=True, exist_ok=True)
    rows = {} if fresh else _read_logs(logs)
    keys = [(name, i) for name, each in problems.items() for i in range(len(each))]
    mine = keys[machine.rank :: machine.processes]
    waiting = [key for key in mine if key not in rows]
    generator, done = cast(Generator, from_spec(model)), len(mine) - len(waiting)
    report(done, len(mine))

    async def work(queue: Iterator[Key], log: TextIO) -> None:
        nonlocal done
        for name, i in queue:
            measured = await task.solve(problems[name][i], generator)
            rows[name, i] = {key: float(value) for key, value in measured.items()}
            print(json.dumps([name, i, rows[name, i]]), file=log, flush=True)
            report(done := done + 1, len(mine))

    async def work_together(log: TextIO) -> None:
        queue = iter(waiting)
        async with anyio.create_task_group() as group:
            for _ in range(min(recipe.eval.concurrency, len(waiting))):
                group.start_soon(work, queue, log)

    with (logs / f"{machine.rank}.jsonl").open("w" if fresh else "a", encoding="utf-8") as log:
        print(file=log)  # ends a line that a kill cut short
        try:
            anyio.run(work_together, log)
        except BaseExceptionGroup as group:
            raise group.exceptions[0] from None
    return {key: row for each in machine.gather(rows) for key, row in each.items()}


def _read_logs(logs: Path) -> Rows:
    rows = {}
    for log in logs.glob("*.jsonl"):
        for line in log.read_bytes().splitlines():
            try:
                name, i, row = json.loads(line)
            except ValueError:
                continue  # cut short by a kill
            rows[name, i] = row
    return rows


def _fingerprint(recipe: Recipe, model: str, local: str | None) -> str:
    """Changes with the task and the weights, so that one model's rows are never taken for another's."""
    weights = [path.stat().st_mtime_ns for path in sorted(Path(local).glob("*.safetensors"))] if local else []
    return hashlib.sha256(f"{recipe.task.model_dump_json()} {model} {weights}".encode()).hexdigest()[:16]


def _training(local: str | None) -> dict[str, Any] | None:
    """What the model cost, if it was trained here."""
    if not local or not Path(local, RECORD).exists():
        return None
    record = json.loads(Path(local, RECORD).read_bytes())
    return {
        key: record.get(key) for key in ("step", "seconds", "other_seconds", "tokens", "samples", "device")
    }


def _summary(rows: list[dict[str, float]]) -> dict[str, Any]:
    keys = dict.fromkeys(key for row in rows for key in row)
    columns = {key: [row[key] for row in rows if key in row] for key in keys}
    return {
        "count": len(rows),
        "means": {key: fmean(column) for key, column in columns.items()},
        "largest": {key: max(column) for key, column in columns.items()},
        "problems": rows,
    }
