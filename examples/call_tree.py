"""Export a call tree over OpenTelemetry: a span for each frame and each request, with your own among them.

The spans are printed here. With --otlp they also go to a receiver, such as Jaeger at http://localhost:4318.
Without --model, a function does the adding.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import nullcontext

import click

from scaffold import Runtime, gather, gen, recursive, self_call
from scaffold.extend import InputError, MissingExtra, Script, needs, say, warn

try:
    with needs("otel", "This example"):
        from opentelemetry.sdk.trace import ReadableSpan, TracerProvider
        from opentelemetry.sdk.trace.export import SimpleSpanProcessor
        from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

        from scaffold.record.otlp import otlp_provider
except MissingExtra as error:
    warn(f"error: {error}")
    raise SystemExit(2) from None

SHOWN = ("scaffold.depth", "gen_ai.usage.input_tokens", "gen_ai.usage.output_tokens")


@recursive
async def add_up(numbers: list[int]) -> int:
    if len(numbers) > 3:
        half = len(numbers) // 2
        numbers = await gather(self_call(numbers[:half]), self_call(numbers[half:]))
    return await gen(f"What is {' + '.join(map(str, numbers))}?", output=int)


async def adder(prompt: str) -> str:
    return str(sum(map(int, re.findall(r"-?\d+", prompt.partition("?")[0]))))


def tree(spans: Sequence[ReadableSpan], parent: int | None = None, indent: str = "") -> Iterator[str]:
    for span in sorted(spans, key=lambda span: span.start_time or 0):
        if (span.parent and span.parent.span_id) == parent:
            attributes = span.attributes or {}
            notes = " ".join(f"{key}={attributes[key]!s}" for key in SHOWN if key in attributes)
            yield f"{indent + span.name:<32} {notes}".rstrip()
            yield from tree(spans, span.context.span_id, indent + "  ")


@click.command(cls=Script, help=__doc__)
@click.argument("numbers", nargs=-1, type=int)
@click.option("--model", metavar="SPEC")
@click.option("--otlp", metavar="URL", help="An OTLP/HTTP receiver.")
def main(numbers: tuple[int, ...], model: str | None, otlp: str | None) -> None:
    if otlp is not None and not re.match(r"https?://[^/]", otlp):
        raise InputError("--otlp needs a URL such as http://localhost:4318")
    finished = InMemorySpanExporter()
    with otlp_provider(otlp, warn) if otlp else nullcontext(TracerProvider()) as provider:
        provider.add_span_processor(SimpleSpanProcessor(finished))
        runtime = Runtime(model or adder, tracer_provider=provider)
        with provider.get_tracer(__name__).start_as_current_span("my application"):
            result = runtime.run_sync(add_up, list(numbers or range(1, 11)))
    say("\n".join(tree(finished.get_finished_spans())))
    say(f"\nThe sum is {result.value}.")


if __name__ == "__main__":
    main()
