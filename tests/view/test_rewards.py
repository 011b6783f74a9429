"""Rewards, and the forms in which a trainer reads the replies."""

import json
from itertools import cycle

import pytest
from click.testing import CliRunner

from scaffold import Reply, Runtime, ToolCall, gen, recursive, reward
from scaffold.cli import command
from scaffold.evaluation import evaluate
from scaffold.testing import Scripted


@pytest.fixture
def export(journal):
    def export(*flags):
        done = CliRunner().invoke(
            command, ["export", str(journal), "-o", "-", *flags], catch_exceptions=False
        )
        assert done.exit_code == 0, done.output
        return [json.loads(line) for line in done.stdout.splitlines()]

    return export


@recursive
async def tree(name: str) -> str:
    text = await gen(name)
    if name in REWARDS:
        reward(-5)
        reward(REWARDS[name])
    for child in {"root": "ab", "a": "c"}.get(name, ""):
        await tree(child)
    return text + REWARDS.get("suffix", "")


REWARDS = {}


def rewards(rows):
    return {row["user"]: row["reward"] for row in rows}


def test_a_reply_has_its_frames_reward_or_the_nearest_ancestors(journal, export, monkeypatch):
    runtime = Runtime(str.upper, journal=journal, run_id="one")
    monkeypatch.setitem(REWARDS, "a", 0.5)
    for _ in range(2):
        runtime.run_sync(tree, "root")
        rows = export()
        assert rewards(rows) == {"root": None, "a": 0.5, "c": 0.5, "b": None}
    root, a, c, b = rows
    assert [(row["parent"], row["depth"]) for row in rows] == [
        (None, 1),
        (root["frame"], 2),
        (a["frame"], 3),
        (root["frame"], 2),
    ]
    assert export("--min-reward", "0.5") == [a, c] and b["frame"] != a["frame"]
    monkeypatch.delitem(REWARDS, "a")
    runtime.run_sync(tree, "root")
    assert export("--min-reward", "-9") == []


def test_a_score_is_the_roots_reward_until_an_edit_changes_the_value(journal, export, monkeypatch):
    runtime = Runtime(str.upper, journal=journal)
    monkeypatch.setitem(REWARDS, "a", 0)
    assert evaluate(runtime, tree, [{"name": "root", "is": "ROOT"}], expected="is").score == 1
    [row] = runtime.map(tree, [{"name": "root"}])
    assert (row.stats.replayed, rewards(export())) == (4, {"root": 1, "a": 0, "c": 0, "b": 1})
    monkeypatch.setitem(REWARDS, "suffix", "!")
    list(runtime.map(tree, [{"name": "root"}]))
    assert rewards(export())["root"] is None


def test_a_scorer_that_fails_gives_no_reward(journal, export):
    evaluate(Runtime(str.upper, journal=journal), tree, [{"name": "b", "is": 1}], expected="is", score=divmod)
    assert rewards(export()) == {"b": None}


def test_a_reward_must_be_a_number():
    async def main(value):
        reward(value)

    assert Runtime().run_sync(main, True).value is None
    for value in ("1", float("nan")):
        with pytest.raises(ValueError, match="finite number"):
            Runtime().run_sync(main, value)


def lookup(word: str) -> str:
    """Looks a word up."""
    return word


def test_the_chat_form_has_real_tool_calls(journal, export):
    async def main():
        asked = [{"role": "user", "content": "q"}]
        call = await gen(asked, tools=[lookup])
        await gen(
            [*asked, call.message, {"role": "tool", "tool_call_id": "1", "content": "r"}], prefill="So "
        )

    model = Scripted(Reply("", "tool_calls", tool_calls=(ToolCall("1", "lookup", '{"word": "a"}'),)), "yes")
    Runtime(model, journal=journal).run_sync(main)
    first, second = export("--format", "chat")
    call = {"id": "1", "type": "function", "function": {"name": "lookup", "arguments": {"word": "a"}}}
    assert first["messages"] == second["messages"][:2]
    assert first["messages"][1] == {"role": "assistant", "content": "", "tool_calls": [call]}
    assert first["tools"][0]["function"]["description"] == "Looks a word up."
    assert second["messages"][3] == {"role": "assistant", "content": "So yes"}


def test_pairs_are_the_best_and_the_worst_reply_to_one_prompt_in_a_group(journal, export):
    replies = cycle(["a b", "x", "a"])

    async def model(prompt):
        return next(replies) if prompt == "varies" else "a b"

    records = [{"name": "varies", "is": "a b"}, {"name": "same", "is": "a b"}]
    evaluate(Runtime(model, journal=journal), tree, records, expected="is", score="f1", samples=3, roots=1)
    [pair] = export("--format", "preference")
    assert pair["prompt"] == [{"role": "user", "content": "varies"}]
    assert (pair["chosen"], pair["reward"]) == ([{"role": "assistant", "content": "a b"}], 1)
    assert (pair["rejected"], pair["rejected_reward"]) == ([{"role": "assistant", "content": "x"}], 0)
    assert export("--format", "preference", "--min-reward", "2") == []


def spelled(text):
    return Reply(text, logprobs=tuple((letter, -0.25) for letter in text), token_ids=tuple(text.encode()))


async def sample():
    return (await gen("q", logprobs=True)).token_ids


def test_token_ids_and_logprobs_are_replayed_and_exported(journal, export):
    runtime = Runtime(Scripted(spelled("ok")), journal=journal, run_id="one")
    first, again = runtime.run_sync(sample), runtime.run_sync(sample)
    assert (first.value, again.value, again.stats.replayed) == ((111, 107), (111, 107), 1)
    for form in ("steps", "chat"):
        [row] = export("--format", form)
        assert (row["token_ids"], row["logprobs"]) == ([111, 107], [-0.25, -0.25])


@pytest.mark.parametrize("secret", ["hunter2-hunter2", "sk-a1b2c3d4e5f6g7h8"])
def test_token_ids_do_not_spell_a_credential(journal, export, monkeypatch, secret):
    monkeypatch.setenv("SOME_API_KEY", "hunter2-hunter2")
    runtime = Runtime(Scripted(spelled(f"It is {secret}")), journal=journal, run_id="one")
    assert runtime.run_sync(sample).value and runtime.run_sync(sample).value is None
    [row] = export()
    assert row["assistant_content"] == "It is ***" and not row.keys() & {"token_ids", "logprobs"}
