"""Delivery to a receiver on loopback."""

import pytest

from scaffold import Runtime, gen, recursive
from scaffold.record import otlp
from scaffold.record.otlp import otlp_provider
from scaffold.record.telemetry import delivery, environment
from scaffold.record.tracing import CAPTURE


@pytest.fixture(autouse=True)
def _short_waits(monkeypatch):
    monkeypatch.setenv(CAPTURE, "SPAN_ONLY")
    monkeypatch.setattr(otlp, "_GRACE", 0.2)


@recursive
async def leaf(text):
    pass


@recursive
async def wide(*sizes):
    for size in sizes:
        await leaf("x" * size)


def send(url, *sizes):
    """Gives the warnings. There is a span for each size, and one for the root."""
    warnings = []
    with otlp_provider(url, warnings.append) as provider:
        Runtime(tracer_provider=provider).run_sync(wide, *sizes)
    return warnings


def distinct(receiver):
    assert len({span.span_id for span in receiver.spans}) == len(receiver.spans)
    return len(receiver.spans)


def test_a_slow_receiver_gets_every_span(receiver, monkeypatch):
    monkeypatch.setenv("OTEL_BSP_MAX_QUEUE_SIZE", "256")  # so that the run has to wait
    receiver.delay = 0.05
    assert send(receiver.url, *[0] * 2999) == []
    assert (distinct(receiver), len(receiver.posts) >= 3000 / 256) == (3000, True)


@pytest.mark.parametrize("refusal", [413, 400, 500, None])
def test_a_batch_that_is_too_large_is_split_and_a_span_that_is_loses_only_its_text(
    receiver, monkeypatch, refusal
):
    if refusal is None:  # the SDK would try again until its time is up
        monkeypatch.setattr("opentelemetry.exporter.otlp.common.http._MAX_RETRIES", 1)
    receiver.judge = lambda size: 200 if size < 200_000 else refusal
    (warning,) = send(receiver.url, *[30_000] * 10, 300_000, 5)
    assert distinct(receiver) == 13
    assert sum(item.key == "scaffold.shortened" for span in receiver.spans for item in span.attributes) == 1
    assert "without its long texts" in warning


def test_no_request_is_larger_than_a_collector_takes_by_default(receiver):
    sizes = []
    receiver.judge = lambda size: sizes.append(size) or 200
    send(receiver.url, *[1_000_000] * 6)
    assert (distinct(receiver), max(sizes) < 4 << 20) == (7, True)


@pytest.mark.parametrize("failure", [500, 400, 401])
def test_spans_wait_for_a_receiver_that_comes_back(receiver, failure):
    warnings = []
    with otlp_provider(receiver.url, warnings.append) as provider:
        receiver.judge = lambda size: failure
        Runtime(tracer_provider=provider).run_sync(wide, 1, 1)
        assert not provider.force_flush()
        receiver.judge = lambda size: 200
        Runtime(tracer_provider=provider).run_sync(wide, 1)
    assert distinct(receiver) == 5
    assert warnings == [f"Spans are not reaching {receiver.url}/v1/traces (HTTP {failure})"]


def test_what_waits_is_bounded_and_the_newest_spans_are_kept(receiver, monkeypatch):
    monkeypatch.setattr(delivery, "_HELD", 20_000)
    with otlp_provider(receiver.url, lambda text: None) as provider:
        receiver.judge = lambda size: 401
        Runtime(tracer_provider=provider).run_sync(wide, *[1] * 100)
        provider.force_flush()
        receiver.judge = lambda size: 200
    assert 5 < distinct(receiver) < 20
    assert receiver.spans[-1].name == "invoke_agent wide"


def test_a_span_that_cannot_be_encoded_holds_up_no_other(receiver):
    warnings = []
    with otlp_provider(receiver.url, warnings.append) as provider:
        provider.get_tracer("user").start_span("lone \udc80").end()
        Runtime(tracer_provider=provider).run_sync(wide, 1)
    assert (distinct(receiver), len(warnings)) == (2, 1)


def test_a_receiver_that_is_down_gives_one_warning(receiver, monkeypatch, caplog):
    monkeypatch.setenv("OTEL_EXPORTER_OTLP_TIMEOUT", "0.5")
    receiver.judge = lambda size: None
    with otlp_provider(receiver.url.replace("//", "//me:password@")) as provider:
        assert Runtime(tracer_provider=provider).run_sync(wide, *[0] * 99).stats.frames == 100
    assert len(caplog.records) == 1
    assert "password" not in caplog.text


@pytest.mark.parametrize(
    ("given", "route"),
    [
        ("/", "/v1/traces"),
        ("/api/public/otel", "/api/public/otel/v1/traces"),
        ("/otel/?key=k", "/otel/v1/traces?key=k"),
        ("/tenant/v1/traces", "/tenant/v1/traces"),
        ("/ingest", "/ingest"),
    ],
)
def test_a_url_is_a_base_or_the_route_itself(receiver, given, route):
    receiver.routes = {route}
    assert (send(receiver.url + given, 1), distinct(receiver)) == ([], 2)


def test_the_variables_give_the_receiver_its_headers_the_service_and_metrics(receiver, monkeypatch):
    for name, value in {
        "EXPORTER_OTLP_ENDPOINT": receiver.url,
        "EXPORTER_OTLP_TRACES_ENDPOINT": f"{receiver.url}/spans",
        "EXPORTER_OTLP_HEADERS": "x-team=a%20b",
        "SERVICE_NAME": "mine",
        "METRICS_EXPORTER": "otlp",
    }.items():
        monkeypatch.setenv(f"OTEL_{name}", value)
    receiver.routes = {"/spans", "/v1/metrics"}

    async def ask():
        await gen("x")

    with otlp_provider() as provider:
        Runtime(str.upper, tracer_provider=provider).run_sync(ask)
    assert sorted((path, headers["x-team"]) for path, headers in receiver.posts) == [
        ("/spans", "a b"),
        ("/v1/metrics", "a b"),
    ]
    assert (distinct(receiver), receiver.resource["service.name"]) == (2, "mine")
    assert "gen_ai.client.inference.duration" in [metric.name for metric in receiver.metrics]


@pytest.mark.parametrize(
    ("name", "value", "warned"),
    [
        ("SDK_DISABLED", "TRUE", False),
        ("TRACES_EXPORTER", "none", False),
        ("TRACES_SAMPLER", "always_off", False),
        ("EXPORTER_OTLP_ENDPOINT", "", False),
        ("EXPORTER_OTLP_ENDPOINT", "no url", True),
        ("EXPORTER_OTLP_PROTOCOL", "grpc", True),
        ("TRACES_EXPORTER", "zipkin", True),
    ],
)
def test_the_variables_switch_it_off_and_never_fail_a_run(receiver, monkeypatch, name, value, warned):
    monkeypatch.setenv("OTEL_EXPORTER_OTLP_ENDPOINT", receiver.url)
    assert environment.receiver(pytest.fail) == receiver.url
    monkeypatch.setenv(f"OTEL_{name}", value)
    assert (len(send(None, 1)), receiver.posts) == (warned, [])
