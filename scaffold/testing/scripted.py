"""A scripted generator, for testing scaffolds without a model."""

from __future__ import annotations

from collections import deque

import anyio

from .. import Reply, Request


class Scripted:
    """Gives its replies in order, and keeps the requests.

    Args:
        replies: Text, a `Reply`, or an exception to raise.
        delay: Seconds that each request takes.
        price: US dollars for an input token and for an output token.

    Attributes:
        requests: All that it has been asked, in order.

    Raises:
        AssertionError: It was asked for more replies than it has.
    """

    name = "scripted"

    def __init__(
        self, *replies: str | Reply | Exception, delay: float = 0, price: tuple[float, float] = (0.0, 0.0)
    ) -> None:
        self.replies = deque(replies)
        self.delay = delay
        self.price = price
        self.requests: list[Request] = []

    @property
    def prompts(self) -> list[str]:
        """Each request as one text."""
        return [request.text for request in self.requests]

    async def generate(self, request: Request) -> Reply:
        self.requests.append(request)
        if not self.replies:
            raise AssertionError(
                f"The script has no reply for request {len(self.requests)}: {request.text[-200:]!r}"
            )
        reply = self.replies.popleft()
        if self.delay:
            await anyio.sleep(self.delay)
        if isinstance(reply, Exception):
            raise reply
        if isinstance(reply, str):
            reply = Reply(reply)
        if request.on_text is not None:
            request.on_text(reply.text)
        return reply
