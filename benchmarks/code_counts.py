"""The code agent on the counting questions of the harbour record: `code_counts.py MODEL [SEED [COUNT]]`."""

from __future__ import annotations

import sys
import time

from harbour import make

from scaffold import Limits, Runtime
from scaffold.bundled import code_agent

LIMITS = Limits(frame_tokens=2000, requests=4, output_tokens=500)  # for each question


def main(model: str, seed: str = "0", count: str = "10") -> None:
    text, questions = make(int(seed))
    counts = [question for question in questions if question.kind == "count"][: int(count)]
    analyst = code_agent(output=int)

    async def solve(question: str) -> int:
        return await analyst(question, record=text)

    right = 0
    rows = Runtime(model, limits=LIMITS).map(solve, [question.text for question in counts])
    for question, row in zip(counts, rows, strict=True):
        right += row.error is None and question.is_right(str(row.value))
        print(f"{question.text} {question.answer}; got {row.error or row.value}", flush=True)
    print(f"{right} of {len(counts)} right, in {time.process_time():.0f} s of CPU time")


if __name__ == "__main__":
    main(*sys.argv[1:])
