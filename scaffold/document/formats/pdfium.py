"""A program that reads a PDF with PDFium, and writes each page's runs of text with their positions.

It has a process to itself. PDFium is not safe among threads, and ends its process when memory runs out, as a
small file can arrange. To start quickly, this imports nothing of ours.

It writes a marshalled `(runs, rules, doubts, comments)` for each page, or a string if the file cannot be read.
"""

from __future__ import annotations

import ctypes
import marshal
import math
import os
import re
import signal
import struct
import sys
from bisect import bisect
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from operator import itemgetter
from typing import Any

import pypdfium2_raw as pdfium  # type: ignore[import-untyped]

MEMORY = 900 * 10**6
SECONDS = 30
"""Of CPU time for one page."""

Run = tuple[str, float, float, float, float, bool, int]
"""Text, left, right, baseline (downwards), size, whether a gap comes before it, and its angle in degrees."""

Stroke = tuple[float, float, float, float]
"""The two ends of a line."""

_OBJECTS = 5000  # on a page, that are searched for lines
_CHARACTERS = 10**6  # on a page
_HELD = 2**26  # bytes of the file that PDFium may read before it is made to forget them
_GAP, _NARROW_GAP = 0.9, 0.5  # in units of the font's size
_WORD = re.compile(r"[^\s\ufffe\x02]+[\ufffe\x02]?")  # the two stand for a hyphen that ends a line
_LINE = re.compile(r"\S(?:[^\r\n\ufffe\x02]*\S)?")
_PLAIN = re.compile(r"[A-Za-z'’-]+[\ufffe\x02]?|.")
_SHOWS_TEXT = re.compile(r"(?:[^\s(]\s?\)|\w>)[-\d.\s\]]{0,20}T[Jj]")  # in the drawing of an annotation
_ERRORS = {
    4: "is locked with a password. Save a copy without one",
    5: "is locked in a way that we cannot open",
}

_box, _matrix = pdfium.FS_RECTF(), pdfium.FS_MATRIX()
_x, _y = ctypes.c_double(), ctypes.c_double()
_edges = struct.Struct("4f").unpack


def pages(path: str) -> Iterator[Any]:
    first = count = 0
    while first < count or not first:
        if not (document := pdfium.FPDF_LoadDocument(os.fsencode(path), None)):
            yield _ERRORS.get(
                pdfium.FPDF_GetLastError(), "cannot be read as a PDF: it is damaged or cut short"
            )
            return
        count, kind = pdfium.FPDF_GetPageCount(document), pdfium.FPDF_GetFormType(document)
        callbacks = pdfium.FPDF_FORMFILLINFO(version=1)
        form = pdfium.FPDFDOC_InitFormFillEnvironment(document, callbacks) if kind else None
        doubts = ["dynamic"] * (kind == pdfium.FORMTYPE_XFA_FULL)
        doubts += ["attached"] * (pdfium.FPDFDoc_GetAttachmentCount(document) > 0)
        stop = first + max(count * _HELD // os.path.getsize(path), 1)
        for number in range(first, min(stop, count)):
            if hasattr(signal, "setitimer"):
                signal.setitimer(signal.ITIMER_PROF, SECONDS)
            if page := pdfium.FPDF_LoadPage(document, number):
                yield _page(page, form, doubts if number == 0 else [])
                pdfium.FPDF_ClosePage(page)
            else:
                yield [], [], ["damaged"], []
        pdfium.FPDFDOC_ExitFormFillEnvironment(form)
        pdfium.FPDF_CloseDocument(document)
        first = stop


def _page(page: Any, form: Any, doubts: list[str]) -> tuple[object, ...]:
    letters = pdfium.FPDFText_LoadPage(page)
    text = _text(letters)
    strokes, is_drawn = _drawing(page)
    walls = sorted((x0, min(y0, y1), max(y0, y1)) for x0, y0, x1, y1 in strokes if x0 == x1)
    runs = _runs(letters, text, walls, doubts)
    pdfium.FPDFText_ClosePage(letters)
    if runs and len(text) < 500 and is_drawn:
        doubts.append("picture")
    angles: Counter[int] = Counter()
    for run in runs:
        angles[run[-1]] += len(run[0])
    angle = max(angles, key=angles.__getitem__, default=0)
    comments = []
    for index in range(pdfium.FPDFPage_GetAnnotCount(page)):
        note = pdfium.FPDFPage_GetAnnot(page, index)
        kind = pdfium.FPDFAnnot_GetSubtype(note)
        if kind not in (pdfium.FPDF_ANNOT_LINK, pdfium.FPDF_ANNOT_POPUP) and not (
            pdfium.FPDFAnnot_GetFlags(note) & pdfium.FPDF_ANNOT_FLAG_HIDDEN
        ):
            contents = _string(pdfium.FPDFAnnot_GetStringValue, note, b"Contents")
            if kind in (pdfium.FPDF_ANNOT_WIDGET, pdfium.FPDF_ANNOT_FREETEXT):
                value = _value(note, form) if kind == pdfium.FPDF_ANNOT_WIDGET else contents
                runs += _placed(contents := value, note, angle)
            elif contents:
                comments.append(contents)
            if kind == pdfium.FPDF_ANNOT_FILEATTACHMENT:
                doubts.append("attached")
            elif not contents and _SHOWS_TEXT.search(_string(pdfium.FPDFAnnot_GetAP, note, 0)):
                doubts.append("stamp")
        pdfium.FPDFPage_CloseAnnot(note)
    return runs, [_rule(*stroke, angle) for stroke in strokes], doubts, comments


def _text(letters: Any) -> str:
    """With one character for each of PDFium's."""
    if (count := pdfium.FPDFText_CountChars(letters)) > _CHARACTERS:
        raise MemoryError
    buffer = (ctypes.c_ushort * (2 << count.bit_length()))()
    length = pdfium.FPDFText_GetText(letters, 0, count, buffer) - 1
    text = bytes(buffer)[: 2 * max(length, 0)].decode("utf-16-le", "surrogatepass")
    if len(text) == length == count:
        return text
    return "".join(
        chr(min(pdfium.FPDFText_GetUnicode(letters, at), 0x10FFFF) or 0xFFFD) for at in range(count)
    )


def _runs(letters: Any, text: str, walls: list[tuple[float, float, float]], doubts: list[str]) -> list[Run]:
    """Stretches of a line, in one size and without a wide gap or an upright line (one of `walls`).

    A call for each character would triple the time. So only the two ends of a word are measured, unless they
    differ or the word is one that may hide a raised mark.
    """
    runs: list[Run] = []
    measure, box, edges, is_plain = pdfium.FPDFText_GetLooseCharBox, _box, _edges, _PLAIN.fullmatch
    first = stop = angle = 0  # of the open run
    left = right = baseline = size = 0.0
    band, apart = None, True
    spaces = [at for tenth in range(10) if (at := text.find(" ", len(text) * tenth // 10)) > 0]
    has_spaces = 2 * sum(pdfium.FPDFText_IsGenerated(letters, at) for at in spaces) <= len(spaces)

    def close() -> None:
        if stop > first:
            runs.append((text[first:stop], left, right, baseline, size, apart, angle))
            if "unmapped" not in doubts and pdfium.FPDFText_HasUnicodeMapError(letters, first) == 1:
                doubts.append("unmapped")

    def is_walled(x: float) -> bool:
        between = walls[bisect(walls, (right - 1,)) : bisect(walls, (x + 1,))]
        return not angle and any(low < -baseline < high for _, low, high in between)

    for start, end, line in _spans(letters, text, by_words=bool(walls)):
        if line:
            x0, top, x1, bottom = x2, last_top, x3, last_bottom = line
        else:
            measure(letters, start, box)
            x0, top, x1, bottom = edges(box)
            measure(letters, end - 1, box)
            x2, last_top, x3, last_bottom = edges(box)
        is_even = top == last_top and bottom == last_bottom and not angle
        if line or (
            is_even
            and (is_plain(text, start, end) or pdfium.FPDFText_CountRects(letters, start, end - start) < 2)
        ):
            is_next = band == (top, bottom) and 0 <= x0 - right < _NARROW_GAP * size and x3 >= x1
            if is_next and not (walls and is_walled(x0)):
                stop, right = end, x3
                continue
            pieces: list[Any] = [(start, end, min(x0, x2), top, max(x1, x3), bottom)]
        else:
            pieces = [(at, at + 1, *edges(box)) for at in range(start, end) if measure(letters, at, box)]
        for start, end, x0, top, x1, bottom in pieces:
            own = (baseline, size, angle) if band == (top, bottom) and not angle else _style(letters, start)
            band = top, bottom
            if own[2]:
                x0, x1 = _along(x0, top, x1, bottom, own[2])
            gap = max(x0 - right, left - x1) / max(size, own[1])
            # Where a file writes its own spaces, a gap without one parts two cells.
            is_apart = gap > _GAP or (
                gap > _NARROW_GAP
                and has_spaces
                and (start - stop > 1 or bool(pdfium.FPDFText_IsGenerated(letters, stop)))
            )
            is_apart = is_apart or bool(walls and start > stop and is_walled(x0))
            is_level = abs(own[0] - baseline) < 0.12 * size and abs(own[1] - size) < 0.08 * size
            if is_level and own[2] == angle and not is_apart:
                stop, left, right = end, min(left, x0), max(right, x1)
            else:
                close()
                first, stop, left, right, apart = start, end, x0, x1, is_apart
                baseline, size, angle = own
    close()
    return runs


def _spans(letters: Any, text: str, by_words: bool) -> Iterator[tuple[int, int, tuple[float, ...]]]:
    """The range of each word. A line that is no wider than its characters has no gap, and comes whole with its box."""
    widths: dict[tuple[bytes, float], dict[str, float]] = defaultdict(dict)  # for each font and height
    for line in _LINE.finditer(text):
        (start, end), characters = line.span(), line[0]
        if not by_words and end - start > 20 and pdfium.FPDFText_CountRects(letters, start, end - start) == 1:
            font = pdfium.FPDFTextObj_GetFont(pdfium.FPDFText_GetTextObject(letters, start))
            pdfium.FPDFText_GetLooseCharBox(letters, start, _box)
            left, top, _, bottom = _edges(_box)
            known = widths[bytes(font), round(top - bottom, 2)]
            try:
                width = sum(itemgetter(*characters)(known))
            except KeyError:
                for character in set(characters).difference(known):
                    pdfium.FPDFText_GetLooseCharBox(letters, text.index(character, start), _box)
                    known[character] = _box.right - _box.left
                width = sum(itemgetter(*characters)(known))
            pdfium.FPDFText_GetLooseCharBox(letters, end - 1, _box)
            if -1 < (_box.right - left - width) / (top - bottom or 1) < 0.2 and "  " not in characters:
                yield start, end, (left, top, _box.right, bottom)
                continue
        for word in _WORD.finditer(text, start, end):
            yield word.start(), word.end(), ()


def _style(letters: Any, at: int) -> tuple[float, float, int]:
    """The baseline, the size and the angle of a character."""
    pdfium.FPDFText_GetMatrix(letters, at, _matrix)
    pdfium.FPDFText_GetCharOrigin(letters, at, _x, _y)
    a, b, c, d = _matrix.a, _matrix.b, _matrix.c, _matrix.d
    size = pdfium.FPDFText_GetFontSize(letters, at) * abs(a * d - b * c) / (math.hypot(a, b) or 1)
    if not b and a > 0 and 1.5 < size < 1000:
        return -_y.value, size, 0
    angle = round(math.degrees(math.atan2(b, a) + math.pi * (size < 0)) / 15) * 15 % 360
    if not 1.5 < abs(size) < 1000:  # as in a font of Type 3, which has a scale of its own
        pdfium.FPDFText_GetLooseCharBox(letters, at, _box)
        size = max(_box.top - _box.bottom, 1.0)
    return _across(_x.value, _y.value, angle), abs(size), angle


def _across(x: float, y: float, angle: int) -> float:
    return x * math.sin(math.radians(angle)) - y * math.cos(math.radians(angle)) if angle else -y


def _along(left: float, top: float, right: float, bottom: float, angle: int) -> tuple[float, float]:
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    corners = [x * cos + y * sin for x in (left, right) for y in (top, bottom)]
    return min(corners), max(corners)


def _value(field: Any, form: Any) -> str:
    """What a form's field shows. A field that the form does not list still has its own entries."""
    kind = pdfium.FPDFAnnot_GetFormFieldType(form, field) if form else -1
    state = _string(pdfium.FPDFAnnot_GetStringValue, field, b"AS")
    if kind == pdfium.FPDF_FORMFIELD_PUSHBUTTON:
        return ""
    if state or kind in (pdfium.FPDF_FORMFIELD_CHECKBOX, pdfium.FPDF_FORMFIELD_RADIOBUTTON):
        state = state or _string(pdfium.FPDFAnnot_GetStringValue, field, b"V")
        return "☐" if state in ("", "Off") else "☒"
    if kind < 0:
        return _string(pdfium.FPDFAnnot_GetStringValue, field, b"V")
    if kind == pdfium.FPDF_FORMFIELD_TEXTFIELD and pdfium.FPDFAnnot_GetFormFieldFlags(form, field) & 1 << 13:
        return ""  # a password
    chosen = [
        _string(pdfium.FPDFAnnot_GetOptionLabel, form, field, index)
        for index in range(pdfium.FPDFAnnot_GetOptionCount(form, field))
        if pdfium.FPDFAnnot_IsOptionSelected(form, field, index)
    ]
    return ", ".join(chosen) or _string(pdfium.FPDFAnnot_GetFormFieldValue, form, field)


def _placed(value: str, note: Any, angle: int) -> list[Run]:
    """A run in the note's box, so that it is read beside its label."""
    if not value or not pdfium.FPDFAnnot_GetRect(note, _box):
        return []
    x0, top, x1, bottom = _edges(_box)
    left, right = _along(x0, top, x1, bottom, angle)
    high, low = sorted([_across(x0, top, angle), _across(x1, bottom, angle)])
    baseline = min((high + low) / 2 + 3.5, high + 16)
    return [(f" {value} ", left, min(right, left + 6 * len(value) + 6), baseline, 10.0, True, angle)]


def _string(get: Callable[..., int], *arguments: object) -> str:
    size = get(*arguments, None, 0)
    get(*arguments, buffer := (ctypes.c_ushort * (size // 2 + 1))(), size)
    return " ".join(bytes(buffer).decode("utf-16-le", "replace").replace("\0", "").split())


def _drawing(page: Any) -> tuple[list[Stroke], bool]:
    """The level and upright lines. And whether the page is mostly pictures, or text that was saved as outlines."""
    strokes: list[Stroke] = []
    x0, y0, x1, y1 = (ctypes.c_float() for _ in range(4))
    area = curves = 0.0
    for index in range(min(pdfium.FPDFPage_CountObjects(page), _OBJECTS)):
        kind = pdfium.FPDFPageObj_GetType(item := pdfium.FPDFPage_GetObject(page, index))
        if kind == pdfium.FPDF_PAGEOBJ_TEXT or not pdfium.FPDFPageObj_GetBounds(item, x0, y0, x1, y1):
            continue
        left, bottom, right, top = x0.value, y0.value, x1.value, y1.value
        if kind == pdfium.FPDF_PAGEOBJ_IMAGE:
            area += (right - left) * (top - bottom)
        elif kind == pdfium.FPDF_PAGEOBJ_PATH:
            pdfium.FPDFPath_GetDrawMode(item, ctypes.c_int(), is_stroked := ctypes.c_int())
            count = pdfium.FPDFPath_CountSegments(item)
            if is_stroked and count < 500 and len(strokes) < _OBJECTS:
                strokes += _strokes(item, count)
            elif count > 8:
                curves += count
            elif right - left < 3 < top - bottom:  # a thin filled box
                strokes.append(((left + right) / 2, bottom, (left + right) / 2, top))
            elif top - bottom < 3 < right - left:
                strokes.append((left, (top + bottom) / 2, right, (top + bottom) / 2))
    whole = pdfium.FPDF_GetPageWidthF(page) * pdfium.FPDF_GetPageHeightF(page)
    return strokes, bool(curves > 3000 or 2 * area > whole)


def _strokes(path: Any, count: int) -> Iterator[Stroke]:
    pdfium.FPDFPageObj_GetMatrix(path, m := _matrix)
    x, y, last = ctypes.c_float(), ctypes.c_float(), (0.0, 0.0)
    for index in range(count):
        pdfium.FPDFPathSegment_GetPoint(segment := pdfium.FPDFPath_GetPathSegment(path, index), x, y)
        point = round(m.a * x.value + m.c * y.value + m.e, 1), round(m.b * x.value + m.d * y.value + m.f, 1)
        is_straight = (point[0] == last[0]) != (point[1] == last[1])
        if is_straight and pdfium.FPDFPathSegment_GetType(segment) == pdfium.FPDF_SEGMENT_LINETO:
            yield *last, *point
        last = point


def _rule(x0: float, y0: float, x1: float, y1: float, angle: int) -> tuple[bool, float, float, float]:
    """A line as the page's text sees it: whether it runs across, where it lies, and its two ends."""
    left, right = _along(x0, y0, x1, y1, angle)
    top, bottom = sorted([_across(x0, y0, angle), _across(x1, y1, angle)])
    return (True, top, left, right) if right - left > bottom - top else (False, left, top, bottom)


def main(path: str) -> None:
    with suppress(
        ImportError, ValueError, OSError
    ):  # Windows has no such limits, and ours may be lower already
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
    pdfium.FPDF_InitLibrary()
    for record in pages(path):
        data = marshal.dumps(record)
        sys.stdout.buffer.write(len(data).to_bytes(4) + data)
        sys.stdout.buffer.flush()  # so that a failure is laid to the right page


if __name__ == "__main__":
    main(sys.argv[1])
