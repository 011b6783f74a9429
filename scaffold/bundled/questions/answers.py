"""What a question gets."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

from ... import Document
from .excerpts import Excerpt

NOT_FOUND = "Not found in the documents."


@dataclass(frozen=True)
class Citation:
    """Words of a document that support an answer.

    Attributes:
        document: The document's name.
        place: Its file and page, as `Document.place` gives them.
        quote: `document.read(start, stop)`.
    """

    document: str
    start: int
    stop: int
    place: str
    quote: str


class Answer(str):
    """The answer as text, with where it came from.

    Attributes:
        found: False when the text that was read does not say. The string then says so too.
        citations: The sentences that best match the answer, and the answers that led to it.
        coverage: The share of the text that a model read, from 0 to 1.
    """

    found: bool
    citations: tuple[Citation, ...]
    coverage: float

    def __new__(
        cls, text: str, found: bool = True, citations: Iterable[Citation] = (), coverage: float = 0.0
    ) -> Self:
        answer = super().__new__(cls, text)
        answer.found, answer.citations, answer.coverage = found, tuple(citations), coverage
        return answer


class Finding(str):
    """A frame's answer, which is empty if it found none. Its excerpts are handles, so they take no room.

    Attributes:
        cited: The sentences that support it.
        shown: All that a model read for it.
    """

    cited: tuple[Excerpt, ...]
    shown: tuple[Excerpt, ...]

    def __new__(cls, text: str = "", cited: Iterable[Excerpt] = (), shown: Iterable[Excerpt] = ()) -> Self:
        finding = super().__new__(cls, text)
        finding.cited, finding.shown = tuple(cited), tuple(shown)
        return finding

    def after(self, earlier: Sequence[Finding]) -> Finding:
        """This finding, with what was read and cited for those that led to it."""
        every = [*earlier, self]
        return Finding(
            self, (e for each in every for e in each.cited), (e for each in every for e in each.shown)
        )

    def as_answer(self, documents: Sequence[Document], note: str = "") -> Answer:
        cited = dict.fromkeys(self.cited if self else ())
        citations = (Citation(e.document.name, e.start, e.stop, e.place, e.text) for e in cited)
        text = f"{self or NOT_FOUND} {note}".rstrip()
        return Answer(text, bool(self), citations, coverage(self.shown, documents))


def coverage(shown: Sequence[Excerpt], documents: Sequence[Document]) -> float:
    """Each character counts once, however often it was read."""
    ranges = defaultdict(list)
    for each in shown:
        ranges[each.document].append((each.start, each.stop))
    read = 0
    for found in ranges.values():
        done = 0
        for start, stop in sorted(found):
            read += max(stop - max(start, done), 0)
            done = max(done, stop)
    return read / (sum(map(len, documents)) or 1)
