"""Algorithm 2: the recursive model."""

from __future__ import annotations

from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any

from .. import CycleError, GeneratorLike, current_frame, recursive, self_call
from .chat_steps import CHAT_INSTRUCTIONS, ChatSteps
from .guards import Guard
from .steps import Step, next_block
from .tags import Block

PAPER_INSTRUCTIONS = (
    "Solve problems recursively. Use <call> </call> to decompose the problem "
    "and <return> </return> to return the answer."
)


class Root:
    """The root problem as a handle: it takes room in a request that shows it, not in each call's arguments."""

    def __init__(self, text: str) -> None:
        self.text = text

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Root) and other.text == self.text

    def __hash__(self) -> int:
        return hash(self.text)


def recursive_model(
    *,
    using: GeneratorLike | None = None,
    prefix_root: bool = False,
    keep_question: bool = False,
    instructions: bool | str = False,
    memo: bool = False,
    tail_calls: bool = False,
    check: Callable[[Step], bool] | None = None,
    retries: int = 2,
    chat: bool = False,
) -> Callable[[str], Coroutine[Any, Any, str]]:
    """A scaffold from a task to its answer, in which the model itself writes `<call>` and `<return>` blocks.

    Args:
        using: The generator. None is the run's.
        prefix_root: Variant 1: every other frame sees the root's task before its own.
        keep_question: Variant 2: a parent keeps the question as well as the answer.
        instructions: True is the form for chat models, with our own prompts and with guards. A string is the
            wording for the paper's template, which has no guards; the paper's own is `PAPER_INSTRUCTIONS`.
        memo: Equal tasks share one evaluation.
        tail_calls: `<return><call>w</return>` makes `w` the task of a fresh frame in the returning one's place.
        check: Accepts or rejects each step before it acts. A rejected step is sampled again, at temperature 1.
        retries: More tries for a reply that has no block or is rejected. After them comes `ProtocolError`.
        chat: Use the form for chat models also where `instructions` is a string, which is then its system message.
    """
    if retries < 0:
        raise ValueError(f"retries must be at least 0; got {retries}")
    chat = chat or instructions is True
    wording = instructions if isinstance(instructions, str) else CHAT_INSTRUCTIONS

    @recursive(name="recursive_model", model=using, memo=memo)
    async def solve(task: str, root: Root | None = None) -> str:
        shared = root or Root(task)
        if chat:
            return await converse(task, shared)
        below = (shared,) if prefix_root or instructions or check else ()
        text = ""
        while True:
            accept = partial(accepts, shared.text, task, text)
            block = await next_block(prompt(task, root), text, retries, accept)
            if block.kind == "return":
                return await finish(block.body, below)
            answer = await dispatch(await self_call(block.body, *below), below)
            text += block.thought + report(block.body, answer)
            del block, answer  # in strict mode they would count twice

    async def converse(task: str, root: Root) -> str:
        with Guard(task) as guard:
            steps = ChatSteps(wording, root.text, task, guard, retries, tail_calls)
            while (block := await steps.next(partial(accepts, root.text, task))).kind == "call":
                steps.add(block, await dispatch(await self_call(block.body, root), (root,)))
                del block  # in strict mode it would count twice
            return await finish(block.body, (root,))

    def prompt(task: str, root: Root | None) -> str:
        if instructions:
            problem = root.text if root else task
            return f"[Instructions]\n{wording}\n\n[Root Problem]\n{problem}\n\n[Current Task]\n{task}"
        return root.text + task if root and prefix_root else task

    def report(question: str, answer: str) -> str:
        if instructions:
            return f"{question}. The answer is: {answer}.\n"
        return question + answer if keep_question else answer

    def accepts(root: str, task: str, prefix: str, block: Block) -> bool:
        return check is None or check(Step(root, task, prefix, block.thought, block.kind, block.body))

    async def finish(answer: str, below: tuple[Root, ...]) -> str:
        # Only the root has no caller to dispatch its tail call.
        return answer if current_frame().called_by_itself else await dispatch(answer, below)

    async def dispatch(answer: str, below: tuple[Root, ...]) -> str:
        """Theorem 3's dispatcher: while the answer is an open call, make that call."""
        seen = set()
        while tail_calls and answer.startswith("<call>"):
            if memo:  # a loop of memoized calls would spin without spending any budget
                if (mark := hash(answer)) in seen:
                    raise CycleError("The tail calls of recursive_model go round in a circle")
                seen.add(mark)
            answer = await self_call(answer.removeprefix("<call>"), *below)
        return answer

    return solve
