"""An MCP server for the tests: on stdio, or with the argument "http" on a loopback port that it prints."""

import io
import os
import socket
import sys

import anyio
import PIL.Image
from mcp.server.mcpserver import Context, Image, MCPServer
from mcp.server.mcpserver.exceptions import ToolError

server = MCPServer("test", log_level="CRITICAL")


@server.tool()
def add(a: int, b: int) -> int:
    """Add two numbers."""
    return a + b


@server.tool(name="env.get")
def variable(name: str) -> str:
    return os.environ.get(name, "unset")


@server.tool()
def header(name: str, context: Context) -> str:
    return context.request_context.request.headers[name]


@server.tool()
def pid() -> int:
    return os.getpid()


@server.tool()
def picture() -> Image:
    return Image(data=b"not really", format="png")


@server.tool()
def photo() -> Image:
    PIL.Image.new("RGB", (2, 2)).save(file := io.BytesIO(), "png")
    return Image(data=file.getvalue(), format="png")


@server.tool()
def primes() -> list[int]:
    return [2, 3]


@server.tool()
def fail() -> str:
    raise ToolError("out of paper")


@server.tool()
async def hang() -> None:
    await anyio.sleep_forever()


@server.tool()
def die() -> None:
    print("the disk is on fire", file=sys.stderr, flush=True)
    os._exit(1)


if __name__ == "__main__":
    if sys.argv[1:] == ["http"]:
        import uvicorn

        listener = socket.create_server(("127.0.0.1", 0))
        print(listener.getsockname()[1], flush=True)
        uvicorn.Server(uvicorn.Config(server.streamable_http_app(), log_level="critical")).run([listener])
    else:
        server.run()
