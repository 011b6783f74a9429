"""Ranges of documents: how they are shown to a model, cut to fit, and cited."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

from ... import Document, current_frame
from ...document.passages import sentences, without_markers
from ...document.terms import search_terms


class Excerpt:
    """A range of one of the documents that a question is about. Like them it is a handle."""

    __slots__ = ("document", "heading", "start", "stop")

    def __init__(self, document: Document, start: int, stop: int, heading: str = "") -> None:
        self.document, self.start, self.stop, self.heading = document, start, stop, heading

    @classmethod
    def of(cls, document: Document, passage: Document) -> Excerpt:
        start = passage.start - document.start
        return cls(document, start, start + len(passage), passage.heading)

    @property
    def part(self) -> Document:
        return self.document[self.start : self.stop]

    @property
    def files(self) -> dict[str, Excerpt]:
        """A folder's files by their paths, or else this one by its name."""
        files = {name: Excerpt.of(self.document, file) for name, file in self.part.files.items()}
        return files or {self.document.name: self}

    @property
    def text(self) -> str:
        return self.document.read(self.start, self.stop)

    @property
    def place(self) -> str:
        return self.document.place(self.start)

    @property
    def label(self) -> str:
        return ", ".join(filter(None, [self.document.name, self.place]))

    @property
    def fingerprint(self) -> str:
        return self.part.fingerprint

    def shown(self, *, named: bool) -> str:
        """The text under its heading. With `named`, it opens with its document's name and its place."""
        text = self.text.strip()
        if self.heading not in text[: len(self.heading) + 100]:
            text = f"{self.heading}\n{text}"
        return f"[{self.label}]\n{text}" if named else text

    def split(self, ends: re.Pattern[str] | None = None) -> Iterator[Excerpt]:
        for start, text in sentences(self.text, ends):
            if not self.place or without_markers(text):
                yield Excerpt(self.document, self.start + start, self.start + start + len(text), self.heading)

    def cut(self, tokens: int, query: str) -> Excerpt:
        """As much as fits in `tokens`, around the sentence that has most of the query's words."""
        count = current_frame().count
        if count(self.text) <= tokens:
            return self
        parts, wanted = [*self.split()], set(search_terms(query)) - set(search_terms(self.heading))
        best = max(parts, key=lambda each: len(wanted.intersection(search_terms(each.text))), default=self)
        start, stop = best.start, best.stop
        for each in sorted(parts, key=lambda each: abs(each.start - best.start - 1)):
            wider = min(start, each.start), max(stop, each.stop)
            if count(self.document.read(*wider)) <= tokens:
                start, stop = wider
        return Excerpt(
            self.document, start, start + len(self.document[start:stop].head(tokens)), self.heading
        )

    def overlaps(self, other: Excerpt) -> bool:
        return self.start < other.stop and other.start < self.stop and self.document == other.document

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Excerpt) and (other.document, other.start, other.stop) == (
            self.document,
            self.start,
            self.stop,
        )

    def __hash__(self) -> int:
        return hash((self.start, self.stop))

    def __repr__(self) -> str:
        return f"<{self.document.name}[{self.start}:{self.stop}]>"


def cite(claims: Sequence[str], question: str, excerpts: Sequence[Excerpt]) -> list[Excerpt | None]:
    """For each claim, the sentence that has most of its words, and then most of the question's.

    None for a claim that shares no word with the text.
    """
    asked = set(search_terms(question))
    parts = [(each, set(search_terms(each.text))) for excerpt in excerpts for each in excerpt.split()]

    def best(claim: str) -> Excerpt | None:
        said = set(search_terms(claim))
        said = said - asked or said

        def match(sentence: tuple[Excerpt, set[str]]) -> tuple[int, int]:
            excerpt, terms = sentence
            return len(terms & said), len(asked & terms.union(search_terms(excerpt.heading)))

        return max((each for each in parts if each[1] & said), key=match, default=(None,))[0]

    return [best(claim) for claim in claims]


def support(answer: str, question: str, excerpts: Sequence[Excerpt]) -> list[Excerpt]:
    """A sentence for each of the answer's. An answer in other words, such as "yes", gets the question's."""
    claims = [each.text for each in Excerpt(Document(answer), 0, len(answer)).split()]
    for wanted in (claims, [question]):
        if cited := [*filter(None, cite(wanted, question, excerpts))]:
            return cited
    return [next(excerpt.split(), excerpt) for excerpt in excerpts[:1]]
