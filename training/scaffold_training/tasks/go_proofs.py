"""A proof as samples for each of the three scaffolds, and the measures of a model's attempt at one."""

import re
from collections.abc import Iterator, Mapping
from typing import Literal

from scaffold import Generator, Limits
from scaffold.bundled import Step, chain_of_thought, pencil, recursive_model
from scaffold_generators.tasks.go import notation
from scaffold_generators.tasks.go.checker import check, next_try, proved_value
from scaffold_generators.tasks.go.proofs import Proofs
from scaffold_generators.tasks.go.rules import Position, Value
from scaffold_training.task import Sample, record

Rendering = Literal["recursive", "pencil", "chain_of_thought"]
SCAFFOLDS = {
    "recursive": recursive_model(retries=0),
    "pencil": pencil(),
    "chain_of_thought": chain_of_thought(),
}

_STEP = re.compile(r"([^<]*)<(call|return)>([^<]*)</\2>")


def frame_steps(
    proofs: Proofs, position: Position, first: int, failed: int | None = None
) -> Iterator[tuple[Sample, Position | None]]:
    """A frame's steps, each with the child that it calls. It starts with the move `first`, or after `failed`.

    This is what `recursive_model` would record with the teacher, at a small share of the cost.
    """
    task, moves = notation.write_position(position), position.moves()
    tried: dict[int, Value] = {} if failed is None else {failed: "win"}
    while not (value := proved_value(position, moves, tried)):
        point = next_try(moves, tried) if tried else first
        yield (
            Sample(task, notation.write_tried(tried), notation.write_call(point, moves[point])),
            moves[point],
        )
        if not (answer := proofs.value(moves[point])):
            return  # An undecided child never answers.
        tried[point] = answer
    yield Sample(task, notation.write_tried(tried), notation.write_return(value)), None


def proof_steps(proofs: Proofs, root: Position) -> list[Sample]:
    """The steps of a finite canonical proof, depth first."""
    known: dict[Position, list[Sample]] = {}

    def steps_of(position: Position) -> list[Sample]:
        if position not in known:
            known[position] = []
            for sample, child in frame_steps(proofs, position, proofs.first_move(position)):
                known[position] += [sample, *steps_of(child)] if child else [sample]
        return known[position]

    return steps_of(root)


def render(steps: list[Sample], rendering: Rendering) -> list[Sample]:
    """A proof's steps as the samples of one scaffold. All three write the same text, but see different parts."""
    if rendering == "recursive":
        return steps
    root = steps[0].user
    if rendering == "chain_of_thought":
        return [Sample(root, "", transcript(steps))]
    samples, context, new, calls = [], "", "", []
    for *_, content in steps:
        if content.endswith("</call>"):
            calls.append(len(context + new) + content.index("<call>"))
            new += content
            continue
        samples.append(Sample(root, context, new + content))
        if calls:
            answer = content.removeprefix("<return>").removesuffix("</return>")
            context, new = (context + new)[: calls.pop()] + answer, ""
    return samples


def transcript(samples: list[Sample]) -> str:
    """All that was written, in order."""
    return "".join(sample.assistant_content for sample in samples)


def is_proof(task: str, text: str) -> bool:
    """Whether a transcript is a whole proof of `task` in which the checker accepts every step."""
    frames, at = [(task, "")], 0
    while frames and (match := _STEP.match(text, at)):
        thought, kind, body = match.groups()
        current, prefix = frames.pop()
        if not check(Step(task, current, prefix, thought, "call" if kind == "call" else "return", body)):
            return False
        if kind == "call":
            frames += [(current, prefix + thought), (body, "")]
        elif frames:
            frames[-1] = frames[-1][0], frames[-1][1] + body
        at = match.end()
    return not frames and at == len(text)


async def measure(
    proofs: Proofs, root: Position, model: Generator, rendering: Rendering, limits: Limits
) -> Mapping[str, float]:
    """Let `model` prove `root` greedily, with no check, retry or memo. A run that fails is wrong."""
    task = notation.write_position(root)
    run = await record(model, SCAFFOLDS[rendering], task, limits=limits, keep_failed=True)
    text, right = transcript(run.samples), run.value == proofs.value(root)
    return {
        "answer": right,
        "trace": right and text == transcript(proof_steps(proofs, root)),
        "strict": right and is_proof(task, text),
        "active_context": run.stats.local_space,
        "trajectory": run.stats.output_tokens,
    }
