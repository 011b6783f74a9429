import shutil
from pathlib import Path

import pytest
from agent.released_chats import AGENTS, LIMITS, STEPS, Counter

from scaffold import Runtime


@pytest.mark.parametrize("name", AGENTS)
def test_a_run_that_began_with_the_released_prompts_goes_on_with_them(name, tmp_path):
    journal = shutil.copy(Path(__file__).with_name("released-chats.db"), tmp_path / "runs.db")
    runtime = Runtime(Counter(), limits=LIMITS, journal=journal, run_id=name)
    results = [runtime.run_sync(AGENTS[name], "Go") for _ in range(2)]
    assert [(result.value, result.stats.requests) for result in results] == [("Read", 1), ("Read", 0)]
    assert results[0].stats.replayed > STEPS  # with summaries
