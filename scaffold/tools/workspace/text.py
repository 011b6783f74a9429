"""A file's text, changed so that its encoding, its byte-order mark and its line ends stay."""

from __future__ import annotations

import codecs
import difflib
import re
from contextlib import suppress
from itertools import islice, takewhile

from ...files.encodings import DEFAULT, encoding_of
from ...runtime.escapes import escaped

_CONTEXT = 3  # lines
_DIFFED = 2000  # lines; comparing takes quadratic time at worst
_MARK = "\ufeff"
_LINE_END = r"(?:\r\n|(?<!\r)\n)"


class TextFile:
    """The bytes of a file, as text.

    Raises:
        InputError: They are not text.
    """

    def __init__(self, data: bytes, name: str) -> None:
        self._data, self._name, self._encoding = data, name, _encoding(data, name)
        # A byte that the encoding lacks becomes a lone surrogate, and is written back as it was.
        self._errors = (
            "surrogatepass" if self._encoding.startswith(("utf-16", "utf-32")) else "surrogateescape"
        )
        whole = data.decode(self._encoding, self._errors)
        self._mark = _MARK * whole.startswith(_MARK)
        self._raw = whole.removeprefix(_MARK)
        self._line_end = _commonest_line_end(self._raw)

    @property
    def text(self) -> str:
        """With "\\n" for each line end."""
        return self._raw.replace("\r" if self._line_end == "\r" else "\r\n", "\n")

    def rewritten(self, content: str) -> bytes:
        return self._encoded(_with_line_ends(content.removeprefix(_MARK * bool(self._mark)), self._line_end))

    def edited(self, old: str, new: str) -> bytes:
        """With `new` in the one place that has `old`. Any line end matches any other.

        Raises:
            ValueError: There is no such place, or there are several.
        """
        if not old:
            raise ValueError("old is empty. To write a whole file, use write_file")
        if old == new:
            raise ValueError("old and new are the same, so nothing was changed")
        raw, line_end = self._raw, "\r" if self._line_end == "\r" else _LINE_END
        pattern = line_end.join(map(re.escape, _with_line_ends(old, "\n").split("\n")))
        places = list(
            islice(re.finditer(f"(?=({pattern}))", raw), 6)
        )  # a look-ahead finds those that overlap
        if not places:
            near = "".join(old.split()) in "".join(raw.split())
            hint = (
                "It is there with other spaces or indentation" if near else "Read the file, and copy the text"
            )
            raise ValueError(f"old was not found in {self._name}, so nothing was changed. {hint}")
        if len(places) > 1:
            lines = ", ".join(
                str(raw.count((self._line_end or "\n")[-1], 0, at.start()) + 1) for at in places
            )
            raise ValueError(
                f"old appears more than once in {self._name} (lines {lines}), so nothing was changed. "
                "Give more of the text around it"
            )
        start, stop = places[0].span(1)
        if self._encoded(raw) != self._data:
            raise ValueError(f"{self._name} cannot be written back in {self._encoding} without other changes")
        ends = _commonest_line_end(raw[start:stop]) or self._line_end
        return self._encoded(raw[:start] + _with_line_ends(new, ends) + raw[stop:])

    def _encoded(self, text: str) -> bytes:
        try:
            return (self._mark + text).encode(self._encoding, self._errors)
        except UnicodeEncodeError as error:
            lacked = error.object[error.start]
            raise ValueError(
                f"{self._name} is in {self._encoding}, which has no {lacked!r}, so nothing was changed"
            ) from None


def diff(before: str, after: str, name: str) -> str:
    """A unified diff. What the texts start and end with is set aside first, so a large file costs little."""
    old, new = (text.removesuffix("\n").split("\n") if text else [] for text in (before, after))
    head = max(_shared(old, new) - _CONTEXT, 0)
    tail = max(_shared(old[head:][::-1], new[head:][::-1]) - 2 * _CONTEXT, 0)
    old, new = old[head : len(old) - tail], new[head : len(new) - tail]
    lines = "\n".join(difflib.unified_diff(old[:_DIFFED], new[:_DIFFED], name, name, n=_CONTEXT, lineterm=""))
    lines = re.sub(
        r"(?m)^@@ -(\d+)(\S*) \+(\d+)",
        lambda at: f"@@ -{int(at[1]) + head}{at[2]} +{int(at[3]) + head}",
        lines,
    )
    is_cut = max(len(old), len(new)) > _DIFFED or len(lines) > 100 * _DIFFED
    return escaped(lines[: 100 * _DIFFED]) + "\n[The rest is not shown]" * is_cut


def _shared(old: list[str], new: list[str]) -> int:
    return sum(1 for _ in takewhile(bool, map(str.__eq__, old, new)))


def _encoding(data: bytes, name: str) -> str:
    if b"\0" not in data:
        with suppress(UnicodeDecodeError):
            data.decode()
            return "utf-8"
    encoding = encoding_of(data[: 2**16], name)
    if encoding in ("utf-16", "utf-32"):  # these would write the machine's byte order
        return encoding + ("-le" if data.startswith(codecs.BOM_UTF16_LE) else "-be")
    if encoding == DEFAULT:
        return "cp1252" if data.decode(errors="ignore").isascii() and not data.isascii() else "utf-8"
    return encoding


def _commonest_line_end(text: str) -> str | None:
    if "\n" not in text:
        return "\r" if "\r" in text else None
    return "\r\n" if 2 * text.count("\r\n") > text.count("\n") else "\n"


def _with_line_ends(text: str, line_end: str | None) -> str:
    return text.replace("\r\n", "\n").replace("\n", line_end) if line_end else text
