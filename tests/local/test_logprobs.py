"""Log-probabilities and choices are those of the model's own forward pass."""

import pytest
import torch
import transformers

from scaffold import FrameOverflow, Limits, Request, Runtime, choose
from scaffold_generators import Local

PROMPT = "which one of these is it then: "


def reference(path, prompt, ids):
    """The log-probability of each of `ids` after the prompt."""
    given = transformers.AutoTokenizer.from_pretrained(path).encode(prompt)
    with torch.no_grad():
        if transformers.AutoConfig.from_pretrained(path).is_encoder_decoder:
            model = transformers.AutoModelForSeq2SeqLM.from_pretrained(path)
            logits = model(
                input_ids=torch.tensor([given]), decoder_input_ids=torch.tensor([[1, *ids[:-1]]])
            ).logits[0]
        else:
            model = transformers.AutoModelForCausalLM.from_pretrained(path)
            logits = model(torch.tensor([given + ids])).logits[0, len(given) - 1 : -1]
    return logits.log_softmax(-1)[range(len(ids)), ids]


async def pick(options):
    return await choose(PROMPT, options)


@pytest.mark.parametrize("temperature", [None, 0.5])
@pytest.mark.parametrize("architecture", ["gpt2", "mamba"])
async def test_each_token_has_the_models_own_logprob(folder, architecture, temperature):
    path = folder(architecture)
    request = Request(PROMPT, max_tokens=12, temperature=temperature, seed=0, logprobs=True)
    reply = await Local(path).generate(request)
    tokens, logprobs = zip(*reply.logprobs, strict=True)
    ids = transformers.AutoTokenizer.from_pretrained(path).convert_tokens_to_ids(list(tokens))
    assert "".join(tokens) == reply.text and len(tokens) == 12 and list(reply.token_ids) == ids
    assert logprobs == pytest.approx(reference(path, PROMPT, ids).tolist(), abs=1e-3)


async def test_the_tokens_of_broken_and_whole_characters_make_up_the_text(folder):
    model = Local(folder("gpt2", any_text=True, noise=0.01))
    reply = await model.generate(Request("a", max_tokens=200, temperature=2, seed=1, logprobs=True))
    assert "".join(token for token, _ in reply.logprobs) == reply.text
    assert any("\x7f" < letter != "\ufffd" for letter in reply.text)


@pytest.mark.parametrize("architecture", ["gpt2", "mamba", "t5"])
async def test_an_option_is_as_likely_as_its_tokens_less_the_longer_options(folder, architecture):
    path, options = folder(architecture, noise=0.1), ["x", "y", "xy", "xyz", "zz"]
    tokenizer = transformers.AutoTokenizer.from_pretrained(path)
    x, y, xy, xyz, zz = (
        float(reference(path, PROMPT, tokenizer.encode(each)).sum().exp()) for each in options
    )
    result = await Runtime(Local(path)).run(pick, options)
    wanted = [share / (x + y + zz) for share in (x - xy, y, xy - xyz, xyz, zz)]
    assert (list(result.value.values()), result.stats.requests) == (pytest.approx(wanted, rel=2e-3), 1)


async def test_the_prompt_is_computed_once(folder, passes):
    await Runtime(Local(folder("gpt2"))).run(pick, ["x", "y", "zzz", "www"])
    read = [tokens for rows in passes for tokens, _ in rows]
    assert read == [len(PROMPT), 3, 3]


async def test_an_option_must_fit_the_bound(folder):
    with pytest.raises(FrameOverflow):
        await Runtime(Local(folder("gpt2")), limits=Limits(frame_tokens=len(PROMPT) + 2)).run(
            pick, ["xxx", "yyy"]
        )
