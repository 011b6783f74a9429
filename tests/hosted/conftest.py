import os
import socket

import pytest

from scaffold import Hook, Runtime, events, gen, recursive


@pytest.fixture(autouse=True)
def _only_the_provider(monkeypatch, provider):
    """No real key is seen, and nothing can be looked up or reached but the test's own server."""
    for name in list(os.environ):
        if name.endswith(("_API_KEY", "_API_BASE", "_BASE_URL", "_AUTH_TOKEN")) or "proxy" in name.lower():
            monkeypatch.delenv(name)
    strays = []
    connect, look_up = socket.socket.connect, socket.getaddrinfo

    def check(address):
        if tuple(address[:2]) != ("127.0.0.1", provider.port):
            strays.append(address)
            raise OSError(f"{address} is not the test's server")

    monkeypatch.setattr(socket.socket, "connect", lambda self, to: check(to) or connect(self, to))
    monkeypatch.setattr(socket, "getaddrinfo", lambda *to, **how: check(to) or look_up(*to, **how))
    yield
    assert not strays


@pytest.fixture
def ask():
    """`gen` in a run of its own; gives the `Result`. With `heard`, a list, the reply is streamed into it."""

    def ask(model, prompt="Question", *, heard=None, limits=None, **options):
        @recursive
        async def asking():
            return await gen(prompt, **options)

        hooks = [] if heard is None else [Listener(heard)]
        return Runtime(model, limits=limits, hooks=hooks).run_sync(asking)

    return ask


@pytest.fixture(params=["whole", "streamed"])
def heard(request):
    return [] if request.param == "streamed" else None


@pytest.fixture
def recorded(replies, provider):
    """Scripts a provider's reply, and gives it."""

    def recorded(name):
        answer = provider.Answer.recorded(replies / f"{name}.json")
        provider.script(answer)
        return answer.body

    return recorded


class Listener(Hook):
    wants_text = True

    def __init__(self, heard):
        self.heard = heard

    def event(self, event):
        if isinstance(event, events.TextGenerated):
            self.heard.append(event.text)
