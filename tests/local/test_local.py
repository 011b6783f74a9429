"""`Local` as a generator, on the fast path and the plain one."""

import gc
import json
import pickle
import shutil
import threading
from collections import Counter

import anyio
import pytest
import torch
import transformers

from scaffold import FrameOverflow, GeneratorError, Request, Runtime, Usage, gather, gen, recursive
from scaffold_generators import Local
from scaffold_generators.local.job import Job, Spelling

PATHS = pytest.mark.parametrize("architecture", ["gpt2", "mamba", "t5"])


@PATHS
async def test_a_reply_has_the_greedy_text_and_its_usage(folder, reference, architecture):
    path = folder(architecture)
    reply = await Local(path).generate(Request("1234", max_tokens=12))
    assert (reply.text, reply.finish, reply.usage) == (
        reference(path, "1234", 12),
        "length",
        Usage(4, 12, 0.0),
    )


@PATHS
async def test_a_stop_across_tokens_ends_the_reply_and_is_never_streamed(folder, reference, architecture):
    path, pieces = folder(architecture), []
    whole = reference(path, "1234", 30)
    stop = max((whole[at : at + 3] for at in range(len(whole) - 2)), key=whole.index)

    def hear(piece):
        assert threading.current_thread() is threading.main_thread()
        pieces.append(piece)

    for listener in (hear, None):
        reply = await Local(path).generate(Request("1234", stop=("@", stop), max_tokens=30, on_text=listener))
        assert (reply.text, reply.finish, reply.stop) == (whole[: whole.index(stop)], "stop", stop)
    assert "".join(pieces) == reply.text


@PATHS
async def test_a_seed_fixes_a_sample_and_leaves_the_global_generator_alone(folder, architecture):
    local = Local(folder(architecture))
    await local.generate(Request("12", max_tokens=1))
    state = torch.get_rng_state()
    texts = [
        (await local.generate(Request("12", max_tokens=10, temperature=2.0, seed=seed))).text
        for seed in (1, 1, 2, None, None)
    ]
    assert texts[0] == texts[1]
    assert len(set(texts)) == 4
    assert torch.equal(state, torch.get_rng_state())


def test_samples_follow_the_tempered_distribution():
    job = Job(Request("", temperature=0.5, seed=0), [], [], 1, Spelling(str))
    logits = torch.tensor([0.0, 1.0, 2.0, 3.0]).log() / 2
    counts = Counter(job.choose(logits) for _ in range(3000))
    assert [counts[token] / 3000 for token in range(4)] == pytest.approx([0, 1 / 6, 2 / 6, 3 / 6], abs=0.03)


def test_broken_logits_are_not_sampled():
    job = Job(Request("", temperature=1.0), [], [], 1, Spelling(str))
    with pytest.raises(GeneratorError, match="not numbers"):
        job.choose(torch.tensor([0.0, torch.nan]))


@pytest.mark.parametrize("architecture", ["gpt2", "mamba"])
async def test_the_models_end_token_ends_a_reply(folder, reference, architecture):
    whole = reference(folder(architecture), "1234", 12)
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder(architecture))
    end = next(letter for letter in reversed(whole) if letter not in "abcde")
    path = folder(architecture, eos_token_id=tokenizer.encode(end)[0])
    reply = await Local(path).generate(Request("1234", max_tokens=12))
    assert (reply.text, reply.finish, reply.stop) == (whole[: whole.index(end)], "stop", None)


async def test_an_encoder_decoder_model_continues_a_prefill(folder):
    local = Local(folder("t5"))
    model = transformers.AutoModelForSeq2SeqLM.from_pretrained(folder("t5"))
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder("t5"))
    start = torch.tensor([[1, *tokenizer.encode("xyz")]])
    ids = model.generate(torch.tensor([tokenizer.encode("12")]), decoder_input_ids=start, max_new_tokens=5)
    assert (await local.generate(Request("12", "xyz", max_tokens=5))).text == tokenizer.decode(ids[0, 4:])
    assert local.count_prompt("12", "xyz") == 5


async def test_an_encoder_decoder_model_answers_a_batch_as_it_does_each_alone(folder, monkeypatch):
    local, sizes = Local(folder("t5")), []
    requests = [
        Request("12", max_tokens=9),
        Request("345 678 90", max_tokens=3),
        Request("7", max_tokens=6, temperature=1, seed=3),
        Request("12", "xy", max_tokens=4),
        Request("98765", "zz", max_tokens=5),
    ]
    alone = [await local.generate(request) for request in requests]
    backend, arrived = local._worker.backend, threading.Event()
    answer = backend._answer

    def answer_unless_long(jobs):
        sizes.append(len(jobs))
        if any(len(job.prompt) > 20 for job in jobs):
            raise MemoryError
        answer(jobs)

    async def release():
        await anyio.wait_all_tasks_blocked()
        arrived.set()

    async def refused():
        with pytest.raises(GeneratorError, match="MemoryError"):
            await local.generate(Request("1" * 21, max_tokens=2))

    monkeypatch.setattr(backend, "_answer", answer_unless_long)
    for beside, batches in (([], [2, 3]), ([refused()], [1, 1, 1, 1, 2, 4])):
        local._worker._send(arrived.wait)
        replies = await gather(*map(local.generate, requests), *beside, release())
        assert (list(replies[:5]), sorted(sizes)) == (alone, batches)
        sizes.clear(), arrived.clear()


def test_one_instance_serves_several_loops_in_turn(folder, reference):
    local = Local(folder("gpt2"))

    @recursive
    async def ask(prompt: str) -> str:
        return await gen(prompt, max_tokens=5)

    for backend in ("asyncio", "trio", "asyncio", "trio"):
        assert anyio.run(Runtime(local).run, ask, "12", backend=backend).value == reference(
            folder("gpt2"), "12", 5
        )


async def test_cancelling_stops_the_plain_path(folder, monkeypatch):
    local, tokens, add, cancelled = Local(folder("mamba")), [], Job.add, threading.Event()

    def held(job, token, ends):
        tokens.append(token)
        going = add(job, token, ends)
        cancelled.wait()
        return going

    monkeypatch.setattr(Job, "add", held)
    with anyio.CancelScope() as scope, pytest.raises(anyio.get_cancelled_exc_class()) as caught:
        await local.generate(Request("12", max_tokens=1000, on_text=lambda _: scope.cancel()))
    assert caught.value.usage == Usage(2, 1, 0.0)
    cancelled.set()
    local.cache_size()  # waits for the worker
    assert len(tokens) == 1


async def test_the_window_is_the_default_bound(folder):
    local = Local(folder("gpt2"))

    @recursive
    async def ramble() -> str:
        return await gen("1" * 505)

    with pytest.raises(FrameOverflow):
        await Runtime(local).run(ramble)
    assert (await local.generate(Request("1" * 505))).usage.output_tokens == 7


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        (Request("1" * 512), "window of 512 tokens, but the request has 512"),
        (Request(""), "empty prompt"),
        (Request("1", temperature=float("nan")), "temperature must be"),
    ],
)
async def test_a_request_that_the_model_cannot_take_is_refused(folder, asked, message):
    with pytest.raises(GeneratorError, match=message):
        await Local(folder("gpt2")).generate(asked)


async def test_half_a_surrogate_pair_is_read_as_an_unknown_character(folder):
    assert Local(folder("gpt2")).count_tokens("1\ud83d2") == 3


async def test_16_bit_weights_run_in_float32_on_the_processor(folder, reference):
    path = folder("llama", dtype=torch.bfloat16)
    local = Local(path, device="cpu")
    assert (await local.generate(Request("12", max_tokens=40))).text == reference(path, "12", 40)
    assert local._worker.backend.memory.layout.dtype == torch.float32


async def test_a_pickle_holds_the_arguments_and_no_weights(folder):
    local = Local(folder("gpt2"), name="tiny", batch=3)
    reply = await local.generate(Request("12", max_tokens=5))
    copy = pickle.loads(data := pickle.dumps(local))
    assert len(data) < 1000
    assert (copy.name, copy._settings.batch) == ("tiny", 3)
    assert await copy.generate(Request("12", max_tokens=5)) == reply


async def test_the_thread_ends_with_its_generator(folder):
    before, local = set(threading.enumerate()), Local(folder("gpt2"))
    await local.generate(Request("12", max_tokens=1))
    (thread,) = [thread for thread in set(threading.enumerate()) - before if "scaffold-local" in thread.name]
    del local
    while thread.is_alive():
        await anyio.sleep(0.05)
        gc.collect()


async def test_loading_is_silent_and_leaves_the_applications_settings(folder, capfd):
    path, logging = folder("gpt2"), transformers.utils.logging
    before = logging.get_verbosity(), logging.is_progress_bar_enabled()
    capfd.readouterr()
    await Local(path).generate(Request("12", max_tokens=1))
    assert capfd.readouterr() == ("", "")
    assert (logging.get_verbosity(), logging.is_progress_bar_enabled()) == before


@pytest.fixture
def copy(folder, tmp_path):
    return shutil.copytree(folder("llama"), tmp_path / "my model")


def test_the_fingerprint_follows_the_weights_not_the_path(folder, copy):
    assert Local(copy, batch=2).fingerprint == Local(folder("llama")).fingerprint
    assert Local(copy).fingerprint != Local(folder("llama", noise=0)).fingerprint


def configure(path, **settings):
    file = path / "config.json"
    file.write_text(json.dumps(json.loads(file.read_text()) | settings))


def as_pickle(path):
    torch.save(
        transformers.AutoModelForCausalLM.from_pretrained(path).state_dict(), path / "pytorch_model.bin"
    )
    (path / "model.safetensors").unlink()


def with_code(path):
    (path / "code.py").write_text(f"open({str(path / 'ran')!r}, 'w')")
    configure(path, model_type="own", auto_map={"AutoConfig": "code.Config"})


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (shutil.rmtree, "There is no model folder"),
        (lambda path: (path / "config.json").unlink(), "no config.json"),
        (lambda path: (path / "config.json").write_text("{"), "Cannot load the model"),
        (
            lambda path: (path / "model.safetensors").write_text("version https://git-lfs"),
            "Cannot load the model",
        ),
        (lambda path: [file.unlink() for file in path.glob("tokenizer*")], "tokenizer"),
        (lambda path: configure(path, num_hidden_layers=3), "no weights for model.layers.2"),
        (as_pickle, "allow_pickle=True"),
        (with_code, "trust_remote_code=True"),
    ],
)
async def test_a_model_that_cannot_be_loaded_is_one_line(copy, damage, message):
    damage(copy)
    with pytest.raises(GeneratorError, match=message) as caught:
        await Local(copy).generate(Request("12", max_tokens=1))
    assert "\n" not in str(caught.value)
    assert not (copy / "ran").exists()


async def test_a_pickle_is_read_when_allowed(folder, reference, copy):
    as_pickle(copy)
    reply = await Local(copy, allow_pickle=True).generate(Request("12", max_tokens=5))
    assert reply.text == reference(folder("llama"), "12", 5)


async def test_bad_settings_are_named(copy):
    with pytest.raises(GeneratorError, match=r"GGUF file\. Serve it with"):
        Local("models/smol-Q8_0.gguf")
    with pytest.raises(ValueError, match="batch must be"):
        Local(copy, batch=0)
    with pytest.raises(ValueError, match="memory must be"):
        Local(copy, memory="1GB")
    with pytest.raises(GeneratorError, match="on the device abacus"):
        await Local(copy, device="abacus").generate(Request("12"))
