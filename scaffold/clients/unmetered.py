"""Warning of model requests that a run's limits do not see.

The HTTP libraries call their logger's `info` for each response, in the task or thread that asked. While a run is
watched we listen to those calls and pass them on. No level, filter or handler changes, so neither does the user's log.
"""

from __future__ import annotations

import logging
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import partial
from typing import Any

from ..runtime.calls.run import Run
from ..runtime.limits import Limits
from ..runtime.requests.admission import SENDING
from ..runtime.resources.budgets import BUDGET
from .routes import route_of
from .threads import frame_here

logger = logging.getLogger("scaffold")

_DEFAULT = Limits()
_LIMITS = ("requests", "hosted_requests", "output_tokens", "cost", "frame_tokens")
# The URL of the latest metered request.
_METERED: ContextVar[object] = ContextVar("scaffold.metered", default=None)

_watched: dict[Run, bool] = {}  # and whether it has yet to be warned
_lock = threading.Lock()
_HTTP_LOGGERS = logging.getLogger("httpx2"), logging.getLogger("httpx")


def _info(http: logging.Logger, message: object, *args: Any, **options: Any) -> None:
    if len(args) > 1 and args[1] is not _METERED.get() and hasattr(args[1], "path"):
        _note_response(args[0], args[1])
    if http.isEnabledFor(logging.INFO):
        type(http).info(http, message, *args, **{**options, "stacklevel": options.get("stacklevel", 1) + 1})


def watching(run: Run) -> AbstractContextManager[None]:
    """Put this around a run. With an SDK loaded it is watched even without limits, since a block may set some."""
    wanted = "openai" in sys.modules or "anthropic" in sys.modules or _has_limits(run)
    return _watch(run) if wanted else nullcontext()


@contextmanager
def _watch(run: Run) -> Iterator[None]:
    with _lock:
        for http in () if _watched else _HTTP_LOGGERS:
            vars(http)["info"] = partial(_info, http)
        _watched[run] = True
    try:
        yield
    finally:
        with _lock:
            del _watched[run]
            for http in () if _watched else _HTTP_LOGGERS:
                vars(http).pop("info", None)


def note_metered(url: object) -> None:
    _METERED.set(url)


def note_no_frame(url: Any) -> None:
    """A metered client is used outside any frame. In a thread with no run of its own, that may be a mistake."""
    runs = list(_watched)
    if all(run.thread != threading.get_ident() for run in runs):
        for run in filter(_has_limits, runs):
            _warn(
                run,
                f"A metered client sent POST {url.path} from a thread that belongs to no frame, so no limit applies "
                "to it. If it is part of a run, start the thread with asyncio.to_thread or anyio.to_thread.run_sync",
            )


def _note_response(method: str, url: Any) -> None:
    frame = frame_here()
    if frame is None or route_of(method, url.path).kind not in ("metered", "refused"):
        return
    sending = SENDING.get()
    if sending is not None and sending.frame is frame:  # a generator's own, which is counted
        return
    blocks = (budget for budget in BUDGET.get().chain() if budget.outer is not None)
    if _has_limits(frame.run) or any(budget.allowed.keys() & _LIMITS for budget in blocks):
        _warn(
            frame.run,
            f"{frame.name} sent {method} {url.path} through a client that is not metered, so the run's limits, stats "
            "and journal do not see it. Write client = scaffold.metered(client)",
        )


def _has_limits(run: Run) -> bool:
    return any(getattr(run.limits, name) not in (None, getattr(_DEFAULT, name)) for name in _LIMITS)


def _warn(run: Run, message: str) -> None:
    with _lock:
        if not _watched.get(run):
            return
        _watched[run] = False
    logger.warning(message)
