"""`Document`: a handle to a text of any size."""

from __future__ import annotations

import copy
import os
import re
from bisect import bisect_right
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Self

from ..files import Source
from ..runtime.frame import CURRENT
from .search import Hit, find
from .sources import InMemory, TextSource, from_file

_LONGEST_LINE = 4096  # characters that `boundary` looks back


class Document:
    """A handle to a text, or to a part of one. It takes no room in a frame; only what `read` gives does.

    Lengths and offsets are in characters. A slice, such as `document[1000:2000]`, is another handle.

    Args:
        text: The text itself. For a file, use `Document.open`.
        name: What a model calls it.

    Attributes:
        start: Its offset in the whole text or file.
    """

    __slots__ = ("_source", "_stop", "name", "start")

    def __init__(self, text: str, *, name: str = "text") -> None:
        if not isinstance(text, str):
            raise TypeError(f"Document takes text, not {type(text).__name__}. For a file, use Document.open")
        self.name = name
        self.start = 0
        self._stop = len(text)
        self._source: TextSource = InMemory(text)

    @classmethod
    def open(cls, path: Source, *, name: str | None = None) -> Self:
        """A handle to a file, or to standard input for "-", in any form that `scaffold.files.open_text` reads.

        This reads the file through once, keeping only an index. `name` is the file's own unless given.

        Raises:
            InputError: It cannot be read or is not text. Later reads raise it too if the text has changed.
        """
        document = cls("", name=name or ("input" if path == "-" else os.path.basename(path)))
        document._source = from_file(path)
        document._stop = document._source.length
        return document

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
        return find(self.read, len(self), terms, ignore_case)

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
        cut = self.boundary(fits)
        # A shorter text can have more tokens.
        return self[: cut if count(text[:cut]) <= tokens else max(fits, 0)]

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


def _counter() -> Callable[[str], int]:
    frame = CURRENT.get()
    return frame.count if frame is not None and frame.depth else len
