import json
import sys
from pathlib import Path

import pytest

from scaffold import Reply, Runtime, ToolCall
from scaffold.tools import call_tool


class Model:
    """A generator from a function of the request, which keeps what it was asked."""

    name = "model"

    def __init__(self, respond):
        self.respond = respond
        self.requests = []

    async def generate(self, request):
        self.requests.append(request)
        assert len(self.requests) < 5000, "The agent goes round in circles"
        reply = self.respond(Seen(request))
        return Reply(reply) if isinstance(reply, str) else reply


class Seen:
    """A request as a scripted model needs it."""

    def __init__(self, request):
        self.text = request.text
        self.task = next(message["content"] for message in request.prompt if message["role"] == "user")
        self.results = [message["content"] for message in request.prompt if message["role"] == "tool"]
        self.is_summary = not request.tools


@pytest.fixture
def model():
    return Model


@pytest.fixture
def calls():
    """A reply that asks for tools, each given as (name, arguments). A str is sent as it is."""

    def calls(*wanted):
        made = (
            ToolCall(f"id{index}", name, arguments if isinstance(arguments, str) else json.dumps(arguments))
            for index, (name, arguments) in enumerate(wanted)
        )
        return Reply("", "tool_calls", tool_calls=tuple(made))

    return calls


@pytest.fixture
def call(calls):
    """One tool call in a run of its own; gives the `ToolResult`."""

    async def call(tools, name, arguments, **settings):
        async def calling():
            return await call_tool(calls((name, arguments)).tool_calls[0], tools)

        return (await Runtime(**settings).run(calling)).value

    return call


@pytest.fixture(scope="session")
def server():
    """The command of a real MCP server."""
    return [sys.executable, str(Path(__file__).with_name("mcp_server.py"))]
