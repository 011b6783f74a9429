"""From a source to a model whose weights are in the form that runs fastest."""

from __future__ import annotations

import logging
from typing import Any

import torch

from scaffold import GeneratorError

from .engine import Settings, fits_kernel, fits_layers
from .linears import pack
from .pages import keep_paged_out, page_out, trim_heap
from .source import Kind, Source, one_line

log = logging.getLogger("scaffold.local")


def load(source: Source, kind: Kind, settings: Settings) -> Any:
    """Raises GeneratorError for a model that cannot be loaded, or cannot be quantized."""
    if source.quantize and kind != "causal":
        raise GeneratorError(f"Cannot quantize {source.location}: it is not a causal model")
    model = source.model(kind)
    on_host = model.device.type == "cpu" and model.dtype == torch.float32
    if not source.quantize and not (
        settings.kernel and kind == "causal" and on_host and not fits_kernel(model)
    ):
        return model
    try:
        with torch.inference_mode():
            done = page_out if source.is_as_stored else lambda _: None
            pack(model, source.quantize, join=settings.kernel and fits_layers(model), done=done)
            model(input_ids=torch.zeros(1, 2, dtype=torch.long))
    except Exception as error:  # an architecture may use a layer's weight in any way
        if source.quantize:
            raise GeneratorError(f"Cannot quantize {source.location}: {one_line(error)}") from error
        log.info("%s keeps its own linear layers: %s", source.location, error)
    else:
        if source.is_as_stored:
            keep_paged_out(model.get_input_embeddings())
        trim_heap()
        return model
    del model
    return source.model(kind)
