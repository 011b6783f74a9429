"""What servers of one's own drop without a word: llama.cpp the tools, and Ollama the start of a long request."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import httpx

from .catalog import Listing

_MOST_ASKED_FOR = 32_768  # Ollama allocates the whole window, so a larger one must be the user's own choice


def has_chat_template(listing: Listing) -> bool:
    """Whether it is a server of one's own in OpenAI's form, such as vLLM or llama.cpp."""
    in_openai_form = "openai", "custom_openai", "openai_like", "hosted_vllm", "llamafile", "lm_studio"
    return listing.provider in in_openai_form and listing.is_own_server


def may_be_llama_cpp(listing: Listing, address: str | None) -> bool:
    return (
        bool(address)
        and has_chat_template(listing)
        and listing.provider != "lm_studio"
        and not listing.profile.window
    )


async def takes_tools(arguments: Mapping[str, Any]) -> bool | None:
    """Whether llama.cpp's chat template shows tools. Any other server is believed to; None if none answered."""
    address = str(arguments["api_base"]).rstrip("/").removesuffix("/v1")
    headers = {"Authorization": f"Bearer {arguments.get('api_key')}", **arguments.get("extra_headers", {})}
    try:
        async with httpx.AsyncClient(timeout=10) as client:
            response = await client.get(f"{address}/props", headers=headers)
        if response.status_code == 503:  # it is still loading its model
            return None
        return bool(response.json()["chat_template_caps"]["supports_tools"])
    except (httpx.ConnectError, httpx.InvalidURL):
        return None
    except (httpx.HTTPError, ValueError, LookupError, TypeError):
        return True


def ollama_options(listing: Listing, options: Mapping[str, Any], window: int | None) -> dict[str, Any]:
    """The option that has Ollama read a whole window. By itself it may read only 4,096 tokens."""
    if window is None and listing.profile.window is not None and listing.profile.window <= _MOST_ASKED_FOR:
        window = listing.profile.window
    wanted = listing.provider == "ollama_chat" and window and "num_ctx" not in options
    return {"num_ctx": window} if wanted else {}


def ollama_cut_input(arguments: Mapping[str, Any], estimate: int, counted: int) -> bool:
    """Whether Ollama read just a window's worth of a request. Its own windows are powers of two."""
    if window := arguments.get("num_ctx"):
        return bool(counted >= window - 1)
    return estimate > counted and any(0 <= 2**power - counted <= 8 for power in range(11, 21))
