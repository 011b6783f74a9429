"""The workspace with a scripted model: what a command costs, and whether a long run survives `kill -9`."""

import json
import random
import re
import resource
import sqlite3
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import click

from scaffold import Limits, Reply, Request, Runtime, Tool, ToolCall
from scaffold.bundled import agent
from scaffold.extend import as_messages
from scaffold.tools import Workspace, call_tool


@click.group(help=__doc__)
def main() -> None:
    pass


@main.command()
@click.option("--commands", default=200)
@click.option(
    "--files", default=10_000, help="In the folder, which is also a repository and holds the journal."
)
def overhead(commands: int, files: int) -> None:
    """The time of `true`, as a journaled tool call."""

    def cpu() -> float:
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.process_time() + children.ru_utime + children.ru_stime

    async def timed(tools: list[Tool]) -> tuple[float, float, float]:
        times, before = [], cpu()
        for _ in range(commands):
            start = time.perf_counter()
            assert not (await call_tool(ToolCall("1", "shell", '{"command": "true"}'), tools)).is_error
            times.append(time.perf_counter() - start)
        return times[0], statistics.median(times), (cpu() - before) / commands

    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["git", "init", "-q", folder], check=True)
        for number in range(files):
            Path(folder, str(number % 100)).mkdir(exist_ok=True)
            Path(folder, str(number % 100), str(number)).write_text("text")
        result = Runtime(journal=Path(folder, "runs.db")).run_sync(timed, Workspace(folder).tools)
    print(
        "first {:.0f} ms, median {:.1f} ms, mean CPU time {:.1f} ms".format(
            *(1000 * each for each in result.value)
        )
    )


class Worker:
    """A model that knows only its last turn. Each step leaves its mark once, so a repeat or a gap would show."""

    name = "worker"

    def __init__(self, steps: int) -> None:
        self.steps = steps

    async def generate(self, request: Request) -> Reply:
        if not request.tools:
            return Reply("Some steps are done")
        messages = as_messages(request.prompt)
        said = [message["content"] for message in messages if message["role"] == "assistant"]
        doing, latest = said[-1].split() if said else ("did", -1)
        number, result = int(latest), messages[-1]["content"]
        if "may have run" in result:
            return self.calling(f"checking {number}", "search_files", pattern=f"<{number}>")
        assert not result.startswith("Error"), result
        number += doing != "checking" or result != "No match"
        if number == self.steps:
            return Reply("Done")
        print(number, flush=True)
        step = f"doing {number}"
        if number % 4 == 0:
            return self.calling(
                step, "write_file", path=f"notes/{number // 400}/{number}", content=f"<{number}>\n"
            )
        if number % 4 == 1:
            return self.calling(step, "edit_file", path="list", old="end", new=f"<{number}>\nend")
        return self.calling(step, "shell", command=f"echo '<{number}>' >> log; sleep 0.002")

    def calling(self, text: str, name: str, **arguments: str) -> Reply:
        return Reply(text, tool_calls=(ToolCall("", name, json.dumps(arguments)),))


@main.command(hidden=True)
@click.argument("folder", type=Path)
@click.argument("steps", type=int)
def work(folder: Path, steps: int) -> None:
    runtime = Runtime(Worker(steps), limits=Limits(frame_tokens=6000), journal=folder / "runs.db")
    assert runtime.run_sync(agent(tools=Workspace(folder).tools), "Work").value == "Done"


def files_after(steps: int, kill_at: list[int], delays: random.Random) -> tuple[dict[Path, str], int]:
    """The files, and how often the model was told of an interrupted call."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "list").write_text("end\n")
        for step in [*kill_at, None]:
            command = [sys.executable, __file__, "work", name, str(steps)]
            with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
                if any(step is not None and int(line) >= step for line in process.stdout or ()):
                    time.sleep(delays.uniform(0, 0.02))
                    process.kill()
            assert process.returncode == (0 if step is None else -9)
        with closing(sqlite3.connect(folder / "runs.db")) as journal:
            (told,) = journal.execute(
                "SELECT count(*) FROM steps WHERE outcome LIKE '%may have run%'"
            ).fetchone()
        files = (path for path in folder.rglob("*") if path.is_file() and not path.name.startswith("runs.db"))
        return {path.relative_to(folder): path.read_text() for path in files}, told


@main.command()
@click.option("--steps", default=5000)
@click.option("--kills", default=10)
def resume(steps: int, kills: int) -> None:
    """Compare the files of a run that is killed with those of an unbroken one. The journal lies in the folder."""
    seeded = random.Random(0)
    whole, _ = files_after(steps, [], seeded)
    broken, told = files_after(steps, sorted(seeded.sample(range(steps * 3 // 4), kills)), seeded)
    marks = sorted(map(int, re.findall(r"<(\d+)>", "".join(broken.values()))))
    print(f"{steps} steps, {kills} kills, {told} calls interrupted, {len(broken)} files")
    print(f"The same files: {broken == whole}. Each step once: {marks == list(range(steps))}")
    sys.exit(broken != whole or marks != list(range(steps)))


if __name__ == "__main__":
    main()
