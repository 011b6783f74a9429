"""Finding the sentences of a document that share words with a question, best first. The stems are English ones."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import anyio

from .. import Document

_BLOCK = 65_536  # characters read at a time
_LONGEST = 500  # characters of a sentence; a longer one is cut between words
_WRAPPED = 30  # lines of a paragraph; more are records, one a line
_PARAGRAPH = re.compile(r"\S.*(?:\n[ \t]*\S.*)*")
_LINE = re.compile(r"\S.*")
_SENTENCE = re.compile(
    r"""\S.*?(?:(?<!\b[A-Z])(?<!\b[DM]r)(?<!\bMrs)(?<!\b(?:Ms|St))[.!?]["')”]?(?=\s+[^\sa-z]|[ \t]*\n)|。|\Z)""",
    re.DOTALL,
)
_PIECE = re.compile(rf"\S.{{0,{_LONGEST}}}(?=\s|\Z)|\S{{1,{_LONGEST}}}", re.DOTALL)
_ENDS = tuple(".!?:\"')”。")
_WORD = re.compile(r"[\u3040-\u9fff]|[^\W_\u3040-\u9fff]+")  # Chinese and Japanese have no spaces
_ENDING = re.compile(r"(?<=\w{3})[eiy]?(?:ing|ed|es|(?<!s)s)?$")
_COMMON = frozenset(
    """a about after all also an and any are as at be been before but by can could did do does for from had has have
    he her his how i if in into is it its many me much my of often on or our s she should so than that the their
    them then there these they this those times to us was we were what when where which who whom whose why will
    with would you your according document file text please tell give say says""".split()  # noqa: SIM905
)


@dataclass(frozen=True, slots=True)
class Match:
    """A sentence, or a line of a log or a table.

    Attributes:
        passage: The sentence with its neighbours in the paragraph, which may say what "it" or "she" is.
        terms: The terms that it has.
        share: Their part, from 0 to 1, of the weight of all the terms that the documents have. A rare term
            weighs more: the weights are BM25's.
    """

    sentence: Document
    passage: Document
    terms: frozenset[str]
    share: float


def terms_of(text: str) -> frozenset[str]:
    """The stems of the words that carry meaning."""
    return frozenset(_stem(word) for word in _WORD.findall(text.casefold()) if word not in _COMMON)


async def search(documents: Iterable[Document], terms: frozenset[str]) -> list[Match]:
    """Every sentence that has one of the terms, by falling share and then the shortest first."""
    found, sentences = [], 0
    for document in documents:
        at = 0
        while at < len(document):
            await anyio.lowlevel.checkpoint()  # a time-out must be able to end the search of a huge file
            text = document.read(at, at + _BLOCK)
            if at + len(text) < len(document):
                text = text[: text.rfind("\n\n") + 1 or text.rfind("\n") + 1 or text.rfind(" ") + 1 or None]
            for start, stop, first, last in _spans(text):
                sentences += 1
                if shared := terms & terms_of(text[start:stop]):
                    found.append((document[at + start : at + stop], document[at + first : at + last], shared))
            at += len(text)
    counts = Counter(term for *_, shared in found for term in shared)
    weights = {term: math.log(1 + (sentences - n + 0.5) / (n + 0.5)) for term, n in counts.items()}
    # `fsum` is exact: a plain sum would depend on the order of a set, and so differ between processes.
    whole = math.fsum(weights.values())
    matches = [Match(*item, math.fsum(weights[term] for term in item[2]) / whole) for item in found]
    return sorted(matches, key=lambda match: (-match.share, len(match.sentence)))


def names_in(text: str) -> frozenset[str]:
    """The terms that are written with a capital, after the first word."""
    return terms_of(" ".join(word for word in text.split()[1:] if word[0].isupper()))


@lru_cache(maxsize=65_536)
def _stem(word: str) -> str:
    stem = _ENDING.sub("", word, count=1)
    return stem[:-1] if len(stem) > 3 and stem[-1] == stem[-2] and stem.isalpha() else stem  # "stopped"


def _spans(text: str) -> Iterator[tuple[int, int, int, int]]:
    """Where each sentence starts and stops, and where its passage does."""
    for paragraph in _PARAGRAPH.finditer(text):
        lines = paragraph[0].rstrip().split("\n")
        if len(lines) <= _WRAPPED and lines[-1].endswith(_ENDS):
            runs = [paragraph.span()]
        else:
            runs = [line.span() for line in _LINE.finditer(text, *paragraph.span())]
        for first, last in runs:
            spans = [
                piece.span()
                for sentence in _SENTENCE.finditer(text, first, last)
                for piece in _PIECE.finditer(text, *sentence.span())
            ]
            for n, span in enumerate(spans):
                yield *span, spans[max(n - 1, 0)][0], spans[min(n + 1, len(spans) - 1)][1]
