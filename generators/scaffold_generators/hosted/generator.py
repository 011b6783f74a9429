"""`Hosted`: one attempt at a request. The runtime retries, so that every attempt is budgeted and counted."""

from __future__ import annotations

import json
import os
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any
from urllib.parse import urlsplit

import litellm
from litellm.exceptions import UnsupportedParamsError

from scaffold import FrameOverflow, GeneratorError, Prompt, Reply, Request, ToolSchema, Usage
from scaffold.extend import (
    Allowed,
    Billing,
    Quote,
    Reasoning,
    TokenEstimator,
    Unknown,
    as_messages,
    count_messages,
    cut_prompt,
    prompt_tools,
    read_prompted,
    redact,
    remembering,
    warn_once,
)

from . import exchange, failures, loop, servers
from .catalog import address_of, credentials, look_up
from .dialect import Call, Dialect
from .messages import encodable
from .options import SAMPLING, body_fields, checked, fingerprint, pop_price
from .replies import Answer, LiveText, judge

Failure = GeneratorError | FrameOverflow


class Hosted:
    """A model behind an API, by its LiteLLM name, such as `anthropic/claude-haiku-4-5`.

    Args:
        model: `PROVIDER/MODEL`. For a server of your own, `openai/NAME` or `hosted_vllm/NAME` with `api_base`.
        retries: How many more attempts may follow a passing failure.
        window: The context window in tokens. None takes it from LiteLLM's map, if the model is listed.
        prefill: Whether the provider continues an assistant's message. None takes it from the map.
        native_tools: Whether the server takes tools. With False they are put in the prompt; None finds out.
        allow: Options, fields and endings that may pass although we do not know them, by the names that errors give.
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
        native_tools: bool | None = None,
        allow: Iterable[str] = (),
        **litellm_options: Any,
    ) -> None:
        _restore_filters()
        options = checked(litellm_options)
        self._listing = listing = look_up(model, options)
        own_price = pop_price(options)  # LiteLLM would apply it to every user of the model's name
        self.profile = profile = listing.profile.priced(*own_price) if own_price else listing.profile
        self.name = redact(model)
        self.provider = listing.provider
        self.retries: int = options.pop("num_retries", options.pop("max_retries", retries))
        window = options.get("num_ctx") if window is None else window
        self.window = profile.window if window is None else window
        self.max_input_tokens = profile.max_input_tokens if window is None else None
        self.vision = profile.vision
        self.address = address_of(listing, options)
        self.defaults = {name: options[name] for name in SAMPLING if name in options}
        cap = options.pop("max_tokens", options.pop("max_completion_tokens", profile.max_output_tokens))
        self.max_output_tokens: int | None = cap
        for name, least in (("retries", 0), ("window", 1), ("max_output_tokens", 1)):
            if (value := getattr(self, name)) is not None and (type(value) is not int or value < least):
                raise ValueError(f"{name} must be a whole number, {least} or more; got {value!r}")
        self._allowed, self._fields = Allowed(allow), body_fields(options, listing)
        location = options.get("vertex_location") or os.environ.get("VERTEXAI_LOCATION", "global")
        on_vertex = self.provider.startswith("vertex_ai")
        self._host = f"{location}-aiplatform.googleapis.com" if on_vertex else _host_of(self.address)
        self.price = self._billing(Request("")).price(1)
        self.fingerprint = fingerprint(self.name, options)
        self._dialect = Dialect(listing, options | servers.ollama_options(listing, options, window), prefill)
        self.least_share = self._dialect.thinking.get("budget_tokens", 0) * 2
        self._estimator = TokenEstimator()
        self._window = self.window  # or a smaller one that the provider has named
        self._most_output: int | None = None  # what the provider has said, where the map has more or nothing
        self._native_tools = native_tools
        self._counts_prompted = native_tools is False  # as it was given, since a count must never change
        self.count_tokens("Load the tokenizer now, and not on the event loop.")

    def __repr__(self) -> str:
        return f"Hosted({self.name!r})"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_recall"}

    @cached_property
    def _recall(self) -> Callable[[str], int]:
        return remembering(self.count_tokens)

    def count_tokens(self, text: str) -> int:
        """Exact for OpenAI's models, and an estimate for the others."""
        return litellm.utils.token_counter(self._listing.route, text=encodable(text)) if text else 0

    def count_prompt(
        self,
        prompt: Prompt,
        prefill: str = "",
        tools: tuple[ToolSchema, ...] = (),
        reasoning: Reasoning | None = None,
    ) -> int:
        """The tokens of a request's text and images, with a few for the marks around each message."""
        if tools and self._counts_prompted:
            prompt, tools = prompt_tools(Request(prompt, prefill, tools=tools)).prompt, ()
        messages = self._dialect.chat(prompt, prefill, reasoning)
        schemas = "".join(json.dumps(vars(tool), default=dict, ensure_ascii=False) for tool in tools)
        return (
            count_messages(messages, self._recall, self.name) + self._recall(schemas) + 2 * len(messages) + 3
        )

    def highest_price(self, input_tokens: int) -> tuple[float, float] | None:
        """What a cost limit reserves for a token of a request that is plain text, at the tier that it asks for."""
        billing = Billing(
            self.profile, {"service_tier": "default", **self._fields}, self._host, self._allowed
        )
        quote = billing.quote(self._estimator.at_most(input_tokens))
        return None if quote.fixed is None else (quote.fixed / max(input_tokens, 1), quote.per_token)

    def quote_request(self, request: Request, size: int) -> Quote:
        """The most that the request can use. Raises `Misconfigured` if it must not be sent."""
        return self._checked(request).quote(self._estimator.at_most(size))

    async def generate(self, request: Request) -> Reply:
        """Send one HTTP request.

        Raises:
            GeneratorError: It says whether another attempt may help.
            FrameOverflow: The provider found the request, or the request with its reply, too long.
        """
        _restore_filters()
        billing = self._checked(request)
        if (
            request.tools
            and self._native_tools is None
            and servers.may_be_llama_cpp(self._listing, self.address)
        ):
            reach = {**self._dialect.options, **credentials(self._listing, self._dialect.options)}
            self._native_tools = await loop.run(partial(servers.takes_tools, reach))
        # Ollama cannot be made to call a tool.
        forced = self.provider == "ollama_chat" and request.tool_choice not in (None, "auto")
        prompted = bool(request.tools) and (self._native_tools is False or forced)
        sent = prompt_tools(request) if prompted else request
        attempt = partial(self._attempt, sent, billing, not prompted)
        outcome, call, unknown = await loop.run(attempt, sent.on_text, sent.on_reasoning)
        self._allowed.check(unknown, outcome.usage)  # here, where the run's limits are known
        if not isinstance(outcome, Reply):
            raise outcome  # from here, so that it has no cause: LiteLLM's exceptions hold keys
        if request.reasoning == "off" and (outcome.extra or {}).get("reasoning_content", "").strip():
            warn_once(f'{self.name} reasons in spite of reasoning="off"')
        elif request.reasoning not in (None, "off") and not call.arguments.keys() & {
            "thinking",
            "reasoning_effort",
        }:
            warn_once(
                f"{self.name} went without reasoning in a request whose cap on output left no room for it"
            )
        return read_prompted(request, outcome) if prompted else outcome

    def _billing(self, request: Request) -> Billing:
        tools = [*self._fields.get("tools", ()), *({"type": "function"} for _ in request.tools)]
        body = {**self._fields, "tools": tools, "messages": as_messages(request.prompt)}
        return Billing(self.profile, body, self._host, self._allowed)

    def _checked(self, request: Request) -> Billing:
        self._dialect.check_level(request.reasoning)
        billing = self._billing(request)
        billing.check()
        return billing

    async def _attempt(
        self, request: Request, billing: Billing, wrap: bool, on_text: loop.Sink, on_reasoning: loop.Sink
    ) -> tuple[Reply | Failure, Call, list[Unknown]]:
        size = self.count_prompt(request.prompt, request.prefill, request.tools, request.reasoning)
        call = self._dialect.call(request, self._cap(size, self._wanted(request)), wrap)
        call.arguments.update(credentials(self._listing, call.arguments))
        live = LiveText(
            on_text, request, call.repeated, self._dialect.thinks_first, call.wrapped, on_reasoning
        )
        try:
            answer = await (
                exchange.streamed(call, live) if "stream" in call.features else exchange.whole(call)
            )
        except Exception as error:
            failure = self._failure(request, size, call, error)
            adapted = isinstance(failure, GeneratorError) and failure.adapted
            needs_prompting = "tools" in call.features and self._native_tools is False
            if adapted and isinstance(error, UnsupportedParamsError) and not needs_prompting:
                # LiteLLM's own refusal: nothing was sent.
                return await self._attempt(request, billing, wrap, on_text, on_reasoning)
            if failures.may_be_billed(error) or live.content or live.reasoning:
                failure.usage = self._usage(billing, size, Answer(live.reasoning + live.content))[0]
            return failure, call, []
        self._dialect.served(request, call)
        usage, unknown = self._usage(billing, size, answer)
        if answer.report.context[0]:
            self._estimator.observe(size, answer.report.context[0])
            self._estimator.narrow()
        outcome = judge(self.name, self._dialect, request, call, answer, usage, self._allowed)
        if isinstance(outcome, Reply):
            if overflow := self._overflow(request, size, call, answer, outcome, billing.features.shrinks):
                return overflow, call, unknown
            live.settle_reasoning((outcome.extra or {}).get("reasoning_content", ""))
            live.settle(outcome.text)
            if request.logprobs:
                outcome = replace(outcome, logprobs=answer.logprobs, token_ids=answer.token_ids)
        return outcome, call, unknown

    def _wanted(self, request: Request) -> int | None:
        return min(
            filter(None, (request.max_tokens, self.max_output_tokens, self._most_output)), default=None
        )

    def _cap(self, size: int, wanted: int | None) -> int | None:
        return min(wanted, self._estimator.room(size, self._window)) if wanted and self._window else wanted

    def _failure(self, request: Request, size: int, call: Call, error: Exception) -> Failure:
        if (counts := failures.too_long(error)) is not None:
            limit, counted = counts
            said = f'{self.name} says "{failures.detail(error, self._dialect.options)}"'
            # Of refusals that come together, only the first shows that the margin is too narrow.
            despite_margin = bool(self._window) and self._cap(size, self._wanted(request)) == call.cap
            if counted:
                self._estimator.observe(size, counted)
            if limit and (counted or size) < limit:  # the request fits, but perhaps not with its cap
                self._window = min(self._window or limit, limit)
                if despite_margin:
                    self._estimator.widen()
                if call.cap and (self._cap(size, call.cap) or 0) < call.cap:
                    return GeneratorError(said, adapted=True)
            allowed = limit or max(size - 1, 1)
            return FrameOverflow(said, allowed=allowed, used=max(counted or size, allowed + 1))
        failure = failures.explain(error, self.name, self._dialect.options)
        if most := failures.most_output(error, call.cap):
            self._most_output = most
        if most or (failures.may_be_refusal(error) and self._dialect.learn(request, call, str(error))):
            failure.retryable, failure.adapted, failure.retry_after = True, True, 0
            if "tools" in self._dialect.refused:
                self._native_tools = False
        return failure

    def _overflow(
        self, request: Request, size: int, call: Call, answer: Answer, reply: Reply, may_shrink: bool
    ) -> Failure | None:
        """The failure, if the window cut the request or the reply."""
        usage = reply.usage or Usage()
        counted, cap, wanted = usage.input_tokens, call.cap, self._wanted(request)
        if self.provider == "ollama_chat" and servers.ollama_cut_input(call.arguments, size, counted):
            what = f"{self.name} read only a part of the request. Give Hosted a larger window"
            return FrameOverflow(what, allowed=counted, used=max(size, counted + 1), usage=usage)
        messages, told = call.arguments["messages"], call.arguments.get("num_ctx")
        if not may_shrink and (cut := cut_prompt(self.profile, messages, size, usage, told)):
            return cut
        lowered = reply.finish == "length" and cap != wanted
        if not lowered and answer.native_finish != "model_context_window_exceeded":
            return None
        if lowered and cap and (self._cap(size, wanted) or 0) > 1.2 * cap:  # the margin was too wide
            return GeneratorError(f"{self.name} cut its reply short", adapted=True, usage=usage)
        allowed = self._window or counted + usage.output_tokens
        return FrameOverflow(
            "The reply was cut short", allowed=allowed, used=allowed + 1, partial=reply.text, usage=usage
        )

    def _usage(self, billing: Billing, size: int, answer: Answer) -> tuple[Usage, list[Unknown]]:
        guess = None
        if not any(answer.report.tokens.values()):
            calls = "".join(call.name + call.arguments for call in answer.tool_calls)
            guess = (
                size,
                self.count_tokens(answer.extra.get("reasoning_content", "") + answer.content + calls),
            )
        return billing.usage(answer.report, [answer.native_finish or answer.finish], guess)


def _host_of(address: str | None) -> str:
    try:
        return urlsplit(address or "").hostname or ""
    except ValueError:  # the first request will report it
        return ""


def _restore_filters() -> None:
    """LiteLLM mutes its own pydantic warnings once. Where pytest or the like undoes that, they fail requests."""
    warnings.filterwarnings("ignore", ".*(`ReadOnly` qualifier|'model_\\w+' attribute on the instance)")
    # It makes a request's coroutine in a thread, and drops it if the request is cancelled meanwhile.
    warnings.filterwarnings(
        "ignore", r"coroutine '\w+\.a(?:sync_)?(?:completion|streaming)\w*' was never awaited"
    )
