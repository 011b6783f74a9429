import gzip
import io
import json
import os
import pickle
import subprocess
import sys
import zipfile

import pptx
import pypdf
import pytest
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from pptx.chart.data import CategoryChartData

from scaffold import Document, InputError
from scaffold.document.formats import cache, html
from scaffold.extend import MissingExtra


def pdf(*pages):
    with PdfPages(file := io.BytesIO()) as book:
        for text in pages:
            (figure := Figure()).text(0.1, 0.5, text)
            book.savefig(figure)
    return file.getvalue()


def archive(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as packed:
        for name, text in members.items():
            packed.writestr(name, text)
    return file.getvalue()


def docx(body):
    space = "http://schemas.openxmlformats.org/wordprocessingml/2006/main"
    return archive(
        {"word/document.xml": f'<w:document xmlns:w="{space}"><w:body>{body}</w:body></w:document>'}
    )


@pytest.mark.parametrize(
    ("name", "pack"), [("a.pdf", bytes), ("download", bytes), ("a.pdf.gz", gzip.compress)]
)
def test_a_pdf_has_its_pages_marked(saved, caplog, name, pack):
    document = Document.open(saved(name, pack(pdf("Contents", "", "Revenue was 42"))))
    assert document.read().endswith("[Page 3]\nRevenue was 42\n\n")
    assert [hit.place for hit in document[20:].search("revenue")] == ["page 3"]
    assert "may be scans: 2" in caplog.text
    assert pickle.loads(pickle.dumps(document)) == document


def test_a_word_file_keeps_its_tables(saved):
    def cell(text):
        return f"<w:tc><w:p><w:r><w:t>{text}</w:t></w:r></w:p></w:tc>"

    table = f"<w:tbl><w:tr>{cell('unit_price')}</w:tr><w:tr>{cell('42')}</w:tr></w:tbl>"
    body = f"<w:p><w:r><w:t>Rev</w:t></w:r><w:r><w:t>enue</w:t></w:r></w:p>{table}"
    assert Document.open(saved("a.docx", docx(body))).read() == "Revenue\n\n| unit_price |\n| --- |\n| 42 |\n"


@pytest.mark.parametrize(
    ("page", "text"),
    [
        ("<p>10<sup>2</sup> m", "10^2^ m"),
        ("<table><tr><td>a|b<td>c</table>", "| a\\|b | c |"),
        ("<table><tr><th>a<th>b<tr><td rowspan=2>r<td>1<tr><td>2<tr><td>s<td>3</table>",
         "| r | 1 |\n| r | 2 |\n| s | 3 |"),
        ("<table><tr><td colspan=2>a<td rowspan=3>r<td>b<tr><td>1<td>2<td>3</table>", "| 1 | 2 | r | 3 |"),
        ("<table><tr><td>a<td rowspan=2>r<td rowspan=2>s<tr><td colspan=x>1</table>", "| 1 | r | s |"),
    ],
)  # fmt: skip
def test_numbers_keep_their_values_and_cells_their_columns(saved, page, text):
    assert text in Document.open(saved("a.html", page.encode())).read()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "iso-8859-2"])
def test_a_page_gives_what_a_reader_sees(saved, encoding):
    page = (
        "<meta charset=iso-8859-2><style>p {}</style><script>hidden()</script><h1>Łódź</h1><!-- note -->"
        "<nav>Home</nav><main>R&amp;D<ul><li>one<li>two</ul></main>"
    )
    path = saved("a.html", page.encode(encoding))
    assert Document.open(path).read() == "# Łódź\n\nHome\n\nR&D\n\n* one\n* two\n"
    assert Document.open(path, raw=True, encoding=encoding).read() == page


@pytest.mark.parametrize(
    ("page", "text"),
    [
        ("<font size=2>line<br>" * 3000, "\n".join(["line"] * 3000)),
        ("<div>" * 20_000 + "deep" + "</b>" * 20_000, "deep"),
        ("<h1>Open<p>text</html><p>after", "# Open\n\ntext\n\nafter"),
        ("<table><tr><td><b>a<td><i>b<tr><td><a>1<td>2", "| a | b |\n| --- | --- |\n| 1 | 2 |"),
        ("<table><tr><td><h2>Menu</h2><td><p>one<p>two</table>", "## Menu\n\none\n\ntwo"),
        ("<ol start=3><li><b>x<li value=7>y<ol type=a><li>z</ol></ol>", "3. x\n7. y\n   a. z"),
        ("<del><p>old<p>words</del>", "~~old~~\n\n~~words~~"),
        ("<pre>  a\n b</pre><blockquote>c<br>d", "```\n  a\n b\n```\n\n> c\n> d"),
        ("<input type=checkbox checked>Paid <input value=12>", "☒ Paid 12"),
        ("<span class=a>19</span><span class=b>99</span>", "19 99"),
        ("<math><mfrac><mn>1</mn><msup><mi>x</mi><mn>2</mn></msup></mfrac></math>", r"\frac{1}{x^{2}}"),
    ],
    ids=range(11),
)
def test_a_page_is_read_as_a_browser_shows_it(saved, caplog, page, text):
    assert (Document.open(saved("a.html", page)).read(), caplog.messages) == (text + "\n", [])


def test_hidden_text_is_named_and_the_targets_of_links_can_be_left_out(saved, caplog):
    path = saved("a.html", '<p>See\n<a href="/far">this</a><span style="display: none">0001</span>')
    assert Document.open(path).read() == "See [this](/far)\n"
    assert Document.open(path, links=False).read() == "See this\n"
    assert "'0001' (line 2)" in caplog.text


def test_a_page_past_a_limit_is_named(saved, monkeypatch):
    monkeypatch.setattr("scaffold.document.formats.conversion.LIMIT", 10_000)
    with pytest.raises(InputError, match=r"wide\.html: has more text than the limit"):
        Document.open(saved("wide.html", "<table>" + "<tr><td colspan=999>a" * 99))
    monkeypatch.setattr(html, "TAGS", 10)
    with pytest.raises(InputError, match=r"long\.html: has more than the limit of 10 tags"):
        Document.open(saved("long.html", "<p>a" * 11))


def test_slides_have_their_tables_charts_and_notes(tmp_path, caplog):
    deck = pptx.Presentation()
    first, second, _ = (deck.slides.add_slide(deck.slide_layouts[layout]) for layout in (1, 6, 6))
    first.shapes.title.text, first.placeholders[1].text = "Plan", "Grow\nin Asia"
    first.placeholders[1].text_frame.paragraphs[1].level = 1
    first.notes_slide.notes_text_frame.text = "Say hello"
    table = second.shapes.add_table(2, 2, 0, 0, 9, 9).table
    table.cell(0, 0).text, table.cell(1, 1).text = "a", "2"
    table.cell(0, 0).merge(table.cell(1, 0))
    (data := CategoryChartData(number_format="0%")).categories = ["East"]
    data.add_series("Q1", [0.2])
    second.shapes.add_chart(51, 0, 0, 9, 9, data)
    deck.slides._sldIdLst.insert(
        0, deck.slides._sldIdLst[1]
    )  # the order shown is not that of the parts' names
    deck.save(path := tmp_path / "a.pptx")
    assert Document.open(path).read() == (
        "[Slide 1]\n| a |  |\n| --- | --- |\n| a | 2 |\n\nChart\n\n|  | Q1 |\n| --- | --- |\n| East | 20% |\n\n"
        "[Slide 2]\n# Plan\n\n* Grow\n  * in Asia\n\nNotes: Say hello\n\n[Slide 3]\n(No text.)\n\n"
    )
    assert caplog.messages == [f"{path}: these slides have no text, and may be pictures: 3"]


def test_a_notebook_has_its_text_output_and_no_base64(saved):
    outputs = [
        {"output_type": "stream", "text": ["10%\r", "100%\n"]},
        {"output_type": "display_data", "data": {"image/png": "QUJD" * 99, "text/plain": "<Figure>"}},
        {"output_type": "display_data", "data": {"text/html": "<b>42</b>", "text/plain": "<HTML object>"}},
        {"output_type": "error", "traceback": ["\x1b[31mKeyError\x1b[0m: 'a'"]},
    ]
    cells = [
        {"cell_type": "markdown", "source": ["# Title\n", "![plot](data:image/png;base64,QUJD)"]},
        {"cell_type": "code", "source": "run()", "outputs": outputs},
    ]
    path = saved("a.ipynb", text := json.dumps({"cells": cells}))
    assert Document.open(path).read() == (
        "[Cell 1]\n# Title\n![plot](data:)\n\n[Cell 2]\n```\nrun()\n```\n\n"
        "Output:\n```\n100%\n<Figure> (A picture.)\n42\nKeyError: 'a'\n```\n\n"
    )
    assert Document.open(path, raw=True).read() == text


def test_a_file_is_converted_once_and_warns_each_time(saved, tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("SCAFFOLD_CACHE", str(tmp_path / "cache"))
    calls, read = [], html.read
    monkeypatch.setattr(html, "read", lambda *arguments: calls.append(1) or read(*arguments))
    page = "<p>one<p hidden>two"
    assert Document.open(saved("a.html", page), name="a") == Document.open(saved("b.html", page), name="a")
    assert (len(calls), len(caplog.messages)) == (1, 2) and "b.html" in caplog.messages[1]
    (entry,) = (tmp_path / "cache" / "documents").iterdir()
    entry.write_bytes(entry.read_bytes()[:-2])  # cut short
    assert (Document.open(tmp_path / "a.html").read(), len(calls)) == ("one\n", 2)
    monkeypatch.setattr(cache, "CAPACITY", entry.stat().st_size)
    os.utime(entry, (0, 0))
    assert Document.open(saved("a.html", "<p>new")).read() == "new\n"
    assert not entry.exists() and len(list(entry.parent.iterdir())) == 1


def locked():
    writer = pypdf.PdfWriter(io.BytesIO(pdf("secret")))
    writer.encrypt("password", algorithm="RC4-128")
    writer.write(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize(
    ("name", "make", "message"),
    [
        ("scan.pdf", lambda: pdf(""), "no text: it may be a scan"),
        ("cut.pdf", lambda: pdf("text")[:300], "cannot be read as a PDF"),
        ("locked.pdf", locked, "password"),
        ("cut.docx", lambda: docx("")[:40], "cannot be read as an Office file"),
        ("pictures.docx", lambda: docx(""), "has no text"),
        ("sheet.xlsx", lambda: archive({"xl/workbook.xml": ""}), "cannot be read as a spreadsheet"),
        ("a.zip", lambda: archive({"a.txt": "text"}), "Unpack it"),
        ("cut.ipynb", lambda: '{"cells": 1}', "is not a notebook"),
        ("old.doc", lambda: b"\xd0\xcf\x11\xe0" + bytes(99), "Save it as DOCX"),
        ("app.html", lambda: "<script>draw()</script>", "has no text"),
    ],
)
def test_what_has_no_text_says_why(saved, name, make, message):
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        Document.open(saved(name, make()))


def test_without_the_extra_a_page_is_read_as_it_is_and_a_pdf_is_refused(saved, monkeypatch, caplog):
    content = pdf("text")
    for module in "pypdfium2", "lxml":
        monkeypatch.setitem(sys.modules, module, None)
    for module in "html", "pdf":
        monkeypatch.delitem(sys.modules, f"scaffold.document.formats.{module}", raising=False)
    assert Document.open(saved("a.html", "<p>text")).read() == "<p>text"
    assert "documents extra" in caplog.text
    with pytest.raises(MissingExtra, match="documents"):
        Document.open(saved("a.pdf", content))


def test_tables_and_json_have_rows(saved):
    table = Document.open(
        saved("a.CSV.gz", gzip.compress(("id;name\n" + "007;Zoë\n" * 9000).encode("utf-16")))
    )
    assert (table.kind, table[1:].kind) == ("table", "text")
    assert list(table.rows()) == [{"id": "007", "name": "Zoë"}] * 9000
    assert list(Document.open(saved("a.jsonl", '{"n": 1}\n[2]\n')).rows()) == [{"n": 1}, [2]]


def test_a_folder_keeps_its_paths_and_names_what_it_skips(saved, tmp_path, caplog):
    for name, content in {
        "top/billing/models.py": "x = 1\n",
        "top/auth/models.py": "x = 2",
        "top/auth/report.pdf": pdf("one", "x = 3"),
        "top/logo.png": b"\x89PNG\0",
        "top/late.bin": b"text" * 100 + b"\0",
        "top/.env": "KEY=1",
        "outside.txt": "private",
    }.items():
        saved(name, content)
    (tmp_path / "top/out").symlink_to(tmp_path / "outside.txt")
    (tmp_path / "top/loop").symlink_to(tmp_path / "top")
    os.mkfifo(tmp_path / "top/pipe")
    folder = Document.open(f"{tmp_path}/top/")
    assert (folder.name, folder.kind) == ("top", "folder")
    assert folder.read().startswith("[File auth/models.py]\nx = 2\n\n[File auth/report.pdf]\n[Page 1]\n")
    assert folder.files["billing/models.py"].read() == "x = 1\n"
    places = [hit.place for hit in folder.search("x =")]
    assert places == ["auth/models.py", "auth/report.pdf, page 2", "billing/models.py"]
    assert list(folder.skipped) == [".env", "late.bin", "logo.png", "loop", "out", "pipe"]
    assert "logo.png is not a text file" in caplog.text and "[Skipped: logo.png" in folder.read()
    assert not list(folder.search("private", "KEY=1"))


def test_ignore_files_are_read_as_git_reads_them(saved, tmp_path):
    subprocess.run(["git", "init", "-q", tmp_path], check=True)
    saved(".gitignore", "*.log\r\nbuild/\r\n/src/top.txt\r\n!build/kept.txt\r\n")
    saved(".git/info/exclude", "mine\n")
    saved("src/sub/.gitignore", "!kept.log\n/only\n")
    for folder in "src", "src/sub", "src/sub/deep", "src/build":
        for name in "a.txt", "a.log", "kept.log", "kept.txt", "top.txt", "only", "mine":
            saved(f"{folder}/{name}", "text")
    command = ["git", "-c", "core.excludesFile=", "ls-files", "--others", "--exclude-standard"]
    listed = subprocess.check_output(command, cwd=tmp_path / "src", text=True).split()
    assert set(Document.open(tmp_path / "src").files) == set(listed) - {"sub/.gitignore"}
    assert len(Document.open(tmp_path / "src/build").files) == 7


def test_a_folder_with_nothing_to_read_says_so(saved, tmp_path):
    saved("logo.png", b"\x89PNG\0")
    with pytest.raises(InputError, match=r"no file that can be read: logo\.png"):
        Document.open(tmp_path)
