import pytest
from clients.server import Server


@pytest.fixture
def server():
    server = Server()
    yield server
    server.close()


@pytest.fixture(params=[False, True], ids=["whole", "streamed"])
def stream(request):
    return request.param


@pytest.fixture
def warnings(caplog):
    return lambda: [record.message for record in caplog.records if record.name == "scaffold"]
