"""A model's chat template: what it can show, and messages in the form that it takes."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from hashlib import sha256
from typing import Any

from transformers import PreTrainedTokenizerBase

from scaffold import GeneratorError, Message, Prompt, ToolSchema, split_reasoning
from scaffold.extend import merge_turns

from .call_formats import split_calls
from .markers import Markers

_OPEN_THINK = re.compile(r"<think>\s*\Z")
_THOUGHT = re.compile(r"\s*<think>(.*?)(</think>|\Z)", re.DOTALL)
_PROBE = ToolSchema(
    "probe_tool",
    "Probes.",
    {"type": "object", "properties": {"x": {"type": "string", "description": "Any."}}},
)


class Template:
    """Templates differ in ways that no file declares, so this one is asked to render a few made-up chats."""

    def __init__(self, tokenizer: PreTrainedTokenizerBase) -> None:
        self._tokenizer = tokenizer
        self._source = str(tokenizer.chat_template)  # of all the templates, where there are several
        self.markers = Markers(tokenizer, self._source)

    @cached_property
    def has_tools(self) -> bool:
        """Whether it shows tools and their results, and writes no call in a form that we cannot read."""
        try:
            asking = self.render("Question", "", [_PROBE])
            answered = self.render(_probing("first"), "", [_PROBE])
        except GeneratorError:
            return False
        turn = answered.rpartition("Question")[2].partition("Result")[0]
        # Llama marks a call with nothing: it is the whole reply.
        bare = re.match(r"\{.*\}|\[.*\)\]", turn.removeprefix(asking.rpartition("Question")[2]))
        readings = (split_calls(text, [_PROBE])[1] for text in (turn, bare[0] if bare else ""))
        readable = any(
            name == _PROBE.name and '"first"' in given for calls in readings for name, given in calls
        )
        return _PROBE.name in asking and "Result" in answered and (readable or _PROBE.name not in turn)

    def render(
        self, prompt: Prompt, prefill: str, tools: Sequence[ToolSchema], answer_now: bool = False
    ) -> str:
        """The text that the model continues, for `markers.encode`.

        Args:
            answer_now: Leave no place for reasoning before the answer. A prefill implies it.

        Raises:
            GeneratorError: The template refuses the messages.
        """
        given = [{"role": "user", "content": prompt}] if isinstance(prompt, str) else prompt
        text = self._apply(self._fitted(given), tools)
        if thought := _THOUGHT.match(prefill):  # the model's own reasoning, whose tags are real
            inside, after = (self.markers.escape(part) for part in (thought[1], prefill[thought.end() :]))
            return f"{_OPEN_THINK.sub('', text)}<think>{inside}{thought[2]}{after}"
        if prefill or answer_now:
            if _OPEN_THINK.search(text):
                text += "\n</think>\n\n"
            elif text.endswith("<|start|>assistant") and "<|channel|>final" in self._source:
                text += "<|channel|>final<|message|>"
        return text + str(self.markers.escape(prefill))

    def _apply(self, messages: list[dict[str, Any]], tools: Sequence[ToolSchema]) -> str:
        schemas = [{"type": "function", "function": self.markers.escape(vars(tool))} for tool in tools]
        problem = None
        for chat in _forms(messages):
            try:
                options: dict[str, Any] = {"tools": schemas or None, "add_generation_prompt": True}
                return str(self._tokenizer.apply_chat_template(chat, tokenize=False, **options))
            except Exception as error:  # a template is a program, and may fail in any way
                problem = problem or error
        name = self._tokenizer.name_or_path
        raise GeneratorError(f"The chat template of {name} refused the request: {problem}")

    def _fitted(self, given: Sequence[Message]) -> list[dict[str, Any]]:
        messages = [self._plain(message) for message in given]
        calls = [call for message in messages for call in message.get("tool_calls", ())]
        names = {call["id"]: call["function"]["name"] for call in calls}
        for message in messages:
            if message.get("tool_call_id") in names:
                message.setdefault("name", names[message["tool_call_id"]])
            if (
                "tool_calls" in message and "tool_calls" not in self._source
            ):  # else the model would not see them
                written = (
                    json.dumps(call["function"], ensure_ascii=False) for call in message.pop("tool_calls")
                )
                message["content"] += "".join(f"<tool_call>{call}</tool_call>" for call in written)
        if calls and [each["role"] for each in messages[:2]] == ["system", "user"] and self._loses_system:
            messages[:2] = map(dict, merge_turns([{**messages[0], "role": "user"}, messages[1]]))
        several = any(len(message.get("tool_calls", ())) > 1 for message in messages)
        return _call_by_call(messages) if several and not self._shows_several_calls else messages

    def _plain(self, message: Message) -> dict[str, Any]:
        """A message with text as its content, objects as its calls' arguments, and no marker."""
        content = message.get("content") or ""
        if not isinstance(content, str):
            if any("text" not in part for part in content):
                raise GeneratorError(
                    "A local model reads only text, but a message has a part of another kind"
                )
            content = "".join(part["text"] for part in content)
        plain = {**message, "content": content}
        # Such a template would look for the reasoning itself, but does not find an escaped tag.
        if message["role"] == "assistant" and re.search("</think>|reasoning_content|thinking", self._source):
            answer, reasoning = split_reasoning(content)
            if reasoning or answer != content:
                plain.update(content=answer.lstrip("\n"), reasoning_content=reasoning)
                if not answer.strip():  # gpt-oss refuses to have both
                    plain["thinking"] = reasoning
        if calls := plain.pop("tool_calls", None):
            plain["tool_calls"] = list(map(_plain_call, calls))
        if "tool_call_id" in plain:
            plain["tool_call_id"] = _short_id(plain["tool_call_id"])
        return dict(self.markers.escape(plain))

    @cached_property
    def _loses_system(self) -> bool:
        """Mistral Nemo shows the system message only while the user's message is the last."""
        chat = [{"role": "system", "content": "Directions"}, *_probing("first")]
        with suppress(GeneratorError):
            return "Directions" not in self._apply(list(map(self._plain, chat)), [_PROBE])
        return True

    @cached_property
    def _shows_several_calls(self) -> bool:
        """Llama 3 refuses a second call in a message, and gpt-oss leaves it out."""
        with suppress(GeneratorError):
            return (
                "second"
                in self._apply(list(map(self._plain, _probing("first", "second"))), [_PROBE]).rpartition(
                    "Question"
                )[2]
            )
        return False


def _probing(*values: str) -> list[Message]:
    functions = ({"name": _PROBE.name, "arguments": json.dumps({"x": value})} for value in values)
    calls = [{"id": f"probe000{n}", "type": "function", "function": each} for n, each in enumerate(functions)]
    return [
        {"role": "user", "content": "Question"},
        {"role": "assistant", "content": "", "tool_calls": calls},
        *({"role": "tool", "tool_call_id": call["id"], "content": "Result"} for call in calls),
    ]


def _plain_call(call: Message) -> dict[str, Any]:
    function = dict(call["function"])
    with suppress(ValueError, TypeError):
        function["arguments"] = json.loads(function["arguments"])
    return {**call, "id": _short_id(call.get("id")), "function": function}


def _short_id(given: object) -> str:
    """Mistral's templates refuse any id but one of nine letters and digits."""
    fits = isinstance(given, str) and re.fullmatch("[A-Za-z0-9]{9}", given)
    return str(given) if fits else sha256(ascii(given).encode()).hexdigest()[:9]


def _call_by_call(messages: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Each call in a message of its own, just before its result."""
    ordered: list[dict[str, Any]] = []
    waiting: dict[str, dict[str, Any]] = {}
    for message in messages:
        if calls := message.get("tool_calls"):
            for index, call in enumerate(calls):
                said = {"role": "assistant", "content": ""} if index else message
                waiting[call["id"]] = {**said, "tool_calls": [call]}
            continue
        if asked := waiting.pop(message.get("tool_call_id", ""), None):
            ordered.append(asked)
        ordered.append(message)
    return [*ordered, *waiting.values()]


def _forms(messages: list[dict[str, Any]]) -> Iterator[list[Any]]:
    """The messages as they are, and then as templates take them that refuse that."""
    yield messages
    if any("tool_calls" in message for message in messages):  # DeepSeek's adds the arguments to a string
        yield [_with_text_arguments(message) for message in messages]
    elif any(message["role"] == "user" for message in messages):
        yield list(merge_turns(messages))
        yield list(
            merge_turns({**each, "role": "user"} if each["role"] == "system" else each for each in messages)
        )


def _with_text_arguments(message: dict[str, Any]) -> dict[str, Any]:
    calls = [
        {
            **call,
            "function": {
                **call["function"],
                "arguments": json.dumps(call["function"]["arguments"], ensure_ascii=False),
            },
        }
        for call in message.get("tool_calls", ())
    ]
    return {**message, "tool_calls": calls} if calls else message
