"""From a name, a spec, a function or a generator to the one shape that the runtime uses."""

from __future__ import annotations

import inspect
import re
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import anyio
import anyio.to_thread

from .errors import GeneratorError, Misconfigured
from .functions import is_async
from .messages import count_messages, remembering
from .pace import Pace
from .prices import Quote
from .profiles import ModelProfile
from .protocol import Prompt, Reasoning, Request, ToolSchema, check_reasoning, tools_as_text
from .routing import Choice, GeneratorLike

_CACHED = 256  # a scaffold may make a new generator for every request


@dataclass(frozen=True)
class _WithReasoning:
    """What a spec with `reasoning=` names: a generator, and the level of the requests that set none."""

    generator: Any
    reasoning: Reasoning

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("generator"), name)

    async def generate(self, request: Request, /) -> Any:
        return await self.generator.generate(replace(request, reasoning=request.reasoning or self.reasoning))


class Model:
    """A generator, with its optional attributes read once, and what its replies have shown so far."""

    def __init__(
        self, generator: Any, count_tokens: Callable[[str], int] | None, reasoning: Reasoning | None = None
    ) -> None:
        if isinstance(generator, _WithReasoning):
            generator, reasoning = generator.generator, generator.reasoning
        self.generator, self.reasoning = generator, reasoning
        self.function: Callable[[str], Any] | None = None if hasattr(generator, "generate") else generator
        self.blocks = self.function is not None and not is_async(generator)
        self.name: str = str(
            getattr(generator, "name", "") or getattr(generator, "__name__", type(generator).__name__)
        )
        declared = getattr(generator, "profile", None)
        self.profile = profile = (
            declared if isinstance(declared, ModelProfile) else ModelProfile.named(self.name)
        )
        self.fingerprint: str = getattr(generator, "fingerprint", self.name)
        self.provider: str = getattr(generator, "provider", "python")
        self.hosted: bool = getattr(generator, "hosted", False)
        self.vision: bool | None = getattr(generator, "vision", profile.vision)
        self.retries: int = getattr(generator, "retries", 3)
        self.window: int | None = getattr(generator, "window", profile.window)
        self.max_input_tokens: int | None = getattr(generator, "max_input_tokens", profile.max_input_tokens)
        self.max_output_tokens: int | None = getattr(
            generator, "max_output_tokens", profile.max_output_tokens
        )
        self.min_output_tokens: int = getattr(generator, "min_output_tokens", 1)
        self.least_share: int = getattr(generator, "least_share", 0)
        self.price: tuple[float, float] | None = getattr(generator, "price", profile.price)
        self.quote: Callable[[Request, int], Quote] = getattr(generator, "quote_request", self._quote)
        self.defaults: Mapping[str, Any] = getattr(generator, "defaults", {})
        self.address: str | None = getattr(generator, "address", None)
        self.pace = Pace()
        self.longest_reply = 0
        self.count: Callable[[str], int] = count_tokens or getattr(generator, "count_tokens", len)
        self._recall = len if self.count is len else remembering(self.count)
        self._counter: Callable[..., int] = (
            self._count_prompt if count_tokens else getattr(generator, "count_prompt", self._count_prompt)
        )
        self.count_prompt = self.counter(reasoning)

    def counter(self, reasoning: Reasoning | None) -> Callable[[Prompt, str, tuple[ToolSchema, ...]], int]:
        """What counts a request at that level. A chat template may write another prompt for each."""
        if reasoning and "reasoning" in inspect.signature(self._counter).parameters:
            return partial(self._counter, reasoning=reasoning)
        return self._counter

    def _count_prompt(self, prompt: Prompt, prefill: str, tools: tuple[ToolSchema, ...]) -> int:
        if isinstance(prompt, str):
            size = self.count(prompt + prefill)
        else:
            chat = (*prompt, {"role": "assistant", "content": prefill}) if prefill else prompt
            size = count_messages(chat, self._recall, self.name)
        return size + self.count(tools_as_text(tools)) if tools else size

    def _quote(self, request: Request, size: int) -> Quote:
        highest = getattr(self.generator, "highest_price", None)
        price = highest(size) if highest else self.price
        return Quote(size * price[0], price[1]) if price else Quote(None, 0)

    def cost(self, input_tokens: int, output_tokens: int) -> float | None:
        return None if self.price is None else input_tokens * self.price[0] + output_tokens * self.price[1]


# For each depth (the last stands for all below it), the models to try in order.
Route = tuple[tuple[Model, ...], ...]


class Models:
    """A runtime's table of generators, and the routes made from it."""

    def __init__(
        self,
        table: Mapping[str, GeneratorLike],
        count_tokens: Callable[[str], int] | None,
        reasoning: Reasoning | None,
    ) -> None:
        check_reasoning(reasoning)
        self.table, self.reasoning = dict(table), reasoning
        self.count_tokens = count_tokens
        self._specs: dict[str, Model] = {}
        self._routes: dict[str | int, tuple[GeneratorLike, Route]] = {}
        self._loading = threading.Lock()

    def known(self, choice: GeneratorLike) -> Route | None:
        found = self._routes.get(choice if isinstance(choice, str) else id(choice))
        return found and found[1]

    async def load(self, choice: GeneratorLike) -> Route:
        check_generator(choice)
        if inspect.isroutine(choice):
            route = self._route(choice)
        else:  # importing a back end or reading a tokenizer takes seconds
            route = await anyio.to_thread.run_sync(self._route, choice, abandon_on_cancel=True)
        if len(self._routes) >= _CACHED:
            self._routes.clear()
        self._routes[choice if isinstance(choice, str) else id(choice)] = choice, route
        return route

    def _route(self, choice: GeneratorLike, named: frozenset[str] = frozenset()) -> Route:
        if isinstance(choice, str):
            if choice in self.table and choice not in named:
                return self._route(self.table[choice], named | {choice})
            return ((self._from_spec(choice),),)
        if not isinstance(choice, Choice):
            return ((Model(choice, self.count_tokens, self.reasoning),),)
        routes = [self._route(member, named) for member in choice.members]
        depths = range(1, max(len(routes), *map(len, routes)) + 1)
        if choice.rule == "by_depth":
            return tuple(at_depth(routes[min(depth, len(routes)) - 1], depth) for depth in depths)
        return tuple(tuple(model for route in routes for model in at_depth(route, depth)) for depth in depths)

    def _from_spec(self, spec: str) -> Model:
        with self._loading:
            if spec not in self._specs:
                try:
                    self._specs[spec] = Model(from_spec(spec), self.count_tokens, self.reasoning)
                except GeneratorError as error:
                    if self.table and "/" not in spec and ":" not in spec:
                        error.message += f". The runtime's generators are: {', '.join(self.table)}"
                    raise
            return self._specs[spec]


def at_depth(route: Route, depth: int) -> tuple[Model, ...]:
    return route[depth - 1] if depth <= len(route) else route[-1]


def from_spec(spec: str) -> object:
    """Make the generator for `hf:NAME`, `exact:sat` and the like; any other spec names a hosted model."""
    from importlib.metadata import entry_points

    if option := re.search(r",\s*reasoning=([^,]*)", spec):
        level: Any = option[1].strip()
        try:
            check_reasoning(level)
        except ValueError as error:
            raise Misconfigured(f"In a model's spec, {error}") from None
        return _WithReasoning(from_spec(spec.replace(option[0], "", 1)), level)
    back_ends = entry_points(group="scaffold.generators")
    prefix, colon, rest = spec.partition(":")
    if colon and prefix in back_ends.names:
        return back_ends[prefix].load()(rest)
    if "hosted" not in back_ends.names:
        raise GeneratorError(f"No back end is installed for the model {spec!r}")
    return back_ends["hosted"].load()(spec)


def check_generator(choice: object) -> None:
    if isinstance(choice, Choice):
        for member in choice.members:
            check_generator(member)
    elif isinstance(choice, type) or not (
        (isinstance(choice, str) and choice.strip()) or callable(choice) or hasattr(choice, "generate")
    ):
        raise TypeError(
            "A generator is a name, a spec, a function from str to str, or an object with "
            f"`async def generate(request)`; got {choice!r}"
        )
