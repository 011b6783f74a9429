"""The frames that read a puzzle: one for each sentence, and some for each doubt about two names."""

from __future__ import annotations

import re
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from scaffold import GeneratorLike, gather, gen, recursive, self_call
from scaffold_generators.tasks.sat.formula import Formula
from scaffold_generators.tasks.sat.stories import names, notation
from scaffold_generators.tasks.sat.stories.layout import Condition
from scaffold_generators.tasks.sat.stories.names import Name, Pair, fold
from scaffold_generators.tasks.sat.stories.notation import STORY, UNREADABLE, Clauses, Literal, names_in
from scaffold_generators.tasks.sat.stories.replies import doubts, fault, miscopies, restart

READER = "bundled:reader"
TRIES = 3  # for a sentence; all but the first are sampled
LONGEST = 1_000  # characters in a sentence

_PRONOUNS = ("he", "she", "it", "they")
_LEANS = re.compile(rf"\b(?:{'|'.join(_PRONOUNS)}|there|same|so|do(?:es)?$|does (?!not))\b")
_BETWEEN = r"(?:(?!\b(?:not|never|no|cannot|or|nor|and|if|unless|either|neither|both)\b|n't|[,;]).)*?"


@dataclass(frozen=True)
class ReadCondition:
    """How a condition was read: as `clauses`, or not at all because of `fault`."""

    text: str
    clauses: Clauses
    fault: str | None = None


class Reading:
    """A puzzle as the reader understood it. Nothing proves that it understood rightly.

    Attributes:
        conditions: In the puzzle's order.
        story: The sentences that the reader took to set no condition.
        formulas: Each condition's clauses, over variables from 1.
        names: Variable v is `names[v - 1]`, in the puzzle's own words.
    """

    def __init__(self, conditions: list[ReadCondition], story: list[str], same: Sequence[Pair]) -> None:
        self.conditions, self.story = conditions, story
        written = [name for condition in conditions for name in names_in(condition.clauses)]
        numbers = names.number(written, same)
        self.formulas: list[Formula] = [
            tuple(tuple(numbers[fold(name)] * (1 if sign else -1) for sign, name in c) for c in each.clauses)
            for each in conditions
        ]
        wordings: dict[int, list[tuple[bool, int, str]]] = {}
        for each in conditions:
            for name in names_in(each.clauses):
                quoted = _quote(name, each.text)
                wordings.setdefault(numbers[fold(name)], []).append(
                    (bool(quoted), len(name), quoted or " ".join(name))
                )
        self.names: list[str] = []
        for variable, options in wordings.items():
            wording = max(options, key=lambda option: option[:2])[2]
            self.names.append(f"{wording} ({variable})" if wording in self.names else wording)

    @property
    def formula(self) -> Formula:
        return tuple(clause for formula in self.formulas for clause in formula)


def reading_scaffold(reader: GeneratorLike = READER) -> Callable[[Sequence[Condition]], Awaitable[Reading]]:
    """An async function from conditions to their reading by `reader`, for use inside a run."""

    async def ask(sentence: str, attempt: int) -> str:
        # Shared words are written out for each statement, so a reading can be longer than its sentence.
        room = 60 + len(sentence) // 2
        temperature, seed = (0.7, attempt) if attempt else (None, None)
        start = ""
        while True:
            reply = await gen(
                sentence, prefill=start, max_tokens=room, attempt=attempt, temperature=temperature, seed=seed
            )
            text = (
                f" {(start + reply).strip()}{' ...' if reply.truncated else ''}"  # no check accepts the dots
            )
            again = restart(sentence, text)
            if not again or len(again) <= len(start) or len(again) > 2 * len(sentence):
                return text
            start = again

    @recursive(model=reader, memo=True)
    async def read_sentence(sentence: str) -> str:
        """The greedy reply, unless it has a flaw and another reading has fewer."""
        best = await ask(sentence, 0)
        if best in (STORY, UNREADABLE):
            return best
        # The reader loses its place in a long list of alternatives. It has said what kind of sentence this is,
        # so it may read the halves, each in a frame of its own.
        flaws = partial(_flaws, sentence)
        if _is_list(best) and any(flaws(best)) and (halves := _halves(sentence)):
            replies = await gather(*map(self_call, halves))
            if all(map(_is_list, replies)):
                best = min(best, " or".join(replies), key=flaws)
        for attempt in range(1, TRIES):
            if fault(sentence, best):
                reply = await ask(sentence, attempt)
                best = best if fault(sentence, reply) else reply
            elif _is_list(best) and miscopies(sentence, best):
                best = min(best, await ask(sentence, attempt), key=flaws)
        return best

    @recursive(model=reader)
    async def mean_the_same(question: str) -> bool:
        return (await gen(question, max_tokens=len(names.DIFFERENT))).strip() == names.SAME.strip()

    async def are_one(group: Sequence[Pair]) -> bool:
        if not await mean_the_same(names.question(group[0])):
            return False
        others = await gather(*(mean_the_same(names.question(each)) for each in names.second_opinions(group)))
        return 1 + sum(others) > others.count(False)

    async def read_condition(condition: Condition) -> ReadCondition | None:
        clauses: Clauses = []
        for sentence in condition.sentences:
            if len(sentence) > LONGEST:
                return ReadCondition(condition.text, [], f"a sentence may have {LONGEST:,} characters")
            sentence = sentence.replace("’", "'")
            reply = await read_sentence(sentence)
            if reply == STORY and not condition.marked:
                return None
            if why := fault(sentence, reply):
                return ReadCondition(condition.text, [], why)
            clauses += notation.parse(reply)
        return ReadCondition(condition.text, clauses)

    async def read(conditions: Sequence[Condition]) -> Reading:
        results = await gather(*map(read_condition, conditions))
        story = [condition.text for condition, result in zip(conditions, results, strict=True) if not result]
        found = _without_loose_pronouns(_in_one_spelling([result for result in results if result]))
        groups = names.look_alikes(names_in(condition.clauses) for condition in found)
        verdicts = await gather(*map(are_one, groups))
        same = [pair for group, verdict in zip(groups, verdicts, strict=True) if verdict for pair in group]
        return Reading(found, story, same)

    return read


def _is_list(reply: str) -> bool:
    """Whether a reply has no connective but `or`."""
    return not {"if", "then", "and", "=", ":", ";", "both", "-", "?"}.intersection(reply.split())


def _halves(sentence: str) -> list[str]:
    """A list of alternatives as two sentences; none if no later part can stand without those before it."""
    parts = sentence.removeprefix("Either ").removesuffix(".").split(", or ")
    cuts = [cut for cut in range(1, len(parts)) if not _LEANS.search(parts[cut])]
    if not cuts:
        return []
    cut = min(cuts, key=lambda cut: abs(cut - len(parts) // 2))
    return [", or ".join(half) + "." for half in (parts[:cut], parts[cut:])]


def _flaws(sentence: str, reply: str) -> tuple[bool, int]:
    """Of two readings of a list, the better has the lower value."""
    return fault(sentence, reply) is not None or not _is_list(reply), doubts(sentence, reply)


def _in_one_spelling(conditions: list[ReadCondition]) -> list[ReadCondition]:
    spelling = names.respelled([name for condition in conditions for name in names_in(condition.clauses)])
    return [
        replace(
            each, clauses=[tuple(Literal(sign, spelling[name]) for sign, name in c) for c in each.clauses]
        )
        for each in conditions
    ]


def _without_loose_pronouns(conditions: list[ReadCondition]) -> list[ReadCondition]:
    """A frame sees one sentence, so it cannot know if its "he sings" is another's "Bob sings"."""
    written = {fold(name) for condition in conditions for name in names_in(condition.clauses)}

    def checked(condition: ReadCondition) -> ReadCondition:
        for name in map(fold, names_in(condition.clauses)):
            said = name[1:]
            if name[0] in _PRONOUNS and any(each != name and each[-len(said) :] == said for each in written):
                return ReadCondition(condition.text, [], f"it does not say what {name[0]!r} stands for")
        return condition

    return list(map(checked, conditions))


def _quote(name: Name, text: str) -> str | None:
    """The stretch of `text` that affirms the statement `name`, if there is one. It is only for show."""
    first, *others = (rf"\b{re.escape(word.removesuffix('y'))}[yi]?(?:e?[sd])?(?!\w)" for word in name)
    # Atomic groups, or a sentence that repeats a word would take exponential time.
    pattern = rf"(?:\b(?:the|Dr\.|Prof\.) )?{first}" + "".join(f"(?>{_BETWEEN}{word})" for word in others)
    found = [match[0] for match in re.finditer(pattern, text.replace("’", "'"), re.IGNORECASE)]
    return min(found, key=len, default=None)
