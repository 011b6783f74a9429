"""Sending spans to an OTLP/HTTP receiver without losing any."""

from __future__ import annotations

import logging
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from time import monotonic
from urllib.parse import urlsplit

from ..extras import needs
from ..redaction import redact
from ..runtime.hooks import logger

with needs("otel", "Exporting spans"):
    from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
    from opentelemetry.sdk.resources import Resource
    from opentelemetry.sdk.trace import ReadableSpan, TracerProvider
    from opentelemetry.sdk.trace.export import BatchSpanProcessor, SpanExporter, SpanExportResult

_BACKLOG = 65_536  # unsent spans at which the run waits for the receiver
_BATCH = 2048
_PAUSE = 60  # seconds for which a receiver that failed is left alone


@contextmanager
def otlp_provider(url: str, warn: Callable[[str], object] = logger.warning) -> Iterator[TracerProvider]:
    """A tracer provider that has delivered every span by the end of the block.

    The SDK's own processor drops spans when a tree outruns the receiver. This one makes the run wait instead.
    If the receiver is down, `warn` is called once and the run goes on. A `url` without a path gets `/v1/traces`.
    """
    endpoint = url.rstrip("/") + "/v1/traces" if urlsplit(url).path in ("", "/") else url
    exporter = _Patient(
        OTLPSpanExporter(endpoint), lambda: warn(f"Spans are not reaching {redact(endpoint)}")
    )
    named = "OTEL_SERVICE_NAME" in os.environ or "service.name" in os.environ.get(
        "OTEL_RESOURCE_ATTRIBUTES", ""
    )
    resource = Resource.create({} if named else {"service.name": "scaffold"})
    provider = TracerProvider(resource=resource, shutdown_on_exit=False)
    provider.add_span_processor(_Lossless(exporter))
    chatter = logging.getLogger("opentelemetry.exporter")  # it logs each retry, with the URL
    level = chatter.level
    chatter.setLevel(logging.CRITICAL)
    try:
        yield provider
    finally:
        provider.force_flush(timeout_millis=24 * 3600 * 1000)
        provider.shutdown()
        chatter.setLevel(level)


class _Patient(SpanExporter):
    def __init__(self, exporter: SpanExporter, warn: Callable[[], object]) -> None:
        self.exporter = exporter
        self.warn = warn
        self.room = threading.Semaphore(_BACKLOG)
        self.failed_at: float | None = None

    def export(self, spans: Sequence[ReadableSpan]) -> SpanExportResult:
        try:
            if self.failed_at is not None and monotonic() < self.failed_at + _PAUSE:
                return SpanExportResult.FAILURE
            result = self.exporter.export(spans)
            if result is SpanExportResult.FAILURE:
                if self.failed_at is None:
                    self.warn()
                self.failed_at = monotonic()
            return result
        finally:
            self.room.release(len(spans))

    def shutdown(self) -> None:
        self.exporter.shutdown()


class _Lossless(BatchSpanProcessor):
    def __init__(self, exporter: _Patient) -> None:
        super().__init__(exporter, max_queue_size=_BACKLOG + 1, max_export_batch_size=_BATCH)
        self._room = exporter.room

    def on_end(self, span: ReadableSpan) -> None:
        if span.context is not None and span.context.trace_flags.sampled:
            self._room.acquire()
            super().on_end(span)
