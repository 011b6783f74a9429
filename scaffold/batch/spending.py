"""What a job spent before it was resumed, which counts against its budget."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import AsyncGenerator, Callable, Sequence
from contextlib import aclosing, suppress
from functools import partial
from typing import Any, TypeVar

import anyio.lowlevel

from ..files import InputError
from ..record.journal.store import off_loop, open_store
from ..record.journal.store.protocol import SpentRow, Store
from ..runtime.resources.budgets import Budget
from .inputs import Binder, Inputs, Item, read_items
from .plan import Plan

T = TypeVar("T")


class PastSpending:
    """A job has no record of its own in a journal, so its runs are found from its inputs."""

    def __init__(self, plan: Plan[Any], budget: Budget) -> None:
        self._plan, self._budget, self._binder = plan, budget, Binder(plan.fn)
        self._journal = plan.runtime.settings["journal"] if budget.allowed and not plan.fresh else None

    async def items(self, inputs: Inputs) -> AsyncGenerator[Item, None]:
        """The inputs, none before its earlier spending is charged.

        All are charged first if they can be read twice. Or an early root would spend what later ones have spent.
        """
        if isinstance(inputs, str | os.PathLike):
            ahead = inputs != "-" and os.path.isfile(inputs)
        else:
            ahead = isinstance(inputs, Sequence)
        if ahead:
            await self._charge_all(inputs)
        async with aclosing(read_items(inputs, self._binder)) as items:
            async for item in items:
                if not ahead:
                    await self._charge(item)
                yield item

    async def of(self, item: Item) -> tuple[bool, Counter[str]]:
        """Whether an input's run has finished, and what it has spent in all."""
        status, rows = await self._run(item) or ("", [])
        spent = Counter[str]()
        for row in rows:
            if not (row.budget or row.replayed):
                spent.update({name: getattr(row, name) for name in ("requests", "output_tokens", "cost")})
        return status == "done", spent

    async def _charge_all(self, inputs: Inputs) -> None:
        last = await self._ask(lambda store: store.last_place())
        if last is None:
            return
        with suppress(InputError):  # the job meets it too, after the rows before it
            async with aclosing(read_items(inputs, self._binder)) as items:
                async for item in items:
                    await self._charge(item)
                    if item.number > last:
                        break
                    await anyio.lowlevel.checkpoint()

    async def _charge(self, item: Item) -> None:
        self._budget.charge(dict((await self.of(item))[1]))

    async def _run(self, item: Item) -> tuple[str, list[SpentRow]] | None:
        if self._journal is None:
            return None
        try:
            args, kwargs = self._binder.call(item)
            run_id = self._plan.run_id(partial(self._plan.fn, *args, **kwargs), item.number, item.sample)
        except Exception:  # it never began, and its row will say why
            return None
        return await self._ask(
            lambda store: (run.status, [*store.rows(SpentRow, run)]) if (run := store.run(run_id)) else None
        )

    async def _ask(self, question: Callable[[Store], T]) -> T | None:
        if self._journal is None:
            return None
        with open_store(self._journal) as store:  # the job keeps it open, so this is cheap
            return await off_loop(store, question, store)
