"""An ordinary agent loop, before and after it gains @recursive. Both count the staff of a made-up company.

Without --model the model is simulated: a function that sees only its prompt and never errs. That shows what
recursion does to the context, and says nothing of a real model's accuracy.
"""

from __future__ import annotations

import random
import re

import click

from scaffold import ProtocolError, Runtime, gen, recursive
from scaffold.extend import Script, say

TASK = "How many people work in {team}, with all the teams under it? Reply with one line: {tools} or ANSWER number.\n"
TURNS = 200


def look_up(team: str) -> str:
    """The tool. Each team has three under it, down to the fourth level."""
    under = [f"{team}.{n}" for n in (1, 2, 3)] if team.count(".") < 3 else ["none"]
    return f"{random.Random(team).randint(2, 9)} people of its own. Teams under it: {' '.join(under)}"


def action(reply: str) -> tuple[str, str]:
    found = re.search(r"\b(LOOKUP|DELEGATE|ANSWER):? +(\w+(?:[.,]\d+)*)", reply)
    return (found[1], found[2]) if found else ("", "")


async def before(team: str) -> str:
    """One history, which holds every look-up. `gen` stands where the loop called its model's client."""
    history = TASK.format(team=team, tools="LOOKUP team")
    for _ in range(TURNS):
        match action(await gen(history)):
            case "ANSWER", number:
                return number
            case "LOOKUP", name:
                history += f"LOOKUP {name} -> {look_up(name)}\n"
            case _:
                history += "That was not one of the actions.\n"
    raise ProtocolError(f"No answer in {TURNS} turns")


@recursive  # new
async def after(team: str) -> str:
    """The same loop, with itself as one more tool. A child's look-ups never reach this history."""
    history = TASK.format(team=team, tools="LOOKUP team, DELEGATE team (to get its total)")
    for _ in range(TURNS):
        match action(await gen(history)):
            case "ANSWER", number:
                return number
            case "LOOKUP", name:
                history += f"LOOKUP {name} -> {look_up(name)}\n"
            case "DELEGATE", name:  # new
                history += f"DELEGATE {name} -> {await after(name)} people\n"  # new
            case _:
                history += "That was not one of the actions.\n"
    raise ProtocolError(f"No answer in {TURNS} turns")


async def simulated_model(history: str) -> str:
    team, *others = re.findall(r"\bHQ(?:\.\d)*", history)
    done = re.findall(r"(\S+) ->", history)
    for name in (team, *others):
        if name not in done:
            return f"{'DELEGATE' if name != team and 'DELEGATE' in history else 'LOOKUP'} {name}"
    counts = re.findall(r"-> (\d+) people", history)
    return f"ANSWER {sum(map(int, counts))}"


@click.command(cls=Script, help=__doc__)
@click.option("--model", metavar="SPEC")
def main(model: str | None) -> None:
    runtime = Runtime(model or simulated_model)
    # The old loop runs as a single frame, so that both are measured alike.
    for name, agent in (("Before", recursive(before)), ("After", after)):
        result = runtime.run_sync(agent, "HQ")
        stats = result.stats
        say(
            f"{name + ':':<8}{result.value} people. Largest context {stats.local_space:,} tokens, "
            f"depth {stats.depth}; {stats.input_tokens:,} tokens sent in {stats.requests} requests."
        )


if __name__ == "__main__":
    main()
