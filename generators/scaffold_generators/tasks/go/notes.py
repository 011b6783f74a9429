"""Warnings of what a file says about a position, and the solver does not heed."""

import re
import warnings

KOMI = 0.5

_TOLD = re.compile(
    r"\b(black|white)(?: to (?:move|play)|'s (?:move|turn)| (?:moves|plays) (?:first|next))", re.I
)


def check_komi(komi: object) -> None:
    if komi not in (None, KOMI):
        shown = str(komi).removesuffix(".0")[:20]
        warnings.warn(f"the game's komi is {shown}, but it is scored with {KOMI}", stacklevel=1)


def check_comment(comment: str, white: bool) -> None:
    for told in _TOLD.finditer(comment):
        if (told[1].lower() == "white") != white:
            side = "White" if white else "Black"
            warnings.warn(
                f'a comment says "{told[0]}", but comments are not read: {side} is to move', stacklevel=1
            )
