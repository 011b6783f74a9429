import json

import pytest

from scaffold_generators.tasks.go.boards import read_positions
from scaffold_generators.tasks.go.proofs import unpack
from scaffold_generators.tasks.go.teacher import Teacher
from scaffold_training.tasks.go_frames import random_roots


@pytest.fixture(scope="session")
def teacher():
    return Teacher()


@pytest.fixture(scope="session")
def proofs(teacher):
    return teacher.proofs


@pytest.fixture(scope="session")
def roots(proofs):
    """Held-out roots with proofs of 4 to 40 frames."""
    positions = map(unpack, random_roots(proofs, 100, seed=1).tolist())
    return [position for position in positions if 4 <= proofs.size(position) <= 40]


@pytest.fixture
def reference(data):
    """Positions with their records from an independent solver."""
    path = data / "go" / "roots.jsonl"
    records = map(json.loads, path.read_text().splitlines())
    return list(zip((position for _, position in read_positions(path)), records, strict=True))
