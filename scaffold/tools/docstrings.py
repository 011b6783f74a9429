"""A tool's description, and its parameters', from a docstring in Google's, NumPy's or Sphinx's style."""

from __future__ import annotations

import re
from textwrap import dedent

_GOOGLE = re.compile(r"^(?:Args|Arguments|Parameters|Keyword Args):\n((?:[ \t]+.*\n|\n)+)", re.MULTILINE)
_NUMPY = re.compile(r"^Parameters\n-{3,}\n((?:(?!.+\n-{3,}\n).*\n)+)", re.MULTILINE)
_MORE = r"((?:\n+[ \t]+.*)*)"  # the indented lines that go on with an entry
_GOOGLE_ENTRY = re.compile(rf"^(\w+)(?: *\(.*?\))?:(.*){_MORE}", re.MULTILINE)
_NUMPY_ENTRY = re.compile(rf"^(\w+).*{_MORE}", re.MULTILINE)
_SPHINX_ENTRY = re.compile(rf"^:param (?:[^:\n]* )?(\w+):(.*){_MORE}\n", re.MULTILINE)
_SPHINX_TYPE = re.compile(r"^:r?type\b.*\n", re.MULTILINE)


def parse(docstring: str) -> tuple[str, dict[str, str]]:
    """The docstring without its list of parameters, and what that list says of each."""
    text = docstring + "\n"
    entries = _SPHINX_ENTRY.findall(text)
    text = _SPHINX_TYPE.sub("", _SPHINX_ENTRY.sub("", text))
    for section, entry in (_GOOGLE, _GOOGLE_ENTRY), (_NUMPY, _NUMPY_ENTRY):
        for body in section.findall(text):
            entries += entry.findall(dedent(body))
        text = section.sub("", text)
    return text.strip(), {name: " ".join(" ".join(lines).split()) for name, *lines in entries}
