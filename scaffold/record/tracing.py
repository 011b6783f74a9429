"""OpenTelemetry spans and metrics for frames, requests and tools."""

from __future__ import annotations

import json
import os
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager
from time import monotonic
from typing import Any

from opentelemetry import context, metrics, trace
from opentelemetry.trace import Span, SpanKind, StatusCode, TracerProvider

from ..redaction import Redactor, describe
from ..runtime import events
from ..runtime.calls.live import live
from ..runtime.errors import Paused
from ..runtime.escapes import escaped
from ..runtime.frame import Frame
from ..runtime.hooks import Hook
from ..runtime.protocol import Reply, ToolCall, ToolResult
from ..runtime.query import Query
from .display import show, show_arguments
from .telemetry import conventions
from .telemetry.metrics import Metrics

CAPTURE = "OTEL_INSTRUMENTATION_GENAI_CAPTURE_MESSAGE_CONTENT"
_CAPTURING = ("TRUE", "SPAN_ONLY", "SPAN_AND_EVENT")

# OpenInference's names. Without them Phoenix shows no input or output for a span that is not a request.
_INPUT, _OUTPUT = "input.value", "output.value"

Labels = dict[str, Any]
Measure = Callable[[float, Labels], None]


def tracing_hooks(provider: TracerProvider | None) -> list[Hook]:
    """The hook for `provider`, or for the global ones; none if its spans and metrics would go nowhere."""
    provider = provider or trace.get_tracer_provider()
    meters = getattr(provider, "meter_provider", None) or metrics.get_meter_provider()
    # The API's own providers do nothing, and the class of its stand-in for metrics is private.
    measured = not type(meters).__module__.startswith(metrics.__name__)
    traced = not isinstance(provider, trace.ProxyTracerProvider | trace.NoOpTracerProvider)
    return [Tracing(provider, Metrics(meters) if measured else None)] if traced or measured else []


class Tracing(Hook):
    def __init__(self, provider: TracerProvider, metrics: Metrics | None = None) -> None:
        self.tracer = provider.get_tracer("scaffold")
        self.metrics = metrics
        self.redact = Redactor()
        self.capture = os.environ.get(CAPTURE, "").strip().upper() in _CAPTURING
        self._frames: dict[Frame, Span] = {}  # the current span may be one that the scaffold opened
        self._last_call: ToolCall | None = None

    @contextmanager
    def frame(self, frame: Frame, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> Iterator[None]:
        labels = {"gen_ai.operation.name": "invoke_agent", "gen_ai.agent.name": frame.name}
        more = {
            "gen_ai.conversation.id": frame.run_id,
            "scaffold.depth": frame.depth,
            "scaffold.frame.bound": frame.bound,
        }
        measure = self.metrics.frames.record if self.metrics else None
        with self._span(frame, frame.name, labels, more, measure) as span:
            if self._wants_content(span):
                given = show_arguments(args, kwargs)
                self._set_content(span, "gen_ai.input.messages", [conventions.text_message("user", given)])
                self._set_content(span, _INPUT, given)
            self._frames[frame] = span
            try:
                yield
            finally:
                del self._frames[frame]
                span.set_attribute("scaffold.frame.tokens", frame.size)

    def event(self, event: events.Event) -> None:
        span = self._frames.get(event.frame, trace.INVALID_SPAN)
        if type(event) is events.Forced:
            span.set_attribute("scaffold.forced", event.limit)
        elif type(event) is events.FrameClosed and event.error is None and self._wants_content(span):
            result = show(event.value)
            self._set_content(span, "gen_ai.output.messages", conventions.output_messages(Reply(result)))
            self._set_content(span, _OUTPUT, result)
        elif type(event) is events.ToolCalled and event.call is not self._last_call:
            # An invalid call reaches no hook. Its name is whatever the model wrote, so it is in no metric.
            with self._tool_span(event.frame, event.call, None) as end:
                end(event.result)

    async def request(self, query: Query, proceed: Callable[[], Awaitable[Reply]]) -> Reply:
        model, request = query.model, query.request
        labels = conventions.model_attributes(model, request)
        more = {
            **conventions.request_attributes(model, request),
            "gen_ai.conversation.id": query.frame.run_id,
        }
        kind = SpanKind.CLIENT if model.hosted else SpanKind.INTERNAL

        def measure(seconds: float, labels: Labels) -> None:
            if self.metrics and query.attempts:  # a replay took no time and spent nothing
                self.metrics.request(seconds, query.usage, labels)

        with self._span(query.frame, labels["gen_ai.request.model"], labels, more, measure, kind) as span:
            if self._wants_content(span):
                self._set_content(span, "gen_ai.input.messages", conventions.input_messages(request))
                if request.tools:
                    self._set_content(span, "gen_ai.tool.definitions", conventions.tool_definitions(request))
            try:
                reply = await proceed()
            finally:
                sent = {"gen_ai.request.max_tokens": query.max_tokens, "scaffold.attempts": query.attempts}
                span.set_attributes(_given({**sent, **conventions.usage_attributes(query.usage)}))
            span.set_attribute("gen_ai.response.finish_reasons", [reply.finish])
            if not query.attempts:
                span.set_attribute("scaffold.replayed", True)
            if self._wants_content(span):
                self._set_content(span, "gen_ai.output.messages", conventions.output_messages(reply))
            return reply

    async def tool(
        self, frame: Frame, call: ToolCall, proceed: Callable[[], Awaitable[ToolResult]]
    ) -> ToolResult:
        with self._tool_span(frame, call, self.metrics.tools.record if self.metrics else None) as end:
            end(result := await proceed())
        # This hook is the outermost, so the call's event comes before any other task runs.
        self._last_call = call
        return result

    @contextmanager
    def _tool_span(
        self, frame: Frame, call: ToolCall, measure: Measure | None
    ) -> Iterator[Callable[[ToolResult], None]]:
        labels = {
            "gen_ai.operation.name": "execute_tool",
            "gen_ai.tool.name": call.name,
            "gen_ai.tool.type": "function",
        }
        more = {"gen_ai.tool.call.id": call.id, "gen_ai.agent.name": frame.name}

        def end(result: ToolResult) -> None:
            if result.is_error:
                labels["error.type"] = "tool_error"
                span.set_status(StatusCode.ERROR, self._clean(result.content) if self.capture else None)
            if self._wants_content(span):
                self._set_content(span, "gen_ai.tool.call.result", result.content)

        with self._span(frame, call.name, labels, more, measure) as span:
            if self._wants_content(span):
                self._set_content(span, "gen_ai.tool.call.arguments", call.arguments)
                self._set_content(span, _INPUT, call.arguments)
            yield end

    @contextmanager
    def _span(
        self,
        frame: Frame,
        name: str,
        labels: Labels,
        more: Mapping[str, Any],
        measure: Measure | None,
        kind: SpanKind = SpanKind.INTERNAL,
    ) -> Iterator[Span]:
        """`labels` go on the span and on its metrics, with any "error.type" that the block has put there."""
        title = escaped(f"{labels['gen_ai.operation.name']} {name}")
        span = self.tracer.start_span(title, kind=kind, attributes=_given({**labels, **more}))
        token = context.attach(trace.set_span_in_context(span))
        started = monotonic()
        try:
            yield span
        except Exception as error:
            labels["error.type"] = type(error).__qualname__
            span.set_status(StatusCode.ERROR, escaped(describe(error, self.redact)))
            raise
        except BaseException:
            paused = isinstance(live(frame).run.verdict, Paused)
            span.set_attribute(
                "scaffold.paused" if paused else "scaffold.cancelled", True
            )  # neither has failed
            raise
        finally:
            if "error.type" in labels:
                span.set_attribute("error.type", labels["error.type"])
            if measure is not None:
                measure(monotonic() - started, labels)
            context.detach(token)
            span.end()

    def _wants_content(self, span: Span) -> bool:
        return self.capture and span.is_recording()

    def _set_content(self, span: Span, name: str, value: object) -> None:
        """As JSON text: most back ends do not read structured attributes yet."""
        text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=_plain)
        span.set_attribute(name, self._clean(text))

    def _clean(self, text: str) -> str:
        return escaped(self.redact(text))


def _given(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in attributes.items() if value is not None}


def _plain(value: object) -> object:
    return dict(value) if isinstance(value, Mapping) else show(value)
