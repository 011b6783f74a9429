"""Summarize a text FILE many times longer than the window, with the paper's summarization loop.

The frame holds the summary so far and the next passage. When it is full, the model rewrites it as a new summary.
"""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Callable
from pathlib import Path

import click

from scaffold import Limits, Reply, Request, Runtime, current_frame, events, gen, recursive
from scaffold.bundled import summarization
from scaffold.extend import InputError, Script, read_text, say

PROMPT = "Article: {text}\n\nWrite highlights for this article:"
SUMMARY = 60  # tokens


class Reader:
    """The generator that extends the frame: it reads on, a sentence at a time, while there is room."""

    def __init__(self, text: str) -> None:
        self.unread = deque(f" {sentence}" for sentence in re.split(r"(?<=[.!?]) ", " ".join(text.split())))
        self.count_tokens: Callable[[str], int] = len
        self.tokens = 0

    async def generate(self, request: Request) -> Reply:
        passage, room = "", request.max_tokens or 0
        while self.unread:
            if self.count_tokens(passage + self.unread[0]) <= room:
                passage += self.unread.popleft()
            elif passage:
                break
            else:  # one sentence is more than the room, so it is read in halves
                sentence = self.unread.popleft()
                self.unread.extendleft([sentence[len(sentence) // 2 :], sentence[: len(sentence) // 2]])
        self.tokens += self.count_tokens(passage)
        return Reply(passage, "length" if self.unread else "stop")


@recursive
async def summarize(reader: Reader, model: str) -> str:
    reader.count_tokens = current_frame().count  # the model's tokenizer
    read_through = summarization(
        using=reader, summarizer=model, stop=lambda _: not reader.unread, max_summary=SUMMARY, prompt=PROMPT
    )
    return await gen(PROMPT.format(text=await read_through("")), max_tokens=SUMMARY)


def show_summary(event: events.Event) -> None:
    if isinstance(event, events.RequestAnswered) and event.model != "Reader":
        say(f"- {event.reply.text.strip()}")


@click.command(cls=Script, help=__doc__)
@click.argument("file", default=str(Path(__file__).with_name("flood.txt")))
@click.option("--model", default="hf:google/flan-t5-small", show_default=True)
@click.option("--frame-tokens", type=click.IntRange(200), default=300, show_default=True, help="The window.")
def main(file: str, model: str, frame_tokens: int) -> None:
    text = read_text(file)
    if not text.strip():
        raise InputError("has no text", path=file)
    reader = Reader(text)
    runtime = Runtime(model, limits=Limits(frame_tokens=frame_tokens), on_event=show_summary)
    result = runtime.run_sync(summarize, reader, model)
    say(f"\nSummary: {result.value.strip()}")
    say(
        f"Read {reader.tokens:,} tokens; the largest frame held {result.stats.local_space} of {frame_tokens}."
    )


if __name__ == "__main__":
    main()
