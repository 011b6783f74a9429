"""One HTTP request through LiteLLM, whole or streamed, and what came back in plain terms."""

from __future__ import annotations

import json
import uuid
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import litellm

from scaffold import ToolCall
from scaffold.extend import Report

from .dialect import Call
from .messages import CALL_FIELDS, REASONING_FIELDS, is_object
from .replies import Answer, LiveText


async def whole(call: Call) -> Answer:
    raw: list[object] = []
    their_logger = call.arguments.get("logger_fn")

    def keep_raw(details: Mapping[str, Any]) -> None:
        raw.append(details.get("original_response"))
        if their_logger is not None:
            their_logger(details)

    answer = _read(await litellm.acompletion(**{**call.arguments, "logger_fn": keep_raw}))
    if raw and '"stop_sequence"' in str(raw[-1]):  # Anthropic says which, and LiteLLM drops it
        with suppress(ValueError, LookupError, TypeError):
            answer.stop = json.loads(str(raw[-1]))["stop_sequence"]
    return answer


async def streamed(call: Call, live: LiveText) -> Answer:
    stream: Any = await litellm.acompletion(**call.arguments)
    chunks, ending = [], None
    calls = _StreamedCalls()
    endings = _watch_endings(stream.completion_stream)
    try:
        async for chunk in stream:
            chunks.append(chunk)
            for choice in chunk.choices:
                live.add(choice.delta.content or "", choice.delta.get("reasoning_content") or "")
                ending = choice if choice.finish_reason else ending
                for piece in choice.delta.tool_calls or ():
                    calls.add(piece)
    finally:
        await stream.aclose()
    finish = stream.received_finish_reason or stream.intermittent_finish_reason
    if not finish:  # LiteLLM would call it "stop"
        raise ConnectionError("The stream ended in the middle of the reply")
    response: Any = litellm.stream_chunk_builder(chunks)
    answer = _read(response)
    answer.content, answer.tool_calls = live.content, _tool_calls(calls.calls)
    answer.native_finish = str(endings[-1] if endings else finish).lower()
    answer.stop = _field(ending, "stop_reason")
    if not any(_field(chunk, "usage") for chunk in stream.chunks):  # then LiteLLM made the figures up
        answer.report = Report()
    return answer


class _StreamedCalls:
    """Tool calls, from their pieces. LiteLLM goes by the index alone, and some servers give every call index 0."""

    def __init__(self) -> None:
        self.calls: list[ToolCall] = []
        self._places: dict[int, int] = {}

    def add(self, piece: Any) -> None:
        name, arguments = piece.function.name or "", piece.function.arguments or ""
        known = [
            place for place, call in enumerate(self.calls) if piece.id and call.id == piece.id and not name
        ]
        place = known[-1] if known else self._places.get(piece.index)
        if place is None or (name and self._is_another(self.calls[place], piece.id, arguments)):
            place = self._places[piece.index] = len(self.calls)
            self.calls.append(ToolCall("", "", ""))
        call = self.calls[place]
        extra = {**(call.extra or {}), **_call_extra(piece)}
        self.calls[place] = ToolCall(
            call.id or piece.id or "", call.name or name, call.arguments + arguments, extra
        )

    @staticmethod
    def _is_another(call: ToolCall, call_id: str | None, arguments: str) -> bool:
        if call_id and call.id:
            return call_id != call.id
        return is_object(call.arguments) and arguments.lstrip()[:1] in ("", "{")


def _watch_endings(source: Any) -> list[object]:
    """A list that gains the provider's own reasons for ending. Some of LiteLLM's parsers turn "error" into "stop"."""
    endings: list[object] = []
    if (parse := getattr(source, "chunk_parser", None)) is not None:

        def watch(chunk: Any) -> Any:
            choices = chunk.get("choices") if isinstance(chunk, dict) else None
            endings.extend(choice["finish_reason"] for choice in choices or () if choice.get("finish_reason"))
            return parse(chunk)

        source.chunk_parser = watch
    return endings


def _read(response: Any) -> Answer:
    if response is None or not response.choices:
        return Answer(report=_report(response))
    choice = response.choices[0]
    message, tokens = choice.message, _field(_field(choice, "logprobs"), "content")
    extra = {name: value for name in REASONING_FIELDS if (value := _field(message, name))}
    if signatures := _field(message, "thought_signatures"):  # Gemini's, in the place where LiteLLM looks
        extra["provider_specific_fields"] = {"thought_signatures": signatures}
    return Answer(
        message.content or "",
        _field(message, "refusal") or "",
        choice.finish_reason,
        str(_field(choice, "native_finish_reason") or choice.finish_reason).lower(),
        _field(choice, "stop_reason"),
        _tool_calls(
            ToolCall(call.id, call.function.name, call.function.arguments, _call_extra(call))
            for call in message.tool_calls or ()
        ),
        json.loads(json.dumps(extra, default=dict)),
        _report(response),
        tuple((each.token, each.logprob) for each in tokens) if tokens else None,
    )


def _tool_calls(given: Iterable[ToolCall]) -> tuple[ToolCall, ...]:
    """Each with an id of its own."""
    calls: dict[str, ToolCall] = {}
    for call in given:
        name = call.id if call.id and call.id not in calls else _new_id()
        calls[name] = ToolCall(name, call.name or "", call.arguments or "{}", call.extra or None)
    return tuple(calls.values())


def _call_extra(call: Any) -> dict[str, Any]:
    return {name: value for name in CALL_FIELDS if (value := getattr(call, name, None))}


def _new_id() -> str:
    return f"call_{uuid.uuid4().hex[:24]}"


def _report(response: Any) -> Report:
    report = Report()
    if usage := _field(response, "usage"):
        report.add({"usage": usage.model_dump(warnings=False)})
    return report


def _field(holder: object, name: str) -> Any:
    """A field that LiteLLM may set, leave out or file under the provider's own."""
    return getattr(holder, name, None) or (getattr(holder, "provider_specific_fields", None) or {}).get(name)
