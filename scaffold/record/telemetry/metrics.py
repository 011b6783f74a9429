"""The GenAI conventions' metrics of tokens and durations."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from opentelemetry.metrics import Histogram, MeterProvider

from ...runtime.protocol import Usage
from .environment import listed

# The SDK's default buckets are made for milliseconds.
_BUCKETS = {"s": [0.01 * 2**n for n in range(14)], "{token}": [4.0**n for n in range(14)]}
_INFERENCE = "gen_ai.client.inference"


class Metrics:
    def __init__(self, provider: MeterProvider) -> None:
        meter = provider.get_meter("scaffold")

        def histogram(name: str, unit: str) -> Histogram:
            return meter.create_histogram(name, unit, explicit_bucket_boundaries_advisory=_BUCKETS[unit])

        self.frames = histogram("gen_ai.invoke_agent.duration", "s")
        self.tools = histogram("gen_ai.execute_tool.duration", "s")
        self._durations = [histogram(f"{_INFERENCE}.duration", "s")]
        self._sizes = [
            histogram(f"{_INFERENCE}.operation.{way}_tokens", "{token}") for way in ("input", "output")
        ]
        self._totals = [
            meter.create_counter(f"{_INFERENCE}.usage.{kind}_tokens", "{token}")
            for kind in ("input", "output", "cache_read.input")
        ]
        # Dashboards made for release 1.41 of the conventions read these two names, which have been replaced.
        self._by_type = None
        if "gen_ai_latest_experimental" not in listed("SEMCONV_STABILITY_OPT_IN"):
            self._durations.append(histogram("gen_ai.client.operation.duration", "s"))
            self._by_type = histogram("gen_ai.client.token.usage", "{token}")

    def request(self, seconds: float, usage: Usage | None, labels: Mapping[str, Any]) -> None:
        used = usage or Usage()
        tokens = {"input": used.input_tokens, "output": used.output_tokens}
        for duration in self._durations:
            duration.record(seconds, labels)
        for sizes, (kind, count) in zip(self._sizes, tokens.items(), strict=True):
            sizes.record(count, labels)
            if self._by_type is not None and usage is not None:
                self._by_type.record(count, {**labels, "gen_ai.token.type": kind})
        spent = {name: value for name, value in labels.items() if name != "error.type"}
        for total, count in zip(self._totals, (*tokens.values(), used.cached_tokens), strict=True):
            if count:
                total.add(count, {**spent, "gen_ai.token.modality": "unknown"})
