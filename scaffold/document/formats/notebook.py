"""A Jupyter notebook: each cell, with the text of its output. Pictures are named, and their data left out."""

from __future__ import annotations

import json
import re
from typing import Any

from ...files.errors import InputError
from .conversion import Conversion, Section
from .markdown import fenced

VALUES = 5_000_000
"""The most lines of source and output, and other values of JSON, in a notebook."""

_DATA = re.compile(
    r"data:[\w/+.-]{0,80}(?:;[\w=-]{1,40})?;base64,[A-Za-z0-9+/=]*+(?:\n[A-Za-z0-9+/=]{40,}+)*+"
)
_COLOUR = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
_TEXTS = ("text/markdown", "text/plain", "text/latex", "text/html", "application/json")
_ONLY_A_NAME = re.compile(r"<[^\n]*>")  # as in <IPython.core.display.HTML object>


def read(text: str, /, conversion: Conversion) -> list[Section]:
    if sum(map(text.count, ('",', "[", "{"))) > VALUES:
        raise InputError(f"has more than the limit of {VALUES:,} values. Clear its outputs")
    try:
        notebook = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(
            f"not valid JSON: {error.msg}. raw=True reads it as it is", line=error.lineno
        ) from None
    if not isinstance(notebook, dict) or not isinstance(notebook.get("cells"), list):
        raise InputError("is not a notebook of format 4. Save it again in Jupyter, or read it with raw=True")
    language = str(notebook.get("metadata", {}).get("language_info", {}).get("name", ""))[:40]
    sections = []
    for number, cell in enumerate(notebook["cells"], 1):
        source = _text(cell.get("source", ""))
        blocks = [fenced(source, language) if source and cell.get("cell_type") == "code" else source]
        if output := "\n".join(
            filter(None, (_output(each, number, conversion) for each in cell.get("outputs", ())))
        ):
            blocks.append(f"Output:\n{fenced(output)}")
        if any(blocks):
            sections.append((f"cell {number}", conversion.spend("\n\n".join(filter(None, blocks)))))
    if not sections:
        raise InputError("has no text: its cells are empty")
    return sections


def _output(output: dict[str, Any], cell: int, conversion: Conversion) -> str:
    if output.get("output_type") == "error":
        lines = output.get("traceback") or [f"{output.get('ename')}: {output.get('evalue')}"]
        return _text("\n".join(lines))
    data = output.get("data") or {"text/plain": output.get("text", "")}
    texts = [
        _text(data[kind]) if kind != "text/html" else _page(data[kind]) for kind in _TEXTS if kind in data
    ]
    text = next((text for text in texts if text and not _ONLY_A_NAME.fullmatch(text)), "".join(texts[:1]))
    if any(kind.startswith("image/") for kind in data):
        return f"{text} (A picture.)".lstrip()
    if not texts:
        conversion.warn("these cells have output that is not text, which is left out", cell)
    return text


def _page(value: Any) -> str:
    try:
        from .html import read

        return "".join(text for _, text in read(_text(value), Conversion(links=False))).strip()
    except InputError:  # it has no text
        return ""
    except ModuleNotFoundError:
        return _text(value)


def _text(value: Any) -> str:
    if isinstance(value, list) and all(isinstance(line, str) for line in value):
        value = "".join(value)
    text = _DATA.sub("data:", _COLOUR.sub("", value if isinstance(value, str) else json.dumps(value)))
    # A progress bar writes over its own line, and only its last state is seen.
    return "\n".join(line.rstrip("\r").rpartition("\r")[2] for line in text.split("\n")).strip("\n")
