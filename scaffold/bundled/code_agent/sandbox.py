"""Running a model's code in Monty, an interpreter that can reach nothing but the calls that we answer.

The same code with the same answers does the same. That is how a run resumes: the code runs again, and the journal
has the answers. So calls are answered in rounds and never in the order in which they happen to end, the clock and
the seed are recorded, and no message holds a measured time or size.
"""

from __future__ import annotations

import ast
import io
import random
import re
import time
import weakref
from collections.abc import Awaitable, Callable, Iterable, Mapping
from datetime import UTC, datetime
from functools import partial
from typing import Any

import pydantic_monty as monty

from ... import gather, recorded
from .variables import Call, Done, Outcome, Variable, plain
from .workers import Seat

PRINTED = 10_000_000  # characters, in one block
CALLS = 100_000  # out of the sandbox, in one block

# As coroutines, these do nothing until they are awaited. A text that is passed on whole goes by its name.
# Monty hands over an object that is not data as its repr, which only code in the sandbox can tell from a str. So
# `_stray` looks for one. It binds the built-ins that it needs, since the model's variables may hide them.
_PRELUDE = """import asyncio
_texts = {}
def _stray(pending, plain=(str, int, float), known=(isinstance, type, id, getattr, dict)):
    isinstance, type, id, getattr, dict = known
    seen, parts = {}, {"list": True, "tuple": True}
    while pending:
        for item in pending.pop():
            if isinstance(item, plain) or item is None or id(item) in seen:
                continue
            seen[id(item)], kind = item, type(item).__name__
            if isinstance(item, dict):
                pending += [item, item.values()]
                continue
            if kind not in parts:
                parts[kind] = _parts(item)
            if parts[kind] is None:
                return kind
            pending.append(item if parts[kind] is True else [getattr(item, name, None) for name in parts[kind]])
def _send(name, args, kwargs): return _call(name, args, kwargs, _stray([args, kwargs.values()]))
def done(*args, **kwargs): _send("done", args, kwargs)
async def delegate(task, **variables):
    same = {name: key for name in variables for key in _texts if variables[name] is _texts[key]}
    return await _send("delegate", [task, same], {name: variables[name] for name in variables if name not in same})
"""
_FUNCTION = "async def {0}(*args, **kwargs): return await _send({0!r}, args, kwargs)\n"
_EXTEND = "{0}.extend([dict(zip(_rows[0], row)) for row in _rows[1:]]); _rows = None"  # rows share their keys
_TURNS = "_earlier_turns"
_SHARED = 2**16  # characters from which a text is kept out of snapshots

Snapshot = list[bytes | Variable]


class _Stopped(Exception):
    """The block met a limit."""


class Sandbox:
    """A frame's variables. Between blocks they are a snapshot, and no process holds them.

    Args:
        functions: The names that code may await, besides `delegate`.
        serve: Sets the result of such a call. What it raises ends the block unseen by the code.
        accept: Makes the frame's answer of a call of `done`, or raises `ValueError`.
        seconds: The time that one block may compute.
        memory: The bytes that the variables may take.
        helpers: Code that runs before the first block. Every snapshot carries it.
    """

    def __init__(
        self,
        variables: Mapping[str, Variable],
        functions: Iterable[str],
        serve: Callable[[Call], Awaitable[None]],
        accept: Callable[[Call], Done],
        seconds: float,
        memory: int,
        helpers: str,
    ) -> None:
        self.variables, self.serve, self.accept = dict(variables), serve, accept
        self.seconds, self.memory = seconds, memory
        self.prelude = _PRELUDE + helpers + "".join(map(_FUNCTION.format, functions))
        self.saved: Snapshot | None = None
        self.loaded: frozenset[str] = frozenset()

    def keep_turns(self, text: str) -> str:
        """Give the code the turns that the model no longer sees, and say so."""
        self.variables[_TURNS] = Variable(text)
        self.loaded -= {_TURNS}
        return f"\nYour earlier turns are in the str {_TURNS}."

    async def run(self, code: str) -> Outcome | Done:
        """Run a block. One that meets a limit leaves the variables as they were before it."""
        block = _Block(self, code)
        try:
            return await block.run()
        except (monty.MontyError, _Stopped) as error:
            return Outcome(error=f"{self._limit(error)}. The variables are as they were before this block")
        finally:
            block.seat.close()

    def _limit(self, error: Exception) -> str:
        if isinstance(error, _Stopped):
            return str(error)
        if "time limit" in str(error) or getattr(error, "timed_out", False):
            return f"TimeoutError: the code ran for more than the limit of {self.seconds:g} seconds"
        if "memory limit" in str(error):
            return f"MemoryError: the code needed more than the limit of {self.memory:,} bytes"
        return f"The sandbox failed: {error!s:.300}"


class _Block:
    """One block on its way. `run` is on the event loop, and all that takes a session is in a thread."""

    def __init__(self, sandbox: Sandbox, code: str) -> None:
        self.sandbox, self.code = sandbox, _with_iterators(code)
        limits: monty.ResourceLimits = {
            "max_feed_duration_secs": sandbox.seconds,
            "max_memory": sandbox.memory,
            "max_suspensions": 2 * CALLS,  # we count them, since Monty starts anew with each snapshot
        }
        self.seat = Seat(limits, self._park)
        # A variable crosses only once some code names it.
        self.loaded = sandbox.loaded | (sandbox.variables.keys() & re.findall(r"\w+", code))
        self.printed = io.StringIO()
        # Monty's steps hold the callback where the garbage collector cannot see it, and the block holds its step.
        self.on_print = partial(_Block._print, weakref.proxy(self))
        self.step: Any = None  # where the code stands, while it has a process
        self.parked: Snapshot | None = None  # and while it has none
        self.answer: Any = None  # what it goes on with
        self.calls: dict[int, Call] = {}  # of this round
        self.held = self.count = 0  # their size, and the calls of all rounds
        self.now: int | None = None  # in nanoseconds, read anew after each round
        self.rejected = False

    async def run(self) -> Outcome | Done:
        while not isinstance(stop := await self.seat.work(self._advance), Outcome):
            if stop == "clock":
                self.now = await recorded("clock", time.time_ns)
            elif isinstance(stop, Call):
                try:
                    return self.sandbox.accept(stop)
                except ValueError as error:
                    self.answer, self.rejected = (
                        {"exception": ValueError(f"not a valid answer: {error}")},
                        True,
                    )
            else:
                serving = [self.sandbox.serve(call) for call in self.calls.values()]
                # Without a task of its own, a chain of delegations stays on one driver.
                await (serving[0] if len(serving) == 1 else gather(*serving))
                self.answer = {number: _result(call.result) for number, call in self.calls.items()}
                self.calls, self.held, self.now = {}, 0, None
        return stop

    def _advance(self, session: monty.MontySession, is_new: bool) -> Outcome | Call | str:
        """Go on until the code ends, calls `done`, or waits for the clock or a round of calls."""
        if is_new and self.parked is None:
            self._load(session)
        elif is_new and self.parked is not None:
            snapshot, self.parked = _unpack(self.parked), None  # first, as loading copies it twice more
            self.step = session.load_snapshot(snapshot, print_callback=self.on_print)
            del snapshot
        try:
            if self.step is None:
                self.step = session.feed_start(self.code, print_callback=self.on_print)
            elif self.answer is not None:
                self.step, self.answer = self.step.resume(self.answer), None
            while not isinstance(self.step, monty.MontyComplete):
                if (stop := self._answer(self.step)) is not None:
                    return stop
            outcome = Outcome(self.printed.getvalue() + self._shown(self.step.output))
        except (monty.MontySyntaxError, monty.MontyRuntimeError) as error:
            if self.printed.tell() > PRINTED:
                raise _Stopped(
                    f"MemoryError: the code printed more than the limit of {PRINTED:,} characters"
                ) from None
            if re.match(r"(Timeout|Memory)Error: .*limit exceeded", str(error)):
                raise  # it may have stopped in the middle of anything
            unread = isinstance(error, monty.MontySyntaxError) or "syntax parser" in str(error)
            outcome = Outcome(self.printed.getvalue(), _traceback(error), useless=unread or self.rejected)
        self.sandbox.saved, self.sandbox.loaded = self._pack(session), self.loaded
        return outcome

    def _load(self, session: monty.MontySession) -> None:
        box = self.sandbox
        if box.saved is not None:
            session.load_session(_unpack(box.saved))
        else:
            session.feed_run(box.prelude)
        new = {name: box.variables[name] for name in sorted(self.loaded - box.loaded)}
        if new:
            given = (name for name in new if new[name].kind == "text" and name != _TURNS)
            texts = "".join(f"_texts[{name!r}] = {name}\n" for name in given)
            inputs = {name: variable.start() for name, variable in new.items()}
            session.feed_run("pass\n" + texts, inputs=inputs)  # with no code at all, Monty binds nothing
        for name, variable in new.items():
            for batch in variable.batches():
                session.feed_run(_EXTEND.format(name), inputs={"_rows": batch})

    def _answer(self, step: Any) -> Call | str | None:
        """Answer what the code has stopped at, or say what must be waited for."""
        self.count += 1
        if self.count > CALLS:
            raise _Stopped(f"RuntimeError: the code made more than the limit of {CALLS:,} calls")
        if isinstance(step, monty.FutureSnapshot):
            if not self.calls:
                raise _Stopped("RuntimeError: the code waits for a task of an earlier block")
            return "calls"
        name = getattr(step, "function_name", None)
        if name in _CLOCKS and step.is_os_function:
            if self.now is None:
                return "clock"
            self.now += 1000  # so that no two readings, or seeds, are the same
            self.step = step.resume({"return_value": _CLOCKS[name](self.now, *step.args)})
        elif name == "_parts":
            self.step = step.resume({"return_value": _parts(*step.args[:1])})
        elif name == "_call":
            try:
                function, args, kwargs, stray = plain(step.args, self._hold)
                call = Call(str(function), tuple(args), dict(kwargs), str(stray or ""))
                if call.name == "done":
                    return call
                self.calls[step.call_id] = call
            except (TypeError, ValueError, RecursionError) as error:
                self.step = step.resume({"exception": TypeError(str(error))})
            else:
                self.step = step.resume({"future": ...})
        else:  # with no mount and no handler, Monty refuses files, modules and the environment
            self.step = step.resume_auto()
        return None

    def _print(self, _stream: str, text: str) -> None:
        if self.printed.write(text) and self.printed.tell() > PRINTED:
            self.seat.close()  # an exception alone would leave the code printing until its time is up
            raise MemoryError

    def _hold(self, size: int) -> None:
        """One value in the sandbox can be the argument of any number of calls, and each is a copy here."""
        self.held += size
        if self.held > self.sandbox.memory:
            raise _Stopped(
                f"MemoryError: the arguments take more than the limit of {self.sandbox.memory:,} bytes"
            )

    def _shown(self, value: object) -> str:
        """The last expression, as a notebook shows it."""
        try:
            return "" if value is None else repr(plain(value, self._hold))
        except (TypeError, RecursionError):
            return ""

    def _park(self, session: monty.MontySession) -> None:
        self.parked, self.step = self._pack(session), None

    def _pack(self, session: monty.MontySession) -> Snapshot:
        """The state, with a reference where it has the bytes of a large input. A thousand frames may share one."""
        pieces: Snapshot = [session.dump()]
        for variable in (self.sandbox.variables[name] for name in self.loaded):
            if variable.kind == "text" and len(variable.value) >= _SHARED:
                data = variable.text().encode()
                for index, piece in enumerate(pieces):
                    if isinstance(piece, bytes) and (at := _find(piece, data)) >= 0:
                        pieces[index : index + 1] = piece[:at], variable, piece[at + len(data) :]
                        break
        return pieces


def _with_iterators(code: str) -> str:
    """Monty makes a list of a generator expression, which `next` refuses. Small models cannot mend that."""
    if "next" not in code:
        return code
    try:
        nodes = list(ast.walk(ast.parse(code)))
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return code  # Monty says what is wrong
    edits: list[tuple[int, int, bytes]] = []
    for node in nodes:
        match node:
            case ast.Call(
                ast.Name("next"),
                [ast.GeneratorExp(end_lineno=int(line), end_col_offset=int(at)) as items, *_],
            ):
                edits += (items.lineno, items.col_offset, b"(iter"), (line, at, b")")
    lines = code.encode().splitlines(keepends=True)  # the offsets count bytes
    for line, at, text in sorted(edits, reverse=True):
        lines[line - 1] = lines[line - 1][:at] + text + lines[line - 1][at:]
    return b"".join(lines).decode()


def _find(piece: bytes, data: bytes) -> int:
    at = piece.find(data[:_SHARED])  # far quicker than a search for all of it, and nearly always the place
    return at if at < 0 or piece.startswith(data, at) else piece.find(data)


def _unpack(pieces: Snapshot) -> bytes:
    return b"".join(piece if isinstance(piece, bytes) else piece.text().encode() for piece in pieces)


def _parts(value: object = "") -> list[str] | bool | None:
    """For an object that is no str: None if it arrived as one, True if it has items, or else its fields."""
    if isinstance(value, str):
        return None
    return isinstance(value, list | tuple | set | frozenset) or list(getattr(value, "attributes", ()))


def _result(value: object) -> dict[str, object]:
    return {"exception" if isinstance(value, Exception) else "return_value": value}


def _traceback(error: monty.MontySyntaxError | monty.MontyRuntimeError) -> str:
    own = [frame for frame in error.traceback() if frame.filename != "<python-input-0>"]
    lines = [f"line {frame.line}: {(frame.source_line or '').strip():.200}" for frame in own[-3:]]
    return "\n".join([*lines, error.display("type-msg")])


def _moment(now: int, zone: Any = None) -> datetime:
    moment = datetime.fromtimestamp(now / 1e9, zone or UTC)
    return moment if zone else moment.replace(tzinfo=None)


_CLOCKS: dict[str | None, Callable[..., object]] = {
    "time.time": lambda now, *_: now / 1e9,
    "datetime.now": _moment,
    "date.today": lambda now: _moment(now).date(),
    "os.urandom": lambda now, size: random.Random(now).randbytes(max(0, min(size, _SHARED))),
}
