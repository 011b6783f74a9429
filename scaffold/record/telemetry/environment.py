"""Where the standard `OTEL_*` variables, or a URL, say that telemetry goes. This loads no SDK."""

from __future__ import annotations

import os
from collections.abc import Callable
from urllib.parse import urlsplit

_DEFAULT = "http://localhost:4318"


def setting(name: str) -> str:
    """`OTEL_` and `name`. By the specification, an empty variable is one that is not set."""
    return os.environ.get(f"OTEL_{name}", "").strip()


def listed(name: str) -> set[str]:
    return {word.strip().lower() for word in setting(name).split(",")} - {""}


def count(name: str, default: int) -> int:
    value = setting(name)
    return int(value) if value.isdecimal() and int(value) else default


def is_http(url: str) -> bool:
    try:
        return urlsplit(url).scheme in ("http", "https") and bool(urlsplit(url).hostname)
    except ValueError:
        return False


def receiver(warn: Callable[[str], object]) -> str | None:
    """The URL to which the variables send spans, or None.

    They are often set for a whole machine, so what cannot be honoured is a warning and fails no run.
    """
    exporters = listed("TRACES_EXPORTER")
    url = setting("EXPORTER_OTLP_TRACES_ENDPOINT") or setting("EXPORTER_OTLP_ENDPOINT")
    if setting("SDK_DISABLED").lower() == "true" or "none" in exporters or not (url or exporters):
        return None
    protocol = setting("EXPORTER_OTLP_TRACES_PROTOCOL") or setting("EXPORTER_OTLP_PROTOCOL")
    if exporters and "otlp" not in exporters:
        problem = "OTEL_TRACES_EXPORTER must be otlp or none"
    elif protocol.lower() == "grpc":
        problem = "OTEL_EXPORTER_OTLP_PROTOCOL must be http/protobuf, whose usual port is 4318"
    elif url and not is_http(url):
        problem = f"OTEL_EXPORTER_OTLP_ENDPOINT must be a URL such as {_DEFAULT}"
    else:
        return url or _DEFAULT
    warn(f"No spans are sent: {problem}")
    return None


def traces_url(url: str) -> str:
    """`url` is a base, unless it names the route of traces itself."""
    exact = url == setting("EXPORTER_OTLP_TRACES_ENDPOINT")
    return url if exact or urlsplit(url).path.rstrip("/").endswith("/v1/traces") else _below(url, "traces")


def metrics_url(url: str) -> str | None:
    """None unless metrics are asked for: Jaeger, Phoenix and Langfuse take traces alone."""
    exporters, exact = listed("METRICS_EXPORTER"), setting("EXPORTER_OTLP_METRICS_ENDPOINT")
    if "otlp" not in exporters and (exporters or not exact):
        return None
    if url == setting("EXPORTER_OTLP_TRACES_ENDPOINT"):
        url = setting("EXPORTER_OTLP_ENDPOINT") or url
    return exact or _below(url, "metrics")


def _below(url: str, signal: str) -> str:
    parts = urlsplit(url)
    base = parts.path.rstrip("/").removesuffix("/v1/traces")
    return parts._replace(path=f"{base}/v1/{signal}").geturl()
