"""A million steps without an error: the Towers of Hanoi, with a vote on each move.

After Meyerson et al. 2025, "Solving a Million-Step LLM Task with Zero Errors". The default generator is a
simulation and not a language model: it knows the rule, and slips at random.
"""

from __future__ import annotations

import argparse
import random
import sys

from scaffold import Limits, Runtime, ScaffoldError, gen, recursive, vote

PEGS = "ABC"
MOVES = [a + b for a in PEGS for b in PEGS if a != b]
RULE = (
    "Towers of Hanoi. On an odd turn move the smallest disk on: A to C, C to B, B to A. On an even turn make the "
    "only other legal move. Answer with the two pegs alone, such as AC. The peg of each disk, smallest first:\n"
)


class Simulated:
    """Follows the rule, but gives some other move with probability `error`."""

    def __init__(self, error: float, seed: int) -> None:
        self.error, self.random = error, random.Random(seed)

    async def __call__(self, prompt: str) -> str:
        disks, turn = prompt[len(RULE) :].split("\nThe turn is ")
        if turn == "odd":
            move = disks[0] + PEGS[PEGS.index(disks[0]) - 1]
        else:
            source = disks.lstrip(disks[0])[0]  # the smallest disk on another peg
            move = source + PEGS.replace(source, "").replace(disks[0], "")
        if self.random.random() < self.error:
            return self.random.choice([other for other in MOVES if other != move])
        return move


class WrongMove(Exception):
    pass


async def propose(disks: str, odd: bool) -> str:
    move = (await gen(f"{RULE}{disks}\nThe turn is {'odd' if odd else 'even'}", temperature=1)).strip()
    if move not in MOVES:
        raise ValueError(f"{move!r} is not a move")  # `vote` drops this sample
    return move


@recursive
async def play(disks: str, first: int, count: int, ahead: int) -> str:
    """Make `count` moves from turn `first`, half at a time, and give the position after them."""
    if count > 1:
        half = count // 2
        return await play(await play(disks, first, half, ahead), first + half, count - half, ahead)
    move = await vote(propose, disks, first % 2 == 1, ahead=ahead)
    # The referee only ends the run: it knows each move in closed form, and tells the voters nothing.
    if move != (best := PEGS[(first & first - 1) % 3] + PEGS[((first | first - 1) + 1) % 3]):
        raise WrongMove(f"move {first:,} is wrong ({move} for {best})")
    return disks.replace(move[0], move[1], 1)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--disks", type=int, default=20, choices=range(1, 31), metavar="N")
    parser.add_argument(
        "--ahead", type=int, default=4, choices=range(2, 21), metavar="K", help="the lead that wins"
    )
    parser.add_argument(
        "--error", type=float, default=0.01, help="how often the simulated generator is wrong"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--model", help="a real model instead; mind the number of requests")
    options = parser.parse_args()

    moves = 2**options.disks - 1
    runtime = Runtime(
        options.model or Simulated(options.error, options.seed), limits=Limits(frame_tokens=400)
    )
    generator = options.model or f"a simulated generator that is wrong {options.error:.0%} of the time"
    print(f"{options.disks} disks, {moves:,} moves, on {generator}", flush=True)
    for label, ahead in (("Without voting", 1), (f"First to lead by {options.ahead}", options.ahead)):
        try:
            result = runtime.run_sync(play, "A" * options.disks, 1, moves, ahead)
        except (WrongMove, ScaffoldError) as error:
            print(f"{label}: {error}", flush=True)
            if ahead > 1:
                return 1
        else:
            stats = result.stats
            print(f"{label}: every move is right, and the disks end on {result.value}")
            print(
                f"  {stats.requests:,} requests in {stats.seconds:.0f} s; local space {stats.local_space} tokens"
            )
    return 0


if __name__ == "__main__":
    sys.exit(main())
