"""What `scaffold ask` prints of an answer from documents. Only the answer itself goes to standard output."""

from __future__ import annotations

from collections.abc import Sequence

from ..bundled import Answer
from ..document import Document
from ..record.display import shorten
from ..runtime.events import Event, Progressed
from ..runtime.stats import Result
from .output import say_json, say_result, warn

_LONG = 5  # parts
_CITATIONS = 10


def say_answer(result: Result[str], as_json: bool, **more: object) -> None:
    answer = result.value
    if isinstance(answer, Answer):
        more |= {"found": answer.found, "citations": answer.citations, "coverage": answer.coverage}
    if as_json:
        say_json(value=answer, **more, stats=result.stats, run_id=result.run_id)
        return
    say_result(result, False)
    if isinstance(answer, Answer):
        for each in answer.citations[:_CITATIONS]:
            place = each.place or f"character {each.start:,}"
            warn(f'  {each.document}, {place}: "{shorten(" ".join(each.quote.split()), 300)}"')
        if len(answer.citations) > _CITATIONS:
            warn(f"  and {len(answer.citations) - _CITATIONS:,} more citations, which --json gives")
        advice = "" if answer.found or answer.coverage == 1 else " --read all goes through all of it."
        warn(f"  Read {_share(answer.coverage)} of the text.{advice}")


def tell_progress(documents: Sequence[Document], event: Event) -> None:
    """Give the size of a long reading before it starts, and a line for each tenth of it."""
    if isinstance(event, Progressed) and event.total >= _LONG:
        if not event.done:
            warn(f"Reading all {sum(map(len, documents)):,} characters, in {event.total:,} parts")
        elif event.done * 10 // event.total > (event.done - 1) * 10 // event.total:
            warn(f"Read {event.done:,} of {event.total:,} parts")


def _share(coverage: float) -> str:
    if 0 < coverage < 0.001:
        return "under 0.1%"
    return "all" if coverage == 1 else f"{min(coverage, 0.999):.1%}"
