"""The work that `engine.py` times, and how it is timed."""

from __future__ import annotations

import gc
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from random import Random
from typing import Any, NamedTuple

import anyio

from scaffold import Limits, Reply, Request, Runtime, ScaffoldError, gen, recursive
from scaffold_generators.tasks.go import search as go
from scaffold_generators.tasks.go.proofs import unpack
from scaffold_generators.tasks.go.teacher import Teacher
from scaffold_generators.tasks.sat import random_formulas
from scaffold_generators.tasks.sat import search as sat
from scaffold_training.tasks.go_frames import random_roots

REQUESTS = 2_000  # a raw run can go round in a circle; the longest Go proof takes 1,669 requests


class Problem(NamedTuple):
    scaffold: Callable[[str], Awaitable[object]]
    task: str


def formulas(count: int, clauses: tuple[int, int] = (4, 50)) -> list[Problem]:
    rng = Random("engine")
    drawn = (random_formulas.puzzle(rng, rng.randint(*clauses)) for _ in range(count))
    searches = (sat.Search(formula, checked=False) for formula in drawn)
    return [Problem(search.scaffold, search.task) for search in searches]


def go_roots(count: int) -> list[Problem]:
    """The first of the roots that the bundled model never trained on."""
    return [_go_problem(root) for root in random_roots(Teacher().proofs, count, seed=1).tolist()]


def go_roots_of(frames: Sequence[int]) -> list[Problem]:
    """For each number of frames, the root whose proof is nearest to it in size."""
    proofs = Teacher().proofs
    roots = random_roots(proofs, 1000, seed=1)
    sizes = proofs.sizes(roots).astype(int)
    return [_go_problem(int(roots[abs(sizes - size).argmin()])) for size in frames]


def _go_problem(root: int) -> Problem:
    search = go.Search(unpack(root), checked=False)
    return Problem(search.scaffold, search.task)


@recursive
async def _child(question: str) -> str:
    return await gen(question, max_tokens=4)


@recursive
async def _parent(notes: str) -> str:
    for number in range(12):
        notes += await gen(notes, max_tokens=4)
        notes += await _child(f"The ship that left the harbour on day {number} was carrying")
    return await gen(notes, max_tokens=4)


@recursive
async def _level(depth: str) -> str:
    notes = f"{depth}{_ledger(20)}"
    notes += await gen(notes, max_tokens=1)
    if int(depth) > 1:
        notes += await _level(str(int(depth) - 1))
    return await gen(notes, max_tokens=1)


def _ledger(days: int) -> str:
    """Ten tokens of GPT-2 for each day."""
    rng = Random("engine")
    goods = ("salt", "wool", "iron", "wine", "grain", "fish", "coal", "tea")
    return "".join(
        f" Day {n}: we sold {rng.randint(2, 99)} loads of {rng.choice(goods)}." for n in range(days)
    )


def long_parent() -> list[Problem]:
    """A parent that starts at 600 tokens and ends at 700."""
    return [Problem(_parent, _ledger(60))]


def deep_stack() -> list[Problem]:
    """Twelve frames of 200 tokens, each of which resumes once."""
    return [Problem(_level, "12")]


@dataclass
class Timing:
    """How long some problems took together, and each request with its reply."""

    seconds: float = 0.0
    exchanges: list[tuple[Request, Reply]] = field(default_factory=list)

    @property
    def tokens(self) -> int:
        return sum(reply.usage.output_tokens for _, reply in self.exchanges if reply.usage)


class _Recorder:
    def __init__(self, generator: Any, timing: Timing) -> None:
        self._generator, self._timing = generator, timing

    def __getattr__(self, name: str) -> Any:
        return getattr(self._generator, name)

    async def generate(self, request: Request) -> Reply:
        reply: Reply = await self._generator.generate(request)
        self._timing.exchanges.append((replace(request, frame=None), reply))
        return reply


async def run(generator: Any, problems: Sequence[Problem], requests: int = REQUESTS) -> Timing:
    """Run all the problems at once, each for at most `requests`. Loading the model is not timed."""
    await generator.generate(Request(problems[0].task[:22], max_tokens=2))
    gc.freeze()  # or a collection that walks all of torch falls into one timing by chance
    timing = Timing()
    runtime = Runtime(_Recorder(generator, timing), limits=Limits(requests=requests))

    async def solve(problem: Problem) -> None:
        with suppress(ScaffoldError):  # a wrong step ends a raw run, on every generator alike
            await runtime.run(problem.scaffold, problem.task)

    started = time.perf_counter()
    async with anyio.create_task_group() as group:
        for problem in problems:
            group.start_soon(solve, problem)
    timing.seconds = time.perf_counter() - started
    if not timing.exchanges:
        raise RuntimeError(f"{generator} answered no request")
    return timing
