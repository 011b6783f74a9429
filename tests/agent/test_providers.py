"""The agent, the command and the examples against a provider on loopback."""

import copy
import json
import os
import shlex
import subprocess
import sys

import pytest
from click.testing import CliRunner

from scaffold import Runtime
from scaffold.bundled import agent
from scaffold.cli import command


@pytest.fixture
def recording(replies):
    return lambda name: json.loads((replies / f"{name}.json").read_text())["response"]


@pytest.fixture
def claude(provider):
    return provider.model("anthropic/claude-sonnet-4-5", api_base=provider.url.removesuffix("/v1"))


def retrieve_entity_info(name: str) -> str:
    """Get the knowledge about the given entity."""
    return f"{name} is {len(name)}"


def test_a_recorded_openai_call_is_answered_under_its_id(provider, recording):
    def get_user_country():
        return "Mexico"

    body = recording("openai_tool_call")
    provider.script(provider.Answer(body=body), "Mexico City")
    assert (
        Runtime(provider.model()).run_sync(agent(tools=[get_user_country]), "Which city?").value
        == "Mexico City"
    )
    answer = provider.requests[1]["messages"][-1]
    (call,) = body["choices"][0]["message"]["tool_calls"]
    assert answer == {"role": "tool", "tool_call_id": call["id"], "content": "Mexico"}


@pytest.mark.parametrize("thinking", ["anthropic_thinking", "anthropic_redacted_thinking"])
def test_recorded_parallel_calls_go_back_after_their_reasoning_block(provider, claude, recording, thinking):
    last = recording(thinking)
    first = copy.deepcopy(recording("anthropic_parallel_tools"))
    first["content"].insert(0, last["content"][0])  # no one recording has both reasoning and calls
    provider.script(provider.Answer(body=first), provider.Answer(body=last))
    result = Runtime(claude).run_sync(agent(tools=[retrieve_entity_info]), "Who is the youngest?")
    _, said, answers = provider.requests[1]["messages"]
    assert said["content"] == first["content"]
    assert [(block["tool_use_id"], block["content"]) for block in answers["content"]] == [
        (block["id"], retrieve_entity_info(**block["input"])) for block in first["content"][2:]
    ]
    assert result.value == last["content"][-1]["text"].strip()


def test_a_call_without_an_id_or_with_broken_json_is_sent_back_valid(provider):
    functions = (
        {"name": "retrieve_entity_info", "arguments": text} for text in ('{"name": "Al"}', '{"name": "B')
    )
    broken = tuple({"type": "function", "function": function} for function in functions)
    provider.script(provider.Answer(None, "tool_calls", broken, {"reasoning_content": "Hm"}), "Al")
    Runtime(provider.model("deepseek/deepseek-reasoner")).run_sync(
        agent(tools=[retrieve_entity_info]), "Who?"
    )
    _, said, good, bad = provider.requests[1]["messages"]
    assert [call["id"] for call in said["tool_calls"]] == [good["tool_call_id"], bad["tool_call_id"]]
    assert [json.loads(call["function"]["arguments"]) for call in said["tool_calls"]] == [{"name": "Al"}, {}]
    assert good["content"] == "Al is 2" and bad["content"].startswith(
        "Error: The arguments are not valid JSON"
    )
    assert said["reasoning_content"] == "Hm"


@pytest.fixture
def ask(provider):
    def ask(*arguments, **options):
        return CliRunner().invoke(
            command, ["ask", "--model", "openai/anything", *arguments], env=provider.env, **options
        )

    return ask


def test_ask_answers_from_files_and_replays_only_for_the_same_text(ask, provider, tmp_path):
    def respond(request):
        last = request["messages"][-1]
        search = provider.calls(("search_document", {"name": "my log.txt", "terms": ["code"]}))
        return last["content"] if last["role"] == "tool" else search

    provider.respond = respond
    path = tmp_path / "my log.txt"
    for code, requests in ("17", 2), ("17", 2), ("42", 4):
        path.write_text("filler\n" * 10_000 + f"The code is {code}\n", encoding="utf-16")
        result = ask(
            "Code?", "--file", str(path), "--frame-tokens", "1000", "--journal", str(tmp_path / "runs.db")
        )
        assert (result.stdout, len(provider.requests)) == (f"70004: The code is {code}\n", requests)


def test_ask_uses_several_mcp_servers(ask, provider, server):
    provider.script(provider.calls(("env_get", {"name": "N"}), ("server2_env_get", {"name": "N"})), "Both")
    result = ask("Which?", "--json", *(f"--mcp=N={n} {shlex.join(server)}" for n in (1, 2)))
    assert json.loads(result.stdout)["value"] == "Both"
    assert [message["content"] for message in provider.requests[1]["messages"][-2:]] == ["1", "2"]


def test_ask_without_tools_is_the_recursive_model(ask, provider):
    provider.script("<return>4</return>")
    assert ask("-", input="2 + 2?").output == "4\n"
    assert "tools" not in provider.requests[0]


def test_ask_refuses_bad_input_before_it_spends(ask, provider, tmp_path):
    missing = str(tmp_path / "missing")
    for arguments, status in (
        (["?", "--file", missing], 2),
        (["-", "--file", "-"], 2),
        (["?", "--mcp", missing], 1),
    ):
        result = ask(*arguments)
        assert result.exit_code == status and result.stderr.startswith("error: ")
    assert not provider.requests


@pytest.fixture
def example(repository, provider):
    def example(name, *arguments):
        script = repository / "examples" / name
        return subprocess.check_output(
            [sys.executable, script, *arguments], env=os.environ | provider.env, text=True
        )

    return example


def test_the_long_document_example_reads_every_line(example):
    assert "(right)" in example("long_document.py", "--megabytes", "1")


def test_a_pydantic_ai_agents_spans_nest_under_its_frame(example, provider):
    def respond(request):
        last = request["messages"][-1]
        return (
            f"Dress for {last['content']}"
            if last["role"] == "tool"
            else provider.calls(("temperature", {"city": "Lyon"}))
        )

    provider.respond = respond
    lines = example("pydantic_ai_agent.py", "--model", "openai-chat:gpt-4o-mini", "Lyon", "Lyon").splitlines()
    branch = [
        "  invoke_agent advise",
        "    invoke_agent forecaster",
        "      chat gpt-4o-mini",
        "      execute_tool temperature",
        "      chat gpt-4o-mini",
    ]
    assert lines == ["Dress for 17", "Dress for 17", "", "invoke_agent plan_trip", *branch, *branch]
