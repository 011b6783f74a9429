"""The forms in which the families of open models write a tool call, as their chat templates give them."""

from __future__ import annotations

import ast
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from ..runtime.protocol import ToolSchema

Call = tuple[str, str]
"""A name, and the arguments as JSON. What is broken is passed on as written, so that the model can be told."""

# What opens one or more calls, and what closes them. The end of the reply closes them too.
_MARKS = {
    "<|tool_call|>": "<|/tool_call|>",  # Granite 3, Phi-4
    "<|tool_call>": "<tool_call|>",  # Gemma 4
    "<|tool_call_start|>": "<|tool_call_end|>",  # LFM
    "<|python_start|>": "<|python_end|>",  # Llama 4
    "<|START_ACTION|>": "<|END_ACTION|>",  # Command
    "<｜tool▁calls▁begin｜>": "<｜tool▁calls▁end｜>",  # DeepSeek V3, R1
    "<|tool_calls_section_begin|>": "<|tool_calls_section_end|>",  # Kimi
}
_OPENING = re.compile(
    r"<(?P<tag>(?:\w+:|｜DSML｜)?(?:tool_calls?|TOOLCALL|function_calls))>"  # Hermes, Qwen, GLM and many more
    rf"|{'|'.join(map(re.escape, _MARKS))}"
    r"|(?=\[TOOL_CALLS\]|<function(?:=| name=)|(?:<\|channel\|>\w+ |^ ?|(?<=<\|start\|>assistant) )to=functions\.)"
)
_CODE = re.compile(
    r"```.*?(?:```|\Z)|^~~~.*?(?:~~~|\Z)"
    r"|(?<![\w`])(``?)(?:[^\s`][^\n]*?\1|[<\[].*?(?:\1|\Z))",  # a span ends in its line, unless it quotes a mark
    re.DOTALL | re.MULTILINE,
)
_RESULT = re.compile(r"\s*<\|?tool_response>")
# A name outside the JSON, which follows at once.
_NAMED = re.compile(
    r"(?:\[TOOL_CALLS\]([^\s\[]+)(?:\[CALL_ID\]\w+)?\[ARGS\]"  # Mistral
    r"|function<｜tool▁sep｜>(\S+)\s*```json"  # DeepSeek V3, R1
    r"|<｜tool▁call▁begin｜>(?!function<)([^<]+)<｜tool▁sep｜>"  # DeepSeek V3.1
    r"|functions\.([^\s:<]+):\d+\s*<\|tool_call_argument_begin\|>"  # Kimi
    r"|to=functions\.([^\s<]+).{0,60}?<\|message\|>"  # gpt-oss
    r"|<function=([^>]+)>(?=\s*\{))\s*"  # Llama 3.1, Functionary
)
_PREFIX = r"(?:\w+:|｜DSML｜)?"
_ELEMENT = re.compile(  # Qwen3-Coder, Nemotron; MiniMax, DeepSeek V3.2
    rf'<{_PREFIX}(function|invoke)(?:=| name=")([^">]+)"?>(.*?)(?:</{_PREFIX}\1>|\Z)', re.DOTALL
)
_PARAMETER = re.compile(
    rf'<{_PREFIX}(parameter|param)(?:=| name=")([^">]+)[^>]*>\n?(.*?)\n?</{_PREFIX}\1>', re.DOTALL
)
_PAIR = re.compile(r"<arg_key>(.*?)</arg_key>\s*<arg_value>(.*?)</arg_value>", re.DOTALL)  # GLM
_GEMMA = re.compile(r"call:([^{]+)(\{.*)", re.DOTALL)
_GEMMA_PART = re.compile(r'<\|"\|>(.*?)<\|"\|>|(?<=[{,])\s*([^\s{}\[\],:<"][^{}\[\],:<"]*):', re.DOTALL)
_NAME = re.compile(r'"name"\s*:\s*"([^"]*)"')
_LABELS = {"name", "tool_name", "type", "id", "tool_call_id"}
_DECODER = json.JSONDecoder(strict=False)  # models write line breaks in strings


def split_calls(text: str, tools: Sequence[ToolSchema]) -> tuple[str, list[Call]]:
    """The text without its calls, and the calls. One in a code span or a fence is only quoted."""
    whole = text.strip().removeprefix("<|python_tag|>")
    if (calls := _bare(whole)) and {name for name, _ in calls} <= {tool.name for tool in tools}:
        return "", calls
    left, calls, done, start = "", [], 0, 0
    while opening := _OPENING.search(text, start):
        if (code := _CODE.search(text, start)) and code.start() < opening.start():
            start = code.end()
            continue
        closing = f"</{opening['tag']}>" if opening["tag"] else _MARKS.get(opening[0], "")
        end = _end(text, opening.end(), closing)
        left += text[done : opening.start()].removesuffix("<|start|>assistant ")
        calls += _read(text[opening.end() : end].strip(), tools)
        done = start = min(end + len(closing), len(text))
        if _RESULT.match(text, done):  # the model made it up, and all that follows rests on it
            return left, calls
    return left + text[done:], calls


def _end(text: str, start: int, closing: str) -> int:
    with suppress(ValueError, RecursionError):  # a string among the arguments may hold the closing mark
        start = _DECODER.raw_decode(text, len(text) - len(text[start:].lstrip()))[1]
    end = text.find(closing, start) if closing else -1
    return len(text) if end < 0 else end


def _bare(text: str) -> list[Call]:
    """A reply that is nothing but calls: Llama 3's JSON, or Llama 4's Python."""
    return (_from_json(text) or _from_python(text)) if text.startswith(("{", "[")) else []


def _read(body: str, tools: Sequence[ToolSchema]) -> list[Call]:
    if calls := _bare(body) or _bare(body.removeprefix("[TOOL_CALLS]").lstrip()):
        return calls
    if not body.startswith("{") and (calls := list(_from_named(body))):
        return calls
    if gemma := _GEMMA.fullmatch(body):
        return [(gemma[1], _GEMMA_PART.sub(_quote, gemma[2]))]
    if not body.startswith("{") and (elements := _ELEMENT.findall(body)):
        return [_typed(name, inner, _PARAMETER, tools) for _, name, inner in elements]
    if name := re.match(r"[\w.-]+(?=\s*(?:<arg_key>|\Z))", body):
        return [_typed(name[0], body[name.end() :], _PAIR, tools)]
    named = _NAME.search(body)
    return [(named[1] if named else "", body)]


def _from_json(text: str) -> list[Call]:
    """Objects that follow one another, or are in an array. Nothing unless all of the text is that."""
    calls = []
    try:
        while text:
            value, end = _DECODER.raw_decode(text)
            for call in value if isinstance(value, list) else [value]:
                if not call.keys() & {"arguments", "parameters"} and call.keys() - _LABELS:
                    return []  # its arguments are somewhere else, and it must not run on defaults
                arguments = call.get("arguments", call.get("parameters", {}))
                name = call["name"] if "name" in call else call["tool_name"]
                calls.append((str(name), arguments if isinstance(arguments, str) else _json(arguments)))
            text = text[end:].lstrip("; \n").removeprefix("[TOOL_CALLS]").lstrip()
    except (ValueError, KeyError, AttributeError, RecursionError):
        return []
    return calls


def _from_named(text: str) -> Iterator[Call]:
    end = 0
    while named := _NAMED.search(text, end):
        try:
            end = _DECODER.raw_decode(text, named.end())[1]
        except (ValueError, RecursionError):
            end = len(text)
        yield next(filter(None, named.groups())).strip(), text[named.end() : end]


def _from_python(text: str) -> list[Call]:
    """`[add(a=1)]`, which is parsed and never run."""
    calls = []
    try:
        listed: Any = ast.parse(text, mode="eval").body
        for call in listed.elts:
            arguments = {keyword.arg: _literal(keyword.value) for keyword in call.keywords}
            calls.append((ast.unparse(call.func), ast.unparse(call) if call.args else _json(arguments)))
    except (SyntaxError, ValueError, TypeError, AttributeError, RecursionError, MemoryError):
        return []
    return calls


def _literal(node: ast.expr) -> object:
    words = {"true": True, "false": False, "null": None}
    return words[node.id] if isinstance(node, ast.Name) and node.id in words else ast.literal_eval(node)


def _quote(part: re.Match[str]) -> str:
    return _json(part[1]) if part[2] is None else f"{_json(part[2].strip())}:"


def _typed(name: str, written: str, pair: re.Pattern[str], tools: Sequence[ToolSchema]) -> Call:
    """Values without quotes: only the schema says whether 7 is a number."""
    pairs = [found[-2:] for found in pair.findall(written)]
    opened = re.findall(rf"<{_PREFIX}(?:param(?:eter)?[= ]|arg_key>)", written)
    if len(dict(pairs)) != len(opened):
        return name, written  # one was left open or given twice, and the call must not run without it
    if not pairs and written.strip():
        return "", written  # with a name, a template that writes this form would pass as one that we read
    properties: Mapping[str, Any] = next(
        (tool.parameters.get("properties", {}) for tool in tools if tool.name == name), {}
    )
    return name, _json({key: _value(text, properties.get(key)) for key, text in pairs})


def _value(text: str, schema: object) -> object:
    options = schema.get("anyOf", [schema]) if isinstance(schema, Mapping) else []
    kinds = str([option.get("type") for option in options if isinstance(option, Mapping)])
    if "string" in kinds:
        return None if "null" in kinds and text in ("null", "None") else text
    with suppress(ValueError, RecursionError):
        return _DECODER.decode(text)
    return {"True": True, "False": False, "None": None}.get(text.strip(), text)


def _json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)
