"""Chat templates, awkward tokenizers and masks."""

import pytest
import torch
import transformers
from tokenizers import Tokenizer, decoders, models, pre_tokenizers

from scaffold import GeneratorError, Request, Runtime, ToolSchema
from scaffold.bundled import diffusion
from scaffold_generators import Local
from scaffold_generators.local import encode_prompt
from scaffold_generators.local.job import Job, Spelling
from scaffold_generators.local.prompts import decoder

TEMPLATE = (
    "{% for tool in tools or [] %}<{{ tool.function.name }}>"
    "{{ tool | tojson if tool.function.description == 'Probes.' }}{% endfor %}"
    "{% for m in messages %}{% if m.role == 'system' %}{{ raise_exception('no system role') }}{% endif %}"
    "<{{ m.role }}>{{ m.content | trim }}"
    "{% for call in m.tool_calls or [] %}{{ call.function.arguments.x }}{% endfor %}{% endfor %}"
    "{% if add_generation_prompt %}<assistant>{% endif %}"
)
TOOLS = (ToolSchema("add", "Adds.", {"type": "object"}),)


async def test_the_chat_template_comes_first_and_the_prefill_keeps_its_space(folder, reference):
    path, text = folder("llama", template=TEMPLATE), "<user>12<assistant>34 "
    reply = await Local(path).generate(Request("12", "34 ", max_tokens=8))
    assert reply.text == reference(path, text, 8)
    assert reply.usage.input_tokens == Local(path).count_prompt("12", "34 ") == Local(path).count_tokens(text)


def test_tools_and_earlier_calls_reach_the_template(folder):
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder("llama", template=TEMPLATE))
    call = {"id": "1", "type": "function", "function": {"name": "add", "arguments": '{"x": 7}'}}
    messages = [
        {"role": "user", "content": [{"type": "text", "text": "hi"}]},
        {"role": "assistant", "content": None, "tool_calls": [call]},
    ]
    ids = encode_prompt(tokenizer, messages, tools=TOOLS)
    assert tokenizer.decode(ids) == "<add><user>hi<assistant>7<assistant>"
    assert call["function"]["arguments"] == '{"x": 7}'


async def test_without_a_template_messages_are_lines(folder, reference):
    reply = await Local(folder("llama")).generate(Request([{"role": "user", "content": "hi"}], max_tokens=8))
    assert reply.text == reference(folder("llama"), "user: hi\nassistant:", 8)


@pytest.mark.parametrize(
    ("template", "asked", "message"),
    [
        (TEMPLATE, Request([{"role": "system", "content": "hi"}]), "no system role"),
        (TEMPLATE, Request([{"role": "user", "content": [{"type": "image_url"}]}]), "reads only text"),
        (None, Request("hi", tools=TOOLS), "cannot call tools"),
    ],
)
async def test_what_a_template_cannot_show_is_refused(folder, template, asked, message):
    with pytest.raises(GeneratorError, match=message):
        await Local(folder("llama", template=template)).generate(asked)


async def test_a_reasoning_block_that_the_template_opens_hides_stops(folder, reference):
    path = folder("llama", template=TEMPLATE + "<think>")
    thought = reference(path, "<user>12<assistant><think>", 8)
    reply = await Local(path).generate(Request("12", stop=(thought[3],), max_tokens=8))
    assert (reply.text, reply.stop) == ("<think>" + thought, None)


def write(tokens, stop=()):
    """The reply and the streamed pieces, if a SentencePiece model writes `tokens` after "Hello"."""
    names = ["▁Hello", "▁world", "<0xC3>", "<0xA9>", "</call>", "<pad>"]
    core = Tokenizer(models.WordLevel({name: i for i, name in enumerate(names)}))
    steps = [decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse(), decoders.Strip(" ", 1)]
    core.decoder = decoders.Sequence(steps)
    tokenizer = transformers.PreTrainedTokenizerFast(
        tokenizer_object=core, pad_token="<pad>", extra_special_tokens=["</call>"]
    )
    replies, pieces = [], []
    for listener in (None, pieces.append):
        job = Job(Request("Hello", stop=stop), [0], [0], len(tokens), Spelling(decoder(tokenizer)))
        job.on_text = listener
        all(job.add(names.index(token), ()) for token in tokens)
        replies.append(job.outcome)
    assert replies[0] == replies[1]
    return replies[0], pieces


def test_a_reply_keeps_its_first_space_and_streams_whole_characters():
    reply, pieces = write(["▁world", "<pad>", "<0xC3>", "<0xA9>", "▁world"])
    assert (reply.text, pieces) == (" worldé world", [" world", "é", " world"])


@pytest.mark.parametrize(("stop", "tokens"), [(" ", 1), ("é", 3), ("</call>", 4)])
def test_a_stop_may_be_a_space_bytes_or_a_special_token(stop, tokens):
    reply, _ = write(["▁world", "<0xC3>", "<0xA9>", "</call>", "▁world"], (stop,))
    assert (reply.stop, reply.usage.output_tokens) == (stop, tokens)


@pytest.fixture(scope="module")
def bert(tmp_path_factory):
    """A masked model that likes its own special tokens best, then "##s", then "cat"."""
    names = ["<mask>", "<unk>", "##s", "cat", "the", "sat"]
    core = Tokenizer(models.WordPiece({name: i for i, name in enumerate(names)}, unk_token="<unk>"))
    core.pre_tokenizer, core.decoder = pre_tokenizers.BertPreTokenizer(), decoders.WordPiece()
    tokenizer = transformers.PreTrainedTokenizerFast(
        tokenizer_object=core, mask_token="<mask>", unk_token="<unk>"
    )
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 8}
    model = transformers.BertForMaskedLM(transformers.BertConfig(vocab_size=6, **sizes))
    model.cls.predictions.decoder.bias.data[:] = torch.arange(60.0, 0, -10)
    path = tmp_path_factory.mktemp("bert")
    model.save_pretrained(path)
    tokenizer.save_pretrained(path)
    return path


async def test_a_masked_model_fills_both_kinds_of_mask_and_keeps_every_other_byte(bert):
    reply = await Local(bert).generate(Request(" Thé\t[MASK]  SAT,\r\n<mask>; dog[MASK] 🙂 "))
    assert (reply.text, reply.usage.output_tokens) == (" Thé\tcat  SAT,\r\ncat; dogs 🙂 ", 3)
    assert (await Local(bert).generate(Request("No  masks"))).text == "No  masks"


async def test_a_masked_model_is_a_denoiser_for_diffusion(bert):
    result = await Runtime(f"hf:{bert}").run(diffusion(), "The [MASK] sat on  the [MASK].")
    assert (result.value, result.stats.requests) == ("The cat sat on  the cat.", 2)
