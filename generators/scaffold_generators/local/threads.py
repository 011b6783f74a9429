"""Running compiled code on PyTorch's own OpenMP threads, which are awake between two layers.

A thread of Python's takes longer to wake than a small layer takes, and then shares a core with one that spins.
"""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import torch

_Item = TypeVar("_Item")

Work = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
"""A C function that takes the address of its task."""

_pool = ThreadPoolExecutor(thread_name_prefix="scaffold-kernel")


def _on_pool(work: Callable[[int], None], task: int, threads: int, flags: int) -> None:
    list(_pool.map(work, [task] * threads))


_Parallel = ctypes.CFUNCTYPE(None, Work, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)
WITHOUT_OPENMP = _Parallel(_on_pool)
_openmp = getattr(ctypes.CDLL(None), "GOMP_parallel", None) if sys.platform == "linux" else None

parallel: Any = WITHOUT_OPENMP if _openmp is None else ctypes.cast(_openmp, _Parallel)
"""A C function that runs `work(task)` on each of a number of threads, and waits for them."""


def address_of(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def for_each(work: Callable[[_Item], None], items: Iterable[_Item]) -> None:
    """Share items among the threads. `work` should spend its time without the interpreter lock."""
    left, errors = iter(list(items)), list[Exception]()

    def take(_: int) -> None:
        try:
            for item in left:
                work(item)
        except Exception as error:  # it cannot pass through C
            errors.append(error)

    parallel(Work(take), None, torch.get_num_threads(), 0)
    if errors:
        raise errors[0]
