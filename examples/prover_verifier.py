"""Decide a statement from facts and rules in plain English, with the paper's prover and verifier.

The prover proposes one rule at a time. The verifier checks that step exactly and names its subgoals, and
recursion does the rest. --model replaces the prover alone, so a wrong model cannot prove a false goal.
"""

from __future__ import annotations

import hashlib
import json
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

import anyio
import click
from english import SOMEONE, Claim, Reader, Rule, Unreadable, sentence

from scaffold import Limits, Reply, Request, Stats, recursive
from scaffold.bundled import Proof, prover_verifier
from scaffold.extend import (
    InputError,
    RunOptions,
    Script,
    open_session,
    read_records,
    read_text,
    run_options,
    say,
    say_json,
)

RULES = Path(__file__).with_name("ferry.txt")
STATEMENT = "The letter is delivered."
LARGEST = 1_000_000  # characters of facts and rules

# Without the worked cases, a small model repeats the goal.
PROMPT = """Copy the one sentence that best leads to the goal, word for word.

Goal: Sam is wet.
Sentences:
If someone swims and is outside then they are wet.
Copy: If someone swims and is outside then they are wet.

Goal: The owl is wise.
Sentences:
All old things are wise.
If the owl reads then the owl is wise.
Copy: All old things are wise.

Goal: {goal}
Sentences:
{rules}
Copy:"""


class Step(NamedTuple):
    """Sentence `number`, with a name for its variable."""

    number: int
    rule: Rule

    @property
    def subgoals(self) -> list[str]:
        return list(map(sentence, self.rule.conditions))


class Theory:
    """Facts and rules, numbered from 1. It is a handle, so it takes no room in a frame."""

    def __init__(self, text: str, statement: str) -> None:
        self.reader = Reader(text)
        self.goal = self.reader.claim(statement)
        read = list(self.reader.rules())
        self.sentences = [written for written, _ in read]
        self.rules = [rule for _, rule in read]
        self.fingerprint = hashlib.sha256(text.encode(errors="replace")).hexdigest()  # for a journal
        claims = (claim for rule in self.rules for claim in (*rule.conditions, rule.conclusion))
        self.names = sorted({name for claim in (*claims, self.goal) for name in claim.names} - {SOMEONE})
        self._by_conclusion: dict[Claim, list[tuple[int, Rule]]] = defaultdict(list)
        for number, rule in enumerate(self.rules, 1):
            self._by_conclusion[rule.conclusion].append((number, rule))
        self.steps = cache(self._steps)

    def _steps(self, goal: str) -> list[Step]:
        """Each way to conclude the goal in one step. Facts come first."""
        claim = self.reader.claim(goal)
        forms = (
            Claim(subject, claim.verb, thing, claim.holds)
            for subject in (claim.subject, SOMEONE)
            for thing in (claim.object, SOMEONE)
        )
        rules = [entry for form in forms for entry in self._by_conclusion.get(form, ())]
        steps: dict[Rule, Step] = {}
        for number, rule in sorted(rules, key=lambda entry: (len(entry[1].conditions), entry[0])):
            for name in claim.names if SOMEONE in rule.conclusion.names else self.names:
                if (step := rule.about(name)).conclusion == claim:
                    steps.setdefault(step, Step(number, step))
        return list(steps.values())

    def prompt(self, goal: str, attempt: int) -> str:
        """All that the prover sees: the goal, and the sentences that could conclude it.

        Each attempt starts further along them, since a greedy model answers the same prompt the same way.
        """
        rules = "\n".join(map(self._shown, self.steps(goal)[attempt:]))
        return PROMPT.format(rules=rules, goal=goal)

    def _shown(self, step: Step) -> str:
        """The sentence as it was written, unless the goal does not say who its "someone" is."""
        rule = self.rules[step.number - 1]
        is_clear = rule == step.rule or SOMEONE in rule.conclusion.names
        return self.sentences[step.number - 1] if is_clear else str(step.rule)

    def check(self, goal: str, proposal: str) -> Step | None:
        """The first step in a proposal that is an instance of one of our sentences, and concludes the goal."""
        steps = self.steps(goal)
        written = {str(step.rule): step for step in steps}
        if proposal in written:
            return written[proposal]
        for text in re.split(r"[.:\n\"“”*`]", proposal):
            try:
                rule = self.reader.rule(text)
            except Unreadable:
                continue
            if SOMEONE in rule.conclusion.names:  # the goal says who is meant
                claim = self.reader.claim(goal)
                rule = rule.about(claim.subject if rule.conclusion.subject == SOMEONE else claim.object)
            for step in steps:
                if step.rule == rule:
                    return step
        return None


class Exact:
    """A generator that works from the theory, and costs nothing."""

    price = (0.0, 0.0)

    def __init__(self, theory: Theory) -> None:
        self.theory, self.fingerprint = theory, theory.fingerprint


class Prover(Exact):
    """Proposes the options in turn, knowing nothing of where they lead."""

    async def generate(self, request: Request) -> Reply:
        goal = re.findall(r"^Goal: (.+)", request.text, re.MULTILINE)[-1]
        return Reply(str(self.theory.steps(goal)[request.seed or 0].rule))


class Verifier(Exact):
    async def generate(self, request: Request) -> Reply:
        goal, proposal = json.loads(request.text.partition("\n")[0])
        step = self.theory.check(goal, proposal)
        subgoals = step.subgoals if step else []
        status = "wrong" if step is None else "incomplete" if subgoals else "correct"
        return Reply(json.dumps({"status": status, "subgoals": subgoals}))


@recursive
async def decide(statement: str, theory: Theory, model: str | None = None) -> tuple[str, Proof | None]:
    """The world is open: a statement is false only if its denial can be proved."""
    is_local = bool(model and model.startswith("hf:"))  # a small model goes on and on after its sentence
    prove = prover_verifier(
        prover=model or Prover(theory),
        verifier=Verifier(theory),
        seeds=lambda goal: len(theory.steps(goal)),
        prove=theory.prompt,
        verify=lambda goal, proposal: json.dumps([goal, proposal]),
        max_tokens=48 if is_local else None,
        stop="." if is_local else (),
    )
    claim = theory.reader.claim(statement)
    for answer, goal in (("true", claim), ("false", claim.denied())):
        if verdict := await prove(sentence(goal)):
            return answer, verdict.proof
    return "unknown", None


@dataclass(frozen=True)
class Problem:
    id: object
    statement: str
    theory: Theory


def problem(name: object, context: str, question: str) -> Problem:
    if len(context) > LARGEST:
        raise InputError(f"the context is larger than the limit of {LARGEST:,} characters")
    theory = Theory(context, re.split(r"\?\s*(?=\S)", question)[-1])  # it may follow "...false, or unknown?"
    return Problem(name, sentence(theory.goal), theory)


def read_dataset(path: str) -> Iterator[Problem]:
    for line, record in read_records(path):
        fields = {key.lower(): value for key, value in record.items()} if isinstance(record, dict) else {}
        if not all(isinstance(fields.get(key), str) for key in ("context", "question")):
            raise InputError("a record needs a context and a question, as text", path=path, line=line)
        try:
            yield problem(fields.get("id", line), fields["context"], fields["question"])
        except (Unreadable, InputError) as error:
            raise InputError(str(error), path=path, line=line) from None


def read_file(path: str | Path, statement: str) -> Problem:
    if not Reader(text := read_text(path, limit=LARGEST)).text.strip():
        raise InputError("has no facts or rules", path=path)
    try:
        return problem(statement, text, statement)
    except Unreadable as error:
        raise InputError(str(error), path=path if error.line else None, line=error.line) from None


def tree(proof: Proof, theory: Theory) -> Iterator[str]:
    """The lines of a proof, each with the sentence that it rests on."""
    pending, seen = [(proof, "", "")], set()
    while pending:
        proof, branch, indent = pending.pop()
        step = theory.check(proof.goal, proof.step)
        assert step is not None
        source = f"{'rule' if step.subgoals else 'fact'} {step.number}"
        again = proof in seen and proof.parts
        yield f"  {branch + proof.goal:<57} {'as above' if again else source}"
        seen.add(proof)
        for index, part in enumerate(() if again else reversed(proof.parts)):
            pending.append((part, indent + ("├─ " if index else "└─ "), indent + ("│  " if index else "   ")))


def explain(asked: Problem, answer: str, proof: Proof | None, stats: Stats, unit: str) -> Iterator[str]:
    yield "Facts and rules"
    for number, (text, rule) in enumerate(zip(asked.theory.sentences, asked.theory.rules, strict=True), 1):
        is_general = rule.conditions and not text.casefold().startswith("if ")
        yield f"{number:>4}  {text}" + (f"  (read as: {rule})" if is_general else "")
    yield f'\n"{asked.statement}" is {answer}' + (
        ":\n" if proof else ": neither it nor its denial was proved."
    )
    yield from tree(proof, asked.theory) if proof else ()
    yield f"\nDepth         {stats.depth:>6,}  frames open at once, of {stats.frames:,} in all"
    yield f"Local space   {stats.local_space:>6,}  {unit} in the largest frame: the most that a model sees"
    yield f"Global space  {stats.global_space:>6,}  {unit} in all open frames: what one context would hold"


@click.command(cls=Script, help=__doc__)
@click.argument("rules", required=False)
@click.argument("statement", required=False)
@click.option("--dataset", metavar="FILE.jsonl", help="Records with id, context and question.")
@run_options
def main(rules: str | None, statement: str | None, dataset: str | None, options: RunOptions) -> None:
    if rules is not None and (dataset is not None or statement is None):
        raise click.UsageError("give a file of RULES and a STATEMENT, or --dataset, or nothing")
    if dataset is None:
        problems = [read_file(rules or RULES, STATEMENT if statement is None else statement)]
    elif not (problems := list(read_dataset(dataset))):
        raise InputError("has no records", path=dataset)

    async def solve() -> None:
        for row, asked in enumerate(problems):
            result = await session.run(decide, asked.statement, asked.theory, options.model, row=row)
            answer, proof = result.value
            if options.json:
                say_json(id=asked.id, answer=answer, stats=result.stats)
            elif dataset:
                say(f"{asked.id}\t{answer}")
            else:
                unit = "tokens" if options.model else "characters"
                say("\n".join(explain(asked, answer, proof, result.stats, unit)))

    with open_session(options, limits=Limits(depth=None)) as session:
        anyio.run(solve)
    if options.html and not options.json:
        say(f"\nEvery frame, dead ends included: {options.html}")


if __name__ == "__main__":
    main()
