"""The combinators' tasks. They hang flat from the run, so nesting them costs no recursion."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from typing import TypeVar

import anyio
import anyio.lowlevel
from anyio.abc import TaskGroup

T = TypeVar("T")

BRANCH: ContextVar[Branch] = ContextVar("scaffold.branch")

_TURNS_A_LEVEL = 4  # the most turns of the loop that cancellation takes from one branch to the next


class Tasks:
    """The one task group that all branches of a run share.

    A group for each combinator would nest as deep as the tree, and anyio cancels nested scopes by recursion.
    """

    group: TaskGroup

    def __init__(self) -> None:
        self.ready, self.done = anyio.Event(), anyio.Event()
        self.trunk = Branch(self, None)
        self.cancellations = 0  # ever made: while this rises, a cancellation is still on its way down
        self.cancelling = 0  # branches so marked now; at 0, a request need not look at its own

    async def keep(self) -> None:
        # Behind a shield, in a task of its own: anyio visits every task under a cancelled scope on each turn
        # of the loop, which would make cancelling a deep tree quadratic.
        with anyio.CancelScope(shield=True):
            async with anyio.create_task_group() as self.group:
                self.ready.set()
                await self.done.wait()


class Branch:
    """One concurrent call.

    Its scope is a shield, so only its parent cancels it: each cancelled combinator cancels its own calls, and
    a user's shield on the way holds. That takes a turn of the loop a level, so `cancel` also marks all that
    is below as `cancelling`. Such a branch starts no request until the cancellation has come or stopped;
    otherwise a deep loser would go on spending after its race was decided.
    """

    __slots__ = ("cancelling", "children", "ended", "parent", "scope", "tasks")

    def __init__(self, tasks: Tasks, parent: Branch | None) -> None:
        self.tasks = tasks
        self.ended = False
        self.parent = parent = tasks.trunk if parent and parent.ended else parent
        self.scope = anyio.CancelScope(shield=True)
        self.children: set[Branch] = set()
        self.cancelling = False
        if parent is not None:
            parent.children.add(self)
            self._mark(parent.cancelling)

    def cancel(self) -> None:
        self.scope.cancel()
        self.tasks.cancellations += 1
        pending = [self]
        while pending:
            branch = pending.pop()
            if not branch.cancelling:
                branch._mark(True)
                pending.extend(branch.children)

    async def wait_for_cancellation(self) -> None:
        """Wait to be cancelled. Return if that is not coming, because a shield stands in the way."""
        seen = None
        while self.cancelling and seen != self.tasks.cancellations:
            seen = self.tasks.cancellations
            for _ in range(_TURNS_A_LEVEL):
                await anyio.lowlevel.checkpoint()

    def end(self) -> None:
        self._mark(False)
        if self.parent is not None:
            self.parent.children.discard(self)
        self.ended = True
        for stray in self.children:  # of a task that a user started here and did not wait for
            stray.parent = self.tasks.trunk
            stray.parent.children.add(stray)

    def _mark(self, cancelling: bool) -> None:
        self.tasks.cancelling += cancelling - self.cancelling
        self.cancelling = cancelling


async def with_tasks(main: Callable[[Tasks], Awaitable[T]]) -> T:
    """Run `main` as the trunk of a new tree of branches, and leave no task behind."""
    async with anyio.create_task_group() as group:
        trunk = Tasks().trunk
        group.start_soon(trunk.tasks.keep)
        token = BRANCH.set(trunk)
        try:
            return await main(trunk.tasks)
        except BaseException as raised:
            error = raised  # raised outside, where the group cannot wrap it
        finally:
            BRANCH.reset(token)
            for stray in trunk.children:
                stray.cancel()
            trunk.tasks.done.set()
    raise error
