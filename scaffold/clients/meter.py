"""From a client's request to a request of its frame, which then takes the path of `gen`."""

from __future__ import annotations

import weakref
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from time import monotonic

from ..providers import catalog
from ..runtime.errors import FrameOverflow, GeneratorError, Misconfigured
from ..runtime.models import Model, at_depth
from ..runtime.profiles import ModelProfile
from ..runtime.protocol import Message, Text
from ..runtime.requests.gen import first_to_answer
from ..runtime.requests.sending import ask
from ..runtime.routing import GeneratorLike
from .conversations import Conversations, Turns, ask_for_size
from .exchange import Exchange
from .relay import Relay
from .sizes import Count, at_a_glance, gauge_for, leading_system
from .threads import in_a_thread
from .writer import Writer

_WAYS_OUT = (
    "Give the model the tool scaffold.clients.delegate, which works in a fresh frame, "
    "or send scaffold.clients.shorten(messages). Or raise frame_tokens"
)


class Meter:
    """The settings of one metered client, and what it has learned of its server."""

    def __init__(self, using: GeneratorLike | None, prices: Mapping[str, tuple[float, float]]) -> None:
        self.using, self.prices = using, prices
        self._profiles: dict[tuple[str, str], ModelProfile] = {}
        self._caps: dict[str, int] = {}
        self._tokenizer: Count | None = None
        self._kept = Conversations()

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
        turns = (*(kept.messages if kept and ours else ()), *question.turns)
        with exchange.reading():
            counted = gauge.take(question, turns)
        size, earlier = gauge.estimator.at_least(counted), kept and kept.tokens
        if question.continues and kept is None and (frame.bound or exchange.is_limited("cost")):
            earlier = await ask_for_size(exchange)
        if earlier:
            size = max(counted, earlier + gauge.of_messages(question.turns))

        most = gauge.estimator.at_most(size if earlier else counted)
        relay = Relay(exchange, profile, gauge, size, most, self._caps)
        if relay.price is None and exchange.is_limited("cost"):
            remedy = "Give it" if catalog.has_prices() else "Install the hosted extra, or give it"
            raise Misconfigured(
                f"A cost limit is set, but the price of {name} is not known. {remedy} in US dollars a token with "
                f'metered(client, prices={{"{name}": (INPUT, OUTPUT)}}), or limit output_tokens instead'
            )
        own = question.request.max_tokens
        request = replace(
            question.request,
            prompt=(*question.instructions, *turns),
            max_tokens=own and own * question.choices,
            frame=frame,
            on_text=(lambda _: None) if exchange.streamed else None,  # so that it is never cut and sent again
        )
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
            self._keep(exchange, raw.get("id"), turns, text, sent + written)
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
        self._keep(exchange, f"resp_{writer.id}", turns, text, 0)
        writer.finish(text.reply)

    def _keep(
        self, exchange: Exchange, id: str | None, turns: Sequence[Message], text: Text, tokens: int
    ) -> None:
        if exchange.format.keeps_turns:
            weight = len(exchange.original.content) + len(text) + 8 * len(turns)
            run = exchange.frame.run
            kept = Turns(weakref.ref(run), run.id, (*turns, text.message), tokens, weight)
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


def _measure_frames_with(count: Count, exchange: Exchange) -> None:
    """A run with no generator counts characters, and would refuse a result that is a quarter of the bound."""
    frame = exchange.frame
    if frame.count is len and not frame.models and frame.run.models.count_tokens is None:
        frame.count = frame.run.count = count
