"""A chat that stays under its frame's bound, by summarizing or dropping its older turns."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from itertools import chain
from typing import Any, Literal, TypeAlias, get_args

from ..document import Document
from ..runtime.calls.pausing import prompt_version
from ..runtime.errors import FrameOverflow
from ..runtime.messages import Message, as_text, from_user, with_text
from ..runtime.protocol import Text, ToolSchema
from ..runtime.reasoning import unsigned, without_reasoning
from ..runtime.requests.gen import gen
from ..tools.shelf import Shelf
from ..tools.tool import Tool, as_tools
from .history import History, repaired
from .policies import OF_HISTORY, OF_WORK, Summarizer, Window

Turn = list[Message]
"""A reply, and the messages that answer it. Providers refuse a call without its result, so turns stay whole."""

Policy: TypeAlias = Literal["summarize", "drop"]

ANSWER_NOW = "You cannot do more. Give your final answer now, from what you have."

_SHARE = 5  # a reply, and a summary, can each count on this part of the room: one fifth
_LONGEST_REPLY = 16_000  # in a large window, a fifth would be more than they need
_LONGEST_SUMMARY = 4_000
_STILL_FREE = 0.7  # the part of the room that the tools for searching old turns must leave
_LEFT_OUT = "(left out)"


class Transcript:
    """The messages of one frame: instructions, history, the task with a summary of old turns, and the new turns.

    Args:
        images: URLs of pictures that go with the task.
        history: Chat messages that came before the task.
        shelf: Its tools are offered too, and the turns that outgrow the frame go on it.
        schema: The JSON Schema of the answer, to which a request that allows no call is held.
        must_answer: Asked before each request. If it says yes, that request is for an answer and allows no call.
        policy: What becomes of the oldest turns when the frame is full. "drop" costs no request.
        keep: Is given the text of all the turns that the model no longer sees, and says where it can search them.
            None puts them on the shelf.

    Attributes:
        turns: Append each reply here, with the messages that answer it.
        footer: Text to follow the next summary, for what must not be lost with the old turns.
    """

    def __init__(
        self,
        instructions: str,
        task: str,
        *,
        images: Iterable[str] = (),
        history: Iterable[Message] = (),
        shelf: Shelf | None = None,
        schema: Mapping[str, Any] | None = None,
        must_answer: Callable[[], object] = bool,
        policy: Policy = "summarize",
        keep: Callable[[str], str] | None = None,
    ) -> None:
        if policy not in get_args(Policy):
            raise ValueError(f"policy is one of {', '.join(get_args(Policy))}; got {policy!r}")
        self.window = Window()
        self.frame = self.window.frame
        self.history = History(history, self.frame)
        self.instructions = "\n\n".join(filter(None, (instructions, *self.history.instructions)))
        self.task = task
        self.images = tuple(images)
        self.footer = ""
        self.notes = ""
        self.turns: list[Turn] = []
        self._drops = policy == "drop"
        self._shelf = shelf
        self._answer_schema = schema
        self._where = ""  # tells the model where the whole history is
        self._must_answer = must_answer
        self._summarizer = Summarizer(self.window, (lambda: True) if self._drops else must_answer)
        self._sent: tuple[list[Message], tuple[ToolSchema, ...]] = [], ()
        self._keep, self._kept_as = keep, ""
        self._left_out: list[Turn] = []
        self._reply: tuple[int, Message] = -1, {}  # the latest, with the number of turns before it
        if capture := _CAPTURE.get():
            capture.follow(self)

    @property
    def messages(self) -> list[Message]:
        """The whole chat so far, word for word and without `instructions`, to give as `history` to the next."""
        turns = [*self._left_out, *self.turns]
        latest = [self._reply[1]] if self._reply[0] == len(turns) else []
        return repaired([*self.history.given, self._task(""), *chain.from_iterable(turns), *latest])

    def note_reply(self, message: Message) -> None:
        """Have `messages` end with this until its turn is added. `ask` does so with each reply."""
        self._reply = len(self._left_out) + len(self.turns), message

    async def ask(self, tools: Sequence[Tool] = (), attempt: int = 0, *, last: bool = False) -> Text:
        """The next reply. The latest turn is summarized only if there is no other way to get one.

        Args:
            attempt: How many replies to this step were rejected.
            last: Allow no call.
        """
        self.window.count_locals()
        if not self._drops:
            await self.history.recall()
        if self.history.start:
            self._shelve_history()
        while self._left(self._messages(), tools) < 0 and await self._shorten(tools, spare_turns=1):
            pass
        while True:
            forced = bool(self._must_answer())
            # Providers refuse earlier calls in a request without tools, so withdrawn ones stay and cannot be called.
            withdrawn = bool(self.turns and self._sent[1] and not self._schemas(tools))
            self._compose(self._sent[1] if withdrawn else self._schemas(tools), forced)
            try:
                return await self._send(attempt, last or forced or withdrawn)
            except FrameOverflow as error:
                self.window.learn(error, *self._sent)
                if not await self._shorten(tools, spare_turns=0):
                    if not (self.notes and self._sent[1]):
                        raise
                    break
        self.frame.note_forced("frame_tokens")  # only the schemas' room is left to answer in
        self._compose((), forced=True)
        return await self._send(attempt, last=True)

    def tell(self, text: str) -> None:
        """Add text to the end of the latest message."""
        if self.turns:
            self.turns[-1][-1] = with_text(self.turns[-1][-1], after=text)
        else:
            self.task += text

    def room(self, turn: Turn, tools: Sequence[Tool] = ()) -> float:
        """Tokens by which a new turn could grow, if all before it were summarized. Negative if too long."""
        left = self._left([*self._messages(), *turn], tools)
        summaries = bool(self.turns or self.notes) + bool(self.history.turns)
        if not summaries or self.window.bound is None:
            return left
        alone = self._left([*self._system(), self._task(" "), *turn], tools)
        return max(left, alone - summaries * self._share(tools, _LONGEST_SUMMARY))

    async def _send(self, attempt: int, last: bool) -> Text:
        # Nothing is put in a variable, which strict mode would count a second time.
        reply = await gen(
            self._sent[0],
            tools=self._sent[1],  # also in the last: they are in the prefix that is cached, and signed for
            tool_choice="none" if last and self._sent[1] else None,
            schema=self._answer_schema if last else None,
            attempt=attempt,
        )
        self.note_reply(reply.message)
        return reply

    def _compose(self, tools: tuple[ToolSchema, ...], forced: bool) -> None:
        before, offered = self._sent
        changed = tools != offered or self._messages()[: len(before)] != before
        if changed and any(model.profile.binds_reasoning for model in self.frame.models):
            self.turns = [list(map(unsigned, turn)) for turn in self.turns]
        messages = self._messages()
        if forced:  # not as a message of its own: Mistral refuses a user's just after a tool's
            messages[-1] = with_text(messages[-1], after=f"\n\n{ANSWER_NOW}")
        self._sent = messages, tools

    def _messages(self) -> list[Message]:
        chat = [*self.history.recent, self._task(self.notes), *chain.from_iterable(self.turns)]
        if self.history.start:
            recap = f"Earlier in this chat{self._where}:\n{self.history.summary or _LEFT_OUT}\n\n"
            chat[0] = with_text(chat[0], before=recap)
        return [*self._system(), *chat]

    def _system(self) -> list[Message]:
        return [{"role": "system", "content": self.instructions}] if self.instructions else []

    def _task(self, notes: str) -> Message:
        text = f"{self.task}\n\nYour work so far:\n{notes}" if notes else self.task
        return from_user(text, self.images)

    def _schemas(self, tools: Sequence[Tool]) -> tuple[ToolSchema, ...]:
        return tuple(tool.schema for tool in as_tools((*tools, *(self._shelf.tools if self._shelf else ()))))

    def _share(self, tools: Sequence[Tool], most: int) -> int:
        return min(self.window.free([*self._system(), self._task("")], self._schemas(tools)) // _SHARE, most)

    def _left(self, messages: Sequence[Message], tools: Sequence[Tool]) -> float:
        """Tokens to spare in such a request, once the reply has its share."""
        if self.window.bound is None:
            return math.inf
        return self.window.free(messages, self._schemas(tools)) - self._share(tools, _LONGEST_REPLY)

    async def _shorten(self, tools: Sequence[Tool], spare_turns: int) -> bool:
        """Drop old reasoning, or else the oldest turns, by the policy. False if there is neither."""
        if self.window.bound is None:
            return False
        if self._drop_reasoning(spare_turns):
            return True
        if self.history.start < len(self.history.turns):
            await self._shorten_history(tools)
        elif len(self.turns) <= spare_turns:
            return False
        elif self._drops:
            self._leave_out(1, _LEFT_OUT)
        else:
            await self._shorten_work(max(len(self.turns) - 1, 1), tools)
        return True

    def _drop_reasoning(self, spare_turns: int) -> bool:
        before = self.turns[: max(len(self.turns) - spare_turns, 0)]
        after = [list(map(without_reasoning, turn)) for turn in before]
        self.turns[: len(after)] = after
        return after != before

    async def _shorten_history(self, tools: Sequence[Tool]) -> None:
        self._shelve_history()
        wanted = self._share(tools, _LONGEST_SUMMARY)
        work = self._left([*self._system(), self._task(self.notes), *chain.from_iterable(self.turns)], tools)
        # Half, so that the next turns of the chat fit without another summary.
        keep = int(min(work - wanted, self.frame.count(self.history.text(self.history.start)))) // 2
        summarize = partial(self._summarizer.summarize, OF_HISTORY, wanted=wanted, most=wanted * 3 // 2)
        await self.history.shorten(keep, self._summarizer.piece(OF_HISTORY, 3 * wanted), summarize)

    def _shelve_history(self) -> None:
        if self._shelf is not None and not self._where:
            name = self._shelf.add(Document(self.history.text(), name="history"))
            self._where = f" (all of it is in the document {name})"

    async def _shorten_work(self, old: int, tools: Sequence[Tool]) -> None:
        wanted = self._share(tools, _LONGEST_SUMMARY)
        if wanted < 1:  # the tools have taken all the room, so the summary is for an answer without them
            wanted = min(self.window.free([*self._system(), self._task("")]) // _SHARE, _LONGEST_SUMMARY)
        kept = chain.from_iterable(self.turns[old:])
        spare = self._left([*self._system(), self._task(self.footer or " "), *kept], tools)
        # Models count badly, so take a longer one if it fits.
        most = max(wanted, int(spare) - self.frame.count(self.history.summary))
        # As plain text, since some providers refuse tool messages in a request without tools.
        work = Document(as_text(list(chain.from_iterable(self.turns[:old]))))
        notes = await self._summarizer.summarize(OF_WORK, self.notes, work, wanted, most, task=self.task)
        if notes is None:
            notes = Document(f"{self.notes}\n{work.read()}").head(wanted).read()
        self._leave_out(old, notes)

    def _leave_out(self, old: int, notes: str) -> None:
        self._left_out += self.turns[:old]
        keep = self._keep or self._shelve_turns
        where = keep(as_text(list(chain.from_iterable(self._left_out)))) if prompt_version() > 1 else ""
        self.notes, self.turns = notes + self.footer + where, self.turns[old:]

    def _shelve_turns(self, text: str) -> str:
        shelf, document = self._shelf, Document(text, name="earlier_turns")
        if shelf is None:
            return ""
        if not shelf.documents:  # its first document brings its tools
            task, offered = [*self._system(), self._task("")], self._sent[1]
            reading = [tool.schema for tool in Shelf([document]).tools]
            if self.window.free(task, [*offered, *reading]) < self.window.free(task, offered) * _STILL_FREE:
                return ""
        self._kept_as = self._kept_as or shelf.add(document)
        shelf.documents[self._kept_as] = document
        return f"\nYour earlier turns are in the document {self._kept_as}."


class _Capture:
    def __init__(self) -> None:
        self.messages: list[Message] = []
        self._is_taken = False

    def follow(self, transcript: Transcript) -> None:
        def close() -> None:
            self.messages[:], self._is_taken = transcript.messages, False

        if not self._is_taken:  # else it is a child's
            self._is_taken = True
            transcript.frame.on_close(close)


_CAPTURE: ContextVar[_Capture | None] = ContextVar("scaffold.capture", default=None)


@contextmanager
def capture_messages() -> Iterator[list[Message]]:
    """A list that gets the messages of the agent that runs in this block, when it ends, however it ends.

    Give them as `history` to go on. Its children's are left out. Of several agents in a row, the last counts.
    """
    token = _CAPTURE.set(capture := _Capture())
    try:
        yield capture.messages
    finally:
        _CAPTURE.reset(token)
