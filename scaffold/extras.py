"""One line for a missing extra."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from .runtime.errors import ScaffoldError


class MissingExtra(ScaffoldError):
    """An optional part was used without its dependencies."""


@contextmanager
def needs(extra: str, feature: str) -> Iterator[None]:
    """Put this around the imports of an optional dependency."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise MissingExtra(
            f"{feature} needs the {extra} extra ({error.name} is missing). "
            f'Add it to your install command, as in: pip install ".[{extra}]"'
        ) from None
