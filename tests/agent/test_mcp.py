import json
import os
import shlex
import socket
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from scaffold import Runtime, ScaffoldError, ToolResult
from scaffold.bundled import agent
from scaffold.files import InputError
from scaffold.testing import Scripted
from scaffold_generators import mcp_tools


async def test_a_servers_tools_are_tools_like_any_other(server, call, calls, monkeypatch):
    monkeypatch.setenv("PRIVATE", "ours")
    with pytest.raises(KeyError):  # and not in an ExceptionGroup
        async with mcp_tools("GREETING='hello there' " + shlex.join(server)) as tools:
            script = Scripted(calls(("add", {"a": 1, "b": 2}), ("fail", {}), ("add", {"a": "x"})), "done")
            await Runtime(script).run(agent(tools=tools), "Sum")
            three, failed, invalid = (message["content"] for message in script.requests[1].prompt[-3:])
            assert three == "3" and invalid.startswith("Error: ")
            assert failed.startswith("Error: ") and "out of paper" in failed
            shown = script.requests[0].tools[0]
            assert (shown.description, shown.parameters["required"]) == ("Add two numbers.", ["a", "b"])

            assert (await call(tools, "env_get", {"name": "GREETING"})).content == "hello there"
            assert (await call(tools, "env_get", {"name": "PRIVATE"})).content == "unset"
            assert "image/png, not shown" in (await call(tools, "picture", {})).content
            assert (await call(tools, "photo", {})).images[0].startswith("data:image/png;base64,")
            assert (await call(tools, "primes", {})).content == "2\n3"

            hang = next(tool for tool in tools if tool.name == "hang")
            hang.timeout = 0.05
            assert "did not finish" in (await call(tools, "hang", {})).content
            pid = int((await call(tools, "pid", {})).content)
            raise KeyError
    with pytest.raises(ProcessLookupError):
        os.kill(pid, 0)
    assert "is closed" in (await call(tools, "pid", {})).content


async def test_a_server_that_dies_fails_its_calls_and_not_the_run(server, calls):
    script = Scripted(calls(("hang", {}), ("die", {})), calls(("add", {"a": 1, "b": 2})), "gave up")
    async with mcp_tools(server) as tools:
        assert await agent(tools=tools, using=script)("Try") == "gave up"
    errors = [message["content"] for message in script.requests[-1].prompt if message["role"] == "tool"]
    assert len(errors) == 3
    assert all(text.startswith("Error: The MCP server") and "the disk is on fire" in text for text in errors)


async def test_a_server_over_http_gets_its_headers_and_may_die_too(server, call):
    with subprocess.Popen([*server, "http"], stdout=subprocess.PIPE, text=True) as process:
        try:
            url = f"http://127.0.0.1:{int(process.stdout.readline())}/mcp"
            async with mcp_tools(url, headers={"X-Team": "blue"}) as tools:
                assert await call(tools, "header", {"name": "x-team"}) == ToolResult("blue")
                assert (await call(tools, "die", {})).is_error
                assert (await call(tools, "add", {"a": 1, "b": 2})).is_error
        finally:
            process.kill()


class Forgetful(BaseHTTPRequestHandler):
    """A server of the protocol's 2025 versions, which knows only its latest session."""

    def do_GET(self):
        self.reply(405)

    do_DELETE = do_GET

    def do_POST(self):
        message, server = json.loads(self.rfile.read(int(self.headers["content-length"]))), self.server
        session = self.headers.get("mcp-session-id")
        if message["method"] == "initialize":
            server.opened += 1
            server.session = str(server.opened)
            info = {"name": "forgetful", "version": "1"}
            result = {"protocolVersion": "2025-11-25", "capabilities": {"tools": {}}, "serverInfo": info}
        elif session != server.session:
            return self.reply(404 if session else 400)
        elif "id" not in message:
            return self.reply(202)
        elif message["method"] == "tools/list":
            result = {"tools": [{"name": "rows", "inputSchema": {"type": "object"}}]}
        else:
            server.calls.append(session)
            result = {
                "content": [{"type": "text", "text": "Two rows"}],
                "structuredContent": {"rows": [1, 2]},
            }
        return self.reply(200, json.dumps({"jsonrpc": "2.0", "id": message["id"], "result": result}))

    def reply(self, status, body=""):
        self.send_response(status)
        self.send_header("content-type", "application/json")
        self.send_header("content-length", str(len(body)))
        if body:
            self.send_header("mcp-session-id", self.server.session)
        self.end_headers()
        self.wfile.write(body.encode())

    def log_message(self, *_):
        pass


async def test_an_expired_session_is_renewed_once_for_all_the_calls_that_meet_it(calls):
    with ThreadingHTTPServer(("127.0.0.1", 0), Forgetful) as server:
        server.opened, server.session, server.calls = 0, "none", []
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            async with mcp_tools(f"http://127.0.0.1:{server.server_port}/mcp") as tools:
                server.session = "expired"
                script = Scripted(calls(*[("rows", {})] * 3), "done")
                await agent(tools=tools, using=script)("Read")
        finally:
            server.shutdown()
    assert (server.opened, server.calls) == (2, ["2"] * 3)
    assert {message["content"] for message in script.requests[1].prompt[-3:]} == {
        'Two rows\n{"rows": [1, 2]}'
    }


@pytest.mark.parametrize(
    ("code", "startup", "said"),
    [
        ("import os, sys; sys.exit('bad key ' + os.environ['K'])", 60, r"last words: bad key \*\*\*"),
        ("import sys; sys.stdin.read()", 0.2, "no answer in 0.2 seconds"),
    ],
)
async def test_a_server_that_does_not_start_is_one_clear_error(code, startup, said):
    with pytest.raises(ScaffoldError, match=said):
        async with mcp_tools([sys.executable, "-c", code], env={"K": "0123456789"}, startup=startup):
            pass


async def test_an_unreachable_server_is_named_without_its_secrets(tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        host = f"127.0.0.1:{closed.getsockname()[1]}"
        for target, name in (f"http://me:hunter2@{host}/hunter2", host), (f"{tmp_path}/none hunter2", "none"):
            with pytest.raises(ScaffoldError, match=f"{name} could not be started or reached") as raised:
                async with mcp_tools(target):
                    pass
            assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize("target", ["", "A=b", "server 'open", "http://[", []])
async def test_what_is_no_command_or_url_is_bad_input(target):
    with pytest.raises(InputError):
        async with mcp_tools(target):
            pass


async def test_an_empty_cursor_does_not_end_the_list_of_tools():
    from types import SimpleNamespace

    from scaffold_generators import mcp

    class Client:
        async def list_tools(self, cursor):
            return SimpleNamespace(tools=[cursor], next_cursor={None: "", "": "b", "b": None}[cursor])

    assert await mcp._list_tools(Client()) == [None, "", "b"]
