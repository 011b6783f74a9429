"""What happens to a route, a field or a kind that is on none of our lists of the safe ones.

A list of known exceptions lets the next one through, and providers add some each month. So all our lists name what
is safe. Anything else is an error under a limit that it could pass, and otherwise a warning.
"""

from __future__ import annotations

from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import NamedTuple

from ..runtime.calls.live import LIVE, LiveFrame
from ..runtime.errors import Misconfigured
from ..runtime.protocol import Usage
from ..runtime.resources.budgets import BUDGET

SPENDING = "cost", "output_tokens"
TOKEN_LIMITS = *SPENDING, "frame_tokens"


class Unknown(NamedTuple):
    """Something whose use we cannot count, or cannot foresee.

    Attributes:
        name: What `allow=` calls it.
        what: A sentence about it, without the full stop.
        limits: Those that it could pass.
        reported: Whether the reply will say exactly what it used. Then only a limit has a quarrel with it.
    """

    name: str
    what: str
    limits: tuple[str, ...]
    reported: bool = False


class Allowed:
    """The `allow=` of one client: names, in which `*` stands for any text."""

    def __init__(self, names: Iterable[str] | str = ()) -> None:
        self._names = (names,) if isinstance(names, str) or not isinstance(names, Iterable) else tuple(names)
        if not all(isinstance(name, str) for name in self._names):
            raise TypeError(f'allow takes names, as in allow=["web_search"]; got {names!r:.60}')

    def __contains__(self, name: str) -> bool:
        return any(fnmatchcase(name, pattern) for pattern in self._names)

    def check(self, found: Iterable[Unknown], usage: Usage | None = None) -> None:
        """Raise for the first that a limit rules out, and warn of the others. `usage` is what a reply has cost."""
        frame = LIVE.get()
        for each in found:
            if frame is None or not frame.depth or each.name in self:
                continue
            if limit := next((name for name in each.limits if is_limited(frame, name)), None):
                remedy = f'To go on all the same, pass allow=["{each.name}"] to metered or Hosted'
                raise Misconfigured(
                    f"{each.what}, so the limit {limit} might not hold. {remedy}", usage=usage
                ).at(frame)
            if not each.reported:
                frame.run.warn_once(f"{each.what}, so the run's usage is an estimate")


def warn_once(message: str) -> None:
    """Log a warning, unless the current run has had it already."""
    if (frame := LIVE.get()) is not None:
        frame.run.warn_once(message)


def is_limited(frame: LiveFrame, limit: str) -> bool:
    """Whether the user has set that limit here. A model's window and the default on hosted requests do not count."""
    if limit == "frame_tokens":
        return bool(frame.run.limits.frame_tokens or frame.scaffold.frame_tokens)
    budget = BUDGET.get()
    return any(limit in each.allowed for each in budget.chain()) and not budget.is_default(limit)
