"""DPLL as a generator: it writes the steps that a SAT model should write."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from scaffold import GeneratorError, Reply, Request
from scaffold_generators.tasks.sat import notation
from scaffold_generators.tasks.sat.notation import SAT, UNSAT, Root, State


class Plan(NamedTuple):
    """What a frame does: it reads the clauses `labels`, and acts on the last of them."""

    labels: range
    open: tuple[int, ...] | None  # that clause's literals without a value; None if all clauses are true
    literal: int = 0  # the one of them to make true


class Step(NamedTuple):
    """One request of a search: the frame's task, and its child's answer if it has had one."""

    state: State
    answer: str = ""


class Teacher:
    """The generator behind `exact:sat`.

    With `lookahead` each step weighs every clause, so units propagate at once and the search branches
    where the formula is tightest. Without it, clauses are taken as they come and a unit propagates when
    it is reached. That takes more frames, but every word is a plain look-up, which a small model learns.
    """

    name = "exact:sat"
    price = (0.0, 0.0)

    def __init__(self, *, lookahead: bool = True) -> None:
        self.lookahead = lookahead

    def count_tokens(self, text: str) -> int:
        """One token a word or tag, as for the bundled model."""
        return text.count(" ") + text.count("<")

    async def generate(self, request: Request) -> Reply:
        """Write the frame's next step. Raises GeneratorError if the prompt is not in the notation."""
        try:
            root, state = notation.read_prompt(
                request.prompt if isinstance(request.prompt, str) else request.text
            )
        except ValueError as error:
            raise GeneratorError(f"{self.name} got a prompt that is {error}") from None
        _, mark, rest = request.prefill.partition(UNSAT if request.prefill.endswith(UNSAT) else SAT)
        return Reply(self.write(root, Step(state, mark + rest)))

    def write(self, root: Root, step: Step) -> str:
        """The text of one step, with its closing tag."""
        if step.answer.startswith(SAT):
            return f"<return>{step.answer}</return>"
        state = step.state
        plan = self._plan(root, state)
        if step.answer == UNSAT:
            task = notation.write_state(_child(state, plan, -plan.literal))
            return f" so{notation.write_literal(-plan.literal)}<return><call>{task}</return>"
        true = set(state.trail)
        readings = "".join(notation.write_reading(root, label, true) for label in plan.labels)
        if plan.open is None:
            return f"{readings}<return>{SAT}{notation.write_trail(state.trail)}</return>"
        if not plan.open:
            return f"{readings} conflict<return>{UNSAT}</return>"
        literal = notation.write_literal(plan.literal)
        task = notation.write_state(_child(state, plan, plan.literal))
        if len(plan.open) == 1:
            return f"{readings} unit{literal}<return><call>{task}</return>"
        return f"{readings} try{literal}<call>{task}</call>"

    def steps(self, root: Root) -> Iterator[Step]:
        """The requests that a run on `root` makes, in order, without the cost of writing their text."""
        waiting: list[tuple[State, Plan]] = []
        state = State(root.first)
        while True:
            yield Step(state)
            plan = self._plan(root, state)
            if plan.open:
                if len(plan.open) > 1:
                    waiting.append((state, plan))
                state = _child(state, plan, plan.literal)
            elif plan.open is not None and waiting:
                state, plan = waiting.pop()
                yield Step(state, UNSAT)
                state = _child(state, plan, -plan.literal)
            else:
                answer = SAT + notation.write_trail(state.trail)
                yield from (Step(parent, answer) for parent, _ in reversed(waiting))
                return

    def _plan(self, root: Root, state: State) -> Plan:
        clauses = _unsatisfied(root, state)
        if self.lookahead and (plan := _tightest(clauses)):
            return plan
        for label, literals in clauses:
            return Plan(range(state.label, label + 1), literals, literals[-1] if literals else 0)
        return Plan(range(state.label, root.end + 1), None)


def _child(state: State, plan: Plan, literal: int) -> State:
    """The task once `literal` is set. Its label moves past the clauses that the frame showed true."""
    if plan.labels.start != state.label:
        return State(state.label, (*state.trail, literal))
    return State(plan.labels[-1] + (literal == plan.literal), (*state.trail, literal))


def _unsatisfied(root: Root, state: State) -> Iterator[tuple[int, tuple[int, ...]]]:
    """The label and the open literals of each clause that is not yet true."""
    true = set(state.trail)
    for label, clause in enumerate(root.formula[state.label - root.first :], state.label):
        if true.isdisjoint(clause):
            yield label, tuple([literal for literal in clause if -literal not in true])


def _tightest(clauses: Iterator[tuple[int, tuple[int, ...]]]) -> Plan | None:
    """A conflict or a unit if there is one, else a branch on the variable that shortens most on both sides."""
    weights: defaultdict[int, float] = defaultdict(float)
    holders = {}
    for label, literals in clauses:
        if len(literals) <= 1:
            return Plan(range(label, label + 1), literals, literals[0] if literals else 0)
        for literal in literals:
            weights[literal] += 0.2 ** len(literals)
            holders[literal] = label, literals
    if not weights:
        return None
    best = max(weights, key=lambda literal: (weights[literal] * weights.get(-literal, 0), weights[literal]))
    label, literals = holders[best]
    return Plan(range(label, label + 1), literals, best)
