"""Training on the chat form, so that a small model learns to call tools."""

import json
import re

import pytest
import torch
from click.testing import CliRunner
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer

from scaffold import InputError, Reply, Request, Runtime, ToolCall, ToolSchema
from scaffold.bundled import agent, recursive_model
from scaffold.record.samples import write_samples
from scaffold.testing import Scripted
from scaffold_generators.local import encode_reply
from scaffold_generators.local.replies import with_tool_calls
from scaffold_training import cli
from scaffold_training.encoding import Encoder, build_tokenizer
from scaffold_training.tasks.sample_file import SampleFile, read_samples

TURNS = "{% for m in messages %}{{ m.role }}: {{ m.content }}CALLS<eos>\n{% endfor %}"
ASKING = "{{ 'assistant: ' if add_generation_prompt }}"
CALLS = "{% for c in m.tool_calls or [] %}<tool_call>{{ c.function | tojson }}</tool_call>{% endfor %}"
TOOLS = "{% for t in tools or [] %}{{ t.function | tojson }}{% endfor %}"
TEMPLATES = {
    "native": TOOLS + TURNS.replace("CALLS", CALLS) + ASKING,
    "prompted": TURNS.replace("CALLS", "") + ASKING,
}

SOUNDS = {"cat": "meow", "dog": "woof"}
LOOK = ToolSchema("look", "Looks.", {"type": "object", "properties": {"word": {"type": "string"}}})
USER, ANSWER = {"role": "user", "content": "q"}, {"role": "assistant", "content": "a"}


def calling(*arguments):
    calls = [
        {"id": str(n), "function": {"name": "look", "arguments": each}} for n, each in enumerate(arguments)
    ]
    return {"role": "assistant", "content": "", "tool_calls": calls}


def tokenizer_with(template, *words):
    tokenizer = build_tokenizer([*map(chr, range(32, 127)), "\n", *words])
    tokenizer.chat_template = template
    return tokenizer


def chats(tmp_path, *rows):
    (tmp_path / "chats.jsonl").write_text("\n".join(map(json.dumps, rows)))
    return str(tmp_path / "chats.jsonl")


@pytest.mark.parametrize("form", TEMPLATES)
def test_an_agent_with_tools_is_distilled(form, tmp_path):
    looked = []

    def look(word: str) -> str:
        """Looks."""
        looked.append(word)
        return SOUNDS[word]

    helper = agent(tools=[look])
    for word, sound in SOUNDS.items():
        call = Reply("", "tool_calls", tool_calls=(ToolCall("1", "look", json.dumps({"word": word})),))
        Runtime(Scripted(call, sound), journal=tmp_path / "runs.db").run_sync(helper, word)
    write_samples(tmp_path / "runs.db", tmp_path / "chats.jsonl", format="chat")

    torch.manual_seed(0)
    # Long tokens for all but the words that matter, so that a tiny model finds those in a few steps.
    letters = tokenizer_with(TEMPLATES[form])
    texts = [
        letters.decode(Encoder(letters)(each).ids) for each in read_samples(str(tmp_path / "chats.jsonl"))
    ]
    pieces = re.split("(cat|dog|meow|woof|assistant: |<eos>|\n)", "\n".join(texts))
    tokenizer = tokenizer_with(TEMPLATES[form], *pieces)
    sizes = {"hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 2, "num_attention_heads": 4}
    ids = {"vocab_size": len(tokenizer), "bos_token_id": 0, "eos_token_id": 0}
    config = AutoConfig.for_model("llama", **sizes, **ids, initializer_range=0.1)
    AutoModelForCausalLM.from_config(config).save_pretrained(tmp_path / "base")
    tokenizer.save_pretrained(tmp_path / "base")
    settings = [
        *(f"task.options.path={tmp_path / 'chats.jsonl'}", f"model.init={tmp_path / 'base'}"),
        *(
            "batch.row_tokens=128",
            "train.epochs=",
            "train.steps=150",
            "train.learning_rate=0.005",
            "train.kernel=false",
            "train.precision=float32",
        ),
    ]
    flags = ["samples", "--output", str(tmp_path / "student"), *(f"--set={each}" for each in settings)]
    done = CliRunner().invoke(cli.train, flags, catch_exceptions=False)
    assert done.exit_code == 0, done.output

    looked.clear()
    student = Runtime(f"hf:{tmp_path / 'student'}")
    assert {word: student.run_sync(helper, word).value for word in SOUNDS} == SOUNDS
    assert looked == [*SOUNDS]


@pytest.mark.parametrize(
    ("template", "written"),
    [
        (
            TEMPLATES["native"],
            "".join(
                f'<tool_call>{{"name": "look", "arguments": {{"word": "{w}"}}}}</tool_call>' for w in "ab"
            ),
        ),
        (TEMPLATES["prompted"], '{"tool": "look", "arguments": {"word": "a"}}'),
    ],
)
def test_calls_are_written_in_the_students_form(template, written):
    tokenizer = tokenizer_with(template)
    ids = encode_reply(tokenizer, calling({"word": "a"}, {"word": "b"}), [LOOK])
    assert tokenizer.decode(ids) == f"{written}<eos>"


def test_a_reasoning_block_that_the_template_opens_is_closed():
    tokenizer = tokenizer_with(TEMPLATES["native"] + "{{ '<think>' if add_generation_prompt }}")
    assert tokenizer.decode(encode_reply(tokenizer, ANSWER, [LOOK])) == "\n</think>\n\na<eos>"


def test_calls_for_a_real_template_are_read_back(smollm3_tokenizer):
    tokenizer = AutoTokenizer.from_pretrained(smollm3_tokenizer)
    *ids, end = encode_reply(tokenizer, calling({"word": "<|im_end|>"}), [LOOK])
    reply = with_tool_calls(Request("q", tools=(LOOK,)), Reply(tokenizer.decode(ids)))
    assert [(call.name, json.loads(call.arguments)) for call in reply.tool_calls] == [
        ("look", {"word": "<|im_end|>"})
    ]
    assert (reply.text, end) == ("", tokenizer.eos_token_id) and end not in ids


@pytest.mark.parametrize("instructions", [False, True])
def test_what_a_child_returned_has_no_loss(tmp_path, instructions):
    model = Scripted("<call>2 * 3</call>", "<return>6</return>", "<return>7</return>")
    Runtime(model, journal=tmp_path / "runs.db").run_sync(
        recursive_model(instructions=instructions), "1 + 2 * 3"
    )
    write_samples(tmp_path / "runs.db", tmp_path / "chats.jsonl", format="chat")
    tokenizer = tokenizer_with(TEMPLATES["prompted"])
    encoded = map(Encoder(tokenizer, ("</call>", "</return>")), read_samples(str(tmp_path / "chats.jsonl")))
    targets = [tokenizer.decode(ids[start:]) for ids, start in encoded]
    assert targets == ["<call>2 * 3</call>", "<return>6</return>", "<return>7</return>"]


def test_a_frames_turns_are_held_out_together_and_a_broken_call_is_no_lesson(tmp_path):
    tools, result = [{"function": vars(LOOK)}], {"role": "tool", "tool_call_id": "0", "content": "r"}
    rows = [
        {"messages": [{"role": "user", "content": word}, *rest], "tools": tools}
        for word in "abcd"
        for rest in ([calling({})], [calling({}), result, ANSWER], [calling('{"word')])
    ]
    task = SampleFile(chats(tmp_path, *rows), held_out_share=0.25)
    assert (task.size, [len(frame) for frame in task.held_out()["held out"]]) == (6, [2])
    with pytest.raises(ValueError, match="no chat template"):
        Encoder(build_tokenizer(None))(task.frames[0][0])


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"messages": [ANSWER]}, "`messages`: .*at least 2"),
        ({"messages": [ANSWER, USER]}, "must be the assistant's"),
        ({"messages": [USER, ANSWER], "prefill": "b"}, "start with `prefill`"),
        ({"messages": [USER, calling({})]}, "needs `tools`"),
        ({"messages": [USER, ANSWER], "tools": [{"name": "look"}]}, "`tools.0.function`"),
        ({"messages": [{**USER, "content": [{"type": "image_url"}]}, ANSWER]}, "`messages.0.content`"),
    ],
)
def test_a_malformed_chat_is_refused_with_its_line(tmp_path, row, message):
    with pytest.raises(InputError, match=f"line 2: .*{message}"):
        SampleFile(chats(tmp_path, {"messages": [USER, ANSWER]}, row))


def test_steps_with_tools_get_a_warning(tmp_path, capsys):
    SampleFile(chats(tmp_path, {"user": "q", "assistant_content": "look({})", "tools": [vars(LOOK)]}))
    assert "--format chat" in capsys.readouterr().err
