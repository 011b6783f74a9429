"""Answering from the passages that a search finds."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import chain, zip_longest

import anyio.to_thread

from ... import Document, current_frame
from .answers import Finding
from .excerpts import Excerpt, support
from .reading import Reading

_LEAST_SHARE = 48  # tokens; with fewer for each passage, fewer passages are shown


async def look_up(reading: Reading, most: int, steps: Sequence[tuple[str, Finding]] = ()) -> Finding:
    """The answer from `most` passages: the best for the question, and those that answered its `steps`."""
    question, findings = reading.question, [finding for _, finding in steps]
    facts = Document("\n".join(f"{asked} {finding}" for asked, finding in steps if finding))
    query = " ".join([question, *findings])
    if reading.fits():
        excerpts = reading.scope
    else:
        used = [_passage_of(finding) for finding in findings if finding][-max(most - 1, 1) :]
        hits = await search(reading, query, most)
        excerpts = _apart([*hits[:1], *used, *hits[1:]])[:most]
    return (await read(reading, excerpts, query, facts)).after(findings)


async def search(reading: Reading, query: str, most: int) -> list[Excerpt]:
    """The best passages. Documents take turns, since scores from two indexes cannot be compared."""
    limit = max(most, reading.reader.candidates)
    ranked = []
    for each in reading.scope:
        # The first search builds the index.
        passages = await anyio.to_thread.run_sync(
            partial(each.part.rank, query, limit), abandon_on_cancel=True
        )
        ranked.append([Excerpt.of(each.document, passage) for passage in passages])
    hits = [hit for hit in chain.from_iterable(zip_longest(*ranked)) if hit][:limit]
    return await reading.choose(query, hits)


async def read(reading: Reading, excerpts: Sequence[Excerpt], query: str, facts: Document) -> Finding:
    """The answer from as much of `excerpts` as fits."""
    count, room = current_frame().count, reading.room("answer")
    facts = facts.head(room // 2)
    room -= count(facts.read())
    kept = dict(enumerate(excerpts[: max(room // _LEAST_SHARE, 1)]))
    for done, place in enumerate(sorted(kept, key=lambda place: kept[place].stop - kept[place].start)):
        label = reading.size(kept[place]) - count(kept[place].text.strip())
        kept[place] = kept[place].cut(room // (len(kept) - done) - label, query)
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
