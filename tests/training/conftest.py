import pytest
import torch

from scaffold_training.recipe_files import load_recipe, make_task

TASK = '''
from random import Random

from scaffold import Limits
from scaffold.bundled import recursive_model
from scaffold_training import Task, record, record_sync

count_down = recursive_model()


def teacher(context):
    """Find the last letter of a word, by dropping one letter a frame."""
    if "=" in context:
        return f"<return>={context[-1]}</return>"
    word = context.removesuffix("?")
    return f"<call>{word[1:]}?</call>" if word[1:] else f"<return>={word}</return>"


class LastLetter(Task):
    levels = 2

    def vocabulary(self):
        return [*"abcd?=", "<call>", "</call>", "<return>", "</return>"]

    def features(self, token):
        return ["letter"] if token.isalpha() else []

    def word(self, rng, longest):
        return "".join(rng.choices("abcd", k=rng.randint(1, longest))) + "?"

    def samples(self, rng, level):
        return record_sync(teacher, count_down, self.word(rng, 2 + level)).samples

    def held_out(self):
        return {"words": [self.samples(Random(seed), 1) for seed in range(12)]}

    def problems(self):
        return {"words": [self.word(Random(seed), 3) for seed in range(12)]}

    async def solve(self, word, model):
        limits = Limits(requests=8, frame_tokens=16)
        run = await record(model, count_down, word, limits=limits, keep_failed=True)
        lengths = {"active_context": run.stats.local_space, "trajectory": run.stats.output_tokens}
        return {"answer": run.value == f"={word[-2]}", **lengths}
'''

RECIPE = """
output = "model"
task.name = "last_letter.py:LastLetter"
model.config = { hidden_size = 32, intermediate_size = 64, num_hidden_layers = 2, num_attention_heads = 2 }
batch = { row_tokens = 64, rows = 2, worth_sharing = 1 }
eval.figure = "letters"

[train]
steps = 6
warmup_steps = 5
learning_rate = 0.01
promote_below = 0.5
promote_window = 5
precision = "float32"
threads = 1
"""


@pytest.fixture(autouse=True)
def _one_thread_and_a_private_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    torch.set_num_threads(1)


@pytest.fixture
def recipe_file(tmp_path):
    """A user's own recipe and task, in a folder with a space in its name."""
    folder = tmp_path / "my work"
    folder.mkdir()
    (folder / "last_letter.py").write_text(TASK)
    (folder / "letters.toml").write_text(RECIPE)
    return folder / "letters.toml"


@pytest.fixture
def setup(recipe_file):
    """Gives the recipe, with overrides, and its task."""

    def make(*overrides):
        recipe = load_recipe(recipe_file, overrides)
        return recipe, make_task(recipe)

    return make
