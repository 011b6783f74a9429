import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

httpx = pytest.importorskip("httpx")
uvicorn = pytest.importorskip("uvicorn")


class Client(httpx.Client):
    def __init__(self, url, token=None):
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        super().__init__(base_url=url, headers=headers, timeout=60, trust_env=False, verify=False)
        self.url = url

    def start(self, scaffold, id=None, **arguments):
        response = self.post("/runs", json={"scaffold": scaffold, "arguments": arguments, "id": id})
        assert response.status_code == 202, response.text
        return response.json()["id"]

    def settled(self, id, but=("running",)):
        while (run := self.get(f"/runs/{id}").json())["status"] in but:
            time.sleep(0.02)
        return run


class Asked:
    """The requests that the model has had. One with the word "held" waits until `release`."""

    def __init__(self, folder):
        self.file = folder / "asked"
        self.file.touch()

    def __call__(self):
        return self.file.read_text().splitlines()

    def wait_for(self, text):
        while text not in self():
            time.sleep(0.02)

    def release(self):
        self.file.with_name("open").touch()


@pytest.fixture
def asked(tmp_path, monkeypatch):
    monkeypatch.setenv("ASKED", str(tmp_path / "asked"))
    return Asked(tmp_path)


@pytest.fixture
def client():
    made = []
    yield lambda *args: made.append(Client(*args)) or made[-1]
    for each in made:
        each.close()


@pytest.fixture
def serve(asked, client):
    """Serve an app from a thread, on loopback, and give a client."""
    running = []

    def serve(app):
        server = uvicorn.Server(uvicorn.Config(app, port=0, log_level="error", ws="none"))
        running.append((server, thread := threading.Thread(target=server.run)))
        thread.start()
        while not server.started:
            assert thread.is_alive()
            time.sleep(0.01)
        return client(f"http://127.0.0.1:{server.servers[0].sockets[0].getsockname()[1]}")

    yield serve
    asked.release()
    for server, thread in running:
        server.should_exit = True
        thread.join()


@pytest.fixture
def process(asked, client):
    """Start `scaffold serve` on the desk, and give the process and a client."""
    started = []

    def start(journal):
        target = f"{Path(__file__).with_name('desk.py')}:shout"
        command = [sys.executable, "-m", "scaffold", "serve", target, "--port=0", f"--journal={journal}"]
        started.append(
            subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env={**os.environ, "LEASE": "2"})
        )
        return started[-1], client(started[-1].stdout.readline().strip())

    yield start
    for each in started:
        with each:
            each.kill()
