"""A budget for a reply's reasoning, so that a model which would think on and on still answers."""

from __future__ import annotations

from collections.abc import Callable

from scaffold.extend import Reasoning

_BUDGETS = {"off": 0, "low": 512, "medium": 2048}  # tokens
_ANSWER = 256  # tokens kept for an answer, if that is at most half of the room

# How each family opens its reasoning, the mark with which it ends, and what we write to end it.
_BLOCKS = (
    ("<think>", "</think>", "\n</think>\n"),
    ("<|channel>thought", "<channel|>", "\n<channel|>"),
    ("<|channel|>analysis", "<|end|>", "<|end|><|start|>assistant<|channel|>final<|message|>"),
)


class Thinking:
    """Ends the reasoning that starts a reply, at its level's budget or when only the answer's room is left.

    Attributes:
        budget: The tokens of the reply after which `closing` is to be asked.
    """

    def __init__(self, level: Reasoning | None, room: int, encode: Callable[[str], list[int]]) -> None:
        kept = max(room // 4, min(room // 2, _ANSWER))
        self.budget = min(room - kept, _BUDGETS.get(level or "high", room))
        self._encode = encode

    def closing(self, text: str) -> list[int] | None:
        """The tokens that end the reasoning in `text`, if any is open. None if it is too soon to tell."""
        text = text.lstrip()
        for opening, end, closing in _BLOCKS:
            if text.startswith(opening):
                begun = any(text.endswith(end[:size]) for size in range(1, len(end)))  # it may be ending it
                return [] if end in text else None if begun else self._encode(closing)
        return None if any(opening.startswith(text) for opening, _, _ in _BLOCKS) else []
