"""The scorers that come with `scaffold eval`. Each takes a list of right answers too, and gives the best score."""

from __future__ import annotations

import math
import re
import string
from collections import Counter
from collections.abc import Callable
from fractions import Fraction

from ..runtime.reasoning import split_reasoning
from ..runtime.values import to_json

# A hyphen after a letter or a digit is no minus sign, and a comma counts only before groups of three.
_NUMBER = re.compile(
    r"(?:(?<!\w)-[$€£]?)?(?:\d+/0*[1-9]\d*|(?:(?:\d{1,3}(?:,\d{3})+(?!\d)|\d+)(?:\.\d+)?|(?<!\w)\.\d+)(?:[eE][-+]?\d+)?)"
)
_PUNCTUATION = str.maketrans("", "", string.punctuation)


def exact(value: object, expected: object) -> float:
    """1 for the same value or text, apart from case, spacing and a final full stop."""

    def plain(value: object) -> str:
        return " ".join(_text(value).casefold().split()).removesuffix(".")

    def same(answer: object) -> bool:
        return plain(value) == plain(answer) or (
            value == answer and isinstance(value, bool) == isinstance(answer, bool)
        )

    return float(same(expected) or any(map(same, _answers(expected))))


def f1(value: object, expected: object) -> float:
    """SQuAD's F1 of the shared words, in lower case and without punctuation or articles."""

    def words(value: object) -> Counter[str]:
        return Counter(re.sub(r"\b(a|an|the)\b", " ", _text(value).lower().translate(_PUNCTUATION)).split())

    def overlap(answer: object) -> float:
        right = words(answer)
        if not given or not right:  # as for the answer "A", which an empty reply must not match
            return exact(value, answer)
        return 2 * (given & right).total() / (given.total() + right.total())

    given = words(value)
    return max(map(overlap, _answers(expected)))


def number(value: object, expected: object) -> float:
    """1 if the value, or the last number in its text, is right to one part in a billion.

    Raises:
        ValueError: A right answer has no number.
    """
    given, rights = _last_number(value), list(map(_last_number, _answers(expected)))
    if None in rights:
        raise ValueError(f"{expected!r:.80} is not a number")
    return float(any(given is not None and right is not None and _close(given, right) for right in rights))


def pattern(value: object, expected: object) -> float:
    """1 if the right answer, as a regular expression, is found in the value's text.

    Raises:
        ValueError: A right answer is empty, or no regular expression.
    """
    try:
        patterns = [re.compile(_text(answer)) for answer in _answers(expected)]
    except re.error as error:
        raise ValueError(f"{expected!r:.80} is not a regular expression: {error}") from None
    if not all(each.pattern for each in patterns):
        raise ValueError("an empty pattern would pass any value")
    return float(any(each.search(_text(value)) for each in patterns))


SCORERS: dict[str, Callable[[object, object], float]] = {
    each.__name__: each for each in (exact, f1, number, pattern)
}


def _answers(expected: object) -> list[object]:
    """An empty list says that the question has no answer."""
    return (list(expected) or [""]) if isinstance(expected, list | tuple) else [expected]


def _text(value: object) -> str:
    if value is None or getattr(value, "found", True) is False:  # an `Answer` that says so in words
        return ""
    return split_reasoning(value)[0] if isinstance(value, str) else to_json(value)


def _last_number(value: object) -> float | None:
    found = _NUMBER.findall(_text(value).replace("−", "-"))
    text = re.sub("[,$€£]", "", found[-1]) if found else ""
    try:
        return int(text) if text.lstrip("-").isdigit() else float(Fraction(text) if "/" in text else text)
    except (ValueError, OverflowError):
        return None


def _close(given: float, right: float) -> bool:
    if isinstance(given, int) and isinstance(right, int):
        return given == right
    return max(abs(given), abs(right)) < 1e300 and math.isclose(given, right)
