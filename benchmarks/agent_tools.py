"""How often a small chat model answers rightly through the agent's tools.

The questions are model-written. The prompts were tuned on other questions and other tools.
"""

from __future__ import annotations

from collections import defaultdict

import click

from scaffold import Limits, Runtime, events
from scaffold.bundled import agent
from scaffold.evaluation import evaluate
from scaffold.extend import Script, say


def price(product: str) -> str:
    """The price of a product in our shop."""
    return {"lamp": "$37", "chair": "$142", "rug": "$68"}[product.lower().removesuffix("s")]


def phone_extension(name: str) -> int:
    """An employee's phone extension."""
    return {"Priya": 4471, "Tomas": 2096}[name.title()]


def manager(name: str) -> str:
    """Who an employee's manager is."""
    return {"Tomas": "Priya", "Wen": "Tomas"}[name.title()]


def add(a: int, b: int) -> int:
    """Add two numbers."""
    return a + b


# For each kind, the questions and a pattern that a right answer has.
QUESTIONS = {
    "one call": [
        ("How much does a lamp cost?", "37"),
        ("What's the price of the rug?", "68"),
        ("I need Priya's phone extension.", "4471"),
        ("Which extension do I dial for Tomas?", "2096"),
        ("Who is Wen's manager?", "Tomas"),
        ("Who does Tomas report to?", "Priya"),
        ("What is 48213 plus 7759?", "55,?972"),
        ("Add 905 and 3388.", "4,?293"),
    ],
    "two calls": [
        ("What do a lamp and a chair each cost?", "(?=.*37)(?=.*142)"),
        ("What is the phone extension of Wen's manager?", "2096"),
        ("Who is the manager of Wen's manager?", "Priya"),
    ],
    "no call": [
        ("Which planet is the largest?", "Jupiter"),
        ("In which country is Tokyo?", "Japan"),
        ("What is the opposite of cold?", "(?i)hot|warm"),
    ],
}


@click.command(cls=Script, help=__doc__)
@click.option("--model", required=True, metavar="SPEC")
def main(model: str) -> None:
    calls: defaultdict[str | None, list[tuple[str, str]]] = defaultdict(list)

    def note(event: object) -> None:
        if isinstance(event, events.ToolCalled):
            calls[event.frame.run_id].append((event.call.name, event.call.arguments))

    runtime = Runtime(model, limits=Limits(requests=6, output_tokens=300), on_event=note)
    clerk = agent(tools=[price, phone_extension, manager, add])
    for kind, questions in QUESTIONS.items():
        records = [{"task": question, "answer": pattern} for question, pattern in questions]
        rows = evaluate(runtime, clerk, records, expected="answer", score="pattern", roots=1).rows
        for (question, _), row in zip(questions, rows, strict=True):
            say(f"  {question} {row.error or row.value!r} after {len(calls[row.run_id])} calls")
        right, answered = sum(row.score == 1 for row in rows), [row for row in rows if not row.error]
        repeats = sum(len(calls[row.run_id]) - len(set(calls[row.run_id])) for row in answered)
        say(f"{kind}: {right} right and {len(answered)} answered of {len(rows)}; {repeats} repeated calls")


if __name__ == "__main__":
    main()
