"""The CPU time and memory of opening each format, at a usual size and at ten times that.

    python benchmarks/documents.py [FORMAT ...]

Each file is made here and opened twice in a process of its own: once to convert it, and once from the cache.
"""

from __future__ import annotations

import json
import os
import random
import subprocess
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

WORDS = "the of a in and with report annual revenue growth customer market product region 2024 4,250".split()  # noqa: SIM905
RELATIONSHIPS = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
OPEN = """
import os, resource, sys
from scaffold import Document
seconds = []
for _ in range(2):
    before = sum(os.times()[:4])
    Document.open(sys.argv[1])
    seconds.append(sum(os.times()[:4]) - before)
peak = sum(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
print(f"{seconds[0]:.2f} s | {peak / 1024:.0f} MB | {seconds[1]:.2f} s |")
"""


def lines(count: int) -> Iterator[str]:
    rng = random.Random(count)
    return (" ".join(rng.choices(WORDS, k=13)) for _ in range(count))


def pdf(path: Path, pages: int) -> None:
    kids, text = " ".join(f"{4 + 2 * n} 0 R" for n in range(pages)), lines(45 * pages)
    objects = [
        b"<< /Type /Catalog /Pages 2 0 R >>",
        f"<< /Type /Pages /Kids [{kids}] /Count {pages} /MediaBox [0 0 595 842] >>".encode(),
        b"<< /Type /Font /Subtype /Type1 /BaseFont /Helvetica >>",
    ]
    for n in range(pages):
        drawn = "".join(f"BT /F 11 Tf 60 {790 - 16 * row} Td ({next(text)}) Tj ET\n" for row in range(45))
        stream = zlib.compress(drawn.encode())
        objects += [
            b"<< /Type /Page /Parent 2 0 R /Contents %d 0 R /Resources << /Font << /F 3 0 R >> >> >>"
            % (5 + 2 * n),
            b"<< /Length %d /Filter /FlateDecode >>\nstream\n%s\nendstream" % (len(stream), stream),
        ]
    with path.open("wb") as file:
        file.write(b"%PDF-1.7\n")
        table = []
        for number, body in enumerate(objects, 1):
            table.append(b"%010d 00000 n \n" % file.tell())
            file.write(b"%d 0 obj\n%s\nendobj\n" % (number, body))
        start, size = file.tell(), len(objects) + 1
        file.write(b"xref\n0 %d\n0000000000 65535 f \n%s" % (size, b"".join(table)))
        file.write(b"trailer\n<< /Size %d /Root 1 0 R >>\nstartxref\n%d\n%%%%EOF\n" % (size, start))


def pack(path: Path, parts: dict[str, str]) -> None:
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in parts.items():
            archive.writestr(name, text)


def related(targets: list[str]) -> str:
    entries = "".join(f'<Relationship Id="r{n}" Target="{target}"/>' for n, target in enumerate(targets))
    return f"<Relationships>{entries}</Relationships>"


def docx(path: Path, paragraphs: int) -> None:
    body = "".join(f"<w:p><w:r><w:t>{line}</w:t></w:r></w:p>" for line in lines(paragraphs))
    space = "http://schemas.openxmlformats.org/wordprocessingml/2006/main"
    pack(path, {"word/document.xml": f'<w:document xmlns:w="{space}"><w:body>{body}</w:body></w:document>'})


def pptx(path: Path, slides: int) -> None:
    text = lines(8 * slides)
    parts = {
        f"ppt/slides/{n}.xml": "<sld><sp><txBody>{}</txBody></sp></sld>".format(
            "".join(f"<p><r><t>{next(text)}</t></r></p>" for _ in range(8))
        )
        for n in range(slides)
    }
    ids = "".join(f'<sldId r:id="r{n}"/>' for n in range(slides))
    parts["ppt/_rels/presentation.xml.rels"] = related([f"/{name}" for name in parts])
    pack(
        path,
        {"ppt/presentation.xml": f'<presentation xmlns:r="{RELATIONSHIPS}">{ids}</presentation>', **parts},
    )


def table(rows: int, row: str, cell: str) -> str:
    return "".join(row.format("".join(cell.format(n * k) for k in range(1, 9))) for n in range(rows))


def xlsx(path: Path, rows: int) -> None:
    space = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
    data = table(rows, "<row>{}</row>", "<c><v>{}</v></c>")
    parts = {
        "xl/workbook.xml": f'<workbook xmlns:r="{RELATIONSHIPS}"><sheet name="a" r:id="r0"/></workbook>',
        "xl/_rels/workbook.xml.rels": related(["a.xml"]),
        "xl/a.xml": f"<worksheet {space}><sheetData>{data}</sheetData></worksheet>",
    }
    pack(path, parts)


def xls(path: Path, rows: int) -> None:
    import xlwt  # type: ignore[import-untyped]

    sheet = (book := xlwt.Workbook()).add_sheet("a")
    for n in range(rows):
        for k in range(8):
            sheet.write(n, k, n * (k + 1))
    book.save(path)


def ods(path: Path, rows: int) -> None:
    spaces = " ".join(f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("table", "text"))
    cell = "<table:table-cell><text:p>{}</text:p></table:table-cell>"
    data = table(rows, "<table:table-row>{}</table:table-row>", cell)
    content = f'<body {spaces}><table:table table:name="a">{data}</table:table></body>'
    pack(path, {"mimetype": "application/vnd.oasis.opendocument.spreadsheet", "content.xml": content})


def html(path: Path, rows: int) -> None:
    path.write_text(f"<table>{table(rows, '<tr>{}</tr>', '<td>{}</td>')}</table>")


def ipynb(path: Path, cells: int) -> None:
    outputs = [{"output_type": "stream", "text": "\n".join(lines(10))}]
    path.write_text(
        json.dumps({"cells": [{"cell_type": "code", "source": "run()", "outputs": outputs}] * cells})
    )


FORMATS: list[tuple[Callable[[Path, int], None], int, str]] = [
    (pdf, 100, "pages"),
    (docx, 5_000, "paragraphs"),
    (pptx, 200, "slides"),
    (xlsx, 5_000, "rows"),
    (xls, 5_000, "rows"),
    (ods, 5_000, "rows"),
    (html, 5_000, "rows"),
    (ipynb, 1_000, "cells"),
]

if __name__ == "__main__":
    for make, usual, unit in FORMATS:
        for size in (usual, 10 * usual) if make.__name__ in (sys.argv[1:] or [make.__name__]) else ():
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, f"file.{make.__name__}")
                with ProcessPoolExecutor(
                    1
                ) as pool:  # or the reader would inherit this process's peak of memory
                    pool.submit(make, path, size).result()
                print(f"| {make.__name__.upper()} | {size:,} {unit} | ", end="", flush=True)
                env = {**os.environ, "SCAFFOLD_CACHE": folder}
                subprocess.run([sys.executable, "-c", OPEN, path], env=env, check=True)
