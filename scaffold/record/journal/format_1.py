"""Runs that were begun in format 1. A key cannot be worked out from a row, so these runs keep their old places."""

from __future__ import annotations

import re
from collections import defaultdict, deque
from collections.abc import Mapping
from typing import Any, NamedTuple

from ...runtime.calls.live import LiveFrame
from ...runtime.protocol import Request
from ...runtime.requests.live import LiveQuery
from ...runtime.values import fields_of, to_json
from . import codec
from .keys import Lane, digest
from .naming import Call, Names
from .reader import JournalReader
from .schema import OF_RUN
from .visit import Visit

# Part of format 1's ids: the function behind each bundled scaffold, and its number of parameters.
_BUNDLED = {
    "agent": ("agent.<locals>.answering_in.<locals>.solve", 2),
    "chain_of_thought": ("_single_context.<locals>.think", 1),
    "diffusion": ("diffusion.<locals>.denoise", 1),
    "pencil": ("_single_context.<locals>.think", 1),
    "prover": ("prover_verifier.<locals>.prove_goal", 2),
    "recursive_model": ("recursive_model.<locals>.solve", 2),
    "summarization": ("summarization.<locals>.work", 1),
}


def old_ids(call: Call) -> list[str]:
    """What format 1 may have called this call. A bundled scaffold may have gained parameters since."""
    qualname, scaffold = getattr(call.function, "__qualname__", ""), call.scaffold
    if scaffold is None:
        return [_id(f"{qualname} {call.name}", call.args, call.kwargs)]
    try:
        values = scaffold.arguments(call.args, call.kwargs)
    except TypeError:
        return []
    if scaffold.is_method:
        values = _receiver(values[0]), *values[1:]
    ids = [_id(f"{qualname} {call.name}", values, {})]
    if _is_bundled(scaffold.function) and call.name in _BUNDLED:
        qualname, count = _BUNDLED[call.name]
        if not any(values[count:]):
            ids.append(_id(f"{qualname} {call.name}", (*values, None)[:count], {}))
    return ids


class OldNames(Names):
    def frame(self, frame: LiveFrame, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> str:
        return _call_text(frame.name, args, kwargs)

    def memoized(self, frame: LiveFrame, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> str:
        values = frame.scaffold.arguments((*frame.receiver, *args), kwargs)[len(frame.receiver) :]
        receivers = [self._once(each, lambda: _receiver(frame.receiver[0])) for each in frame.receiver]
        return _call_text(frame.name, (*receivers, *values), {})


class OldSteps:
    """Finds a request among the steps of format 1. Once replayed, a step has a key of today's kind."""

    def __init__(self, visit: Visit) -> None:
        self._visit = visit
        self._taken: set[int] = set()
        self._by_frame: dict[bytes, deque[_Outline]] | None = None

    def request(self, query: LiveQuery, identity: str) -> tuple[Lane, bytes, bytes, int]:
        """Its lane, its key in format 1, its key today, and the number of its step or 0."""
        visit, model, text = self._visit, query.model, _request_text(query.request)
        lane = visit.lane(text)
        place = lane.next_key(f"request\0{model.fingerprint}\0{text}")
        key = digest(place, identity)
        number = visit.earlier.get(key) or visit.earlier.get(place)
        # The wording of these is ours, and has changed.
        ours = query.rejections or _is_bundled(query.frame.scaffold.function)
        if not number and ours and visit.claim.same_call:
            number = self._next_in(lane.frame.key, query)
        self._taken.add(number)
        return lane, place, key, number

    def _next_in(self, frame: bytes, query: LiveQuery) -> int:
        """The frame's next old request, if it stands at the same point of the same conversation."""
        if self._by_frame is None:
            self._by_frame = self._read()
        steps = self._by_frame.get(frame, deque())
        while steps and steps[0].number in self._taken:
            steps.popleft()
        new = _outline(0, query.model.name, query.request.prompt, query.request.tools)
        if steps and (old := steps[0]).system in new.system and old.shape == new.shape:
            return old.number
        steps.clear()  # the frame has taken another course, so the later ones answer other questions
        return 0

    def _read(self) -> dict[bytes, deque[_Outline]]:
        visit, by_frame = self._visit, defaultdict[bytes, deque[_Outline]](deque)
        query = f"SELECT number FROM steps WHERE {OF_RUN} AND key != x'' AND visit <= :old"
        unused = {number for (number,) in visit.store.all(query, run=visit.run, old=visit.claim.old_visits)}
        turns: dict[bytes, dict[int, _Outline]] = defaultdict(dict)
        with JournalReader(visit.store.path) as reader:
            run = next(run for run in reader.runs() if run.number == visit.run)
            for step, request in reader.requests(run):
                if step.kind != "request":
                    continue
                number, prompt = visit.run << 32 | step.number, request["prompt"]
                outline = _outline(number, step.name, prompt, request.get("tools"))
                if not (isinstance(prompt, str) and prompt.startswith("[Instructions]")):
                    by_frame[step.frame].append(outline)
                elif re.search("<call>|<return>", step.outcome.get("text", "")):
                    # The recursive model's instructed form has become a chat, in which any reply is an answer.
                    # So of the replies to one text only the last is kept: the one that was acted on.
                    turns[step.frame][hash(request.get("prefill"))] = outline
        for frame, acted_on in turns.items():
            by_frame[frame] += (each._replace(turn=turn) for turn, each in enumerate(acted_on.values()))
        return {
            frame: deque(each for each in steps if each.number in unused) for frame, steps in by_frame.items()
        }


class _Outline(NamedTuple):
    """A request without its wording. `turn` counts the replies that it holds."""

    number: int
    system: str
    model: str
    has_tools: bool
    turn: int

    @property
    def shape(self) -> tuple[object, ...]:
        return self.model, self.has_tools, self.turn


def _outline(number: int, model: str, prompt: Any, tools: object) -> _Outline:
    messages = () if isinstance(prompt, str) else prompt
    system = next((str(message.get("content")) for message in messages if message["role"] == "system"), "")
    return _Outline(number, system, model, bool(tools), sum(each["role"] == "assistant" for each in messages))


def _is_bundled(function: object) -> bool:
    return getattr(function, "__module__", "").startswith("scaffold.bundled.")


def _id(name: str, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> str:
    return digest(b"", _call_text(name, args, kwargs)).hex()[:16]


def _call_text(name: str, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> str:
    values = (*args, dict(sorted(kwargs.items()))) if kwargs else args
    return "\0".join([name, *[to_json(value, _handle) for value in values]])


def _handle(value: object) -> str:
    fingerprint = getattr(value, "fingerprint", "")
    return f"<{type(value).__qualname__} {fingerprint if isinstance(fingerprint, str) else ''}>"


def _receiver(receiver: object) -> str:
    if isinstance(receiver, type):
        return receiver.__qualname__
    if hasattr(receiver, "fingerprint"):
        return _handle(receiver)
    return to_json(fields_of(receiver) or getattr(receiver, "__dict__", None), _handle)


def _request_text(request: Request) -> str:
    fields: dict[str, Any] = {
        "tools": [vars(tool) for tool in request.tools] or None,
        "stop": request.stop or None,
    }
    fields |= {name: getattr(request, name) for name in ("max_tokens", "temperature", "seed", "prompt")}
    fields["prefill"] = request.prefill or None
    return codec.dumps({name: value for name, value in fields.items() if value is not None})
