"""`scaffold train` and `scaffold eval`. Torch is imported only when one of them runs."""

from __future__ import annotations

import json
import os
import re
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from threading import Event
from typing import Any

import click

from scaffold import ScaffoldError
from scaffold.extend import InputError, needs
from scaffold_training import display
from scaffold_training.recipe import NAME
from scaffold_training.recipe_files import BUNDLED, PACKAGE, bundled_recipes, load_recipe, make_task

FLAGS = (
    click.argument("source", metavar="RECIPE"),
    click.option(
        "--set",
        "overrides",
        multiple=True,
        metavar="KEY=VALUE",
        help="Change a setting of the recipe, such as train.seconds=600. No value removes it.",
    ),
    click.option("--output", metavar="FOLDER", help="The model's folder, in place of the recipe's."),
    click.option("--fresh", is_flag=True, help="Start anew, not from where the last run stopped."),
    click.option("--json", "as_json", is_flag=True, help="Print the result as one JSON object."),
)
EPILOG = f"RECIPE is a TOML file, or one of: {', '.join(bundled_recipes())}."


def _shared_flags(command: Callable[..., None]) -> Callable[..., None]:
    for flag in reversed(FLAGS):
        command = flag(command)
    return command


@click.command(epilog=EPILOG)
@_shared_flags
def train(source: str, overrides: tuple[str, ...], output: str | None, fresh: bool, as_json: bool) -> None:
    """Train a model by a recipe, or go on from its checkpoint."""
    recipe = load_recipe(source, _with(overrides, {"output": output}))
    with needs("train", "scaffold train"):
        from scaffold_training.train import train as run
    with plain_errors():
        task = make_task(recipe)
        with _stop_on_signal() as stopped, display.training(recipe, _is_first()) as report:
            progress = run(recipe, task, fresh=fresh, report=report, stop=stopped.is_set)
    if progress.share(recipe.train) < 1:
        click.echo(f"Saved at step {progress.step}. Run it again, without --fresh, to go on.", err=True)
        raise click.exceptions.Exit(130)
    if _is_first():
        spec = f"hf:{recipe.folder}"
        figures = {"steps": progress.step, "seconds": progress.seconds, "loss": progress.loss}
        click.echo(json.dumps({"model": spec, **figures}) if as_json else spec)


@click.command("eval", epilog=EPILOG, short_help="Measure a model on a recipe's problems.")
@_shared_flags
@click.option("--model", metavar="SPEC", help="Measure this model in place of the recipe's own.")
@click.option("--split", "splits", multiple=True, help="Only this split. May be repeated.")
@click.option("--limit", type=click.IntRange(1), help="Only the first problems of each split.")
@click.option("--name", help="Of the result's file, and in the plots. The default is the recipe's.")
@click.option("--results", type=click.Path(file_okay=False, path_type=Path), help="For results and plots.")
def evaluate(
    source: str,
    overrides: tuple[str, ...],
    output: str | None,
    fresh: bool,
    as_json: bool,
    model: str | None,
    splits: tuple[str, ...],
    limit: int | None,
    name: str | None,
    results: Path | None,
) -> None:
    """Measure a model through the runtime, and write the figures and their plots."""
    recipe = load_recipe(source, _with(overrides, {"output": output, "eval.limit": limit}))
    if name is not None and not re.match(NAME, name):
        raise InputError(f"--name {name!r} cannot be a file's name")
    with needs("train", "scaffold eval"):
        from scaffold_training.evaluation import evaluate as run
        from scaffold_training.plots import plot
    name = name or (recipe.name + "-" + re.sub(r"\W+", "-", model).strip("-")[-60:] if model else recipe.name)
    in_clone = source in bundled_recipes() and BUNDLED.parent == PACKAGE.parent
    whole = not (overrides or output or splits or limit)  # a partial run must not replace published figures
    results = results or (BUNDLED.with_name("results") if in_clone and whole else recipe.folder / "results")
    with plain_errors():
        results.mkdir(parents=True, exist_ok=True)
        task = make_task(recipe)
        with display.evaluation(_is_first()) as report:
            result = run(recipe, task, model, splits=splits, fresh=fresh, report=report)
        if result is None:
            return
        figure = recipe.eval.figure or recipe.name
        labelled = name == recipe.name or any(each.startswith("eval.label=") for each in overrides)
        label = recipe.eval.label if labelled and recipe.eval.label else name
        result = {"figure": figure, "label": label, **result}
        path = results / f"{name}.json"
        path.write_text(display.as_json(result), encoding="utf-8")
        click.echo(f"Wrote {', '.join(map(str, [path, *plot(results, figure)]))}", err=True)
    click.echo(json.dumps(result) if as_json else display.summary(result))


def _with(overrides: tuple[str, ...], flags: dict[str, Any]) -> list[str]:
    given = {key: value for key, value in flags.items() if value is not None}
    return [*overrides, *(f"{key}={json.dumps(value, ensure_ascii=False)}" for key, value in given.items())]


def _is_first() -> bool:
    return os.environ.get("RANK", "0") == "0"


@contextmanager
def plain_errors() -> Iterator[None]:
    """Turn what a wrong recipe raises into one line, and keep transformers' own progress bars away."""
    import transformers
    from huggingface_hub.errors import StrictDataclassError

    transformers.logging.disable_progress_bar()  # type: ignore[no-untyped-call]
    try:
        yield
    except ScaffoldError:
        raise
    except (ValueError, OSError, StrictDataclassError) as error:
        raise InputError(" ".join(str(error).split())[:400]) from error
    except FloatingPointError as error:
        raise ScaffoldError(str(error)) from error


@contextmanager
def _stop_on_signal() -> Iterator[Event]:
    """Ctrl-C or SIGTERM ends the run after this step, with a checkpoint. A second one ends it at once."""
    stopped = Event()

    def stop(*_: object) -> None:
        if stopped.is_set() and "RANK" not in os.environ:  # torchrun passes on the terminal's signal again
            raise KeyboardInterrupt
        stopped.set()

    before = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield stopped
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
