"""A Dask client: of an existing cluster, or of processes that are started for one job."""

# Dask's classes have no annotations.
# mypy: allow-untyped-calls

from __future__ import annotations

import logging
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing import resource_tracker

import dask.config
from distributed import Client, LocalCluster

from ..files import InputError
from ..redaction import describe, redact
from ..runtime.errors import ScaffoldError

_LOOPBACK = "127.0.0.1"

# Dask measures itself many times a second, for a dashboard that we do not serve.
_QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
}


@contextmanager
def existing(address: str) -> Iterator[Client]:
    try:
        client = Client(address, set_as_default=False)
    except ValueError as error:
        raise InputError(f"{redact(address)} is not the address of a cluster ({describe(error)})") from None
    except (OSError, TypeError) as error:
        raise ScaffoldError(
            f"No Dask scheduler answers at {redact(address)} ({describe(error)}). "
            "Start one with `dask scheduler`, or use --workers"
        ) from None
    chatter = logging.getLogger("distributed.client")  # it logs tracebacks for what we then raise as one line
    level = chatter.level
    chatter.setLevel(logging.CRITICAL)
    try:
        yield client
    finally:
        client.close()
        chatter.setLevel(level)


@contextmanager
def started(workers: int, threads: int) -> Iterator[Client]:
    with dask.config.set(_QUIET), _deaf_to_ctrl_c(), _environment_kept():
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=threads,
            # Without a host, or without processes, Dask finds its address by aiming a socket at a public one.
            host=_LOOPBACK,
            processes=True,
            dashboard_address=None,
            scheduler_kwargs={
                "dashboard_address": f"{_LOOPBACK}:0",  # the health server would take port 8787 or warn
                "allowed_failures": 1,
            },
            memory_limit=0,  # Dask can spill none of a model's memory, so a limit would only pause the worker
            silence_logs=logging.CRITICAL,
        )
    try:
        with existing(cluster.scheduler_address) as client:
            yield client
    finally:
        cluster.close()


@contextmanager
def _environment_kept() -> Iterator[None]:
    """Dask sets its workers' variables, such as OMP_NUM_THREADS=1, in this process, and leaves them there."""
    before = set(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - before:
            del os.environ[name]


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """A terminal sends Ctrl-C to the workers too. Those started in this block leave it to us to end them."""
    if sys.platform == "win32":
        yield
        return
    resource_tracker.ensure_running()  # it unblocks the signal when it starts
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
