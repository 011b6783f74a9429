import json
from random import Random

from scaffold_generators.sat.stories.notation import STORY, UNREADABLE
from scaffold_generators.sat.stories.replies import fault
from scaffold_training.tasks.reader import grammar
from scaffold_training.tasks.reader.statements import Cast
from scaffold_training.tasks.reader.task import Reading

PUZZLE = {
    "conditions": [
        "Either Dr. Lee does not study the moon, or she successfully studies Mars.",
        "Dr. Lee studies Mars, or Ben does.",
        "Ben doesn't study Mars.",
        "If Ben does not study Mars, then Dr. Lee studies the moon.",
        "Ben studies Mars.",
    ],
    "clauses": [[-1, 2], [2, 3], [-3], [-3, 1], [-3]],
}


def test_labels_spell_out_what_a_phrase_leans_on_and_skip_what_the_formula_denies(tmp_path):
    aside = {"conditions": ["Zed naps."], "clauses": [[1]]}
    (tmp_path / "puzzles.json").write_text(json.dumps([aside, PUZZLE]))
    task = Reading(str(tmp_path / "puzzles.json"), mix=(1, 0, 0, 0))
    assert {task.samples(Random(seed), 0)[0].assistant_content for seed in range(50)} == {
        " not Lee study moon or Lee study Mars",
        " Lee study Mars or Ben study Mars",
        " not Ben study Mars",
    }


def test_the_check_of_replies_accepts_the_made_up_readings():
    conditions = [grammar.condition(Cast(Random(seed), [])) for seed in range(2000)]
    assert [each for each in conditions if each.reading not in (STORY, UNREADABLE) and fault(*each)] == []
