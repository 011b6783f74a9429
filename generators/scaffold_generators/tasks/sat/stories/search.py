"""One puzzle in words put to two models: the reader, and then the run's own for the search."""

from __future__ import annotations

from scaffold import GeneratorLike, ProtocolError, recursive
from scaffold_generators.tasks.sat.search import Search
from scaffold_generators.tasks.sat.stories.files import Story
from scaffold_generators.tasks.sat.stories.reading import READER, Reading, reading_scaffold


class StorySearch:
    """Run `scaffold` on `task`, and pass its value to `assignment`.

    The run ends in ProtocolError if a condition cannot be read, or if `bounded` and the formula is too large
    for the bundled SAT model. `reading` is there from when all conditions have been tried, whatever follows.
    """

    def __init__(
        self, story: Story, *, reader: GeneratorLike = READER, checked: bool = True, bounded: bool = True
    ) -> None:
        self.story = story
        self.task = "\n".join(condition.text for condition in story.conditions)
        self.reading: Reading | None = None
        read = reading_scaffold(reader)

        @recursive(model=reader)
        async def solve_story(task: str) -> str:
            self.reading = reading = await read(story.conditions)
            if faults := [
                f"condition {number} ({each.text[:200]!r}): {each.fault}"
                for number, each in enumerate(reading.conditions, 1)
                if each.fault
            ]:
                raise ProtocolError(f"Cannot read {'; nor '.join(faults)}")
            if not reading.conditions:
                raise ProtocolError("The reader took all of the text for story: number the conditions")
            search = Search(reading.formula, checked=checked)
            if bounded and (excess := search.excess()):
                raise ProtocolError(f"Too large for bundled:sat: {excess}. Use --model exact:sat")
            return await search.scaffold(search.task)

        self.scaffold = solve_story

    def assignment(self, value: str) -> dict[str, bool] | None:
        """None for `unsat`. For `sat`, whether each statement holds. Raises ValueError if `value` is no answer."""
        assert self.reading
        literals = Search(self.reading.formula).assignment(value)
        if literals is None:
            return None
        return {self.reading.names[abs(literal) - 1]: literal > 0 for literal in literals}
