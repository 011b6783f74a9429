"""Putting the assets and the runs together in one file."""

from __future__ import annotations

import json
import re
from base64 import b64encode
from collections.abc import Iterable, Mapping, Sequence
from hashlib import sha256
from importlib.resources import files
from string import Template
from typing import Any

from ...files import Source
from ...redaction import Redactor
from ..journal import JournalReader, RunRecord
from ..saving import saving
from .blocks import blocks, index

_SCRIPTS = (
    "dom",
    "run",
    "messages",
    "search",
    "tree",
    "icicle",
    "plot",
    "step",
    "answer",
    "detail",
    "follow",
    "runs",
    "scores",
    "main",
)


def write_page(
    journal: Source,
    page: Source,
    run_ids: Iterable[str] | None = None,
    *,
    scores: Sequence[Mapping[str, Any]] = (),
) -> None:
    """Write the page for the runs with these ids, or for all the journal's runs if None.

    `scores` are listed beside the trees. `assets/scores.js` has their keys.

    Raises:
        JournalError: The journal cannot be read.
        InputError: It has none of these runs, or `page` is the journal or cannot be written.
    """
    head, tail = shell()
    redact = Redactor()
    with JournalReader(journal) as reader:
        runs = reader.select(run_ids)
        with saving(page, reader.path) as file:
            file.write(head)
            file.write(element("index", index(runs, _first(runs), reader)))
            if scores:
                file.write(element("scores-data", scores))
            for number, run in enumerate(runs):
                for name, block in blocks(reader, run, redact):
                    file.write(element(f"run{number}-{name}", block))
            file.write(tail)


def _first(runs: list[RunRecord]) -> int:
    """The run to open: the latest that failed and was not started afresh since, or else the latest."""
    failed = (n for n, run in enumerate(runs) if run.status == "failed" and not _retired(run))
    return max(failed, default=len(runs) - 1)


def _retired(run: RunRecord) -> bool:
    return re.search(r"~\d+$", run.id) is not None


def element(name: str, value: object) -> str:
    text = json.dumps(value, separators=(",", ":")).replace("<", "\\u003c")  # so no text can end the element
    return f'<script type="application/json" id="{name}">{text}</script>\n'


def shell(*, follows: bool = False) -> tuple[str, str]:
    """The page before its data, and after. Only one that `follows` a journal may ask its server for anything."""
    style = _asset("page.css")
    script = "\n".join(_asset(f"{name}.js") for name in _SCRIPTS)
    policy = (
        f"default-src 'none'; script-src '{_hash(script)}'; style-src '{_hash(style)}'; img-src data:; "
        f"connect-src '{'self' if follows else 'none'}'; "
        "base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'"
    )
    head, tail = _asset("page.html").split("$data\n")
    return Template(head).substitute(policy=policy, style=style), Template(tail).substitute(script=script)


def _asset(name: str) -> str:
    return (files(__package__) / "assets" / name).read_text("utf-8")


def _hash(text: str) -> str:
    return "sha256-" + b64encode(sha256(text.encode()).digest()).decode()
