"""A PDF, page by page. `pdfium` finds the text and where it lies, and `pdf_layout` puts it in reading order."""

from __future__ import annotations

import marshal
import os
import re
import subprocess
import sys
import unicodedata
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from importlib.util import find_spec
from itertools import starmap
from pathlib import Path
from typing import Any

from ...files.errors import InputError
from .conversion import Conversion, Section
from .markdown import heading
from .pdf_grids import Rule
from .pdf_layout import Block, blocks_of
from .pdf_lines import Run

if find_spec("pypdfium2") is None:  # it is imported only in the other process
    raise ModuleNotFoundError(name="pypdfium2")

PAGES = 100_000
"""The most in a file."""

_DOUBTS = {
    "attached": "has attached files, which are not read",
    "dynamic": "is a dynamic (XFA) form, whose fields are not read. Print it to a new PDF",
    "damaged": "these pages are damaged, and are not read",
    "picture": "these pages are mostly pictures, and any text in the pictures is not read",
    "stamp": "these pages have a stamp or a field that draws text, which is not read",
    "unmapped": "these pages have a font that does not name its characters, so some may be wrong",
}
_CHARACTERS = {
    **dict.fromkeys([*range(32), *range(0x7F, 0xA0)], "\ufffd"),
    **dict.fromkeys([0x02, 0xAD, 0xFFFE], "-"),
    **{code: unicodedata.normalize("NFKC", chr(code)) for code in range(0xFB00, 0xFB07)},  # as in "ﬁle"
    **dict.fromkeys([0xF0A7, 0xF0B7], "•"),
}
_ODD = re.compile(f"[{''.join(map(chr, _CHARACTERS))}\ud800-\udfff]")
_LEADER = re.compile(r"(?:\. ?){8,}")  # as in a table of contents
_BROKEN = re.compile(r"-\n([^\W\d]+)(\S*) ?")
_LAST_WORD = re.compile(r"(?<![^\W\d])[^\W\d]+$")
_LARGER = 1.17  # than the body's text is a heading


def read(file: Path, conversion: Conversion) -> list[Section]:
    pages: list[list[Block]] = []
    with closing(_records(file)) as records:  # type: ignore[type-var]
        for number, (runs, rules, doubts, comments) in enumerate(records, 1):
            for doubt in doubts:
                conversion.warn(_DOUBTS[doubt], "" if doubt in ("attached", "dynamic") else number)
            found = [Run(_cleaned(run[0]), order, *run[1:]) for order, run in enumerate(runs)]
            if any("\ufffd" in run.text for run in found):
                conversion.warn(_DOUBTS["unmapped"], number)
            blocks = blocks_of(found, list(starmap(Rule, rules)), conversion)
            blocks += [Block(f"Comment: {text}") for text in comments]
            if not blocks and "damaged" not in doubts:
                conversion.warn("these pages have no text, and may be scans", number)
            _check(found, blocks, number, conversion)
            pages.append(blocks)
    if not any(pages):
        raise InputError("has no text: it may be a scan. Run it through OCR first")
    levels = _levels(pages)
    texts = [
        "\n\n".join(
            heading(levels[size], text) if size in levels and _is_short(text) else text for text, size in page
        )
        for page in pages
    ]
    return [
        (f"page {number}", text or "(No text: the page is blank or a scan.)")
        for number, text in enumerate(_mended(texts), 1)
    ]


def _records(file: Path) -> Iterator[Any]:
    command = [sys.executable, "-P", str(Path(__file__).with_name("pdfium.py")), str(file)]
    env = {**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    quiet = subprocess.DEVNULL
    with subprocess.Popen(command, stdin=quiet, stdout=subprocess.PIPE, stderr=quiet, env=env) as process:
        assert process.stdout
        try:
            number = 1
            while (size := int.from_bytes(process.stdout.read(4))) and len(
                data := process.stdout.read(size)
            ) == size:
                if isinstance(record := marshal.loads(data), str):
                    raise InputError(record)
                if number > PAGES:
                    raise InputError(f"has more than the limit of {PAGES:,} pages. Split it")
                yield record
                number += 1
            if process.wait():
                raise InputError(
                    f"cannot be read as a PDF: page {number} is damaged, or passes the limit of "
                    "900 MB of memory, 30 seconds or a million characters"
                )
        finally:
            process.kill()


def _cleaned(text: str) -> str:
    if ". . . ." in text or "....." in text:
        text = _LEADER.sub("... ", text)
    if (text.isascii() and text.isprintable()) or not _ODD.search(text):
        return text
    text = re.sub(r"[\t-\r]+", " ", text).translate(_CHARACTERS)
    return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def _check(runs: list[Run], blocks: list[Block], page: int, conversion: Conversion) -> None:
    """The layout may move text, but not lose it."""
    text = "".join(block.text for block in blocks).replace("\\", "")
    for run in runs:
        if run.text not in text and any(word.replace("\\", "") not in text for word in run.text.split()):
            conversion.warn("holds text that was not read", f"{run.text!r:.60} (page {page})")


def _levels(pages: list[list[Block]]) -> dict[float, int]:
    """The level of heading that each size of type stands for."""
    sizes: Counter[float] = Counter()
    for blocks in pages:
        for text, size in blocks:
            sizes[size] += len(text) * (size > 0)
    body = sizes.most_common(1)[0][0] or float("inf")
    larger = sorted((size for size in sizes if size >= _LARGER * body), reverse=True)
    return {size: min(level, 4) for level, size in enumerate(larger, 1)}


def _is_short(text: str) -> bool:
    return len(text) < 160 and text.count("\n") < 3 and any(map(str.isalpha, text))


def _mended(texts: list[str]) -> list[str]:
    """Join a word that a line's end has broken, if the file has it whole elsewhere. "Well-known" keeps its hyphen."""
    if not any("-\n" in text for text in texts):
        return texts
    words: set[str] = set()
    for text in texts:
        if len(words) < 10**6:
            words.update(word.strip(".,;:()") for word in set(text.lower().split()))

    def mend(match: re.Match[str]) -> str:
        start = _LAST_WORD.search(match.string[max(match.start() - 40, 0) : match.start()])
        if not start or (start[0] + match[1]).lower() not in words:
            return match[0]
        return match[1] + match[2] + "\n" * match[0].endswith(" ")

    return [_BROKEN.sub(mend, text) for text in texts]
