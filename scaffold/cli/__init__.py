"""The `scaffold` command. Other packages add commands through the entry points `scaffold.commands`."""

from __future__ import annotations

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import EntryPoint, entry_points
from typing import Any

import click

from ..extras import MissingExtra
from ..files import InputError
from ..record.display import error_line
from ..runtime.errors import JournalError
from .output import warn

_GROUP = "scaffold.commands"
_OWN = ("run", "resume", "serve", "ask", "view", "export", "runs", "copy", "prune", "map", "eval", "cache")


class Script(click.Command):
    """A command whose errors are a line and an exit status: `@click.command(cls=Script)`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with _reported(ctx):
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):  # a result is not lost to the terminal's encoding
                stream.reconfigure(errors="backslashreplace")
        with _reported(ctx):
            return super().invoke(ctx)


@contextmanager
def _reported(ctx: click.Context) -> Iterator[None]:
    try:
        yield
    except click.exceptions.NoArgsIsHelpError:
        raise
    except click.UsageError as error:
        command = (error.ctx or ctx).command_path
        warn(f"error: {error.format_message()}\nTry '{command} --help'.")
        ctx.exit(2)
    except (click.ClickException, click.exceptions.Exit, BrokenPipeError):
        raise
    except (KeyboardInterrupt, click.Abort):
        warn("interrupted")
        ctx.exit(130)
    except Exception as error:
        if os.environ.get("SCAFFOLD_TRACEBACK"):
            raise
        warn(f"error: {error_line(error)}")
        unusable_journal = isinstance(error, JournalError) and error.stats is None  # found before the run
        ctx.exit(2 if unusable_journal or isinstance(error, InputError | MissingExtra) else 1)


class _Commands(Script, click.Group):
    """Imports a command only when it is used."""

    def _entries(self) -> dict[str, EntryPoint]:
        own = {name: EntryPoint(name, f"scaffold.cli.{name}:{name}", _GROUP) for name in _OWN}
        return own | {entry.name: entry for entry in entry_points(group=_GROUP) if entry.name not in own}

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self._entries())

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        entry = self._entries().get(cmd_name)
        return entry.load() if entry else None


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110}
)
@click.version_option(package_name="recursive-scaffold")
def command() -> None:
    """Run agents whose work is longer than a model's context window.

    \b
    Start with:
      scaffold ask "How long is the warranty?" --file manual.pdf
      scaffold run FILE.py:NAME ARG --model openai/gpt-4o-mini

    Exit status: 0 done, 1 the run failed, 2 bad usage or input, 3 paused, 130 interrupted.
    Set SCAFFOLD_TRACEBACK=1 to see where an error came from.
    """


def main() -> None:
    # Importing torch or LiteLLM makes half a million objects that stay. By default, the collector would walk them
    # several times as they load.
    gc.set_threshold(50_000)
    command(prog_name="scaffold")
