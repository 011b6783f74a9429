"""The agent's loop: ask for code, run it, and show what came of it."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Coroutine, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Protocol, TypedDict, TypeVar, Unpack, overload

from ... import GeneratorLike, Message, Text, current_frame, recursive
from ...chat import Again, Transcript, TurnLoop
from ...extras import needs
from ...runtime.calls.pausing import prompt_version
from ...tools import ToolLike
from ..guards import Guard
from . import prompts
from .columns import NUMBER
from .variables import Done, Outcome, Variable, as_variable

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)


class CodeAgent(Protocol[T_co]):
    """A scaffold from a task, any earlier turns of a chat, and variables for the sandbox, to the answer."""

    def __call__(
        self, task: str, *, history: Sequence[Message] = (), **variables: object
    ) -> Coroutine[Any, Any, T_co]: ...


class _Options(TypedDict, total=False):
    tools: Iterable[ToolLike]
    using: GeneratorLike | None
    instructions: str | None
    name: str
    retries: int
    seconds: float
    memory: int


@overload
def code_agent(**options: Unpack[_Options]) -> CodeAgent[str]: ...
@overload
def code_agent(*, output: type[T], **options: Unpack[_Options]) -> CodeAgent[T]: ...
@overload
def code_agent(*, output: object, **options: Unpack[_Options]) -> CodeAgent[Any]: ...
def code_agent(
    *,
    tools: Iterable[ToolLike] = (),
    using: GeneratorLike | None = None,
    instructions: str | None = None,
    output: object = str,
    name: str = "code_agent",
    retries: int = 3,
    seconds: float = 10,
    memory: int = 500_000_000,
) -> CodeAgent[Any]:
    """A scaffold in which the model writes Python over its keyword arguments, which stay outside its window.

    The code runs in a sandbox. It may await `ask`, `delegate` and `tools`, and ends the frame with `done`.

    Args:
        tools: Functions or `Tool`s, which the code of every frame may call.
        using: The generator. None is the run's.
        instructions: Text to follow the system message of every frame; None for none.
        output: The type of the final answer. A subtask is answered with any data.
        name: Its name in errors and records, and as another agent's tool.
        retries: How many replies in a row may have no code, a syntax error or an answer that is not valid, or
            repeat a block to the same effect. After them comes `ProtocolError`, which a parent's code may catch.
        seconds: The CPU time of one block. Waiting for calls does not count.
        memory: The bytes of one frame's sandbox.

    Raises:
        MissingExtra: The `code` extra is not installed.
        ValueError: Two tools have one name, one has the name of the agent's own, or a number is out of range.
    """
    if retries < 0 or not 0 < seconds < 1e9 or memory < 1_000_000:
        raise ValueError("retries must be at least 0, seconds above 0, and memory at least 1,000,000 bytes")
    with needs("code", "code_agent"):
        from .sandbox import Sandbox
    from .functions import Answer, AnyAnswer, Functions, by_name, check_names, identities

    own, final = by_name(tools), Answer(output)

    @recursive(name=name, model=using, handles=["history", "variables"])
    async def solve(task: str, *, history: Sequence[Message] = (), **variables: object) -> Any:
        """Solve a task by writing and running Python."""
        if not isinstance(task, str):
            raise TypeError(f"A task is text, with any variables after it by name; got {task!r:.80}")
        if history:  # so that code can search what the window has no room for
            variables["history"] = list(history)
        check_names(variables, own)
        return await work(
            task, {key: as_variable(key, value, memory) for key, value in variables.items()}, final, history
        )

    @recursive(name=name, model=using)
    async def subtask(task: str, /, **variables: Variable) -> Any:
        return await work(task, variables, AnyAnswer(), ())

    async def work(
        task: str, variables: Mapping[str, Variable], answer: Answer | AnyAnswer, history: Sequence[Message]
    ) -> Any:
        with Guard(task, *identities(variables)) as guard:
            serve = Functions(own, subtask, variables, guard).serve
            if is_deepest := current_frame().left("depth") < 1:
                guard.force("depth")
            columns = prompts.columns_of(variables, own) if prompt_version() > 1 else {}
            sandbox = Sandbox(
                variables, ["ask", *own], serve, answer.accept, seconds, memory, NUMBER if columns else ""
            )
            chat = Transcript(
                prompts.instructions_for(
                    own, await _python(), columns, instructions, may_delegate=not is_deepest
                ),
                prompts.task_with(task, variables, answer.form, columns),
                history=history,
                keep=sandbox.keep_turns,
            )
            objection = partial(prompts.objection, variables=variables, tools=own)
            turns = _Turns(chat, guard, sandbox.run, objection, advises=bool(columns))
            del columns  # in strict mode they would count twice
            return (await TurnLoop(retries, prompts.GIVING_UP).run(turns.ask, turns.read)).value

    return solve


async def _python() -> str:
    from .probe import describe_python  # it needs the extra

    return prompts.PYTHON_1 if prompt_version() < 2 else await describe_python()


class _Turns:
    """Reads each reply as code, and runs it."""

    def __init__(
        self,
        chat: Transcript,
        guard: Guard,
        run: Callable[[str], Awaitable[Outcome | Done]],
        objection: Callable[[str], str],
        *,
        advises: bool,
    ) -> None:
        self._chat, self._guard, self._run, self._objection = chat, guard, run, objection
        self._advises = advises
        self._seen: set[int] = set()

    async def ask(self, attempt: int) -> Text:
        if self._guard.force(self._guard.must_answer()):
            self._chat.tell(prompts.LAST)
        return await self._chat.ask((), attempt)

    async def read(self, reply: Text) -> Done | Again:
        text, code = prompts.first_code(reply.answer)
        said = {**reply.message, "content": text.strip() or "(nothing)"}  # providers refuse ""
        del reply, text  # in strict mode they would count twice
        objection = self._objection(code)
        outcome = Outcome(error=objection, useless=True) if objection else await self._run(code)
        if isinstance(outcome, Done):
            return outcome
        step = hash((code, outcome.printed, outcome.error))
        repeated = step in self._seen
        self._seen.add(step)
        advice = prompts.advice(outcome, repeated) if self._advises else ""
        room = self._chat.room([said, {"role": "user", "content": "Output:\n" + advice}])
        self._chat.turns.append([said, {"role": "user", "content": prompts.report(outcome, room) + advice}])
        return Again((outcome.error or "the same output again") if outcome.useless or repeated else "")
