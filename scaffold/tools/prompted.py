"""Tools for a chat model that has no format of its own for them: a prompt, and a reply held to a JSON Schema.

A generator calls `prompt_tools` on a request, answers the result as any other, and gives that to `read_prompted`.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from hashlib import sha256
from itertools import zip_longest
from typing import Any

from ..runtime.messages import as_messages, from_user, merge_turns, text_of
from ..runtime.protocol import Message, Reply, Request, ToolCall, ToolSchema
from ..runtime.reasoning import split_reasoning

# Tuned on SmolLM2. Unless the answer is a tool too, the 135M never calls one. Without the example, the 360M
# makes each call twice. If the example's answer is a sentence, both copy its words.
RULES = """You have these tools:
{tools}
- {answer}(text: string): Give the user your answer.

Reply with one call: {{"tool": "NAME", "arguments": {{...}}}}"""
RESULT = "{name} returned: {content}"
AFTER_RESULTS = "\nIf that is all you need, give the answer."
_EXAMPLE: tuple[Message, ...] = (
    {"role": "user", "content": "What time is it in Lima?"},
    {
        "role": "assistant",
        "tool_calls": [{"id": "example", "function": {"name": "clock", "arguments": '{"city": "Lima"}'}}],
    },
    {"role": "tool", "tool_call_id": "example", "content": "09:30"},
    {"role": "assistant", "content": "09:30"},
)
_STARTED = re.compile(r'\{\s*"tool":\s*"([^"]*)"(?:,\s*"arguments":\s*\{\s*"text":\s*(.*))?', re.DOTALL)
_NAMED = re.compile(r'"tool"\s*:\s*"([^"]*)"')


def prompt_tools(request: Request) -> Request:
    """The request without `tools`: they are in its system message, and its `schema` admits a call or an answer.

    The messages do not depend on `tool_choice`, so the request can be counted without it.
    """
    given, answer = as_messages(request.prompt), _answer_name(request)
    rules = RULES.format(tools="\n".join(map(_describe, request.tools)), answer=answer)
    leading = next((index for index, each in enumerate(given) if each["role"] != "system"), len(given))
    chat = [*given[:leading], {"role": "system", "content": rules}, *_EXAMPLE, *given[leading:]]
    schema = None if request.prefill else _reply_schema(request, _is_stuck(given))
    plain = merge_turns(_plain(chat, answer))
    return replace(request, prompt=plain, tools=(), tool_choice=None, schema=schema, stop=(), on_text=None)


def read_prompted(request: Request, reply: Reply) -> Reply:
    """The reply to `prompt_tools(request)` as a reply to `request`.

    A model that is not held to the schema may write other forms. One that names a tool as a call does is passed on as
    a broken call, of which the model is to be told. Any other is an answer.
    """
    text = split_reasoning(reply.text)[0].strip().removeprefix("```json").strip("` \n")
    data, name = None, _answer_name(request)
    with suppress(ValueError, RecursionError):
        data = json.loads(text, strict=False)  # models write line breaks in strings
    is_field = name in (request.schema or {}).get("properties", ())
    if isinstance(data, dict) and data.keys() == {name} and not is_field:
        data = {"tool": name, "arguments": {"text": data[name]}}
    if isinstance(data, dict) and "tool" in data and data.keys() <= {"tool", "arguments"}:
        value = data.get("arguments", {})
        if data["tool"] != name:
            return _calling(request, reply, str(data["tool"]), _json(value))
        reply = replace(reply, text=_answer(value, typed=bool(request.schema)))
    elif started := _STARTED.match(text):
        if reply.finish != "length":
            return _calling(request, reply, started[1], text)
        reply = replace(reply, text=_unfinished(started[2] or "") if started[1] == name else "")
    elif reply.finish != "length" and (called := _buried_call(text, request.tools)):
        return _calling(request, reply, called, text)
    if request.on_text is not None and reply.text:
        request.on_text(reply.text)
    return reply


def new_calls(request: Request, calls: Iterable[tuple[str, str]]) -> tuple[ToolCall, ...]:
    """Calls from names and arguments, under ids that a replay repeats: nine letters and digits, as Mistral needs."""
    turn = ascii(request.prompt)
    return tuple(
        ToolCall(sha256(ascii((turn, index, call)).encode()).hexdigest()[:9], *call)
        for index, call in enumerate(calls)
    )


def call_schema(request: Request, name_key: str = "name") -> dict[str, Any]:
    """The schema of one call that `request.tool_choice` allows, with `name_key` and "arguments" as its keys."""
    chosen = [tool for tool in request.tools if tool.name == request.tool_choice] or request.tools
    options, definitions = [], dict[str, Any]()
    for index, tool in enumerate(chosen):
        arguments = _embedded({"type": "object", **tool.parameters}, f"tool{index}", definitions)
        options.append(_object({name_key: {"const": tool.name}, "arguments": arguments}))
    return _any_of(options, definitions)


def _describe(tool: ToolSchema) -> str:
    """One line, as a signature. JSON Schema is three times as long, and a small model copies it."""
    properties = tool.parameters.get("properties") or {}
    required = tool.parameters.get("required") or ()
    shown = (f"{name}{'' if name in required else '?'}: {_type(each)}" for name, each in properties.items())
    notes = (
        f" {name}: {each['description']}" for name, each in properties.items() if _has(each, "description")
    )
    types = f" Types: {_json(tool.parameters['$defs'])}" if tool.parameters.get("$defs") else ""
    return f"- {tool.name}({', '.join(shown)}): {tool.description}{''.join(notes)}{types}"


def _has(schema: object, key: str) -> bool:
    return isinstance(schema, Mapping) and key in schema


def _type(schema: object) -> str:
    if not isinstance(schema, Mapping):
        return "any"
    shape = {key: value for key, value in schema.items() if key not in ("description", "title", "default")}
    if shape.keys() == {"type", "items"}:
        return f"[{_type(shape['items'])}]"
    return str(shape["type"]) if shape.keys() == {"type"} else _json(shape)


def _plain(messages: Sequence[Message], answer: str) -> Iterator[Message]:
    """The messages in the forms that the model is to write, and to read."""
    names: dict[object, str] = {}
    for message, following in zip_longest(messages, messages[1:]):
        text = text_of(message)
        if message["role"] == "assistant":
            calls = message.get("tool_calls") or ()
            names.update((call.get("id"), call["function"]["name"]) for call in calls)
            written = "\n".join(
                _written(call["function"]["name"], call["function"]["arguments"]) for call in calls
            )
            yield {"role": "assistant", "content": written or _written(answer, {"text": text})}
        elif message["role"] == "tool":
            result = RESULT.format(name=names.get(message.get("tool_call_id"), "The tool"), content=text)
            more = following is not None and following["role"] == "tool"
            yield from_user(result if more else result + AFTER_RESULTS)
        else:
            yield message


def _written(name: str, arguments: object) -> str:
    return f'{{"tool": {_json(name)}, "arguments": {arguments if isinstance(arguments, str) else _json(arguments)}}}'


def _answer_name(request: Request) -> str:
    name = "answer"
    while any(tool.name == name for tool in request.tools):
        name = f"final_{name}"
    return name


def _answer(arguments: object, typed: bool) -> str:
    if arguments in ({}, None):
        return ""
    value = arguments["text"] if isinstance(arguments, dict) and arguments.keys() == {"text"} else arguments
    return value if isinstance(value, str) and not typed else _json(value)


def _buried_call(text: str, tools: Sequence[ToolSchema]) -> str | None:
    """The tool that `text` calls in the midst of prose or of other JSON."""
    named = _NAMED.findall(text) if '"arguments"' in text else []
    return next((tool.name for tool in tools if tool.name in named), None)


def _calling(request: Request, reply: Reply, name: str, arguments: str) -> Reply:
    return replace(reply, text="", finish="tool_calls", tool_calls=new_calls(request, [(name, arguments)]))


def _is_stuck(messages: Sequence[Message]) -> bool:
    """Whether the latest call, and its result, came before. A small model would go on with that for ever."""
    if messages[-1]["role"] != "tool":
        return False
    asked: dict[object, object] = {}
    steps: list[object] = []
    for message in messages:
        if message["role"] == "user":
            steps.clear()
        asked.update((call.get("id"), call["function"]) for call in message.get("tool_calls") or ())
        if message["role"] == "tool":
            steps.append((asked.get(message.get("tool_call_id")), text_of(message)))
    return steps[-1] in steps[:-1]


def _reply_schema(request: Request, stuck: bool) -> dict[str, Any]:
    calls = call_schema(request, "tool")
    if request.tool_choice not in (None, "auto", "none"):
        return calls
    if stuck or request.tool_choice == "none":
        calls = {"anyOf": []}
    definitions = calls.pop("$defs", {})
    text = _embedded(request.schema or {"type": "string"}, "answer", definitions)
    answer = _object({"tool": {"const": _answer_name(request)}, "arguments": _object({"text": text})})
    return _any_of([*calls.get("anyOf", [calls]), answer], definitions)


def _object(properties: dict[str, Any]) -> dict[str, Any]:
    return {
        "type": "object",
        "properties": properties,
        "required": [*properties],
        "additionalProperties": False,
    }


def _any_of(options: list[dict[str, Any]], definitions: dict[str, Any]) -> dict[str, Any]:
    whole = options[0] if len(options) == 1 else {"anyOf": options}
    return {**whole, "$defs": definitions} if definitions else whole


def _embedded(schema: Mapping[str, Any], name: str, definitions: dict[str, Any]) -> Any:
    """A schema as a part of another. References count from the root, so one that has any goes in `definitions`."""
    moved = _rebased(schema, f"#/$defs/{name}")
    if moved == _rebased(schema, "#"):
        return moved
    definitions[name] = moved
    return {"$ref": f"#/$defs/{name}"}


def _rebased(node: Any, root: str) -> Any:
    if isinstance(node, list | tuple):
        return [_rebased(item, root) for item in node]
    if not isinstance(node, Mapping):
        return node
    copy = {key: _rebased(value, root) for key, value in node.items()}
    if isinstance(reference := copy.get("$ref"), str) and reference.startswith("#"):
        copy["$ref"] = root + reference[1:]
    return copy


def _unfinished(value: str) -> str:
    """The text of a JSON string that was cut short, perhaps in an escape."""
    for cut in range(6):
        with suppress(ValueError):
            return str(json.loads(value[: len(value) - cut] + '"'))
    return value


def _json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False, default=dict)
