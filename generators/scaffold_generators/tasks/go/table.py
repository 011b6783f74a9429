"""The solver's table, built on first use and kept in the user's cache folder. Needs Numba."""

import os
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from uuid import uuid4

import numpy as np
from rich.console import Console
from rich.progress import Progress

from scaffold_generators.tasks.go import solver
from scaffold_generators.tasks.go.proofs import Proofs

CHECKSUM = 1225043982
"""The table's CRC-32. A damaged file would give wrong answers in silence."""


def table_path() -> Path:
    """Where the table is kept: 86 MB under `XDG_CACHE_HOME`, or else under `~/.cache`."""
    return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "scaffold" / "go-4x4.table"


@cache
def load_proofs() -> Proofs:
    """The proofs of every position, shared by the whole process."""
    return Proofs(load_table(table_path()))


def load_table(
    path: Path, build: Callable[[Callable[[], object]], solver.Codes] = solver.solve
) -> solver.Codes:
    """Read the table at `path`, or build it if it is missing or damaged. It is saved there if it can be."""
    with suppress(OSError):
        table = np.fromfile(path, np.uint8)
        if zlib.crc32(table.data) == CHECKSUM:
            return table
    console = Console(stderr=True)
    with Progress(console=console) as progress:
        bar = progress.add_task("Solving 4x4 Go, once", total=solver.STAGES)
        table = build(lambda: progress.advance(bar))
    try:
        _save(table, path)
    except OSError as error:
        console.out(
            f"Warning: the Go table cannot be kept, so it will be built again: {error}", highlight=False
        )
    return table


def _save(table: solver.Codes, path: Path) -> None:
    """Other processes may be reading or building it too, so it appears whole or not at all."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{uuid4().hex}")
    try:
        partial.write_bytes(table.data)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
