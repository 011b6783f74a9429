import json

import anyio
import pytest
from opentelemetry import trace
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from scaffold import Paused, Reply, Runtime, ToolCall, Usage, any_of, approval, gather, gen, pause, recursive
from scaffold.bundled import agent
from scaffold.record.tracing import CAPTURE
from scaffold.testing import Scripted


@pytest.fixture
def traced():
    exporter, provider = InMemorySpanExporter(), TracerProvider()
    provider.add_span_processor(SimpleSpanProcessor(exporter))
    return provider, exporter.get_finished_spans


async def test_one_trace_with_the_right_parents_and_usage_on_requests_only(traced, caplog):
    provider, finished = traced
    tracer = provider.get_tracer("user")

    @recursive
    async def child():
        await gen("private")
        await anyio.to_thread.run_sync(lambda: tracer.start_span("mine").end())

    @recursive
    async def root():
        await gather(child(), child())

    with tracer.start_as_current_span("caller"):
        result = await Runtime(Scripted("x" * 10, "y" * 10, delay=0.01), tracer_provider=provider).run(root)
    spans = finished()
    names = {span.context.span_id: span.name for span in spans}
    assert sorted((span.name, span.parent and names[span.parent.span_id]) for span in spans) == [
        ("caller", None),
        *[("invoke_agent child", "invoke_agent root")] * 2,
        ("invoke_agent root", "caller"),
        *[("mine", "invoke_agent child")] * 2,
        *[("text_completion scripted", "invoke_agent child")] * 2,
    ]
    assert len({span.context.trace_id for span in spans}) == 1
    usage = [span.attributes.get("gen_ai.usage.output_tokens") for span in spans]
    assert (list(filter(None, usage)), result.stats.output_tokens) == ([10, 10], 20)
    assert sorted(filter(None, (span.attributes.get("scaffold.depth") for span in spans))) == [1, 2, 2]
    assert "private" not in "".join(span.to_json() for span in spans)
    assert isinstance(trace.get_tracer_provider(), trace.ProxyTracerProvider)
    assert not caplog.records


async def test_prompts_are_recorded_on_opt_in_but_never_secrets(traced, monkeypatch):
    provider, finished = traced
    monkeypatch.setenv(CAPTURE, "SPAN_ONLY")
    monkeypatch.setenv("SOME_API_KEY", "hunter2hunter2")

    @recursive
    async def root():
        await gen("question with hunter2hunter2")
        raise OSError("cannot reach https://me:password@example.invalid")

    with pytest.raises(OSError, match="cannot reach"):
        await Runtime(Scripted("answer"), tracer_provider=provider).run(root)
    request, frame = finished()
    assert "question with ***" in request.attributes["gen_ai.input.messages"]
    assert "answer" in request.attributes["gen_ai.output.messages"]
    assert (frame.attributes["error.type"], frame.status.is_ok) == ("OSError", False)
    assert "password" not in frame.to_json()


async def test_a_cancelled_request_is_an_estimate_and_no_error(traced):
    provider, finished = traced
    slow = Scripted("", delay=999)

    async def overtakes():
        while not slow.requests:
            await anyio.sleep(0.001)
        return await gen("fast")

    @recursive
    async def root():
        await any_of([gen("slow", using=slow), overtakes()])

    await Runtime(Scripted("yes"), tracer_provider=provider).run(root)
    (lost,) = (span for span in finished() if span.attributes.get("scaffold.cancelled"))
    assert (lost.attributes["scaffold.usage.estimated"], lost.status.is_ok) == (True, True)


async def test_a_tool_turn_is_told_in_the_conventions_parts(traced, monkeypatch):
    provider, finished = traced
    monkeypatch.setenv(CAPTURE, "true")

    def clock(zone: str) -> str:
        """The time."""
        return "12:00"

    call = ToolCall("c1", "clock", '{"zone": "UTC"}')
    model = Scripted(
        Reply("", "tool_calls", tool_calls=(call,), extra={"reasoning_content": "Look."}), "noon"
    )
    await Runtime(model, tracer_provider=provider).run(agent(tools=[clock]), "Time?")
    first, tool, second, root = (span.attributes for span in finished())
    asked = [
        {"type": "reasoning", "content": "Look."},
        {"type": "tool_call", "id": "c1", "name": "clock", "arguments": {"zone": "UTC"}},
    ]
    assert json.loads(first["gen_ai.output.messages"]) == [
        {"role": "assistant", "parts": asked, "finish_reason": "tool_call"}
    ]
    assert json.loads(second["gen_ai.input.messages"])[-2:] == [
        {"role": "assistant", "parts": asked},
        {"role": "tool", "parts": [{"type": "tool_call_response", "id": "c1", "response": "12:00"}]},
    ]
    assert json.loads(first["gen_ai.tool.definitions"])[0]["name"] == "clock"
    assert (tool["gen_ai.tool.call.arguments"], tool["gen_ai.tool.call.result"]) == (call.arguments, "12:00")
    texts = [
        json.loads(root[f"gen_ai.{way}.messages"])[0]["parts"][0]["content"] for way in ("input", "output")
    ]
    assert texts == ["Time?", "noon"]


@pytest.mark.parametrize(
    ("content", "part"),
    [
        ({"type": "image_url", "image_url": {"url": "https://x.invalid/a.png"}}, {"type": "uri"}),
        (
            {"type": "image_url", "image_url": "data:image/png;base64,AAAA"},
            {"type": "blob", "content": "AAAA"},
        ),
        ({"type": "file", "file": {"file_id": "f"}}, {"type": "file"}),
        ({"type": "text", "text": "lone \udc80"}, {"content": "lone \udc80"}),
    ],
)
async def test_each_kind_of_content_has_its_part(traced, monkeypatch, content, part):
    provider, finished = traced
    monkeypatch.setenv(CAPTURE, "SPAN_ONLY")
    model = Scripted("ok")
    model.vision = True

    async def look():
        await gen([{"role": "user", "content": [content]}])

    await Runtime(model, tracer_provider=provider).run(look)
    sent = finished()[0].attributes["gen_ai.input.messages"].encode()
    assert part.items() <= json.loads(sent)[0]["parts"][0].items()


@pytest.mark.parametrize(
    ("name", "litellm_provider", "expected"),
    [
        ("gemini/gemini-2.5-flash", "gemini", ("gcp.gemini", "gemini-2.5-flash")),
        ("cohere/command-r", "cohere_chat", ("cohere", "command-r")),
        ("openrouter/qwen/qwen3", "openrouter", ("openrouter", "qwen/qwen3")),
        ("gpt-4o-mini", "openai", ("openai", "gpt-4o-mini")),
        ("hf:Qwen/Qwen3-0.6B", "transformers", ("transformers", "Qwen/Qwen3-0.6B")),
    ],
)
async def test_providers_and_models_have_the_names_that_back_ends_price(
    traced, name, litellm_provider, expected
):
    provider, finished = traced
    model = Scripted(Reply("ok", usage=Usage(10, 2, cost=0.5, cached_tokens=8)))
    model.name, model.provider, model.defaults = name, litellm_provider, {"temperature": 0.2, "top_p": 1}

    async def ask():
        await gen("x", top_p=0.9)

    await Runtime(model, tracer_provider=provider).run(ask)
    span = finished()[0].attributes
    assert (span["gen_ai.provider.name"], span["gen_ai.request.model"]) == expected
    names = ("usage.cost", "usage.cache_read.input_tokens", "request.top_p", "request.temperature")
    assert [span[f"gen_ai.{name}"] for name in names] == [0.5, 8, 0.9, 0.2]


async def test_metrics_count_what_was_spent_and_not_what_was_replayed(traced, tmp_path):
    provider, _ = traced
    reader = InMemoryMetricReader()
    provider.meter_provider = MeterProvider([reader])

    async def twice():
        await gen("x")
        with pytest.raises(OSError, match="down"):
            await gen("y")

    model = Scripted(Reply("ok", usage=Usage(10, 2, cached_tokens=8)), OSError("down"))
    for _ in range(2):
        await Runtime(model, tracer_provider=provider, journal=tmp_path / "j.db", run_id="r").run(twice)
    (scope,) = reader.get_metrics_data().resource_metrics[0].scope_metrics
    points = {metric.name.removeprefix("gen_ai."): metric.data.data_points for metric in scope.metrics}
    totals = [
        points[f"client.inference.usage.{kind}_tokens"] for kind in ("input", "output", "cache_read.input")
    ]
    assert [point.value for (point,) in totals] == [10, 2, 8]
    assert [point.sum for point in points["client.token.usage"]] == [10, 2]
    durations = points["client.inference.duration"]
    assert [(point.count, point.attributes.get("error.type")) for point in durations] == [
        (1, None),
        (1, "OSError"),
    ]
    assert points["invoke_agent.duration"][0].count == 2


async def test_an_invalid_call_is_an_error_and_a_pause_is_none(traced, tmp_path):
    provider, finished = traced

    def pay() -> None:
        pass

    model = Scripted(*(Reply("", tool_calls=(ToolCall(name, name, "{}"),)) for name in ("steal", "pay")))
    runtime = Runtime(model, tracer_provider=provider, journal=tmp_path / "j.db", hooks=[approval(pause)])
    with pytest.raises(Paused):
        await runtime.run(agent(tools=[pay]), "Pay")
    spans = [span for span in finished() if not span.name.startswith("chat")]
    assert [(span.name, span.status.is_ok, "scaffold.paused" in span.attributes) for span in spans] == [
        ("execute_tool steal", False, False),
        ("execute_tool pay", True, True),
        ("invoke_agent agent", True, True),
    ]
