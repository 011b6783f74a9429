"""`Hosted`: one attempt at a request. The runtime retries, so that every attempt is budgeted and counted."""

from __future__ import annotations

import json
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import litellm
from litellm.exceptions import UnsupportedParamsError

from scaffold import FrameOverflow, GeneratorError, Prompt, Reply, Request, ToolSchema, Usage
from scaffold.extend import (
    Service,
    TokenEstimator,
    count_messages,
    prompt_tools,
    read_prompted,
    redact,
    remembering,
)

from . import exchange, failures, loop, servers
from .catalog import address_of, credentials, look_up
from .dialect import Call, Dialect
from .messages import encodable
from .options import SAMPLING, checked, fingerprint, pop_price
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
        self.price = profile.price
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

    def count_prompt(self, prompt: Prompt, prefill: str = "", tools: tuple[ToolSchema, ...] = ()) -> int:
        """The tokens of a request's text and images, with a few for the marks around each message."""
        if tools and self._counts_prompted:
            prompt, tools = prompt_tools(Request(prompt, prefill, tools=tools)).prompt, ()
        messages = self._dialect.chat(prompt, prefill)
        schemas = "".join(json.dumps(vars(tool), default=dict, ensure_ascii=False) for tool in tools)
        return (
            count_messages(messages, self._recall, self.name) + self._recall(schemas) + 2 * len(messages) + 3
        )

    def highest_price(self, input_tokens: int) -> tuple[float, float] | None:
        """What a cost limit reserves for a token, when the provider may count more of them than we did."""
        prices, most = self.profile.prices, self._estimator.at_most(input_tokens)
        return prices.highest(input_tokens, most, Service(), False) if prices else None

    async def generate(self, request: Request) -> Reply:
        """Send one HTTP request.

        Raises:
            GeneratorError: It says whether another attempt may help.
            FrameOverflow: The provider found the request, or the request with its reply, too long.
        """
        _restore_filters()
        if (
            request.tools
            and self._native_tools is None
            and servers.may_be_llama_cpp(self._listing, self.address)
        ):
            reach = {**self._dialect.options, **credentials(self._listing, self._dialect.options)}
            self._native_tools = await loop.run(lambda _: servers.takes_tools(reach), None)
        # Ollama cannot be made to call a tool.
        forced = self.provider == "ollama_chat" and request.tool_choice not in (None, "auto")
        prompted = bool(request.tools) and (self._native_tools is False or forced)
        sent = prompt_tools(request) if prompted else request
        outcome = await loop.run(partial(self._attempt, sent, not prompted), sent.on_text)
        if not isinstance(outcome, Reply):
            raise outcome  # from here, so that it has no cause: LiteLLM's exceptions hold keys
        return read_prompted(request, outcome) if prompted else outcome

    async def _attempt(self, request: Request, wrap: bool, sink: loop.Sink) -> Reply | Failure:
        size = self.count_prompt(request.prompt, request.prefill, request.tools)
        call = self._dialect.call(request, self._cap(size, self._wanted(request)), wrap)
        call.arguments.update(credentials(self._listing, call.arguments))
        live = LiveText(sink, request, call.repeated, self._dialect.thinks_first, call.wrapped)
        try:
            answer = await (
                exchange.streamed(call, live) if "stream" in call.features else exchange.whole(call)
            )
        except Exception as error:
            failure = self._failure(request, size, call, error)
            adapted = isinstance(failure, GeneratorError) and failure.adapted
            needs_prompting = "tools" in call.features and self._native_tools is False
            if adapted and isinstance(error, UnsupportedParamsError) and not needs_prompting:
                return await self._attempt(request, wrap, sink)  # LiteLLM's own refusal: nothing was sent
            if failures.may_be_billed(error) or live.content or live.reasoning:
                failure.usage = self._usage(size, Answer(live.reasoning + live.content))
            return failure
        if call.on_trial:
            self._dialect.drop("response_format")
        usage = self._usage(size, answer)
        if not usage.estimated:
            self._estimator.observe(size, usage.input_tokens)
            self._estimator.narrow()
        outcome = judge(self.name, self._dialect, request, call, answer, usage)
        if isinstance(outcome, Reply):
            if overflow := self._overflow(request, size, call, answer, outcome):
                return overflow
            live.settle(outcome.text)
            outcome = replace(outcome, logprobs=answer.logprobs) if request.logprobs else outcome
        return outcome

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
        self, request: Request, size: int, call: Call, answer: Answer, reply: Reply
    ) -> Failure | None:
        """The failure, if the window cut the request or the reply."""
        usage = reply.usage or Usage()
        counted, cap, wanted = usage.input_tokens, call.cap, self._wanted(request)
        if self.provider == "ollama_chat" and servers.ollama_cut_input(call.arguments, size, counted):
            what = f"{self.name} read only a part of the request. Give Hosted a larger window"
            return FrameOverflow(what, allowed=counted, used=max(size, counted + 1), usage=usage)
        lowered = reply.finish == "length" and cap != wanted
        if not lowered and answer.native_finish != "model_context_window_exceeded":
            return None
        if lowered and cap and (self._cap(size, wanted) or 0) > 1.2 * cap:  # the margin was too wide
            return GeneratorError(f"{self.name} cut its reply short", adapted=True, usage=usage)
        allowed = self._window or counted + usage.output_tokens
        return FrameOverflow(
            "The reply was cut short", allowed=allowed, used=allowed + 1, partial=reply.text, usage=usage
        )

    def _usage(self, size: int, answer: Answer) -> Usage:
        guess = None
        if not any(answer.report.tokens.values()):
            calls = "".join(call.name + call.arguments for call in answer.tool_calls)
            guess = (
                size,
                self.count_tokens(answer.extra.get("reasoning_content", "") + answer.content + calls),
            )
        return answer.report.usage(self.profile, Service(), guess)


def _restore_filters() -> None:
    """LiteLLM mutes its own pydantic warnings once. Where pytest or the like undoes that, they fail requests."""
    warnings.filterwarnings("ignore", ".*(`ReadOnly` qualifier|'model_\\w+' attribute on the instance)")
    # It makes a request's coroutine in a thread, and drops it if the request is cancelled meanwhile.
    warnings.filterwarnings(
        "ignore", r"coroutine '\w+\.a(?:sync_)?(?:completion|streaming)\w*' was never awaited"
    )
