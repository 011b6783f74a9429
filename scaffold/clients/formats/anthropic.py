"""Anthropic's Messages."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Sequence

from ...runtime.protocol import Message, Reply, Request, ToolCall, ToolSchema, Usage
from .base import (
    Answer,
    Format,
    Json,
    Question,
    call_of,
    compact,
    content_of,
    listed,
    schema_of,
    schemas_of,
    stops_of,
    string,
    text_part,
    whole,
)

_CHOICES = {"auto": "auto", "any": "required", "none": "none"}
_ENDINGS = {"stop": "end_turn", "length": "max_tokens", "tool_calls": "tool_use"}


class Messages(Format):
    provider = "anthropic"
    id_prefix = "msg_"
    caps = ("max_tokens",)

    def read_request(self, body: Json) -> Question:
        tools, other = schemas_of(body.get("tools") or (), "input_schema")
        choice, system = body.get("tool_choice") or {}, body.get("system")
        request = Request(
            tuple(self.read_messages(listed(body, "messages"))),
            stop=stops_of(body.get("stop_sequences")),
            max_tokens=self.own_cap(body),
            temperature=body.get("temperature"),
            tools=tools,
            schema=schema_of((body.get("output_config") or {}).get("format") or body.get("output_format")),
            top_p=body.get("top_p"),
            tool_choice=choice.get("name") or _CHOICES.get(choice.get("type", "")),
        )
        return Question(
            request,
            tuple(self.read_messages([{"role": "system", "content": system}])) if system else (),
            least=whole(body.get("thinking") or {}, "budget_tokens", 0) + 1,
            continues=string((body.get("thread") or {}).get("previous_message_id")) or None,
            needs_provider=next((name for name in ("mcp_servers", "compaction") if body.get(name)), other),
        )

    def read_messages(self, items: Iterable[Json]) -> list[Message]:
        messages: list[Message] = []
        for item in items:
            message: Json = {"role": string(item["role"]), "content": item["content"]}
            if isinstance(item["content"], str):
                messages.append(message)
                continue
            parts = []
            for block in item["content"]:
                if (kind := block["type"]) == "tool_result":
                    messages.append(_result(block))
                elif kind == "tool_use":
                    call = call_of(block["id"], block["name"], compact(block["input"]))
                    message.setdefault("tool_calls", []).append(call)
                elif kind == "thinking":
                    message["reasoning_content"] = message.get("reasoning_content", "") + block["thinking"]
                elif kind != "redacted_thinking":
                    parts.append(_part(block))
            if parts or len(message) > 2:
                messages.append({**message, "content": content_of(parts)})
        return messages

    def read_by_the_model(self, items: list[Json]) -> list[Json]:
        for at in reversed(range(len(items))):
            blocks = items[at]["content"] if isinstance(items[at]["content"], list) else []
            if starts := [
                place
                for place, each in enumerate(blocks)
                if each["type"] == "compaction" and each.get("content")
            ]:
                return [{**items[at], "content": blocks[starts[-1] :]}, *items[at + 1 :]]
        return items

    def prefill(self, messages: Sequence[Message]) -> str:
        last = messages[-1]
        return last["content"] if last["role"] == "assistant" and isinstance(last["content"], str) else ""

    def read_reply(self, document: Json, answer: Answer) -> None:
        answer.id = document.get("id")
        for index, block in enumerate(listed(document, "content")):
            _read_block(block, index, answer, compact(block.get("input")))
        answer.read_usage(document)
        _read_ending(document, answer)

    def read_event(self, event: Json, answer: Answer) -> None:
        kind = event.get("type")
        answer.read_usage(event)
        if kind == "message_start":
            answer.id = event["message"].get("id")
        elif kind == "content_block_start":
            _read_block(event["content_block"], event["index"], answer, "")
        elif kind == "content_block_delta":
            delta = event["delta"]
            answer.text.append(string(delta.get("text")))
            answer.reasoning.append(string(delta.get("thinking")))
            answer.calls.get(event["index"], answer.unseen).append(string(delta.get("partial_json")))
        elif kind == "message_delta":
            _read_ending(event["delta"], answer)
        elif kind == "error":
            answer.error = event.get("error") or event

    def write_reply(self, reply: Reply, id: str, body: Json) -> Json:
        usage = reply.usage or Usage()
        text = [text_part(reply.text)] if reply.text else []
        return {
            "id": f"msg_{id}",
            "type": "message",
            "role": "assistant",
            "model": body.get("model"),
            "content": text + [_use(call) for call in reply.tool_calls],
            "stop_reason": "stop_sequence" if reply.stop else _ENDINGS[reply.finish],
            "stop_sequence": reply.stop,
            "usage": {
                "input_tokens": usage.input_tokens - usage.cached_tokens,
                "cache_read_input_tokens": usage.cached_tokens,
                "output_tokens": usage.output_tokens,
            },
        }

    def write_opening(self, id: str, body: Json, has_text: bool) -> Iterator[Json]:
        yield {
            "type": "message_start",
            "message": {**self.write_reply(Reply(""), id, body), "stop_reason": None},
        }
        if has_text:
            yield {"type": "content_block_start", "index": 0, "content_block": text_part("")}

    def write_text(self, piece: str, id: str, body: Json) -> Json:
        return {"type": "content_block_delta", "index": 0, "delta": {"type": "text_delta", "text": piece}}

    def write_closing(self, reply: Reply, id: str, body: Json) -> Iterator[Json]:
        message = self.write_reply(reply, id, body)
        for index, block in enumerate(message["content"]):
            if block["type"] == "tool_use":
                delta = {"type": "input_json_delta", "partial_json": compact(block["input"])}
                yield {"type": "content_block_start", "index": index, "content_block": {**block, "input": {}}}
                yield {"type": "content_block_delta", "index": index, "delta": delta}
            yield {"type": "content_block_stop", "index": index}
        ending = {name: message[name] for name in ("stop_reason", "stop_sequence")}
        yield {"type": "message_delta", "delta": ending, "usage": message["usage"]}
        yield {"type": "message_stop"}

    def write_tool(self, tool: ToolSchema) -> Json:
        return {"name": tool.name, "description": tool.description, "input_schema": tool.parameters}


def _part(block: Json) -> Json:
    source = block.get("source") if isinstance(block.get("source"), dict) else {}
    if block["type"] == "text":
        return text_part(block["text"])
    if source and source["type"] == "base64":
        url = f"data:{source['media_type']};base64,{source['data']}"
        if block["type"] == "image":
            return {"type": "image_url", "image_url": {"url": url}}
        return {"type": "file", "file": {"file_data": url}}
    if source and block["type"] == "image":
        return {"type": "image_url", "image_url": {"url": source["url"]}} if "url" in source else block
    if source and source["type"] == "text":
        return text_part(source["data"])
    return text_part(compact(block))  # a kind that we do not know still takes room


def _result(block: Json) -> Message:
    content = block.get("content") or ""
    if not isinstance(content, str):
        content = content_of([_part(part) for part in content])
    return {"role": "tool", "tool_call_id": block["tool_use_id"], "content": content}


def _read_block(block: Json, index: int, answer: Answer, arguments: str) -> None:
    if block["type"] == "tool_use":
        answer.calls[index] = [string(block["id"]), string(block["name"]), arguments]
    answer.text.append(string(block.get("text")))
    answer.reasoning.append(string(block.get("thinking")))


def _read_ending(fields: Json, answer: Answer) -> None:
    answer.unfinished = 0
    answer.end(fields.get("stop_reason"))
    answer.stop = fields.get("stop_sequence")


def _use(call: ToolCall) -> Json:
    try:
        arguments = json.loads(call.arguments or "{}")
    except ValueError:
        arguments = None
    # The format has no place for broken JSON. Under this key the tool refuses it, and the model is told.
    arguments = arguments if isinstance(arguments, dict) else {"INVALID_JSON": call.arguments}
    return {"type": "tool_use", "id": call.id, "name": call.name, "input": arguments}
