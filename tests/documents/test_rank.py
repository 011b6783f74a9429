import os

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from scaffold import Document
from scaffold.document import index
from scaffold.document.passages import LONGEST, cut, without_markers
from scaffold.tools import Shelf

FILLER = "".join(f"Crate {n} went to shed {n % 7} on the late shift.\n\n" for n in range(1500))


def best(document, query):
    return document.rank(query, 1)[0].read()


def test_rare_words_rank_first_and_endings_and_accents_do_not_matter():
    document = Document(f"{FILLER}Zoë stopped the ferries at shed 3.\n\n{FILLER}")
    assert best(document, "Which shed did ZOE stop a ferry at?") == "Zoë stopped the ferries at shed 3."
    assert len(document.rank("shed", 7)) == 7


@pytest.mark.parametrize("query", ["", "the", "?!", "zebra", 'a:"( OR', "\ud800"])
def test_a_query_that_matches_nothing_gives_nothing(query):
    assert Document(FILLER[:500] + "\ud800").rank(query) == Document("").rank(query) == []


@pytest.mark.parametrize(
    ("other", "wanted", "query"),
    [
        ("今天天气很好，我们去公园散步。", "合同的保修期为两年。", "保修期多长？"),
        ("今日は天気が良いので散歩します。", "東京タワーの高さは333メートルです。", "タワーの高さは？"),
        ("วันนี้อากาศดีมาก", "กรุงเทพเป็นเมืองหลวงของประเทศไทย", "เมืองหลวงคืออะไร"),
        ("오늘은 날씨가 좋습니다.", "보증기간은 이 년입니다.", "보증기간이 얼마입니까"),
        ("Сегодня хорошая погода.", "Срок действия договора два года.", "договором"),
        ("आज मौसम अच्छा है।", "दिल्ली भारत की राजधानी है।", "राजधानी क्या है"),
    ],
)
def test_other_languages(other, wanted, query):
    others = f"{other}\n{other}\n\n" * 30
    assert best(Document(f"{others}{wanted}\n{wanted}\n\n{others}"), query) == f"{wanted}\n{wanted}"


def test_a_passage_keeps_its_file_and_heading(tmp_path):
    (tmp_path / "a.md").write_text(
        "# Warranty\n\nWe stand by all that we sell.\n\nIt lasts for two whole years.\n"
    )
    (tmp_path / "b.txt").write_text("Delivery takes two weeks or more.\n")
    folder = Document.open(tmp_path)
    (passage,) = folder.rank("How many years is the warranty?", 1)
    assert (passage.read(), passage.place(0), passage.heading) == (
        "It lasts for two whole years.",
        "a.md",
        "Warranty",
    )
    assert [(each.place(0), each.heading) for each in folder.files["b.txt"].rank("two")] == [("b.txt", "")]


def test_a_marker_may_name_a_file_with_brackets_but_a_line_of_references_is_none():
    assert without_markers("[File a[1].txt]\n[1] and [2]\n[Page 2]\r\n") == "\n[1] and [2]\n\r\n"


def test_a_comment_in_code_is_no_heading():
    text = "# Setup\n\nRun this in a shell:\n```sh\nmake\n\n# as root\nmake install\n```\n\nThen restart the service.\n"
    assert Document(text).rank("restart")[0].heading == "Setup"


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(st.sampled_from(["word ", "\n", "\r\n\r\n", "# ", "End. ", "猫" * 400, "x" * 700, " " * 1200]))
)
def test_passages_lose_nothing_and_are_short(pieces):
    text = "".join(pieces)
    passages = [text[start:stop] for start, stop, _, _ in cut(lambda a, b: text[a:b], len(text), [])]
    assert "".join("".join(passages).split()) == "".join(text.split())
    assert all(0 < len(each.encode()) <= LONGEST for each in passages)


@pytest.fixture
def builds(tmp_path, monkeypatch):
    monkeypatch.setenv("SCAFFOLD_CACHE", os.fspath(tmp_path / "cache"))
    build, built = index._build, []
    monkeypatch.setattr(index, "_build", lambda *args: built.append(1) or build(*args))
    (tmp_path / "log.txt").write_text(f"{FILLER}A zebra came.")
    return built


def test_an_index_is_built_once_for_a_text(tmp_path, builds):
    assert [best(Document.open(tmp_path / "log.txt"), "zebra") for _ in range(2)] == ["A zebra came."] * 2
    assert len(builds) == 1
    (tmp_path / "log.txt").write_text(f"A zebra left for the hills.\n\n{FILLER}")
    assert best(Document.open(tmp_path / "log.txt"), "zebra") == "A zebra left for the hills."


@pytest.mark.parametrize("pattern", ["*.idx", "meta.json", "checksum"])
def test_a_damaged_index_is_built_again(tmp_path, builds, pattern):
    best(Document.open(tmp_path / "log.txt"), "zebra")
    (file,) = (tmp_path / "cache").rglob(pattern)
    size = file.stat().st_size
    file.unlink()  # one of tantivy's threads may still have it mapped, and would die of a truncation
    file.write_bytes(b"\xff" * size)
    assert [best(Document.open(tmp_path / "log.txt"), "zebra") for _ in range(2)] == ["A zebra came."] * 2
    assert len(builds) == 2


def test_it_works_where_there_can_be_no_cache(tmp_path, builds):
    (tmp_path / "cache").write_text("a file")
    assert best(Document.open(tmp_path / "log.txt"), "zebra") == "A zebra came."


@pytest.mark.parametrize("terms", [["shed", "ferry"], ["ferries at the shed"]])
def test_the_agents_search_gives_the_best_passage_first(terms):
    found = Shelf([Document(f"{FILLER}It rained. A ferry hit the shed.")]).search_document("text", terms)
    assert found.startswith(f"Best match at {len(FILLER)}: A ferry hit the shed.\n")
