"""What a job spent before it was resumed, which counts against its budget."""

from __future__ import annotations

import os
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing, suppress
from functools import partial
from typing import Any

import anyio.lowlevel

from ..files import InputError
from ..record.journal.store import Row, open_store
from ..runtime.resources.budgets import Budget
from .inputs import Binder, Inputs, Item, read_items
from .plan import Plan

_RUN = """SELECT status, total(requests), total(output_tokens), total(cost)
    FROM runs LEFT JOIN spent ON run = number AND budget = x'' AND NOT replayed WHERE id = ?"""
_LAST_PLACE = """SELECT max(CAST(substr(id, length(rtrim(id, '0123456789')) + 1) AS INTEGER))
    FROM runs WHERE id GLOB '*-[0-9]*'"""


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
                    self._charge(item)
                yield item

    def is_done(self, item: Item) -> bool:
        return (run := self._run(item)) is not None and run[0] == "done"

    async def _charge_all(self, inputs: Inputs) -> None:
        (last,) = self._one(_LAST_PLACE) or (None,)
        if last is None:
            return
        with suppress(InputError):  # the job meets it too, after the rows before it
            async with aclosing(read_items(inputs, self._binder)) as items:
                async for item in items:
                    self._charge(item)
                    if item.number >= last:
                        break
                    await anyio.lowlevel.checkpoint()

    def _charge(self, item: Item) -> None:
        if run := self._run(item):
            self._budget.charge({"requests": int(run[1]), "output_tokens": int(run[2]), "cost": run[3]})

    def _run(self, item: Item) -> Row | None:
        if self._journal is None:
            return None
        try:
            args, kwargs = self._binder.call(item)
            run_id = self._plan.run_id(partial(self._plan.fn, *args, **kwargs), item.number)
        except Exception:  # it never began, and its row will say why
            return None
        return self._one(_RUN, run_id)

    def _one(self, query: str, *parameters: object) -> Row | None:
        if self._journal is None:
            return None
        with open_store(self._journal) as store:  # the job keeps it open, so this is cheap
            return store.one(query, *parameters)
