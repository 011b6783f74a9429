"""An MCP server's tools, through the official SDK."""

from __future__ import annotations

import os
import re
import shlex
import tempfile
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from hashlib import sha256
from typing import Any, TextIO
from urllib.parse import urlsplit

import anyio
from anyio.abc import TaskGroup, TaskStatus

from scaffold import ScaffoldError, Tool, ToolResult
from scaffold.extend import InputError, describe, needs, redact

with needs("mcp", "An MCP server"):
    import httpx2
    from mcp import Client, StdioServerParameters, types
    from mcp.client.stdio import stdio_client
    from mcp.client.streamable_http import streamable_http_client
    from mcp.shared.exceptions import ConnectionClosedError, SessionNotFoundError

    from .mcp_results import as_result

_ASSIGNMENT = re.compile(r"([A-Za-z_]\w*)=(.*)", re.DOTALL)
_MOST_PAGES = 1000  # of the list of tools


@asynccontextmanager
async def mcp_tools(
    server: str | Sequence[str],
    *,
    env: Mapping[str, str] | None = None,
    headers: Mapping[str, str] | None = None,
    timeout: float | None = 120,
    startup: float = 60,
    stderr: TextIO | None = None,
) -> AsyncIterator[list[Tool]]:
    """Start or connect to an MCP server, and give its tools. They work until the block ends.

    Args:
        server: An http(s) URL, or a command as a list or a line. A line is split as a shell would split it,
            and may start with `NAME=value` words, but no shell runs it.
        env: Variables for the command, which inherits only a few such as PATH and HOME.
        headers: HTTP headers, such as Authorization.
        timeout: Seconds that a call may take; None for no limit.
        startup: Seconds that the server may take to start and list its tools.
        stderr: A real file for the command's log. With None, only its last line is shown, if the server dies.

    Raises:
        InputError: `server` is neither a command nor a URL.
        ScaffoldError: The server cannot be started or reached. Later failures are errors of single calls.
    """
    target = _target(server, env or {})
    async with anyio.create_task_group() as group:
        connection = _Connection(target, headers or {}, stderr, startup, group)
        try:
            yield _as_tools(await connection.open(), connection, timeout)
            return
        except BaseException as raised:
            error = raised  # raised outside, where the group cannot wrap it
        finally:
            connection.close()
    raise error


class _Session:
    """One client, until `over` is set.

    Attributes:
        client: None once its transport has ended.
        calls: How many are under way.
    """

    def __init__(self) -> None:
        self.client: Client | None = None
        self.calls = 0
        self.over = anyio.Event()


class _Connection:
    """A server. A task of its own holds each session open, so that a failing transport cancels nobody else."""

    def __init__(
        self,
        target: str | StdioServerParameters,
        headers: Mapping[str, str],
        stderr: TextIO | None,
        startup: float,
        group: TaskGroup,
    ) -> None:
        self.target = target
        self.headers = dict(headers)
        self.stderr = stderr
        self.startup = startup
        self.group = group
        self.sessions: list[_Session] = []  # the last is the current one
        self.renewing = anyio.Lock()
        self.closed = False
        self.log: TextIO | None = None
        # Arguments, paths and queries often hold keys, so errors name only the program or the host.
        if isinstance(target, str):
            self.name = urlsplit(target).netloc.rpartition("@")[2]
            self.secrets = [target, *headers.values()]
            identity: list[object] = [target, sorted(headers.items())]
        else:
            self.name = target.command
            self.secrets = list((target.env or {}).values())
            identity = [target.command, target.args, sorted((target.env or {}).items())]
        # With the credentials, or a journal would give one user what the server told another.
        self.fingerprint = sha256(ascii(identity).encode()).hexdigest()[:32]

    async def open(self) -> list[types.Tool]:
        session = _Session()
        tools: list[types.Tool] = await self.group.start(self._hold, session)
        self.sessions = [*(each for each in self.sessions if not each.over.is_set()), session]
        if self.closed:  # while it was opening
            self.close()
        return tools

    def close(self) -> None:
        self.closed = True
        for session in self.sessions:
            session.over.set()

    async def call(self, name: str, arguments: dict[str, Any]) -> ToolResult:
        session = self.sessions[-1]
        try:
            return await self._call(session, name, arguments)
        except SessionNotFoundError:
            # The server refused the call unread, so it is safe to send again. The protocol asks for a new session.
            async with self.renewing:
                if session is self.sessions[-1] and not self.closed:
                    await self.open()
            self._end_if_replaced(session)
        return await self._call(self.sessions[-1], name, arguments)

    async def _call(self, session: _Session, name: str, arguments: dict[str, Any]) -> ToolResult:
        if self.closed:
            return ToolResult(self._explain("is closed: its `async with` block has ended"), is_error=True)
        session.calls += 1
        try:
            if session.client is not None:
                return as_result(await session.client.call_tool(name, arguments))
        except ConnectionClosedError:
            pass
        finally:
            session.calls -= 1
            self._end_if_replaced(session)
        return ToolResult(self._explain("has closed the connection"), is_error=True)

    def _end_if_replaced(self, session: _Session) -> None:
        if session is not self.sessions[-1] and not session.calls:
            session.over.set()

    async def _hold(self, session: _Session, *, task_status: TaskStatus[list[types.Tool]]) -> None:
        with tempfile.TemporaryFile("a+", errors="replace") as self.log:
            problem, started = f"no answer in {self.startup:g} seconds", False
            try:
                with anyio.move_on_after(self.startup) as limit:
                    async with AsyncExitStack() as stack:
                        session.client = await self._connect(stack)
                        tools = await _list_tools(session.client)
                        limit.deadline, started = float("inf"), True
                        task_status.started(tools)
                        await session.over.wait()
            except Exception as error:
                problem = describe(_first(error))
            finally:
                session.client = None
            if not started:
                raise ScaffoldError(self._explain(f"could not be started or reached: {problem}"))

    async def _connect(self, stack: AsyncExitStack) -> Client:
        if isinstance(self.target, str):
            # Each call has a time-out of its own, so reads need none.
            http = httpx2.AsyncClient(headers=self.headers, timeout=httpx2.Timeout(30, read=None))
            await stack.enter_async_context(http)
            transport = streamable_http_client(self.target, http_client=http, keep_open_on_network_error=True)
        else:
            assert self.log is not None
            transport = stdio_client(self.target, errlog=self.stderr or self.log)
        return await stack.enter_async_context(Client(transport))

    def _explain(self, problem: str) -> str:
        message = f"The MCP server {self.name} {problem}"
        if self.log is not None and not self.log.closed:
            self.log.seek(max(self.log.seek(0, os.SEEK_END) - 4096, 0))
            if lines := self.log.read().strip().splitlines():
                message += f". Its last words: {lines[-1].strip()}"
        return redact(message, *self.secrets)[:500]


class _Caller:
    def __init__(self, connection: _Connection, name: str) -> None:
        self.connection = connection
        self.name = name
        self.fingerprint = f"{connection.fingerprint} {name}"

    async def __call__(self, arguments: dict[str, Any]) -> ToolResult:
        return await self.connection.call(self.name, arguments)


def _target(server: str | Sequence[str], env: Mapping[str, str]) -> str | StdioServerParameters:
    if isinstance(server, str) and re.match(r"\s*https?://", server, re.IGNORECASE):
        try:
            urlsplit(server.strip())
        except ValueError:
            raise InputError("The MCP server's URL is not valid") from None
        return server.strip()
    try:
        words = _split(server) if isinstance(server, str) else [os.fspath(word) for word in server]
    except ValueError as error:
        raise InputError(f"The MCP server's command cannot be split into words: {error}") from None
    variables = dict(env)
    while words and (assignment := _ASSIGNMENT.fullmatch(words[0])):
        variables[assignment[1]] = assignment[2]
        del words[0]
    if not words:
        raise InputError("An MCP server is a command or an http(s) URL; got neither")
    return StdioServerParameters(command=words[0], args=words[1:], env=variables)


def _split(line: str) -> list[str]:
    return shlex.split(line.replace("\\", "\\\\") if os.name == "nt" else line)


async def _list_tools(client: Client) -> list[types.Tool]:
    tools: list[types.Tool] = []
    cursor = None
    for _ in range(_MOST_PAGES):
        page = await client.list_tools(cursor=cursor)
        tools += page.tools
        if (cursor := page.next_cursor) is None:  # an empty string is a cursor too
            return tools
    raise ValueError(f"its list of tools goes on past {_MOST_PAGES} pages")


def _as_tools(listed: list[types.Tool], connection: _Connection, timeout: float | None) -> list[Tool]:
    tools: dict[str, Tool] = {}
    # In a fixed order, since the schemas are part of each request that a journal must recognize.
    for tool in sorted(listed, key=lambda tool: tool.name):
        name = re.sub(r"[^A-Za-z0-9_-]", "_", tool.name)[:64] or "_"  # MCP allows names that providers refuse
        if name in tools:
            name = f"{name[:58]}_{len(tools)}"
        tools[name] = Tool(
            _Caller(connection, tool.name),
            name=name,
            description=tool.description or "",
            parameters={"properties": {}, **tool.input_schema},
            timeout=timeout,
        )
    return list(tools.values())


def _first(error: BaseException) -> BaseException:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error
