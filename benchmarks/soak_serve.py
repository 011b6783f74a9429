"""Two servers on one PostgreSQL, which are killed and frozen at random while 20 users start runs.

    python benchmarks/soak_serve.py URL [RUNS [RESTART]]

URL is an empty database. RESTART is a shell command that restarts it, which is then one of the faults.
Replies and tool results are random, so a step that was done again after its run had seen it shows as two values.
"""

from __future__ import annotations

import asyncio
import os
import random
import signal
import socket
import subprocess
import sys
import tempfile
from collections import Counter, defaultdict
from contextlib import suppress
from pathlib import Path
from time import monotonic
from typing import Any

import httpx
import psutil

from scaffold import ToolCall, gather, gen, recursive
from scaffold.tools import call_tool

USERS, STEPS, BUDGET = 20, 3, 16


def log(*words: object) -> None:
    with open(os.environ["SOAK_LOG"], "a") as file:
        file.write(" ".join(map(str, words)) + "\n")


async def model(prompt: str) -> str:
    log("sent", prompt, "-")
    await asyncio.sleep(random.random() / 2)
    return os.urandom(4).hex()


async def act() -> str:
    """Have an effect."""
    return os.urandom(4).hex()


@recursive(model=model)
async def work(name: str) -> str:
    async def branch(side: str) -> None:
        for step in range(STEPS):
            log("seen", prompt := f"{name}/{side}{step}", await gen(prompt))
        log("seen", f"{name}/{side}-tool", (await call_tool(ToolCall("1", "act", "{}"), [act])).content)

    await gather(branch("a"), branch("b"))
    return name


class Server:
    def __init__(self, url: str, tokens: Path) -> None:
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.command = [sys.executable, "-m", "scaffold", "serve", f"{__file__}:work", f"--port={self.port}"]
        self.command += [f"--journal={url}", f"--tokens={tokens}", f"--requests={BUDGET}"]
        self.memory: list[list[int]] = []  # MB, for each of its lives
        self.start()

    def start(self) -> None:
        self.process = subprocess.Popen(self.command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        self.memory.append([])

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()


async def make_faults(servers: list[Server], restart: str | None, faults: Counter[str]) -> None:
    rng = random.Random(0)
    while True:
        for _ in range(rng.randrange(10, 20)):
            await asyncio.sleep(1)
            for each in servers:
                if each.process.poll() is None:
                    each.memory[-1].append(psutil.Process(each.process.pid).memory_info().rss >> 20)
                else:  # it was started while the database was down
                    each.start()
        kinds = ["kill", "freeze", *["restart"] * bool(restart)]
        server, fault = (
            rng.choice(servers),
            min(rng.sample(kinds, len(kinds)), key=lambda kind: faults[kind] // 2),
        )
        faults[fault] += 1
        if fault == "kill":
            server.kill()
            server.start()
        elif fault == "freeze":
            server.process.send_signal(signal.SIGSTOP)
            await asyncio.sleep(20)  # longer than a lease
            server.process.send_signal(signal.SIGCONT)
        else:
            await asyncio.to_thread(
                subprocess.run, restart or "", shell=True, check=True, stdout=subprocess.DEVNULL
            )


async def user(number: int, runs: int, servers: list[Server], tally: Counter[str]) -> None:
    async def ask(method: str, path: str, body: Any = None) -> httpx.Response:
        while True:
            with suppress(httpx.TransportError):
                response = await web.request(
                    method, f"http://127.0.0.1:{random.choice(servers).port}{path}", json=body
                )
                if response.status_code not in (429, 503):
                    return response
            await asyncio.sleep(0.5)

    async with httpx.AsyncClient(
        headers={"Authorization": f"Bearer token{number}"}, timeout=3, trust_env=False
    ) as web:
        for n in range(runs):
            id = f"user{number}-{n}"
            (
                await ask("POST", "/runs", {"scaffold": "work", "id": id, "arguments": {"name": id}})
            ).raise_for_status()
            while (run := (await ask("GET", f"/runs/{id}")).json())["status"] == "running":
                await asyncio.sleep(0.5)
            tally["right" if run.get("value") == id else str(run.get("error"))[:40]] += 1
            tally["seen by another"] += (
                await ask("GET", f"/runs/user{(number + 1) % USERS}-0")
            ).status_code != 404
        tally["seen by another"] += sum(
            not each["id"].startswith(f"user{number}-") for each in (await ask("GET", "/runs")).json()
        )


async def main(url: str, runs: int, restart: str | None, folder: Path) -> bool:
    os.environ["SOAK_LOG"] = str(folder / "log")
    (folder / "tokens").write_text("".join(f"user{n} token{n}\n" for n in range(USERS)))
    servers, faults, tally, began = (
        [Server(url, folder / "tokens") for _ in range(2)],
        Counter[str](),
        Counter[str](),
        monotonic(),
    )
    faulting = asyncio.create_task(make_faults(servers, restart, faults))
    try:
        await asyncio.gather(*(user(n, runs // USERS, servers, tally) for n in range(USERS)))
    finally:
        faulting.cancel()
        for server in servers:
            server.kill()
    sent, values = Counter[str](), defaultdict[str, set[str]](set)
    for kind, step, value in map(str.split, (folder / "log").read_text().splitlines()):
        sent[step.partition("/")[0]] += kind == "sent"
        values[step] |= {value} if kind == "seen" else set()
    repeated = sum(len(each) > 1 for each in values.values())
    print(f"{monotonic() - began:.0f} s with the faults {dict(faults)}. Runs: {dict(tally)}")
    print(f"{sent.total():,} requests for {len(sent) * 2 * STEPS:,} steps")
    print(f"At most {max(sent.values())} requests in a run, of {BUDGET} allowed")
    print(f"Finished steps that were done again: {repeated}")
    life = max((each for server in servers for each in server.memory), key=len)
    print(f"MB over the longest life of a server, of {len(life)} samples: {life[:: max(len(life) // 10, 1)]}")
    return (
        tally["right"] == runs // USERS * USERS
        and not (repeated or tally["seen by another"])
        and max(sent.values()) <= BUDGET
    )


if __name__ == "__main__":
    url, runs, restart = [*sys.argv[1:], None, None][:3]
    with tempfile.TemporaryDirectory() as temporary:
        sys.exit(not asyncio.run(main(str(url), int(runs or 2000), restart, Path(temporary))))
