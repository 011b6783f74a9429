"""From a client's request to a request of its frame, which then takes the path of `gen`."""

from __future__ import annotations

import weakref
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from time import monotonic
from typing import Any

import anyio.lowlevel

from ..providers import catalog
from ..providers.billing import Billing
from ..providers.features import Features
from ..providers.unknowns import TOKEN_LIMITS, Allowed, Unknown, is_limited
from ..runtime.calls.live import LiveFrame
from ..runtime.errors import FrameOverflow, GeneratorError, Misconfigured
from ..runtime.frozen import changed
from ..runtime.functions import in_a_thread
from ..runtime.models import Model, at_depth
from ..runtime.profiles import ModelProfile
from ..runtime.protocol import Message, Reply, Request, Text, Usage
from ..runtime.requests.gen import first_to_answer
from ..runtime.requests.sending import ask
from ..runtime.routing import GeneratorLike
from .conversations import Conversations, Turns, ask_for_size
from .exchange import Exchange
from .relay import Relay
from .routes import without_ids
from .signing import Signer
from .sizes import Count, at_a_glance, gauge_for, leading_system, readable_turns
from .writer import Writer

_WAYS_OUT = (
    "Give the model the tool scaffold.clients.delegate, which works in a fresh frame, "
    "or send scaffold.clients.shorten(messages). Or raise frame_tokens"
)


class Meter:
    """The settings of one metered client, and what it has learned of its server."""

    def __init__(
        self, using: GeneratorLike | None, prices: Mapping[str, tuple[float, float]], allowed: Allowed
    ) -> None:
        self.using, self.prices, self.allowed = using, prices, allowed
        self.signer: Signer | None = None
        self._profiles: dict[tuple[str, str], ModelProfile] = {}
        self._caps: dict[str, int] = {}
        self._tokenizer: Count | None = None
        self._kept = Conversations()

    def pass_unread(
        self, frame: LiveFrame, request: Any, kind: str
    ) -> Callable[[], Awaitable[object]] | None:
        """For a request that goes to its server unread, what to await first. None if its route is refused."""
        path = request.url.path if request.url.path in self.allowed else without_ids(request.url.path)
        route = f"{request.method} {without_ids(path)}"
        if kind == "refused" and path not in self.allowed:
            return None
        if kind == "uncounted":
            if is_limited(frame, "cost") and path not in self.allowed:
                frame.run.warn_once(f"The cost of {route} is not counted against the limit cost")
            return anyio.lowlevel.checkpoint
        limits = "requests", "hosted_requests", *TOKEN_LIMITS
        self.allowed.check(
            [Unknown(path, f"The route {route} is not known, and a model may write there", limits)]
        )
        return partial(ask, frame, Model(_Unread(route), None), Request("", frame=frame), 0)

    async def answer(self, exchange: Exchange) -> None:
        """Fill the exchange's delivery."""
        if monotonic() > exchange.frame.run.turn_at:
            await exchange.frame.run.give_turn()
        try:
            await (self._forward(exchange) if self.using is None else self._generate(exchange, self.using))
        except FrameOverflow as error:
            error.message = f"{error.message.partition('. Split the work')[0]}. {_WAYS_OUT}"
            error.args = (error.message,)
            raise

    async def _forward(self, exchange: Exchange) -> None:
        """Ask the client's own server."""
        frame, question, name = exchange.frame, exchange.question, exchange.model
        profile, gauge = await self._profile(exchange), gauge_for(frame, name, await self._count(exchange))
        kept = self._kept.get(question.continues)
        ours = kept is not None and kept.run() is frame.run
        if kept and not ours and kept.run_id == frame.run_id:
            kept = None  # the run is being resumed, and has yet to come to those turns
        # Only this run's: after a restart we would not have another's, and the journal's key must not change.
        before = kept.messages if kept and ours and exchange.format.keeps_turns else ()
        turns = (*before, *question.turns)
        with exchange.reading():
            billing = Billing(profile, exchange.body, exchange.host, self.allowed)
            new = question.turns if billing.features.plain else readable_turns(exchange)
            counted = gauge.take(question, (*before, *new))
        size, earlier = gauge.estimator.at_least(counted), kept and kept.tokens
        if question.continues and kept is None and (frame.bound or exchange.is_limited("cost")):
            earlier = await ask_for_size(exchange)
        if earlier:  # the server's own count, which knows what it has compacted or dropped
            size = earlier + gauge.of_messages(new) + max(gauge.besides - (kept.besides if kept else 0), 0)
        elif question.continues:
            billing.features.stored += filter(
                exchange.body.get, ("previous_response_id", "conversation", "thread")
            )
        most = gauge.estimator.at_most(size if earlier else counted)
        relay = Relay(exchange, billing, gauge.count, size, most, self._caps)
        if relay.price is None and exchange.is_limited("cost"):
            remedy = "Give it" if catalog.has_prices() else "Install the hosted extra, or give it"
            raise Misconfigured(
                f"A cost limit is set, but the price of {name} is not known. {remedy} in US dollars a token with "
                f'metered(client, prices={{"{name}": (INPUT, OUTPUT)}}), or limit output_tokens instead'
            )
        own = question.request.max_tokens
        request = changed(
            changed(question.request, "prompt", (*question.instructions, *turns)), "frame", frame
        )
        if own and question.choices > 1:
            request = changed(request, "max_tokens", own * question.choices)
        if exchange.streamed:  # a listener, so that it is never cut and sent again
            request = changed(request, "on_text", lambda _: None)
        try:
            text = await ask(frame, Model(relay, None), request, 0)
        except GeneratorError as error:
            if error.raw is None:
                raise
            raw = error.raw
        else:
            if text.reply.raw is None:  # a hook answered
                return Writer(exchange).finish(text.reply)
            raw = text.reply.raw
            sent, written = raw.get("tokens") or (size, text.usage.output_tokens)
            if not question.continues and not question.needs_provider:  # its own tools read more than we sent
                gauge.estimator.observe(counted, sent)
            elif question.continues and frame.bound and sent > frame.bound:
                what = "The request does not fit with the turns that the server keeps"
                raise FrameOverflow(what, allowed=frame.bound, used=sent, partial=str(text))
            self._keep(exchange, raw.get("id"), turns, text, sent + written, gauge.besides)
        return relay.deliver(raw)

    async def _generate(self, exchange: Exchange, using: GeneratorLike) -> None:
        """Ask a generator, and answer in the provider's format."""
        frame, question = exchange.frame, exchange.question
        kept = self._kept.get(question.continues)
        with exchange.reading():
            if question.needs_provider:
                raise ValueError(f"the generator in using= cannot serve {question.needs_provider}")
            if question.continues and kept is None:
                raise ValueError(f"this client does not hold the response {question.continues}")
            turns = (*(kept.messages if kept else ()), *question.turns)
            for each in Features(exchange.body).unknown:
                if each.name == "item_reference":
                    raise ValueError("the generator in using= cannot look up an item_reference")
            if not turns:
                raise ValueError("it has no messages")
        models = at_depth(frame.run.models.known(using) or await frame.run.load(using), frame.depth)
        model, tools = models[0], question.request.tools
        _measure_frames_with(model.count, exchange)
        gauge = gauge_for(frame, model.name, model.count)
        gauge.window, gauge.system = model.window, leading_system(turns)
        gauge.measure = lambda messages: model.count_prompt((*question.instructions, *messages), "", tools)

        prompt = [{**each, "role": "system"} if each["role"] == "developer" else each for each in turns]
        prefill = exchange.format.prefill(prompt)
        writer = Writer(exchange)
        # A generator may stream past a stop, which the runtime cuts off only at the end.
        live = exchange.streamed and not question.request.stop
        request = replace(
            question.request,
            prompt=(*question.instructions, *(prompt[:-1] if prefill else prompt)),
            prefill=prefill,
            frame=frame,
            on_text=writer.write if live else None,
        )
        text = await first_to_answer(frame, models, request, 0)
        self._keep(exchange, exchange.format.id_prefix + writer.id, turns, text, 0, 0)
        writer.finish(text.reply)

    def _keep(
        self,
        exchange: Exchange,
        id: str | None,
        turns: Sequence[Message],
        text: Text,
        tokens: int,
        besides: int,
    ) -> None:
        if exchange.format.keeps_turns or exchange.body.get("thread"):
            weight = len(exchange.original.content) + len(text) + 8 * len(turns)
            run = exchange.frame.run
            kept = Turns(weakref.ref(run), run.id, (*turns, text.message), tokens, besides, weight)
            for name in filter(None, (id, exchange.body.get("conversation") and exchange.question.continues)):
                self._kept.put(name, kept)

    async def _profile(self, exchange: Exchange) -> ModelProfile:
        key = exchange.model, exchange.host
        if key not in self._profiles:
            profile = await in_a_thread(partial(catalog.look_up, *key))
            price = self.prices.get(exchange.model)
            self._profiles[key] = profile if price is None else profile.priced(*price)
        return self._profiles[key]

    async def _count(self, exchange: Exchange) -> Count:
        if (count := exchange.frame.run.models.count_tokens) is not None:
            return count
        if not (exchange.frame.bound or exchange.streamed or exchange.is_limited("cost", "output_tokens")):
            return at_a_glance
        self._tokenizer = self._tokenizer or await in_a_thread(catalog.tokenizer)
        _measure_frames_with(self._tokenizer, exchange)
        return self._tokenizer


class _Unread:
    """Stands for a request that we cannot read, so that it counts as one."""

    hosted, price = True, (0, 0)

    def __init__(self, route: str) -> None:
        self.name = route

    async def generate(self, request: Request) -> Reply:
        return Reply("", usage=Usage(estimated=True))


def _measure_frames_with(count: Count, exchange: Exchange) -> None:
    """A run with no generator counts characters, and would refuse a result that is a quarter of the bound."""
    frame = exchange.frame
    if frame.count is len and not frame.models and frame.run.models.count_tokens is None:
        frame.count = frame.run.count = count
