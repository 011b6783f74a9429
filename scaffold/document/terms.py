"""The terms by which a text is searched, in any language."""

from __future__ import annotations

import re
import unicodedata
from functools import cache
from typing import TYPE_CHECKING

from ..runtime.escapes import encodable

if TYPE_CHECKING:
    from tantivy import TextAnalyzer

# Thai, Lao, Tibetan, Burmese, Khmer, Japanese and Chinese have no spaces, and Korean joins particles to words.
_UNSPACED = re.compile(
    "[\u0e00-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff\uac00-\ud7af\uf900-\ufaff\U00020000-\U0003134f]+"
)
_PREFIX = re.compile(r"(?<![^\W\d_])([^\W\d_]{4,5})[^\W\d_]*")
_ASKING = (
    "what",
    "which",
    "who",
    "whom",
    "whose",
    "when",
    "where",
    "why",
    "how",
    "do",
    "does",
    "did",
    "were",
)


def search_terms(text: str) -> list[str]:
    """The words of a text as the index has them: in lower case, without accents, English endings or "the"."""
    return analyzer().analyze(spaced(text))


def mentions(text: str, name: str) -> bool:
    """Whether the text has the words of the name in a row."""
    return f" {' '.join(search_terms(name))} " in f" {' '.join(search_terms(text)) or '-'} "


def spaced(text: str) -> str:
    """The text with each character and each pair of characters as a word, in scripts that show no words."""
    if text.isascii():
        return text
    text = unicodedata.normalize("NFKC", encodable(text))
    return _UNSPACED.sub(
        lambda run: "".join(f" {a} {a}{b} " for a, b in zip(run[0], f"{run[0][1:]}_", strict=True)), text
    )


def prefixes(text: str) -> str:
    """The first letters of each long word, which stand in for stems in languages other than English."""
    return " ".join(_PREFIX.findall(text))


@cache
def analyzer() -> TextAnalyzer:
    from tantivy import Filter, TextAnalyzerBuilder, Tokenizer

    builder = TextAnalyzerBuilder(Tokenizer.regex(r"[\p{L}\p{M}\p{N}]+"))
    for each in (
        Filter.remove_long(80),
        Filter.lowercase(),
        Filter.ascii_fold(),
        Filter.stopword("english"),
        Filter.custom_stopword([*_ASKING, "s"]),
        Filter.stemmer("english"),
    ):
        builder = builder.filter(each)
    return builder.build()
