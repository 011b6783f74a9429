"""What passes between the agent and its sandbox. These are handles: what they hold is not in the model's window."""

from __future__ import annotations

from typing import Any


class Call:
    """A call that code made of one of our functions.

    Attributes:
        result: What the code gets for it. An exception is raised there, and code may catch it.
    """

    def __init__(self, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        self.name, self.args, self.kwargs = name, args, kwargs
        self.result: object = None


class Outcome:
    """What came of a block that did not give the answer.

    Attributes:
        error: What it raised or which limit it met; "" if it ran to its end.
        useless: It could not be read, or gave an answer that was not valid.
    """

    def __init__(self, printed: str = "", error: str = "", *, useless: bool = False) -> None:
        self.printed, self.error, self.useless = printed, error, useless


class Done:
    """The answer that a block gave."""

    def __init__(self, value: Any) -> None:
        self.value = value
