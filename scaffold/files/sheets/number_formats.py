"""Excel's number formats (ECMA-376, part 1, 18.8.31), as an English Excel shows them.

A file does not say how a date in the system's own format looks, so that is shown as year-month-day.
"""

from __future__ import annotations

import math
import operator
import re
from collections.abc import Callable
from datetime import datetime, timedelta
from decimal import ROUND_HALF_UP, Context, Decimal
from fractions import Fraction
from itertools import groupby

from .workbook import Shown

BUILT_IN = {
    **dict.fromkeys([14, *range(27, 32), *range(34, 37), *range(50, 59)], "yyyy-mm-dd"),
    **dict(enumerate(["General", "0", "0.00", "#,##0", "#,##0.00"])),
    **dict(enumerate(["0%", "0.00%", "0.00E+00", "# ?/?", "# ??/??"], 9)),
    **dict(enumerate(["d-mmm-yy", "d-mmm", "mmm-yy", "h:mm AM/PM", "h:mm:ss AM/PM", "h:mm", "h:mm:ss"], 15)),
    22: "yyyy-mm-dd h:mm",
    32: "h:mm",
    33: "h:mm:ss",
    **dict.fromkeys([5, 6, 37, 38, 41, 42], "#,##0;(#,##0)"),
    **dict.fromkeys([7, 8, 39, 40, 43, 44], "#,##0.00;(#,##0.00)"),
    **dict(enumerate(["mm:ss", "[h]:mm:ss", "mm:ss.0", "##0.0E+0", "@"], 45)),
}

_TOKEN = re.compile(r'"[^"]*"?|[\\_*].|\[[^\]]*\]|general|am/pm|a/p|e[+-]|y+|m+|d+|h+|s+|.', re.I | re.S)
_CONDITION = re.compile(r"\[(<=|>=|<>|<|>|=)\s*(-?\d+\.?\d*)\]")
_COMPARE = {"<=": operator.le, ">=": operator.ge, "<>": operator.ne, "<": operator.lt, ">": operator.gt}
_HARMLESS = re.compile(r"\[(black|blue|cyan|green|magenta|red|white|yellow|color\s*\d+)\]", re.I)
_TIME = re.compile(r"y+|m+|d+|h+|s+|am/pm|a/p|\[(h+|m+|s+)\]")
_DIGITS = ("0", "#", "?")
_MONTHS = "January February March April May June July August September October November December".split()  # noqa: SIM905
_DAYS = "Monday Tuesday Wednesday Thursday Friday Saturday Sunday".split()  # noqa: SIM905
_EXACT = Context(prec=2000, rounding=ROUND_HALF_UP)


class NumberFormat:
    """A format's code, parsed once.

    Attributes:
        doubt: What to tell the user, if the format has a part that we do not know. Else "".
    """

    def __init__(self, code: str, from_1904: bool = False) -> None:
        self.doubt, self._from_1904 = "", from_1904
        self._is_general = code.lower() in ("general", "@", "")
        self._sections = [_Section()]
        for token in _TOKEN.findall(code[:255]):
            if token == ";":
                self._sections.append(_Section())
            elif not self._sections[-1].add(token):
                self.doubt = (
                    f"may look different in the sheet, since its format {code!r:.60} is not fully known"
                )
        if self.doubt and re.search(r"[dy]", re.sub(r'"[^"]*"|\[[^\]]*\]', "", code), re.I):
            self._sections = NumberFormat(BUILT_IN[14])._sections  # such as a year of a Japanese era
        if len(self._sections) > 1 and "@" in self._sections[-1].tokens:
            self._sections.pop()

    def show(self, value: float) -> str:
        plain = _general(value)
        if self._is_general or not math.isfinite(value):
            return plain
        section, signed = self._section_for(value)
        if section.is_time:
            try:
                text, plain = _time(section.tokens, value, self._from_1904)
            except OverflowError:
                return plain
        else:
            text = _number(section.tokens, Decimal(plain).copy_abs())
            if signed and value < 0 and re.search("[1-9]", text):
                text = "-" + text.lstrip()
        text = " ".join(text.split())
        return text if text == plain else Shown(text, plain)

    def _section_for(self, value: float) -> tuple[_Section, bool]:
        """The section, and whether a minus must be added. One that is for negative numbers has its own."""
        first, *rest = self._sections[:3]
        if not any(section.test for section in self._sections):
            if value < 0 and rest:
                return rest[0], False
            return rest[1] if value == 0 and len(rest) > 1 else first, True
        for section in self._sections:
            if section.test is None or section.test(value):
                return section, not (section.test and not section.test(0) and not section.test(1e300))
        return _Section(["general"]), True


class _Section:
    """The tokens for one range of values. A literal starts with a quote, and the others are in lower case."""

    def __init__(self, tokens: list[str] | None = None) -> None:
        self.tokens = tokens or []
        self.test: Callable[[float], bool] | None = None
        self.is_time = False

    def add(self, token: str) -> bool:
        """False if the token is not known."""
        code = token.lower()
        if condition := _CONDITION.fullmatch(token):
            compare, bound = _COMPARE.get(condition[1], operator.eq), float(condition[2])
            self.test = lambda value: compare(value, bound)
        elif _TIME.fullmatch(code):
            self.tokens.append(code)
            self.is_time = True
        elif code in ("general", "e+", "e-") or code in "0123456789#?.,%/@":
            self.tokens.append(code)
        elif token.startswith("[$"):  # a currency and a language, as in [$€-407]
            self.tokens.append('"' + token[2:-1].partition("-")[0])
        elif token[0] == "[" or code in ("e", "g", "b", "a"):
            return bool(_HARMLESS.fullmatch(token))
        elif token[0] not in "_*":  # which only align
            self.tokens.append('"' + (token[1:] if token[0] == "\\" else token.strip('"')))
        return True


def _general(value: float) -> str:
    """Fifteen digits, which is all that a spreadsheet keeps."""
    text = f"{value + 0.0:.15g}"
    return f"{Decimal(text):f}" if "e-0" in text else text.upper()


def _number(tokens: list[str], value: Decimal) -> str:
    value *= 100 ** tokens.count("%")
    if "general" in tokens or "@" in tokens:
        return "".join(
            _general(float(value)) if t in ("general", "@") else t.removeprefix('"') for t in tokens
        )
    if mark := next((token for token in tokens if token in ("e+", "e-")), None):
        return _scientific(tokens[: tokens.index(mark)], mark, tokens[tokens.index(mark) + 1 :], value)
    if "/" in tokens and (at := tokens.index("/")) and tokens[at - 1] in _DIGITS:
        return _fraction(tokens[:at], tokens[at + 1 :], value)
    return _decimal(tokens, value)


def _decimal(tokens: list[str], value: Decimal) -> str:
    point = tokens.index(".") if "." in tokens else len(tokens)
    places = [at for at, token in enumerate(tokens) if token in _DIGITS]
    kept, grouped = [], False
    for at, token in enumerate(tokens):
        if token != "," or not places or at < places[0] or tokens[at - 1] not in (*_DIGITS, ",", "."):
            kept.append(token)
        elif any(at < place < point for place in places):
            grouped = True
        else:  # a comma after the digits divides by a thousand
            value /= 1000
    point = kept.index(".") if "." in kept else len(kept)
    before, after = kept[:point], kept[point + 1 :]
    slots = [token for token in after if token in _DIGITS]
    whole, _, fraction = f"{value.quantize(Decimal(1).scaleb(-len(slots)), context=_EXACT):f}".partition(".")
    least = "".join(slots).rfind("0") + 1
    digits = iter(fraction[:least] + fraction[least:].rstrip("0"))
    tail = "".join(next(digits, "") if token in _DIGITS else token.removeprefix('"') for token in after)
    if point < len(kept) and not any(token in _DIGITS for token in before):
        before.append("#")
    return _whole(before, whole.lstrip("0"), grouped) + "." * (point < len(kept)) + tail


def _whole(tokens: list[str], digits: str, grouped: bool = False) -> str:
    """The digits fill the places from the right, and the first place takes those that are left."""
    slots = "".join(token for token in tokens if token in _DIGITS)
    digits, left = digits.zfill(len(slots.lstrip("#?"))), len(slots)
    if grouped:
        digits = re.sub(r"(?<=\d)(?=(\d{3})+$)", ",", digits)
    pieces = []
    for token in reversed(tokens):
        if token in _DIGITS:
            left -= 1
            cut = max(len(digits) - 1, 0) if left else 0
            token, digits = digits[cut:], digits[:cut]
        pieces.append(token.removeprefix('"'))
    return "".join(reversed(pieces))


def _scientific(mantissa: list[str], mark: str, exponent: list[str], value: Decimal) -> str:
    point = mantissa.index(".") if "." in mantissa else len(mantissa)
    step = max(sum(token in _DIGITS for token in mantissa[:point]), 1)
    digits = sum(token in _DIGITS for token in mantissa[point:])
    power = value.adjusted() // step * step if value else 0
    if value.scaleb(-power).quantize(Decimal(1).scaleb(-digits), context=_EXACT) >= 10**step:
        power += step
    sign = "-" if power < 0 else "+" * (mark == "e+")
    return f"{_decimal(mantissa, value.scaleb(-power))}E{sign}{_whole(exponent, str(abs(power)))}"


def _fraction(above: list[str], below: list[str], value: Decimal) -> str:
    runs = [list(run) for _, run in groupby(above, lambda token: token in _DIGITS)]
    before = [token for run in runs[:-1] for token in run]
    places = "".join(token for token in below if token.isdigit() or token in _DIGITS)
    whole = int(value) if any(token in _DIGITS for token in before) else 0
    if places.isdigit() and int(places):
        top, bottom = int((value - whole) * int(places) + Decimal("0.5")), int(places)
    else:
        top, bottom = (
            Fraction(value - whole).limit_denominator(10 ** max(len(places), 1) - 1).as_integer_ratio()
        )
    if top == bottom and any(token in _DIGITS for token in before):
        whole, top = whole + 1, 0
    after = "".join(token[1:] for token in below if token[0] == '"')
    start = _decimal(before, Decimal(whole))
    return start + (f"{top}/{bottom}" if top else "" if whole else "0") + after


def _time(tokens: list[str], days: float, from_1904: bool) -> tuple[str, str]:
    """As shown, and in ISO 8601."""
    decimals = min(tokens.count("0"), 3)
    ticks = round(abs(days) * 86400 * 10**decimals)
    seconds, fraction = divmod(ticks, 10**decimals)
    # Excel counts a 29 February 1900, which there was not.
    epoch = datetime(1904, 1, 1) if from_1904 else datetime(1899, 12, 31 if days < 60 else 30)
    when = epoch + timedelta(seconds=seconds)
    codes = [token.strip("[]") for token in tokens if _TIME.fullmatch(token)]
    hour = (when.hour - 1) % 12 + 1 if {"am/pm", "a/p"} & set(codes) else when.hour
    digits, pieces, seen, has_date = iter(f"{fraction:0{decimals}}"), [], 0, False
    for token in tokens:
        if not _TIME.fullmatch(token):
            pieces.append(next(digits, "0") if token == "0" else token.removeprefix('"'))
            continue
        seen += 1
        letter, length = codes[seen - 1][0], len(codes[seen - 1])
        after_hour = seen > 1 and codes[seen - 2][0] == "h"
        is_minute = letter == "m" and length < 3 and (after_hour or "".join(codes[seen:]).startswith("s"))
        if token[0] == "[":
            pieces.append(f"{seconds // {'h': 3600, 'm': 60, 's': 1}[letter]:0{length}}")
        elif letter == "a":
            pieces.append(("AM", "PM")[when.hour >= 12][: 2 if length > 3 else 1])
        elif is_minute or letter in "hs":
            pieces.append(f"{ {'h': hour, 'm': when.minute, 's': when.second}[letter]:0{min(length, 2)}}")
        else:
            pieces.append(_date_part(when, letter, length))
            has_date = True
    if has_date and days < 0:
        raise OverflowError
    iso = when.isoformat().removesuffix("T00:00:00") if has_date else _general(days)
    if not has_date and 0 <= days < 1:
        iso = when.time().isoformat()
    return "-" * (days < 0) + "".join(pieces), iso


def _date_part(when: datetime, letter: str, length: int) -> str:
    if letter == "y":
        return str(when.year) if length > 2 else f"{when.year % 100:02}"
    if length <= 2:
        return f"{when.month if letter == 'm' else when.day:0{length}}"
    name = _MONTHS[when.month - 1] if letter == "m" else _DAYS[when.weekday()]
    return name[:3] if length == 3 else name[0] if letter == "m" and length == 5 else name
