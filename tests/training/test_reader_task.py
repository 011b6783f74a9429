import json
from random import Random

from scaffold_generators.tasks.sat.stories.notation import STORY, UNREADABLE, Literal
from scaffold_generators.tasks.sat.stories.replies import fault, restart
from scaffold_training.tasks.reader import grammar, labels, variations
from scaffold_training.tasks.reader.statements import Cast
from scaffold_training.tasks.reader.task import Reading

VERBS = {"play": "play", "plays": "play"}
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
    assert [each for each in conditions if restart(*each)] == []


def labelled(*conditions):
    """One variable for each condition."""
    clauses = [[-number if " not " in text else number] for number, text in enumerate(conditions, 1)]
    return labels.label(conditions, clauses, VERBS)


def test_two_statements_are_contracted_only_where_english_allows():
    puzzle = labelled(
        "Al does not play jazz in the hall.",
        "Al does not play pop in the hall.",
        "Bo does not play pop in the hall.",
        "Cy plays in the park.",
        "Cy plays in the old barn.",
    )
    found = {each.text: each.literals for each in variations.contracted(puzzle, VERBS)}
    assert found == {
        "Al does not play both jazz and pop in the hall.": puzzle[0].literals + puzzle[1].literals,
        "Cy plays in either the park or the old barn.": puzzle[3].literals + puzzle[4].literals,
    }


def test_a_word_is_swapped_in_the_text_and_its_reading_alike_but_no_verb_is():
    text = "Either Sir Kay does not play jazz, or he plays pop."
    literals = [Literal(False, ("Sir", "Kay", "play", "jazz")), Literal(True, ("Sir", "Kay", "play", "pop"))]
    texts = set()
    for seed in range(40):
        each = variations.with_other_words(labels.Labelled(text, literals, [1, 2]), ["moss"], Random(seed))
        first, second = (literal.name[-1] for literal in each.literals)
        assert each.text == f"Either Sir Kay does not play {first}, or he plays {second}."
        texts.add(each.text)
    assert "Either Sir Kay does not play moss, or he plays pop." in texts


def test_a_name_is_clipped_only_of_words_that_tell_none_apart():
    puzzle = labelled(
        *(f"{who} plays {what} well." for who in ("Al", "Bo", "Cy") for what in ("jazz", "pop"))
    )
    assert {(*{*long} - {*short},) for short, long in variations.clipped(puzzle)} == {("play",), ("well",)}
    assert list(variations.clipped(puzzle[:2])) == []
