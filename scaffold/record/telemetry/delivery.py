"""An exporter that loses no span which the receiver would take."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Sequence
from time import monotonic
from typing import Any

from ...extras import needs
from ...redaction import redact
from .environment import traces_url

with needs("otel", "Exporting spans"):
    import requests
    from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
    from opentelemetry.sdk.trace import ReadableSpan
    from opentelemetry.sdk.trace.export import SpanExporter, SpanExportResult
    from opentelemetry.trace import Status

# Sizes are estimates, in characters.
_REQUEST = 3 << 20  # under the 4 MiB that gRPC allows, since a collector may forward the batch as it came
_HELD = 256 << 20  # kept for a receiver that is down; past this, the oldest spans are lost
_BUFFERED = 64 << 10  # a receiver may refuse a larger body by hanging up before it has read it
_OVERHEAD = 1024  # of a span without its text
_LONG = 1024  # a text that a span can do without, if it must

_PAUSES = (1, 5, 15, 60)  # seconds for which a receiver that is down is left alone, by its failures in a row


class Delivery(SpanExporter):
    """Splits a batch that is refused for what it holds, and keeps one that finds the receiver down.

    Attributes:
        room: Acquire it for each span that is queued for `export`, which releases it.
    """

    def __init__(self, url: str, backlog: int, batch: int, warn: Callable[[str], object]) -> None:
        self.room = threading.Semaphore(backlog)
        self._given, self._url, self._batch, self._warn = url, traces_url(url), batch, warn
        self._session = _Session()
        self._exporter: SpanExporter = OTLPSpanExporter(self._url, session=self._session)
        self._held: deque[ReadableSpan] = deque()
        self._size = 0
        self._failures = 0
        self._resume_at = 0.0
        self._warned: set[str] = set()
        self._lock = threading.Lock()  # a flush comes from another thread than the batches

    def export(self, spans: Sequence[ReadableSpan]) -> SpanExportResult:
        try:
            with self._lock:
                self._held.extend(spans)
                self._size += sum(map(_size, spans))
                if monotonic() >= self._resume_at:
                    self._drain()
                while self._size > _HELD:
                    self._take()
        finally:
            self.room.release(len(spans))
        return SpanExportResult.SUCCESS

    def force_flush(self, timeout_millis: int = 30_000) -> bool:
        with self._lock:
            return self._drain()

    @property
    def is_behind(self) -> bool:
        return bool(self._held)

    def shutdown(self) -> None:
        self._exporter.shutdown()

    def _drain(self) -> bool:
        while self._held:
            if unsent := self._send(self._next_batch()):
                self._held.extendleft(reversed(unsent))
                self._size += sum(map(_size, unsent))
                self._resume_at = monotonic() + _PAUSES[min(self._failures, len(_PAUSES) - 1)]
                self._failures += 1
                self._warn_once("Spans are not reaching", self._session.status)
                return False
            self._failures, self._resume_at = 0, 0.0
        return True

    def _next_batch(self) -> list[ReadableSpan]:
        before = self._size
        batch = [self._take()]
        while self._held and len(batch) < self._batch:
            if before - self._size + _size(self._held[0]) > _REQUEST:
                break
            batch.append(self._take())
        return batch

    def _take(self) -> ReadableSpan:
        span = self._held.popleft()
        self._size -= _size(span)
        return span

    def _send(self, batch: list[ReadableSpan]) -> list[ReadableSpan]:
        """Gives what is left because the receiver is down."""
        if self._post(batch):
            return []
        status = self._session.status
        if status == 404 and self._given != self._url and self._move_to_given():
            return self._send(batch)
        if not self._is_at_fault(batch):
            return batch
        if half := len(batch) // 2:
            unsent = self._send(batch[:half])
            return unsent + batch[half:] if unsent else self._send(batch[half:])
        if status != 413 and self._post(batch):  # any other refusal may have been a passing one
            return []
        if self._post([_without_long_texts(batch[0])]):  # its children would be orphans without it
            self._warn_once("A span went without its long texts, which were too much for", status)
        elif self._is_at_fault(batch):
            self._warn_once("A span was refused by", status)
        else:
            return batch
        return []

    def _is_at_fault(self, batch: list[ReadableSpan]) -> bool:
        """Whether the last failure came of what `batch` holds, so that a part of it may pass."""
        status = self._session.status
        if not self._session.used or status == 413:  # unused: the batch could not be encoded
            return True
        unclear = status in (400, 422, 500) or (status is None and sum(map(_size, batch)) > _BUFFERED)
        return unclear and self._post([])  # by the protocol, a receiver that is up takes an empty request

    def _move_to_given(self) -> bool:
        """A URL that was taken for a base may be a route with an unusual name."""
        exporter = self._exporter
        self._exporter = OTLPSpanExporter(self._given, session=self._session)
        if self._post([]):
            self._url = self._given
        else:
            self._exporter, self._session.status = exporter, 404
        return self._url == self._given

    def _post(self, batch: list[ReadableSpan]) -> bool:
        self._session.used, self._session.status = False, None
        try:
            return self._exporter.export(batch) is SpanExportResult.SUCCESS
        except Exception:  # older SDKs raise where newer ones report a failure
            return False

    def _warn_once(self, what: str, status: int | None) -> None:
        if what not in self._warned:
            self._warned.add(what)
            self._warn(f"{what} {redact(self._url)}" + (f" (HTTP {status})" if status else ""))


class _Session(requests.Session):
    """Notes the last status, since the SDK's exporter says only that it failed."""

    used = False
    status: int | None = None

    def send(self, request: requests.PreparedRequest, **options: Any) -> requests.Response:
        self.used, self.status = True, None
        response = super().send(request, **options)
        self.status = response.status_code
        return response


def _size(span: ReadableSpan) -> int:
    return _OVERHEAD + sum(len(value) for value in (span.attributes or {}).values() if type(value) is str)


def _without_long_texts(span: ReadableSpan) -> ReadableSpan:
    kept = {k: v for k, v in (span.attributes or {}).items() if type(v) is not str or len(v) <= _LONG}
    return ReadableSpan(
        span.name,
        span.context,
        span.parent,
        span.resource,
        {**kept, "scaffold.shortened": True},
        kind=span.kind,
        status=Status(span.status.status_code, (span.status.description or "")[:_LONG] or None),
        start_time=span.start_time,
        end_time=span.end_time,
        instrumentation_scope=span.instrumentation_scope,
    )
