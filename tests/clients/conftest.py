import pytest
from clients.apis import MODELS, plain
from clients.server import Server

from scaffold import metered


@pytest.fixture
def server():
    server = Server()
    yield server
    server.close()


@pytest.fixture(params=MODELS)
def api(request):
    return request.param


@pytest.fixture(params=[False, True], ids=["whole", "streamed"])
def stream(request):
    return request.param


@pytest.fixture
def client(api, server):
    return metered(plain(api, server.url))


@pytest.fixture
def chat(server):
    return metered(plain("chat", server.url))


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "runs.db"
