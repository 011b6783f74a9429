import sys
import zlib

import pytest

from scaffold import Document, InputError

LEFT = [
    "The river rises in the hills and",
    "runs south through three small",
    "towns before it reaches the sea",
    "near the old harbour of the city",
]
RIGHT = [
    "Its banks were settled early, and",
    "the first bridge was built of oak",
    "by monks who also kept a mill",
    "beside the ford for many years",
]
ROWS = [("Entry", "Paid in", "Paid out"), ("Salary", "2100.00", ""), ("Rent", "", "850.00"), ("", "", "3.00")]
TABLE = """| Entry | Paid in | Paid out |
| --- | --- | --- |
| Salary | 2100.00 |  |
| Rent |  | 850.00 |
|  |  | 3.00 |"""


@pytest.fixture
def read(saved):
    def read(content, catalog="", page="", more=()):
        """The text of a PDF of one page. The objects in `more` are numbered from 5."""
        stream = zlib.compress(content.encode("cp1252")) if isinstance(content, str) else content
        font = (
            "/Font << /F << /Type /Font /Subtype /Type1 /BaseFont /Helvetica /Encoding /WinAnsiEncoding >> >>"
        )
        objects = [
            f"<< /Type /Catalog /Pages 2 0 R {catalog} >>",
            "<< /Type /Pages /Kids [3 0 R] /Count 1 >>",
            f"<< /Type /Page /Parent 2 0 R /MediaBox [0 0 612 792] /Contents 4 0 R /Resources << {font} >> {page} >>",
            f"<< /Length {len(stream)} /Filter /FlateDecode >>\nstream\n{stream.decode('latin-1')}\nendstream",
            *more,
        ]
        body = "".join(f"{number} 0 obj\n{text}\nendobj\n" for number, text in enumerate(objects, 1))
        path = saved("a.pdf", f"%PDF-1.7\n{body}trailer\n<< /Root 1 0 R >>\n".encode("latin-1"))
        return Document.open(path).read().removeprefix("[Page 1]\n").strip()

    return read


def at(x, y, text, size=11):
    return f"BT /F {size} Tf {x} {y} Td ({text}) Tj ET\n" if text else ""


def line(x0, y0, x1, y1):
    return f"{x0} {y0} m {x1} {y1} l S\n"


@pytest.mark.parametrize("by_rows", [False, True])
def test_columns_are_read_one_after_the_other_however_they_were_drawn(read, by_rows):
    lines = [(x, 700 - 14 * n, text) for x, side in ((72, LEFT), (320, RIGHT)) for n, text in enumerate(side)]
    lines.sort(key=lambda each: -each[1] if by_rows else 0)
    content = at(200, 740, "A short history of the river", 18) + "".join(at(*each) for each in lines)
    assert read(content).split("\n\n") == [
        "# A short history of the river",
        "\n".join(LEFT),
        "\n".join(RIGHT),
    ]


@pytest.mark.parametrize("drawn", ["by rows", "by columns", "turned", "at the right"])
def test_a_table_keeps_its_empty_cells(read, drawn):
    cells = [(72 + 140 * x, 700 - 20 * y, cell) for y, row in enumerate(ROWS) for x, cell in enumerate(row)]
    if drawn == "at the right":  # the figures do not lie under their names
        cells = [(x + (100 - 6 * len(cell)) * cell[:1].isdigit(), y, cell) for x, y, cell in cells]
    cells.sort(key=lambda cell: cell[0] if drawn == "by columns" else 0)
    content = "0 1 -1 0 750 0 cm\n" * (drawn == "turned") + "".join(at(*cell) for cell in cells)
    assert read(content, page="/Rotate 90" * (drawn == "turned")) == TABLE


def test_a_gap_inside_one_string_parts_cells(read):
    rows = ["(Name of the account) -9000 (Balance)", "(Savings and deposits) -9000 (1200.50)"]
    content = "".join(f"BT /F 11 Tf 72 {700 - 14 * n} Td [{row}] TJ ET\n" for n, row in enumerate(rows))
    assert read(content).endswith("| Savings and deposits | 1200.50 |")


def test_a_table_of_sentences_is_not_taken_for_columns(read):
    rows = [(left.capitalize(), right.capitalize()) for left, right in zip(LEFT, RIGHT, strict=True)]
    content = "".join(at(72, 700 - 14 * n, a) + at(320, 700 - 14 * n, b) for n, (a, b) in enumerate(rows))
    assert f"| {rows[2][0]} | {rows[2][1]} |" in read(content)


def test_drawn_lines_tell_cells_that_wrap_touch_or_are_merged(read):
    grid = "".join(line(x, 712, x, 652) for x in (70, 130, 150, 300))
    grid += "".join(line(130 if y == 667 else 70, y, 300, y) for y in (712, 697, 667, 652))
    cells = [(72, 700, "Area"), (132, 700, "n"), (152, 700, "Note"), (72, 672, "North"), (136, 685, "12")]
    cells += [(152, 685, "34 were sold and"), (152, 672, "none came back"), (152, 655, "closed")]
    rows = read(grid + "".join(at(*cell) for cell in cells)).splitlines()
    assert rows[2:] == ["| North | 12 | 34 were sold and none came back |", "| North |  | closed |"]


@pytest.mark.parametrize(
    ("content", "text"),
    [
        (at(72, 700, "Members: 4,250") + at(150.5, 704.5, "1", 6.5), "Members: 4,250^1^"),
        (
            at(72, 700, "Members: 4,250") + at(72, 686, "in June") + at(150.5, 704.5, "1", 6.5),
            "Members: 4,250^1^\nin June",
        ),
        ("BT /F 11 Tf 72 700 Td (about 10) Tj 4 Ts (3) Tj 0 Ts (, or so) Tj ET", "about 10^3^, or so"),
        ("BT /F 11 Tf 72 700 Td (H) Tj /F 7 Tf -2 Ts (2) Tj /F 11 Tf 0 Ts (O) Tj ET", "H2O"),
    ],
)
def test_a_raised_mark_is_no_digit_of_the_number_before_it(read, content, text):
    assert read(content) == text


def test_paragraphs_are_parted_and_broken_words_mended(read):
    lines = [
        (72, 700, "A settlement is a well-"),
        (72, 686, "known thing. This settle-"),
        (72, 672, "ment is old."),
    ]
    lines += [(90, 658, "It lies by"), (72, 644, "the river."), (72, 616, "The end.")]
    paragraphs = [" ".join(text.split()) for text in read("".join(at(*each) for each in lines)).split("\n\n")]
    assert paragraphs == [
        "A settlement is a well- known thing. This settlement is old.",
        "It lies by the river.",
        "The end.",
    ]


def test_a_forms_values_stand_beside_their_labels(read):
    def field(y, entries):
        return f"<< /Type /Annot /Subtype /Widget /T (f{y}) /Rect [200 {y - 4} 400 {y + 12}] {entries} >>"

    fields = [
        field(700, "/FT /Tx /V (Mira Okafor)"),
        field(680, "/FT /Btn /V /Yes /AS /Yes"),
        field(660, "/FT /Btn /V /Off /AS /Off"),
        field(640, "/FT /Ch /Ff 131072 /Opt [[(de) (Germany)] [(fr) (France)]] /V (fr)"),
        "<< /Type /Annot /Subtype /Text /Rect [0 0 9 9] /Contents (Please check) >>",
    ]
    labels = "".join(at(72, 700 - 20 * n, label) for n, label in enumerate(["Name", "Paid", "Sent", "Land"]))
    refs = "5 0 R 6 0 R 7 0 R 8 0 R"
    text = read(labels, f"/AcroForm << /Fields [{refs}] >>", f"/Annots [{refs} 9 0 R]", fields)
    assert "| Name | Mira Okafor |" in text
    assert text.endswith("| Paid | ☒ |\n| Sent | ☐ |\n| Land | France |\n\nComment: Please check")


def test_a_scan_with_a_stamp_on_it_is_named(read, caplog):
    picture = "q 600 0 0 780 0 0 cm BI /W 1 /H 1 /BPC 8 /CS /G /F /AHx ID 80> EI Q\n"
    assert read(picture + at(72, 30, "Copy 7")) == "Copy 7"
    assert "mostly pictures, and any text in the pictures is not read: 1" in caplog.text


def test_a_stamp_that_only_draws_its_text_is_named(read, caplog):
    stamp = at(0, 0, "PAID")
    drawing = f"<< /Subtype /Form /BBox [0 0 99 20] /Length {len(stamp)} >>\nstream\n{stamp}endstream"
    read(at(72, 700, "Bill"), page="/Annots [<< /Subtype /Stamp /AP << /N 5 0 R >> >>]", more=[drawing])
    assert "draws text, which is not read: 1" in caplog.text


def test_text_that_the_layout_loses_is_named(read, caplog, monkeypatch):
    monkeypatch.setattr("scaffold.document.formats.pdf_layout.lines_of", lambda runs: [])
    read(at(72, 700, "Forgotten words"), page="/Annots [<< /Subtype /Text /Contents (x) >>]")
    assert "'Forgotten words' (page 1)" in caplog.text


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits a process's memory")
def test_a_page_that_would_fill_the_memory_is_refused(read):
    with pytest.raises(InputError, match=r"a\.pdf: .*page 1 .* limit"):
        read(zlib.compress(b"BT /F 9 Tf (ab) Tj ET\n" * 4_000_000, 1))
