"""Checking a generator against the protocol."""

from __future__ import annotations

import threading
from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from typing import Any

import anyio

from .. import Generator, Reply, Request, Usage, gather
from ..runtime.functions import is_async


def _is_count(value: object, least: int = 0) -> bool:
    return type(value) is int and value >= least


def _is_price(value: Any) -> bool:
    return len(value) == 2 and all(isinstance(rate, int | float) and rate >= 0 for rate in value)


_TEXT = "a str", lambda value: isinstance(value, str)
_SIZE = "a whole number above 0, or None", lambda value: value is None or _is_count(value, 1)
_ATTRIBUTES: dict[str, tuple[str, Callable[[Any], bool]]] = {
    **dict.fromkeys(("name", "provider", "fingerprint"), _TEXT),
    **dict.fromkeys(("window", "max_input_tokens", "max_output_tokens"), _SIZE),
    "hosted": ("a bool", lambda value: isinstance(value, bool)),
    "retries": ("a whole number", _is_count),
    "price": ("two numbers, or None", lambda value: value is None or _is_price(value)),
}


async def check_generator(
    generator: Generator,
    prompt: str = "Count from one to twenty.",
    *,
    chat: bool = True,
    max_tokens: int = 16,
) -> None:
    """Send a generator about ten short requests, and check all that the runtime relies on.

    Args:
        prompt: A text to which it replies with more than two tokens.
        chat: Whether it takes chat messages too.
        max_tokens: The cap on each reply.

    Raises:
        AssertionError: It lists each way in which the generator breaks the protocol.
    """
    if not is_async(getattr(generator, "generate", None)):
        raise AssertionError("A generator needs a method `async def generate(self, request)`")
    problems = _attribute_problems(generator, prompt)
    request = Request(prompt, max_tokens=max_tokens, temperature=0)
    checks = [_whole, _capped, _stopped, _streamed, _side_by_side, _cancelled, *([_chat] if chat else [])]
    for check in checks:
        try:
            await check(generator, request)
        except AssertionError as error:
            problems.append(str(error))
        except Exception as error:
            problems.append(f"{check.__doc__} It raised {type(error).__name__}: {error}")
    if problems:
        raise AssertionError("The generator breaks the protocol:\n- " + "\n- ".join(dict.fromkeys(problems)))


def _attribute_problems(generator: Generator, prompt: str) -> list[str]:
    problems = []
    counting = "a function that gives a whole number of tokens"
    rules = _ATTRIBUTES | {
        "count_tokens": (counting, lambda count: _is_count(count(prompt), 1)),
        "count_prompt": (counting, lambda count: _is_count(count(prompt, "", ()), 1)),
    }
    for name, (wanted, holds) in rules.items():
        try:
            fine = not hasattr(generator, name) or holds(getattr(generator, name))
        except Exception:
            fine = False
        if not fine:
            problems.append(f"`{name}` must be {wanted}.")
    return problems


def _require(holds: object, rule: str) -> None:
    if not holds:
        raise AssertionError(rule)


async def _reply(generator: Generator, request: Request) -> Reply:
    reply = await generator.generate(request)
    _require(
        isinstance(reply, Reply) and isinstance(reply.text, str), "generate must give a Reply with text."
    )
    _require(reply.finish in ("stop", "length", "tool_calls"), f"{reply.finish!r} is no value of `finish`.")
    _require(reply.stop in (None, *request.stop), "`stop` must be one of the request's stops, or None.")
    if (usage := reply.usage) is not None:
        counted = (
            isinstance(usage, Usage) and _is_count(usage.input_tokens) and _is_count(usage.output_tokens)
        )
        _require(counted, "`usage` must be a Usage of whole numbers, or None.")
        _require(
            usage.output_tokens <= (request.max_tokens or 0),
            "A generator that reports usage must keep to max_tokens: the budgets rest on that.",
        )
    return reply


async def _whole(generator: Generator, request: Request) -> None:
    """It must answer a request that has no frame."""
    reply = await _reply(generator, request)
    _require(reply.text, "The reply is empty. Give check_generator a prompt that the generator answers.")
    _require(reply.usage is None or reply.usage.output_tokens, "`usage` must count the reply's tokens.")


async def _capped(generator: Generator, request: Request) -> None:
    """It must answer under a small max_tokens."""
    whole, cut = await _reply(generator, request), await _reply(generator, replace(request, max_tokens=2))
    was_cut = cut.text != whole.text and whole.text.startswith(cut.text)
    _require(cut.finish == "length" or not was_cut, 'A reply that max_tokens cut must have finish="length".')


async def _stopped(generator: Generator, request: Request) -> None:
    """It must take stops, even if it ignores them."""
    await _reply(generator, replace(request, stop=("\x00never",)))


async def _streamed(generator: Generator, request: Request) -> None:
    """It must take on_text, even if it ignores it."""
    pieces: list[tuple[int, str]] = []
    listening = replace(request, on_text=lambda piece: pieces.append((threading.get_ident(), piece)))
    reply = await _reply(generator, listening)
    threads = {thread for thread, _ in pieces}
    _require(threads <= {threading.get_ident()}, "on_text must be called on the event loop's thread.")
    heard = "".join(piece for _, piece in pieces)
    _require(
        not pieces or heard == reply.text, "The pieces given to on_text must add up to the reply's text."
    )


async def _side_by_side(generator: Generator, request: Request) -> None:
    """It must answer two requests at once."""
    await gather(_reply(generator, request), _reply(generator, request))


async def _cancelled(generator: Generator, request: Request) -> None:
    """It must go on answering after a cancellation."""
    with anyio.CancelScope() as scope:
        scope.cancel()
        await generator.generate(request)
    await _reply(generator, request)


async def _chat(generator: Generator, request: Request) -> None:
    """It must answer chat messages."""
    messages = ({"role": "user", "content": request.prompt},)
    sent = deepcopy(messages)
    await _reply(generator, replace(request, prompt=sent))
    _require(sent == messages, "It must not change the request's messages: they are the caller's history.")
