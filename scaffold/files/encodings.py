"""Telling a file's encoding from its bytes. Only Unicode can be told for sure, so a guess is said aloud."""

from __future__ import annotations

import codecs
import io
import re
from typing import Any

from .errors import InputError, Source, warn

DEFAULT = "utf-8-sig"
FALLBACK = "scaffold.cp1252"
"""The error handler that reads what is not UTF-8 as Windows-1252."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY = re.compile(rb"%PDF-\d|PK\x03\x04|\x89PNG|\xff\xd8\xff|GIF8[79]a|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd")

# French, German and Nordic, Spanish, Portuguese, Italian, Dutch and Icelandic. Another code page, read as
# Windows-1252, mixes their letters: Czech "děkuji, dobrý" has the Italian ì beside the Icelandic ý.
_ALPHABETS = ("àâçéèêëîïôœùûüÿ", "äöüßåæøé", "áéíñóúü", "áàâãçéêíóôõúü", "àèéìòóù", "éèëïöü", "áðéíóúýþæö")
_NOT_LETTERS = str.maketrans("", "", "ªºµ")
_OUT_OF_PLACE = re.compile(
    r"[^\W\d][¡-¶¸-¿×÷‚ƒ„†‡ˆ‰‹˜›“”]+[^\W\d]"  # a sign inside a word
    r"|[£¥¯¦¬][^\W\d]|[a-z][À-Þ]|[À-ÿ]{4}|\ufffd"
)
_STRAY = re.compile("[\udc80-\udcff]")
_ENOUGH = 24  # bytes that are not UTF-8. With fewer, chardet is wrong about as often as it is right
_SURE = 0.1
_FEW = 4  # such bytes are enough to tell an East Asian encoding
_COMMON_ENOUGH = 0.7
_KANJI_ESCAPED = re.compile(rb"\x1b\$B(?:[!-~]{2})+\x1b\([BJ]")
# A later line may hold a character that only the vendor's extension has.
_WIDEST = {
    **dict.fromkeys(["cp932", "shift_jis", "shift_jis_2004"], "cp932"),
    **dict.fromkeys(["euc_jp", "euc_jis_2004"], "euc_jis_2004"),
    **dict.fromkeys(["gb18030", "gbk", "gb2312"], "gb18030"),
    **dict.fromkeys(["big5", "big5hkscs", "cp950"], "cp950"),
    **dict.fromkeys(["cp949", "euc_kr"], "cp949"),
}
_COMMON = {  # punctuation, kana or hangul, and the first level of Chinese characters
    "cp932": rb"(?s)[\x81-\x83\x88-\x98].",
    "euc_jis_2004": rb"(?s)[\xa1\xa3-\xa5\xb0-\xcf].",
    "gb18030": rb"[\xa1\xa3\xb0-\xd7][\xa1-\xfe]",
    "cp950": rb"(?s)[\xa1\xa4-\xc6].",
    "cp949": rb"[\xa1\xa3\xb0-\xc8][\xa1-\xfe]",
}


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(FALLBACK, _as_windows_1252)


def encoding_of(start: bytes, path: Source) -> str:
    """The encoding of a file that starts so.

    Raises:
        InputError: It is not text.
    """
    head = start[:256]
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if _BINARY.match(head):
        raise InputError("is not a text file", path=path)
    if b"\0" in head:
        even, odd = head[::2].count(0), head[1::2].count(0)
        if max(even, odd) >= len(head) // 4 and min(even, odd) <= len(head) // 32:
            return "utf-16-be" if even > odd else "utf-16-le"
        raise InputError("is not a text file", path=path)
    text = start.decode("utf-8", "surrogateescape")
    strays = len(_STRAY.findall(text))
    # UTF-8 with a few bytes pasted in from elsewhere has more good characters than stray ones.
    mostly = 2 * strays > len(text) - len(text.encode("ascii", "ignore"))
    if strays >= _FEW and mostly and _odd_word(text, set()) and (name := _guess(start, strays)):
        warn(
            f"is not UTF-8, and is read as {name}, which is a guess. To be sure, save it as UTF-8", path=path
        )
        return name
    if start.isascii() and _KANJI_ESCAPED.search(start):
        return "iso2022_jp_ext"
    return DEFAULT


def widest(label: str) -> str | None:
    """The encoding that browsers take a label for, or None. They read Latin-1 as Windows-1252, as we do anyway."""
    try:
        name = codecs.lookup(label).name
    except LookupError:
        return None
    return None if name == "iso8859-1" else _WIDEST.get(name, name)


def _guess(start: bytes, strays: int) -> str | None:
    import chardet

    guesses = chardet.detect_all(start, ignore_threshold=True, prefer_superset=True)
    names = [codecs.lookup(guess["encoding"]).name for guess in guesses if guess["encoding"]]
    if not names:
        return None
    if strays >= _ENOUGH and guesses[0]["confidence"] >= _SURE:
        return _WIDEST.get(names[0], names[0])
    # chardet goes by running text, and is never sure of a table of names. But East Asian text in the right
    # encoding is made of the few thousand characters that its standard lists first, as the most common.
    if names[0] in _WIDEST:
        best = max(
            (_WIDEST[name] for name in names if name in _WIDEST), key=lambda name: _common(start, name)
        )
        if _common(start, best) >= _COMMON_ENOUGH:
            return best
    return None


def _common(data: bytes, encoding: str) -> float:
    """The share of common characters among those beyond ASCII. It is 0 if the bytes do not fit the encoding."""
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(data)
    except UnicodeDecodeError:
        return 0
    wide = [character.encode(encoding, "replace") for character in text if not character.isascii()]
    return sum(bool(re.fullmatch(_COMMON[encoding], code)) for code in wide) / max(len(wide), 1)


class Watched(io.BufferedReader):
    """Bytes that are read as `DEFAULT`. It warns of the first word that Windows-1252 may have garbled."""

    def __init__(self, stream: Any, path: Source) -> None:
        super().__init__(stream)
        self._path = path
        self._decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
        self._letters: set[str] = set()
        self._line = 1
        self._warned = False

    def read(self, size: int | None = -1, /) -> bytes:
        return self._watch(super().read(size))

    def read1(self, size: int = -1, /) -> bytes:
        return self._watch(super().read1(size))

    def _watch(self, data: bytes) -> bytes:
        if not self._warned:
            text = self._decoder.decode(data, final=not data)
            if not text.isascii() and (odd := _odd_word(text, self._letters)):
                self._warned = True
                warn(
                    f"is not UTF-8. Read as Windows-1252 it has {odd[1]!r:.60}, which may be garbled. "
                    "Save the file as UTF-8",
                    path=self._path,
                    line=self._line + odd[0],
                )
            self._line += text.count("\n")
        return data


def _odd_word(text: str, letters: set[str]) -> tuple[int, str] | None:
    """The line, from 0, and the reading of the first word that is not Western. `letters` collects those met."""
    if not _STRAY.search(text):
        return None
    for word in re.finditer(r"\S+", text):
        if _STRAY.search(word[0]):
            read = word[0].encode("utf-8", "surrogateescape").decode("utf-8", FALLBACK)
            letters.update(c for c in read.lower().translate(_NOT_LETTERS) if c.isalpha() and not c.isascii())
            if _OUT_OF_PLACE.search(read) or not any(letters.issubset(known) for known in _ALPHABETS):
                return text.count("\n", 0, word.start()), read
    return None
