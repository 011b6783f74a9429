"""Tools for a chat model that has no format of its own for them: a prompt, and a reply held to a JSON Schema.

A generator calls `prompt_tools` on a request, answers the result as any other, and gives that to `read_prompted`.
"""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from hashlib import sha256
from typing import Any

from ..runtime.protocol import Message, Reply, Request, ToolCall, ToolSchema
from ..runtime.reasoning import split_reasoning

RULES = """You have these tools:
{tools}

To call a tool, reply {{"tool": "NAME", "arguments": {{...}}}}
When you know the answer, reply {{"answer": "..."}}"""
RESULT = "Result of {name}: {content}"

_ANSWER = '{"answer":'


def prompt_tools(request: Request) -> Request:
    """The request without `tools`: they are in its system message, and its `schema` admits a call or an answer.

    The messages do not depend on `tool_choice`, so the request can be counted without it.
    """
    given = (
        [{"role": "user", "content": request.prompt}] if isinstance(request.prompt, str) else request.prompt
    )
    rules = RULES.format(tools="\n".join(map(_describe, request.tools)))
    names = {call["id"]: call["function"]["name"] for each in given for call in each.get("tool_calls") or ()}
    leading = next((index for index, each in enumerate(given) if each["role"] != "system"), len(given))
    chat = [
        *given[:leading],
        {"role": "system", "content": rules},
        *(_plain(m, names) for m in given[leading:]),
    ]
    schema = None if request.prefill else _reply_schema(request, _is_stuck(given))
    return replace(
        request, prompt=merge_turns(chat), tools=(), tool_choice=None, schema=schema, stop=(), on_text=None
    )


def read_prompted(request: Request, reply: Reply) -> Reply:
    """The reply to `prompt_tools(request)` as a reply to `request`. Text in any other form is an answer."""
    text = split_reasoning(reply.text)[0].strip().removeprefix("```json").strip("` \n")
    data = None
    with suppress(ValueError, RecursionError):
        data = json.loads(text)
    if isinstance(data, dict) and data.keys() == {"answer"}:
        answer = data["answer"]
        reply = replace(
            reply, text=answer if isinstance(answer, str) and not request.schema else _json(answer)
        )
    elif isinstance(data, dict) and "tool" in data and data.keys() <= {"tool", "arguments"}:
        calls = new_calls(request, [(str(data["tool"]), _json(data.get("arguments", {})))])
        reply = replace(reply, text="", finish="tool_calls", tool_calls=calls)
    elif reply.finish == "length" and text.startswith(_ANSWER):
        reply = replace(reply, text=_unfinished(text.removeprefix(_ANSWER).lstrip()))
    elif reply.finish != "length" and text.startswith('{"tool"'):  # broken JSON: the model is to be told
        reply = replace(reply, text="", finish="tool_calls", tool_calls=new_calls(request, [("", text)]))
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
    return _one_of(
        [
            ({name_key: {"const": tool.name}}, "arguments", {"type": "object", **tool.parameters})
            for tool in chosen
        ]
    )


def merge_turns(messages: Iterable[Message]) -> tuple[Message, ...]:
    """With neighbours of one role joined, since many templates need roles to alternate."""
    merged: list[Message] = []
    for message in messages:
        if not merged or merged[-1]["role"] != message["role"] or message["role"] == "tool":
            merged.append(message)
            continue
        first, second = merged[-1].get("content") or "", message.get("content") or ""
        both_text = isinstance(first, str) and isinstance(second, str)
        content = f"{first}\n\n{second}" if both_text else [*_parts(first), *_parts(second)]
        merged[-1] = {**message, "content": content}
    return tuple(merged)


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


def _plain(message: Message, names: Mapping[str, str]) -> Message:
    """A message in the form that the model is to write, or to read."""
    content = message.get("content") or ""
    if message["role"] not in ("assistant", "tool"):
        return message
    text = "".join(part.get("text", "") for part in _parts(content))
    if message["role"] == "tool":
        name = names.get(message.get("tool_call_id", ""), "the tool")
        return {"role": "user", "content": RESULT.format(name=name, content=text)}
    calls = (call["function"] for call in message.get("tool_calls") or ())
    written = [f'{{"tool": {_json(call["name"])}, "arguments": {_arguments(call)}}}' for call in calls]
    return {"role": "assistant", "content": "\n".join(written) or _json({"answer": text})}


def _arguments(call: Mapping[str, Any]) -> str:
    return call["arguments"] if isinstance(call["arguments"], str) else _json(call["arguments"])


def _is_stuck(messages: Sequence[Message]) -> bool:
    """Whether the latest call, and its result, came before. A small model would go on with that for ever."""
    if messages[-1]["role"] != "tool":
        return False
    asked: dict[str, object] = {}
    steps: list[object] = []
    for message in messages:
        if message["role"] == "user":
            steps.clear()
        asked.update((call["id"], call["function"]) for call in message.get("tool_calls") or ())
        if message["role"] == "tool":
            steps.append((asked.get(message.get("tool_call_id", "")), message.get("content")))
    return steps[-1] in steps[:-1]


def _reply_schema(request: Request, stuck: bool) -> dict[str, Any]:
    if request.tool_choice not in (None, "auto", "none"):
        return call_schema(request, "tool")
    tools = () if stuck or request.tool_choice == "none" else request.tools
    calls = [
        ({"tool": {"const": tool.name}}, "arguments", {"type": "object", **tool.parameters}) for tool in tools
    ]
    return _one_of([*calls, ({}, "answer", request.schema or {"type": "string"})])


def _one_of(options: Sequence[tuple[dict[str, Any], str, Mapping[str, Any]]]) -> dict[str, Any]:
    """Any of several objects, each of some fixed properties and one more that holds a schema of its own."""
    definitions: dict[str, Any] = {}
    objects = []
    for index, (fixed, key, schema) in enumerate(options):
        inner = _rebased(schema, f"#/$defs/option{index}")
        if inner != _rebased(schema, "#"):  # it has references, which count from the root
            definitions[f"option{index}"], inner = inner, {"$ref": f"#/$defs/option{index}"}
        properties = {**fixed, key: inner}
        objects.append(
            {
                "type": "object",
                "properties": properties,
                "required": [*properties],
                "additionalProperties": False,
            }
        )
    whole = objects[0] if len(objects) == 1 else {"anyOf": objects}
    return {**whole, "$defs": definitions} if definitions else whole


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


def _parts(content: Any) -> list[Mapping[str, Any]]:
    return [{"type": "text", "text": content}] if isinstance(content, str) else list(content)


def _json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False, default=dict)
