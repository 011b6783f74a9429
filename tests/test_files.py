import gzip
import io
import json
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from scaffold import files
from scaffold.files import InputError, parse_records, read_records, read_text

TEXT = "café “quoted”\nsecond line\n"


@pytest.mark.parametrize("packed", [bytes, gzip.compress])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_text_is_the_same_however_it_was_saved(tmp_path, monkeypatch, encoding, ending, packed):
    content = packed(TEXT.replace("\n", ending).encode(encoding))
    (path := tmp_path / "a file").write_bytes(content)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    assert read_text(path) == read_text("-") == TEXT


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\x89PNG\0\0\0\rIHDR\0\0\1", "not a text file"),
        (gzip.compress(b"x" * 10**6, mtime=0), "limit of 1,000"),
        (gzip.compress(b"text", mtime=0)[:-9], "cannot be read"),
    ],
    ids=["binary", "bomb", "cut"],
)
def test_what_cannot_be_read_is_named(tmp_path, content, message):
    (path := tmp_path / "input").write_bytes(content)
    with pytest.raises(InputError, match=f"input: .*{message}"):
        read_text(path, limit=1000)


def test_another_code_page_gets_a_warning_with_its_line(tmp_path, caplog):
    for encoding in ("utf-8", "cp1251"):
        (path := tmp_path / "input").write_bytes("hello\nздравствуйте\n".encode(encoding))
        read_text(path)
    assert ["input, line 2" in message for message in caplog.messages] == [True]


VALUES = st.recursive(
    st.none() | st.integers() | st.floats(allow_nan=False) | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=6,
)


@given(st.lists(VALUES, min_size=2, max_size=5), st.sampled_from([None, 2]), st.integers(1, 9))
def test_lines_and_arrays_give_the_same_records_in_blocks_of_any_size(values, indent, block):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(files.json_files, "_BLOCK", block)
        assert list(parse_records("\n\n".join(map(json.dumps, values)))) == list(
            zip(range(1, 99, 2), values, strict=False)
        )
        assert [value for _, value in parse_records(json.dumps(values, indent=indent) + "\n")] == values


@given(st.text('[]{},:"1 \n\\a', max_size=20))
def test_any_text_is_records_or_an_error_with_a_line(text):
    try:
        lines = [line for line, _ in parse_records(text)]
    except InputError as error:
        lines = [error.line]
    assert all(1 <= line <= text.count("\n") + 1 for line in lines)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"a": 1}\n\n{"a": oops}\n', "line 3: not valid JSON"),
        ("1\n" + "[" * 99_999, "line 2: .*nested"),
        ('1\n"' + "x" * 300_000, "limit"),
    ],
    ids=["broken", "deep", "long"],
)
def test_a_bad_record_is_named_by_its_line(tmp_path, text, message):
    (path := tmp_path / "rows.jsonl").write_text(text)
    with pytest.raises(InputError, match=message):
        list(read_records(path, limit=100_000))
