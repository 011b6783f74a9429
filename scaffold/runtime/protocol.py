"""What passes between the runtime and a generator."""

from __future__ import annotations

import json
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import field
from typing import Any, Literal, Protocol, TypeAlias

from .frame import Frame
from .frozen import frozen
from .messages import Message as Message
from .messages import Prompt as Prompt
from .messages import as_text
from .reasoning import reasoning_of, split_reasoning

Finish: TypeAlias = Literal["stop", "length", "tool_calls"]

Reasoning: TypeAlias = Literal["off", "low", "medium", "high"]
REASONING_LEVELS = "off", "low", "medium", "high"


@frozen
class ToolSchema:
    """A tool as a model sees it. `parameters` is the JSON Schema of an object."""

    name: str
    description: str
    parameters: Mapping[str, Any]


@frozen
class ToolCall:
    """A model's request for a tool.

    Attributes:
        arguments: The JSON text as written, which may be broken.
        extra: JSON fields that belong to the call when it is sent back, such as a provider's signature.
    """

    id: str
    name: str
    arguments: str
    extra: Mapping[str, Any] | None = None


@frozen
class ToolResult:
    """What a tool gave, as text; or, with `is_error`, why it gave nothing.

    `images` are data URLs. `is_json` says that `content` is the JSON of a value that was not text. `details` is JSON
    for the journal and the page, which the model is not shown. Those two take no part in comparisons.
    """

    content: str
    is_error: bool = False
    images: tuple[str, ...] = ()
    is_json: bool = field(default=False, compare=False)
    details: Mapping[str, Any] | None = field(default=None, compare=False, repr=False)


@frozen
class Usage:
    """What one request used.

    Attributes:
        cost: US dollars. With None, the runtime works it out from the generator's `price`, if it has one.
        cached_tokens: The part of `input_tokens` that came from a cache.
        estimated: True if the generator did not report these figures, as for a cancelled request.
    """

    input_tokens: int = 0
    output_tokens: int = 0
    cost: float | None = None
    cached_tokens: int = 0
    estimated: bool = False

    def __add__(self, other: Usage) -> Usage:
        costs = [cost for cost in (self.cost, other.cost) if cost is not None]
        return Usage(
            self.input_tokens + other.input_tokens,
            self.output_tokens + other.output_tokens,
            sum(costs) if costs else None,
            self.cached_tokens + other.cached_tokens,
            self.estimated or other.estimated,
        )


@frozen
class Request:
    """One request to a generator. Later versions may add fields.

    Attributes:
        prompt: Text, or chat messages.
        prefill: The start of the answer. The reply continues it and does not repeat it.
        stop: Strings that end the reply. The runtime scans for them too, so a generator may ignore them.
        max_tokens: The most tokens to generate, already cut to the bound and the budgets; None for no limit.
        temperature: None for the generator's default.
        seed: None for the generator's default.
        tools: What the model may call.
        frame: The frame that asks; None outside a run.
        on_text: Call it on the event loop with each piece of new text. None if nobody listens: do not stream.
        schema: The JSON Schema that the reply must match, or None. Constrain the decoding to it if you can;
            the runtime validates in any case.
        top_p: None for the generator's default.
        tool_choice: "auto", "required", "none" or a tool's name; None for the generator's default.
        reasoning: How much the model is to think before it answers; None for the model's default.
        logprobs: Whether the reply must have its `logprobs`.
        options: Only for a generator whose `chooses` is true. Reply with the likeliest of these texts, and with
            the log-probability of each as `logprobs`.
        on_reasoning: Like `on_text`, for reasoning that is no part of the reply's text.
    """

    prompt: Prompt
    prefill: str = ""
    stop: tuple[str, ...] = ()
    max_tokens: int | None = None
    temperature: float | None = None
    seed: int | None = None
    tools: tuple[ToolSchema, ...] = ()
    frame: Frame | None = None
    on_text: Callable[[str], None] | None = None
    schema: Mapping[str, Any] | None = None
    top_p: float | None = None
    tool_choice: str | None = None
    reasoning: Reasoning | None = None
    logprobs: bool = False
    options: tuple[str, ...] = ()
    on_reasoning: Callable[[str], None] | None = None

    @property
    def text(self) -> str:
        """The prompt and the prefill as one text, with messages as `role: content` lines."""
        return self.prompt + self.prefill if type(self.prompt) is str else as_text(self.prompt, self.prefill)


@frozen
class Reply:
    """A generator's answer. Later versions may add fields.

    Attributes:
        text: The new text.
        finish: "length" if it was cut short, "tool_calls" if it waits for tools, else "stop".
        stop: The stop string that ended it, if known.
        usage: With None, the runtime counts the tokens and enforces `max_tokens` itself.
        tool_calls: The tools that the model asks for.
        extra: JSON fields that belong in the assistant's message, such as signed reasoning blocks.
        raw: The provider's own reply as JSON fields, for a caller that reads it itself, as a metered client does.
        logprobs: Each generated token with its natural log-probability, if the request asks for them.
        token_ids: The id of each token in `logprobs`, if the generator knows them.
    """

    text: str
    finish: Finish = "stop"
    stop: str | None = None
    usage: Usage | None = None
    tool_calls: tuple[ToolCall, ...] = ()
    extra: Mapping[str, Any] | None = None
    raw: Mapping[str, Any] | None = None
    logprobs: tuple[tuple[str, float], ...] | None = None
    token_ids: tuple[int, ...] | None = None


class Generator(Protocol):
    """Anything that answers requests. `docs/extending.md` lists the optional attributes."""

    async def generate(self, request: Request, /) -> Reply: ...


TextFunction: TypeAlias = Callable[[str], str] | Callable[[str], Awaitable[str]]


class Text(str):
    """What `gen` gives: the new text alone, without the stop string."""

    __slots__ = ("_split", "reply")
    reply: Reply
    _split: tuple[str, str]

    def __reduce__(self) -> tuple[Any, ...]:
        return Text, (str(self),), (None, {"reply": self.reply})

    @property
    def answer(self) -> str:
        """The text without the reasoning that it starts with, if any."""
        return self._parts()[0]

    @property
    def reasoning(self) -> str:
        """What the model thought first, whether it came in the text or beside it; "" if it shows none."""
        return (self._parts()[1] or reasoning_of(self.reply.extra or {})).strip()

    def _parts(self) -> tuple[str, str]:
        if not hasattr(self, "_split"):
            self._split = split_reasoning(str(self))
        return self._split

    @property
    def stop(self) -> str | None:
        """The stop string that matched; None where none did or the provider does not say."""
        return self.reply.stop

    @property
    def truncated(self) -> bool:
        """Whether the caller's own `max_tokens` cut it short."""
        return self.reply.finish == "length"

    @property
    def usage(self) -> Usage:
        return self.reply.usage or Usage()

    @property
    def tool_calls(self) -> tuple[ToolCall, ...]:
        return self.reply.tool_calls

    @property
    def logprobs(self) -> tuple[tuple[str, float], ...] | None:
        """Each generated token with its natural log-probability; None unless `gen` asked for them."""
        return self.reply.logprobs

    @property
    def token_ids(self) -> tuple[int, ...] | None:
        """The id of each token in `logprobs`; None without those, or if the provider does not say."""
        return self.reply.token_ids

    @property
    def message(self) -> dict[str, Any]:
        """The reply as a chat message for the next request, with its tool calls and reasoning blocks."""
        message: dict[str, Any] = {**(self.reply.extra or {}), "role": "assistant", "content": str(self)}
        if self.tool_calls:
            message["tool_calls"] = [
                {
                    **(call.extra or {}),
                    "id": call.id,
                    "type": "function",
                    "function": {"name": call.name, "arguments": call.arguments},
                }
                for call in self.tool_calls
            ]
        return message


def check_reasoning(level: object) -> None:
    if level is not None and level not in REASONING_LEVELS:
        raise ValueError(f"reasoning is one of {', '.join(REASONING_LEVELS)}; got {level!r}")


def tools_as_text(tools: Sequence[ToolSchema]) -> str:
    """Tool schemas as they count against the bound."""
    return "".join(json.dumps(vars(tool), separators=(",", ":"), ensure_ascii=False) for tool in tools)
