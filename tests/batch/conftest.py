import json
import os
import subprocess
import sys
import time

import pytest

JOBS = '''
import os, signal, threading, time
from dataclasses import dataclass
from pathlib import Path

import anyio

from scaffold import gen, pause, recursive

HERE = Path(__file__).parent


@dataclass
class Answer:
    n: int
    pid: int


class Picky(Exception):
    def __init__(self, code, *, why):
        super().__init__(f"{code} {why}")


async def model(prompt):
    with open(HERE / "asked", "a") as log:
        log.write(f"{prompt} {os.getpid()}\\n")
    return prompt.upper()


@recursive(model=model)
async def shout(n: int):
    if n == 13:
        raise ValueError("unlucky")
    return await gen(f"row{n}")


@recursive(model=model)
async def gated(n: int):
    """From 8 on, roots wait between their two requests for the file `open`."""
    await gen(f"first{n}")
    while n >= 8 and not (HERE / "open").exists():
        await anyio.sleep(0.02)
    await gen(f"second{n}")
    return n


@recursive(model=model)
async def asks(n: int):
    return await pause(await gen(f"row{n}"), output=int)


@recursive
async def odd(kind: str):
    if kind == "crash":
        os.kill(os.getpid(), signal.SIGKILL)
    if kind == "picky":
        raise Picky(7, why="no")
    await anyio.sleep(0.2)
    return threading.Lock() if kind == "lock" else Answer(1, os.getpid())


@recursive
async def slows_down(n: int):
    await anyio.sleep(0.3 if 200 <= n < 230 else 0)
    return n
'''

CLUSTER = """
import sys
from distributed import LocalCluster

if __name__ == "__main__":
    with LocalCluster(
        n_workers=int(sys.argv[1]), threads_per_worker=4, host="127.0.0.1", processes=True, dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, silence_logs=50,
    ) as cluster:
        print(cluster.scheduler_address, flush=True)
        sys.stdin.read()
"""

# Loaded by every process of a command: it refuses a socket that leaves loopback, before it is aimed, and notes it.
GUARD = """
import os, sys

def refuse(event, arguments):
    if event in ("socket.connect", "socket.bind", "socket.sendto") and isinstance(arguments[1], tuple):
        if arguments[1][0] not in ("127.0.0.1", "::1", "localhost"):
            with open(os.path.join(os.path.dirname(__file__), "left-loopback"), "a") as log:
                log.write(f"{event} {arguments[1]}\\n")
            raise PermissionError("only loopback is allowed")

sys.addaudithook(refuse)
"""


class Folder:
    """A user's folder with `jobs.py`, and the commands that they run in it."""

    def __init__(self, path):
        self.path = path
        self.processes = []
        (path / "jobs.py").write_text(JOBS)
        (path / "asked").touch()
        (path / "guard").mkdir()
        (path / "guard" / "sitecustomize.py").write_text(GUARD)

    def inputs(self, values):
        (self.path / "in.jsonl").write_text("".join(json.dumps(value) + "\n" for value in values))

    def python(self, *words):
        paths = str(self.path / "guard"), os.environ.get("PYTHONPATH")
        process = subprocess.Popen(
            [sys.executable, *map(str, words)],
            cwd=self.path,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, paths))},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        self.processes.append(process)
        return process

    def cluster(self, workers):
        """A process that prints its scheduler's address, and ends with its standard input."""
        (self.path / "cluster.py").write_text(CLUSTER)
        return self.python("cluster.py", workers)

    def start(self, name, *flags):
        return self.python("-m", "scaffold", "map", f"jobs.py:{name}", "in.jsonl", "--json", *flags)

    @staticmethod
    def finish(process):
        output, errors = process.communicate(timeout=150)
        return process.returncode, [json.loads(line) for line in output.splitlines()], errors

    def run(self, name, *flags):
        return self.finish(self.start(name, *flags))

    def held(self):
        """Wait until a root of `gated` is held half-way, and give its process."""
        while not (pids := [pid for prompt, pid in self.asked() if prompt == "first8"]):
            time.sleep(0.05)
        return int(pids[0])

    def asked(self):
        """Each request so far, with the process that made it."""
        return [tuple(line.split()) for line in (self.path / "asked").read_text().splitlines()]

    def close(self):
        for process in self.processes:
            with process:
                process.kill()
        log = self.path / "guard" / "left-loopback"
        assert not log.exists(), log.read_text()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The address of two workers that were started in another folder, and so cannot import the user's file."""
    elsewhere = Folder(tmp_path_factory.mktemp("elsewhere"))
    (elsewhere.path / "jobs.py").unlink()
    process = elsewhere.cluster(workers=2)
    yield process.stdout.readline().strip()
    process.communicate(timeout=60)
    elsewhere.close()


@pytest.fixture
def folder(tmp_path):
    folder = Folder(tmp_path)
    yield folder
    folder.close()
