import json
from pathlib import Path

from click.testing import CliRunner

from scaffold import Request
from scaffold.cli import command
from scaffold.extend import from_spec
from scaffold_generators.tasks.sat import stories

PARTY = Path(__file__).parents[2] / "examples" / "party.txt"
CONDITIONS = [
    "1. Either Dr. Ruiz does not examine sample 2 in the dry lab, or Omar examines sample 0 in the wet lab.",
    "2. Dr. Ruiz successfully examines sample 2 in the dry lab.",
    "3. Omar doesn't examine sample 0 in the wet lab.",
]


def test_the_adapter_is_at_most_10_mb():
    assert sum(file.stat().st_size for file in Path(stories.__file__).with_name("weights").iterdir()) < 10e6


def test_the_bundled_models_solve_a_typed_puzzle_and_a_record(smollm):
    arguments = ["sat", str(PARTY), "-", "--json"]
    result = CliRunner().invoke(command, arguments, json.dumps({"conditions": CONDITIONS}))
    party, record = map(json.loads, result.stdout.splitlines())
    assert [sign for sign, _ in party["assignment"]] == [True, True, True, True, False, False]
    assert (record["answer"], record["checked"]) == ("unsat", True)
    assert record["reading"][2] == [[False, "Omar examines sample 0 in the wet lab"]]
    assert set(record["stats"]["by_model"]) == {"bundled:reader", "bundled:sat"}


async def test_rounding_does_not_keep_the_reader_from_the_fast_pass(smollm):
    reader = from_spec("bundled:reader")
    await reader.generate(Request("Ann sings.", max_tokens=1))
    assert type(reader._worker.backend.runner).__name__ == "LayeredRunner"
