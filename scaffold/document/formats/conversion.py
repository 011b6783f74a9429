"""What the readers of all formats share: their options, their warnings, and a limit on what they write."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import islice

from ...files.errors import InputError
from ...files.text import LIMIT

Section = tuple[str, str]
"""A place, such as "page 3", and its text. One without a place only continues the text."""

SHEET = "sheet "
"""What the place of a workbook's sheet starts with."""

_NAMED = 12  # places in a warning
_PIECE = 4  # what a piece of text counts for against the limit, besides its characters


class Conversion:
    """The reading of one file.

    Attributes:
        links: Whether the targets of links are wanted.
    """

    def __init__(self, links: bool = True) -> None:
        self.links = links
        self._places: dict[str, dict[str, None]] = {}
        self._size = 0

    def warn(self, message: str, place: object = "") -> None:
        """Say what is lost. The places of one message are listed after it."""
        self._places.setdefault(message, {})[str(place)] = None

    @property
    def warnings(self) -> list[str]:
        return [
            f"{message}: {_listed(places)}".removesuffix(": ") for message, places in self._places.items()
        ]

    def spend(self, text: str) -> str:
        """Count a piece of the result. A small file can ask for a huge text, by merged cells or repeated parts."""
        self._size += len(text) + _PIECE
        if self._size > LIMIT:
            raise InputError(f"has more text than the limit of {LIMIT:,} characters. Split it")
        return text


def unplaced(pieces: Iterable[str]) -> list[Section]:
    """A text without places, in several sections. One emoji would make a single string take four bytes a character."""
    pieces = iter(pieces)
    return [("", text) for text in iter(lambda: "".join(islice(pieces, 200)), "")]


def _listed(places: Iterable[str]) -> str:
    named = [place for place in places if place]
    return ", ".join(named[:_NAMED]) + (f" and {len(named) - _NAMED:,} more" if len(named) > _NAMED else "")
