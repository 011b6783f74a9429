"""OpenAI's Chat Completions, which most other servers speak too."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator
from time import time
from typing import Any

from ...runtime.profiles import ModelProfile
from ...runtime.protocol import Message, Reply, Request, Text, ToolSchema, Usage
from .base import (
    Answer,
    Format,
    Json,
    Question,
    call_of,
    content_of,
    listed,
    schema_of,
    schemas_of,
    stops_of,
    string,
    whole,
)


class Chat(Format):
    last_line = "data: [DONE]\n\n"
    caps = ("max_tokens", "max_completion_tokens", "n_predict")

    def read_request(self, body: Json) -> Question:
        offered = [tool.get("function", tool) for tool in body.get("tools") or ()]
        tools, other = schemas_of([*offered, *(body.get("functions") or ())], "parameters")
        choice, choices = body.get("tool_choice"), max(whole(body, "n", 1), 1)
        if isinstance(choice, dict):
            choice = choice.get("function", {}).get("name")
            other = other if choice else "this tool_choice"
        request = Request(
            tuple(self.read_messages(listed(body, "messages"))),
            stop=stops_of(body.get("stop")),
            max_tokens=self.own_cap(body),
            temperature=body.get("temperature"),
            seed=body.get("seed"),
            tools=tools,
            schema=schema_of(body.get("response_format")),
            top_p=body.get("top_p"),
            tool_choice=choice,
        )
        special = (
            name for name in ("functions", "logprobs", "audio", "web_search_options") if body.get(name)
        )
        other = f"n={choices}" if choices > 1 else next(special, other)
        return Question(request, choices=choices, needs_provider=other)

    def read_messages(self, items: Iterable[Json]) -> list[Message]:
        messages: list[Message] = []
        for message in items:
            if len(message) == 2 and type(message["role"]) is type(message.get("content")) is str:
                messages.append(message)  # most are, and need no more
                continue
            string(message["role"])
            if not isinstance(content := message.get("content"), str | None):
                message = {**message, "content": content_of(content)}
            if any("function" not in call for call in message.get("tool_calls") or ()):
                message = {**message, "tool_calls": [call_of(*_call(call)) for call in message["tool_calls"]]}
            messages.append(message)
        return messages

    def cap_field(self, body: Json, host: str) -> str:
        # OpenAI's reasoning models refuse the old name, and some other servers ignore the new one.
        theirs = host.endswith(("openai.com", "openai.azure.com"))
        new = theirs or ModelProfile.named(str(body.get("model"))).is_openai_reasoner
        return "max_completion_tokens" if new else "max_tokens"

    def usage_fields(self, body: Json) -> Json:
        options = body.get("stream_options") or {}
        return {} if options.get("include_usage") else {"stream_options": {**options, "include_usage": True}}

    def read_reply(self, document: Json, answer: Answer) -> None:
        if not listed(document, "choices"):
            raise ValueError("it has no choices")
        self._read(document, answer, "message")
        answer.unfinished = 0

    def read_event(self, event: Json, answer: Answer) -> None:
        self._read(event, answer, "delta")

    def _read(self, document: Json, answer: Answer, field: str) -> None:
        answer.id = document.get("id") or answer.id
        answer.error = document.get("error") or answer.error
        answer.read_usage(document)
        for choice in document.get("choices") or ():
            message = choice[field] if field == "message" else choice.get(field) or {}
            content = message.get("content")
            if isinstance(content, list):
                content = "".join(part.get("text", "") for part in content)
            text = string(content) + string(message.get("refusal"))
            reasoning = string(message.get("reasoning_content") or message.get("reasoning"))
            calls = message.get("tool_calls") or []
            if message.get("function_call"):
                calls = [{"function": message["function_call"]}]
            if choice.get("index"):
                answer.unseen += [text, reasoning, *(part for call in calls for part in _call(call)[1:])]
            else:
                answer.text.append(text)
                answer.reasoning.append(reasoning)
                for place, call in enumerate(calls):
                    id, name, arguments = _call(call)
                    key = place if field == "message" else call.get("index", id or place)
                    answer.calls.setdefault(key, [id, name]).append(arguments)
            if ending := choice.get("finish_reason"):
                answer.unfinished -= 1
                answer.end(ending)

    def write_reply(self, reply: Reply, id: str, body: Json) -> Json:
        choice = {"index": 0, "message": _message(reply), "finish_reason": reply.finish, "logprobs": None}
        return _envelope("chat.completion", id, body, choices=[choice], usage=_usage(reply))

    def write_opening(self, id: str, body: Json, has_text: bool) -> Iterator[Json]:
        yield _chunk(id, body, {"role": "assistant"})

    def write_text(self, piece: str, id: str, body: Json) -> Json:
        return _chunk(id, body, {"content": piece})

    def write_closing(self, reply: Reply, id: str, body: Json) -> Iterator[Json]:
        for index, call in enumerate(_message(reply).get("tool_calls", ())):
            yield _chunk(id, body, {"tool_calls": [{**call, "index": index}]})
        yield _chunk(id, body, {}, reply.finish)
        if not self.usage_fields(body):
            yield _envelope("chat.completion.chunk", id, body, choices=[], usage=_usage(reply))

    def write_tool(self, tool: ToolSchema) -> Json:
        return {"type": "function", "function": vars(tool).copy()}

    def encode(self, event: Json, number: int) -> str:
        return f"data: {json.dumps(event)}\n\n"


def _call(call: Json) -> tuple[str, str, str]:
    inner = call.get("function") or call.get("custom") or {}
    arguments = inner.get("arguments") or inner.get("input")
    written = json.dumps(arguments) if isinstance(arguments, dict) else string(arguments)
    return string(call.get("id")), string(inner.get("name")), written


def _message(reply: Reply) -> Json:
    text = Text(reply.text)
    text.reply = reply
    return {**text.message, "content": reply.text or (None if reply.tool_calls else "")}


def _usage(reply: Reply) -> Json:
    usage = reply.usage or Usage()
    return {
        "prompt_tokens": usage.input_tokens,
        "completion_tokens": usage.output_tokens,
        "total_tokens": usage.input_tokens + usage.output_tokens,
        "prompt_tokens_details": {"cached_tokens": usage.cached_tokens},
    }


def _envelope(kind: str, id: str, body: Json, **fields: Any) -> Json:
    return {
        "id": f"chatcmpl-{id}",
        "object": kind,
        "created": int(time()),
        "model": body.get("model"),
        **fields,
    }


def _chunk(id: str, body: Json, delta: Json, finish: str | None = None) -> Json:
    choice = {"index": 0, "delta": delta, "finish_reason": finish}
    return _envelope("chat.completion.chunk", id, body, choices=[choice])
