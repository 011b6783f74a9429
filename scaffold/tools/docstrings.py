"""A tool's description, and its parameters', from a docstring in Google's, NumPy's or Sphinx's style."""

from __future__ import annotations

import re
from textwrap import indent
from typing import Any, Final

_EPYTEXT = re.compile(r"^@(?=(?:param|type|r?return|rtype|raise|keyword)\b.*:)", re.MULTILINE)
_BULLET = re.compile(r"^[ \t]*[-*] +`?(\w+)`?(?= ?[:(])", re.MULTILINE)
_LIST = re.compile(r"^((?:Args|Arguments|Params|Parameters):)[ \t]*\n+((?:.+\n?)*)", re.MULTILINE)
_STYLES: Final = ("google", "numpy", "sphinx")
_PARAMETERS = ("parameters", "other parameters")


def parse(docstring: str) -> tuple[str, dict[str, str]]:
    """The docstring without its list of parameters, and what that list says of each.

    A docstring without such a list stays whole.
    """
    if "\n" not in docstring:
        return docstring, {}
    import griffe

    text = _LIST.sub(_tidied, _EPYTEXT.sub(":", docstring))
    # The line break keeps griffe from taking the indentation off a list that starts on the first line.
    readings = [griffe.Docstring("\n" + text).parse(style, warnings=False) for style in _STYLES]
    sections = max(readings, key=lambda reading: len(_notes(reading)))
    if not (notes := _notes(sections)):
        return docstring, {}
    rest = (_as_text(section) for section in sections if section.kind.value not in _PARAMETERS)
    return "\n\n".join(filter(None, rest)), notes


def _tidied(found: re.Match[str]) -> str:
    """griffe needs a blank line above a heading, none below it, and entries that are indented and have no bullet."""
    entries = _BULLET.sub(r"    \1", found[2])
    # A docstring that starts with its heading has lost the indentation of the rest.
    return f"\n{found[1]}\n{entries if entries[:1].isspace() else indent(entries, '    ')}"


def _notes(sections: list[Any]) -> dict[str, str]:
    entries = (entry for section in sections if section.kind.value in _PARAMETERS for entry in section.value)
    return {
        name.strip("*` "): " ".join(entry.description.split())
        for entry in entries
        for name in entry.name.split(",")
        if entry.description.strip()
    }


def _as_text(section: Any) -> str:
    kind, value = section.kind.value, section.value
    if kind == "text":
        return str(value).strip()
    if kind == "examples":
        lines = [text for _, text in value]
    else:
        lines = [_entry(item) for item in (value if isinstance(value, list) else [value])]
    return f"{section.title or kind.capitalize()}: " + "\n".join(lines)


def _entry(item: Any) -> str:
    """A returned value, an exception or a note. griffe may take the start of a sentence for a name or a type."""
    parts = (getattr(item, "name", ""), getattr(item, "annotation", ""), item.description)
    return ": ".join(str(part).strip() for part in parts if part)
