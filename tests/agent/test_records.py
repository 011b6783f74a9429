import contextlib
import signal
import subprocess
import sys

from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from scaffold import Document, Limits, Runtime, approval
from scaffold.bundled import agent
from scaffold.testing import Scripted


async def test_parallel_children_and_a_tool_in_a_thread_make_one_trace(model, calls, caplog):
    provider, exporter = TracerProvider(), InMemorySpanExporter()
    provider.add_span_processor(SimpleSpanProcessor(exporter))

    def query():
        with provider.get_tracer("user").start_as_current_span("database"):
            return "rows"

    def respond(seen):
        if seen.results:
            return "done"
        return calls(("query", {})) if seen.task == "sub" else calls(*[("delegate", {"task": "sub"})] * 2)

    await Runtime(model(respond), tracer_provider=provider).run(agent(tools=[query]), "root")
    spans = {span.context.span_id: span for span in exporter.get_finished_spans()}

    def path(span):
        return [*path(spans[span.parent.span_id]), span.name] if span.parent else [span.name]

    expected = ["invoke_agent agent", "invoke_agent agent", "execute_tool query", "database"]
    assert [path(span) for span in spans.values() if span.name == "database"] == [expected] * 2
    assert len({span.context.trace_id for span in spans.values()}) == 1
    assert not caplog.records


KILLED = """
import os, signal, sys
from scaffold import Limits, Reply, Runtime, ToolCall, approval
from scaffold.bundled import agent

def note(what):
    with open("log", "a") as log:
        print(what, file=log)
    return True

def bump():
    note("bump")
    return "long " * 2000

class Model:
    async def generate(self, request):
        last, depth = request.prompt[-1], request.frame.depth
        if last["role"] == "user":
            note(f"ask{depth}")
            wanted = ("delegate", '{"task": "sub"}') if depth == 1 else ("bump", "{}")
            return Reply("", tool_calls=(ToolCall("", *wanted),))
        if sys.argv[1] == "die":
            os.kill(os.getpid(), signal.SIGKILL)
        return Reply(last["content"][:40])

hooks = [approval(lambda call: note("approve"))]
runtime = Runtime(Model(), journal="runs.db", limits=Limits(frame_tokens=3000), hooks=hooks)
print(runtime.run_sync(agent(tools=[bump]), "root").value)
"""


def test_a_killed_run_resumes_without_repeating_a_tool_or_its_approval(tmp_path):
    def run(fate):
        return subprocess.run(
            [sys.executable, "-c", KILLED, fate], cwd=tmp_path, capture_output=True, text=True
        )

    assert run("die").returncode == -signal.SIGKILL
    assert "document result1" in run("live").stdout
    assert (tmp_path / "log").read_text().split() == ["ask1", "ask2", "approve", "bump"]


async def test_a_replay_has_the_same_summaries_documents_and_refusals(calls, model, tmp_path):
    ticks = []

    def tick():
        ticks.append(1)
        return f"<{len(ticks)}>" * (5000 if len(ticks) % 3 else 100)

    def erase(): ...

    def respond(seen):
        if seen.is_summary:
            return f"At {len(ticks)}"
        return "done" if len(ticks) > 20 else calls(("tick", {}), ("tick", {}), ("erase", {}))

    runtime = Runtime(limits=Limits(frame_tokens=3000), journal=tmp_path / "runs.db", run_id="one")
    solve, generator = agent(tools=[tick, erase]), model(respond)
    hooks = [approval(lambda call: call.name == "tick")]
    first = await runtime.options(model=generator, hooks=hooks).run(solve, "Tick")
    again = await runtime.options(model=generator).run(solve, "Tick")
    assert any(not request.tools for request in generator.requests)
    assert (again.stats.requests, again.stats.replayed, len(ticks)) == (0, first.stats.requests, 22)


async def test_the_journal_tells_documents_apart(calls, tmp_path):
    runtime = Runtime(journal=tmp_path / "runs.db")
    read = calls(("read_document", {"name": "text"}))
    for text in "old", "new":
        script = Scripted(read, KeyError("unfinished"))
        with contextlib.suppress(KeyError):
            await runtime.options(model=script).run(agent(), "Read", Document(text))
        assert script.prompts[-1].endswith(f"tool: {text}")
