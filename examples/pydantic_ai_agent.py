"""Run an existing pydantic-ai agent inside a scaffold, with its spans in the same tree.

    pip install ".[otel]" "pydantic-ai-slim[openai]"
    python examples/pydantic_ai_agent.py [--model openai-chat:gpt-4o-mini] Lyon Porto

Without --model it uses pydantic-ai's test model, which calls each tool once and needs no key.

The agent sends its own requests. The runtime bounds what goes into its frame and what comes out, and its depth and
time, but does not see its messages, tokens or cost: pydantic-ai's `UsageLimits` has to limit those.
metered_pydantic_ai.py puts them under the runtime's own limits.
"""

import argparse
from collections.abc import Sequence

import pydantic_ai
from opentelemetry.sdk.trace import ReadableSpan, TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from pydantic_ai import Agent, InstrumentationSettings, UsageLimits

from scaffold import Limits, Runtime, gather, recursive

pydantic_ai.BANNER_ENABLED = False  # with its banner, it would look online for a newer release

# The agent as it was before.
forecaster = Agent(name="forecaster", instructions="Say in one sentence what to wear.")


@forecaster.tool_plain
def temperature(city: str) -> int:
    """Degrees Celsius in a city (made up for this example)."""
    return 5 + 3 * len(city)


# The scaffolds around it.
@recursive
async def advise(city: str, model: str) -> str:
    result = await forecaster.run(f"I am in {city}.", model=model, usage_limits=UsageLimits(request_limit=5))
    return result.output


@recursive
async def plan_trip(cities: list[str], model: str) -> list[str]:
    return await gather(*(advise(city, model) for city in cities))


def print_tree(spans: Sequence[ReadableSpan], parent: int | None = None, indent: str = "") -> None:
    for span in sorted(spans, key=lambda span: span.start_time or 0):
        if span.context and (span.parent.span_id if span.parent else None) == parent:
            print(indent + span.name)
            print_tree(spans, span.context.span_id, indent + "  ")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cities", nargs="*", default=["Lyon", "Porto"])
    parser.add_argument("--model", default="test", help="in pydantic-ai's notation")
    options = parser.parse_args()

    # One provider for both libraries is all that it takes.
    provider, exporter = TracerProvider(), InMemorySpanExporter()
    provider.add_span_processor(SimpleSpanProcessor(exporter))
    forecaster.instrument = InstrumentationSettings(tracer_provider=provider, include_content=False)
    runtime = Runtime(limits=Limits(frame_tokens=2000, seconds=120), tracer_provider=provider)

    result = runtime.run_sync(plan_trip, options.cities, options.model)
    print(*result.value, "", sep="\n")
    print_tree(exporter.get_finished_spans())


if __name__ == "__main__":
    main()
