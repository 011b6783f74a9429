"""`scaffold ask`."""

from __future__ import annotations

import logging
import os
from collections import Counter
from contextlib import AsyncExitStack
from dataclasses import replace
from functools import partial
from hashlib import sha256
from importlib.metadata import entry_points
from typing import Any, Literal

import click

from ..bundled import agent, code_agent, document_qa, recursive_model
from ..bundled.code_agent.variables import named
from ..document import Document
from ..files import read_text
from ..record.display import error_line
from ..runtime.errors import LimitExceeded, ProtocolError
from ..runtime.stats import Result
from ..tools import Tool
from ..tools.images import Image
from .answers import say_answer, tell_progress
from .options import RunOptions, run_options
from .output import say_json, warn
from .session import Session, run_session
from .workspace import Work

_AGENTS_OWN = ("delegate", "read_document", "search_document")
_CODE_AGENTS_OWN = ("ask", "delegate", "done")
_IMAGES = (".png", ".jpg", ".jpeg", ".gif", ".webp")

DEFAULT_MODEL = "bundled:qa"
RECURSION: dict[str, Any] = {"depth": 8, "requests": 500}
"""The recursive model's limits unless flags say otherwise. A model that rewords its task for ever passes the
check for a repeat, and only a limit makes it answer."""


@click.command(short_help="Ask about documents, or give an agent a task.")
@click.argument("question", required=False)
@click.option(
    "--file",
    "files",
    multiple=True,
    metavar="FILE",
    help="A file (text, PDF, Office, HTML, CSV, JSON or an image) or a folder to answer from. Repeatable.",
)
@click.option("--questions", metavar="FILE", help="Answer each line of this file, in order.")
@click.option(
    "--read",
    type=click.Choice(["auto", "search", "all"]),
    help="Search the files, or read all of their text. With auto the model decides.",
)
@click.option(
    "--mcp", "servers", multiple=True, metavar="COMMAND|URL", help="Use this MCP server's tools. Repeatable."
)
@click.option(
    "--agent/--no-agent",
    "use_agent",
    default=None,
    help="Whether the model reads the files by tool calls. By default a hosted model does, and a local one does not.",
)
@click.option("--code", is_flag=True, help="Let the model write Python over the files, in a sandbox.")
@click.option(
    "--workspace",
    metavar="DIR",
    help="Let the model change this folder, with file tools and a sandboxed shell.",
)
@run_options
def ask(
    question: str | None,
    files: tuple[str, ...],
    questions: str | None,
    read: Literal["auto", "search", "all"] | None,
    servers: tuple[str, ...],
    use_agent: bool | None,
    code: bool,
    workspace: str | None,
    options: RunOptions,
) -> None:
    """Answer a question from files of any length, or give an agent a task.

    With --file and no model, small local models answer, and no key is needed.
    Anything else needs --model. With a question alone, the model may split it into subtasks.

    A QUESTION or a FILE of "-" is read from standard input.
    """
    if (question, questions, *files).count("-") > 1:
        raise click.UsageError("Standard input can be read only once. Give - for one input at most")
    asked = _questions(question, questions)
    inputs = _open(files)
    documents = [item for item in inputs if isinstance(item, Document)]
    work = None if workspace is None else Work(workspace, options.json)
    needs_agent = bool(servers or work) or len(documents) < len(inputs)
    if code and (use_agent is not None or len(documents) < len(inputs)):
        raise click.UsageError("--code cannot be used with --agent, --no-agent or an image. Leave one out")
    if needs_agent and use_agent is False:
        raise click.UsageError("--mcp, --workspace and images need the agent. Leave out --no-agent")
    only_reads = bool(documents) and not (use_agent or code or needs_agent)
    if read and not only_reads:
        raise click.UsageError(
            "--read needs --file. It cannot be used with --agent, --code, --mcp, --workspace or an image"
        )
    if not (model := options.model or os.environ.get("SCAFFOLD_MODEL")):
        if not only_reads:
            raise click.UsageError("Name a model with --model or SCAFFOLD_MODEL, such as openai/gpt-4o-mini")
        options = replace(options, model=(model := DEFAULT_MODEL))
    if not (use_agent or code or servers or inputs or work):
        # Whoever raises the limit on hosted requests does not expect to meet another.
        defaults = {**RECURSION, "requests": None} if "hosted_requests" in options.overrides else RECURSION
        options = replace(options, overrides={**defaults, **options.overrides})

    def calls_tools(session: Session, question: str) -> bool:
        if use_agent is not None or read:
            return bool(use_agent)
        if code or needs_agent or not documents:
            return code or needs_agent
        # A model small enough to run in this process seldom finds its way through a text by tool calls. But a
        # run that the agent began goes on with the agent.
        return not model.startswith(("hf:", DEFAULT_MODEL)) or session.has_run(agent(), question, *documents)

    async def answer(session: Session, question: str) -> Result[str]:
        if not calls_tools(session, question):
            scaffold = document_qa(read=read or "auto") if documents else recursive_model(instructions=True)
            return await session.run(scaffold, question, *documents)
        # Other servers make another problem, even if their tools look the same.
        row = sha256(repr(servers).encode()).hexdigest()[:8] if servers else None
        async with AsyncExitStack() as stack:
            own, run = (work.workspace.tools, partial(work.run, session)) if work else ([], session.run)
            taken = *(_CODE_AGENTS_OWN if code else _AGENTS_OWN), *(tool.name for tool in own)
            tools = [*own, *await _connect(servers, taken, stack)]
            if code:
                variables: dict[str, Any] = named(documents, {tool.name for tool in tools})
                return await run(partial(code_agent(tools=tools), **variables), question, row=row)
            return await run(agent(tools=tools), question, *inputs, row=row)

    async def answer_all(session: Session) -> None:
        session.runtime = session.runtime.options(on_event=partial(tell_progress, documents))
        if questions is None:
            say_answer(await answer(session, asked[0]), options.json)
            return
        failed = False
        for each in asked:
            if not options.json:
                warn(f"> {each}")
            try:
                say_answer(await answer(session, each), options.json, question=each)
            except (LimitExceeded, ProtocolError) as error:  # the next question may do better
                failed = True
                if options.json:
                    say_json(error=error_line(error), question=each, stats=error.stats)
                warn(f"error: {error_line(error)}")
        if failed:
            raise click.exceptions.Exit(1)

    run_session(options, answer_all)


def _questions(question: str | None, file: str | None) -> list[str]:
    if (question is None) == (file is None):
        raise click.UsageError("Give either a QUESTION or --questions FILE")
    if file is not None:
        if asked := [line.strip() for line in read_text(file).splitlines() if line.strip()]:
            return asked
        raise click.UsageError(f"{file} has no question")
    text = read_text("-") if question == "-" else question
    if not (text and text.strip()):
        raise click.UsageError("The question is empty")
    return [text]


def _open(paths: tuple[str, ...]) -> list[Document | Image]:
    """The files. A document is called by its file's name, or by its path where two share a name."""
    names = [os.path.basename(os.path.abspath(path)) for path in paths]
    counts = Counter(names)
    return [
        Image.open(path)
        if path.lower().endswith(_IMAGES)
        else Document.open(path, name=path if counts[name] > 1 else None, links=False)
        for path, name in zip(paths, names, strict=True)
    ]


async def _connect(servers: tuple[str, ...], taken: tuple[str, ...], stack: AsyncExitStack) -> list[Tool]:
    """The tools of all the servers. A name that is taken gets its server's number."""
    # Without a handler, the SDK prints a traceback for each stray line from a server, such as a banner.
    logging.getLogger("mcp").addHandler(logging.NullHandler())
    tools: dict[str, Tool] = {}
    for number, server in enumerate(servers, 1):
        mcp_tools = entry_points(group="scaffold.tools")["mcp"].load()
        for tool in await stack.enter_async_context(mcp_tools(server)):
            while tool.name in tools or tool.name in taken:
                tool = tool.renamed(f"server{number}_{tool.name}"[:64])
            tools[tool.name] = tool
    return list(tools.values())
