import gc
import os
import signal
from pathlib import Path

import pytest
import trio
from hypothesis import HealthCheck, settings

os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
for name in [name for name in os.environ if name.startswith("OTEL_")]:
    del os.environ[name]  # or a developer's collector would get the suite's spans
# A shell's background job ignores Ctrl-C, and would pass that on to the commands that the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def repository():
    return ROOT


@pytest.fixture(scope="session")
def data():
    """Public data sets, which are kept beside the checkout and not in it."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip(f"no outside data at {folder}")
    return folder


@pytest.fixture(params=["ours", "real"])
def replies(request):
    """A folder of providers' replies: those written for the tests, or recordings from outside the checkout."""
    if request.param == "ours":
        return ROOT / "tests" / "hosted" / "replies"
    return request.getfixturevalue("data") / "replies"


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    """Not by XDG_CACHE_HOME, which would move the downloaded models and the browser too."""
    os.environ["SCAFFOLD_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True)
def _seeded_trio():
    """Trio shuffles the tasks that are ready, and has no public way to seed that."""
    trio._core._run._ALLOW_DETERMINISTIC_SCHEDULING = True  # the seed alone does not fix their order
    trio._core._run._r.seed(os.environ.get("TRIO_SEED", "0"))


@pytest.fixture(autouse=True)
def _no_default_model(monkeypatch):
    monkeypatch.delenv("SCAFFOLD_MODEL", raising=False)


# The fixtures that bring a real model, a browser, a cluster or an install. Other such tests mark themselves.
HEAVY = {
    "smollm",
    "smollm3_tokenizer",
    "llama_server",
    "chat_model",
    "browser",
    "cluster",
    "wheel",
    "postgres",
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if HEAVY.intersection(item.fixturenames) or item.path.is_relative_to(ROOT / "tests" / "real"):
            item.add_marker("heavy")


def pytest_sessionstart():
    gc.set_threshold(50_000)


def pytest_collection_finish():
    """By now torch, transformers and LiteLLM are in memory. Each full collection would take a second to walk them."""
    gc.freeze()
