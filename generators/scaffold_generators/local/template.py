"""A model's chat template: what it can show, and messages in the form that it takes."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from hashlib import sha256
from itertools import groupby, takewhile
from operator import eq
from typing import Any, TypeAlias

from transformers import PreTrainedTokenizerBase

from scaffold import GeneratorError, Message, Prompt, Request, ToolSchema, split_reasoning
from scaffold.extend import Reasoning, as_messages, merge_turns, parts_of, split_calls, text_of

Chat: TypeAlias = list[dict[str, Any]]

_OPEN_THINK = re.compile(r"<think>\s*\Z")
_THOUGHT = re.compile(r"\s*<think>(.*?)(</think>|\Z)", re.DOTALL)
_SHAPES = 256
_PROBE = ToolSchema(
    "probe_tool",
    "Probes.",
    {"type": "object", "properties": {"x": {"type": "string", "description": "Any text."}}},
)
_BREAK = "\ufdd0"  # Unicode sets this aside for a program's own use
_SPELLED = "\\ufdd0"  # as `repr` and JSON write it, where a template prints a whole tool
# SmolLM3's template takes these switches out of a text, also from the middle of a word such as `</think>`.
_IN_A_WORD = r"(?<=\S)/(?=(?:no_)?think)|/(?=(?:no_)?think\w)"


class Markers:
    """A tokenizer's special tokens, and the added ones that its chat template writes.

    `escape` puts a break inside each one, and `encode` reads the text on each side of a break by itself. The
    option `sanitize_control_tokens` of transformers does the like, but not for a prefill or a dict's keys.
    """

    def __init__(self, tokenizer: PreTrainedTokenizerBase, template: str) -> None:
        tokens = tokenizer.added_tokens_decoder.values()
        markers = [token.content for token in tokens if token.special or token.content in template]
        rests: dict[str, list[str]] = {}
        for marker in (*markers, _SPELLED):
            if len(marker) > 1 and not marker.isspace():
                rests.setdefault(re.escape(marker[0]), []).append(re.escape(marker[1:]))
        # Only the first character is taken, so markers that overlap are all found.
        starts = [f"{first}(?={'|'.join(rest)})" for first, rest in rests.items()]
        self._starts = re.compile("|".join([*starts, _IN_A_WORD] if "/no_think" in template else starts))

    def escape(self, value: Any) -> Any:
        """Text, or a structure of texts, in which no marker is whole."""
        if isinstance(value, str):
            return self._starts.sub(rf"\g<0>{_BREAK}", value.replace(_BREAK, "\ufffd"))
        if isinstance(value, Mapping):
            return {self.escape(key): self.escape(item) for key, item in value.items()}
        return [self.escape(item) for item in value] if isinstance(value, list | tuple) else value

    @staticmethod
    def encode(text: str, encode: Callable[[str], list[int]]) -> list[int]:
        first, *others = text.replace(_SPELLED, _BREAK).split(_BREAK)
        ids = encode(first)
        # SentencePiece puts a space before a text. A line break that is then dropped takes it.
        lead = encode("\n") if others else []
        for piece in others:
            led = encode("\n" + piece)
            ids += led[len(lead) :] if led[: len(lead)] == lead else encode(piece)
        return ids


class Template:
    """Templates differ in ways that no file declares, so this one is asked to render made-up chats.

    Many skip in silence what they have no place for. Each message must come through, or the request is refused.
    """

    def __init__(self, tokenizer: PreTrainedTokenizerBase) -> None:
        self._tokenizer = tokenizer
        self._source = str(tokenizer.chat_template)  # of all the templates, where there are several
        self.markers = Markers(tokenizer, self._source)
        self._whole: dict[object, bool] = {}  # by the shape of a chat

    def reads(self, variable: str) -> bool:
        return re.search(rf"\b{re.escape(variable)}\b", self._source) is not None

    @cached_property
    def has_tools(self) -> bool:
        """Whether it shows tools with their descriptions and results, and writes calls in a form that we read."""
        try:
            asking = self.render("Question", "", [_PROBE])
            answered = self._apply(self._fitted(_probing("first")), [_PROBE], {}, fold=False)
        except GeneratorError:
            return False
        turn = answered.rpartition("Question")[2].partition("Result")[0]
        # Llama marks a call with nothing: it is the whole reply.
        bare = re.match(r"\{.*\}|\[.*\)\]", turn.removeprefix(asking.rpartition("Question")[2]))
        readings = (split_calls(text, [_PROBE])[1] for text in (turn, bare[0] if bare else ""))
        readable = any(
            name == _PROBE.name and '"first"' in given for calls in readings for name, given in calls
        )
        described = all(text in asking for text in (_PROBE.name, "Probes.", "Any text."))
        return described and "Result" in answered and (readable or _PROBE.name not in turn)

    def render(
        self,
        prompt: Prompt,
        prefill: str,
        tools: Sequence[ToolSchema],
        answer_now: bool = False,
        reasoning: Reasoning | None = None,
        arguments: Mapping[str, Any] | None = None,
    ) -> str:
        """The text that the model continues, for `markers.encode`.

        Args:
            answer_now: Leave no place for reasoning before the answer. A prefill implies it.
            arguments: Variables for the template. Those that `reasoning` sets come first.

        Raises:
            GeneratorError: The template refuses the messages.
        """
        text = self._apply(
            self._fitted(as_messages(prompt)), tools, {**(arguments or {}), **_switches(reasoning)}
        )
        if thought := _THOUGHT.match(prefill):  # the model's own reasoning, whose tags are real
            inside, after = (self.markers.escape(part) for part in (thought[1], prefill[thought.end() :]))
            return f"{_OPEN_THINK.sub('', text)}<think>{inside}{thought[2]}{after}"
        answer_now = answer_now or bool(prefill)
        if _OPEN_THINK.search(text) and (answer_now or reasoning == "off"):
            text += "\n</think>\n\n"
        elif text.endswith("<|start|>assistant") and "<|channel|>final" in self._source:
            direct = answer_now or (reasoning == "off" and not tools)  # a call has another channel
            text += "<|channel|>final<|message|>" * direct
        return text + str(self.markers.escape(prefill))

    def turn(
        self, reply: Message, tools: Sequence[ToolSchema], encode: Callable[[str], list[int]]
    ) -> list[int]:
        """The ids that a model writes for `reply`: what the template adds for it, with its mark of a turn's end."""
        question = {"role": "user", "content": "Question"}
        asking = self.render([question], "", tools)
        whole = self._apply(self._fitted([question, reply]), tools, {}, fold=False, asking=False).rstrip()
        before, after = (self.markers.encode(text, encode) for text in (asking, whole))
        shared = sum(1 for _ in takewhile(bool, map(eq, before, after)))
        left_open = _OPEN_THINK.search(asking) and "</think>" not in whole.partition("Question")[2]
        return (encode("\n</think>\n\n") if left_open else []) + after[shared:]

    def _apply(
        self,
        messages: Chat,
        tools: Sequence[ToolSchema],
        arguments: Mapping[str, Any],
        fold: bool = True,
        asking: bool = True,
    ) -> str:
        """The first form of the messages that the template takes, and of which it leaves nothing out."""
        schemas = [{"type": "function", "function": self.markers.escape(vars(tool))} for tool in tools]
        options = {**arguments, "tools": schemas or None, "add_generation_prompt": asking, "tokenize": False}
        problem, takes_any = None, False
        for chat in _forms(messages, fold):
            try:
                text = str(self._tokenizer.apply_chat_template(chat, **options))
                if self._shows_all(chat, options):
                    return text
                takes_any = True
            except Exception as error:  # a template is a program, and may fail in any way
                problem = problem or error
        if takes_any and fold and [each["role"] for each in messages] != ["user"]:
            return self._apply([{"role": "user", "content": Request(messages).text}], tools, arguments)
        name = self._tokenizer.name_or_path
        raise GeneratorError(
            f"The chat template of {name} refused the request: {problem or 'it leaves a message out'}"
        )

    def _shows_all(self, chat: Chat, options: Mapping[str, Any]) -> bool:
        """Tried with made-up texts, since a template may quote or trim the real ones.

        The text beside a call is not looked for: to gpt-oss it is reasoning, which old turns lose by design.
        """
        places = [place for place, each in enumerate(chat) if each["content"] and "tool_calls" not in each]
        shape = *(each["role"] for each in chat), *places, options["tools"] is None
        if (whole := self._whole.get(shape)) is None:
            texts = {place: f"Message{place}Text" for place in places}
            probe = [{**each, "content": texts.get(place, "")} for place, each in enumerate(chat)]
            shown = set(
                re.findall(r"Message\d+Text", str(self._tokenizer.apply_chat_template(probe, **options)))
            )
            if len(self._whole) >= _SHAPES:
                self._whole.clear()
            whole = self._whole[shape] = shown >= set(texts.values())
        return whole

    def _fitted(self, given: Sequence[Message]) -> Chat:
        messages = [self._plain(message) for message in given]
        calls = [call for message in messages for call in message.get("tool_calls", ())]
        names = {call["id"]: call["function"]["name"] for call in calls}
        for message in messages:
            if message.get("tool_call_id") in names:
                message.setdefault("name", names[message["tool_call_id"]])
            if message["role"] == "tool" and self._results_pass_for_the_user:
                message["content"] = f"<tool_response>\n{message['content']}\n</tool_response>"
            if "tool_calls" in message and "tool_calls" not in self._source:  # it would drop them
                written = (
                    json.dumps(call["function"], ensure_ascii=False) for call in message.pop("tool_calls")
                )
                message["content"] += "".join(f"<tool_call>{call}</tool_call>" for call in written)
        several = any(len(message.get("tool_calls", ())) > 1 for message in messages)
        return _call_by_call(messages) if several and not self._shows_several_calls else messages

    def _plain(self, message: Message) -> dict[str, Any]:
        """A message with text as its content, objects as its calls' arguments, and no marker."""
        if any("text" not in part for part in parts_of(message)):
            raise GeneratorError("A local model reads only text, but a message has a part of another kind")
        content = text_of(message)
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
    def _results_pass_for_the_user(self) -> bool:
        """SmolLM3's does not mark a tool's result, and its model then takes that for a new question."""
        *before, result = map(self._plain, _probing("first"))
        with suppress(GeneratorError):
            chats = [*before, result], [*before, {"role": "user", "content": result["content"]}]
            return len({self._apply(chat, [_PROBE], {}, fold=False) for chat in chats}) == 1
        return False

    @cached_property
    def _shows_several_calls(self) -> bool:
        """Llama 3 refuses a second call in a message, and gpt-oss leaves it out."""
        with suppress(GeneratorError):
            chat = list(map(self._plain, _probing("first", "second")))
            return "second" in self._apply(chat, [_PROBE], {}, fold=False).rpartition("Question")[2]
        return False


def _switches(reasoning: Reasoning | None) -> dict[str, object]:
    """The variables by which the model families set reasoning. A template ignores those of the others."""
    if reasoning is None:
        return {}
    on = reasoning != "off"
    return {"enable_thinking": on, "thinking": on, "reasoning_effort": reasoning if on else "low"}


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


def _call_by_call(messages: Chat) -> Chat:
    """Each call in a message of its own, just before its result."""
    ordered: Chat = []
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


def _forms(messages: Chat, fold: bool) -> Iterator[Chat]:
    """The messages as they are; and with `fold`, in ever fewer roles, for templates that lack some."""
    for chat in _foldings(messages) if fold else [messages]:
        yield chat
        if any("tool_calls" in message for message in chat):  # DeepSeek's adds the arguments to a string
            yield list(map(_with_text_arguments, chat))


def _foldings(messages: Chat) -> Iterator[Chat]:
    yield messages
    chat = _merged([{**each, "role": "system"} if each["role"] == "developer" else each for each in messages])
    yield chat
    if all(each["role"] != "user" for each in chat):
        return
    yield _merged(chat[:1] + _as_user(chat[1:], but=("assistant", "tool")))
    yield _merged(_as_user(chat, but=("assistant", "tool")))
    yield _merged(_as_user(chat, but=("assistant",)))


def _as_user(messages: Chat, but: tuple[str, ...]) -> Chat:
    return [
        each if each["role"] in but else {"role": "user", "content": each["content"]} for each in messages
    ]


def _merged(messages: Chat) -> Chat:
    """With neighbours of one role joined, except those that make calls."""
    runs = groupby(messages, lambda each: "tool_calls" in each)
    return [dict(each) for calling, run in runs for each in (run if calling else merge_turns(run))]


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
