"""The examples, each on its real SDK or framework."""

import json
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path
from typing import Annotated

import pytest
from clients.server import Say

from scaffold import BudgetExceeded, Limits, Paused, Runtime, approval, pause
from scaffold.clients import side_effect

EXAMPLES = ["openai", "anthropic", "pydantic_ai", "langchain", "openai_agents"]
ANSWER = "3 2 1 0"
NOTES = ["3", "2", "1"]


def count_down(body):
    """A model that notes its number, delegates the next one, and answers with both."""
    text = json.dumps(body.get("messages") or body["input"])
    number = int(re.search(r"count (\d)", text)[1])
    if number == 0:
        return "0"
    if "Saved" not in text and "refused" not in text:
        return Say(calls=[("note", {"text": str(number)})])
    if below := re.search(r'"(?:content|output)": "((?:\d )*0)"', text):
        return f"{number} {below[1]}"
    return Say(calls=[("delegate", {"task": f"count {number - 1}"})])


@pytest.fixture
def load(server, repository, monkeypatch, tmp_path):
    server.respond = count_down
    for name, value in server.env.items():
        monkeypatch.setenv(name, value)
    monkeypatch.chdir(tmp_path)
    return lambda name: runpy.run_path(str(repository / "examples" / f"metered_{name}.py"))


def notes():
    return Path("notes.txt").read_text().split()


@pytest.mark.parametrize("name", EXAMPLES)
async def test_it_recurses_and_a_budget_stops_it(name, load, server, caplog):
    research = load(name)["research"]

    result = await Runtime(limits=Limits(frame_tokens=2000, cost=1)).run(research, "count 3")

    stats = result.stats
    assert (result.value, stats.depth, notes()) == (ANSWER, 4, NOTES)
    assert (stats.requests, stats.input_tokens, stats.output_tokens) == (10, 50, server.written)
    assert stats.cost > 0
    with pytest.raises(BudgetExceeded) as caught:
        await Runtime(limits=Limits(requests=5)).run(research, "count 3")
    assert type(caught.value) is BudgetExceeded
    assert len(server.requests) == 15
    assert "not metered" not in caplog.text


@pytest.mark.parametrize("name", EXAMPLES)
async def test_it_resumes_after_a_kill(name, load, server, repository, journal):
    def respond(body):
        if len(server.requests) == 8:  # on the way back up
            process.kill()
            process.wait()
        return count_down(body)

    server.respond = respond
    script = (
        "import gc; gc.disable(); import runpy, sys, scaffold; "
        "scaffold.Runtime(journal=sys.argv[2]).run_sync(runpy.run_path(sys.argv[1])['research'], 'count 3')"
    )
    example = repository / "examples" / f"metered_{name}.py"
    with subprocess.Popen([sys.executable, "-c", script, example, journal], env=os.environ) as process:
        assert process.wait() == -9

    result = await Runtime(journal=journal).run(load(name)["research"], "count 3")

    assert (result.value, notes()) == (ANSWER, NOTES)
    assert (result.stats.replayed, result.stats.requests, len(server.requests)) == (7, 3, 11)


def with_own_tool(name, example, note):
    """The example's agent with a tool of its framework that takes a context, decorated from outside."""
    if name == "pydantic_ai":
        from pydantic_ai import Agent, RunContext, Tool

        def save(context: RunContext, text: str) -> str:
            return note(text)

        agent = Agent(example["model"], tools=[side_effect(Tool(save, name="note")), example["delegate"]])
        return lambda task: agent.run(task), lambda result: result.output
    if name == "langchain":
        from langchain.agents import create_agent
        from langchain.tools import ToolRuntime, tool
        from langchain_core.runnables import RunnableConfig
        from langgraph.prebuilt import InjectedState

        @side_effect
        @tool("note")
        def save(
            text: str, runtime: ToolRuntime, config: RunnableConfig, state: Annotated[dict, InjectedState]
        ) -> str:
            """Save a finding."""
            return note(text)

        agent = create_agent(example["model"], tools=[save, example["delegate"]])
        return lambda task: agent.ainvoke({"messages": [task]}), lambda state: state["messages"][-1].text
    from agents import RunContextWrapper, Runner, function_tool

    @side_effect
    @function_tool(name_override="note")
    def save(context: RunContextWrapper, text: str) -> str:
        return note(text)

    agent = example["agent"].clone(tools=[save, function_tool(example["delegate"])])
    return lambda task: Runner.run(agent, task), lambda result: result.final_output


@pytest.mark.parametrize("name", EXAMPLES[2:])
async def test_a_frameworks_own_tool_is_approved_and_journaled(name, load, server, journal):
    saved, asked = [], []
    run, answer = with_own_tool(name, load(name), lambda text: saved.append(text) or "Saved")

    async def research(task):
        return answer(await run(task))

    def decide(call):
        asked.append(call.name)
        return "2" not in call.arguments

    runtime = Runtime(journal=journal, run_id="one", hooks=[approval(decide)])
    assert [(await runtime.run(research, "count 2")).value for _ in range(2)] == ["2 1 0"] * 2
    assert (saved, asked, len(server.requests)) == (["1"], ["note"] * 2, 7)


@pytest.mark.parametrize("name", EXAMPLES[2:])
async def test_an_approval_pauses_a_framework(name, load, server, journal):
    research, runtime = load(name)["research"], Runtime(journal=journal, hooks=[approval(pause)])
    with pytest.raises(Paused) as paused:
        await runtime.run(research, "count 2")

    def approve():
        [question] = paused.value.questions
        return runtime.options(run_id=paused.value.run_id, answers={question.id: True}).run(
            research, "count 2"
        )

    again = approve()
    with pytest.raises(Paused) as paused:  # now in the child
        await again
    assert (await approve()).value == "2 1 0"
    assert (notes(), len(server.requests)) == (["2", "1"], 7)


@pytest.mark.parametrize("name", EXAMPLES[:3])
async def test_an_example_that_shortens_outlasts_its_bound(name, load, server):
    server.respond = lambda body: (
        Say(calls=[("note", {"text": "word " * 150})]) if len(server.requests) < 9 else "end"
    )
    result = await Runtime(limits=Limits(frame_tokens=800)).run(load(name)["research"], "task")
    assert result.value == "end" and len(notes()) == 8 * 150
