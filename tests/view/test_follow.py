"""`scaffold view --follow`, in real Chromium, beside a run that goes on."""

import http.client
import queue
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import pytest
from click.testing import CliRunner

from scaffold import gather, gen, recursive
from scaffold.cli import command
from scaffold.record.page.server import PageServer

expect = pytest.importorskip("playwright.sync_api").expect

SELECTED = ".row[aria-selected=true] .arguments"


@recursive
async def leaf(name):
    return await gen([{"role": "system", "content": "Rules"}, {"role": "user", "content": name}])


@recursive
async def branch(*names):
    return [await leaf(name) for name in names]


async def both():
    await gather(branch("a1", "a2"), branch("b1"))


@contextmanager
def serving(journal):
    with PageServer(journal) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def test_the_page_follows_a_run_and_keeps_the_readers_place(browser, record, journal):
    asked, gates = queue.Queue(), {name: threading.Event() for name in ("a1", "a2", "b1")}

    def model(prompt):
        asked.put(prompt)
        gates[prompt[-2:]].wait()
        return f"reply to {prompt[-2:]}"

    problems = []
    with ThreadPoolExecutor(1) as pool, closing(browser.new_page()) as page:
        page.on("pageerror", problems.append)
        running = pool.submit(record, both, model=model)
        try:
            asked.get(timeout=60), asked.get(timeout=60)
            with serving(journal) as server:
                page.goto(server.url)
                expect(page.locator("#status")).to_have_text("running")
                gates["b1"].set()
                page.get_by_role("treeitem").filter(has_text="leafb1").click()
                page.get_by_text("Instructions: Rules").click()
                gates["a1"].set()  # a2 then comes above the selected frame
                expect(page.get_by_role("treeitem")).to_have_count(6)
                gates["a2"].set()
                expect(page.locator("#status")).to_have_text("done")
                expect(page.locator(SELECTED)).to_have_text("b1")
                expect(page.locator(".step pre")).to_have_text(["Rules", "b1", "reply to b1"])
                assert record(leaf, "later", run_id="second") is None
                page.locator("#runs").select_option("1")
                expect(page.locator(SELECTED)).to_have_text("later")
            expect(page.locator("#notice")).to_contain_text("no longer follows")
        finally:
            for gate in gates.values():
                gate.set()
    assert (running.result(), problems) == (None, [])


def test_only_the_printed_address_gives_anything_and_an_unchanged_journal_is_not_sent_again(record, journal):
    record(leaf, "private")
    with serving(journal) as server:

        def get(path):
            with closing(http.client.HTTPConnection(*server.server_address)) as connection:
                connection.request("GET", path)
                response = connection.getresponse()
                return response.status, b"PRIVATE" in response.read()

        assert server.server_address[0] == "127.0.0.1"
        assert [get(path) for path in ("/", "/news", f"{server.root}other")] == [(404, False)] * 3
        assert get(f"{server.root}news") == (200, True)
        assert get(f"{server.root}news?since={server.news(None, '')['version']}") == (204, False)
        journal.unlink()
        assert get(f"{server.root}news") == (503, False)


def test_the_command_prints_its_address_and_ends_at_ctrl_c(record, journal):
    record(leaf, "q")
    words = [sys.executable, "-m", "scaffold", "view", journal, "--follow"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as process:
        try:
            url = process.stdout.readline()
            port = url.split(":")[2].partition("/")[0]
            taken = CliRunner().invoke(command, ["view", str(journal), "--follow", "--port", port])
        finally:
            process.send_signal(signal.SIGINT)
    assert (url.startswith("http://127.0.0.1:"), process.returncode) == (True, 0)
    assert (taken.exit_code, f"Port {port} cannot be used" in taken.stderr) == (2, True)


@pytest.mark.parametrize("flags", [[], ["--follow", "-o", "x"], ["-o", "x", "--port", "1"], ["-o", "x"]])
def test_bad_usage_and_a_missing_journal_are_one_line(journal, flags):
    result = CliRunner().invoke(command, ["view", str(journal), *flags])
    assert (result.exit_code, result.stderr.startswith("error: ")) == (2, True)
