"""Requests and replies in the words of OpenTelemetry's GenAI conventions (semantic-conventions-genai 0.1.0).

The conventions are not yet stable and their Python constants are deprecated, so the names are spelled out.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

from ...runtime.protocol import Message, Reply, Request, Usage
from ...runtime.query import ModelInfo

Part = dict[str, Any]

# LiteLLM's names, where the conventions have another.
_PROVIDERS = {
    "azure": "azure.ai.openai",
    "azure_ai": "azure.ai.inference",
    "azure_text": "azure.ai.openai",
    "bedrock": "aws.bedrock",
    "bedrock_converse": "aws.bedrock",
    "cohere_chat": "cohere",
    "gemini": "gcp.gemini",
    "moonshot": "moonshot_ai",
    "text-completion-openai": "openai",
    "vertex_ai": "gcp.vertex_ai",
    "vertex_ai_beta": "gcp.vertex_ai",
    "watsonx": "ibm.watsonx.ai",
    "xai": "x_ai",
}
_SAMPLING = ("temperature", "top_p", "top_k", "seed", "frequency_penalty", "presence_penalty")
_DATA_URL = re.compile(r"data:([^;,]*)[^,]*;base64,")
_LARGEST_BLOB = 200_000  # characters; a conversation repeats its images in the span of every later request


def model_attributes(model: ModelInfo, request: Request) -> dict[str, Any]:
    """What spans and metrics share. Each has few values."""
    provider = _PROVIDERS.get(model.provider, model.provider)
    prefix, slash, rest = model.name.partition("/")
    routed = slash and provider == _PROVIDERS.get(prefix, prefix)
    is_chat = model.hosted or not isinstance(request.prompt, str)
    attributes: dict[str, Any] = {
        "gen_ai.operation.name": "chat" if is_chat else "text_completion",
        "gen_ai.provider.name": provider,
        "gen_ai.request.model": rest if routed else model.name.removeprefix("hf:"),
    }
    with suppress(ValueError):
        if (address := urlsplit(model.address or "")).hostname:
            attributes["server.port"] = address.port or (443 if address.scheme == "https" else 80)
            attributes["server.address"] = address.hostname
    return attributes


def request_attributes(model: ModelInfo, request: Request) -> dict[str, Any]:
    asked = {name: value for name in _SAMPLING if (value := getattr(request, name, None)) is not None}
    sent = {**model.defaults, **asked}
    return {
        **{f"gen_ai.request.{name}": sent.get(name) for name in _SAMPLING},
        "gen_ai.request.stop_sequences": [str(stop) for stop in request.stop] or None,
        "gen_ai.output.type": None if request.schema is None else "json",
    }


def usage_attributes(usage: Usage | None) -> dict[str, Any]:
    if usage is None:
        return {}
    return {
        "gen_ai.usage.input_tokens": usage.input_tokens,
        "gen_ai.usage.output_tokens": usage.output_tokens,
        "gen_ai.usage.cache_read.input_tokens": usage.cached_tokens or None,
        "gen_ai.usage.cost": usage.cost,  # the conventions have no name for it yet; back ends read this one
        "scaffold.usage.cost": usage.cost,
        "scaffold.usage.estimated": usage.estimated or None,
    }


def input_messages(request: Request) -> list[Part]:
    prompt = request.prompt
    messages = [text_message("user", prompt)] if isinstance(prompt, str) else list(map(_message, prompt))
    return [*messages, text_message("assistant", request.prefill)] if request.prefill else messages


def output_messages(reply: Reply) -> list[Part]:
    parts = list(_parts({**(reply.extra or {}), "content": reply.text}))
    parts += [_tool_call(call.id, call.name, call.arguments) for call in reply.tool_calls]
    finish = "tool_call" if reply.finish == "tool_calls" else reply.finish
    return [{"role": "assistant", "parts": parts, "finish_reason": finish}]


def tool_definitions(request: Request) -> list[Part]:
    return [{"type": "function", **vars(tool)} for tool in request.tools]


def text_message(role: str, text: str) -> Part:
    return {"role": role, "parts": [{"type": "text", "content": text}]}


def _message(message: Message) -> Part:
    parts = list(_parts(message))
    if message["role"] == "tool":
        text = "".join(part["content"] for part in parts if part["type"] == "text")
        response = {"type": "tool_call_response", "id": message.get("tool_call_id"), "response": text}
        parts = [response, *(part for part in parts if part["type"] != "text")]
    return {"role": message["role"], "parts": parts}


def _parts(message: Message) -> Iterator[Part]:
    """Users write messages, so a shape that is not known passes as it is: a span must not fail a request."""
    if reasoning := message.get("reasoning_content"):
        yield {"type": "reasoning", "content": reasoning}
    content = message.get("content") or []
    for part in content if isinstance(content, list | tuple) else [content]:
        match part:
            case str(text) | {"text": str(text)}:
                yield {"type": "text", "content": text}
            case {"image_url": {"url": str(url)} | str(url)}:
                yield _image(url)
            case {"type": str(kind)} if kind != "text":
                yield dict(part)
            case _:
                yield {"type": "text", "content": str(part)}
    for call in message.get("tool_calls") or ():
        match call:
            case {"function": {"name": name, "arguments": arguments}}:
                yield _tool_call(call.get("id"), name, arguments)


def _tool_call(id: str | None, name: str, arguments: Any) -> Part:
    with suppress(ValueError, TypeError, RecursionError):  # a model's broken JSON stays text
        arguments = json.loads(arguments, parse_constant=str)
    return {"type": "tool_call", "id": id, "name": name, "arguments": arguments}


def _image(url: str) -> Part:
    if not (head := _DATA_URL.match(url)):
        return {"type": "uri", "modality": "image", "uri": url}
    content = {"content": url[head.end() :]} if len(url) <= _LARGEST_BLOB else {}
    return {"type": "blob", "modality": "image", "mime_type": head[1], **content}
