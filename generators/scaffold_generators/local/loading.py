"""From a source to a model whose weights are in the form that runs fastest."""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from transformers.activations import NewGELUActivation

from scaffold import GeneratorError

from .engine import Settings, fits_kernel, fits_layers
from .linears import pack
from .memory import keep_paged_out, page_out, trim_heap
from .source import Kind, Source, one_line
from .weight_cache import WeightCache

log = logging.getLogger("scaffold.local")


def load(source: Source, kind: Kind, settings: Settings) -> Any:
    """Raises GeneratorError for a model that cannot be loaded, or cannot be quantized."""
    if source.quantize and kind == "masked":
        raise GeneratorError(f"Cannot quantize {source.location}: it is a masked model")
    model = source.model(kind)
    if not source.quantize and not (settings.kernel and kind == "causal" and _worth_packing(model)):
        return model
    try:
        _pack(model, source, settings)
        return model
    except Exception as error:  # an architecture may use a layer's weight in any way
        if source.quantize:
            raise GeneratorError(f"Cannot quantize {source.location}: {one_line(error)}") from error
        log.info("%s keeps its own linear layers: %s", source.location, one_line(error))
    del model
    return source.model(kind)


def _worth_packing(model: Any) -> bool:
    return model.device.type == "cpu" and model.dtype == torch.float32 and not fits_kernel(model)


@torch.inference_mode()
def _pack(model: Any, source: Source, settings: Settings) -> None:
    done = page_out if source.is_as_stored else lambda _: None
    cache = WeightCache.of(source)
    cached = cache.read() if cache else None
    pack(model, source.quantize, join=settings.kernel and fits_layers(model), done=done, cached=cached)
    if cache and cached:
        cache.write(cached)
    # A prompt and then a token, since some layers take another way for each.
    ids = torch.zeros(1, 2, dtype=torch.long)
    if model.config.is_encoder_decoder:
        _streamline(model)
        model(input_ids=ids, decoder_input_ids=ids)
    else:
        model(input_ids=ids[:, :1], cache=model(input_ids=ids, use_cache=True).cache, use_cache=True)
    if source.is_as_stored:
        keep_paged_out(model.get_input_embeddings())
    trim_heap()


def _streamline(model: Any) -> None:
    """Let T5 run on packed layers, and mend two of its slow spots."""
    for module in model.modules():
        if hasattr(module, "wo"):  # it looks at this weight's type
            module.wo.weight = None
        if isinstance(getattr(module, "act", None), NewGELUActivation):
            module.act = torch.nn.GELU("tanh")
        if hasattr(module, "compute_bias"):  # or every layer copies it
            module.compute_bias = partial(_contiguous, module.compute_bias)


def _contiguous(compute: Callable[..., torch.Tensor], *args: Any, **options: Any) -> torch.Tensor:
    return compute(*args, **options).contiguous()
