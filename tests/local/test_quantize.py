"""Weights in 8 and 16 bits: near float32, and the same in any batch."""

import gc
import json
import random
import shutil
import weakref

import numpy as np
import peft
import pytest
import torch
import transformers

from scaffold import GeneratorError, Request, Runtime, gather, gen, recursive
from scaffold.extend import from_spec
from scaffold_generators import Local
from scaffold_generators.local import integers, linears, threads
from scaffold_generators.local.engine import layered
from scaffold_generators.local.engine.attention import attend
from scaffold_generators.local.engine.prefixes import as_string
from scaffold_generators.local.engine.rows import Row
from scaffold_generators.local.memory import page_out

needs_fbgemm = pytest.mark.skipif(not linears.has_fbgemm(), reason="FBGEMM needs an x86 CPU with AVX2")
BITS = ["int8", pytest.param("float16", marks=needs_fbgemm)]


def error(got, wanted):
    return float((torch.as_tensor(got) - wanted).norm() / wanted.norm())


async def engine_of(local):
    await local.generate(Request("1", max_tokens=1))
    return local._worker.backend


@pytest.mark.parametrize("tile", [*integers.TILES, None])
@pytest.mark.parametrize("width", [50, 256])
def test_an_8_bit_product_is_near_the_true_one_despite_outliers(monkeypatch, tile, width):
    monkeypatch.setattr(integers, "TILES", [tile] if tile else [])
    torch.manual_seed(0)
    weight, bias, x = torch.randn(300, width), torch.randn(300), torch.randn(9, width)
    x[:, 3] *= 30
    weight[:, 3] /= 30
    x[0], x[1], weight[0] = 0, weight[1], 0  # the second makes the largest products meet, which may saturate
    got, wanted = linears.Int8(weight, bias)(x), x @ weight.T + bias
    assert error(got, wanted) < 0.04
    assert error(got[1, 1], wanted[1, 1]) < 0.005
    assert torch.equal(got[0], bias)


@pytest.mark.parametrize("tile", integers.TILES)
@pytest.mark.parametrize("pool", ["one", "OpenMP's", "Python's"])
def test_integer_sums_are_exact_for_any_shape_and_threads(monkeypatch, tile, pool):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1 if pool == "one" else 3)
    if pool == "Python's":
        monkeypatch.setattr(threads, "parallel", threads.WITHOUT_OPENMP)
    rng = np.random.default_rng(0)
    for outputs, inputs in ((1, 64), (70, 128), (2100, 320)):
        whole, scales = rng.integers(-64, 65, (outputs, inputs), np.int8), rng.random(outputs, np.float32)
        product = integers.Product(integers.lay_out([(whole, scales)], outputs, tile), outputs, tile)
        for rows in (0, *range(1, 8), 13):
            x = rng.integers(-127, 128, (rows, inputs)).astype(np.float32)
            by = rng.random((rows, 1), np.float32)
            assert np.array_equal(
                product(x, by), (x @ whole.T.astype(float)).astype(np.float32) * scales * by
            )
    with pytest.raises(ValueError, match="320 inputs got 64"):
        product(np.zeros((1, 64), np.float32), np.ones((1, 1), np.float32))


@pytest.mark.parametrize("parallel", [threads.parallel, threads.WITHOUT_OPENMP])
def test_threads_take_each_item_once_and_pass_an_error_on(monkeypatch, parallel):
    monkeypatch.setattr(threads, "parallel", parallel)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    taken = []
    threads.for_each(taken.append, range(500))
    assert sorted(taken) == list(range(500))
    with pytest.raises(ZeroDivisionError):
        threads.for_each(lambda n: 1 / n, [2, 0, 1])


@pytest.mark.parametrize(("size", "lanes"), [(16, 16), (96, 32), (128, 64)])
def test_attention_is_that_of_pytorch_across_its_blocks(size, lanes):
    torch.manual_seed(0)
    keys, values, queries = torch.randn(400, 2, size), torch.randn(400, 2, size), torch.randn(38, 6, size) / 9
    slots, rows, out = torch.randperm(400), np.array([[37, 301, 1], [1, 99, 1]]), torch.empty(38, 6, size)
    states = (each.view(400, -1).numpy() for each in (keys, values))
    attend(queries.numpy(), *states, slots.numpy(), rows, (0,) * lanes, out.numpy(), (0, 2))
    for token, seen in enumerate([*(slots[: 265 + n] for n in range(37)), slots[301:]]):
        key, value = (each[seen].repeat_interleave(3, 1) for each in (keys, values))
        weights = torch.einsum("hd,khd->hk", queries[token], key).softmax(-1)
        assert error(out[token], torch.einsum("hk,khd->hd", weights, value)) < 1e-5


@pytest.mark.parametrize("quantize", BITS)
@pytest.mark.parametrize(
    ("architecture", "runner"),
    [
        ("qwen2", "LayeredRunner"),
        ("qwen3", "LayeredRunner"),
        ("smollm3", "LayeredRunner"),
        ("gpt2", "PaddedRunner"),
    ],
)
async def test_logits_are_near_those_of_float32(folder, architecture, runner, quantize):
    path, ids = (
        folder(architecture, dtype=torch.bfloat16, noise=0.1),
        random.Random(0).choices(range(50), k=70),
    )
    engine = await engine_of(Local(path, quantize=quantize))
    assert type(engine.runner).__name__ == runner
    with torch.inference_mode():
        got = engine.runner([Row(as_string(ids), engine.memory.take(70), 70)])
        model = transformers.AutoModelForCausalLM.from_pretrained(path, dtype="float32")
        assert 0 < error(got, model(torch.tensor([ids])).logits[0]) < (0.04 if quantize == "int8" else 0.002)


def test_fine_inputs_take_the_jumps_out_of_an_8_bit_product():
    torch.manual_seed(0)
    layer, x = linears.Int8(torch.randn(300, 100), torch.randn(300)), torch.randn(9, 100)
    nearly, usual = x + 1e-4 * torch.randn_like(x), layer(x)
    with linears.fine_inputs(layer):
        assert error(layer(nearly), layer(x)) < 2e-4
        assert error(layer(x), usual) < 0.02
    assert error(layer(nearly), usual) > 5e-4
    assert torch.equal(layer(x), usual)


async def test_a_wrong_pass_is_refused_at_8_bits_and_the_log_says_which(folder, monkeypatch, caplog):
    monkeypatch.setattr(layered, "swiglu", lambda x, count, out: out.fill(0))
    with caplog.at_level("INFO", "scaffold.local"):
        engine = await engine_of(Local(folder("qwen3", noise=0.1), quantize="int8"))
    assert type(engine.runner).__name__ == "PaddedRunner"
    assert "cannot use the pass layer by layer" in caplog.text


async def test_8_bit_logits_are_the_same_bits_however_the_work_is_cut_up(folder, monkeypatch):
    engine, rng = await engine_of(Local(folder("qwen3"), quantize="int8")), random.Random(0)
    text, other = (as_string(rng.choices(range(50), k=150)) for _ in range(2))
    take = engine.memory.take
    with torch.inference_mode():
        whole = engine.runner([Row(text, take(150), 150)])
        monkeypatch.setattr(layered, "_WORTH_THREADS", 1)
        monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
        slots, start = take(150), 0
        while start < 150:
            end, beside = min(start + rng.choice([1, 1, 2, 5, 19]), 150), rng.randint(1, 40)
            rows = [Row(other[:beside], take(beside), 0), Row(text[start:end], slots[:end], end - start)]
            assert np.array_equal(engine.runner(rows), whole[start:end])
            start = end


async def test_constraints_adapters_reuse_and_batches_work_in_8_bits(folder, tmp_path):
    base, schema = (
        folder("qwen3", any_text=True),
        {"type": "array", "items": {"enum": ["a", "b", 7]}, "minItems": 5, "maxItems": 5},
    )
    torch.manual_seed(0)
    lora = peft.LoraConfig(r=2, target_modules="all-linear", init_lora_weights=False)
    peft.get_peft_model(transformers.AutoModelForCausalLM.from_pretrained(base), lora).save_pretrained(
        tmp_path
    )

    @recursive
    async def frame(task: str) -> list[str]:
        first = await gen(task, max_tokens=9)
        again = await gen(task, max_tokens=9)
        assert (again, again.usage.cached_tokens >= len(task) - 1) == (first, True)
        return [str(first)]

    tasks = [f"task {n} " * n for n in range(1, 6)]
    local, alone = Local(tmp_path, quantize="int8"), Local(tmp_path, quantize="int8", speculate=False)
    texts = [result.value[0] for result in await gather(*(Runtime(local).run(frame, task) for task in tasks))]
    assert texts == [(await alone.generate(Request(task, max_tokens=9))).text for task in tasks]
    assert texts[0] != (await Local(base, quantize="int8").generate(Request(tasks[0], max_tokens=9))).text
    assert len(json.loads((await local.generate(Request("1", schema=schema))).text)) == 5


@pytest.mark.parametrize("quantize", [None, *BITS])
def test_no_second_copy_of_a_weight_is_kept(folder, quantize):
    model = transformers.AutoModelForCausalLM.from_pretrained(folder("qwen3"))
    weights = [
        weakref.ref(module.weight) for module in model.modules() if isinstance(module, torch.nn.Linear)
    ]
    with torch.inference_mode():
        linears.pack(model, quantize, join=True, done=lambda _: None)
    gc.collect()
    assert not any(weight() is not None for weight in weights)


def test_a_spec_takes_options(folder):
    path = folder("llama")
    assert from_spec(f"hf:{path},quantize=int8").fingerprint == Local(path, quantize="int8").fingerprint
    for option, message in (("quantize=int3", "quantize must be"), ("trust_remote_code=1", "no option")):
        with pytest.raises(GeneratorError, match=message):
            from_spec(f"hf:{path},{option}")


def test_paging_out_changes_no_number(folder):
    mapped = transformers.AutoModelForCausalLM.from_pretrained(folder("llama")).lm_head.weight
    for weight in (mapped, torch.ones(1 << 20)):
        before = weight.clone()
        page_out(weight)
        assert torch.equal(weight, before)


async def test_a_sliding_window_longer_than_the_trial_is_kept(folder, tmp_path):
    path = shutil.copytree(folder("qwen2"), tmp_path / "model")
    config = json.loads((path / "config.json").read_text())
    config |= {"use_sliding_window": True, "sliding_window": 12, "layer_types": ["sliding_attention"] * 2}
    (path / "config.json").write_text(json.dumps(config))
    assert type((await engine_of(Local(path, quantize="int8"))).runner).__name__ == "PaddedRunner"


async def test_what_cannot_be_quantized_says_so(folder):
    for options in ({"quantize": "int4"}, {"quantize": "int8", "device": "cuda"}):
        with pytest.raises(ValueError, match="quantize"):
            Local(folder("llama"), **options)
    with pytest.raises(GeneratorError, match="Cannot quantize"):
        await Local(folder("mamba"), quantize="int8").generate(Request("1", max_tokens=1))


async def test_an_encoder_decoder_model_is_quantized(folder):
    request = Request("1 2 3", max_tokens=4, logprobs=True)
    plain, small = [await Local(folder("t5"), quantize=each).generate(request) for each in (None, "int8")]
    assert small.logprobs != plain.logprobs
    assert small.logprobs[0][1] == pytest.approx(plain.logprobs[0][1], abs=0.1)
