"""`scaffold ask`."""

from __future__ import annotations

import os

import click

from ..bundled import recursive_model
from ..files import read_text
from .options import RunOptions, run_options
from .session import run_one


@click.command()
@click.argument("question")
@run_options
def ask(question: str, options: RunOptions) -> None:
    """Put a question to the recursive model.

    With QUESTION "-", it is read from standard input.
    """
    if question == "-":
        question = read_text("-")
    if not question.strip():
        raise click.UsageError("The question is empty")
    if not (options.model or os.environ.get("SCAFFOLD_MODEL")):
        raise click.UsageError("Name a model with --model or SCAFFOLD_MODEL, such as openai/gpt-4o-mini")
    run_one(options, lambda session: session.run(recursive_model(instructions=True), question))
