"""`scaffold cache`."""

from __future__ import annotations

import shutil
from contextlib import suppress
from pathlib import Path

import click

from ..files.cache import cache_root
from .output import say, say_json

# Only these are made again by themselves. Trained models are beside them, and must never be cleared.
_KINDS = ("weights", "documents", "indexes")


@click.command()
@click.argument("kinds", nargs=-1, type=click.Choice(_KINDS))
@click.option("--clear", is_flag=True, help="Delete them. They are made again when they are needed.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object for each kind.")
def cache(kinds: tuple[str, ...], clear: bool, as_json: bool) -> None:
    """Show or clear the cache.

    It holds quantized weights, converted documents and search indexes.
    """
    for kind in kinds or _KINDS:
        folder = cache_root() / kind
        sizes = {path: _size(path) for path in sorted(folder.glob("*"))}
        if as_json:
            say_json(kind=kind, folder=str(folder), entries=len(sizes), bytes=sum(sizes.values()))
        else:
            say(f"{kind:<10}{_shown(sum(sizes.values()))}  {'cleared from' if clear else 'in'} {folder}")
        for path, size in sizes.items():
            if kind == "weights" and not as_json:  # the others are named by their digests
                say(f"{'':<10}{_shown(size)}  {path.name}")
            if clear and path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            elif clear:
                path.unlink(missing_ok=True)


def _size(path: Path) -> int:
    size = 0
    for each in (path, *path.rglob("*")):
        with suppress(OSError):  # another process has just replaced it
            size += 0 if each.is_dir() else each.lstat().st_size
    return size


def _shown(size: int) -> str:
    return f"{size / 1e6:>9,.1f} MB"
