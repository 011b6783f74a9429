"""What every format is read into, and written from."""

from __future__ import annotations

import json
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from ...providers.replies import ending_of
from ...providers.usage import Report
from ...runtime.protocol import Finish, Message, Reply, Request, ToolCall, ToolSchema

Json: TypeAlias = dict[str, Any]

# What reading JSON of the wrong shape raises. The formats do not check each field; their callers catch these.
UNREADABLE = (ValueError, LookupError, TypeError, AttributeError, RecursionError)

_CREDENTIALS = ("authorization", "authorization_token", "headers")


@dataclass
class Question:
    """A request's body, as the runtime needs it.

    Attributes:
        request: With messages in OpenAI's form, and as `max_tokens` the body's own cap on one choice.
        instructions: Messages that the body holds apart from its list, and that a server does not keep.
        choices: How many replies it asks for.
        least: The lowest cap that the provider accepts for it.
        continues: The id under which the server keeps the earlier turns.
        needs_provider: What it asks for that no generator can give.
    """

    request: Request
    instructions: tuple[Message, ...] = ()
    choices: int = 1
    least: int = 1
    continues: str | None = None
    needs_provider: str | None = None

    @property
    def turns(self) -> Sequence[Message]:
        assert not isinstance(self.request.prompt, str)
        return self.request.prompt


@dataclass
class Tokens:
    """A report's totals. `input` includes the parts that were read from the provider's cache or written to it."""

    input: int
    output: int
    cache_read: int = 0
    cache_written: int = 0
    cache_written_for_an_hour: int = 0  # a part of `cache_written`
    cost: float | None = None


@dataclass
class Answer:
    """A reply, or as much of a stream as has come. Of several choices it holds the first.

    Attributes:
        calls: The id, name and arguments of each tool call, by its place in the reply.
        unseen: Other text that was generated, such as further choices.
        unfinished: How many choices have yet to end.
        endings: The provider's reasons for ending them.
        error: What the provider reported in the place of an ending.
    """

    unfinished: int = 1
    id: str | None = None
    text: list[str] = field(default_factory=list)
    reasoning: list[str] = field(default_factory=list)
    unseen: list[str] = field(default_factory=list)
    calls: dict[object, list[str]] = field(default_factory=dict)
    cut: bool = False
    stop: str | None = None
    tokens: Tokens | None = None
    error: object = None
    endings: list[str] = field(default_factory=list)
    report: Report = field(default_factory=Report)

    def end(self, reason: object) -> None:
        if reason := string(reason):
            self.endings.append(reason)
            self.cut |= ending_of(reason) == "cut"

    def read_usage(self, document: Json) -> None:
        self.report.add(document)
        if tokens := self.report.tokens:
            cached = (
                tokens.get("cache_read", 0),
                tokens.get("cache_write", 0),
                tokens.get("cache_write_1h", 0),
            )
            self.tokens = Tokens(tokens["input"], tokens["output"], *cached, self.report.cost)

    @property
    def finish(self) -> Finish:
        return "length" if self.cut else "tool_calls" if self.calls else "stop"

    @property
    def tool_calls(self) -> tuple[ToolCall, ...]:
        return tuple(ToolCall(id, name, "".join(rest)) for id, name, *rest in self.calls.values())

    def pieces(self) -> list[str]:
        """All that the model is seen to have written."""
        written = (piece for call in self.calls.values() for piece in call[1:])
        return [piece for piece in (*self.text, *self.reasoning, *self.unseen, *written) if piece]


class Format(ABC):
    """One provider's API.

    Attributes:
        turns: The body's field that holds the conversation.
        keeps_turns: Whether a request can name an earlier reply in the place of the turns up to it.
        id_prefix: How the id of such a reply starts.
        last_line: What follows the events of a stream.
        caps: The fields that cap the output.
    """

    provider = "openai"
    turns = "messages"
    keeps_turns = False
    id_prefix = "resp_"
    last_line = ""
    caps: tuple[str, ...]

    @abstractmethod
    def read_request(self, body: Json) -> Question: ...

    @abstractmethod
    def read_messages(self, items: Iterable[Json]) -> list[Message]:
        """A body's list of turns as messages in OpenAI's form."""

    @abstractmethod
    def read_reply(self, document: Json, answer: Answer) -> None: ...

    @abstractmethod
    def read_event(self, event: Json, answer: Answer) -> None: ...

    @abstractmethod
    def write_reply(self, reply: Reply, id: str, body: Json) -> Json:
        """A generator's reply, as the provider would have given it for `body`."""

    @abstractmethod
    def write_opening(self, id: str, body: Json, has_text: bool) -> Iterator[Json]:
        """The events of a stream that come before any text."""

    @abstractmethod
    def write_text(self, piece: str, id: str, body: Json) -> Json: ...

    @abstractmethod
    def write_closing(self, reply: Reply, id: str, body: Json) -> Iterator[Json]:
        """The events of a stream that come after all of its text."""

    @abstractmethod
    def write_tool(self, tool: ToolSchema) -> Json: ...

    def encode(self, event: Json, number: int) -> str:
        return f"event: {event['type']}\ndata: {json.dumps(event)}\n\n"

    def prefill(self, messages: Sequence[Message]) -> str:
        """The start of the answer, if that is what the last message is."""
        return ""

    def read_by_the_model(self, items: list[Json]) -> list[Json]:
        """The turns from the first that the server does not drop."""
        return items

    def own_cap(self, body: Json) -> int | None:
        caps = [whole(body, name) for name in self.caps if body.get(name) is not None]
        # Local servers take -1 for no cap. Of two fields, a server may heed either.
        return max(*caps, 1) if caps and min(caps) >= 0 else None

    def cap_fields(self, body: Json, host: str) -> list[str]:
        """Where a cap goes in this body."""
        return [name for name in self.caps if body.get(name) is not None] or [self.cap_field(body, host)]

    def cap_field(self, body: Json, host: str) -> str:
        return self.caps[0]

    def usage_fields(self, body: Json) -> Json:
        """What this body lacks for its stream to report its usage."""
        return {}


def whole(body: Json, name: str, default: int | None = None) -> int:
    value = default if body.get(name) is None else body[name]
    if type(value) is not int:
        raise ValueError(f"{name} is not a whole number")
    return value


def listed(body: Json, name: str) -> list[Json]:
    if not isinstance(body.get(name), list):
        raise ValueError(f"it has no list of {name}")
    return body[name]  # type: ignore[no-any-return]


def string(value: object) -> str:
    if value is not None and not isinstance(value, str):
        raise ValueError(f"{value!r:.40} is not text")
    return value or ""


def compact(value: object) -> str:
    return json.dumps(value, ensure_ascii=False, separators=(",", ":"))


def text_part(text: str) -> Json:
    return {"type": "text", "text": string(text)}


def content_of(parts: list[Json]) -> str | list[Json]:
    """Plain text where that is all there is, which every chat template takes."""
    if all(part["type"] == "text" for part in parts):
        return "\n".join(part["text"] for part in parts)
    return parts


def call_of(id: str, name: str, arguments: str) -> Json:
    return {"id": id, "type": "function", "function": {"name": name, "arguments": arguments}}


def schemas_of(tools: Iterable[Json], parameters: str) -> tuple[tuple[ToolSchema, ...], str | None]:
    """The tools' schemas, and the name of one that is not a function. Such a one counts as its whole definition."""
    schemas, other = [], None
    for tool in tools:
        if {"name", parameters} <= tool.keys() or tool.get("type", "function") == "function":
            fields: Mapping[str, Any] = tool.get(parameters) or {"type": "object", "properties": {}}
            schemas.append(ToolSchema(tool["name"], tool.get("description") or "", fields))
        else:
            other = f"the tool {tool['type']}"
            schemas.append(ToolSchema(tool.get("name") or tool["type"], "", without_credentials(tool)))
    return tuple(schemas), other


def without_credentials(definition: Json) -> Json:
    """An MCP server that the provider is to call, without what lets it in. Records must not hold that."""
    return {name: value for name, value in definition.items() if name not in _CREDENTIALS}


def stops_of(stop: str | list[str] | None) -> tuple[str, ...]:
    return tuple(filter(None, map(string, [stop] if isinstance(stop, str) else stop or ())))


def schema_of(wanted: Json | None) -> Json | None:
    """The schema that a `response_format`, or the like, asks for."""
    if not wanted or wanted.get("type") == "text":
        return None
    return wanted.get("json_schema", wanted).get("schema") or {"type": "object"}
