import json
import os
import pty
import signal
import subprocess
import sys

import pytest
from click.testing import CliRunner

from scaffold.cli import command

SOURCE = """
from __future__ import annotations
import random
import anyio
from pydantic import BaseModel
from scaffold import gen, recursive, self_call

class Point(BaseModel):
    x: int

@recursive
async def typed(text: str, n: int, point: Point, flags: list[bool], ratio: float | None = None, *rest: int):
    return {"text": text, "n": n + 1, "point": point, "flags": flags, "ratio": ratio, "rest": rest}

@recursive(model=lambda _: str(random.random()))
async def down(n: int) -> str:
    return await self_call(n - 1) if n else await gen("p")

@recursive
async def broken():
    raise ValueError("no https://me:password@example.invalid")

@recursive
async def hang(label: str):
    print("started", flush=True)
    await anyio.sleep_forever()

def plain(): ...
"""


@pytest.fixture
def scaffold(tmp_path, monkeypatch):
    (tmp_path / "my agents.py").write_text(SOURCE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return lambda name, *words: CliRunner().invoke(command, ["run", f"my agents.py:{name}", *words])


def test_arguments_are_converted_by_their_annotations(scaffold):
    result = scaffold("typed", "007", "-5", '{"x": 1}', "[true]", "0.5", "1", "2")
    expected = {"text": "007", "n": -4, "point": {"x": 1}, "flags": [True], "ratio": 0.5, "rest": [1, 2]}
    assert (result.exit_code, json.loads(result.stdout), result.stderr) == (0, expected, "")
    assert json.loads(scaffold("typed", "a=b", "flags=[]", "n=1", 'point={"x": 1}').stdout)["text"] == "a=b"


def test_a_string_is_printed_as_it_is_and_json_adds_stats(scaffold):
    assert 0 <= float(scaffold("down", "2").stdout) < 1
    assert json.loads(scaffold("down", "2", "--json", "--depth", "none").stdout)["stats"]["depth"] == 3


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["down", "9", "--depth", "3"], 1, "depth=3"),
        (["broken"], 1, "ValueError: no https://***@example.invalid (my agents.py, line 21)"),
        (["down", "many"], 2, "argument n"),
        (["down"], 2, "missing a required argument"),
        (["down", "1", "--dept", "3"], 2, "--depth"),
        (["down", "1", "--cost", "-1"], 2, "--cost"),
        (["down", "1", "--otlp", "nowhere"], 2, "URL"),
        (["down", "1", "--html", "no/such/folder.html"], 2, "folder"),
        (["down", "1", "--journal", "my agents.py"], 2, "not a journal"),
        (["nothing"], 2, "typed, down"),
        (["plain"], 2, "async"),
    ],
)
def test_errors_are_a_line_or_two_with_the_right_status(scaffold, words, status, message):
    result = scaffold(*words)
    assert (result.exit_code, result.stdout) == (status, "")
    assert message in result.stderr
    assert len(result.stderr.splitlines()) <= 2


def test_the_same_command_replays_until_it_is_fresh(scaffold):
    outputs = [scaffold("down", "1", "--journal", "j.db", *flag).stdout for flag in ([], [], ["--fresh"], [])]
    assert outputs[0] == outputs[1] != outputs[2] == outputs[3]


def test_spans_reach_a_receiver(scaffold, receiver):
    assert scaffold("down", "1", "--otlp", receiver.url).exit_code == 0
    assert sorted(span.name for span in receiver.spans) == [
        *["invoke_agent down"] * 2,
        "text_completion <lambda>",
    ]


@pytest.mark.usefixtures("scaffold")
def test_a_terminal_gets_a_live_tree_and_ctrl_c_gives_130():
    terminal, other_end = pty.openpty()
    words = [sys.executable, "-m", "scaffold", "run", "my agents.py:hang", "[red]\x1b]0;title\x07"]
    environment = {**os.environ, "TERM": "xterm", "COLUMNS": "100"}
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=other_end, env=environment) as process:
        try:
            screen = b""
            while b"depth 1 " not in screen or b"title" not in screen:
                screen += os.read(terminal, 4096)
            process.send_signal(signal.SIGINT)
            assert (process.stdout.read(), process.wait()) == (b"started\n", 130)
        finally:
            process.kill()
    os.close(terminal)
    os.close(other_end)
    assert rb"[red]\x1b]0;title" in screen
