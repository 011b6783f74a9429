"""Anthropic's own rules: the budget for thinking, and prompt caching."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import litellm

from scaffold import Request
from scaffold.extend import parts_of

from .catalog import Listing

_LEAST_THINKING = 1024
_LEAST_ANSWER = 256
_CACHED = {"type": "ephemeral"}

_log = logging.getLogger("scaffold.hosted")


def thinking_of(listing: Listing, options: Mapping[str, Any]) -> Mapping[str, Any]:
    """The option `thinking` as it will be sent, which LiteLLM may work out from `reasoning_effort`."""
    thinking = options.get("thinking")
    if thinking is None and listing.is_claude and (effort := options.get("reasoning_effort")):
        with suppress(Exception):  # the request will meet the same error, and report it
            thinking = litellm.utils.get_optional_params(
                listing.route.removeprefix(f"{listing.provider}/"),
                custom_llm_provider=listing.provider,
                reasoning_effort=effort,
            ).get("thinking")
    return thinking if listing.is_claude and isinstance(thinking, Mapping) else {}


def fit_thinking(arguments: dict[str, Any], thinking: Mapping[str, Any], cap: int | None) -> None:
    """The budget for thinking must be below the cap, and the cap is not ours to raise."""
    if cap is None or "budget_tokens" not in thinking or thinking["budget_tokens"] + _LEAST_ANSWER <= cap:
        return
    arguments.pop("reasoning_effort", None)
    arguments.pop("thinking", None)
    if cap >= _LEAST_THINKING + _LEAST_ANSWER:
        arguments["thinking"] = {**thinking, "budget_tokens": max(cap // 2, _LEAST_THINKING)}
    else:
        _log.info("A reply of at most %d tokens leaves no room for thinking, so it goes without", cap)


def cache_prefix(arguments: dict[str, Any], request: Request, provider: str) -> bool:
    """Ask for what the frame's next request will repeat to be cached, and say whether there is any.

    Writing to the cache costs a quarter more, so a request that shows no sign of going on is left alone.
    """
    messages = arguments["messages"]
    grows = request.tools or request.prefill or any(each["role"] == "assistant" for each in messages)
    if not grows or arguments.keys() & {"cache_control", "cache_control_injection_points"}:
        return False
    if any("cache_control" in each for message in messages for each in (message, *parts_of(message))):
        return False
    if request.prefill:  # it grows inside one block, and only whole blocks are cached
        _mark(messages[0 if isinstance(request.prompt, str) else len(request.prompt) - 1])
    elif provider == "anthropic":
        arguments["cache_control"] = dict(_CACHED)
    else:
        _mark(messages[-1])
    return True


def _mark(message: dict[str, Any]) -> None:
    if parts := parts_of(message):
        message["content"] = [*parts[:-1], {**parts[-1], "cache_control": dict(_CACHED)}]
