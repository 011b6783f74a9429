"""A request as hooks see it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Protocol

from .frame import Frame
from .protocol import Request, Usage


class ModelInfo(Protocol):
    """What a hook may know of a generator. `docs/extending.md` gives each attribute's meaning."""

    @property
    def name(self) -> str: ...
    @property
    def provider(self) -> str: ...
    @property
    def fingerprint(self) -> str: ...
    @property
    def hosted(self) -> bool: ...
    @property
    def defaults(self) -> Mapping[str, Any]: ...
    @property
    def address(self) -> str | None: ...


class Query(Protocol):
    """A request on its way. The last three attributes change while it is being sent."""

    @property
    def frame(self) -> Frame:
        """The frame that asks."""

    @property
    def model(self) -> ModelInfo:
        """The generator that is asked."""

    @property
    def request(self) -> Request:
        """The request as the caller wrote it."""

    @property
    def rejections(self) -> int:
        """How many replies to this step the caller has rejected."""

    @property
    def size(self) -> int:
        """The request's tokens."""

    @property
    def max_tokens(self) -> int | None:
        """The caller's `max_tokens`, cut to the room, the model's cap and the budgets."""

    @property
    def attempts(self) -> int:
        """How many times it has been sent."""

    @property
    def usage(self) -> Usage | None:
        """What those attempts used; None if nothing."""
