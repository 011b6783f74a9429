"""Greedy text is that of `transformers.generate`, whatever the engine does to get it."""

import itertools
import logging
import random

import pytest
import torch

from scaffold import Runtime, gather, gen, recursive, self_call
from scaffold_generators import Local
from scaffold_generators.local import CacheSize
from scaffold_generators.local.engine.tiers import Tiers

TIGHT = 50_000  # bytes: one or two frames' worth


def words(rng, most):
    return "".join(rng.choices("aabbcde :", k=rng.randint(1, most)))


async def random_tree(local, seed):
    """Run a tree whose frames share a root, resume after children and fan out. Gives each request and reply."""
    root, asked = words(random.Random(seed), 40), []

    @recursive
    async def visit(place: str, task: str) -> str:
        rng, text = random.Random(place), ""
        for turn in range(rng.randint(2, 3) if len(place) < 6 else 1):
            tokens, stop = rng.randint(1, 9), rng.choice([(), ("a",), ("b", "e:")])
            reply = await gen(root + task, prefill=text, max_tokens=tokens, stop=stop)
            asked.append((root + task + text, tokens, stop, str(reply)))
            text += reply[: rng.randint(0, 6)]
            if len(place) < 6 and turn < 2:
                calls = [self_call(f"{place}{turn}{i}", words(rng, 12)) for i in range(rng.randint(1, 2))]
                text += "".join(await gather(*calls))
        return text[:4]

    await Runtime(local).run(visit, f"{seed:02}", "")
    return asked


async def check_trees(local, path, reference, seeds=(1, 2)):
    for asked in await gather(*(random_tree(local, seed) for seed in seeds)):
        assert len({reply for *_, reply in asked}) > 5
        for prompt, tokens, stops, reply in asked:
            whole = reference(path, prompt, tokens)
            assert reply == whole[: min((whole.find(stop) for stop in stops if stop in whole), default=None)]
    assert local.cache_size() == CacheSize(0, 0, 0)


@pytest.mark.parametrize(
    ("reuse", "memory", "batch", "speculate"),
    list(itertools.product([True, False], [None, TIGHT], [64, 1], [True, False])),
)
async def test_each_feature_on_and_off(folder, reference, reuse, memory, batch, speculate):
    """The two models take turns, so that each meets every setting of any three features."""
    path = folder(("gpt2", "llama")[(reuse + bool(memory) + batch + speculate) % 2])
    local = Local(path, reuse=reuse, memory=memory, batch=batch, speculate=speculate)
    await check_trees(local, path, reference)


@pytest.mark.parametrize(
    ("architecture", "kernel", "runner"),
    [
        ("llama", True, "CompiledRunner"),
        ("stablelm", True, "CompiledRunner"),
        ("llama", False, "PaddedRunner"),
        ("qwen2", True, "LayeredRunner"),
        ("qwen3", True, "LayeredRunner"),
        *(
            (name, True, "PaddedRunner")
            for name in ("mistral", "gemma2", "bloom", "gpt_neox", "opt", "llama4_text")
        ),
    ],
)
async def test_architectures_take_the_fast_path(folder, reference, architecture, kernel, runner):
    path = folder(architecture)
    local = Local(path, kernel=kernel)
    await check_trees(local, path, reference, seeds=[1])
    assert type(local._worker.backend.runner).__name__ == runner


@pytest.mark.parametrize("tiers", [{"disk": 0}, {}, {"host_memory": 10_000}, {"disk": 8_000}])
@pytest.mark.parametrize("architecture", ["gpt2", "llama"])
async def test_suspended_caches_come_back_from_every_tier(
    folder, reference, monkeypatch, architecture, tiers
):
    monkeypatch.setattr(Tiers, "_pays", lambda *_: True)
    path = folder(architecture)
    await check_trees(Local(path, memory=TIGHT // (1 + (architecture == "llama")), **tiers), path, reference)


@pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="PyTorch was built without oneDNN")
@pytest.mark.parametrize("kernel", [True, False])
async def test_packed_weights_are_used_only_with_the_kernel_option(folder, reference, kernel):
    local = Local(folder("gpt2"), kernel=kernel)
    await check_trees(local, folder("gpt2"), reference, seeds=[1])
    assert hasattr(local._worker.backend.runner._model.lm_head, "weight") != kernel


async def test_a_checkpoints_repetition_penalty_applies(folder, reference):
    path = folder("llama", repetition_penalty=1.5)
    await check_trees(Local(path), path, reference, seeds=[1])


@pytest.mark.parametrize(
    ("architecture", "settings", "reason"),
    [("mamba", {}, "cannot be cropped"), ("gpt2", {"no_repeat_ngram_size": 2}, "no_repeat_ngram_size")],
)
async def test_other_models_take_the_plain_path(folder, reference, caplog, architecture, settings, reason):
    path = folder(architecture, **settings)
    with caplog.at_level(logging.INFO, "scaffold.local"):
        await check_trees(Local(path), path, reference, seeds=[1])
    assert reason in caplog.text
