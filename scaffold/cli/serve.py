"""`scaffold serve`."""

from __future__ import annotations

from typing import Any

import anyio
import click

from ..files import InputError, read_text
from ..runtime.routing import or_default
from .options import RunOptions, run_options
from .output import say, warn
from .session import open_session


@click.command()
@click.argument("targets", metavar="FILE.py:NAME...", nargs=-1, required=True)
@click.option("--host", default="127.0.0.1", show_default=True, help="Any but loopback needs --tokens.")
@click.option(
    "--port", type=click.IntRange(0, 65535), default=8000, show_default=True, help="0 is a free one."
)
@click.option("--tokens", metavar="FILE", help="Lines of NAME TOKEN. Each name sees only its own runs.")
@click.option(
    "--allow-host", "hosts", multiple=True, metavar="NAME", help="A name that a proxy passes on. Repeatable."
)
@click.option(
    "--task-model", metavar="NAME", help="Offer a model that answers with one request, as for titles."
)
@click.option("--max-running", type=click.IntRange(1), default=64, show_default=True, help="Runs at once.")
@click.option(
    "--max-waiting",
    type=click.IntRange(0),
    default=256,
    show_default=True,
    help="Runs that wait for a place.",
)
@click.option(
    "--max-body", type=click.IntRange(1), default=4 << 20, show_default=True, help="Bytes of a request."
)
@run_options
def serve(
    targets: tuple[str, ...], host: str, port: int, tokens: str | None, options: RunOptions, **settings: Any
) -> None:
    """Serve scaffolds over HTTP.

    Each one is an OpenAI-compatible chat model, an MCP tool, and a job for POST /runs.

    The limits hold for each run. Servers that share a journal take over each other's runs.
    """
    from ..serve import app, server
    from ..serve.gate import is_loopback
    from ..targets import load_scaffold

    if options.fresh or options.answers or options.fork or options.redo or options.html:
        raise click.UsageError(
            "--fresh, --answer, --fork, --redo and --html are for one run, and not for a server"
        )
    if tokens is None and not is_loopback(host):
        raise click.UsageError(f"Anyone who reaches {host} could spend your money. Give --tokens")
    scaffolds = [*map(load_scaffold, targets)]
    with open_session(options, live=False) as session:
        made = app(
            session.runtime, *scaffolds, tokens=None if tokens is None else _read_tokens(tokens), **settings
        )
        # A server whose model cannot load would report itself ready, and then fail every run.
        if (model := or_default(options.model)) is not None:
            anyio.run(session.runtime._models.load, model)
        service = made.state.service
        service.aliases = {
            target.rpartition(":")[2]: offer
            for target, offer in zip(targets, service.offers.values(), strict=False)
        }

        def announce(url: str) -> None:
            say(url)
            warn(
                f"Serving {', '.join(service.offers)}"
                + ("" if options.journal else ". Without --journal, runs end with the server")
            )

        server.serve(made, host, port, announce)


def _read_tokens(path: str) -> dict[str, str]:
    tokens: dict[str, str] = {}
    for number, line in enumerate(read_text(path).splitlines(), 1):
        if (words := line.split()) and not words[0].startswith("#"):
            if len(words) != 2 or words[0] in tokens:
                raise InputError("expected NAME TOKEN, with each name once", path=path, line=number)
            tokens[words[0]] = words[1]
    return tokens
