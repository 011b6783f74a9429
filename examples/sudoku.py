"""Solve 4x4 Sudoku by discrete diffusion: unmask a few predicted cells, and mask again those that clash.

A PUZZLE is 16 cells, row by row, with 0 or . for a blank.
"""

from __future__ import annotations

import random
import re

import click

from scaffold import ProtocolError, Result, Runtime
from scaffold.bundled import diffusion
from scaffold.extend import InputError, Script, say, say_json

PUZZLE = "2....1.....4..3."
MASK = "."
AT_ONCE = 4  # cells unmasked in one step
NOISE = 0.05  # the share of wild guesses, without which some dead ends are never left
GROUPS = [(("row", cell // 4), ("column", cell % 4), ("box", cell // 8, cell % 4 // 2)) for cell in range(16)]
PEERS = [[b for b in range(16) if a != b and set(GROUPS[a]) & set(GROUPS[b])] for a in range(16)]


def clashes(grid: str, cell: int, digit: str) -> bool:
    return digit != MASK and any(grid[peer] == digit for peer in PEERS[cell])


def solve(puzzle: str, seed: int = 0) -> tuple[Result[str], list[str]]:
    """The run, and each grid on the way."""
    rng, grids = random.Random(seed), [puzzle]

    async def denoise(grid: str) -> str:
        """Guesses each masked cell by itself, as a masked model does, so that its guesses may clash."""
        return "".join(guess(grid, cell) if digit == MASK else digit for cell, digit in enumerate(grid))

    def guess(grid: str, cell: int) -> str:
        fitting = [digit for digit in "1234" if not clashes(grid, cell, digit)]
        return rng.choice(fitting if fitting and rng.random() > NOISE else "1234")

    def unmask_and_remask(grid: str, prediction: str) -> str:
        masked = [cell for cell in range(16) if grid[cell] == MASK]
        chosen = rng.sample(masked, min(AT_ONCE, len(masked)))
        grid = "".join(prediction[cell] if cell in chosen else grid[cell] for cell in range(16))
        grid = "".join(
            puzzle[cell] if clashes(grid, cell, digit) else digit for cell, digit in enumerate(grid)
        )
        grids.append(grid)
        return grid

    try:
        refine = diffusion(transition=unmask_and_remask, mask=MASK, max_steps=5000)
        return Runtime(denoise).run_sync(refine, puzzle), grids
    except ProtocolError:
        raise ProtocolError(
            f"{puzzle} is not solved after {len(grids) - 1:,} steps; it may have no solution"
        ) from None


def read(text: str) -> str:
    puzzle = re.sub(r"[\s/,|]", "", text).replace("0", MASK)
    if not re.fullmatch("[1-4.]{16}", puzzle):
        raise InputError(f"{text!r} is not 16 cells of 1 to 4, with 0 or . for a blank")
    if any(clashes(puzzle, cell, digit) for cell, digit in enumerate(puzzle)):
        raise InputError(f"{text!r} has a digit twice in one row, column or box")
    return puzzle


@click.command(cls=Script, help=__doc__)
@click.argument("puzzles", nargs=-1, metavar="[PUZZLE]...")
@click.option("--seed", default=0, help="For the guesses.")
@click.option("--json", "as_json", is_flag=True, help="Print value and stats for each puzzle.")
def main(puzzles: tuple[str, ...], seed: int, as_json: bool) -> None:
    for puzzle in [read(text) for text in puzzles or [PUZZLE]]:
        result, grids = solve(puzzle, seed)
        if as_json:
            say_json(value=result.value, stats=result.stats)
            continue
        for start in range(0, len(grids), 10):
            for row in range(0, 16, 4):
                say("   ".join(grid[row : row + 4] for grid in grids[start : start + 10]))
            say("")
        say(f"Solved in {result.stats.requests} steps: {result.value}")


if __name__ == "__main__":
    main()
