from concurrent.futures import ThreadPoolExecutor

import pytest

from scaffold import Runtime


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
