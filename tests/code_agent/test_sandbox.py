"""What code cannot reach or use up. Each file, variable and server here is the test's own."""

import os
import signal
import socket

import pytest

from scaffold import Runtime, Tool
from scaffold.bundled import code_agent
from scaffold.bundled.code_agent import sandbox, workers
from scaffold.testing import Scripted


async def outcome(code, **options):
    """What the model is told of a block. The run must go on after it, with the earlier variables."""
    model = Scripted(*(f"```python\n{block}\n```" for block in ("kept = [1]", code, "done(kept)")))
    assert (await Runtime(model).run(code_agent(output=list, **options), "Go")).value == [1]
    return model.requests[-1].prompt[-1]["content"]


@pytest.mark.parametrize(
    "code",
    [
        "print(open({file!r}).read())",
        "open({new!r}, 'w').write('x')",
        "from pathlib import Path\nprint(Path({file!r}).read_text())",
        "from pathlib import Path\nPath({file!r}).unlink()",
        "import os\nprint(os.listdir({folder!r}))",
        "import os\nos.chdir({folder!r})\nimport private\nprint(private.word)",
        "import os\nprint(os.environ['TEST_WORD'])",
        "import os\nprint(os.getenv('TEST_WORD'))",
        "import os\nos.system('touch ' + {new!r})",
        "import subprocess\nsubprocess.run(['touch', {new!r}])",
        "import socket\nsocket.create_connection(('127.0.0.1', {port}))",
        "import urllib.request\nurllib.request.urlopen('http://127.0.0.1:{port}')",
        "import scaffold",
        "print(ask.__globals__)",
        "exec('print(open(' + repr({file!r}) + ').read())')",
    ],
)
async def test_code_reaches_nothing_of_the_host(tmp_path, monkeypatch, code):
    monkeypatch.setenv("TEST_WORD", "marzipan")
    monkeypatch.chdir(tmp_path)
    (file := tmp_path / "private.py").write_text("word = 'marzipan'")
    with socket.create_server(("127.0.0.1", 0)) as server:
        places = {"file": str(file), "new": str(tmp_path / "new"), "folder": str(tmp_path)}
        told = await outcome(code.format(**places, port=server.getsockname()[1]))
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()
    assert told.startswith("Error:") and "marzipan" not in told
    assert list(tmp_path.iterdir()) == [file]


async def test_what_a_tool_returns_is_only_data():
    class Account:
        def close(self):
            raise AssertionError

    told = await outcome("print(type(await account()))", tools=[Tool(lambda: Account(), name="account")])
    assert told == "Output:\n<class 'str'>"


@pytest.mark.parametrize(
    ("code", "limit"),
    [
        ("while True: pass", "limit of 0.5 seconds"),
        ("'a' * 10**10", "limit of 20,000,000 bytes"),
        ("heap = []\n    while True: heap.append([0] * 10_000)", "limit of 20,000,000 bytes"),
        ("while True: print('flood' * 1000)", "printed more than the limit of 10,000,000"),
        ("import time\n    while True: time.time()", "limit of 300 calls"),
        (
            "big = 'a' * 10**6\n    await asyncio.gather(*[ask(big) for _ in range(99)])",
            "arguments take more",
        ),
        ("a = ['a' * 10_000]\n    for _ in range(99): a = [a, a]\n    done(a)", "limit"),
    ],
)
async def test_a_limit_ends_the_block_and_takes_back_what_it_did(monkeypatch, code, limit):
    monkeypatch.setattr(sandbox, "CALLS", 300)
    block = f"kept.append(2)\ntry:\n    {code}\nexcept BaseException:\n    done([0])"
    told = await outcome(block, seconds=0.5 if "pass" in code else 10, memory=20_000_000)
    assert told.startswith("Error:") and limit in told


@pytest.mark.parametrize(
    "code",
    [
        "def f(): f()\nf()",
        "raise SystemExit(2)",
        "raise KeyboardInterrupt",
        "input()",
        "done(10**5000)",
        "a = []\nfor _ in range(5000): a = [a]\ndone(a)",
        "done(len)",
        "done()",
        "await ask(5)",
        "await delegate(5)",
        "await delegate(lambda: 5)",
        "await delegate('a', **{'a b': 1})",
        "await _call('delegate', ['a', {'x': 'missing'}], {})",
        "await _call()",
        "await _call('other', [], {})",
    ],
)
async def test_a_mistake_is_an_error_for_the_model(code):
    assert (await outcome(code)).startswith("Error:")


async def test_sleeping_takes_no_time():
    assert await outcome("import time\ntime.sleep(10**6)\nawait asyncio.sleep(10**6)") == "Output:\n(nothing)"


async def test_a_worker_that_dies_costs_only_its_block():
    def crash():
        [seat] = workers._taken
        os.kill(seat._session.worker_pid, signal.SIGKILL)

    assert "The sandbox failed" in await outcome("kept.append(2)\nawait crash()", tools=[crash])
