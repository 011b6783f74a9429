import asyncio
import io
import json
import threading
from dataclasses import dataclass
from datetime import date

import anyio
import pytest
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from scaffold import Hook, Paused, Runtime, ScaffoldError, approval, gather, gen, pause, recursive
from scaffold.clients import Refused, side_effect


@dataclass
class Receipt:
    number: int
    day: date


@pytest.fixture
def runtime(journal):
    return Runtime(journal=journal, run_id="one")


@pytest.fixture
def paid():
    return []


@pytest.fixture(params=["async", "in a thread", "on the loop"])
def pay(request, paid):
    """Awaits one of the three ways to call a side effect."""

    def pay(amount: int, connection: object = None) -> Receipt:
        paid.append(amount)
        return Receipt(len(paid), date(2030, 1, 1))

    async def pay_async(amount: int, connection: object = None) -> Receipt:
        return pay(amount)

    async def call(*args, **options):
        if request.param == "async":
            return await side_effect(name="pay", **options)(pay_async)(*args)
        decorated = side_effect(**options)(pay)
        return (
            decorated(*args) if request.param == "on the loop" else await asyncio.to_thread(decorated, *args)
        )

    return call


async def test_a_resumed_run_gets_the_same_values_and_does_not_act_twice(pay, paid, runtime):
    async def main():
        receipts = [await pay(5, object()), await pay(5, object())]
        if not resumed:
            raise RuntimeError("crash")
        return [*receipts, await pay(6)]

    resumed = False
    with pytest.raises(RuntimeError, match="crash"):
        await runtime.run(main)
    resumed = True
    assert (await runtime.run(main)).value == [Receipt(number, date(2030, 1, 1)) for number in (1, 2, 3)]
    assert paid == [5, 5, 6]


async def test_it_has_a_span_in_its_frame(pay):
    provider, exporter = TracerProvider(), InMemorySpanExporter()
    provider.add_span_processor(SimpleSpanProcessor(exporter))
    await Runtime(tracer_provider=provider).run(pay, 5)
    tool, frame = exporter.get_finished_spans()
    assert (tool.name, tool.parent.span_id) == ("execute_tool pay", frame.context.span_id)


async def test_a_refused_call_does_not_act(pay, paid):
    async def decide(call):
        return call.arguments == '{"amount": 1}' or "too much"

    runtime = Runtime(hooks=[approval(decide)])
    await runtime.run(pay, 1)
    with pytest.raises(Refused, match="too much"):
        await runtime.run(pay, 2)
    assert "too much" in (await runtime.run(pay, 2, if_refused=str)).value
    assert paid == [1]


async def test_outside_a_run_it_is_the_plain_function(pay, paid):
    assert (await pay(1)).number == 1


async def test_a_sync_function_cannot_wait_on_the_loop(paid):
    async def main():
        side_effect(lambda: paid.append(1))()

    with pytest.raises(ScaffoldError, match="Make it async"):
        await Runtime(hooks=[approval(lambda call: True)]).run(main)
    assert paid == []


async def test_a_failure_is_the_functions_own_and_is_tried_again_if_it_ended_the_run(runtime):
    outcomes = [ConnectionError("down"), "sent"]

    @side_effect(ignore=["attempt"])
    async def send(attempt: int) -> str:
        if isinstance(outcome := outcomes.pop(0), Exception):
            raise outcome
        return outcome

    async def main():
        return await send(len(outcomes))

    with pytest.raises(ConnectionError):
        await runtime.run(main)
    assert [(await runtime.run(main)).value for _ in range(2)] == ["sent", "sent"]


async def test_a_result_that_would_not_come_back_is_recorded_with_a_warning(runtime, paid, caplog):
    @side_effect
    async def pay():
        paid.append(1)
        return Receipt(1, date(2030, 1, 1))

    assert (await runtime.run(pay)).value.number == 1
    assert "Annotate its result" in caplog.text
    await runtime.run(pay)
    assert paid == [1]


def test_it_takes_only_what_it_can_record():
    def stream():
        yield 1

    with pytest.raises(TypeError, match="yields"):
        side_effect(stream)
    with pytest.raises(TypeError, match="framework's tool"):
        side_effect("pay")
    with pytest.raises(ValueError, match="no parameter: nope"):
        side_effect(ignore=["nope"])(lambda: None)


@pytest.mark.parametrize("pay", ["async", "in a thread"], indirect=True)
async def test_an_approval_may_pause_the_run(pay, paid, runtime):
    async def main():
        return await asyncio.gather(pay(1), pay(2, if_refused=str))

    runtime = runtime.options(hooks=[approval(pause)])
    with pytest.raises(Paused) as paused:
        await runtime.run(main)
    assert paid == []
    answers = {question.id: "2" not in str(question.value) for question in paused.value.questions}
    receipt, refusal = (await runtime.options(answers=answers).run(main)).value
    assert (receipt.number, paid) == (1, [1]) and "refused" in refusal


async def test_recording_uses_up_no_iterator(runtime):
    @side_effect
    async def upload(file, parts):
        return {"lines": iter([file.read(), *parts["rest"]])}

    async def main():
        return list((await upload(io.StringIO("a\nb"), {"rest": (part for part in "cd")}))["lines"])

    assert (await runtime.run(main)).value == ["a\nb", "c", "d"]


async def test_the_order_of_a_set_does_not_make_a_new_call(runtime, paid):
    orders = [[0, 8], [8, 0]]  # these collide, so they stay in order. Strings move from process to process
    assert list(set(orders[0])) != list(set(orders[1]))
    pay = side_effect(name="pay")(lambda accounts: paid.append(accounts))

    async def main():
        pay(set(orders.pop()))

    await runtime.run(main)
    await runtime.run(main)
    assert paid == [{0, 8}]


async def test_approval_is_shown_the_arguments_as_json():
    shown, loop = [], []
    loop.append(loop)
    pay = side_effect(name="pay")(lambda *values: loop)
    runtime = Runtime(hooks=[approval(lambda call: shown.append(json.loads(call.arguments)) or True)])
    await runtime.run(asyncio.to_thread, pay, Receipt(1, date(2030, 1, 1)), {2: b"x"}, object())
    assert shown == [{"values": [{"number": 1, "day": "2030-01-01"}, {"2": "eA=="}, "<object>"]}]


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_a_sync_function_runs_in_its_callers_thread(backend, journal):
    threads = []

    @recursive
    async def child():
        return await gen("hi")

    @side_effect
    def save(fail: bool) -> str:
        threads.append(threading.get_ident())
        if fail:
            raise KeyError("full")
        return anyio.from_thread.run(child)

    def work():
        threads.append(threading.get_ident())
        with pytest.raises(KeyError, match="full"):
            save(True)
        return save(False)

    async def main():
        return await anyio.to_thread.run_sync(work)

    runtime = Runtime(str.upper, journal=journal, run_id="one")
    assert anyio.run(runtime.run, main, backend=backend).value == "HI"
    assert threads == threads[:1] * 3
    assert (anyio.run(runtime.run, main, backend=backend).value, len(threads)) == ("HI", 4)


async def test_a_thread_that_outlives_its_call_does_not_act_twice(runtime, paid):
    began, may_end = threading.Event(), threading.Event()

    @side_effect
    def pay() -> int:
        began.set()
        may_end.wait()
        paid.append(1)
        return len(paid)

    async def fail_once():
        await asyncio.to_thread(began.wait)
        if not may_end.is_set():
            raise RuntimeError("crash")

    async def main():
        return (await gather(asyncio.to_thread(pay), fail_once()))[0]

    class EndsOnceGivenUp(Hook):
        async def tool(self, frame, call, proceed):
            try:
                return await proceed()
            finally:
                may_end.set()

    with pytest.raises(RuntimeError, match="crash"):
        await runtime.options(hooks=[EndsOnceGivenUp()]).run(main)
    assert ((await runtime.run(main)).value, paid) == (1, [1])
