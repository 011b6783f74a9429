"""Sending spans, and metrics if they are asked for, to an OTLP/HTTP receiver."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from time import monotonic, sleep

from ..extras import needs
from ..redaction import redact
from ..runtime.hooks import logger
from .telemetry import environment
from .telemetry.delivery import Delivery

with needs("otel", "Exporting spans"):
    from opentelemetry.sdk.metrics import MeterProvider
    from opentelemetry.sdk.metrics.export import PeriodicExportingMetricReader
    from opentelemetry.sdk.resources import Resource
    from opentelemetry.sdk.trace import ReadableSpan, TracerProvider
    from opentelemetry.sdk.trace.export import BatchSpanProcessor

__all__ = ["otlp_provider"]

_BACKLOG = 65_536  # unsent spans at which the run waits for the receiver
_BATCH = 2048
_GRACE = 2  # seconds at the end in which a receiver that is down gets further tries


@contextmanager
def otlp_provider(
    url: str | None = None, warn: Callable[[str], object] = logger.warning
) -> Iterator[TracerProvider]:
    """A tracer provider that, by the end of the block, has delivered every span that the receiver takes.

    Args:
        url: The receiver's base URL, or its route for traces. With None the `OTEL_*` variables give it, and if
            they give none, nothing is sent.
        warn: Called once if the receiver is down, and once if it refuses a span. The run goes on.

    Raises:
        ValueError: `url` is not an HTTP URL.
    """
    if url is not None and not environment.is_http(url):
        raise ValueError(f"Expected a URL such as http://localhost:4318; got {redact(url)!r}")
    resource = Resource.create()
    if str(resource.attributes["service.name"]).startswith("unknown_service"):
        resource = resource.merge(Resource({"service.name": "scaffold"}))
    provider = _Provider(resource=resource, shutdown_on_exit=False)
    with ExitStack() as stack:
        stack.enter_context(_quiet_exporter())
        stack.callback(provider.shutdown)
        if url := url or environment.receiver(warn):
            processor = _Lossless(url, warn)
            provider.add_span_processor(processor)
            stack.callback(processor.finish)
            if metrics_url := environment.metrics_url(url):
                provider.meter_provider = _meter_provider(metrics_url, resource)
                stack.callback(provider.meter_provider.shutdown)
        yield provider


class _Provider(TracerProvider):
    meter_provider: MeterProvider | None = None  # `tracing_hooks` looks for it here


class _Lossless(BatchSpanProcessor):
    """The SDK's processor drops spans when its queue is full. This one makes the run wait."""

    def __init__(self, url: str, warn: Callable[[str], object]) -> None:
        backlog = environment.count("BSP_MAX_QUEUE_SIZE", _BACKLOG)
        # A full queue must hold a whole batch, or nothing would wake the sender before its timer.
        batch = min(environment.count("BSP_MAX_EXPORT_BATCH_SIZE", _BATCH), backlog)
        self._delivery = Delivery(url, backlog, batch, warn)
        super().__init__(self._delivery, max_queue_size=backlog + 1, max_export_batch_size=batch)

    def on_end(self, span: ReadableSpan) -> None:
        if span.context is not None and span.context.trace_flags.sampled:
            self._delivery.room.acquire()
            super().on_end(span)

    def force_flush(self, timeout_millis: int | None = None) -> bool:
        return super().force_flush(timeout_millis) and self._delivery.force_flush()

    def finish(self) -> None:
        deadline = monotonic() + _GRACE
        super().force_flush(24 * 3600 * 1000)
        while self._delivery.is_behind and monotonic() < deadline:
            if not self._delivery.force_flush():
                sleep(_GRACE / 4)


def _meter_provider(url: str, resource: Resource) -> MeterProvider:
    from opentelemetry.exporter.otlp.proto.http.metric_exporter import OTLPMetricExporter

    reader = PeriodicExportingMetricReader(OTLPMetricExporter(url))
    return MeterProvider([reader], resource, shutdown_on_exit=False)


@contextmanager
def _quiet_exporter() -> Iterator[None]:
    """The SDK logs each retry with the URL, which may hold a password."""
    chatter = logging.getLogger("opentelemetry.exporter")
    level = chatter.level
    chatter.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        chatter.setLevel(level)
