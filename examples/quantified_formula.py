"""Decide quantified Boolean formulas as an alternating machine does: "forall" is all_of, "exists" is any_of.

A FORMULA looks like "forall x exists y z: (x or y) and not z". It may use and, or, not, == and !=.
"""

from __future__ import annotations

import ast

import click

from scaffold import Limits, Runtime, all_of, any_of, recursive, self_call
from scaffold.extend import InputError, Script, say, say_json

# The second player can echo the first, but only by moving after them.
ECHO = "x == a and y == (a != b) and z == (b or c)"
GAMES = (
    f"forall a exists x forall b exists y forall c exists z: {ECHO}",
    f"forall a exists x forall b exists y z forall c: {ECHO}",
)


class Formula:
    """A handle, so a frame holds only the values chosen so far."""

    def __init__(self, text: str) -> None:
        prefix, _, body = text.rpartition(":")
        self.quantifiers: dict[str, str] = {}
        quantifier = None
        for word in prefix.replace(",", " ").split():
            if word.lower() in ("forall", "exists"):
                quantifier = word.lower()
            elif quantifier is None or word in self.quantifiers:
                raise InputError(f"{word} must follow forall or exists, once")
            else:
                self.quantifiers[word] = quantifier
        try:
            self.body = ast.parse(" ".join(body.split()), mode="eval").body
            self.value("")  # visits every part, so that a fault is found before the run
        except SyntaxError as error:
            raise InputError(f"cannot read {body.strip()[:80]!r}: {error.msg}") from None
        except (RecursionError, MemoryError):
            raise InputError("the formula is nested too deeply") from None

    def value(self, bits: str) -> bool | None:
        """Its value when the first variables are `bits`, or None if that depends on the others."""
        values: dict[str, bool | None] = dict.fromkeys(self.quantifiers)
        values.update((name, bit == "1") for name, bit in zip(self.quantifiers, bits, strict=False))
        return evaluate(self.body, values)


def evaluate(node: ast.expr, values: dict[str, bool | None]) -> bool | None:
    match node:
        case ast.Name(name) if name in values:
            return values[name]
        case ast.UnaryOp(ast.Not(), operand):
            value = evaluate(operand, values)
            return None if value is None else not value
        case ast.BoolOp(operator, operands):
            parts, decisive = [evaluate(part, values) for part in operands], isinstance(operator, ast.Or)
            return decisive if decisive in parts else None if None in parts else not decisive
        case ast.Compare(left, [ast.Eq() | ast.NotEq() as comparison], [right]):
            first, second = evaluate(left, values), evaluate(right, values)
            return None if None in (first, second) else (first == second) == isinstance(comparison, ast.Eq)
    raise InputError(f"{ast.unparse(node)[:80]!r} is not a quantified variable, nor and, or, not, == or !=")


@recursive
async def holds(formula: Formula, bits: str = "") -> bool:
    if (value := formula.value(bits)) is not None:
        return value
    combine = all_of if list(formula.quantifiers.values())[len(bits)] == "forall" else any_of
    # One branch at a time keeps the open frames to one path. Without `limit`, the branches race.
    return await combine((self_call(formula, bits + bit) for bit in "01"), limit=1)


@click.command(cls=Script, help=__doc__)
@click.argument("formulas", nargs=-1, metavar="[FORMULA]...")
@click.option("--json", "as_json", is_flag=True, help="Print value and stats for each formula.")
def main(formulas: tuple[str, ...], as_json: bool) -> None:
    for text, formula in [(text, Formula(text)) for text in formulas or GAMES]:
        result = Runtime(limits=Limits(depth=None)).run_sync(holds, formula)
        if as_json:
            say_json(value=result.value, stats=result.stats)
        else:
            say(
                f"{text}\n  {str(result.value).lower()}: {result.stats.frames} frames, depth {result.stats.depth}"
            )


if __name__ == "__main__":
    main()
