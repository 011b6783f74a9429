"""The code agent on the counting questions of the harbour record: `code_counts.py MODEL [SEED [COUNT]]`."""

from __future__ import annotations

import sys
import time

from harbour import make

from scaffold import Limits, Runtime
from scaffold.bundled import code_agent
from scaffold.evaluation import evaluate

LIMITS = Limits(frame_tokens=2000, requests=4, output_tokens=500)  # for each question


def main(model: str, seed: str = "0", count: str = "10") -> None:
    text, questions = make(int(seed))
    counts = [question for question in questions if question.kind == "count"][: int(count)]
    analyst = code_agent(output=int)

    async def solve(question: str) -> int:
        return await analyst(question, record=text)

    records = [{"question": each.text, "answer": each.answer} for each in counts]
    report = evaluate(Runtime(model, limits=LIMITS), solve, records, expected="answer", score="number")
    for question, row in zip(counts, report.rows, strict=True):
        print(f"{question.text} {question.answer}; got {row.error or row.value}")
    print(f"{report.score:.0%} of {report.count} right, in {time.process_time():.0f} s of CPU time")


if __name__ == "__main__":
    main(*sys.argv[1:])
