"""`Shelf`: a frame's documents by name, and the tools with which a model reads them."""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import cache, cached_property
from itertools import count, islice

from ..document import Document, Hit
from ..document.passages import sentences
from ..document.terms import search_terms
from .tool import Tool

PAGE = 8000
"""The most tokens that one read or search gives."""

_REFERENCE = re.compile(r"(.*)\[ *(\d*) *: *(\d*) *\]", re.DOTALL)
_MOST_HITS = 50
_BEST = 3  # passages


class Shelf:
    """Documents under names that a model can use. The names depend only on the order of `add`.

    Attributes:
        documents: By name.
        page: The most tokens that one read or search gives, besides a line that says how to go on.
    """

    def __init__(self, documents: Iterable[Document] = ()) -> None:
        self.documents: dict[str, Document] = {}
        self.page = PAGE
        for document in documents:
            self.add(document)

    @property
    def fingerprint(self) -> object:
        """What a journal knows its tools by. Without it, a page of one document would replay for another."""
        return self.documents

    def add(self, document: Document) -> str:
        """Keep a document, and give its name here: its own, or if that is taken its path, or else a number."""
        if not isinstance(document, Document):
            raise TypeError(f"Expected a Document, such as Document.open(path); got {document!r:.80}")
        name, numbers = document.name, count(2)
        if name in self.documents and document.path:
            name = document.path
        while name in self.documents:
            name = f"{document.name}-{next(numbers)}"
        self.documents[name] = document
        return name

    def get(self, reference: str) -> Document:
        """The document that a model means by `name` or `name[start:stop]`.

        Both ends of a range move back to the start of a line, so adjacent ranges share no text and lose none.

        Raises:
            ValueError: There is no such document, or the range is empty.
        """
        ranged = _REFERENCE.fullmatch(reference)
        if reference in self.documents or ranged is None:
            return self._named(reference)
        document = self._named(ranged[1])
        start, stop = int(ranged[2] or 0), int(ranged[3] or len(document))
        part = document[document.boundary(start) : document.boundary(stop)]
        if not part:
            raise ValueError(f"{reference} holds no whole line; {ranged[1]} has {len(document)} characters")
        return part

    @property
    def tools(self) -> tuple[Tool, ...]:
        """`read_document` and `search_document`; none while the shelf is empty, to save their room."""
        return self._tools if self.documents else ()

    @cached_property
    def _tools(self) -> tuple[Tool, ...]:
        read, search = _prototypes()
        return read.with_function(self.read_document), search.with_function(self.search_document)

    def read_document(self, name: str, start: int = 0) -> str:
        """Read a page, from a character offset."""
        document = self._from(name, start)
        page = document.head(self.page)
        if len(page) == len(document):
            return page.read()
        return f"{page.read()}\n[More from start={start + len(page)}]"

    def search_document(self, name: str, terms: list[str], start: int = 0) -> str:
        """Find any of the terms (plain text, no regex). Gives offsets."""
        document = self._from(name, start)
        hits = list(islice(document.search(*terms), _MOST_HITS + 1))
        # A few matches need no ranking, and a later page would only repeat it.
        best = (
            ""
            if start or 0 < len(hits) <= _BEST
            else Document(_ranked(document, terms)).head(self.page // 2).read()
        )
        best = best[: best.rfind("\n") + 1]
        if not hits:
            return best or "No match"
        lines = Document("".join(_line(hit, start) for hit in hits[:_MOST_HITS]))
        page = lines.head(self.page // 2 if best else self.page).read()
        shown = max(page.count("\n"), 1)
        return best + (
            page if shown == len(hits) else f"{page.rstrip()}\n[More from start={start + hits[shown].start}]"
        )

    def _named(self, name: str) -> Document:
        if name not in self.documents:
            latest = ", ".join(list(self.documents)[-10:]) or "none"
            raise ValueError(f"There is no document {name!r}. The latest are: {latest}")
        return self.documents[name]

    def _from(self, name: str, start: int) -> Document:
        document = self._named(name)
        if not 0 <= start <= len(document):
            raise ValueError(f"start must be from 0 to {len(document)}")
        return document[start:]


@cache
def _prototypes() -> tuple[Tool, Tool]:
    """Making a schema takes a millisecond, which every frame with a document would pay twice."""
    return Tool(Shelf().read_document), Tool(Shelf().search_document)


def _line(hit: Hit, start: int) -> str:
    place = f" ({hit.place})" if hit.place else ""
    return f"{start + hit.start}{place}: {hit.excerpt}\n"


def _ranked(document: Document, terms: list[str]) -> str:
    """A line for each of the index's best passages, with its sentence that has most of the terms."""
    query, lines = " ".join(terms), ""
    wanted = set(search_terms(query))
    for passage in document.rank(query, _BEST):
        scored = ((len(wanted & {*search_terms(text)}), text) for _, text in sentences(passage.read()))
        shared, sentence = max(scored, key=lambda each: each[0], default=(0, ""))
        if shared:
            place = f" ({passage.place(0)})" if passage.place(0) else ""
            lines += f"Best match at {passage.start - document.start}{place}: {' '.join(sentence.split())}\n"
    return lines
