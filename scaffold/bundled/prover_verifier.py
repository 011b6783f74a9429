"""Algorithm 5: a prover and a verifier that call each other."""

from __future__ import annotations

import re
from collections.abc import Callable, Coroutine, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from .. import FrameOverflow, GeneratorLike, ProtocolError, gen, recursive
from .guards import Guard
from .replies import short_cap, without_loop

PROVE = "Prove this goal, or reduce it to simpler subgoals (attempt {seed}).\nGoal: {goal}\nProof:"
VERIFY = (
    "Check this proof. It is correct, wrong, or incomplete: right if some subgoals hold, which you must name.\n"
    "Goal: {goal}\nProof: {proof}"
)
# Told only to prove it, a chat model writes a proof of anything.
CHAT_PROVE = "Claim: {goal}\nIf the claim is true, prove it in a few sentences. If it is false, say so."
CHAT_VERIFY = (
    "Claim: {goal}\nArgument: {proof}\n\n"
    'The status is "wrong" if the claim is false or the argument has a mistake, "incomplete" if the argument '
    'relies on statements that it does not prove, and otherwise "correct".'
)
MISSING = "The argument is incomplete. List the statements that it relies on and does not prove."

_REFUTED = re.compile(
    r"\W*(?:false|no)\W*(?:[.,:\n]|$)|\W*(?:the|this) (?:claim|statement)\b.*?\bis (?:false|incorrect|not true)\b",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Review:
    """The verifier's judgement of one proof."""

    status: Literal["correct", "wrong", "incomplete"]
    subgoals: tuple[str, ...] = ()


# Two small types and not a `Review`: asked for both at once, a small model lists subgoals without end.
@dataclass(frozen=True)
class Judgement:
    status: Literal["correct", "wrong", "incomplete"]


@dataclass(frozen=True)
class Gaps:
    subgoals: tuple[str, ...]


class Proof:
    """A goal, the step that proves it, and the proofs of that step's subgoals. A handle: it takes no room."""

    def __init__(self, goal: str, step: str, parts: Iterable[Proof] = ()) -> None:
        self.goal, self.step, self.parts = goal, step, tuple(parts)

    def walk(self) -> Iterator[tuple[int, Proof]]:
        """Each proof with its level, depth first. One that is used again is not opened again."""
        pending, seen = [(0, self)], set()
        while pending:
            level, proof = pending.pop()
            yield level, proof
            if proof not in seen:
                seen.add(proof)
                pending.extend((level + 1, part) for part in reversed(proof.parts))

    def __str__(self) -> str:
        return "\n".join(f"{'  ' * level}{proof.goal}  <-  {proof.step}" for level, proof in self.walk())


@dataclass(frozen=True)
class Verdict:
    """Whether a goal was proved, and if so how. It is true or false as `correct` is."""

    correct: bool
    proof: Proof | None = None

    def __bool__(self) -> bool:
        return self.correct


class Goals:
    """What one search knows of its goals, so that each is tried once and circular rules end.

    A goal counts as wrong while it is open, since no proof may rest on itself. If it is then proved, the failures
    that may have rested on that are forgotten. The runtime's memo cannot assume so much of a scaffold: it keeps
    nothing found under a cycle, which takes exponential time on densely circular rules.
    """

    def __init__(self) -> None:
        self.verdicts: dict[str, Verdict] = {}
        self.doubted: set[str] = set()
        self.failures: list[str] = []

    def open(self, goal: str) -> int:
        self.verdicts[goal] = Verdict(False)
        self.doubted.discard(goal)
        return len(self.failures)

    def close(self, goal: str, verdict: Verdict, mark: int) -> Verdict:
        self.verdicts[goal] = verdict
        if not verdict:
            self.failures.append(goal)
        elif goal in self.doubted:
            while len(self.failures) > mark:
                del self.verdicts[self.failures.pop()]
        return verdict

    def recall(self, goal: str) -> Verdict | None:
        self.doubted.add(goal)
        return self.verdicts.get(goal)


def _prove(goal: str, seed: int) -> str:
    return PROVE.format(goal=goal, seed=seed + 1)


def _verify(goal: str, proof: str) -> str:
    return VERIFY.format(goal=goal, proof=proof)


def prover_verifier(
    *,
    prover: GeneratorLike | None = None,
    verifier: GeneratorLike | None = None,
    seeds: int | Callable[[str], int] = 3,
    prove: Callable[[str, int], str] = _prove,
    verify: Callable[[str, str], str] = _verify,
    max_tokens: int | None = None,
    stop: str | Sequence[str] = (),
    instructions: bool = False,
) -> Callable[[str], Coroutine[Any, Any, Verdict]]:
    """A scaffold from a goal to a `Verdict`.

    Args:
        prover: The generator that proposes a proof. None is the run's.
        verifier: The generator that judges it, answering with a `Review` as JSON. None is the run's.
        seeds: The paper's k: how many proofs to try for a goal, or a function of the goal that says.
        prove: Makes the prover's request from the goal and the seed, which counts from 0.
        verify: Makes the verifier's request from the goal and the proof.
        max_tokens: The longest proof. None leaves it all the room there is.
        stop: Strings that end a proof, as in `gen`.
        instructions: The form for chat models: the prover may refute a goal, a review that is of no use counts
            as "wrong", and a goal that a limit leaves no way to try is unproved.
    """

    @recursive(name="prover", model=prover)
    async def prove_goal(goal: str, goals: Goals | None = None) -> Verdict:
        goals = goals or Goals()
        mark = goals.open(goal)
        if instructions:
            return goals.close(goal, await try_in_chat(goal, goals), mark)
        for seed in range(seeds if isinstance(seeds, int) else seeds(goal)):
            step = await gen(prove(goal, seed), seed=seed, max_tokens=max_tokens, stop=stop)
            if verdict := await verify_step(goal, step.strip(), goals):
                return goals.close(goal, verdict, mark)
        return goals.close(goal, Verdict(False), mark)

    async def try_in_chat(goal: str, goals: Goals) -> Verdict:
        with Guard(goal) as guard:
            for seed in range(seeds if isinstance(seeds, int) else seeds(goal)):
                if guard.force(guard.cannot_call()):
                    break
                request = CHAT_PROVE.format(goal=goal) if prove is _prove else prove(goal, seed)
                step = await propose(request, seed, max_tokens, stop)
                if step is None:  # trying on until a weak prover gives in would prove anything
                    break
                if step and (verdict := await verify_step(goal, step, goals)):
                    return verdict
        return Verdict(False)

    @recursive(name="verifier", model=verifier)
    async def verify_step(goal: str, step: str, goals: Goals) -> Verdict:
        if instructions:
            request = CHAT_VERIFY.format(goal=goal, proof=step) if verify is _verify else verify(goal, step)
            with Guard(goal) as guard:
                missing = await missing_from(request, guard)
                if missing is None:
                    return Verdict(False)
                review = Review("incomplete" if missing else "correct", missing)
                return await settle(goal, step, review, goals, guard)
        return await settle(goal, step, await gen(verify(goal, step), output=Review), goals)

    async def settle(
        goal: str, step: str, review: Review, goals: Goals, guard: Guard | None = None
    ) -> Verdict:
        if review.status == "correct":
            return Verdict(True, Proof(goal, step))
        if review.status == "wrong" or not review.subgoals:
            return Verdict(False)  # "incomplete" with nothing missing proves nothing
        parts = []
        for subgoal in review.subgoals:
            verdict = goals.recall(subgoal)
            if verdict is None:
                if guard is not None and guard.force(guard.cannot_call()):
                    return Verdict(False)
                verdict = await prove_goal(subgoal, goals)
            if verdict.proof is None:
                return Verdict(False)
            parts.append(verdict.proof)
        return Verdict(True, Proof(goal, step, parts))

    return prove_goal


async def propose(request: str, seed: int, max_tokens: int | None, stop: str | Sequence[str]) -> str | None:
    """A proof, empty if the reply is of no use, or None if the prover opens by saying that the goal is false."""
    try:
        # A greedy model ignores the seed, and would give the same proof each time.
        temperature = 0.8 if seed else None
        reply = await gen(
            request,
            seed=seed,
            temperature=temperature,
            max_tokens=max_tokens or short_cap(),
            stop=stop,
        )
    except FrameOverflow as error:
        if error.partial is None:
            raise
        return ""
    proof = without_loop(reply.answer)
    return None if _REFUTED.match(re.split(r"(?<=[a-z])\.\s", proof, maxsplit=1)[0]) else proof


async def missing_from(request: str, guard: Guard) -> tuple[str, ...] | None:
    """The subgoals that a proof still needs, or None if it is wrong or cannot be judged."""
    try:
        judgement = await gen(request, output=Judgement, max_tokens=short_cap())
        if judgement.status != "incomplete":
            return () if judgement.status == "correct" else None
        if guard.force(guard.cannot_call()):
            return None
        gaps = await gen(f"{request}\n\n{MISSING}", output=Gaps, max_tokens=short_cap())
    except (ProtocolError, FrameOverflow):
        return None
    subgoals = tuple(subgoal.strip() for subgoal in gaps.subgoals if subgoal.strip())
    return subgoals if subgoals and not any(map(guard.repeats, subgoals)) else None
