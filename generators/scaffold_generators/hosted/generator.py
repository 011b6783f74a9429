"""`Hosted`: one attempt at a request. The runtime retries, so that every attempt is budgeted and counted."""

from __future__ import annotations

import hashlib
import json
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import litellm
from litellm.exceptions import Timeout, UnsupportedParamsError

from scaffold import GeneratorError, Prompt, Reply, Request, ToolSchema, Usage, find_stop
from scaffold.extend import redact

from . import exchange, failures, loop
from .catalog import credentials, look_up
from .dialect import Call, Dialect
from .exchange import Answer
from .text import LiveText, ends_in_reasoning, split_reasoning, without_repeat

_NOT_OPTIONS = {
    "messages": "pass messages to gen()",
    "stop": "pass stop to gen()",
    "tools": "pass tools to gen()",
    "n": "call gen() once for each sample",
    "stream": "it streams when someone listens",
    "fallbacks": "use scaffold.fallback, whose requests are budgeted",
}
# LiteLLM reports all of these as a normal ending.
_BROKEN = ("abort", "error", "insufficient_system_resource", "malformed", "unexpected_tool", "too_many_tool")


class Hosted:
    """A model behind an API, by its LiteLLM name, such as `anthropic/claude-haiku-4-5`.

    Args:
        model: `PROVIDER/MODEL`. For a server of your own, `openai/NAME` or `hosted_vllm/NAME` with `api_base`.
        retries: How many more attempts may follow a passing failure or a refused option.
        window: The context window in tokens. None takes it from LiteLLM's map, if the model is listed.
        prefill: Whether the provider continues an assistant's message. None takes it from the map.
        **litellm_options: For `litellm.acompletion`: `api_base`, `api_key`, `timeout` (seconds) and so on.
            `max_tokens` caps every reply, and `input_cost_per_token` with `output_cost_per_token` (US
            dollars) sets the price.

    Raises:
        GeneratorError: The name belongs to no provider. A missing key is reported at the first request.
    """

    hosted = True

    def __init__(
        self,
        model: str,
        *,
        retries: int = 3,
        window: int | None = None,
        prefill: bool | None = None,
        **litellm_options: Any,
    ) -> None:
        _restore_filters()
        options = _checked(litellm_options)
        self._listing = listing = look_up(model, options)
        self.name = redact(model)
        self.provider = listing.provider
        self.retries: int = options.pop("num_retries", options.pop("max_retries", retries))
        self.window = listing.window if window is None else window
        cap = options.pop("max_tokens", options.pop("max_completion_tokens", listing.max_output_tokens))
        self.max_output_tokens: int | None = cap
        for name, least in (("retries", 0), ("window", 1), ("max_output_tokens", 1)):
            if (value := getattr(self, name)) is not None and (type(value) is not int or value < least):
                raise ValueError(f"{name} must be a whole number, {least} or more; got {value!r}")
        self._own_price = _pop_price(options)  # LiteLLM would apply it to every user of the model's name
        self.price = self._own_price or listing.price
        self.fingerprint = _fingerprint(self.name, options)
        self._dialect = Dialect(listing, options, prefill)
        self.count_tokens("Load the tokenizer now, and not on the event loop.")

    def __repr__(self) -> str:
        return f"Hosted({self.name!r})"

    def count_tokens(self, text: str) -> int:
        """Exact for OpenAI's models, and an estimate for the others."""
        return litellm.utils.token_counter(self._listing.route, text=text) if text else 0

    def count_prompt(self, prompt: Prompt, prefill: str = "", tools: tuple[ToolSchema, ...] = ()) -> int:
        """The tokens of a request's text, with a few for the marks around each message."""
        messages = self._dialect.messages(prompt, prefill)
        schemas = "".join(json.dumps(vars(tool), default=dict, ensure_ascii=False) for tool in tools)
        return self.count_tokens(Request(messages).text + schemas) + 2 * len(messages) + 3

    async def generate(self, request: Request) -> Reply:
        """Send one HTTP request. Raises `GeneratorError`, which says whether another attempt may help."""
        _restore_filters()
        outcome = await loop.run(partial(self._attempt, request), request.on_text)
        if isinstance(outcome, GeneratorError):
            raise outcome  # from here, so that it has no cause: LiteLLM's exceptions hold keys
        return outcome

    async def _attempt(self, request: Request, sink: loop.Sink) -> Reply | GeneratorError:
        call = self._dialect.call(request, self._max_tokens(request))
        call.arguments.update(credentials(self._listing, call.arguments))
        live = LiveText(sink, request, call.repeated)
        try:
            answer = await (
                exchange.streamed(call, live) if "stream" in call.features else exchange.whole(call)
            )
        except Exception as error:
            refused = failures.may_be_refusal(error) and self._dialect.learn(call, str(error))
            if refused and isinstance(error, UnsupportedParamsError):  # LiteLLM's own; nothing was sent
                return await self._attempt(request, sink)
            failure = failures.explain(error, self.name, self._dialect.options)
            if refused:
                failure.retryable, failure.retry_after = True, 0
            if isinstance(error, Timeout) or live.content or live.reasoning:  # the provider may bill these
                failure.usage = self._usage(request, Answer(live.reasoning + live.content))
            return failure
        outcome = self._judge(request, call, answer)
        if isinstance(outcome, Reply):
            live.settle(outcome.text)
        return outcome

    def _max_tokens(self, request: Request) -> int | None:
        most = min(filter(None, (request.max_tokens, self.max_output_tokens)), default=None)
        if most is None or self.window is None or self.window != self._listing.window:
            return most
        # Our count is an estimate, and a provider refuses a request that passes its window by one token.
        fills_window = self.count_prompt(request.prompt, request.prefill, request.tools) + most >= self.window
        return None if fills_window else most

    def _judge(self, request: Request, call: Call, answer: Answer) -> Reply | GeneratorError:
        usage = self._usage(request, answer)
        if answer.refusal or answer.finish == "content_filter":
            why = failures.detail(answer.refusal or answer.native_finish, self._dialect.options)
            return GeneratorError(f"{self.name} declined to answer: {why}", usage=usage)
        if any(word in answer.native_finish for word in _BROKEN):
            message = f"{self.name} broke off its reply ({answer.native_finish})"
            return GeneratorError(message, retryable=True, usage=usage)

        text, reasoning = split_reasoning(
            answer.content, answer.extra.get("reasoning_content", ""), request.stop
        )
        text = without_repeat(text, call.repeated)
        extra = ({**answer.extra, "reasoning_content": reasoning} if reasoning else answer.extra) or None
        if found := find_stop(text, request.stop, request.prefill):
            return Reply(text[: found[0]], "stop", found[1], usage, extra=extra)
        if answer.finish == "length":
            return Reply(text, "length", None, usage, answer.tool_calls, extra)
        if answer.tool_calls:
            return Reply(text, "tool_calls", None, usage, answer.tool_calls, extra)

        stopped = "stop" in call.features
        if stopped and (ends_in_reasoning(answer.content, request) or (reasoning and not text.strip())):
            self._dialect.drop("stop")
            message = f"{self.name} stopped inside its reasoning"
            return GeneratorError(message, retryable=True, retry_after=0, usage=usage)
        stop = str(answer.stop) if answer.stop in request.stop else None
        if text.strip() or stop:
            return Reply(text, "stop", stop, usage, extra=extra)
        if stopped:
            # At the very start, or in reasoning that we do not see? Only a reply without stops tells.
            self._dialect.drop_stops_for(request)
        message = f"{self.name} gave an empty reply"
        return GeneratorError(message, retryable=True, retry_after=0 if stopped else None, usage=usage)

    def _usage(self, request: Request, answer: Answer) -> Usage:
        usage = answer.usage
        if usage is None:
            calls = "".join(call.name + call.arguments for call in answer.tool_calls)
            usage = Usage(
                self.count_prompt(request.prompt, request.prefill, request.tools),
                self.count_tokens(answer.extra.get("reasoning_content", "") + answer.content + calls),
                estimated=True,
            )
        if self.price is None or (usage.cost is not None and self._own_price is None):
            return usage
        return replace(usage, cost=usage.input_tokens * self.price[0] + usage.output_tokens * self.price[1])


def _restore_filters() -> None:
    """LiteLLM mutes its own pydantic warnings once. Where pytest or the like undoes that, they fail requests."""
    warnings.filterwarnings("ignore", ".*(`ReadOnly` qualifier|'model_\\w+' attribute on the instance)")


def _checked(given: dict[str, Any]) -> dict[str, Any]:
    options = {name: value for name, value in given.items() if value is not None}
    for name in options.keys() & _NOT_OPTIONS.keys():
        raise TypeError(f"Hosted does not take {name}: {_NOT_OPTIONS[name]}")
    if "base_url" in options:
        options.setdefault("api_base", options.pop("base_url"))
    return options


def _pop_price(options: dict[str, Any]) -> tuple[float, float] | None:
    rates = options.pop("input_cost_per_token", None), options.pop("output_cost_per_token", None)
    if rates == (None, None):
        return None
    if not all(isinstance(rate, int | float) and rate >= 0 for rate in rates):
        raise ValueError(f"Give both input_cost_per_token and output_cost_per_token, 0 or more; got {rates}")
    return rates


def _fingerprint(name: str, options: dict[str, Any]) -> str:
    """What a journal knows this generator by. A new key, address or time-out does not change its answers."""
    shaping = {
        option: value
        for option, value in options.items()
        if option not in ("api_base", "timeout") and not failures.SECRET_OPTION.search(option)
    }
    written = json.dumps(shaping, sort_keys=True, default=lambda value: type(value).__name__)
    return f"{name}#{hashlib.sha256(written.encode()).hexdigest()[:16]}" if shaping else name
