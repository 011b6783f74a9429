"""A BM25 index of a text's passages, on tantivy.

An index is built once for a text, and serves every part of it. That of a long file is kept in the user's cache
under the text's hash. It is written elsewhere and renamed into place, so one that is there is whole.
"""

from __future__ import annotations

import hashlib
import os
import shutil
import tempfile
import threading
from collections.abc import Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from weakref import WeakKeyDictionary

import tantivy
from tantivy import FieldType, Occur, Query

from ..files.cache import cache_folder
from .passages import cut
from .sources import TextSource
from .terms import analyzer, prefixes, search_terms, spaced

Places = Sequence[tuple[int, str]]

_FORM = 2  # raise it with any change to the passages, the terms or the fields
_WORTH_KEEPING = 50_000  # characters; a shorter text is indexed in milliseconds
_KEPT = 32  # indexes in the cache
_MOST_TERMS = 256  # of a query
_WEIGHTS = {"text": 1.0, "heading": 0.5, "prefixes": 0.2}

_OPEN: WeakKeyDictionary[TextSource, Index] = WeakKeyDictionary()
_BUILDING = threading.Lock()


class Index:
    def __init__(self, index: tantivy.Index) -> None:
        index.config_reader("manual")  # or a thread watches the folder
        index.reload()
        self._schema, self._searcher = index.schema, index.searcher()

    def rank(self, query: str, limit: int, start: int, stop: int) -> list[tuple[int, int, str]]:
        """The range and the heading of the best passages that reach into `start:stop`."""
        schema, terms = self._schema, search_terms(query)[:_MOST_TERMS]
        if not terms:
            return []
        fields = {"text": terms, "heading": terms, "prefixes": search_terms(prefixes(query))[:_MOST_TERMS]}
        words = Query.boolean_query(
            [
                (
                    Occur.Should,
                    Query.boost_query(Query.term_query(schema, field, term, "freq"), _WEIGHTS[field]),
                )
                for field, wanted in fields.items()
                for term in sorted(set(wanted))
            ]
        )
        within = Query.range_query(schema, "start", FieldType.Unsigned, None, stop - 1).and_must_match(
            Query.range_query(schema, "stop", FieldType.Unsigned, start + 1, None)
        )
        wanted = words.and_must_match(Query.const_score_query(within, 0))
        limit = max(min(limit, self._searcher.num_docs), 1)  # tantivy sets aside room for as many
        found = [
            self._searcher.doc(address) for _, address in self._searcher.search(wanted, limit, False).hits
        ]
        return [(each["start"][0], each["stop"][0], each["title"][0].decode()) for each in found]


def index_of(source: TextSource, places: Places, *, keep: bool) -> Index:
    """The index of a text. With `keep`, it may be written to the cache."""
    if (index := _OPEN.get(source)) is None:
        with _BUILDING:
            if (index := _OPEN.get(source)) is None:
                cache = cache_folder("indexes") if keep and source.length >= _WORTH_KEEPING else None
                index = _OPEN[source] = (cache and _cached(source, places, cache)) or Index(
                    _build(source, places)
                )
    return index


def _cached(source: TextSource, places: Places, cache: Path) -> Index | None:
    """None if the cache cannot be written, as on a full disk."""
    key = repr((_FORM, version("tantivy"), source.digest, list(places)))
    folder = cache / hashlib.sha256(key.encode()).hexdigest()[:32]
    with suppress(OSError, ValueError):
        if not _is_whole(folder):
            shutil.rmtree(folder, ignore_errors=True)
            with tempfile.TemporaryDirectory(dir=cache) as parent:
                (draft := Path(parent, "index")).mkdir()
                _build(source, places, draft)
                (draft / "checksum").write_text(_checksum(draft))
                with suppress(OSError):  # another process was quicker
                    draft.rename(folder)
            for old in sorted(cache.iterdir(), key=os.path.getmtime)[:-_KEPT]:
                shutil.rmtree(old, ignore_errors=True)
        folder.touch()
        return Index(tantivy.Index.open(str(folder)))
    return None


def _is_whole(folder: Path) -> bool:
    try:
        return (folder / "checksum").read_bytes() == _checksum(folder).encode()
    except OSError:
        return False


def _checksum(folder: Path) -> str:
    """tantivy checks nothing as it reads, so a damaged file would give wrong passages."""
    digests = []
    for path in sorted(folder.glob("[!.]*.*")):
        with path.open("rb") as file:
            digests.append(hashlib.file_digest(file, "sha256").hexdigest())
    return " ".join(digests)


def _build(source: TextSource, places: Places, folder: Path | None = None) -> tantivy.Index:
    schema = tantivy.SchemaBuilder()
    for field in _WEIGHTS:
        schema.add_text_field(field, tokenizer_name="terms", index_option="freq")
    for field in ("start", "stop"):
        schema.add_unsigned_field(field, stored=True, fast=True)
    schema.add_bytes_field("title", stored=True)
    index = tantivy.Index(schema.build(), None if folder is None else str(folder))
    index.register_tokenizer("terms", analyzer())
    with index.writer(num_threads=1) as writer:  # with one thread, passages that tie keep the text's order
        for start, stop, heading, text in cut(source.read, source.length, places):
            words = spaced(text if text.startswith(heading) else f"{heading}\n{text}")
            entry = tantivy.Document(text=words, heading=spaced(heading), prefixes=prefixes(words))
            entry.add_unsigned("start", start)
            entry.add_unsigned("stop", stop)
            entry.add_bytes("title", heading.encode("utf-8", "replace"))
            writer.add_document(entry)
    return index
