"""What the sandbox's Python has and lacks, found by trying it, so that the model is never told a stale list."""

from __future__ import annotations

import sys

from pydantic_monty import MontyError, MontySession

from .workers import Seat

# What models reach for, each with code that ends in True in CPython. Those that fail are named to the model.
FEATURES = {
    "yield": "def f():\n    yield 1\nlist(f()) == [1]",
    "del": "d = {1: 2}\ndel d[1]\nnot d",
    "lazy generator expressions": "next(1 // n for n in [1, 0]) == 1",
    "match": "match 1:\n    case 1: matched = True\nmatched",
    "@property": "class P:\n    @property\n    def x(self): return 1\nP().x == 1",
    "subclasses of built-in types": "class D(dict): pass\nD() == {}",
    "OrderedDict": "from collections import OrderedDict\nnot OrderedDict()",
    "callable": "callable(len)",
    "vars": "class V: pass\nvars(V()) == {}",
    "Semaphore": "from asyncio import Semaphore\nTrue",
    "return_exceptions": (
        "import asyncio\nasync def one(): return 1\n"
        "async def both(): return await asyncio.gather(one(), return_exceptions=True)\nasyncio.run(both()) == [1]"
    ),
}
_WANTED = ("pandas", "numpy", "enum", "heapq", "io", "operator", "string", "textwrap")

_found: list[str] = []


async def describe_python() -> str:
    """Two sentences for the model. The first call in a process takes some 50 ms."""
    if not _found:
        seat = Seat({}, lambda session: None)
        try:
            _found.append(await seat.work(lambda session, _: _found[0] if _found else _probe(session)))
        finally:
            seat.close()
    return _found[0]


def _probe(session: MontySession) -> str:
    def works(code: str) -> bool:
        try:
            return session.feed_run(code) is True
        except MontyError:
            return False

    names = sorted(name for name in {*sys.stdlib_module_names, *_WANTED} if not name.startswith("_"))
    modules = [name for name in names if works(f"import {name}\nTrue")]
    lacks = [name for name in _WANTED if name not in modules]
    lacks += [name for name, code in FEATURES.items() if not works(code)]
    return f"This Python has no files, network, {', '.join(lacks)}. Its only modules: {' '.join(modules)}."
