"""Run Turing machines on a blank tape by the paper's two constructions.

A MACHINE is in the standard text format, such as 1RB1LB_1LA1RZ. For each state from A, and each symbol from 0,
it gives the symbol to write, the move and the next state. Z halts, and --- stands for 1RZ.
"""

from __future__ import annotations

import json
import re
from collections import defaultdict
from functools import cache
from string import ascii_uppercase

import anyio
import click

from scaffold import Limits, Reply, Request, ScaffoldError, recursive
from scaffold.bundled import recursive_model
from scaffold.extend import InputError, RunOptions, Script, Session, open_session, run_options, say, say_json

BUSY_BEAVERS = ("1RB1LB_1LA1RZ", "1RB1RZ_1LB0RC_1LC1LA", "1RB1LB_1LA0LC_1RZ1LD_1RD0RA")
MOVES = {"L": -1, "R": 1}
HALT = "Z"


@cache
def table(machine: str) -> dict[tuple[str, str], str]:
    """The transition function, from a state and a symbol to an update such as "1RB"."""
    rows = machine.upper().replace("---", "1RZ").split("_")
    width = len(rows[0]) // 3
    if not 1 <= width <= 10 or len(rows) > 25 or any(len(row) != 3 * width for row in rows):
        raise InputError(
            f"{machine!r} is not a machine: it needs rows of one length, as in {BUSY_BEAVERS[0]}"
        )
    states, delta = ascii_uppercase[: len(rows)], {}
    for name, row in zip(states, rows, strict=True):
        for symbol, update in enumerate(re.findall("(?s)...", row)):
            if "H" not in states:  # another common name for the halting state
                update = update.replace("H", HALT)
            if not re.fullmatch(f"[0-{width - 1}][LR][{states}{HALT}]", update):
                raise InputError(f"{machine!r} has no such symbol, move or state as in {update!r}")
            delta[name, str(symbol)] = update
    return delta


# Deep recursion. No frame holds the tape: each fact about time t is worked out from facts about t - 1.


async def update_at(machine: str, t: int) -> str:
    return table(machine)[await state(machine, t), await symbol(machine, t)]


@recursive(name="STATE", memo=True)
async def state(machine: str, t: int) -> str:
    return "A" if t == 0 else (await update_at(machine, t - 1))[2]


@recursive(name="POS", memo=True)
async def pos(machine: str, t: int) -> int:
    return 0 if t == 0 else await pos(machine, t - 1) + MOVES[(await update_at(machine, t - 1))[1]]


@recursive(name="CELL", memo=True)
async def cell(machine: str, t: int, p: int) -> str:
    if t == 0:
        return "0"
    if p != await pos(machine, t - 1):
        return await cell(machine, t - 1, p)
    return (await update_at(machine, t - 1))[0]


@recursive(name="SYMBOL", memo=True)
async def symbol(machine: str, t: int) -> str:
    return await cell(machine, t, await pos(machine, t))


@recursive(name="RUN")
async def run(machine: str, max_steps: int, t: int = 0) -> tuple[int, int] | None:
    """The steps taken and the cells left nonblank, or None if it has not halted after `max_steps`."""
    if await state(machine, t) != HALT:
        return await run(machine, max_steps, t + 1) if t < max_steps else None
    left = right = 0
    for earlier in range(t):
        p = await pos(machine, earlier)
        left, right = min(left, p), max(right, p)
    return t, sum([await cell(machine, t, p) != "0" for p in range(left, right + 1)])


# Depth 2. A frame holds the tape, takes some steps, and returns a call to a fresh frame that goes on from there.


class Configuration:
    """What a sequence of updates makes of a blank tape."""

    def __init__(self, updates: str) -> None:
        self.tape: dict[int, str] = defaultdict(lambda: "0")
        self.head, self.state = 0, "A"
        for update in updates.split():
            self.apply(update)

    def apply(self, update: str) -> None:
        self.tape[self.head], self.state = update[0], update[2]
        self.head += MOVES[update[1]]

    def nonblank(self) -> list[int]:
        return [p for p, written in self.tape.items() if written != "0"]

    def embed(self) -> str:
        """A short sequence that makes this configuration: across the tape, then back to the head."""
        cells = [self.head, *self.nonblank()]
        across, back = range(min(cells), max(cells) + 1), range(max(cells) + 1, self.head, -1)
        walk = [(p, "R") for p in across] + [(p, "L") for p in back]
        return " ".join(self.tape[p] + move + self.state for p, move in walk)


class Simulator:
    """The paper's next-token policy, as a generator. It knows the table, and remembers nothing."""

    price = (0.0, 0.0)

    def __init__(self, machine: str, max_steps: int) -> None:
        self.delta, self.max_steps, self.fingerprint = table(machine), max_steps, f"{machine} {max_steps}"

    async def generate(self, request: Request) -> Reply:
        clock, _, history = request.text.partition(":")
        steps, now, trace = int(clock), Configuration(history), list[str]()
        # Twice the history's length, so that rewriting the tape costs a constant for each step.
        while len(trace) < 2 * history.count(" ") and now.state != HALT and steps < self.max_steps:
            trace.append(self.delta[now.state, now.tape[now.head]])
            now.apply(trace[-1])
            steps += 1
        if now.state == HALT:
            answer = json.dumps([steps, len(now.nonblank())])
        else:
            answer = f"<call>{steps}:{now.embed()}" if steps < self.max_steps else "null"
        return Reply(f"{' '.join(trace)}<return>{answer}</return>")


async def simulate(session: Session, machine: str, method: str, max_steps: int, row: int) -> None:
    if method == "functions":
        result = await session.run(run, machine, max_steps, row=row)
        outcome, stats = result.value, result.stats
    else:
        model = recursive_model(using=Simulator(machine, max_steps), tail_calls=True)
        answered = await session.run(model, "0:", row=f"{row}-{machine}-{max_steps}")
        outcome, stats = json.loads(answered.value), answered.stats
    if outcome is None:
        raise ScaffoldError(f"{machine} has not halted after {max_steps:,} steps. Raise --max-steps to go on")
    steps, nonblank = outcome
    if session.options.json:
        say_json(machine=machine, steps=steps, nonblank=nonblank, stats=stats)
    else:
        say(
            f"{machine}: {steps:,} steps, {nonblank:,} nonblank. {stats.frames:,} frames to depth {stats.depth:,}; "
            f"local space {stats.local_space:,}, global {stats.global_space:,}"
        )


@click.command(cls=Script, help=__doc__)
@click.argument("machines", nargs=-1, metavar="[MACHINE]...")
@click.option("--method", type=click.Choice(["functions", "tail"]), default="functions", show_default=True)
@click.option("--max-steps", type=click.IntRange(1), default=10_000, show_default=True)
@run_options
def main(machines: tuple[str, ...], method: str, max_steps: int, options: RunOptions) -> None:
    if options.model:
        raise click.UsageError("--model has no part here: the machine's table is the model")
    machines = tuple(machine.strip() for machine in machines) or BUSY_BEAVERS
    for machine in machines:
        table(machine)
    with open_session(options, limits=Limits(depth=None, frames=1_000_000)) as session:
        for row, machine in enumerate(machines):
            anyio.run(simulate, session, machine, method, max_steps, row)


if __name__ == "__main__":
    main()
