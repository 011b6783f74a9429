"""A model's 8-bit layers, kept in the user's cache folder so that the next start only maps them.

A file is the layers' bytes, an index in JSON, and the index's length. It appears whole or not at all, and is never
changed in place, since other processes may have it mapped. Whatever is wrong with one, it is only built again.
"""

from __future__ import annotations

import json
import logging
import os
import re
import shutil
import tempfile
import time
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

from scaffold.extend import cache_folder

from .linears import Panels
from .source import Source, one_line

log = logging.getLogger("scaffold.local")

FORMAT = 1  # raise it with any change to the rounding or the layout
WORTH_CACHING = 20_000_000  # bytes. Less is packed in a moment.
_ABANDONED = 24 * 3600  # seconds after which a half-written file has no writer
_DAMAGE = (OSError, ValueError, TypeError, KeyError)


class WeightCache:
    """One file for each model. A newer version of the model takes the older one's place."""

    def __init__(self, source: Source, folder: Path, panel: int) -> None:
        self._sources = [str(each) for each in source.folders()]
        files = sorted(file for each in self._sources for file in Path(each).iterdir() if file.is_file())
        times = [
            (str(file), file.stat().st_size, file.stat().st_mtime_ns, file.stat().st_ctime_ns)
            for file in files
        ]
        self._stamp = _digest(FORMAT, panel, times)
        name = re.sub(r"[^\w.]+", "-", Path(source.location).name)[:60]
        self._path = (
            folder / f"{name}-{_digest(source.location, source.revision, source.adapter, panel)}.int8"
        )
        self._found: set[str] = set()

    @classmethod
    def of(cls, source: Source) -> WeightCache | None:
        """None where there is nothing to cache, or no place for it."""
        if source.quantize != "int8":
            return None
        from .integers import TILES  # Numba takes a while to import

        with suppress(OSError):
            if TILES and (folder := cache_folder("weights")):
                return cls(source, folder, TILES[0].panel)
        return None

    def read(self) -> dict[str, Panels]:
        """The layers that are there and whole."""
        try:
            mapped, index = _open(self._path)
            if index["stamp"] != self._stamp:
                raise ValueError("the model has changed")
            layers = {}
            for name, (start, rows, width, check) in index["layers"].items():
                panels = mapped[start : start + rows * width].reshape(rows, width)
                if _checksum(name, panels) == check:
                    layers[name] = panels
        except _DAMAGE as error:
            log.info("The packed weights in %s are not used: %s", self._path, one_line(error))
            return {}
        self._found = set(layers)
        return layers

    def write(self, layers: dict[str, Panels]) -> None:
        """Save the layers, unless `read` gave them all. A failure costs only the next start's time."""
        size, folder = sum(panels.size for panels in layers.values()), self._path.parent
        if layers.keys() <= self._found or size < WORTH_CACHING:
            return
        try:
            _sweep(folder)
            if shutil.disk_usage(folder).free < 2 * size:
                raise OSError("the disk is nearly full")
            with tempfile.NamedTemporaryFile(dir=folder, suffix=".part", delete=False) as file:
                try:
                    self._fill(file, layers)
                    file.close()
                    os.replace(file.name, self._path)
                finally:
                    Path(file.name).unlink(missing_ok=True)
        except OSError as error:
            log.info("The packed weights are not kept: %s", one_line(error))

    def _fill(self, file: Any, layers: dict[str, Panels]) -> None:
        places = {}
        for name, panels in layers.items():
            places[name] = file.tell(), *panels.shape, _checksum(name, panels)
            file.write(panels.data)
        index = json.dumps({"stamp": self._stamp, "sources": self._sources, "layers": places}).encode()
        file.write(index + len(index).to_bytes(8, "little"))


def _open(path: Path) -> tuple[Panels, Any]:
    mapped = np.asarray(np.memmap(path, np.uint8, "r"))
    length = int.from_bytes(mapped[-8:].tobytes(), "little")
    if length > 1 << 24:
        raise ValueError("it has no index")
    return mapped, json.loads(mapped[-8 - length : -8].tobytes())


def _checksum(name: str, panels: Panels) -> str:
    """Of each panel's sum, which runs at the speed of memory. A CRC would take longer than all the rest of a start."""
    return _digest(name, panels.shape, panels.view(np.uint64).sum(1).tolist())


def _digest(*parts: object) -> str:
    return sha256(ascii(parts).encode()).hexdigest()[:16]


def _sweep(folder: Path) -> None:
    """Delete what a killed process left, and the files of models that are gone."""
    for path in folder.iterdir():
        with suppress(*_DAMAGE):
            if path.suffix == ".part":
                unused = time.time() - path.stat().st_mtime > _ABANDONED
            else:
                unused = path.suffix == ".int8" and not all(map(os.path.isdir, _open(path)[1]["sources"]))
            if unused:
                path.unlink()
