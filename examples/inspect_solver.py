"""A scaffold as a solver of Inspect, the evaluation framework.

    pip install . inspect-ai openai
    inspect eval examples/inspect_solver.py --model openai/gpt-4o-mini

Inspect brings the data, the model and the scorer, and its log shows each request. The runtime keeps the limits.
"""

from collections.abc import Awaitable, Callable
from dataclasses import asdict

from inspect_ai import Task, task
from inspect_ai.dataset import Sample
from inspect_ai.model import ModelOutput, get_model
from inspect_ai.scorer import match
from inspect_ai.solver import Generate, Solver, TaskState, solver

from scaffold import LimitExceeded, Limits, ProtocolError, Runtime, gather, gen, recursive


@recursive
async def add_up(numbers: str) -> int:
    """The sum of a list, of which the model sees only two numbers at a time."""
    words = numbers.split()
    if len(words) == 1:
        return int(words[0])
    middle = len(words) // 2
    left, right = await gather(add_up(" ".join(words[:middle])), add_up(" ".join(words[middle:])))
    return await gen(f"What is {left} + {right}?", output=int)


async def inspects_model(prompt: str) -> str:
    """The model of `inspect eval`. For a scaffold with tools or prefills, give `Runtime` a model of ours instead."""
    return (await get_model().generate(prompt)).completion


@solver
def as_solver(scaffold: Callable[[str], Awaitable[object]], requests: int) -> Solver:
    runtime = Runtime(inspects_model, limits=Limits(frame_tokens=2000, requests=requests))

    async def solve(state: TaskState, generate: Generate) -> TaskState:
        try:
            result = await runtime.run(scaffold, state.input_text)
        except (
            LimitExceeded,
            ProtocolError,
        ) as error:  # a wrong answer; other errors are Inspect's to handle
            state.metadata["error"] = str(error)
        else:
            state.output = ModelOutput.from_content(str(state.model), str(result.value))
            state.metadata["stats"] = asdict(result.stats)
        return state

    return solve


@task
def sums(requests: int = 50) -> Task:
    lists = [range(100, 100 + 7 * count, 7) for count in (2, 5, 12)]
    samples = [Sample(" ".join(map(str, numbers)), target=str(sum(numbers))) for numbers in lists]
    return Task(samples, solver=as_solver(add_up, requests), scorer=match(numeric=True))
