"""Steps a second with a journal in PostgreSQL, beside DBOS on the same server: `python benchmarks/postgres.py URL`.

Give it an empty database with durable commits. DBOS is measured if it is installed (`pip install dbos`).
A step is a function that returns at once, whose result is committed before the next begins.
"""

from __future__ import annotations

import asyncio
import sys
from collections.abc import Awaitable, Callable
from importlib import import_module
from importlib.util import find_spec
from statistics import median_low
from time import perf_counter, process_time

import psycopg

from scaffold import Limits, Runtime, gen, recursive
from scaffold.record.journal.store import open_store

Run = Callable[[int], Awaitable[object]]

ROUNDS = 3


async def instant(prompt: str) -> str:
    return "ok"


@recursive
async def steps(count: int) -> None:
    for n in range(count):
        await gen(f"This is step {n} of a long run")


async def measure(contenders: dict[str, Run], runs: int, each: int) -> None:
    """They take turns, since a machine's speed drifts."""
    times: dict[str, list[tuple[float, float]]] = {label: [] for label in contenders}
    for _ in range(ROUNDS):
        for label, run in contenders.items():
            wall, cpu = perf_counter(), process_time()
            await asyncio.gather(*(run(each) for _ in range(runs)))
            times[label].append(((perf_counter() - wall) / runs / each, (process_time() - cpu) / runs / each))
    for label, rounds in times.items():
        wall, cpu = median_low(rounds)
        spread = f"{1 / max(rounds)[0]:,.0f} to {1 / min(rounds)[0]:,.0f}"
        print(
            f"{label}, {runs} at once: {1 / wall:,.0f} steps a second ({spread}), {cpu * 1e6:.0f} µs of our CPU each"
        )


def with_dbos(url: str) -> Run:
    dbos = import_module("dbos").DBOS
    dbos(config={"name": "peer", "system_database_url": url, "run_admin_server": False, "log_level": "ERROR"})
    step = dbos.step()(instant)

    async def workflow(count: int) -> None:
        for n in range(count):
            await step(f"This is step {n} of a long run")

    run: Run = dbos.workflow()(workflow)
    dbos.launch()
    return run


def bare_insert(url: str) -> None:
    with psycopg.connect(url, autocommit=True) as db:
        db.execute("CREATE TABLE bare_insert (n int)")
        start = perf_counter()
        for _ in range(500):
            db.execute("INSERT INTO bare_insert VALUES (1)")
        print(f"A bare committed insert: {(perf_counter() - start) / 500 * 1e6:.0f} µs")
        db.execute("DROP TABLE bare_insert")


async def main(url: str, count: int) -> None:
    bare_insert(url)
    with open_store(url):  # as a server keeps it
        runtime = Runtime(instant, journal=url)
        limited = runtime.options(limits=Limits(requests=10**9))
        contenders: dict[str, Run] = {
            "scaffold": lambda each: runtime.run(steps, each),
            "scaffold under a budget": lambda each: limited.run(steps, each),
        }
        if find_spec("dbos"):
            contenders["DBOS"] = with_dbos(url)
        await asyncio.gather(*(run(2) for run in contenders.values() for _ in range(8)))
        await measure(contenders, 1, count)
        await measure(contenders, 64, count // 16)


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1], int(sys.argv[2]) if len(sys.argv) > 2 else 1600))
