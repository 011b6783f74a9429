"""The device that a run trains on, and the other processes that torchrun started with it."""

from __future__ import annotations

import ctypes
import mmap
import os
import platform
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist

from scaffold_training.recipe import TrainSettings

M_TRIM_THRESHOLD, M_MMAP_MAX = -1, -4  # from glibc's malloc.h
HEAP_BYTES = 1000 << 20


@dataclass(frozen=True)
class Machine:
    """One process of a run. Process 0 writes the files."""

    device: torch.device
    bfloat16: bool
    rank: int = 0
    processes: int = 1

    def total(self, *values: float) -> list[float]:
        """Sum each value over the processes."""
        if self.processes == 1:
            return list(values)
        sums = torch.tensor(values, dtype=torch.float64, device=self.device)
        dist.all_reduce(sums)
        return sums.tolist()

    def sum_gradients(self, weights: Iterable[torch.Tensor]) -> None:
        """Give every process the sum of all their gradients."""
        if self.processes > 1:
            for work in [dist.all_reduce(w.grad, async_op=True) for w in weights if w.grad is not None]:
                work.wait()

    def gather(self, value: Any) -> list[Any]:
        """Every process's value, by rank."""
        values = [value] * self.processes
        if self.processes > 1:
            dist.all_gather_object(values, value)
        return values

    def clock(self) -> float:
        """Seconds of processor time, a compiler's included. On a GPU, seconds of the clock."""
        if self.device.type != "cpu":
            return time.monotonic()
        times = os.times()
        return time.process_time() + times.children_user + times.children_system


@contextmanager
def open_machine(settings: TrainSettings) -> Iterator[Machine]:
    """Choose a device, and join the other processes if there are any."""
    device = torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")
    processes = int(os.environ.get("WORLD_SIZE", "1"))
    if device.type == "cpu":
        _keep_freed_memory()
    elif processes > 1:
        device = torch.device(device.type, int(os.environ["LOCAL_RANK"]))
        torch.accelerator.set_device_index(device)
    bfloat16 = _fast_bfloat16(device) if settings.precision == "auto" else settings.precision == "bfloat16"
    threads = torch.get_num_threads()
    torch.set_num_threads(settings.threads or threads)
    joins = processes > 1 and not dist.is_initialized()
    if joins:
        dist.init_process_group(dist.get_default_backend_for_device(device))
    try:
        yield Machine(device, bfloat16, dist.get_rank() if processes > 1 else 0, processes)
    finally:
        torch.set_num_threads(threads)
        if joins:
            dist.destroy_process_group()


def _fast_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return bool(torch.cuda.is_bf16_supported(including_emulation=False))
    return device.type == "cpu" and any(
        torch.cpu.get_capabilities().get(f) for f in ("avx512_bf16", "amx_bf16")
    )


def _keep_freed_memory() -> None:
    """Keep activations in a heap of huge pages. By default glibc maps each anew, and faults it in again."""
    if sys.platform != "linux" or platform.libc_ver()[0] != "glibc":
        return
    libc = ctypes.CDLL(None)
    libc.malloc.restype = ctypes.c_void_p
    libc.mallopt(M_MMAP_MAX, 0)
    libc.mallopt(M_TRIM_THRESHOLD, 2 * HEAP_BYTES)
    if heap := libc.malloc(HEAP_BYTES):  # only addresses: memory is taken as it is touched
        libc.madvise(ctypes.c_void_p(heap - heap % mmap.PAGESIZE), HEAP_BYTES, mmap.MADV_HUGEPAGE)
        libc.free(ctypes.c_void_p(heap))
