"""The exact solver as a generator: it writes the steps that a Go model should write."""

from scaffold import GeneratorError, Reply, Request
from scaffold.extend import needs
from scaffold_generators.tasks.go import notation
from scaffold_generators.tasks.go.checker import next_try, proved_value
from scaffold_generators.tasks.go.notation import Tried
from scaffold_generators.tasks.go.rules import Position

with needs("local", "The exact Go solver"):
    from scaffold_generators.tasks.go.table import load_proofs


class Teacher:
    """The generator behind `exact:go`. Making the first one on a machine builds the table.

    It writes the canonical proof. Where that is endless, it takes the quickest win instead of the first.
    """

    name = "exact:go"
    price = (0.0, 0.0)

    def __init__(self) -> None:
        self.proofs = load_proofs()

    def count_tokens(self, text: str) -> int:
        """Tokens as the bundled model counts them."""
        return notation.count_tokens(text)

    async def generate(self, request: Request) -> Reply:
        """Write the frame's next step. Raises GeneratorError if there is no proof, or no position."""
        try:
            if not isinstance(request.prompt, str):
                raise ValueError("it reads a position, not chat messages")
            position, tried = notation.read_position(request.prompt), notation.read_tried(request.prefill)
        except ValueError as error:
            raise GeneratorError(f"exact:go cannot go on: {error}") from None
        return Reply(self.write(position, tried))

    def write(self, position: Position, tried: Tried) -> str:
        """The text of one step, with its closing tag."""
        moves = position.moves()
        if value := proved_value(position, moves, tried):
            return notation.write_return(value)
        point = next_try(moves, tried) if tried else self.first_try(position)
        return notation.write_call(point, moves[point])

    def first_try(self, position: Position) -> int:
        """The move to try first. Raises GeneratorError if the position is undecided."""
        value = self.proofs.value(position)
        if value is None:
            raise GeneratorError("Neither side can force a win: best play goes on for ever")
        if value == "win" and self.proofs.size(position) is None:
            return self.proofs.quickest_win(position)
        return self.proofs.first_move(position)
