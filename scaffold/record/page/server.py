"""Serving the page on loopback, with what a journal holds at each moment."""

from __future__ import annotations

import json
import secrets
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import parse_qs

from ...files import InputError, Source
from ...runtime.errors import ScaffoldError
from ..journal import JournalReader
from ..journal.store import locate
from ..journal.store.protocol import NoJournal
from . import live

_HOST = "127.0.0.1"


class PageServer(ThreadingHTTPServer):
    """Call `serve_forever`, in a `with` block. The journal and its runs may come later.

    Attributes:
        url: Its path is a secret. Every user of the machine can reach loopback, and so can a site that points its
            own name there, but the journal is its owner's alone.

    Raises:
        JournalError: The journal cannot be read.
        InputError: The port is taken.
    """

    def __init__(self, journal: Source, run_ids: list[str] | None = None, port: int = 0) -> None:
        with suppress(NoJournal), JournalReader(journal):
            pass
        self._journal, self._run_ids = locate(journal), run_ids
        self.root = f"/{secrets.token_urlsafe(16)}/"
        try:
            super().__init__((_HOST, port), _Handler)
        except OSError as error:
            raise InputError(f"Port {port} cannot be used: {error.strerror}. Choose another --port") from None
        self.url = f"http://{_HOST}:{self.server_port}{self.root}"

    def news(self, run_id: str | None, since: str) -> dict[str, Any] | None:
        with JournalReader(self._journal) as reader:
            return live.news(reader, reader.runs(self._run_ids), run_id, since)

    def listing(self, query: str) -> list[dict[str, Any]]:
        with JournalReader(self._journal) as reader:
            return live.listing(reader, reader.runs(self._run_ids), query)


class _Handler(BaseHTTPRequestHandler):
    server: PageServer

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        root = self.server.root
        route = (
            path[len(root) :] if secrets.compare_digest(path[: len(root)].encode(), root.encode()) else None
        )
        fields = {name: values[0] for name, values in parse_qs(query).items()}
        try:
            if route == "":
                self._send(HTTPStatus.OK, "text/html", live.live_page())
            elif route == "list":
                self._send(
                    HTTPStatus.OK,
                    "application/json",
                    json.dumps(self.server.listing(fields.get("query", ""))),
                )
            elif route != "news":
                self._send(HTTPStatus.NOT_FOUND, "text/plain", "Open the address that scaffold view printed.")
            elif news := self.server.news(fields.get("run"), fields.get("since", "")):
                self._send(HTTPStatus.OK, "application/json", json.dumps(news, separators=(",", ":")))
            else:
                self._send(HTTPStatus.NO_CONTENT, "text/plain", "")
        except ScaffoldError as error:
            problem = "Waiting for the first run." if isinstance(error, NoJournal) else str(error)
            self._send(HTTPStatus.SERVICE_UNAVAILABLE, "application/json", json.dumps({"problem": problem}))

    def _send(self, status: HTTPStatus, kind: str, text: str) -> None:
        body = text.encode()
        with suppress(ConnectionError):  # the tab was closed
            self.send_response(status)
            self.send_header("Content-Type", f"{kind}; charset=utf-8")
            self.send_header("Content-Length", str(len(body)))
            self.send_header("Cache-Control", "no-store")
            self.send_header("X-Content-Type-Options", "nosniff")
            self.end_headers()
            self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        pass
