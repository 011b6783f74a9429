"""`gen`: the paper's GEN query."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from time import monotonic
from typing import Any, TypedDict, TypeVar, Unpack, overload

from ..calls.live import LiveFrame, live_frame
from ..errors import FrameOverflow, GeneratorError, Misconfigured, ProtocolError
from ..limits import check_limit
from ..models import Model, at_depth
from ..protocol import Prompt, Request, Text, ToolSchema
from ..routing import GeneratorLike
from .sending import ask

T = TypeVar("T")

REPAIRS = 2


class _Options(TypedDict, total=False):
    using: GeneratorLike | None
    prefill: str
    stop: str | Iterable[str]
    max_tokens: int | None
    temperature: float | None
    seed: int | None
    tools: Iterable[ToolSchema]
    attempt: int


@overload
async def gen(prompt: Prompt, **options: Unpack[_Options]) -> Text: ...
@overload
async def gen(prompt: Prompt, *, output: type[T], **options: Unpack[_Options]) -> T: ...
@overload
async def gen(prompt: Prompt, *, output: object, **options: Unpack[_Options]) -> Any: ...
async def gen(
    prompt: Prompt,
    *,
    using: GeneratorLike | None = None,
    output: object = str,
    prefill: str = "",
    stop: str | Iterable[str] = (),
    max_tokens: int | None = None,
    temperature: float | None = None,
    seed: int | None = None,
    tools: Iterable[ToolSchema] = (),
    attempt: int = 0,
) -> Any:
    """Ask a generator, within the current frame's bound and the run's budgets. Replies are never cached.

    Args:
        prompt: Text, or chat messages.
        using: A name from the runtime's table, a spec or a generator. None is the frame's default.
        output: With `str`, the result is a `Text`. With any other type it is a value that pydantic has
            validated, after at most two requests for a repair.
        prefill: The start of the answer, which the result continues.
        stop: Strings that end the reply, and are left out of it.
        max_tokens: Cut the reply here and mark it `truncated`. None leaves it all the room there is.
        temperature: None for the generator's default.
        seed: None for the generator's default.
        tools: What the model may ask for; see `Text.tool_calls`.
        attempt: How many replies to this step you have rejected. A `fallback` starts that far along.

    Raises:
        FrameOverflow: The request, or the request with its reply, does not fit.
        BudgetExceeded: A budget does not cover it.
        GeneratorError: The generator failed, or there is none.
        ProtocolError: No reply was a valid `output`.
    """
    frame = live_frame()
    run = frame.run
    if monotonic() > run.turn_at:
        await run.give_turn()
    if type(prompt) is not str:
        prompt = _checked(prompt)
    if max_tokens is not None:
        check_limit("max_tokens", max_tokens)
    request = Request(
        prompt, prefill, _stops(stop) if stop else (), max_tokens, temperature, seed, tuple(tools), frame
    )
    models = frame.models
    if using is not None:
        models = at_depth(run.models.known(using) or await run.models.load(using), frame.depth)
    if not models:
        raise Misconfigured(
            "gen() has no generator. Give one with Runtime(model), --model, using= or the variable SCAFFOLD_MODEL"
        )
    if output is not str:
        return await _typed(frame, models, request, attempt, output)
    if len(models) > 1:
        return await _first_to_answer(frame, models, request, attempt)
    return await ask(frame, models[0], request, attempt)


async def _first_to_answer(
    frame: LiveFrame, models: tuple[Model, ...], request: Request, attempt: int
) -> Text:
    for model in models[attempt:-1]:
        try:
            return await ask(frame, model, request, attempt)
        except Misconfigured:
            raise
        except GeneratorError:
            continue
        except FrameOverflow as error:
            if error.allowed != model.window:
                raise
    return await ask(frame, models[-1], request, attempt)


async def _typed(
    frame: LiveFrame, models: tuple[Model, ...], request: Request, attempt: int, kind: object
) -> Any:
    from .typed import output_for  # pydantic would double the time of `import scaffold`

    output = output_for(kind)
    prompt = output.prompt(request.prompt)
    for repairs in range(REPAIRS + 1):
        text = await _first_to_answer(frame, models, replace(request, prompt=prompt), attempt + repairs)
        if text.truncated:  # "12" is a valid int, even if it was going to be "123"
            raise ProtocolError(
                f"The reply was cut short before its value ended. Raise max_tokens={request.max_tokens}"
            )
        try:
            return output.parse(request.prefill + text)
        except ValueError as error:
            problem = str(error)
            prompt = output.prompt(request.prompt, request.prefill + text, problem)
    raise ProtocolError(
        f"No valid {getattr(kind, '__name__', kind)} in {REPAIRS + 1} replies; the last: {problem}"
    )


def _checked(prompt: object) -> Prompt:
    if isinstance(prompt, str):
        return prompt
    chat = isinstance(prompt, list | tuple) and all(
        isinstance(item, Mapping) and "role" in item for item in prompt
    )
    if not chat or not prompt:
        raise TypeError(
            f"A prompt is text, or a list of messages with a role and a content; got {prompt!r:.80}"
        )
    return tuple(dict(message) for message in prompt)  # type: ignore[attr-defined]


def _stops(stop: str | Iterable[str]) -> tuple[str, ...]:
    stops = (stop,) if isinstance(stop, str) else tuple(stop)
    for item in stops:
        if not item or not isinstance(item, str):
            raise ValueError(f"A stop must be a string that is not empty; got {item!r}")
    return stops
