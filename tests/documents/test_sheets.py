import json
import subprocess
import sys
from datetime import date, datetime

import openpyxl
import pytest
import xlwt

from scaffold import Document, InputError, Runtime, recursive
from scaffold.bundled import code_agent
from scaffold.files.sheets.number_formats import NumberFormat

HEADER = ["shop", "day", "total", "share"]
FORMATS = ["General", "dd/mm/yyyy", "#,##0.00", "0%"]
VALUES = [["North", date(2024, 3, 1), 1234.5, 0.125], [None, date(2024, 3, 2), None, 1]]
SHOWN = [["North", "01/03/2024", "1,234.50", "13%"], ["North", "02/03/2024", "", "100%"]]


def xlsx(path):
    sheet = (book := openpyxl.Workbook()).active
    sheet.title = "Sales Q1"
    for row, values in enumerate([HEADER, *VALUES], 2):
        for column, value in enumerate(values):
            sheet.cell(row, column + 2, value).number_format = FORMATS[column]
    sheet.merge_cells("B3:B4")
    for values in ["note"], ["a;b"], ["c;d"]:
        (book["Notes"] if "Notes" in book else book.create_sheet("Notes")).append(values)
    (hidden := book.create_sheet("Old")).append(["secret"])
    hidden.sheet_state = "hidden"
    book.save(path)


def xls(path):
    sheet = (book := xlwt.Workbook()).add_sheet("Sales Q1")
    for row, values in enumerate([HEADER, *VALUES], 1):
        for column, value in enumerate(values):
            sheet.write(row, column + 1, value, xlwt.easyxf(num_format_str=FORMATS[column]))
    sheet.merged_ranges.append((2, 3, 1, 1))
    notes, hidden = book.add_sheet("Notes"), book.add_sheet("Old")
    for row, text in enumerate(["note", "a;b", "c;d"]):
        notes.write(row, 0, text)
    hidden.write(0, 0, "secret")
    hidden.visibility = 1
    book.save(path)


def ods_members():
    def cell(text, more=""):
        return f"<table:table-cell {more}><text:p>{text}</text:p></table:table-cell>"

    def table(name, rows, more=""):
        empty = '<table:table-row table:number-rows-repeated="1048000">'
        empty += '<table:table-cell table:number-columns-repeated="16000"/></table:table-row>'
        body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
        return f'<table:table table:name="{name}" {more}>{body}{empty}</table:table>'

    sales = [
        "".join(map(cell, HEADER)),
        cell("North", 'table:number-rows-spanned="2"') + cell("01/03/2024", 'office:date-value="2024-03-01"')
        + cell("1,234.50", 'office:value="1234.5"') + cell("13%", 'office:value="0.125"'),
        "<table:covered-table-cell/>" + cell("02/03/2024", 'office:date-value="2024-03-02"')
        + "<table:table-cell/>" + cell("100%", 'office:value="1"'),
    ]  # fmt: skip
    spaces = " ".join(
        f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"'
        for n in ("office", "table", "text", "style")
    )
    style = '<style:style style:name="h"><style:table-properties table:display="false"/></style:style>'
    tables = table("Sales Q1", sales) + table("Notes", map(cell, ["note", "a;b", "c;d"]))
    tables += table("Old", [cell("secret")], 'table:style-name="h"')
    content = f"<office:document-content {spaces}>{style}{tables}</office:document-content>"
    return {"mimetype": "application/vnd.oasis.opendocument.spreadsheet", "content.xml": content}


@pytest.fixture(params=["xlsx", "xls", "ods"])
def book(request, saved):
    path = saved(f"book.{request.param}", ods_members())
    {"xlsx": xlsx, "xls": xls, "ods": str}[request.param](path)
    return path


def test_each_sheet_is_a_table_as_shown(book, caplog):
    document = Document.open(book)
    assert document.read() == (
        '[Sheet Sales Q1]\nshop,day,total,share\nNorth,01/03/2024,"1,234.50",13%\nNorth,02/03/2024,,100%\n\n'
        "[Sheet Notes]\nnote\na;b\nc;d\n\n"
    )
    assert [list(row.values()) for row in document.rows()] == SHOWN
    notes = document.sheets["Notes"]
    assert (document.kind, notes.kind, notes[1:].kind, notes.place(0)) == (
        "table",
        "table",
        "text",
        "sheet Notes",
    )
    assert list(notes.rows()) == [{"note": "a;b"}, {"note": "c;d"}]
    assert "hidden sheet 'Old' is left out" in caplog.text and "only its first sheet" in caplog.text


@recursive
async def sale(shop: str, day: date, total: float | None, share: str):
    return shop, day.isoformat(), total, share


@recursive
async def noted(note):
    return note


def test_a_job_takes_values_for_numbers_and_dates_and_the_shown_text_for_text(book, tmp_path, caplog):
    runtime = Runtime(journal=tmp_path / "runs.db")
    expected = [("North", "2024-03-01", 1234.5, "13%"), ("North", "2024-03-02", None, "100%")]
    assert [row.value for row in runtime.map(sale, book)] == expected
    assert f"{book.name}#Notes" in caplog.text
    assert [row.value for row in runtime.map(noted, f"{book}#Notes")] == ["a;b", "c;d"]
    with pytest.raises(InputError, match=r"has no sheet 'notes'\. It has 'Sales Q1', 'Notes'"):
        list(runtime.map(noted, f"{book}#notes"))


def test_eval_scores_a_sheet(saved, tmp_path):
    xlsx(tmp_path / "book.xlsx")
    saved("guess.py", "async def guess(shop: str, day: str, total: str):\n    return '100%'\n")
    command = "-m scaffold eval guess.py:guess book.xlsx --expected share --score exact -o scores.json"
    subprocess.run([sys.executable, *command.split()], cwd=tmp_path, check=True, capture_output=True)
    assert json.loads((tmp_path / "scores.json").read_text())["score"] == 0.5


async def test_the_code_agent_gets_each_sheets_rows(tmp_path):
    xlsx(path := tmp_path / "book.xlsx")
    book = Document.open(path)
    runtime = Runtime(lambda _: "```python\ndone([book['Sales Q1'][0]['total'], notes[1]])\n```")
    result = await runtime.run(code_agent(output=list), "Go", book=book, notes=book.sheets["Notes"])
    assert result.value == ["1,234.50", {"note": "c;d"}]


def test_what_a_sheet_does_not_show_or_has_not_saved_is_named(tmp_path, caplog):
    sheet = (book := openpyxl.Workbook()).active
    book.epoch = datetime(1904, 1, 1)
    sheet.append([date(2024, 3, 1), True, "=1+1", 0.1 + 0.2, "#DIV/0!"])
    sheet["A1"].comment = openpyxl.comments.Comment("roughly", "me")
    sheet.column_dimensions["B"].hidden = True
    book.save(path := tmp_path / "a.xlsx")
    assert Document.open(path).read() == "[Sheet Sheet]\n2024-03-01,TRUE,,0.3,#DIV/0!\n\n"
    for warning in "cell C1: is empty, since its formula", "cell B1: is hidden", "on A1 is left out":
        assert warning in caplog.text


def test_a_small_file_cannot_ask_for_a_huge_table(saved):
    members = ods_members()
    members["content.xml"] = members["content.xml"].replace(
        '16000"/>', '16000"><text:p>' + "x" * 999 + "</text:p></table:table-cell>"
    )
    with pytest.raises(InputError, match=r"a\.ods: has more than the limit"):
        Document.open(saved("a.ods", members))


@pytest.mark.parametrize(
    ("code", "value", "shown"),
    [
        ("General", 1234567.891, "1234567.891"),
        ("0.00", 2.675, "2.68"),
        ("0.00", -0.001, "0.00"),
        ("0.0#", 3, "3.0"),
        ("00000", 501, "00501"),
        ("000-00-0000", 1234567, "001-23-4567"),
        ('"$"#,##0.00;[Red]("$"#,##0.00)', -1234.567, "($1,234.57)"),
        (r"#,##0.00\ [$€-407]", -1234.5, "-1,234.50 €"),
        ('_("$"* #,##0_);_("$"* (#,##0);_("$"* "-"??_);_(@_)', 0, "$-"),
        ('0.0,,"M"', 1234567, "1.2M"),
        ('[>=1000]0.0,"k";0', 999, "999"),
        ("0.00E+00", 99.9996, "1.00E+02"),
        ("##0.0E+0", 0.00004, "40.0E-6"),
        ("# ??/??", 2.675, "2 27/40"),
        ("# ?/8", 0.5, "4/8"),
        ("dddd, mmmm d, yyyy", 45352, "Friday, March 1, 2024"),
        ("m/d/yy h:mm AM/PM", 45352.75, "3/1/24 6:00 PM"),
        ("[h]:mm:ss", 1.5, "36:00:00"),
        ("mm:ss.00", 61.25 / 86400, "01:01.25"),
        ("yyyy-mm-dd", 1e12, "1000000000000"),
    ],
)
def test_number_formats(code, value, shown):
    assert (NumberFormat(code).show(value), NumberFormat(code).doubt) == (shown, "")


def test_an_unknown_format_gives_the_plain_date_and_says_so():
    era = NumberFormat('[$-411]ggge"年"m"月"d"日"')
    assert era.show(45352) == "2024-03-01" and "not fully known" in era.doubt
