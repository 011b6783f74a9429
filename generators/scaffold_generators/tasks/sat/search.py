"""One formula put to a model, raw or checked."""

from __future__ import annotations

from collections.abc import Awaitable, Callable

from scaffold import Limits
from scaffold.bundled import Step, recursive_model
from scaffold_generators.tasks.sat import checker, notation
from scaffold_generators.tasks.sat.formula import Formula, arrange, variables
from scaffold_generators.tasks.sat.notation import MAX_CLAUSES, MAX_VARIABLES

LIMITS = Limits(requests=10_000, output_tokens=400_000, concurrency=32)
"""For one formula and a language model. Random 3-SAT with 91 clauses takes a few hundred requests."""

EXACT_LIMITS = Limits(depth=None, requests=1_000_000, seconds=600, concurrency=1)
"""For one formula and the teacher. It never waits, so formulas side by side would only share their time."""

RETRIES = 20
MAX_LITERALS = 900
"""For the bundled model: a frame that reads all of such a formula still fits its window."""


def solver(
    check: Callable[[Step], bool] | None = checker.check, retries: int = RETRIES
) -> Callable[[str], Awaitable[str]]:
    """The recursive model as the notation uses it. With the default `check`, its answers are true."""
    return recursive_model(prefix_root=True, tail_calls=True, check=check, retries=retries)


class Search:
    """Run `scaffold` on `task`, and pass its value to `assignment`.

    Unless `checked`, the model's greedy text is taken as it comes.
    """

    def __init__(self, formula: Formula, *, checked: bool = True) -> None:
        self.formula = formula
        self.arranged = arrange(formula)
        self.task = notation.write_root(notation.Root(self.arranged.formula))
        self.scaffold = solver() if checked else solver(check=None, retries=0)

    def assignment(self, value: str) -> list[int] | None:
        """None for `unsat`. For `sat`, a literal for each variable that occurs, in the formula's own numbers.

        A variable that the model did not need is false. Raises ValueError if `value` is no answer.
        """
        literals = notation.read_answer(value)
        if literals is None:
            return None
        if any(abs(literal) > len(self.arranged.names) for literal in literals):
            raise ValueError("it sets a variable that the formula does not have")
        true = set(self.arranged.restore(literals))
        if any(-literal in true for literal in true):
            raise ValueError("it gives a variable both values")
        return [name if name in true else -name for name in sorted(variables(self.formula))]

    def excess(self) -> str | None:
        """What makes the formula too large for the bundled model, or None if nothing does."""
        formula, names = self.arranged
        sizes = (
            (len(formula), MAX_CLAUSES, "clauses"),
            (len(names), MAX_VARIABLES, "variables"),
            (sum(map(len, formula)), MAX_LITERALS, "literals"),
        )
        over = [f"{size:,} {unit} (at most {most})" for size, most, unit in sizes if size > most]
        return " and ".join(over) or None
