"""A journal's steps as training samples."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

from ..files import Source
from ..redaction import Redactor
from ..runtime.messages import as_text
from ..runtime.stops import REASONING
from .journal import JournalReader, RunRecord
from .saving import saving

_CLOSING_TAG = re.compile(r"</[\w-]+>")
_FENCE = re.compile(r"(`{3,}|~{3,}).*?\1", re.DOTALL)


def write_samples(
    journal: Source, output: Source, run_ids: Iterable[str] | None = None, *, successful: bool = False
) -> int:
    """Write each whole reply as a line of JSON, and give the number of lines. `docs/viewing.md` has the keys.

    Args:
        run_ids: The runs to take. None is all of them.
        successful: Take only the runs that ended with a value.

    Raises:
        JournalError: The journal cannot be read.
        InputError: It has none of these runs, or `output` cannot be written.
    """
    count, redact = 0, Redactor(content=True)
    with JournalReader(journal) as reader:
        runs = [run for run in reader.select(run_ids) if run.status == "done" or not successful]
        with saving(output, reader.path) as file:
            for run in runs:
                for sample in _samples(reader, run, redact):
                    file.write(json.dumps(sample) + "\n")
                    count += 1
    return count


def _samples(reader: JournalReader, run: RunRecord, redact: Redactor) -> Iterator[dict[str, Any]]:
    rejected = _rejected_before_format_3(reader, run)
    for step, request in reader.requests(run):
        reply = step.outcome
        whole = step.kind == "request" and "error" not in reply and reply.get("finish") != "length"
        if not whole or step.rejected or step.number in rejected:
            continue
        prompt, prefix = request["prompt"], request.get("prefill", "")
        user, content = _user(prompt), redact(_content(request, reply))
        if content and (user or prefix):  # else there is nothing to learn, or nothing to learn it from
            sample = {"user": user, "assistant_prefix": prefix, "assistant_content": content}
            chat = {} if isinstance(prompt, str) else {"messages": prompt}
            tools = {"tools": request["tools"]} if "tools" in request else {}
            yield {**sample, **chat, **tools, "model": step.name, "run_id": run.id}


def _user(prompt: str | list[dict[str, Any]]) -> str:
    lone = not isinstance(prompt, str) and [message["role"] for message in prompt] == ["user"]
    return as_text(prompt).removeprefix("user: ") if lone else as_text(prompt)


def _content(request: dict[str, Any], reply: dict[str, Any]) -> str:
    text: str = reply["text"]
    if calls := reply.get("tool_calls"):
        return text + "".join(f"{call['name']}({call['arguments']})" for call in calls)
    return text + (reply.get("stop") or _stripped_stop(request, text))


def _stripped_stop(request: dict[str, Any], text: str) -> str:
    """The stop that a provider removed without naming it: the closing tag of a block that is still open."""
    tags: list[str] = [stop for stop in request.get("stop", ()) if _CLOSING_TAG.fullmatch(stop)]
    for written in (text, request.get("prefill", "") + text):
        plain = _FENCE.sub("", REASONING.sub("", written))
        openings = [(plain.find(f"<{tag[2:]}", plain.rfind(tag) + 1), tag) for tag in tags]
        if unclosed := [(at, tag) for at, tag in openings if at >= 0]:
            return min(unclosed)[1]
        if any(tag in plain for tag in tags):
            break
    return ""


def _rejected_before_format_3(reader: JournalReader, run: RunRecord) -> set[int]:
    """Older steps have no mark. But the frame's next request says that it is a retry, or the frame gave up."""
    if all(step.rejected is not None for step in reader.steps(run)):
        return set()
    rejected, unmarked = set(), set()
    latest: dict[bytes | None, tuple[int, int]] = {}  # for each frame, a step and the hash of its prefill
    for step, request in reader.requests(run):
        if step.kind == "request" and "error" not in step.outcome:
            number, before = latest.get(step.frame, (0, None))
            prefill = hash(request.get("prefill", ""))
            # Format 1 counted no rejections. There a call or a return was asked for again from the same text.
            if step.outcome.get("rejections") or prefill == before:
                rejected.add(number)
            latest[step.frame] = step.number, prefill if "</call>" in request.get("stop", ()) else 1
            unmarked |= {step.number} if step.rejected is None else set()
    failed = [
        f for f in reader.frames(run) if f.status == "failed" and str(f.outcome).startswith("ProtocolError")
    ]
    gave_up = {frame.key for frame in failed} - {frame.parent for frame in failed}
    return unmarked & (rejected | {latest[key][0] for key in gave_up if key in latest})
