import gzip
import io
import pickle
import re
import sys
import tracemalloc
import unicodedata
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scaffold import Document, FrameOverflow, Limits, Runtime, gen, recursive
from scaffold.document import search, sources
from scaffold.files import InputError
from scaffold.tools import Shelf

TEXT = "".join(f"Línea {number}: “café” costs €{number % 7}\n" for number in range(6000))  # three blocks

SAVED = {
    "utf-8": lambda text: text.encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be": lambda text: text.encode("utf-16-be"),
    "utf-16-be-bom": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "cp1252": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "gzip": lambda text: gzip.compress(text.encode("utf-16"), 1),
}


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(sources, "BLOCK", 7)
    monkeypatch.setattr(search, "BLOCK", 7)


@pytest.mark.parametrize("form", SAVED)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, form):
    path = tmp_path / "my notes.txt"
    path.write_bytes(SAVED[form](TEXT))
    document = Document.open(path)
    assert document[-70_000:][5:-5].read() == TEXT[-70_000:][5:-5]
    assert document.read() == TEXT
    assert document == Document(TEXT, name="my notes.txt")


@pytest.mark.parametrize("form", SAVED)
@settings(max_examples=30)
@given(text=st.text("aé€\n ", max_size=60), start=st.integers(-70, 70), stop=st.integers(-70, 70))
def test_slices_are_those_of_the_text_across_blocks(tmp_path, small_blocks, form, text, start, stop):
    text = "heading " * 40 + text
    (tmp_path / "file").write_bytes(SAVED[form](text))
    assert Document.open(tmp_path / "file")[320:][start:stop].read() == text[320:][start:stop]


def test_standard_input_is_a_document(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(SAVED["gzip"](TEXT))))
    assert Document.open("-").read(-40) == TEXT[-40:]


def test_bad_input_gets_a_clear_error(tmp_path, monkeypatch):
    (tmp_path / "binary").write_bytes(bytes(300))
    (tmp_path / "cut.gz").write_bytes(SAVED["gzip"](TEXT)[:-100])
    for name in "binary", "cut.gz", "missing":
        with pytest.raises(InputError, match=re.escape(str(tmp_path / name))):
            Document.open(tmp_path / name)
    (tmp_path / "large.gz").write_bytes(SAVED["gzip"](TEXT))
    monkeypatch.setattr(sources, "COPY_LIMIT", 1000)
    with pytest.raises(InputError, match="limit of 1,000"):
        Document.open(tmp_path / "large.gz")
    with pytest.raises(TypeError, match=r"Document\.open"):
        Document(Path("notes.txt"))
    with pytest.raises(TypeError, match="slices"):
        Document("abc")[0]
    with pytest.raises(ValueError, match="empty"):
        Document("abc").search("")
    with pytest.raises(ValueError, match="0 tokens"):
        list(Document("abc").chunks(0))


def test_a_file_may_grow_but_not_change(tmp_path):
    path = tmp_path / "log"
    path.write_text("one\n")
    grown, changed = Document.open(path), Document.open(path)
    path.write_text("one\ntwo\n")
    assert pickle.loads(pickle.dumps(grown)).read() == "one\n"
    path.write_text("uno\n")
    with pytest.raises(InputError, match="has changed"):
        changed.read()
    assert len({grown.fingerprint, grown[1:].fingerprint, Document.open(path).fingerprint}) == 3


@given(text=st.text("ab \n", max_size=200), size=st.integers(1, 40))
def test_parts_tile_the_text(text, size):
    document = Document("x" + text)[1:]
    chunks, parts = list(document.chunks(size)), document.split(size)
    assert "".join(chunk.read() for chunk in chunks) == "".join(part.read() for part in parts) == text
    assert all(0 < len(chunk) <= size for chunk in chunks)
    assert all(parts) and len(parts) <= size


@given(text=st.text("ab \n", min_size=2, max_size=50), parts=st.integers(2, 5))
def test_splitting_always_makes_progress(text, parts):
    assert all(len(part) < len(text) for part in Document(text).split(parts))


def test_cuts_fall_between_lines():
    document = Document(TEXT)
    assert all(part.read(-1) == "\n" for part in (*document.split(7), *document.chunks(999)))
    shelf = Shelf([document])
    halves = shelf.get("text[:1001]").read(), shelf.get("text[1001:]").read()
    assert "".join(halves) == TEXT and halves[0].endswith("\n")


@given(text=st.text("aAb\nİ", max_size=80), term=st.text("ab\n", min_size=1, max_size=9))
def test_search_agrees_with_a_search_of_the_whole_text(small_blocks, text, term):
    for ours, theirs in (term, re.compile(term, re.IGNORECASE)), (re.compile("^a+b", re.MULTILINE),) * 2:
        found = [(hit.start, hit.stop, hit.line) for hit in Document("a" + text)[1:].search(ours)]
        assert found == [
            (*match.span(), text.count("\n", 0, match.start()) + 1) for match in theirs.finditer(text)
        ]


def test_search_takes_several_terms_and_gives_their_lines():
    hits = Document(TEXT).search("LÍNEA 5999", "nea 17:")
    assert [(hit.line, hit.excerpt) for hit in hits] == [(n + 1, TEXT.splitlines()[n]) for n in (17, 5999)]
    assert not list(Document(TEXT).search("LÍNEA", ignore_case=False))


def test_a_models_pattern_is_plain_text_and_cannot_hang():
    shelf = Shelf([Document("a" * 2_000_000 + "!(a+)+$")])
    assert shelf.search_document("text", ["(a+)+$"]).startswith("2000001: ")
    assert shelf.search_document("text", ["a" * 50_000 + "b"]) == "No match"


@pytest.mark.parametrize("page", [16, 100, 8000])
def test_a_model_can_page_through_every_hit(page):
    shelf = Shelf([Document(TEXT[:5000])])
    shelf.page = page
    offsets, start = [], "0"
    while start:
        text = shelf.search_document("text", ["café"], int(start))
        offsets += map(int, re.findall(r"^(\d+):", text, re.MULTILINE))
        start = "".join(re.findall(r"More from start=(\d+)", text))
    assert offsets == [match.start() for match in re.finditer("café", TEXT[:5000])]


@pytest.mark.parametrize("line", ["x" * 99 + "\n", "x" * 100], ids=["lines", "no line ends"])
@pytest.mark.parametrize("opener", [open, gzip.open])
def test_the_text_of_a_file_is_never_held_whole(tmp_path, line, opener):
    with opener(tmp_path / "file", "wt") as file:
        file.write(line * 100_000 + "needle")
    tracemalloc.start()
    try:
        document = Document.open(tmp_path / "file")
        assert [hit.start for hit in document.search("needle")] == [10**7]
        assert sum(len(chunk.read()) for chunk in document.chunks(50_000)) == 10**7 + 6
        assert tracemalloc.get_traced_memory()[1] < 3 * 10**6
    finally:
        tracemalloc.stop()


async def test_a_document_takes_room_only_when_it_is_read():
    @recursive
    async def look(document, tokens):
        return await gen(document.head(tokens).read())

    def words(text):
        return len(text.split())

    runtime = Runtime(lambda _: "seen", limits=Limits(frame_tokens=52, strict=True), count_tokens=words)
    assert (await runtime.run(look, Document(TEXT), 50)).stats.local_space == 51
    with pytest.raises(FrameOverflow):
        await runtime.run(look, Document(TEXT), 60)


@pytest.mark.parametrize("saved", ["NFC", "NFD"])
@pytest.mark.parametrize("typed", ["NFC", "NFD"])
def test_search_finds_an_accent_in_either_of_its_forms(saved, typed):
    document = Document(unicodedata.normalize(saved, "le Café, le café"))
    hits = document.search(unicodedata.normalize(typed, "café"))
    assert [unicodedata.normalize("NFC", document.read(hit.start, hit.stop)) for hit in hits] == [
        "Café",
        "café",
    ]
