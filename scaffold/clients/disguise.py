"""Getting our errors through Anthropic's SDK.

It takes whatever a transport raises for a failed connection, wraps it and tries again, unless that is one of its
own errors. So ours pass as a subclass of both. A middleware then takes the disguise off; where only the HTTP client
is metered there is none, and `except BudgetExceeded` catches the subclass.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import cache
from typing import Any

from ..runtime.functions import is_async


class _Disguised(Exception):
    original: Exception

    def __reduce__(self) -> Any:
        return self.original.__reduce__()


def disguised(error: Exception, user_agent: str) -> Exception:
    """`error` as the SDK that made the request lets it pass."""
    if "anthropic" not in sys.modules or "anthropic" not in user_agent.lower():
        return error
    kind: type = type(error)
    made: _Disguised = Exception.__new__(_both(kind))
    made.args = error.args
    vars(made).update(vars(error), original=error)
    return made.with_traceback(error.__traceback__)


@cache
def _both(kind: type) -> Any:
    bases = _Disguised, kind, sys.modules["anthropic"].AnthropicError
    return type(kind.__name__, bases, {"__module__": kind.__module__})


def middleware(client: Any) -> Callable[..., Any]:
    return _reveal_async if is_async(client.close) else _reveal


def _reveal(request: object, proceed: Callable[[object], Any]) -> Any:
    try:
        return proceed(request)
    except _Disguised as error:
        original = error.original
    raise original


async def _reveal_async(request: object, proceed: Callable[[object], Any]) -> Any:
    try:
        return await proceed(request)
    except _Disguised as error:
        original = error.original
    raise original
