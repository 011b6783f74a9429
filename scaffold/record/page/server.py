"""Serving the page on loopback, with what a journal holds at each moment."""

from __future__ import annotations

import json
import secrets
import threading
from contextlib import suppress
from hashlib import sha256
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs

from ...files import InputError, Source
from ...redaction import Redactor
from ...runtime.errors import ScaffoldError
from ..journal import JournalReader
from .blocks import blocks, index
from .document import element, shell

_HOST = "127.0.0.1"


class PageServer(ThreadingHTTPServer):
    """Call `serve_forever`, in a `with` block.

    Attributes:
        url: Its path is a secret. Every user of the machine can reach loopback, and so can a site that points its
            own name there, but the journal is its owner's alone.

    Raises:
        JournalError: The journal cannot be read.
        InputError: It has none of these runs, or the port is taken.
    """

    def __init__(self, journal: Source, run_ids: list[str] | None = None, port: int = 0) -> None:
        with JournalReader(journal) as reader:
            reader.select(run_ids)
        self._journal, self._run_ids = reader.path, run_ids
        self._reading = threading.Lock()
        self.root = f"/{secrets.token_urlsafe(16)}/"
        try:
            super().__init__((_HOST, port), _Handler)
        except OSError as error:
            raise InputError(f"Port {port} cannot be used: {error.strerror}") from None
        self.url = f"http://{_HOST}:{self.server_port}{self.root}"

    def page(self) -> str:
        head, tail = shell(follows=True)
        with self._reading, JournalReader(self._journal) as reader:
            listed = index(reader.select(self._run_ids), 0)
        return head + element("index", {**listed, "follows": True}) + tail

    def news(self, run_id: str | None, since: str) -> dict[str, Any] | None:
        """A run's blocks, or None if the journal is still at the version `since`. The default is the latest run."""
        with self._reading:
            # Before the reader opens: a write in between is then sent twice, and not never. A reader also makes
            # the write-ahead file if there is none, which is why readers take turns.
            files = [_stamp(Path(f"{self._journal}{suffix}")) for suffix in ("", "-wal")]
            with JournalReader(self._journal) as reader:
                runs = reader.select(self._run_ids)
                version = sha256(repr((files, runs)).encode()).hexdigest()[:16]
                if version == since:
                    return None
                going = [n for n, run in enumerate(runs) if run.alive]
                asked = [n for n, run in enumerate(runs) if run.id == run_id]
                chosen = (asked or going or [len(runs) - 1])[-1]
                data = dict(blocks(reader, runs[chosen], Redactor()))
        return {"version": version, "index": index(runs, chosen), "blocks": data}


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
                self._send(HTTPStatus.OK, "text/html", self.server.page())
            elif route != "news":
                self._send(HTTPStatus.NOT_FOUND, "text/plain", "Open the address that scaffold view printed.")
            elif news := self.server.news(fields.get("run"), fields.get("since", "")):
                self._send(HTTPStatus.OK, "application/json", json.dumps(news, separators=(",", ":")))
            else:
                self._send(HTTPStatus.NO_CONTENT, "text/plain", "")
        except ScaffoldError as error:
            self._send(
                HTTPStatus.SERVICE_UNAVAILABLE, "application/json", json.dumps({"problem": str(error)})
            )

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


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size
