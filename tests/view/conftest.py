import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from scaffold import Runtime
from scaffold.record.page import write_page

OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "runs.db"


@pytest.fixture
def record(journal):
    """Run a scaffold into the journal, and give its error or None."""

    def record(fn, *args, model=str.upper, **settings):
        with ThreadPoolExecutor(1) as pool:  # Playwright keeps an event loop running in this thread
            return pool.submit(Runtime(model, journal=journal, **settings).run_sync, fn, *args).exception()

    return record


@pytest.fixture(scope="module")
def browser():
    sync_api = pytest.importorskip("playwright.sync_api")
    sync_api.expect.set_options(timeout=30_000)
    if not (
        path := shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    ):
        pytest.skip("no Chromium on PATH")
    with sync_api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=OFFLINE)
        yield browser
        browser.close()


@pytest.fixture
def show(browser, journal):
    """Open the journal's page. No page may report an error, break its policy or load anything."""
    page, problems, file = browser.new_page(), [], journal.with_name("page.html")
    page.on("pageerror", problems.append)
    page.on("console", lambda message: problems.append(message.text))
    page.on("request", lambda request: request.url == file.as_uri() or problems.append(request.url))

    def show(write=True):
        if write:
            write_page(journal, file)
        page.goto(file.as_uri())
        return page

    yield show
    page.close()
    assert problems == []
