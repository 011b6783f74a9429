"""Ten small tasks on files, written by a model, each with a check that the agent does not see.

Each task has a folder and a journal under --output. Give the same command again to go on after a stop.
Without --model, a script that knows the solutions stands in, which shows only that the checks can pass.
"""

import json
from pathlib import Path
from typing import Any, NamedTuple

import click

from scaffold import LimitExceeded, Limits, ProtocolError, Reply, Request, Runtime, ToolCall, ToolResult
from scaffold.bundled import agent
from scaffold.extend import as_messages
from scaffold.tools import Workspace, call_tool

INSTRUCTIONS = (
    "You work on the files of a folder, with tools. Read a file before you change it, and make the change with a "
    "tool. When the task is done, say so in one sentence."
)


class Task(NamedTuple):
    task: str
    files: dict[str, str]
    check: str  # Python, which raises unless the task is done
    solution: str  # a shell command


TASKS = {
    "mean": Task(
        "The function mean in stats.py gives wrong results. Mend it.",
        {"stats.py": "def mean(numbers):\n    return sum(numbers) / (len(numbers) - 1)\n"},
        "from stats import mean; assert mean([1, 2, 6]) == 3 and mean([5]) == 5",
        "sed -i 's/ - 1//' stats.py",
    ),
    "failing-test": Task(
        "`python test_text.py` fails. Find out why, and mend the code. Do not change the test.",
        {
            "text.py": "def is_palindrome(word):\n    return word == word[::-1]\n",
            "test_text.py": "from text import is_palindrome\n\nassert is_palindrome('Level'), 'case must not count'\n",
        },
        "from text import is_palindrome as p; assert p('Anna') and p('noon') and not p('Ann')",
        "sed -i 's/word == word/word.lower() == word.lower()/' text.py",
    ),
    "syntax": Task(
        "`python greet.py` should print Hello, Ada. It does not run. Mend it.",
        {"greet.py": 'def greet(name)\n    return "Hello, " + name\n\n\nprint(greet("Ada"))\n'},
        "from greet import greet; assert greet('Bo') == 'Hello, Bo'",
        "sed -i '1s/$/:/' greet.py",
    ),
    "new-function": Task(
        "Add a function cube(x) to powers.py that returns x to the third power. Keep what is there.",
        {"powers.py": "def square(x):\n    return x * x\n"},
        "from powers import cube, square; assert cube(3) == 27 and square(4) == 16",
        "echo 'def cube(x): return x ** 3' >> powers.py",
    ),
    "setting": Task(
        "In config.json, set the port to 9000. Leave the other settings as they are.",
        {"config.json": '{\n  "host": "localhost",\n  "port": 8080,\n  "debug": false\n}\n'},
        "import json; assert json.load(open('config.json')) == {'host': 'localhost', 'port': 9000, 'debug': False}",
        "sed -i s/8080/9000/ config.json",
    ),
    "rename": Task(
        "Rename the function calc to total in every Python file.",
        {
            "cart.py": "def calc(prices):\n    return sum(prices)\n",
            "shop.py": "from cart import calc\n\n\ndef bill(prices):\n    return calc(prices) + 5\n",
        },
        "import cart, shop; assert cart.total([1, 2]) == 3 and shop.bill([1]) == 6 and not hasattr(cart, 'calc')",
        "sed -i s/calc/total/ *.py",
    ),
    "find": Task(
        "One of the files here sets MAX_RETRIES. Find it, and change the value to 7.",
        {
            "app/main.py": "NAME = 'app'\n",
            "app/net/client.py": "TIMEOUT = 30\nMAX_RETRIES = 2\n",
            "README": "An app\n",
        },
        "from app.net.client import *; assert (TIMEOUT, MAX_RETRIES) == (30, 7)",
        "sed -i 's/= 2/= 7/' app/net/client.py",
    ),
    "sum": Task(
        "Add up the amount column of sales.csv, and write the total, and nothing else, to total.txt.",
        {"sales.csv": "item,amount\n" + "".join(f"item{n},{n * 37 % 101}\n" for n in range(1, 41))},
        "assert float(open('total.txt').read()) == sum(n * 37 % 101 for n in range(1, 41))",
        "awk -F, '{sum += $2} END {print sum}' sales.csv > total.txt",
    ),
    "duplicates": Task(
        "Write the names in names.txt to unique.txt, each only once, one a line, in alphabetical order.",
        {"names.txt": "Mia\nAda\nBo\nMia\nZed\nAda\nCy\n"},
        "assert open('unique.txt').read().split() == ['Ada', 'Bo', 'Cy', 'Mia', 'Zed']",
        "sort -u names.txt > unique.txt",
    ),
    "tidy": Task(
        "Move all the .log files into a new folder named logs. Leave the other files where they are.",
        {"a.log": "a\n", "b.log": "b\n", "notes.txt": "keep\n"},
        "import os; assert sorted(os.listdir()) == ['logs', 'notes.txt']\n"
        "assert open('logs/a.log').read() + open('logs/b.log').read() == 'a\\nb\\n'",
        "mkdir logs && mv *.log logs",
    ),
}


class Solver:
    name = "solver"

    async def generate(self, request: Request) -> Reply:
        if as_messages(request.prompt)[-1]["role"] == "tool":
            return Reply("Done")
        (task,) = (task for task in TASKS.values() if task.task in request.text)
        return Reply("", tool_calls=(ToolCall("1", "shell", json.dumps({"command": task.solution})),))


def passes(task: Task, folder: Path) -> bool:
    """The check imports what the model wrote, so it is confined too."""

    async def check() -> ToolResult:
        command = f"python - <<'END'\n{task.check}\nprint('It passed')\nEND"
        call = ToolCall("1", "shell", json.dumps({"command": command}))
        return await call_tool(call, Workspace(folder, read_only=True, timeout=20).tools)

    return Runtime().run_sync(check).value.content.endswith("It passed\n")


def attempt(name: str, task: Task, runtime: Runtime, output: Path) -> dict[str, object]:
    folder, journal = output / name, output / f"{name}.db"
    if not journal.exists():
        for path, text in task.files.items():
            (folder / path).parent.mkdir(parents=True, exist_ok=True)
            (folder / path).write_text(text)
        assert not passes(task, folder)
    worker = agent(tools=Workspace(folder, timeout=20).tools, instructions=INSTRUCTIONS)
    try:
        result = runtime.options(journal=journal, run_id=name).run_sync(worker, task.task)
        said, stats = result.value, result.stats
    except (LimitExceeded, ProtocolError) as error:
        assert error.stats is not None
        said, stats = f"{type(error).__name__}: {error}", error.stats
    return {"passed": passes(task, folder), "requests": stats.requests + stats.replayed, "said": said}


@click.command(help=__doc__)
@click.option("--model", metavar="SPEC")
@click.option("--output", type=Path, required=True, help="A folder, which is for one model.")
@click.option("--requests", default=10, show_default=True, help="For each task.")
@click.option("--output-tokens", default=1500, show_default=True, help="For each task.")
def main(model: str | None, output: Path, requests: int, output_tokens: int) -> None:
    output.mkdir(parents=True, exist_ok=True)
    saved, settings = output / "results.json", [model, requests, output_tokens]
    results: dict[str, Any] = (
        json.loads(saved.read_text()) if saved.exists() else {"settings": settings, "tasks": {}}
    )
    if results["settings"] != settings:
        raise click.UsageError(f"{output} is for other settings: {results['settings']}")
    limits = Limits(frame_tokens=8000, depth=1, requests=requests, output_tokens=output_tokens)
    runtime, rows = Runtime(model or Solver(), limits=limits), results["tasks"]

    def save() -> None:
        (output / "next.json").write_text(json.dumps(results, indent=1))
        (output / "next.json").replace(saved)

    save()
    for name, task in TASKS.items():
        if name not in rows:
            rows[name] = attempt(name, task, runtime, output)
            save()
        row = rows[name]
        said = " ".join(row["said"].split())[:80]
        print(
            f"{name:14}{'passed' if row['passed'] else 'failed':8}{row['requests']:3} requests  {said}",
            flush=True,
        )
    print(f"{sum(row['passed'] for row in rows.values())} of {len(TASKS)} finished")


if __name__ == "__main__":
    main()
