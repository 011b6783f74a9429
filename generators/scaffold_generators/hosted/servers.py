"""What servers of one's own drop without a word: llama.cpp the tools, and Ollama the start of a long request."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import httpx

from .catalog import Listing

_MOST_ASKED_FOR = 32_768  # Ollama allocates the whole window, so a larger one must be the user's own choice


async def llama_cpp_takes_tools(arguments: Mapping[str, Any]) -> bool:
    """Whether the model's chat template shows tools. A server that does not say is believed to."""
    address = str(arguments.get("api_base")).rstrip("/").removesuffix("/v1")
    headers = {"Authorization": f"Bearer {arguments.get('api_key')}", **arguments.get("extra_headers", {})}
    try:
        async with httpx.AsyncClient(timeout=30) as client:
            properties = (await client.get(f"{address}/props", headers=headers)).json()
        return bool(properties["chat_template_caps"]["supports_tools"])
    except (httpx.HTTPError, ValueError, LookupError, TypeError):
        return True


def ollama_options(listing: Listing, options: Mapping[str, Any], window: int | None) -> dict[str, Any]:
    """The option that has Ollama read a whole window. By itself it may read only 4,096 tokens."""
    if window is None and listing.window is not None and listing.window <= _MOST_ASKED_FOR:
        window = listing.window
    wanted = listing.provider == "ollama_chat" and window and "num_ctx" not in options
    return {"num_ctx": window} if wanted else {}


def ollama_cut_input(arguments: Mapping[str, Any], estimate: int, counted: int) -> bool:
    """Whether Ollama read just a window's worth of a request. Its own windows are powers of two."""
    if window := arguments.get("num_ctx"):
        return bool(counted >= window - 1)
    return estimate > counted and any(0 <= 2**power - counted <= 8 for power in range(11, 21))
