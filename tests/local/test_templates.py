"""Reasoning through a template's own switch, and messages that a template would lose."""

import json
import pickle

import pytest
import torch
import transformers

from scaffold import GeneratorError, Limits, Request, Runtime, ToolSchema, gen, split_reasoning
from scaffold.extend import from_spec
from scaffold_generators import Local
from scaffold_generators.local import encode_prompt, job
from scaffold_generators.local.replies import Thinking

LINES = "{% for m in messages %}{{ m.role }}: {{ m.content }}\n{% endfor %}"
SWITCH = LINES + "{{ 'x' * 20 if enable_thinking is not false }}{{ mood }}"


@pytest.fixture(scope="module")
def smollm3(smollm3_tokenizer):
    return transformers.AutoTokenizer.from_pretrained(smollm3_tokenizer)


def shown(tokenizer, *args, **options):
    return tokenizer.decode(encode_prompt(tokenizer, *args, **options), clean_up_tokenization_spaces=False)


def chat(roles):
    return [{"role": role, "content": f"text {n}."} for n, role in enumerate(roles.split())]


@pytest.mark.parametrize(
    ("roles", "turns"),
    [
        ("system user", "system user"),
        ("system system user", "system user"),
        ("developer user", "system user"),
        ("system user assistant system user", "system user assistant user"),
        ("narrator user assistant tool", "system user assistant user"),
    ],
)
def test_each_message_comes_through_in_order(smollm3, roles, turns):
    text = shown(smollm3, chat(roles))
    places = [text.index(each["content"]) for each in chat(roles)]
    assert places == sorted(places)
    assert [turn.split()[0] for turn in text.split("<|im_start|>")[1:]] == [*turns.split(), "assistant"]


@pytest.mark.parametrize("text", ["Cut <think> and </think>.", "See docs/think.md", "/thinking"])
def test_a_system_message_and_a_tool_are_read_as_written(smollm3, text):
    messages = [{"role": "system", "content": text}, *chat("user")]
    given = shown(smollm3, messages, tools=[ToolSchema("a", text, {})], reasoning="off")
    assert given.count(text) == 2 and "Reasoning Mode: /no_think" in given


def test_a_tools_result_is_marked_only_where_it_would_pass_for_the_user(smollm3, folder):
    marked = "<tool_response>\ntext 2.\n</tool_response>"
    assert marked in shown(smollm3, chat("user assistant tool"))
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder("llama", template=LINES, any_text=True))
    assert "tool: text 2." in shown(tokenizer, chat("user assistant tool"))


def test_the_spelling_of_our_own_break_is_text_too(smollm3):
    assert "a \\ufdd0 b" in shown(smollm3, "a \\ufdd0 b")


@pytest.mark.parametrize(("level", "mode"), [(None, "/think"), ("low", "/think"), ("off", "/no_think")])
def test_the_level_sets_the_templates_switch(smollm3, level, mode):
    assert f"Reasoning Mode: {mode}" in shown(smollm3, "Hi", reasoning=level)


def test_a_template_with_one_turn_gets_the_chat_as_lines_and_one_with_none_is_refused(folder):
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder("llama", any_text=True))
    tokenizer.chat_template = "{{ messages[-1].content }}"
    assert shown(tokenizer, chat("user assistant user")) == "user: text 0.\nassistant: text 1.\nuser: text 2."
    tokenizer.chat_template = "Hello"
    with pytest.raises(GeneratorError, match="leaves a message out"):
        shown(tokenizer, chat("system user"))
    tokenizer.chat_template = LINES + "{% for t in tools or [] %}{{ t.function.name }}{% endfor %}"
    assert "Adds." in shown(tokenizer, "Hi", tools=[ToolSchema("add", "Adds.", {})])


async def test_a_request_is_counted_at_its_level(folder):
    model = Local(folder("llama", template=SWITCH))
    runtime = Runtime(model, limits=Limits(frame_tokens=15), reasoning="off")

    async def ask():
        return await gen("a", max_tokens=2)

    assert (await runtime.run(ask)).value.usage.input_tokens == model.count_prompt("a") - 20


def test_a_spec_sets_a_templates_variables(folder):
    path = folder("llama", template=SWITCH)
    plain, model = Local(path), from_spec(f"hf:{path},template.enable_thinking=false,template.mood=xyz")
    model = pickle.loads(pickle.dumps(model))
    assert model.count_prompt("a") == plain.count_prompt("a") - 20 + 3
    assert model.count_prompt("a", reasoning="high") == plain.count_prompt("a") + 3
    assert model.fingerprint != plain.fingerprint
    with pytest.raises(GeneratorError, match="has no variable moo"):
        Local(path, template_args={"moo": 1}).count_prompt("a")


@pytest.fixture
def thinker(folder, monkeypatch):
    """A random model that starts each reply with `<think>`, and never ends that by itself."""
    choose = job.Job.choose

    def make(architecture, opened):
        path = folder(architecture, template=LINES + "<think>" * opened, any_text=True)
        think, end = transformers.AutoTokenizer.from_pretrained(path).encode("<think></think>")

        def thinking(self, logits):
            logits = logits.clone()
            logits[[0, 1, end]] = -torch.inf
            logits[think] = -torch.inf if self.new or opened else 1e9
            return choose(self, logits)

        monkeypatch.setattr(job.Job, "choose", thinking)
        return Local(path)

    return make


@pytest.mark.parametrize("opened", [False, True])
@pytest.mark.parametrize("architecture", ["gpt2", "mamba"])
async def test_reasoning_ends_in_time_for_a_typed_answer(thinker, architecture, opened):
    request = Request("a", max_tokens=40, schema={"enum": ["yes", "no"]}, reasoning="high")
    reply = await thinker(architecture, opened).generate(request)
    answer, reasoning = split_reasoning(reply.text)
    assert (reply.finish, json.loads(answer) in ("yes", "no"), len(reasoning) > 5) == ("stop", True, True)


async def test_off_ends_reasoning_that_a_model_begins_by_itself(thinker):
    reply = await thinker("gpt2", False).generate(Request("a", max_tokens=9, temperature=1, reasoning="off"))
    assert reply.text.startswith("<think>\n</think>\n")


async def test_greedy_reasoning_is_ended_too(folder):
    model = Local(folder("gpt2", template=LINES + "<think>", any_text=True))
    assert "\n</think>\n" in (await model.generate(Request("a", max_tokens=20))).text


@pytest.mark.parametrize(
    ("level", "room", "budget"),
    [
        (None, 40, 20),
        (None, 800, 544),
        ("high", 8000, 6000),
        ("low", 8000, 512),
        ("low", 600, 344),
        ("off", 99, 0),
    ],
)
def test_the_budget_follows_the_level_and_the_room(level, room, budget):
    assert Thinking(level, room, list).budget == budget


@pytest.mark.parametrize(
    ("text", "closing"),
    [
        ("Hi", ""),
        ("<think>a</think>b", ""),
        ("\n<thi", None),
        ("<think>a</th", None),
        ("<|channel>thought", "\n<channel|>"),
    ],
)
def test_only_open_reasoning_is_ended(text, closing):
    assert Thinking(None, 9, list).closing(text) == (closing if closing is None else list(closing))
