"""`scaffold run`."""

from __future__ import annotations

import re
from functools import partial

import click

from .options import RunOptions, run_options
from .session import run_one


class _Command(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        # Unknown options are let through so that -5 can be an argument. A mistyped flag must not become one.
        known = {name for parameter in self.get_params(ctx) for name in parameter.opts}
        for word in args[: args.index("--")] if "--" in args else args:
            if re.match(r"--[a-z]", word) and word.partition("=")[0] not in known:
                raise click.NoSuchOption(word.partition("=")[0], possibilities=sorted(known), ctx=ctx)
        return super().parse_args(ctx, args)


@click.command(
    cls=_Command, context_settings={"ignore_unknown_options": True, "help_option_names": ["--help"]}
)
@click.argument("target", metavar="FILE.py:NAME")
@click.argument("words", metavar="[ARG]...", nargs=-1)
@run_options
def run(target: str, words: tuple[str, ...], options: RunOptions) -> None:
    """Run a scaffold of your own.

    Name it as FILE.py:NAME or module:name. Each ARG is converted by its parameter's annotation: a str is taken
    as it is, a list or a model as JSON. Write NAME=VALUE for a keyword argument.
    """
    from ..parameters import Parameters
    from ..targets import load_scaffold

    function = load_scaffold(target)
    bound = Parameters(function).from_words(words)
    run_one(options, lambda session: session.run(partial(function, **bound.kwargs), *bound.args))
