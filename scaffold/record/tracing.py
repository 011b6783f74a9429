"""OpenTelemetry spans for frames, requests and tools, by the GenAI conventions.

The conventions are not yet stable and their Python constants are deprecated, so the names are spelled out.
"""

from __future__ import annotations

import json
import os
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from opentelemetry import context, trace
from opentelemetry.trace import Span, SpanKind, StatusCode, TracerProvider

from ..redaction import Redactor, describe
from ..runtime.frame import Frame
from ..runtime.hooks import Hook
from ..runtime.protocol import Reply, Request, ToolCall, ToolResult, Usage, as_text
from ..runtime.query import Query

CAPTURE = "OTEL_INSTRUMENTATION_GENAI_CAPTURE_MESSAGE_CONTENT"


def tracing_hooks(provider: TracerProvider | None) -> list[Hook]:
    """The hook for `provider`, or for the global one; none if its spans would go nowhere."""
    provider = provider or trace.get_tracer_provider()
    idle = isinstance(provider, trace.ProxyTracerProvider | trace.NoOpTracerProvider)
    return [] if idle else [Tracing(provider)]


class Tracing(Hook):
    def __init__(self, provider: TracerProvider) -> None:
        self.tracer = provider.get_tracer("scaffold")
        self.redact = Redactor()
        self.capture = os.environ.get(CAPTURE, "").upper() in ("TRUE", "SPAN_ONLY", "SPAN_AND_EVENT")

    @contextmanager
    def frame(self, frame: Frame, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> Iterator[None]:
        attributes = {
            "gen_ai.agent.name": frame.name,
            "gen_ai.conversation.id": frame.run_id,
            "scaffold.depth": frame.depth,
            "scaffold.frame.bound": frame.bound,
        }
        with self._span("invoke_agent", frame.name, attributes) as span:
            try:
                yield
            finally:
                span.set_attribute("scaffold.frame.tokens", frame.size)

    async def request(self, query: Query, proceed: Callable[[], Awaitable[Reply]]) -> Reply:
        model, request = query.model, query.request
        attributes = {
            "gen_ai.provider.name": model.provider,
            "gen_ai.request.model": model.name,
            "gen_ai.request.stop_sequences": [str(stop) for stop in request.stop] or None,
            "gen_ai.request.temperature": request.temperature,
            "gen_ai.request.seed": request.seed,
            "gen_ai.input.messages": self.redact(_input(request)) if self.capture else None,
        }
        operation = "chat" if model.hosted or not isinstance(request.prompt, str) else "text_completion"
        kind = SpanKind.CLIENT if model.hosted else SpanKind.INTERNAL
        with self._span(operation, model.name, attributes, kind) as span:
            try:
                reply = await proceed()
            finally:
                sent = {"gen_ai.request.max_tokens": query.max_tokens, "scaffold.attempts": query.attempts}
                span.set_attributes(_given({**sent, **_usage(query.usage)}))
            span.set_attribute("gen_ai.response.finish_reasons", [reply.finish])
            if not query.attempts:
                span.set_attribute("scaffold.replayed", True)
            if self.capture:
                message = {**_message("assistant", reply.text), "finish_reason": reply.finish}
                span.set_attribute(
                    "gen_ai.output.messages", self.redact(json.dumps([message], ensure_ascii=False))
                )
            return reply

    async def tool(
        self, frame: Frame, call: ToolCall, proceed: Callable[[], Awaitable[ToolResult]]
    ) -> ToolResult:
        attributes = {
            "gen_ai.tool.name": call.name,
            "gen_ai.tool.call.id": call.id,
            "gen_ai.tool.call.arguments": self.redact(call.arguments) if self.capture else None,
        }
        with self._span("execute_tool", call.name, attributes) as span:
            result = await proceed()
            if result.is_error:
                span.set_attribute("error.type", "tool_error")
                span.set_status(StatusCode.ERROR)
            if self.capture:
                span.set_attribute("gen_ai.tool.call.result", self.redact(result.content))
            return result

    @contextmanager
    def _span(
        self, operation: str, name: str, attributes: Mapping[str, Any], kind: SpanKind = SpanKind.INTERNAL
    ) -> Iterator[Span]:
        given = _given({"gen_ai.operation.name": operation, **attributes})
        span = self.tracer.start_span(f"{operation} {name}", kind=kind, attributes=given)
        token = context.attach(trace.set_span_in_context(span))
        try:
            yield span
        except Exception as error:
            span.set_attribute("error.type", type(error).__qualname__)
            span.set_status(StatusCode.ERROR, describe(error, self.redact))
            raise
        except BaseException:
            span.set_attribute("scaffold.cancelled", True)  # the loser of a race has not failed
            raise
        finally:
            context.detach(token)
            span.end()


def _given(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in attributes.items() if value is not None}


def _usage(usage: Usage | None) -> dict[str, Any]:
    if usage is None:
        return {}
    return {
        "gen_ai.usage.input_tokens": usage.input_tokens,
        "gen_ai.usage.output_tokens": usage.output_tokens,
        "gen_ai.usage.cache_read.input_tokens": usage.cached_tokens or None,
        "scaffold.usage.cost": usage.cost,
        "scaffold.usage.estimated": usage.estimated or None,
    }


def _input(request: Request) -> str:
    if isinstance(request.prompt, str):
        messages = [_message("user", request.prompt)]
    else:
        messages = [_message(item["role"], as_text([item]).partition(": ")[2]) for item in request.prompt]
    if request.prefill:
        messages.append(_message("assistant", request.prefill))
    return json.dumps(messages, ensure_ascii=False)


def _message(role: str, text: str) -> dict[str, Any]:
    return {"role": role, "parts": [{"type": "text", "content": text}]}
