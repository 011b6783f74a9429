"""`document_qa`: the recursion."""

from __future__ import annotations

from collections.abc import Coroutine, Sequence
from pathlib import PurePath
from typing import Any, Literal, Protocol

from ... import Document, GeneratorLike, gather, recursive
from ..guards import plain
from . import whole
from .answers import Answer, Finding, coverage
from .arithmetic import OPERATIONS, calculate
from .excerpts import Excerpt
from .lookup import look_up
from .plans import WHOLE, Plan, asked, subject
from .reading import Reading

Read = Literal["auto", "search", "all"]
Steps = list[tuple[str, Finding]]

PARTLY = "(Only a part of the text was read.)"
# Levels that may split a question. A model that rewords one for ever passes the check for a repeat.
_PLANS_DEEP = 3


class DocumentQA(Protocol):
    """A scaffold from a question and documents to the answer."""

    def __call__(self, question: str, *documents: Document) -> Coroutine[Any, Any, Answer]: ...


def document_qa(*, using: GeneratorLike | None = None, passages: int = 4, read: Read = "auto") -> DocumentQA:
    """A scaffold that answers a question from documents. It needs no tool calls, so small models can run it.

    Args:
        using: The generator. None is the run's.
        passages: How many of the best search hits one request shows. A small model is misled by many.
        read: "search" looks things up, "all" goes through the whole text, and with "auto" the model decides.
    """
    if passages < 1:
        raise ValueError(f"passages must be at least 1; got {passages}")
    if read not in ("auto", "search", "all"):
        raise ValueError(f'read must be "auto", "search" or "all"; got {read!r}')

    @recursive(name="document_qa", model=using)
    async def answer(question: str, *documents: Document) -> Answer:
        documents = _checked(question, documents)
        with Reading(question, [Excerpt(each, 0, len(each)) for each in documents if each]) as reading:
            plan = _allowed(await _plan(reading), read) if reading.scope else Plan()
            if plan.kind in (*WHOLE, "answer"):
                finding = await whole.read_all(reading, plan.kind, (*plan.steps, question)[0], read_part)
                return finding.as_answer(documents, PARTLY * (coverage(finding.shown, documents) < 1))
            finding = await follow(reading, plan, 1)
            return finding.as_answer(documents, PARTLY * (reading.left_out and not finding))

    @recursive(name="sub_question", model=using)
    async def sub_question(question: str, level: int, *scope: Excerpt) -> Finding:
        with Reading(question, scope) as reading:
            plan = await _plan(reading) if level < _PLANS_DEEP else Plan()
            return await follow(reading, plan if plan.kind == "ask" else Plan(), level + 1)

    @recursive(name="read_part", model=using)
    async def read_part(kind: str, question: str, part: Excerpt, named: bool) -> Finding:
        with Reading(question, [part], named=named) as reading:
            return await whole.read_part(reading, kind)

    async def follow(reading: Reading, plan: Plan, level: int) -> Finding:
        """Have a fresh frame answer each step. Then code puts their answers together, or else the model does."""

        async def step(question: str | None, scope: Sequence[Excerpt]) -> tuple[str, Finding]:
            if question is None or reading.repeats(question, *scope):
                return "", Finding()
            finding = await reading.call(sub_question, question, level, *scope)
            return question, Finding() if finding is None else finding

        files, steps = _files(reading), Steps()
        subjects = [*map(subject, plan.steps)]
        if plan.kind == "each":
            subjects = [*files]
            steps = await gather(*(step(plan.steps[0], [file]) for file in files.values()), limit=8)
            steps = [
                (f"[{name}] {question}", found) for name, (question, found) in zip(files, steps, strict=True)
            ]
        elif plan.is_chain:
            for each in plan.steps:
                steps.append(await step(asked(each, [found for _, found in steps]), reading.scope))
        elif plan.steps:
            scopes = (_named(files, name) or reading.scope for name in subjects)
            steps = await gather(*map(step, map(asked, plan.steps), scopes))
        findings = [found for _, found in steps]
        # With one file's answer missing, no comparison can be made.
        joins = plan.kind == "each" and (plan.end == "last" or not all(findings))
        if not reading.left_out:
            together = await _together(reading, "join" if joins else plan.end, subjects, findings)
            if together or joins:
                return Finding(together or "").after(findings)
        return await look_up(reading, passages, steps, follow=level == 1)

    return answer


def _checked(question: str, documents: Sequence[Document]) -> tuple[Document, ...]:
    if not isinstance(question, str) or not question.strip():
        raise ValueError(f"The question must be text, and not empty; got {question!r:.80}")
    for each in documents:
        if not isinstance(each, Document):
            raise TypeError(f"Expected a Document, such as Document.open(path); got {each!r:.80}")
    return tuple(dict.fromkeys(documents))


async def _plan(reading: Reading) -> Plan:
    if reading.must_answer():
        return Plan()
    files = [*_files(reading)]
    plan = Plan.read(await reading.reader.plan(reading.question, files, fits=reading.fits()))
    return plan if plan and plan.suits(reading.question, files) else Plan()


def _allowed(plan: Plan, read: Read) -> Plan:
    """The kind "answer" puts the question itself to every part."""
    if plan.kind in WHOLE:
        return Plan() if read == "search" else plan
    return Plan("answer") if read == "all" else plan


async def _together(
    reading: Reading, end: str, subjects: Sequence[str], findings: Sequence[Finding]
) -> str | None:
    if end == "join" and any(findings):
        return "\n".join(
            f"{name}: {found or 'not found'}" for name, found in zip(subjects, findings, strict=True)
        )
    if end == "last":
        return findings[-1]
    if len(findings) < 2 or not all(findings):
        return None
    if end == "all":
        verdicts = {found.casefold().strip(" .") for found in findings}
        return ("no" if "no" in verdicts else "yes") if verdicts <= {"yes", "no"} else None
    if end == "same":
        if len({*map(plain, findings)}) == 1:
            return "yes"
        return None if reading.must_answer() else await reading.reply("same", [*map(Document, findings)])
    return calculate(end, findings, subjects) if end in OPERATIONS else None


def _files(reading: Reading) -> dict[str, Excerpt]:
    files: dict[str, Excerpt] = {}
    for name, file in (item for each in reading.scope for item in each.files.items()):
        files[f"{name} ({len(files) + 1})" if name in files else name] = file
    return files


def _named(files: dict[str, Excerpt], name: str) -> list[Excerpt]:
    """The files that a step names, with or without their folders and endings."""
    spellings = {path: (path, PurePath(path).name, PurePath(path).stem) for path in files}
    return [file for path, file in files.items() if name.casefold() in map(str.casefold, spellings[path])]
