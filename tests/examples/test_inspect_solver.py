"""The real Inspect runs the example, in a process of its own: it patches asyncio and logging."""

import json
import os
import subprocess
import sys

import pytest

SCRIPT = """
import json, re, sys
from inspect_ai import eval
from inspect_ai.model import ModelOutput, ModelUsage, get_model

def adder(messages, *_):
    left, right = re.search(r"(\\d+) \\+ (\\d+)", messages[-1].text).groups()
    output = ModelOutput.from_content("adder", str(int(left) + int(right)))
    output.usage = ModelUsage(total_tokens=1)  # or Inspect would download a tokenizer to count them
    return output

model = get_model("mockllm/adder", custom_outputs=adder)
[log] = eval("inspect_solver.py", model, task_args={"requests": 4}, log_dir=sys.argv[1], display="none")
assert log.status == "success", log.error
print(json.dumps([
    {"score": each.scores["match"].value, "asked": sum(e.event == "model" for e in each.events), **each.metadata}
    for each in log.samples
]))
"""


@pytest.mark.heavy
def test_inspect_scores_a_scaffold_and_a_run_over_its_budget_is_wrong(repository, tmp_path):
    env = {**os.environ, "XDG_DATA_HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path)}
    command = [sys.executable, "-c", SCRIPT, tmp_path / "logs"]
    done = subprocess.run(command, cwd=repository / "examples", env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    two, five, twelve = json.loads(done.stdout)
    assert [(row["score"], row["asked"], row["stats"]["depth"]) for row in (two, five)] == [
        ("C", 1, 2),
        ("C", 4, 4),
    ]
    assert twelve["score"] == "I" and twelve["asked"] <= 4 and "requests" in twelve["error"]
