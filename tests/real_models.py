"""A real chat model, as a pytest plugin: on `Local`, and behind llama.cpp's server on loopback.

Ask for `chat_model` to run a test on both. Without the model or the server a test skips; where the variable
`REQUIRE_REAL_MODELS` is set, it fails.
"""

import os
import shutil
import socket
import subprocess
import time
import urllib.request
from pathlib import Path

import pytest
from filelock import FileLock

SMOLLM = "HuggingFaceTB/SmolLM2-135M-Instruct"
WINDOW = 2048

_direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def missing(reason):
    (pytest.fail if os.environ.get("REQUIRE_REAL_MODELS") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def smollm():
    """The model's name, once its files are in the hub's cache."""
    download()
    return SMOLLM


@pytest.fixture(scope="session")
def smollm3_tokenizer():
    """The folder of SmolLM3's tokenizer and chat template, without its weights."""
    return download("HuggingFaceTB/SmolLM3-3B", "*.jinja")


@pytest.fixture(scope="session")
def local_model(smollm):
    from scaffold_generators import Local

    return Local(smollm)


@pytest.fixture(scope="session")
def llama_server(tmp_path_factory):
    """The server's base URL, which ends in /v1."""
    program = shutil.which("llama-server")
    if program is None:
        missing("llama-server is not on the PATH. conda-forge has it, in the package llama.cpp")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [program, "--model", _gguf(), "--host", "127.0.0.1", "--port", port, "--ctx-size", WINDOW]
    command += [
        "--parallel",
        1,
        "--threads",
        1,
        "--seed",
        0,
        "--temp",
        0,
        "--offline",
        "--no-webui",
        "--no-warmup",
    ]
    log = tmp_path_factory.mktemp("llama") / "server.log"
    with log.open("w") as output, subprocess.Popen(map(str, command), stdout=output, stderr=output) as server:
        try:
            while not _healthy(port):
                assert server.poll() is None, log.read_text()
                time.sleep(0.1)
            yield f"http://127.0.0.1:{port}/v1"
        finally:
            server.kill()


@pytest.fixture(scope="session")
def served_model(llama_server):
    from scaffold_generators import Hosted

    return Hosted("openai/smollm2", api_base=llama_server, api_key="none", window=WINDOW)


@pytest.fixture(params=["local_model", "served_model"])
def chat_model(request):
    return request.getfixturevalue(request.param)


def download(name=SMOLLM, files="model.safetensors"):
    from huggingface_hub import snapshot_download

    try:
        return Path(snapshot_download(name, allow_patterns=["*.json", files], ignore_patterns=["*/*"]))
    except Exception as error:
        return missing(f"{name} cannot be downloaded: {error}")


def _gguf():
    from gguf_file import write_gguf

    folder = download()
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "scaffold" / "tests"
    cache.mkdir(parents=True, exist_ok=True)
    path = cache / f"smollm2-135m-{folder.name}.gguf"
    with FileLock(path.with_suffix(".lock")):
        if not path.exists():
            write_gguf(folder, path.with_suffix(".part"))
            path.with_suffix(".part").rename(path)
    return path


def _healthy(port):
    try:
        with _direct.open(f"http://127.0.0.1:{port}/health", timeout=5):
            return True
    except OSError:
        return False
