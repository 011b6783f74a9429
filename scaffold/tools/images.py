"""`Image`: a picture for a model that can see."""

from __future__ import annotations

import os
import re
from base64 import b64decode, b64encode
from hashlib import sha256
from pathlib import Path
from typing import Any, Self

from ..files import InputError
from ..files.journals import check_openable

# The formats that providers take, by their first bytes.
_FORMATS = re.compile(
    rb"(?P<png>\x89PNG\r\n\x1a\n)|(?P<jpeg>\xff\xd8\xff)|(?P<gif>GIF8[79]a)|(?P<webp>RIFF.{4}WEBP)", re.DOTALL
)


class Image:
    """A PNG, JPEG, GIF or WebP picture. As an argument it takes no room; in a request it counts as images do.

    Args:
        source: The file's bytes, a data URL, or an http(s) URL that the provider is to fetch.

    Attributes:
        url: As it goes in a message.

    Raises:
        ValueError: It is none of those.
    """

    __slots__ = ("url",)

    def __init__(self, source: bytes | str) -> None:
        if isinstance(source, str) and source.startswith(("http://", "https://")):
            self.url: str = source
            return
        if isinstance(source, str) and source.startswith("data:"):
            source = b64decode(source.partition(",")[2])
        if not isinstance(source, bytes):
            raise ValueError(f"An image is bytes or a URL; got {source!r:.60}. For a file, use Image.open")
        if (kind := format_of(source)) is None:
            raise ValueError("It is not a PNG, JPEG, GIF or WebP image")
        self.url = f"data:image/{kind};base64,{b64encode(source).decode()}"

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> Self:
        """The picture in a file, whatever the file is called. Raises InputError."""
        check_openable(os.path.expanduser(path))
        try:
            return cls(Path(path).expanduser().read_bytes())
        except (OSError, ValueError) as error:
            raise InputError(f"{os.fspath(path)}: {getattr(error, 'strerror', None) or error}") from None

    @property
    def fingerprint(self) -> str:
        return sha256(self.url.encode()).hexdigest()[:32]

    def __repr__(self) -> str:
        return f"<Image {self.fingerprint[:8]}>"


def format_of(data: bytes) -> str | None:
    found = _FORMATS.match(data)
    return found.lastgroup if found else None


def without_images(content: object) -> tuple[str, list[str]]:
    """The text of a message's content, and the URLs of its images.

    Raises:
        TypeError: It is neither text nor a list of such parts in OpenAI's form.
    """
    if isinstance(content, str):
        return content, []
    parts: Any = content if isinstance(content, list | tuple) and content else [None]
    try:
        texts = [part["text"] for part in parts if part["type"] != "image_url"]
        return "\n".join(texts), [part["image_url"]["url"] for part in parts if part["type"] == "image_url"]
    except (KeyError, TypeError):
        raise TypeError(
            f"A task is text, with any documents and images after it; got {content!r:.80}"
        ) from None
