"""From a source to a model whose weights are in the form that runs fastest."""

from __future__ import annotations

import ctypes
import logging
import mmap
import sys
from contextlib import suppress
from typing import Any

import torch

from scaffold import GeneratorError

from .engine import Settings, fits_kernel
from .linears import pack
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
            pack(model, source.quantize, _page_out if source.is_as_stored else lambda _: None)
            model(input_ids=torch.zeros(1, 2, dtype=torch.long))
    except Exception as error:  # an architecture may use a layer's weight in any way
        if source.quantize:
            raise GeneratorError(f"Cannot quantize {source.location}: {one_line(error)}") from error
        log.info("%s keeps its own linear layers: %s", source.location, error)
    else:
        return model
    del model
    return source.model(kind)


def _page_out(weight: torch.Tensor) -> None:
    """Let go of a weight's pages, if they are a file's. The file stays mapped for as long as any weight is in use.

    They come back from the file when they are read again, so the weight must not have been changed.
    """
    start = weight.data_ptr()
    if sys.platform == "linux" and _in_a_file(start):
        first = start - start % mmap.PAGESIZE
        size = ctypes.c_size_t(start + weight.nbytes - first)
        ctypes.CDLL(None).madvise(ctypes.c_void_p(first), size, mmap.MADV_DONTNEED)


def _in_a_file(address: int) -> bool:
    with suppress(OSError), open("/proc/self/maps", "rb") as maps:
        for line in maps:
            span, _, _, _, inode, *_ = line.split()
            low, high = span.split(b"-")
            if int(low, 16) <= address < int(high, 16):
                return inode != b"0"
    return False
