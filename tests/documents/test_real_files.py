"""Other projects' sample files. Each text here was compared with the rendered page or the file's XML."""

import pytest

from scaffold import Document


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("google-doc-document.pdf", "| 273.879.750^1^ | 83,190,556^2^ | 8,935,112^3^ | 67,413,000 | 453 |"),
        ("libreoffice-form.pdf", "First Name | Alice"),
        ("multicolumn.pdf", "Donec nonummy\n\npellentesque ante."),
        ("SPARSE-2024-INV-1234_borderless_table.pdf", "|  | B-07 |  | 289 | -23 |  |"),
        ("equations.docx", r"\frac{(1)(550×10^{-6} mm)}{2.5 mm}"),
        ("endnotes.docx", "[^i]: A tachyon walks into a bar."),
        ("strikethrough.docx", "~~Today's Special: Salmon~~ Sold out"),
        ("text-box.docx", "Datum plane"),
        ("test.docx", "| 7 | 8 | 9 | 10 | 11 | 12 |"),
        ("test.xlsx", "ColA,ColB,ColC,ColD\n1,2,3,4"),
        ("test_notebook.ipynb", "print(42)\n```\n\nOutput:\n```\n42"),
        ("test_mskanji.csv", "髙橋淳,35,名古屋"),
        ("test_wikipedia.html", "| Founders | * Bill Gates * Paul Allen |"),
    ],
)
def test_a_real_file(data, caplog, name, text):
    assert text in Document.open(data / "documents" / name, links=False).read().replace("\xa0", " ")
    assert bool(caplog.messages) == name.endswith((".csv", ".html"))  # a guessed encoding, and hidden text
