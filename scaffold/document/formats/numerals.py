"""The numbers of a list, in the styles that Word names."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

_ROMAN = dict(
    zip(
        ("m", "cm", "d", "cd", "c", "xc", "l", "xl", "x", "ix", "v", "iv", "i"),
        (1000, 900, 500, 400, 100, 90, 50, 40, 10, 9, 5, 4, 1),
        strict=True,
    )
)
_HAN = "〇一二三四五六七八九"


def _letters(alphabet: str, number: int) -> str:
    """After z come aa, bb and so on."""
    times, index = divmod(number - 1, len(alphabet))
    return alphabet[index] * (times + 1)


def _cycle(signs: str, number: int) -> str:
    return signs[number - 1] if number <= len(signs) else str(number)


def _roman(number: int) -> str:
    text = ""
    for sign, value in _ROMAN.items():
        times, number = divmod(number, value)
        text += sign * times
    return text


def _ordinal(number: int) -> str:
    return f"{number}{'th' if number % 100 in (11, 12, 13) else {1: 'st', 2: 'nd', 3: 'rd'}.get(number % 10, 'th')}"


def _word(words: str, number: int) -> str:
    return (words.split()[number - 1 : number] or [str(number)])[0]


def _han(number: int) -> str:
    tens, ones = divmod(number, 10)
    if tens > 9:
        return "".join(_HAN[int(digit)] for digit in str(number))
    return _HAN[tens] * (tens > 1) + "十" * (tens > 0) + _HAN[ones] * (ones > 0)


STYLES: dict[str, Callable[[int], str]] = {
    **dict.fromkeys(["decimal", "decimalHalfWidth"], str),
    "decimalZero": "{:02}".format,
    "decimalFullWidth": lambda number: "".join(chr(0xFF10 + int(digit)) for digit in str(number)),
    **dict.fromkeys(
        ["decimalEnclosedCircle", "decimalEnclosedCircleChinese"], partial(_cycle, "①②③④⑤⑥⑦⑧⑨⑩⑪⑫⑬⑭⑮⑯⑰⑱⑲⑳")
    ),
    "none": lambda _: "",
    "lowerLetter": partial(_letters, "abcdefghijklmnopqrstuvwxyz"),
    "upperLetter": partial(_letters, "ABCDEFGHIJKLMNOPQRSTUVWXYZ"),
    "russianLower": partial(_letters, "абвгдежзиклмнопрстуфхцчшщыэюя"),
    "russianUpper": partial(_letters, "АБВГДЕЖЗИКЛМНОПРСТУФХЦЧШЩЫЭЮЯ"),
    "lowerRoman": _roman,
    "upperRoman": lambda number: _roman(number).upper(),
    "ordinal": _ordinal,
    "cardinalText": partial(_word, "One Two Three Four Five Six Seven Eight Nine Ten Eleven Twelve"),
    "ordinalText": partial(
        _word, "First Second Third Fourth Fifth Sixth Seventh Eighth Ninth Tenth Eleventh Twelfth"
    ),
    **dict.fromkeys(
        ["chineseCounting", "chineseCountingThousand", "japaneseCounting", "taiwaneseCountingThousand"], _han
    ),
    "ideographTraditional": partial(_cycle, "甲乙丙丁戊己庚辛壬癸"),
    "aiueoFullWidth": partial(_cycle, "アイウエオカキクケコサシスセソタチツテトナニヌネノ"),
    "irohaFullWidth": partial(_cycle, "イロハニホヘトチリヌルヲワカヨタレソツネナラム"),
    "ganada": partial(_cycle, "가나다라마바사아자차카타파하"),
}


def numeral(number: int, style: str) -> str:
    """A style that we do not know, or a number that it cannot show, gives digits."""
    return STYLES.get(style, str)(number) if 0 < number < 5000 or style == "none" else str(number)
