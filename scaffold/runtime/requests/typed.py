"""Typed output: asking for JSON, finding it in a reply, and asking for a repair."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from typing import Any

from pydantic import TypeAdapter, ValidationError

from ..protocol import Prompt
from ..stops import REASONING

_FENCED = re.compile(r"```(?:[\w-]*[ \t]*\r?\n)?(.*?)```", re.DOTALL)
_OPENING = re.compile(r"[{\[]")
_QUOTED = 300  # characters of a bad reply that a repair request shows


class Output:
    """A type that a model must answer in."""

    def __init__(self, kind: Any) -> None:
        self.adapter: TypeAdapter[Any] = TypeAdapter(kind)
        schema = json.dumps(self.adapter.json_schema(), separators=(",", ":"), ensure_ascii=False)
        self.instruction = f"Answer with JSON alone, matching this schema: {schema}"

    def prompt(self, prompt: Prompt, reply: str | None = None, problem: str = "") -> Prompt:
        """The request for a value, or for the repair of `reply`. Only the last failure is shown, so it stays small."""
        note = self.instruction
        if reply is not None:
            note += f"\nYour last answer was not valid ({problem}): {_visible(reply)[:_QUOTED]}"
        if isinstance(prompt, str):
            return f"{prompt}\n\n{note}\n"
        *earlier, last = prompt
        # Some templates need turns to alternate.
        if last["role"] == "user" and isinstance(last.get("content"), str):
            return (*earlier, {**last, "content": f"{last['content']}\n\n{note}"})
        return (*prompt, {"role": "user", "content": note})

    def parse(self, reply: str) -> Any:
        """The value in a reply, which may be wrapped in reasoning, a code fence or prose.

        Raises:
            ValueError: There is none. The message is written for the model.
        """
        text = _visible(reply)
        errors: list[ValidationError] = []
        as_a_string = json.dumps(text)  # for a bare word
        for candidates in ([text], _FENCED.findall(text), _embedded(text), [as_a_string]):
            values = []
            for candidate in candidates:
                try:
                    values.append(self.adapter.validate_json(candidate))
                except ValidationError as error:
                    errors.append(error)
            if any(value != values[0] for value in values[1:]):
                raise ValueError("it holds several different values; give one")
            if values:
                return values[0]
        telling = next((error for error in errors if error.errors()[0]["type"] != "json_invalid"), errors[0])
        raise ValueError(explain(telling))


def explain(error: ValidationError) -> str:
    """The first few problems, on one line."""
    problems = ((".".join(map(str, item["loc"])), item["msg"]) for item in error.errors()[:3])
    return "; ".join(f"{place}: {message}" if place else message for place, message in problems)


def output_for(kind: Any) -> Output:
    try:
        return _cached(kind)
    except TypeError:  # an annotation that cannot be hashed
        return Output(kind)


_cached = lru_cache(maxsize=256)(Output)


def _visible(reply: str) -> str:
    return REASONING.sub("", reply).strip()


def _embedded(text: str) -> Iterator[str]:
    """The arrays and objects in prose."""
    decoder, end = json.JSONDecoder(), 0
    for opening in islice(_OPENING.finditer(text), 1000):
        if opening.start() >= end:
            try:
                end = decoder.raw_decode(text, opening.start())[1]
            except json.JSONDecodeError as error:
                if error.pos >= len(text) or error.msg.startswith("Unterminated"):
                    return
                end = error.pos  # a part of a broken value must not pass for the whole
            except RecursionError:
                return
            else:
                yield text[opening.start() : end]
