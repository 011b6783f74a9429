"""Answering from the whole text: a frame reads each part, and code or further frames merge what they found."""

from __future__ import annotations

import logging
import re
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator, Sequence

import anyio.to_thread

from ... import Document, current_frame, gather
from ...chat import cut_longest
from ...document.terms import search_terms
from ..guards import plain
from .answers import Finding
from .excerpts import Excerpt, cite, support
from .reading import CUT_SHORT, Reading

ReadPart = Callable[..., Awaitable[Finding]]

_AT_ONCE = 8  # parts
_ARTICLE = re.compile(r"^(?:the|an?) ")
_LINE_END = re.compile("\n")
_BULLET = re.compile(r"^\s*(?:[-*•]|\d+[.)])\s+")
_LABEL = re.compile(r"^\W*(\d+)\W*[:.)] *(.+)", re.MULTILINE)


async def read_all(reading: Reading, kind: str, asked: str, child: ReadPart) -> Finding:
    """Put `asked` to every part, in a request of this kind. `child` is `read_part` as a scaffold."""
    if reading.reader.caveat and kind != "answer":
        logging.getLogger("scaffold").warning(reading.reader.caveat)
    request = "list" if kind == "count" else kind
    room = Reading(asked, reading.scope).room(request)
    # Counting the tokens of a long text takes seconds.
    parts = await anyio.to_thread.run_sync(list, _parts(reading, room // 2 if kind == "tally" else room))
    frame, done = current_frame(), 0

    async def read(part: Excerpt) -> Finding:
        nonlocal done
        finding = await reading.call(child, request, asked, part, reading.named)
        frame.note_progress(done := done + 1, len(parts))
        return Finding() if finding is None else finding

    if len(parts) > 1 and not (limit := reading.cannot_call()):
        frame.note_progress(0, len(parts))
        findings = Findings(await gather(*map(read, parts), limit=_AT_ONCE))
    else:
        reading.force(limit if len(parts) > 1 else None)
        findings = Findings([await read_part(Reading(asked, parts[:1], named=reading.named), request)])
    if kind in ("list", "count"):
        return _collected(reading, findings, counted=kind == "count")
    if kind == "tally":
        return await _tallied(reading, findings)
    if kind == "summary" and reading.reader.quotes:
        return _quoted(reading, findings)
    return await _merged(reading, kind, findings, child)


class Findings:
    """What the parts gave. It is a handle, since no request shows it whole."""

    def __init__(self, findings: Sequence[Finding]) -> None:
        self.cited = [excerpt for each in findings for excerpt in each.cited]
        self.shown = [excerpt for each in findings for excerpt in each.shown]
        self.lines = [line for each in findings for line in each.splitlines()]
        self.notes = [((each.cited or each.shown)[0].label, str(each)) for each in findings if each]


async def read_part(reading: Reading, kind: str) -> Finding:
    """A note on a part; or a line for each of its items or labels, with a citation for each line."""
    (part,) = reading.scope
    if part.text.isspace():
        return Finding("", (), [part])
    if kind == "tally":
        return await _labelled(reading, part)
    reply = await reading.answer(kind, [part])
    if kind != "list":
        return Finding(reply, support(reply, reading.question, [part]) if reply else (), [part])
    items = [_BULLET.sub("", line).strip(" .*") for line in reply.splitlines() if not line.endswith(":")]
    items = [item for item in items if not item.endswith(CUT_SHORT)]
    cited = zip(items, cite(items, "", [part]), strict=True)
    found = [(item, sentence) for item, sentence in cited if sentence and _stands_in(item, sentence)]
    shown = [] if reply.endswith(CUT_SHORT) else [part]
    return Finding("\n".join(item for item, _ in found), (cited for _, cited in found), shown)


def _stands_in(item: str, sentence: Excerpt) -> bool:
    """Whether the sentence has most of the item's words. If not, the item is made up, or is a remark."""
    terms = {*search_terms(item)}
    return 2 * len(terms.intersection(search_terms(sentence.text))) > len(terms)


def _parts(reading: Reading, room: int) -> Iterator[Excerpt]:
    for whole in reading.scope:
        document, start = whole.document, whole.start
        while start < whole.stop:
            label = reading.size(Excerpt(document, start, start))
            stop = start + max(len(document[start : whole.stop].head(room - label)), 1)
            yield Excerpt(document, start, stop)
            start = stop


async def _labelled(reading: Reading, part: Excerpt) -> Finding:
    lines, size = [*part.split(_LINE_END)], reading.reader.lines
    labels: dict[Excerpt, str] = {}
    for first in range(0, len(lines), size):
        if first and reading.must_answer():
            break
        some = dict(enumerate(lines[first : first + size], 1))
        numbered = (f"{number}: " * (size > 1) + " ".join(line.text.split()) for number, line in some.items())
        reply = await reading.reply("tally", [Document("\n".join(numbered))])
        for number, label in _LABEL.findall(reply) if size > 1 else [("1", reply)]:
            if int(number) in some and not label.endswith(CUT_SHORT):
                labels[some[int(number)]] = " ".join(label.casefold().strip(" .*'\"-").split())
    kept = {line: label for line, label in labels.items() if label}
    return Finding("\n".join(kept.values()), kept, [part] if len(labels) == len(lines) else labels)


def _collected(reading: Reading, findings: Findings, *, counted: bool) -> Finding:
    """The items without duplicates, or how many they are."""
    items: dict[str, tuple[str, Excerpt]] = {}
    for item, cited in zip(findings.lines, findings.cited, strict=True):
        items.setdefault(_ARTICLE.sub("", plain(item)), (item, cited))
    listed = Document("\n".join(item for item, _ in items.values()))
    text = listed.head(reading.room("list")).read().strip()
    if left_out := len(items) - len(text.splitlines()):
        text += f"\n(And {left_out:,} more, which the citations hold.)"
    text = f"{len(items)}" if counted and items else text
    return Finding(text, (cited for _, cited in items.values()), findings.shown)


async def _tallied(reading: Reading, findings: Findings) -> Finding:
    """Code counts the labels, and the model reads the counts."""
    counts, cited = Counter(findings.lines), findings.cited
    if not counts:
        return Finding("", (), findings.shown)
    if counts.keys() <= {"yes", "no"}:
        answer = f"{counts['yes']}"
        agreeing = [line for line, label in zip(cited, findings.lines, strict=True) if label == "yes"]
        cited = agreeing or cited[:1]
    else:
        rows = (f"\n{label}: {count}" for label, count in counts.most_common())
        table = Document(f"How many lines there are of each kind:{''.join(rows)}").head(
            reading.room("answer")
        )
        answer = await reading.answer("answer", [table]) or table.read()
    return Finding(answer, cited, findings.shown)


def _quoted(reading: Reading, findings: Findings) -> Finding:
    """The sentences that the notes rest on, thinned evenly until they fit."""
    cited, count = [*dict.fromkeys(findings.cited)], current_frame().count
    for step in range(1, len(cited) + 1):
        text = "\n".join(" ".join(each.text.split()) for each in cited[::step])
        if count(text) <= reading.room("summary"):
            return Finding(text, cited[::step], findings.shown)
    return Finding("", (), findings.shown)


async def _merged(reading: Reading, kind: str, findings: Findings, child: ReadPart) -> Finding:
    """The notes are a shorter text, which is read in the same way until it fits in one request."""
    if len(findings.notes) < 2:
        return Finding("".join(note for _, note in findings.notes), findings.cited, findings.shown)
    room, notes, named = reading.room(kind), findings, reading.named

    async def merge(part: Excerpt) -> Finding:
        finding = await reading.call(child, kind, reading.question, part, False)
        return Finding() if finding is None else finding

    while True:
        # A note that is cut to a third of a request makes each round's text shorter than the last.
        text = Document("\n\n".join(_noted(notes, room // 3, named)), name="notes")
        parts = [Excerpt.of(text, chunk) for chunk in text.chunks(max(room - 4, 1))]
        if len(parts) == 1 or len(parts) >= len(notes.notes) or reading.cannot_call():
            break
        merged = Findings(await gather(*map(merge, parts), limit=_AT_ONCE))
        if len(merged.shown) < len(parts) or not merged.notes:
            break
        notes, named = merged, False
    if len(parts) > 1:
        reading.force(reading.cannot_call() or "frame_tokens")
    answer = await reading.answer(
        kind, [*map(Document, cut_longest([*_noted(notes, room // 3, named)], room))]
    )
    return Finding(answer, support(answer, reading.question, findings.cited), findings.shown)


def _noted(findings: Findings, tokens: int, named: bool) -> Iterator[str]:
    for label, note in findings.notes:
        yield from cut_longest([f"[{label}] {note}" if named else note], tokens)
