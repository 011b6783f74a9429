"""One HTTP request through LiteLLM, whole or streamed, and what came back in plain terms."""

from __future__ import annotations

import json
import uuid
from collections.abc import Iterable
from contextlib import suppress
from contextvars import ContextVar
from typing import Any

import litellm
from litellm.integrations.custom_logger import CustomLogger

from scaffold import ToolCall
from scaffold.extend import Report

from .dialect import Call
from .messages import CALL_FIELDS, REASONING_FIELDS, is_object
from .replies import Answer, LiveText

_BODIES: ContextVar[list[object] | None] = ContextVar("scaffold.hosted.bodies", default=None)
_ENDINGS = "finish_reason", "finishReason", "stop_reason", "stopReason", "done_reason"


class _Tap(CustomLogger):
    """Hands us a reply's body as it came. The option `logger_fn` would not reach LiteLLM's bridge to Responses."""

    def log_post_api_call(self, kwargs: Any, response_obj: Any, start_time: Any, end_time: Any) -> None:
        if (bodies := _BODIES.get()) is not None:
            bodies.append(kwargs.get("original_response"))


_TAP = _Tap()


async def whole(call: Call) -> Answer:
    if _TAP not in litellm.input_callback:
        litellm.input_callback.append(_TAP)
    raw: list[object] = []
    _BODIES.set(raw)  # each request has a context of its own
    answer, original = _read(await litellm.acompletion(**call.arguments)), _Original()
    with suppress(ValueError, IndexError):
        original.add(json.loads(str(raw[-1])))
    return original.correct(answer)


async def streamed(call: Call, live: LiveText) -> Answer:
    stream: Any = await litellm.acompletion(**call.arguments)
    chunks, ending = [], None
    calls, original = _StreamedCalls(), _Original()
    original.watch(stream)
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
    answer.native_finish = str(_field(ending, "native_finish_reason") or finish).lower()
    answer.stop = _field(ending, "stop_reason")
    if not any(_field(chunk, "usage") for chunk in stream.chunks):  # then LiteLLM made the figures up
        answer.report = Report()
    return original.correct(answer)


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


class _Original:
    """What the provider itself sent. LiteLLM turns endings that it does not know into "stop", and drops usage."""

    def __init__(self) -> None:
        self._report = Report()
        self._ending: object = None
        self._stop: object = None

    def watch(self, stream: Any) -> None:
        """See each event before LiteLLM does: in the provider's parser, or as OpenAI's client gives it."""
        own_parser = hasattr(stream.completion_stream, "chunk_parser")
        holder, name = (stream.completion_stream, "chunk_parser") if own_parser else (stream, "chunk_creator")
        parse = getattr(holder, name)

        def watch(chunk: Any) -> Any:
            if type(chunk).__module__.startswith("openai."):
                self.add(chunk.model_dump(mode="json", warnings=False))
            elif own_parser and isinstance(chunk, dict):
                if (response := chunk.get("response")) and response.get(
                    "usage"
                ):  # LiteLLM has added its own cost
                    self.add({**response, "usage": {**response["usage"], "cost": None}})
                else:
                    self.add(chunk)
            return parse(chunk)

        setattr(holder, name, watch)

    def add(self, document: object) -> None:
        if not isinstance(document, dict):
            return
        with suppress(ValueError, LookupError, TypeError, AttributeError):  # a format that only LiteLLM reads
            self._report.add(document)
        holders = [document, document.get("delta")]
        holders += [*(document.get("choices") or ()), *(document.get("candidates") or ())]
        for holder in holders:
            if isinstance(holder, dict):
                # Beside a finish_reason, vLLM's stop_reason is the stop that matched.
                names = _ENDINGS[:1] if "finish_reason" in holder else _ENDINGS
                reasons = (*map(holder.get, names), (holder.get("incomplete_details") or {}).get("reason"))
                self._ending = next(filter(None, reasons), self._ending)
                self._stop = holder.get("stop_sequence") or self._stop

    def correct(self, answer: Answer) -> Answer:
        if self._report.tokens.get("input") or self._report.tokens.get("output"):
            answer.report = self._report
        answer.native_finish = str(self._ending or answer.native_finish).lower()
        answer.stop = self._stop or answer.stop
        return answer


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
        _token_ids(choice, tokens) if tokens else None,
    )


def _token_ids(choice: object, tokens: list[Any]) -> tuple[int, ...] | None:
    """vLLM lists them on the choice, and llama.cpp gives each token its own."""
    ids = _field(choice, "token_ids") or [getattr(each, "id", None) for each in tokens]
    fit = isinstance(ids, list) and len(ids) == len(tokens) and all(type(each) is int for each in ids)
    return tuple(ids) if fit else None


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
        report.add(
            {"usage": usage.model_dump(warnings=False), "service_tier": _field(response, "service_tier")}
        )
        report.trust()
    return report


def _field(holder: object, name: str) -> Any:
    """A field that LiteLLM may set, leave out or file under the provider's own."""
    return getattr(holder, name, None) or (getattr(holder, "provider_specific_fields", None) or {}).get(name)
