"""Answering from the passages that a search finds."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import chain, islice, zip_longest

import anyio.to_thread

from ... import Document, current_frame
from ...document.terms import mentions, search_terms
from .answers import Finding
from .excerpts import Excerpt, support
from .reading import Reading

_LEAST_SHARE = 48  # tokens; with fewer for each passage, fewer passages are shown
_SIMILAR, _LINKS = 30, 6  # passages
_ASIDE = re.compile(r"\(.*\)|,.*|^[\d. ]+")  # what a mention leaves out of "3. Rome (film)" or "Rome, Ohio"


async def look_up(
    reading: Reading, most: int, steps: Sequence[tuple[str, Finding]] = (), *, follow: bool = False
) -> Finding:
    """The answer from `most` passages: the best for the question, and those that answered its `steps`.

    With `follow`, they include those whose headings the best passage mentions, as a reader follows links.
    """
    question, findings = reading.question, [finding for _, finding in steps]
    facts = Document(
        "\n".join(f"{asked} {found}" for asked, found in steps if found and reading.reader.facts)
    )
    if reading.fits():
        excerpts = reading.scope if await reading.choose(question, reading.scope) else []
    else:
        hits = await reading.choose(
            question, await _search(reading.scope, question, max(most, reading.reader.candidates))
        )
        used = [_passage_of(finding) for finding in findings if finding][-max(most - 1, 1) :]
        linked = await _linked(reading, hits[0]) if follow and hits else []
        excerpts = _apart([*hits[:1], *used, *linked[: most // 2], *hits[1:]])[:most]
    return (await _read(reading, excerpts, facts)).after(findings)


async def _search(scope: Sequence[Excerpt], query: str, limit: int) -> list[Excerpt]:
    """The best passages. Documents take turns, since scores from two indexes cannot be compared."""
    ranked = []
    for each in scope:
        # The first search builds the index.
        passages = await anyio.to_thread.run_sync(each.part.rank, query, limit, abandon_on_cancel=True)
        ranked.append([Excerpt.of(each.document, passage) for passage in passages])
    if len(ranked) == 1:
        return ranked[0]
    wanted, rounds = {*search_terms(query)}, ([*filter(None, each)] for each in zip_longest(*ranked))
    # There may be more documents than places, so in each round the closest go first.
    turns = (
        sorted(hits, key=lambda hit: -len(wanted.intersection(search_terms(hit.text)))) for hits in rounds
    )
    return [*islice(chain.from_iterable(turns), limit)]


async def _linked(reading: Reading, best: Excerpt) -> list[Excerpt]:
    similar = await _search(reading.scope, f"{reading.question} {best.text}", _SIMILAR)
    body = best.text.replace(best.heading, "", 1)
    linked = [
        each
        for each in similar
        if each.heading != best.heading and mentions(body, _ASIDE.sub("", each.heading))
    ]
    return await reading.choose(reading.question, linked[:_LINKS], keep=True)


async def _read(reading: Reading, excerpts: Sequence[Excerpt], facts: Document) -> Finding:
    """The answer from as much of `excerpts` as fits."""
    count, room = current_frame().count, reading.room("answer")
    facts = facts.head(room // 2)
    room -= count(facts.read())
    kept = dict(enumerate(excerpts[: max(room // _LEAST_SHARE, 1)]))
    for done, place in enumerate(sorted(kept, key=lambda place: kept[place].stop - kept[place].start)):
        each = kept[place]
        label = reading.size(Excerpt(each.document, each.start, each.start, each.heading))
        kept[place] = each.cut(room // (len(kept) - done) - label, reading.question)
        room -= reading.size(kept[place])
    shown = [each for each in kept.values() if each.text.strip()]
    if not shown:
        return Finding()
    answer = await reading.answer("answer", [*shown, facts])
    return Finding(answer, support(answer, reading.question, shown) if answer else (), shown)


def _passage_of(finding: Finding) -> Excerpt:
    """What was read around a finding's last citation."""
    return next(each for each in reversed(finding.shown) if each.overlaps(finding.cited[-1]))


def _apart(excerpts: Sequence[Excerpt]) -> list[Excerpt]:
    kept: list[Excerpt] = []
    for excerpt in excerpts:
        if not any(map(excerpt.overlaps, kept)):
            kept.append(excerpt)
    return kept
