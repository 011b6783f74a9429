"""The combinators' tasks. They hang flat from the run, so nesting them costs no recursion."""

from __future__ import annotations

import asyncio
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
        self.holds: dict[Branch, set[Hold]] = {}

    def withdraw_all(self) -> None:
        for holds in self.holds.values():
            for hold in holds:
                hold.withdraw()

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
        self.scope = anyio.CancelScope(shield=parent is not None)
        self.children: set[Branch] = set()
        self.cancelling = False
        if parent is not None:
            parent.children.add(self)
            self._mark(parent.cancelling)

    def cancel(self) -> None:
        self.scope.cancel()
        self.mark_cancelling()

    def mark_cancelling(self) -> None:
        self.tasks.cancellations += 1
        pending = [self]
        while pending:
            branch = pending.pop()
            if not branch.cancelling:
                branch._mark(True)
                pending.extend(branch.children)

    def withdraw(self) -> None:
        """End the holds here and below, which `cancel` alone leaves waiting."""
        pending = [self] if self.tasks.holds else []
        while pending:
            branch = pending.pop()
            pending.extend(branch.children)
            for hold in self.tasks.holds.get(branch, ()):
                hold.withdraw()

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


class Suspended(BaseException):
    """Unwinds a call that waits in a `Hold`, when its race or its run is over.

    It is no cancellation, because an expired time-out on the way up would catch one and let the code go on.
    """


class Hold:
    """A wait that no time-out ends, only `release`, the loss of a race, or the end of the run."""

    def __init__(self) -> None:
        self._over = anyio.Event()
        self.withdrawn = False

    def release(self) -> None:
        self._over.set()

    def withdraw(self) -> None:
        self.withdrawn = True
        self._over.set()

    async def wait(self) -> None:
        branch = BRANCH.get()
        holds = branch.tasks.holds
        task = asyncio.current_task() if anyio.get_cancelled_exc_class() is asyncio.CancelledError else None
        holds.setdefault(branch, set()).add(self)
        try:
            with anyio.CancelScope(shield=True):
                while not self._over.is_set():
                    try:
                        await self._over.wait()
                    except asyncio.CancelledError:  # from `wait_for` and its like, which pass a shield
                        assert task is not None
                        task.uncancel()
        finally:
            holds[branch].remove(self)
            if not holds[branch]:
                del holds[branch]
        if self.withdrawn:
            if task is not None:  # nobody may be left to look at a user's task, and asyncio would log that
                task.add_done_callback(lambda done: done.cancelled() or done.exception())
            raise Suspended


async def with_tasks(main: Callable[[Tasks], Awaitable[T]]) -> T:
    """Run `main` as the trunk of a new tree of branches, and leave no task behind.

    The caller's own task only waits. `Task.cancel` strikes once, so if users' code ran in that task, a tool that
    caught the `CancelledError` would keep the run alive.
    """
    tasks, finished = Tasks(), anyio.Event()
    values: list[T] = []
    errors: list[BaseException] = []  # raised outside the group, which would wrap them

    async def in_trunk() -> None:
        BRANCH.set(tasks.trunk)
        try:
            with tasks.trunk.scope:
                values.append(await main(tasks))
        except BaseException as error:
            errors.append(error)
        finally:
            for stray in tasks.trunk.children:
                stray.cancel()
            tasks.withdraw_all()
            tasks.done.set()
            finished.set()

    async with anyio.create_task_group() as group:
        group.start_soon(tasks.keep)
        group.start_soon(in_trunk)
        try:
            await finished.wait()
        except BaseException as error:
            errors.insert(0, error)
            tasks.trunk.cancel()
            tasks.withdraw_all()
    if errors:
        raise errors[0]
    return values[0]
