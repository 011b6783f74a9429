"""`gen`: the paper's GEN query."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from time import monotonic
from typing import Any, TypedDict, TypeVar, Unpack, overload

from ..calls.live import LIVE, LiveFrame
from ..errors import FrameOverflow, GeneratorError, Misconfigured, ProtocolError, no_frame
from ..limits import check_limit
from ..models import Model, at_depth
from ..options import Offered, check_top_p, checked_prompt, checked_stops, checked_tools
from ..protocol import Prompt, Reasoning, Request, Text, check_reasoning
from ..routing import GeneratorLike
from .live import LiveQuery
from .room import accept, fit
from .sending import ask, attempts

T = TypeVar("T")

REPAIRS = 2


class _Options(TypedDict, total=False):
    using: GeneratorLike | None
    prefill: str
    stop: str | Iterable[str]
    max_tokens: int | None
    temperature: float | None
    seed: int | None
    tools: Iterable[Offered]
    attempt: int
    top_p: float | None
    tool_choice: str | None
    schema: Mapping[str, Any] | None
    reasoning: Reasoning | None
    logprobs: bool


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
    tools: Iterable[Offered] = (),
    attempt: int = 0,
    top_p: float | None = None,
    tool_choice: str | None = None,
    schema: Mapping[str, Any] | None = None,
    reasoning: Reasoning | None = None,
    logprobs: bool = False,
) -> Any:
    """Ask a generator, within the current frame's bound and the run's budgets. Replies are never cached.

    Args:
        prompt: Text, or chat messages.
        using: A name from the runtime's table, a spec or a generator. None is the frame's default.
        output: With `str`, the result is a `Text`. With any other type it is a value that pydantic has
            validated, after at most two requests for a repair. A generator that can is held to the type's schema.
        prefill: The start of the answer, which the result continues.
        stop: Strings that end the reply, and are left out of it.
        max_tokens: Cut the reply here and mark it `truncated`. None leaves it all the room there is.
        temperature: None for the generator's default.
        seed: None for the generator's default.
        tools: What the model may ask for: functions, `Tool`s, `ToolSchema`s or dicts in OpenAI's form. They are
            not run; see `Text.tool_calls`.
        attempt: How many replies to this step you have rejected. A `fallback` starts that far along.
        top_p: Sample from the likeliest tokens that together have this probability. None for the default.
        tool_choice: "auto", "required", "none" or a tool's name. None for the generator's default.
        schema: A JSON Schema to which a generator that can is held, for a reply that you check yourself. The
            model is not shown it. `output` takes its place.
        reasoning: "off", "low", "medium" or "high". None is the spec's level, else the runtime's, else the model's.
        logprobs: Fill `Text.logprobs`, and `Text.token_ids` if they are known. Without the first, a `GeneratorError`.

    Raises:
        FrameOverflow: The request, or the request with its reply, does not fit.
        BudgetExceeded: A budget does not cover it.
        GeneratorError: The generator failed, or there is none.
        ProtocolError: No reply was a valid `output`.
    """
    frame = LIVE.get()
    if frame is None or not frame.depth:
        raise no_frame()
    run = frame.run
    if monotonic() > run.turn_at:
        await run.give_turn()
    if type(prompt) is not str:
        prompt = checked_prompt(prompt)
    if max_tokens is not None:
        check_limit("max_tokens", max_tokens)
    if top_p is not None:
        check_top_p(top_p)
    if reasoning is not None:
        check_reasoning(reasoning)
    stops = checked_stops(stop) if stop else ()
    schemas = checked_tools(tools, tool_choice) if tools or tool_choice is not None else ()
    request = Request(
        prompt,
        prefill,
        stops,
        max_tokens,
        temperature,
        seed,
        schemas,
        frame,
        None,
        schema,
        top_p,
        tool_choice,
        reasoning,
        logprobs,
    )
    models = frame.models
    if using is not None:
        models = at_depth(run.models.known(using) or await run.load(using), frame.depth)
    if not models:
        raise Misconfigured(
            "gen() has no model. Name one with Runtime(model), --model, using= or the variable SCAFFOLD_MODEL"
        )
    if output is not str:
        return await _typed(frame, models, request, attempt, output)
    if len(models) > 1:
        return await first_to_answer(frame, models, request, attempt)
    if run.hooks is not None:
        return await ask(frame, models[0], request, attempt)
    query = LiveQuery(frame, models[0], request, attempt)  # as `ask` does, which would cost a coroutine more
    fit(query)
    return accept(query, await attempts(query))


async def first_to_answer(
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
            own = frame.run.limits.frame_tokens, frame.scaffold.frame_tokens
            if error.allowed in own and error.allowed != model.window:  # no other model would have more room
                raise
    return await ask(frame, models[-1], request, attempt)


async def _typed(
    frame: LiveFrame, models: tuple[Model, ...], request: Request, attempt: int, kind: object
) -> Any:
    from .typed import output_for  # pydantic would double the time of `import scaffold`

    if request.logprobs:
        raise ValueError("A typed value has no logprobs. Ask for text with schema=, or use choose()")
    output = output_for(kind)
    asking = replace(request, prompt=output.prompt(request.prompt), schema=output.schema)
    for repairs in range(REPAIRS + 1):
        text = await first_to_answer(frame, models, asking, attempt + repairs)
        if text.truncated:  # "12" is a valid int, even if it was going to be "123"
            raise ProtocolError(
                f"The reply was cut short before its value ended. Raise max_tokens={request.max_tokens}"
            )
        try:
            return output.parse(request.prefill + text)
        except ValueError as error:
            frame.note_rejected()
            problem = str(error)
            prompt = output.prompt(request.prompt, request.prefill + text, problem)
            asking = replace(request, prompt=prompt, schema=output.repair_schema)
    raise ProtocolError(
        f"No valid {getattr(kind, '__name__', kind)} in {REPAIRS + 1} replies; the last: {problem}"
    )
