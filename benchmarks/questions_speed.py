"""Time and memory of `bundled:qa` on a text, and on ten copies of it: `questions_speed.py FOLDER [QUESTIONS]`.

FOLDER is that of `questions.py`. The questions are the first of each of its three multi-hop sets.
"""

from __future__ import annotations

import resource
import sys
import time
from pathlib import Path
from statistics import median

from questions import BOUND, SETS, records

from scaffold import Document, Limits, Runtime
from scaffold.bundled import document_qa
from scaffold.extend import read_text


def main(folder: str, each: str = "7") -> None:
    questions = [row["question"] for name in SETS[:3] for row in records(Path(folder), name)[: int(each)]]
    runtime, answer = Runtime("bundled:qa", limits=Limits(frame_tokens=BOUND)), document_qa()
    runtime.run_sync(answer, "Who came?", Document("Ann came.\n\n" * 500))  # loads the models
    for copies in (1, 10):
        text = Document(read_text(Path(folder, "wikipedia.txt.gz")) * copies)
        times = [time.perf_counter()]
        text.rank("index")
        for question in questions:
            times.append(time.perf_counter())
            runtime.run_sync(answer, question, text)
        index, *answers = (b - a for a, b in zip(times, [*times[1:], time.perf_counter()], strict=True))
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(
            f"{copies} x: index {index:.1f} s, median question {median(answers):.1f} s, peak {memory:.1f} GiB"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
