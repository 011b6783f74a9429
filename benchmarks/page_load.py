"""The CPU time for Chromium to open the page of 100,000 frames, and of a depth of 10,000.

Run: python benchmarks/page_load.py [FOLDER]   (it needs `chromium` on PATH; FOLDER keeps the pages)
"""

from __future__ import annotations

import shutil
import statistics
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path

from playwright.sync_api import Browser, sync_playwright

from scaffold import Limits, Runtime, gen, recursive, self_call
from scaffold.record.page import write_page

INSTRUCTIONS = "Split the range into parts, solve each of them, and report what you found. " * 8
OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]
PAINTED = "new Promise((done) => requestAnimationFrame(() => setTimeout(done)))"


async def model(prompt: str) -> str:
    return f"I will take the range {prompt[-24:]} and work through each of its parts in turn."


@recursive
async def spread(first: int, frames: int, parts: int) -> int:
    """A tree of `frames` frames, each with one request and up to `parts` children."""
    await gen(f"{INSTRUCTIONS}The range is from {first} to {first + frames}.")
    edges = [first + 1 + (frames - 1) * part // parts for part in range(parts + 1)]
    for start, end in pairwise(edges):
        if end > start:
            await self_call(start, end - start, parts)
    return frames


def seconds_to_open(browser: Browser, path: Path, frames: int) -> float:
    """The CPU time of the page's main thread, until it has been painted with all its frames counted."""
    page = browser.new_page(viewport={"width": 1440, "height": 900})
    tools = page.context.new_cdp_session(page)
    tools.send("Performance.enable", {"timeDomain": "threadTicks"})
    page.goto(path.as_uri())
    page.evaluate(PAINTED)
    measured = {item["name"]: item["value"] for item in tools.send("Performance.getMetrics")["metrics"]}
    assert page.locator("#totals dd").first.inner_text() == f"{frames:,}"
    assert page.locator("#detail .step").count()
    page.close()
    return float(measured["ThreadTime"])


def make_page(journal: Path, page: Path, frames: int, parts: int) -> str:
    runtime = Runtime(model, limits=Limits(frame_tokens=1024), journal=journal)
    stats = runtime.run_sync(spread, 0, frames, parts).stats
    started = time.process_time()
    write_page(journal, page)
    seconds, megabytes = time.process_time() - started, page.stat().st_size / 1e6
    return f"{stats.frames:,} frames, depth {stats.depth:,}: {megabytes:.1f} MB, written in {seconds:.1f} s"


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(sys.argv[1] if len(sys.argv) > 1 else scratch).resolve()
        for name, frames, parts in (("wide", 100_000, 4), ("deep", 10_000, 1)):
            page = folder / f"{name}.html"
            made = make_page(Path(scratch) / f"{name}.db", page, frames, parts)
            with sync_playwright() as playwright:
                browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=OFFLINE)
                times = [seconds_to_open(browser, page, frames) for _ in range(3)]
                browser.close()
            print(f"{made}, opens in {statistics.median(times):.2f} s (slowest of 3: {max(times):.2f} s)")


if __name__ == "__main__":
    main()
