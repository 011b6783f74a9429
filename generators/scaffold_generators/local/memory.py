"""Giving memory back to Linux. Elsewhere these do nothing.

transformers maps a model's file, and what has been read of it stays in memory for as long as any weight is in use.
A page that is let go comes back from the file when it is next read, so only unchanged weights may be given here.
"""

from __future__ import annotations

import ctypes
import mmap
import os
import sys
from contextlib import suppress

import torch

_C = ctypes.CDLL(None) if sys.platform == "linux" else None


def page_out(weight: torch.Tensor) -> None:
    if _in_a_file(weight):
        _drop(weight)


def keep_paged_out(embedding: torch.nn.Embedding) -> None:
    """Linux maps megabytes around each row that is looked up, which would soon be the whole table."""
    if _in_a_file(embedding.weight):
        embedding.register_forward_hook(lambda module, ids, rows: _drop(module.weight))


def trim_heap() -> None:
    """The C library keeps what was freed between the weights that stay."""
    if trim := getattr(_C, "malloc_trim", None):
        trim(0)


def _drop(weight: torch.Tensor) -> None:
    """Any memory but a file's would come back as zeros."""
    assert _C is not None
    before = weight.data_ptr() % mmap.PAGESIZE
    start, size = ctypes.c_void_p(weight.data_ptr() - before), ctypes.c_size_t(weight.nbytes + before)
    _C.madvise(start, size, mmap.MADV_DONTNEED)


def _in_a_file(weight: torch.Tensor) -> bool:
    if _C is not None:
        with suppress(OSError), open("/proc/self/maps", "rb") as maps:
            for line in maps:
                span, *_, path = line.rstrip(b"\n").split(maxsplit=5)
                low, high = span.split(b"-")
                if int(low, 16) <= weight.data_ptr() < int(high, 16):
                    return path.startswith(b"/") and os.path.isfile(path)
    return False
