"""`Document`: a handle to a text of any size."""

from __future__ import annotations

import copy
import io
import os
import re
from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any, Self

from ..files.errors import Source, warn
from ..files.json_files import Records
from ..files.tables import parse_rows
from ..runtime.frame import CURRENT
from .opening import Kind, Layout, load
from .search import Hit, find
from .sources import InMemory, TextSource

_LONGEST_LINE = 4096  # characters that `boundary` looks back
_PLAIN = Layout()


class Document:
    """A handle to a text, or to a part of one. It takes no room in a frame; only what `read` gives does.

    Lengths and offsets are in characters. A slice, such as `document[1000:2000]`, is another handle.

    Args:
        text: The text itself. For a file, use `Document.open`.
        name: What a model calls it.

    Attributes:
        start: Its offset in the whole text or file.
        path: What `open` was given, or None.
        heading: What a passage from `rank` stands under in the text, or "".
    """

    __slots__ = ("_layout", "_source", "_stop", "heading", "name", "path", "start")

    def __init__(self, text: str, *, name: str = "text") -> None:
        if not isinstance(text, str):
            raise TypeError(f"Document takes text, not {type(text).__name__}. For a file, use Document.open")
        self.name = name
        self.start = 0
        self.heading = ""
        self._stop = len(text)
        self._source: TextSource = InMemory(text)
        self._layout = _PLAIN
        self.path: str | None = None

    @classmethod
    def open(
        cls,
        path: Source,
        *,
        name: str | None = None,
        encoding: str | None = None,
        raw: bool = False,
        links: bool = True,
    ) -> Self:
        """A handle to the text of a file, of a folder's files, or of standard input for "-".

        PDF, Office files, HTML and notebooks are converted to text. This reads everything through once, keeping
        only an index.

        Args:
            name: None is the file's own.
            encoding: None tells it from the bytes, as `scaffold.files.open_text` does.
            raw: Take the characters as they are: HTML keeps its markup, and CSV and JSON are of the kind "text".
            links: False leaves out where the links in HTML and Office files lead, and keeps their text.

        Raises:
            InputError: It cannot be read or has no text. Later reads raise it too if the text has changed.
        """
        document = cls("", name=name or ("input" if path == "-" else os.path.basename(os.path.abspath(path))))
        document.path = os.fspath(path)
        document._source, document._layout = load(path, encoding, raw, links)
        document._stop = document._source.length
        return document

    @property
    def kind(self) -> Kind:
        """One of "table" (CSV, a workbook or a sheet), "json", "folder" and "text". Any other part is text."""
        if (self.start, self._stop) in self._layout.sheets.values():
            return "table"
        return self._layout.kind if len(self) == self._source.length else "text"

    @property
    def files(self) -> dict[str, Self]:
        """A folder's files, by their paths in it. Empty for any other kind."""
        return self._parts(self._layout.files if self.kind == "folder" else {})

    @property
    def sheets(self) -> dict[str, Self]:
        """A workbook's sheets, by their names. Empty for any other document."""
        return self._parts(self._layout.sheets if len(self) == self._source.length else {})

    def _parts(self, ranges: dict[str, tuple[int, int]]) -> dict[str, Self]:
        parts = {name: self[start:stop] for name, (start, stop) in ranges.items()}
        for name, part in parts.items():
            part.name = name
        return parts

    @property
    def skipped(self) -> dict[str, str]:
        """The paths in a folder that were not read, with the reasons. What an ignore file names is not listed."""
        return dict(self._layout.skipped)

    def place(self, offset: int) -> str:
        """The file and page at `offset`, as in "2024/report.pdf, page 3"; "" in a text that has neither."""
        places = self._layout.places
        index = bisect_right(places, self.start + offset, key=lambda place: place[0])
        return places[index - 1][1] if index else ""

    def rows(self) -> Iterator[Any]:
        """The records of JSON, or else the text read as a table: for each row, a dict of its cells as text.

        Raises:
            InputError: A row or a record is broken.
        """
        path, (table, *others) = self.path or self.name, self.sheets.values() or [self]
        if others:
            warn(f"only its first sheet, {table.name!r}, is read as rows. `sheets` has them all", path=path)
        with io.TextIOWrapper(io.BufferedReader(_Bytes(table)), "utf-8", "surrogatepass") as file:
            rows = parse_rows(file, path, delimiter="," if self._layout.sheets else None)
            for _, row in Records(file, path) if self.kind == "json" else rows:
                yield row

    @property
    def fingerprint(self) -> str:
        """A hash of the whole text, and this part's range. It is the same in every process."""
        return f"{self._source.digest[:32]}:{self.start}:{self._stop}"

    def read(self, start: int | None = None, stop: int | None = None) -> str:
        """The text of `self[start:stop]`; by default, all of it."""
        start, stop, _ = slice(start, stop).indices(len(self))
        return self._source.read(self.start + start, self.start + stop) if start < stop else ""

    def search(self, *terms: str | re.Pattern[str], ignore_case: bool = True) -> Iterator[Hit]:
        """The matches of any of `terms`, in order and without overlaps, found as they are asked for.

        A string is plain text, found in linear time, so it is safe to take from a model. A compiled regular
        expression keeps its own flags and can take any time, so it must be your own.

        Raises:
            ValueError: There is no term, or one is empty.
        """
        if not terms or not all(terms):
            raise ValueError("Give at least one term to search for, and no empty one")
        hits = find(self.read, len(self), terms, ignore_case)
        return (replace(hit, place=self.place(hit.start)) for hit in hits) if self._layout.places else hits

    def rank(self, query: str, limit: int = 10) -> list[Self]:
        """The passages that best match the words of `query`, best first. One with none of them is left out.

        The first call builds an index of the whole text. That of a long file is kept for later processes.
        """
        from .index import index_of

        if limit < 1:
            raise ValueError(f"limit must be at least 1; got {limit!r}")
        if not self:
            return []
        index = index_of(self._source, self._layout.places, keep=self.path is not None)
        found = index.rank(query, limit, self.start, self._stop)
        return [
            self._passage(start - self.start, stop - self.start, heading) for start, stop, heading in found
        ]

    def _passage(self, start: int, stop: int, heading: str) -> Self:
        passage = self[max(start, 0) : stop]
        passage.heading = heading
        return passage

    def boundary(self, offset: int) -> int:
        """A good place to cut at or shortly before `offset`: a line's start, else a word's, else `offset`."""
        if not 0 < offset < len(self):
            return min(max(offset, 0), len(self))
        first = max(offset - _LONGEST_LINE, 0)
        text = self.read(first, offset)
        return first + (text.rfind("\n") + 1 or text.rfind(" ") + 1 or len(text))

    def split(self, parts: int = 2) -> list[Self]:
        """At most `parts` parts of about one length, cut between lines where possible. None is empty."""
        if parts < 1:
            raise ValueError(f"parts must be at least 1; got {parts!r}")
        parts = max(min(parts, len(self)), 1)
        cuts = sorted({self.boundary(len(self) * index // parts) for index in range(parts + 1)})
        return [self[start:stop] for start, stop in pairwise(cuts)]

    def head(self, tokens: int) -> Self:
        """As much of the start as fits in `tokens`, cut between lines where possible. It may be empty.

        Tokens are counted as the current frame counts them; outside a run, one for each character.
        """
        count = _counter()
        reach = max(tokens, 1)
        while count(text := self.read(0, reach)) <= tokens:
            if reach >= len(self):
                return self
            reach *= 2
        fits = bisect_right(range(len(text)), tokens, key=lambda stop: count(text[:stop])) - 1
        end = self.boundary(fits)
        # A shorter text can have more tokens.
        return self[: end if count(text[:end]) <= tokens else max(fits, 0)]

    def chunks(self, tokens: int) -> Iterator[Self]:
        """All of it in consecutive parts, each the `head` of what is left.

        Raises:
            ValueError: `tokens` does not hold even one character.
        """
        rest = self
        while rest:
            chunk = rest.head(tokens)
            if not chunk:
                raise ValueError(f"{tokens} tokens do not hold the character at offset {rest.start}")
            yield chunk
            rest = rest[len(chunk) :]

    def __len__(self) -> int:
        return self._stop - self.start

    def __getitem__(self, where: slice) -> Self:
        if not isinstance(where, slice) or where.step not in (None, 1):
            raise TypeError(
                "A Document takes slices without a step, as in document[10:20]. For text, use read()"
            )
        start, stop, _ = where.indices(len(self))
        part = copy.copy(self)
        part.start, part._stop = self.start + start, self.start + max(start, stop)
        return part

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Document) and (other.name, other.fingerprint) == (
            self.name,
            self.fingerprint,
        )

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        return f"<Document {self.name}[{self.start}:{self._stop}]>"


class _Bytes(io.RawIOBase):
    """A document as a file, for the readers that take one."""

    def __init__(self, document: Document) -> None:
        self._rest = document

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        count = len(buffer) // 4  # a character has up to four bytes
        data = self._rest.read(0, count).encode("utf-8", "surrogatepass")
        self._rest = self._rest[count:]
        buffer[: len(data)] = data
        return len(data)


def _counter() -> Callable[[str], int]:
    frame = CURRENT.get()
    return frame.count if frame is not None and frame.depth else len
