import gzip
import io
import os
import pickle
import subprocess
import sys
import zipfile

import pypdf
import pytest
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

from scaffold import Document, InputError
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


@pytest.fixture
def saved(tmp_path):
    def saved(name, content):
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return saved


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
        ("cut.docx", lambda: docx("")[:40], "cannot be read as a Word file"),
        ("pictures.docx", lambda: docx(""), "has no text"),
        ("sheet.xlsx", lambda: archive({"xl/workbook.xml": ""}), "Save the sheet as CSV"),
        ("old.doc", lambda: b"\xd0\xcf\x11\xe0" + bytes(99), "Save it as DOCX"),
        ("app.html", lambda: "<script>draw()</script>", "has no text"),
    ],
)
def test_what_has_no_text_says_why(saved, name, make, message):
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        Document.open(saved(name, make()))


def test_without_the_extra_a_page_is_read_as_it_is_and_a_pdf_is_refused(saved, monkeypatch, caplog):
    content = pdf("text")
    for module in "pypdf", "markdownify":
        monkeypatch.setitem(sys.modules, module, None)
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
