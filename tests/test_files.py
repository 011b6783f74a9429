import csv
import gzip
import io
import json
import logging
import sys
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from scaffold import Document, files
from scaffold.files import InputError, parse_records, read_records, read_text
from scaffold.files.tables import parse_rows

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
        (b"%PDF-1.4\n1 0 obj", "not a text file"),
        (gzip.compress(b"x" * 10**6, mtime=0), "limit of 1,000"),
        (gzip.compress(b"text", mtime=0)[:-9], "cannot be read"),
    ],
    ids=["binary", "pdf", "bomb", "cut"],
)
def test_what_cannot_be_read_is_named(tmp_path, content, message):
    (path := tmp_path / "input").write_bytes(content)
    with pytest.raises(InputError, match=f"input: .*{message}"):
        read_text(path, limit=1000)


@pytest.mark.parametrize("padding", [1, 30_000])
@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        ("cp1251", "здравствуйте"),
        ("cp1250", "Zażółć gęślą jaźń"),
        ("cp1250", "Dobrý den, děkuji"),
        ("cp1250", "u četvrtak, noć"),
        ("iso8859_2", "Łódź, Poznań"),
        ("cp1254", "çok değil"),
        ("mac_roman", "Café crème"),
        ("mac_roman", "It’s here"),
        ("cp850", "Größe"),
    ],
)
def test_a_little_of_another_code_page_gets_a_warning_with_its_line(
    tmp_path, caplog, encoding, text, padding
):
    (path := tmp_path / "input").write_bytes(("hello\n" * padding + text).encode(encoding))
    read_text(path)
    assert [f"input, line {padding + 1}: is not UTF-8" in message for message in caplog.messages] == [True]


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        ("cp1250", "Wczoraj pojechaliśmy do Łodzi, żeby odwiedzić babcię. Była bardzo szczęśliwa.\n"),
        ("koi8_r", "Привет, как у тебя дела сегодня?\n"),
        ("shift_jis", "今日はいい天気ですね。\n"),
    ],
)
def test_much_of_another_code_page_is_read_and_the_guess_is_told(tmp_path, caplog, encoding, text):
    (path := tmp_path / "input").write_bytes((text * 5).encode(encoding))
    assert read_text(path) == text * 5
    assert ["which is a guess" in message for message in caplog.messages] == [True]


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        ("cp932", "氏名,部署\n山﨑一郎,営業\n鈴木花子,経理\n"),
        ("cp932", "品名,数\nﾈｼﾞ,3\n六角ボルト,5\n歯車,2\n"),
        ("euc_jp", "名前,好物\nさくら,りんご\n田中,カレー\n"),
        ("iso2022_jp", "名前,年齢\n太郎,30\n"),
        ("gbk", "姓名,年龄\n张三,30\n"),
        ("big5", "姓名,城市\n陳小明,台北\n"),
        ("euc_kr", "이름,나이\n김철수,30\n"),
    ],
)
def test_a_small_east_asian_table_is_read(tmp_path, encoding, text):
    (path := tmp_path / "input").write_bytes(text.encode(encoding))
    assert read_text(path) == text


def test_names_and_text_reach_no_log_or_error_as_control_codes(tmp_path, caplog):
    (path := tmp_path / "a\x1b]0;title\x07\n.csv").write_text("\x1b[2J,,x\n1,2,3\n4\n")
    with pytest.raises(InputError) as error:
        list(Document.open(path).rows())
    logging.getLogger("scaffold").warning("%s", "\x9b2J")
    assert len(caplog.messages) == 2
    assert all(text.isprintable() for text in [str(error.value), *caplog.messages])


@pytest.mark.parametrize("text", [TEXT, "Größe: 5 m², 20°C – £3", "L’été, ÉTÉ, où?", "¿Año 1º?", "São João"])
def test_western_text_gets_no_warning(tmp_path, caplog, text):
    (path := tmp_path / "input").write_bytes((text + "\n").encode("cp1252") * 50)
    assert (read_text(path), caplog.messages) == ((text + "\n") * 50, [])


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


@given(
    st.lists(VALUES.map(lambda value: {"a": value}), min_size=1, max_size=4), st.sampled_from([None, 0, 2])
)
def test_going_on_after_errors_changes_nothing_in_a_sound_file(tmp_path, values, indent):
    (path := tmp_path / "rows").write_text("\n".join(json.dumps(value, indent=indent) for value in values))
    assert [value for _, value in read_records(path, keep_going=True)] == values


@pytest.mark.parametrize(
    "broken",
    ['{"tags": [\n"a",\n"b"\n}', '{"x": oops, "tags": [\n"a"\n]}', '{"rows": [\n{"a": 1},\n{"a": 2}'],
)
def test_the_pieces_of_a_broken_record_are_not_records(tmp_path, broken):
    (path := tmp_path / "rows").write_text(f"1\n{broken}\n")
    records = read_records(path, keep_going=True)
    assert next(records) == (1, 1)
    with pytest.raises(InputError, match="not valid JSON"):
        next(records)


def test_lines_that_are_cut_short_do_not_swallow_the_next(tmp_path):
    (path := tmp_path / "rows").write_text('{"a": [\n{"a": \n{"a": 1}\n{"a": 2}\n')
    records = [
        (line, isinstance(value, InputError) or value) for line, value in read_records(path, keep_going=True)
    ]
    assert records == [(1, True), (2, True), (3, {"a": 1}), (4, {"a": 2})]


@pytest.mark.parametrize("keep_going", [False, True])
@pytest.mark.parametrize("gap", ["", "\n"])
def test_a_record_past_the_limit_is_refused_before_it_is_parsed(tmp_path, monkeypatch, gap, keep_going):
    monkeypatch.setattr(files.json_files, "_LARGE", 1000)
    monkeypatch.setattr(files.json_files, "_BLOCK", 1000)
    (path := tmp_path / "rows").write_text('{"]}":[' + f"[],{gap}" * 100_000 + "[]]}\n")
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"line 1: .*limit"):
            list(read_records(path, limit=280_000, keep_going=keep_going))
        assert tracemalloc.get_traced_memory()[1] < 3_000_000
    finally:
        tracemalloc.stop()
    assert len(next(read_records(path))[1]["]}"]) == 100_001


ROWS = [{"item": "tea, green", "price": "1,5"}, {"item": "007", "price": ""}]


@pytest.mark.parametrize(
    "text",
    [
        'item,price\n"tea, green","1,5"\n007,\n',
        'item, price\n"tea, green", "1,5"\n\n007,',
        "item;price\ntea, green;1,5\n007;\n;\n",
        "item\tprice\t\t\ntea, green\t1,5\t\t\n007\t\t\t\n",
        "sep=|\nitem|price\ntea, green|1,5\n007|\n",
        "Prices of May;\n;\nitem;price\ntea, green;1,5\n007;\n",
    ],
)
def test_a_table_is_the_same_however_it_was_saved(text):
    assert [row for _, row in parse_rows(io.StringIO(text))] == ROWS


@given(
    st.lists(st.tuples(*[st.text('a1,;"\t\n|', min_size=1).map("x{}".format)] * 2)), st.sampled_from(",;\t")
)
def test_a_table_that_python_wrote_reads_back(rows, delimiter):
    csv.writer(file := io.StringIO(), delimiter=delimiter, lineterminator="\n").writerows([("a", "b"), *rows])
    assert [tuple(row.values()) for _, row in parse_rows(io.StringIO(file.getvalue()))] == rows


def test_no_column_is_lost_for_its_name():
    assert list(parse_rows([",a,a", "0,1,2"])) == [(2, {"column_1": "0", "a": "1", "a_3": "2"})]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('a,b\n"1\n",2\n1,2,3\n', "line 4: the row has 3 cells"),
        ("a,b\n1,2\nTotal\n", "line 3: the row has 1 cells"),
        ('a,b\n1,2\n1,"2\n3,4\n', "line 3: a quote"),
        ("1,2\n3,4\n", "line 1: .*names"),
        ("a,b\n1,2,3\n4,5,6\n", "line 2: the row has 3 cells"),
    ],
)
def test_a_broken_table_is_named_by_its_line(text, message):
    with pytest.raises(InputError, match=message):
        list(parse_rows(io.StringIO(text)))


ANN, BOB = {"name": "Ann", "qty": "1", "price": "2.50"}, {"name": "Bob", "qty": "3", "price": "4"}
HEADER, DATA = "name,qty,price\n", "Ann,1,2.50\nBob,3,4\n"


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (f"Report date:,2024-03-01,\n{HEADER}{DATA}", "line 2: is read as the header"),
        (f"Shop,North,\nPrinted,today,\n,,\n{HEADER}{DATA}", "line 4: is read as the header"),
        (f"{HEADER},pieces,EUR\n{DATA}", "line 2: is left out as a row of units"),
        (f"{HEADER}{DATA}Total,4,6.50\n", "line 4: is left out as a total"),
        (f'{HEADER}{DATA}合計,,"6,5"\n', "line 4: is left out as a total"),
        (
            f"{HEADER}Ann,1,2.50\nSubtotal,1,2.5\nBob,3,4\nSubtotal,3,4\nGrand total,4,6.5",
            "line 6: is left out",
        ),
        (f"{HEADER}Ann,1,2.50\n{HEADER}Bob,3,4\n", "line 3: is left out, since it repeats"),
    ],
)
def test_what_is_surely_not_data_is_left_out_and_named(caplog, text, warning):
    assert [row for _, row in parse_rows(io.StringIO(text))] == [ANN, BOB]
    assert warning in caplog.text


@pytest.mark.parametrize(
    ("text", "count", "warning"),
    [
        (
            f"{HEADER}text,pieces,EUR\n{DATA}",
            3,
            "line 2: is read as data, but may be a header or a row of units",
        ),
        (f"Shop,North,May\n{HEADER}{DATA}", 3, "line 2: is read as data, but may be a header"),
        (f"{HEADER}{DATA}Total,9,9\n", 3, "line 4: is read as data, but may be a total"),
        (f"{HEADER}{DATA}Samtals,4,6.50\n", 3, "line 4: was read as data, but is the sum"),
        (f"{HEADER}{DATA}Source: the till,,\n", 3, "line 4: was read as data, but may be a note"),
        ("Person,,Place\nfirst,last,town\nAnn,Lee,Rome\n", 2, "line 1: is read as the header, but may be"),
        ("Ann,31,Rome\nBob,42,Oslo\n", 1, "line 1: is read as the header, but may be"),
    ],
)
def test_what_may_not_be_data_is_kept_and_named(caplog, text, count, warning):
    assert len(list(parse_rows(io.StringIO(text)))) == count
    assert warning in caplog.text


def test_two_rows_of_a_header_are_joined():
    rows = parse_rows(io.StringIO("shop,2023,,2024,\n,in,out,in,out\nA,1,2,3,4\nB,5,6,7,8\n"))
    assert next(rows) == (3, {"shop": "A", "2023 in": "1", "2023 out": "2", "2024 in": "3", "2024 out": "4"})


@pytest.mark.parametrize(
    ("text", "first"),
    [
        (HEADER + DATA, ANN),
        ("code\nint a = 1;\nint b = 2;\nreturn a;\n", {"code": "int a = 1;"}),
        ("n\n1\n2\n3\n", {"n": "1"}),
        ("name,qty\nAnn,n/a\nBob,3\nCy,4\n", {"name": "Ann", "qty": "n/a"}),
        ("land,2023,2024\nPeru,1,2\n", {"land": "Peru", "2023": "1", "2024": "2"}),
    ],
)
def test_a_plain_table_gets_no_warning(caplog, text, first):
    assert ([row for _, row in parse_rows(io.StringIO(text))][:1], caplog.messages) == ([first], [])


@pytest.mark.parametrize("row", ["x" * 2000, '"' + "x\n" * 2000, "," * 200])
def test_a_row_past_the_limit_is_refused_before_it_is_read_whole(monkeypatch, row):
    for name, value in {"LIMIT": 1000, "_SAMPLED": 100, "_CELLS": 100}.items():
        monkeypatch.setattr(files.tables, name, value)
    file = io.StringIO(f"name\n{row}\n")
    with pytest.raises(InputError, match=r"a\.csv, line 2: a row is longer than the limit"):
        list(parse_rows(file, "a.csv", keep_going=True))
    assert file.tell() < 1100
