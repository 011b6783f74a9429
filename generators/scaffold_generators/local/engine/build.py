"""Choosing the fastest way to run a model that gives the model's own logits."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from transformers.cache_utils import DynamicCache, DynamicLayer, DynamicSlidingWindowLayer

from ..linears import Float16, Int8, Part, fine_inputs
from .padded import PaddedRunner
from .prefixes import as_string
from .rows import Row, Runner
from .scheduler import GIB, Engine, Settings
from .stores import Disk, Layout, Memory
from .tiers import Tiers

log = logging.getLogger("scaffold.local")

_SMALL = 16_000_000  # parameters. Beyond this PyTorch's threads gain more than its overhead loses.
_TRIAL = 7  # tokens in the trial of a runner

# Generation settings that change the logits and that only `generate` applies.
_PROCESSORS = (
    "bad_words_ids",
    "begin_suppress_tokens",
    "encoder_no_repeat_ngram_size",
    "exponential_decay_length_penalty",
    "forced_bos_token_id",
    "guidance_scale",
    "min_new_tokens",
    "no_repeat_ngram_size",
    "sequence_bias",
    "suppress_tokens",
    "watermarking_config",
)


def build_engine(model: Any, ends: frozenset[int], settings: Settings) -> Engine | None:
    """An engine for a causal model, or None if it needs the plain path. The reason is logged."""
    try:
        _check(model)
        ids = [token * 37 % model.get_input_embeddings().num_embeddings for token in range(1, _TRIAL + 1)]
        cache = DynamicCache()
        with fine_inputs(model):
            inputs = torch.tensor([ids], device=model.device)
            expected = model(input_ids=inputs, cache=cache, use_cache=True).logits[0]
        layout = _layout(cache)
        if any(isinstance(module, Int8 | Float16) for module in model.modules()):
            layout = replace(layout, dtype=torch.float16)
    except Exception as error:  # an architecture may fail in any way on a cache that it was not written for
        log.info("%s takes the plain path: %s", model.name_or_path, error)
        return None
    for name, make in _runners(model, settings):
        try:
            trial = Memory(layout, 4 * _TRIAL * layout.bytes, model.device)
            with fine_inputs(model):
                _compare(make(trial), trial, as_string(ids), expected)
        except Exception as error:
            log.info("%s cannot use %s: %s", model.name_or_path, name, error)
            continue
        tiers = _tiers(layout, model.device, settings)
        penalty = model.generation_config.repetition_penalty or 1.0
        return Engine(make(tiers.memory), tiers, settings, ends, penalty)
    return None


def _check(model: Any) -> None:
    kinds = {type(layer) for layer in DynamicCache(config=model.config).layers}
    if not kinds <= {DynamicLayer, DynamicSlidingWindowLayer}:
        raise ValueError("its cache cannot be cropped")
    rope = str(getattr(model.config.get_text_config(), "rope_parameters", ""))
    if "dynamic" in rope or "longrope" in rope:
        raise ValueError("its keys depend on the length of the whole text")
    for name in _PROCESSORS:
        if getattr(model.generation_config, name, None):
            raise ValueError(f"its generation settings have {name}")


def _layout(cache: Any) -> Layout:
    parts = [part for layer in cache.layers for part in (layer.keys, layer.values)]
    if not parts or any(part is None or part.shape[2] != _TRIAL for part in parts):
        raise ValueError("its cache does not have keys and values for each token")
    return Layout(len(parts), max(part.shape[1] * part.shape[3] for part in parts), parts[0].dtype)


def _runners(model: Any, settings: Settings) -> Iterator[tuple[str, Callable[[Memory], Runner]]]:
    if settings.kernel and fits_kernel(model):
        yield "the compiled pass", partial(_compiled, model)
    if any(isinstance(module, Part) for module in model.modules()):
        yield "the pass layer by layer", partial(_layered, model)
    yield "padded batches", partial(PaddedRunner, model, together=True)
    yield "a pass for each request", partial(PaddedRunner, model, together=False)


def _compiled(model: Any, memory: Memory) -> Runner:
    from .compiled import CompiledRunner  # Numba takes a while to import

    return CompiledRunner(model, memory)


def _layered(model: Any, memory: Memory) -> Runner:
    from .layered import LayeredRunner

    return LayeredRunner(model, memory)


def fits_layers(model: Any) -> bool:
    """Whether a model can run layer by layer, once its linear layers are packed and joined."""
    config = model.config
    return (
        config.model_type in ("llama", "mistral", "qwen2", "qwen3", "smollm3")
        and model.model.layers[0].self_attn.head_dim % 16 == 0  # `attention.STEP`, without importing Numba
        and config.hidden_act == "silu"
        and not any(DynamicCache(config=config).is_sliding)  # a window that no trial would reach
    )


def fits_kernel(model: Any) -> bool:
    """Whether a model's whole pass can be one compiled call."""
    config = model.config
    return (
        config.model_type in ("llama", "stablelm")
        and (model.device.type, model.dtype) == ("cpu", torch.float32)
        and type(model.lm_head) is torch.nn.Linear
        and model.num_parameters() <= _SMALL
        and config.hidden_act == "silu"
        and model.model.rotary_emb.attention_scaling == 1
        and not any(getattr(config, name, False) for name in ("qk_layernorm", "use_parallel_residual"))
    )


def _compare(runner: Runner, memory: Memory, tokens: str, expected: torch.Tensor) -> None:
    """Read `tokens` twice, in rows of unequal past and length. Raises AssertionError if the logits differ."""
    first, second = memory.take(len(tokens)), memory.take(len(tokens))
    runner([Row(tokens[:1], first[:1], 0), Row(tokens[:5], second[:5], 0)])
    logits = runner([Row(tokens[1:], first, len(tokens) - 1), Row(tokens[5:], second, len(tokens) - 5)])
    wanted = torch.cat([expected[1:], expected[5:]]).float().cpu()
    tolerance = (1e-3 if memory.layout.dtype.itemsize >= 4 else 5e-2) * float(wanted.abs().max())
    torch.testing.assert_close(torch.as_tensor(logits).cpu(), wanted, rtol=0, atol=tolerance)


def _tiers(layout: Layout, device: torch.device, settings: Settings) -> Tiers:
    on_host = device.type == "cpu"
    memory = settings.memory or _default_memory(layout, device)
    host = settings.host_memory if settings.host_memory is not None else 0 if on_host else 4 * GIB
    slower = [Memory(layout, host, torch.device("cpu")), Disk(layout, settings.disk)]
    return Tiers(Memory(layout, memory, device), slower)


def _default_memory(layout: Layout, device: torch.device) -> int:
    if device.type == "cuda":  # taken at once, where the host's pages are only taken as they fill
        return min(torch.cuda.mem_get_info(device)[0] // 2, layout.bytes << 18)
    return 2 * GIB
