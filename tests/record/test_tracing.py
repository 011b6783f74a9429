import anyio
import pytest
from opentelemetry import trace
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from scaffold import Runtime, any_of, gather, gen, recursive
from scaffold.record import otlp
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


@recursive
async def leaf():
    pass


@recursive
async def wide(frames):
    for _ in range(frames - 1):
        await leaf()


def test_a_slow_receiver_gets_every_span(receiver, monkeypatch):
    monkeypatch.setattr(otlp, "_BACKLOG", 8192)  # so that the run has to wait
    receiver.delay = 0.1
    with otlp.otlp_provider(receiver.url) as provider:
        Runtime(tracer_provider=provider).run_sync(wide, 50_000)
    assert len({span.span_id for span in receiver.spans}) == 50_000


def test_a_receiver_that_is_down_gives_one_warning(receiver, monkeypatch, caplog):
    monkeypatch.setenv("OTEL_EXPORTER_OTLP_TIMEOUT", "0.5")
    receiver.stop()
    with otlp.otlp_provider(receiver.url.replace("//", "//me:password@")) as provider:
        assert Runtime(tracer_provider=provider).run_sync(wide, 5000).stats.frames == 5000
    assert len(caplog.records) == 1
    assert "password" not in caplog.text
