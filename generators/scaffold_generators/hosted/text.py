"""From what a model wrote to the new text alone: no reasoning, no repeated prefill, nothing past a stop."""

from __future__ import annotations

from collections.abc import Callable

from scaffold import Request, find_stop, split_reasoning

_TAGS = ("<think>", "<thinking>", "</think>", "</thinking>")


def without_reasoning(content: str, reasoning: str, request: Request) -> tuple[str, str]:
    """The answer and the reasoning. LiteLLM misses a block that is streamed, unfinished, indented or opened early."""
    if not _wants_reasoning(request) and (parts := split_reasoning(content))[0] != content:
        return parts[0], reasoning + parts[1]
    return content.lstrip("\n") if reasoning else content, reasoning


def opened_by_template(content: str, request: Request) -> bool:
    return (
        not _wants_reasoning(request)
        and "<think" not in content
        and "</think>\n" in content
        and split_reasoning(content)[0] != content
    )


def ends_in_reasoning(content: str, request: Request) -> bool:
    mark = "\0end"
    return not _stops_at_reasoning(request.stop) and not find_stop(content + mark, (mark,), request.prefill)


def without_repeat(text: str, repeated: str) -> str:
    """`text` less the prefill, or the spaces that end the prefill, where it starts with them."""
    words = repeated.strip()
    if words and text.lstrip().startswith(words):
        text = text.lstrip()[len(words) :]
    for space in repeated[len(repeated.rstrip()) :]:
        if not text.startswith(space):
            break
        text = text[1:]
    return text


class LiveText:
    """Passes streamed text on as soon as it is sure to be part of the reply.

    Args:
        thinks_first: The model's replies are known to start inside a reasoning block.
        held: Pass nothing on before the end, as the text will be rewritten.
    """

    def __init__(
        self,
        sink: Callable[[str], None],
        request: Request,
        repeated: str,
        thinks_first: bool = False,
        held: bool = False,
    ) -> None:
        self._thinks_first, self._held = thinks_first, held
        self._sink, self._repeated = sink, repeated
        self._request = request
        self._sent, self._is_rest = "", False
        self.content = ""
        self.reasoning = ""

    def add(self, content: str, reasoning: str) -> None:
        self.content += content
        self.reasoning += reasoning
        if content and not self._held:
            self.settle(self._certain())

    def settle(self, text: str) -> None:
        """Pass on what is new in `text`, which is all of the reply so far."""
        is_rest = without_reasoning(self.content, "", self._request)[0] != self.content
        if (
            is_rest != self._is_rest
        ):  # what was sent has turned out to be reasoning, and the answer follows it
            self._is_rest, self._sent = is_rest, ""
        if not self._sent.startswith(text):
            self._sink(text.removeprefix(self._sent))
            self._sent = text

    def _certain(self) -> str:
        if any(tag.startswith(self.content.lstrip()) for tag in _TAGS):
            return ""
        if self._thinks_first and "</think" not in self.content:
            return ""
        text, _ = without_reasoning(self.content, self.reasoning, self._request)
        if self._repeated.strip().startswith(text.lstrip()):
            return ""
        text = without_repeat(text, self._repeated)
        end = found[0] if (found := find_stop(text, self._request.stop, self._request.prefill)) else len(text)
        for stop in self._request.stop:
            begun = (size for size in range(len(stop) - 1, 0, -1) if text.endswith(stop[:size]))
            end = min(end, len(text) - next(begun, 0))
        return text[:end]


def _wants_reasoning(request: Request) -> bool:
    """Whether the caller has begun the reasoning, or stops at its end."""
    begun = request.prefill.count("<think") > request.prefill.count("</think")
    return begun or _stops_at_reasoning(request.stop)


def _stops_at_reasoning(stops: tuple[str, ...]) -> bool:
    return any(stop.startswith("</think") for stop in stops)
