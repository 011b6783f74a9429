"""`scaffold ask`."""

from __future__ import annotations

import logging
import os
from contextlib import AsyncExitStack
from hashlib import sha256
from importlib.metadata import entry_points

import click

from ..bundled import agent, recursive_model
from ..document import Document
from ..files import read_text
from ..runtime.stats import Result
from ..tools import Tool
from .options import RunOptions, run_options
from .session import Session, run_one

_AGENTS_OWN = ("delegate", "read_document", "search_document")


@click.command(short_help="Put a question to a model that may recurse.")
@click.argument("question")
@click.option(
    "--file", "files", multiple=True, metavar="FILE", help="A text of any size to answer from. Repeatable."
)
@click.option(
    "--mcp", "servers", multiple=True, metavar="COMMAND|URL", help="Use this MCP server's tools. Repeatable."
)
@run_options
def ask(question: str, files: tuple[str, ...], servers: tuple[str, ...], options: RunOptions) -> None:
    """Put a question to the recursive model; with --file or --mcp, to the tool-using agent.

    A QUESTION or a FILE of "-" is read from standard input.
    """
    if (question, *files).count("-") > 1:
        raise click.UsageError("Standard input can be read only once")
    if not (options.model or os.environ.get("SCAFFOLD_MODEL")):
        raise click.UsageError("Name a model with --model or SCAFFOLD_MODEL, such as openai/gpt-4o-mini")
    if question == "-":
        question = read_text("-")
    if not question.strip():
        raise click.UsageError("The question is empty")
    documents = [Document.open(path) for path in files]

    async def answer(session: Session) -> Result[str]:
        if not (documents or servers):
            return await session.run(recursive_model(instructions=True), question)
        # Other servers make another problem, even if their tools look the same.
        row = sha256(repr(servers).encode()).hexdigest()[:8] if servers else None
        async with AsyncExitStack() as stack:
            tools = await _connect(servers, stack)
            return await session.run(agent(tools=tools), question, *documents, row=row)

    run_one(options, answer)


async def _connect(servers: tuple[str, ...], stack: AsyncExitStack) -> list[Tool]:
    """The tools of all the servers. A name that is taken gets its server's number."""
    # Without a handler, the SDK prints a traceback for each stray line from a server, such as a banner.
    logging.getLogger("mcp").addHandler(logging.NullHandler())
    tools: dict[str, Tool] = {}
    for number, server in enumerate(servers, 1):
        mcp_tools = entry_points(group="scaffold.tools")["mcp"].load()
        for tool in await stack.enter_async_context(mcp_tools(server)):
            while tool.name in tools or tool.name in _AGENTS_OWN:
                tool = tool.renamed(f"server{number}_{tool.name}"[:64])
            tools[tool.name] = tool
    return list(tools.values())
