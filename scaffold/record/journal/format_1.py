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
from .identity import Call, Names
from .keys import Lane, digest
from .reader import read_requests
from .store.protocol import StepRow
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

    def __init__(self, visit: Visit, same_call: bool) -> None:
        self._visit = visit
        self._taken: set[bytes] = set()
        self._by_frame = self._read() if same_call else {}

    def request(self, query: LiveQuery, identity: str) -> tuple[Lane, bytes, bytes, bytes]:
        """Its lane, its key in format 1, its key today, and the key under which its step would be."""
        visit, model, text = self._visit, query.model, _request_text(query.request)
        lane = visit.lane(text)
        place = lane.next_key(f"request\0{model.fingerprint}\0{text}")
        key = digest(place, identity)
        found = key if visit.earlier.get(key) else place
        # The wording of these is ours, and has changed.
        if not visit.earlier.get(found) and (query.rejections or _is_bundled(query.frame.scaffold.function)):
            found = self._next_in(lane.frame.key, query) or key
        self._taken.add(found)
        return lane, place, key, found

    def _next_in(self, frame: bytes, query: LiveQuery) -> bytes | None:
        """The frame's next old request, if it stands at the same point of the same conversation."""
        steps = self._by_frame.get(frame, deque())
        while steps and steps[0].key in self._taken:
            steps.popleft()
        new = _outline(b"", query.model.name, query.request.prompt, query.request.tools)
        if steps and (old := steps[0]).system in new.system and old.shape == new.shape:
            return old.key
        steps.clear()  # the frame has taken another course, so the later ones answer other questions
        return None

    def _read(self) -> dict[bytes, deque[_Outline]]:
        visit, by_frame = self._visit, defaultdict[bytes, deque[_Outline]](deque)
        run = visit.run
        unused = {
            row.number: bytes(row.key)
            for row in visit.store.rows(StepRow, run)
            if row.visit <= run.old_visits
        }
        turns: dict[bytes, dict[int, _Outline]] = defaultdict(dict)
        for step, request in read_requests(visit.store, run):
            if step.kind != "request":
                continue
            prompt = request["prompt"]
            outline = _outline(unused.get(step.number, b""), step.name, prompt, request.get("tools"))
            if not (isinstance(prompt, str) and prompt.startswith("[Instructions]")):
                by_frame[step.frame].append(outline)
            elif re.search("<call>|<return>", step.outcome.get("text", "")):
                # The recursive model's instructed form has become a chat, in which any reply is an answer.
                # So of the replies to one text only the last is kept: the one that was acted on.
                turns[step.frame][hash(request.get("prefill"))] = outline
        for frame, acted_on in turns.items():
            by_frame[frame] += (each._replace(turn=turn) for turn, each in enumerate(acted_on.values()))
        return {frame: deque(each for each in steps if each.key) for frame, steps in by_frame.items()}


class _Outline(NamedTuple):
    """A request without its wording. `turn` counts the replies that it holds."""

    key: bytes
    system: str
    model: str
    has_tools: bool
    turn: int

    @property
    def shape(self) -> tuple[object, ...]:
        return self.model, self.has_tools, self.turn


def _outline(key: bytes, model: str, prompt: Any, tools: object) -> _Outline:
    messages = () if isinstance(prompt, str) else prompt
    system = next((str(message.get("content")) for message in messages if message["role"] == "system"), "")
    return _Outline(key, system, model, bool(tools), sum(each["role"] == "assistant" for each in messages))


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
