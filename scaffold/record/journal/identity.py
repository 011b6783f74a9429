"""Which view of `runtime/identity/` names what in a journal."""

from __future__ import annotations

import functools
import inspect
import weakref
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ...runtime.calls.live import LiveFrame
from ...runtime.calls.scaffolds import Scaffold
from ...runtime.identity import Exact, Settled, generator_identity, holdings
from ...runtime.routing import Choice
from ...runtime.values import leaf_json, members_of, to_json
from .keys import digest

_MEMO_REACH = 500
_SIMPLE = {str, int}


@dataclass(frozen=True)
class Call:
    """A root call, without the `partial`s around it. `args` starts with a method's `self`."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]

    @classmethod
    def of(cls, fn: Any, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> Call:
        while isinstance(fn, functools.partial):
            args, kwargs, fn = (*fn.args, *args), {**fn.keywords, **kwargs}, fn.func
        if inspect.ismethod(fn):
            args, fn = (fn.__self__, *args), fn.__func__
        return cls(fn, args, kwargs)

    @property
    def scaffold(self) -> Scaffold | None:
        return getattr(self.function, "__scaffold__", None)

    @property
    def name(self) -> str:
        own = getattr(self.function, "__name__", type(self.function).__name__)
        return self.scaffold.name if self.scaffold else str(own)

    @property
    def given(self) -> tuple[Any, ...]:
        return *self.args, *self.kwargs.values()

    @property
    def arguments(self) -> object:
        """The same however they were passed."""
        if self.scaffold is not None:
            with suppress(TypeError):  # the call itself will say what is wrong
                return self.scaffold.arguments(self.args, self.kwargs)
        return self.args, dict(self.kwargs)

    def seen_by(self, view: Exact) -> str:
        return digest(b"", text_of(view, (self.function, self.arguments))).hex()


def text_of(view: Exact, value: object) -> str:
    try:
        return view(value)
    except RecursionError:
        view.unknown.append(value)
        return to_json(value)


def call_id(fn: Callable[..., object], /, *args: Any, **kwargs: Any) -> str:
    """An id that is the same for the same scaffold on the same arguments, in any process."""
    return id_of(Call.of(fn, args, kwargs))


def id_of(call: Call) -> str:
    return digest(b"", call.seen_by(Settled()) + call.seen_by(_AtFirstSight())).hex()[:16]


class _AtFirstSight(Exact):
    """Reads each function or object once in a process, so that one row of a job does not change the next one's id."""

    texts: dict[int, str] = {}  # noqa: RUF012

    def _handle(self, value: object) -> str:
        if self._inside or holdings.fingerprint(value) is not None:
            return super()._handle(value)
        if (text := self.texts.get(id(value))) is None:
            view = Exact()
            text = view(value)
            text = "" if view.unknown else text  # the readable rest of a client differs between processes
            with suppress(TypeError):
                weakref.finalize(value, self.texts.pop, id(value), None)
                self.texts[id(value)] = text
        return text


def generators_text(choice: object, table: Mapping[str, object]) -> str:
    """The run's generators, without loading any."""

    def text(choice: object) -> object:
        if isinstance(choice, Choice):
            return choice.rule, [*map(text, choice.members)]
        return choice if isinstance(choice, str | None) else generator_identity(choice)

    return Exact()((text(choice), {name: text(generator) for name, generator in table.items()}))


class Names:
    """The texts from which the keys of one visit's frames and branches are made."""

    def __init__(self, root: Call) -> None:
        # The root's own handles go by their place, so a counter or a session's id in one moves no key.
        self._of_root = {
            id(value): f"argument {place}"
            for place, value in enumerate((*root.args, *(root.kwargs[name] for name in sorted(root.kwargs))))
            if leaf_json(value) is None and members_of(value) is None and holdings.fingerprint(value) is None
        }
        self._view = Settled()  # for values without parts, which leave nothing behind in it
        self._first: dict[int, tuple[object, str | None]] = {}

    def _new_view(self) -> Settled:
        return Settled(known=self._of_root)

    def arguments(self, root: Call) -> str:
        return text_of(self._new_view(), root.arguments)

    def frame(self, frame: LiveFrame, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> str:
        view = (
            self._view if all(type(value) in _SIMPLE for value in args) and not kwargs else self._new_view()
        )
        parts = [frame.name, *[text_of(view, value) for value in args]]
        return "\0".join([*parts, text_of(view, dict(kwargs))] if kwargs else parts)

    def memoized(self, frame: LiveFrame, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> str | None:
        """A text that holds wherever the call is made; None if another call might have the same."""
        scaffold = frame.scaffold
        values = scaffold.arguments((*frame.receiver, *args), kwargs)[len(frame.receiver) :]
        parts = [self._once(scaffold, lambda: Settled()(scaffold)), self._exact(values)]
        for receiver in frame.receiver:
            parts.append(
                self._of_root.get(id(receiver)) or self._once(receiver, lambda: self._exact(frame.receiver))
            )
        return None if None in parts else "\0".join(map(str, parts))

    def _once(self, thing: object, text: Callable[[], str | None]) -> str | None:
        """As it was when first seen: a method may change its `self`."""
        if id(thing) not in self._first:
            self._first[id(thing)] = thing, text()
        return self._first[id(thing)][1]

    def _exact(self, values: tuple[Any, ...]) -> str | None:
        for known in (None, self._of_root):
            view = Exact(_MEMO_REACH, known)
            text = text_of(view, values)
            if not view.unknown:
                return text
        return None

    def branches(self, calls: Sequence[Awaitable[Any]]) -> list[str]:
        """For each call that has not begun, a digest of its function and arguments."""
        view = self._new_view()  # one for all, so that what they share is read once
        return [digest(b"", _branch_text(view, call))[:6].hex() for call in calls]


def _branch_text(view: Settled, call: object) -> str:
    if (scope := getattr(call, "cr_frame", None)) is None:
        return ""
    code, held = scope.f_code, scope.f_locals
    if isinstance(scaffold := held.get("scaffold"), Scaffold) and "kwargs" in held:
        name = text_of(view, scaffold) if getattr(scaffold.function, "__closure__", None) else scaffold.name
        values = (*held["args"], held["kwargs"]) if held["kwargs"] else held["args"]
    else:  # a helper's closure is left out: all its calls share that, and may be filling it
        name = code.co_qualname
        values = tuple(value for key, value in held.items() if key not in code.co_freevars)
    return "\0".join([name, *[text_of(view, value) for value in values]])


def is_ours(call: object) -> bool:
    """Whether it is a call of a scaffold or of `gen`, whose arguments are part of all the keys below it."""
    scope = getattr(call, "cr_frame", None)
    return scope is not None and scope.f_globals.get("__name__", "").startswith("scaffold.")
