import json
import subprocess
import sys
from pathlib import Path

import pytest

import scaffold_generators.tasks.go
from scaffold import Runtime
from scaffold_generators import specs
from scaffold_generators.tasks.go.search import LIMITS, Search
from scaffold_training.tasks.go_proofs import measure

pytestmark = pytest.mark.heavy

WITHOUT_THE_SOLVER = """
import sys
sys.modules["numba"] = sys.modules["scaffold_generators.tasks.go.table"] = None
from scaffold.cli import main
main()
"""


@pytest.fixture(scope="module")
def model():
    return specs.bundled("go")


def test_the_weights_are_at_most_8_mb():
    assert (
        Path(scaffold_generators.tasks.go.__file__).parent / "weights" / "model.safetensors"
    ).stat().st_size < 8e6


async def test_the_model_writes_the_canonical_proofs_of_held_out_roots(model, proofs, roots):
    rows = [await measure(proofs, root, model, "recursive", LIMITS) for root in roots]
    assert sum(row["trace"] for row in rows) >= 0.8 * len(roots)
    assert max(row["active_context"] for row in rows) < 30


async def test_checked_answers_are_the_solvers(model, proofs, roots):
    runtime = Runtime(model, limits=LIMITS)
    for root in roots[:10]:
        search = Search(root)
        assert (await runtime.run(search.scaffold, search.task)).value == proofs.value(root)


def test_the_command_needs_neither_numba_nor_the_table(proofs, roots):
    root = min(roots, key=proofs.size)
    arguments = ["go", root.board, "--to-move", "white" if root.white else "black", "--json"]
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_THE_SOLVER, *arguments], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["value"] == proofs.value(root)
