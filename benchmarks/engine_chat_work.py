"""The five kinds of work in `engine_chat.py`, and the record of their tokens that llama.cpp repeats."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from random import Random
from typing import Any

import anyio

from scaffold import Reply, Request, gather, gen, recursive
from scaffold_generators import Local
from scaffold_generators.local import encode_prompt
from scaffold_generators.local.engine.prefixes import as_string
from scaffold_generators.local.engine.rows import Row

GOODS = ("salt", "wool", "iron", "wine", "grain", "fish", "coal", "tea")


def ledger(days: int) -> str:
    """About 14 tokens a day."""
    rng = Random(days)
    return " ".join(
        f"Day {n}: we sold {rng.randint(10, 99)} loads of {rng.choice(GOODS)}." for n in range(days)
    )


@recursive
async def reply() -> str:
    return await gen("Write a long story about a fox who learns to sail.", max_tokens=128)


@recursive
async def prompt() -> str:
    return await gen(f"{ledger(62)}\nWhat sold best?", max_tokens=1)


@recursive
async def _child(question: str, tokens: int) -> str:
    return await gen(question, max_tokens=tokens)


@recursive
async def parent() -> str:
    task, notes = f"{ledger(14)}\nWrite a long report on each of the goods.", ""
    for good in GOODS:
        notes += await gen(task, prefill=notes, max_tokens=6)
        notes += "\n" + await _child(f"Say what a merchant should know before she ships {good} by sea.", 6)
    return await gen(task, prefill=notes, max_tokens=6)


@recursive
async def children() -> str:
    questions = (
        f"{ledger(8)}\nWrite a poem about {good} in {season}." for good in GOODS for season in ("May", "June")
    )
    return "".join(await gather(*(_child(question, 16) for question in questions)))


@recursive
async def stack(depth: int = 50) -> str:
    task = f"{depth} loads of {GOODS[depth % 8]} are left. Explain."
    notes = str(await gen(task, max_tokens=1))
    if depth > 1:
        notes += f" {await stack(depth - 1)},"
    return await gen(task, prefill=notes, max_tokens=1)


@recursive
async def everyday() -> str:
    questions = (
        "Why is the sky blue?",
        "Write a Python function that reverses a list.",
        "Give me a recipe for pancakes.",
        "What caused the First World War?",
        "A train goes 120 km in 90 minutes. How fast is it? Show your steps.",
        "Write a letter to my landlord about a broken heater.",
        "Plan a weekend in Lisbon.",
        "How does a vaccine work?",
        "Tell a story about a lighthouse.",
        "Compare TCP and UDP.",
        "Explain inflation to a child.",
        "Write a SQL query for the ten best customers, and explain it.",
    )
    return "".join(await gather(*(_child(question, 64) for question in questions)))


WORKS: dict[str, Callable[[], Awaitable[str]]] = {
    work.__name__: work for work in (reply, prompt, parent, children, stack)
}


class Recorder:
    """A `Local` that notes its requests in waves: those that were in flight together."""

    def __init__(self, local: Local) -> None:
        self._local = local
        self._waves: list[list[tuple[Request, Reply]]] = []
        self._flying = 0

    def __getattr__(self, name: str) -> Any:
        return getattr(self._local, name)

    def warm_up(self) -> None:
        anyio.run(self._local.generate, Request("Hello", max_tokens=2))

    async def generate(self, request: Request) -> Reply:
        if not self._flying:
            self._waves.append([])
        self._flying += 1
        answer = await self._local.generate(request)
        self._flying -= 1
        self._waves[-1].append((request, answer))
        return answer

    def greedy_tokens(self, asked: list[dict[str, Any]]) -> list[int]:
        """The likeliest token at each place of each reply, given the reply so far."""

        def run(engine: Any) -> list[int]:
            tokens = []
            for request in asked:
                text = as_string(request["prompt"] + request["reply"][:-1])
                row = Row(text, engine.memory.take(len(text)), len(request["reply"]))
                tokens += engine.runner([row]).argmax(-1).tolist()
                engine.memory.give(row.slots)
            return tokens

        self.warm_up()
        return self._local._load().ask(run)

    def take_waves(self) -> list[list[dict[str, Any]]]:
        """Each request's frame, the ids of its prompt, and one id for each token that it wrote."""
        tokenizer, frames = self._local._read().tokenizer, dict[object, int]()

        def note(request: Request, answer: Reply) -> dict[str, Any]:
            assert answer.usage is not None
            count, wrote = answer.usage.output_tokens, tokenizer.encode(answer.text, add_special_tokens=False)
            return {
                "frame": frames.setdefault(request.frame, len(frames)),
                "prompt": encode_prompt(tokenizer, request.prompt, request.prefill),
                "reply": (wrote + [tokenizer.eos_token_id] * count)[:count],
            }

        waves, self._waves = self._waves, []
        return [[note(*exchange) for exchange in wave] for wave in waves]
