"""What an image in a chat message counts as. Providers go by its pixels, and not by its bytes."""

from __future__ import annotations

import base64
import io
import math
import re
from collections.abc import Mapping
from typing import Any

_KINDS = ("image_url", "input_image", "image")  # in Chat Completions, Responses and Anthropic's Messages
_UNKNOWN = 2048, 1536  # an image that is only linked is never fetched, and counts as a large one
_HEADER = 400_000  # characters of base64 that hold the size, even after a JPEG's metadata


def is_image(part: object) -> bool:
    return (
        isinstance(part, dict)
        and isinstance(kind := part.get("type"), str)
        and kind in _KINDS
        and ("image_url" in part or "source" in part or "file_id" in part)
    )


def image_tokens(part: Mapping[str, Any], model: str) -> int:
    """The tokens of an image part, by the published rule of the model's family; OpenAI's for an unknown one."""
    source = part.get("image_url") or part.get("source") or ""
    fields = source if isinstance(source, Mapping) else {"url": source}
    width, height = _size(fields) or _UNKNOWN
    model = model.lower()
    if "claude" in model:
        older = re.search(r"claude-(?:3|\w+-4(?:[-.][0-6])?(?:\D|-\d{8}|$)(?!\d))", model)
        edge, most = (1568, 1600) if older else (2576, 4784)
        return min(math.ceil(width * height * min(1, edge / max(width, height)) ** 2 / 750), most)
    if "gemini" in model:
        tiles = math.ceil(width / 768) * math.ceil(height / 768)
        return 258 * tiles if re.search(r"gemini-[12]", model) else 1120
    if re.search(r"gpt-(?:4\.1|5)-(?:mini|nano)|o4-mini|gpt-5\.[2-9]|gpt-[6-9]", model):
        patches = math.ceil(width / 32) * math.ceil(height / 32)
        small = re.search("mini|nano", model)
        factor = 2.46 if "nano" in model else 1.72 if "o4" in model else 1.62 if small else 1.2
        return math.ceil(min(patches, 1536 if small else 10_000) * factor)
    base, tile = (2833, 5667) if "gpt-4o-mini" in model else (85, 170)
    if fields.get("detail", part.get("detail")) == "low":
        return base
    scale = min(1, 2048 / max(width, height), 768 / min(width, height))
    return base + tile * math.ceil(round(width * scale) / 512) * math.ceil(round(height * scale) / 512)


def _size(fields: Mapping[str, Any]) -> tuple[int, int] | None:
    import imagesize

    data = fields.get("data") or str(fields.get("url"))[:_HEADER].partition(";base64,")[2]
    try:
        data = data[:_HEADER]
        width, height = imagesize.get(io.BytesIO(base64.b64decode(data[: len(data) // 4 * 4])))
    except Exception:  # whether it is an image is for the provider to say
        return None
    return (width, height) if width > 0 and height > 0 else None
