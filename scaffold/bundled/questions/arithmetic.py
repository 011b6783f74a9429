"""Comparing and adding answers. What cannot be read for certain gives None, and is left to the model."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

OPERATIONS = ("earliest", "latest", "least", "most", "sum", "difference")

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = re.compile(rf"\b({'|'.join(_MONTHS)})(?:\w?uary|ch|il|e|y|ust|t|t?ember|o?ber)?\b")
_ISO = re.compile(r"\b(\d{4})-(\d\d)-(\d\d)\b")
_BEFORE_CHRIST = re.compile(r"\bb\.?c\.?e?\b")
_WORDS = "zero one two three four five six seven eight nine ten eleven twelve".split()  # noqa: SIM905
_SCALES = {"hundred": 10**2, "thousand": 10**3, "million": 10**6, "billion": 10**9, "trillion": 10**12}
_NUMBER = re.compile(
    rf"(?P<minus>(?<!\w)[-−])?(?P<sign>[$€£¥₹])? ?(?P<digits>\.?\d(?:[\d,.]*\d)?|\b(?:{'|'.join(_WORDS)})\b)"
    rf"(?: (?P<scale>{'|'.join(_SCALES)})\b)?[ -]?(?P<unit>\D*)",
    re.IGNORECASE,
)
_MORE = re.compile(
    rf"\b(?:{'|'.join([*_WORDS, *_SCALES, 'half', 'dozen', 'lakh', 'crore'])})\b", re.IGNORECASE
)
_PLAIN = re.compile(r"(?:\d+|[1-9]\d{0,2}(?:,\d{3})+)(?:\.\d+)?")


class Amount(NamedTuple):
    value: Decimal
    sign: str
    unit: str


def calculate(operation: str, answers: Sequence[str], subjects: Sequence[str]) -> str | None:
    """The sum or the difference of the answers, or the subject whose answer wins a comparison."""
    if len(answers) < 2:
        return None
    dates, amounts = _dates(answers), _amounts(answers)
    if operation == "sum":
        return _written(sum(each.value for each in amounts), amounts) if amounts else None
    if operation == "difference":
        if len(answers) > 2:
            return None
        if amounts and not any(map(_MONTH.search, map(str.lower, answers))):
            return _written(abs(amounts[0].value - amounts[1].value), amounts)
        return _between(*sorted(dates)) if dates else None
    values = dates if operation in ("earliest", "latest") else [(each.value,) for each in amounts or ()]
    if not values:
        return None
    best = min(values) if operation in ("earliest", "least") else max(values)
    winners = [subject for subject, value in zip(subjects, values, strict=True) if value == best]
    return (winners[0] or None) if len(winners) == 1 else None


def _dates(answers: Sequence[str]) -> list[tuple[int, ...]] | None:
    """Year, month and day, as far as all of the answers give them."""
    dates = [_date(answer.lower()) for answer in answers]
    known = min(map(len, dates))
    return [date[:known] for date in dates] if known else None


def _date(text: str) -> tuple[int, ...]:
    if len(iso := _ISO.findall(text)) == 1:
        return tuple(map(int, iso[0]))
    numbers, months = re.findall(r"\d+", re.sub(r"\b(\d),(\d{3})\b", r"\1\2", text)), _MONTH.findall(text)
    years = [int(each) for each in numbers if len(each) in (3, 4)]
    days = [int(each) for each in numbers if len(each) < 3]
    if len(years) != 1:
        return ()
    year = -years[0] if _BEFORE_CHRIST.search(text) else years[0]
    if len(months) != 1:  # as in 3/4/2020, which is March to some and April to others
        return (year,)
    return year, _MONTHS.index(months[0]) + 1, *(days if len(days) == 1 else ())


def _between(first: tuple[int, ...], last: tuple[int, ...]) -> str | None:
    years = last[0] - first[0] - (last[1:] < first[1:])
    if years > 1:
        return f"{years} years"
    try:
        return f"{(datetime.date(*last) - datetime.date(*first)).days} days"
    except (TypeError, ValueError):  # a day is missing, or there is no such day
        return None


def _amounts(answers: Sequence[str]) -> list[Amount] | None:
    """One amount from each answer, if they are in one unit."""
    amounts = []
    for answer in answers:
        found = [*_NUMBER.finditer(answer)]
        if len(found) != 1 or answer[: found[0].start()].endswith("-"):  # as in "twenty-one"
            return None
        minus, sign, digits, scale, unit = (part or "" for part in found[0].groups())
        unit = unit.strip(" .")
        if digits.lower() in _WORDS:
            digits = str(_WORDS.index(digits.lower()))
        if not _PLAIN.fullmatch(digits) or _MORE.search(unit):
            return None
        value = Decimal(digits.replace(",", "")) * _SCALES.get(scale.lower(), 1)
        amounts.append(Amount(-value if minus else value, sign, unit))
    named = {each.sign + re.sub(r"(?<=\w\w)s\b", "", each.unit.lower()) for each in amounts}
    # "30" goes with "90 days", but not with "5M" or "5 bn".
    bare = "" in named and any(0 < len(each.unit) < 4 and each.unit != "%" for each in amounts)
    return amounts if len(named - {""}) <= 1 and not bare else None


def _written(value: Decimal | int, like: Sequence[Amount]) -> str:
    sign, unit = max(each.sign for each in like), max((each.unit for each in like), key=len)
    digits = f"{Decimal(value):,f}".removesuffix(".0")
    return f"{sign}{digits} {unit}".strip().replace(" %", "%")
