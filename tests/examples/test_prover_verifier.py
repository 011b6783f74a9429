import gzip
import itertools
import json
import random
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st


@pytest.fixture
def decide(example):
    def decide(context, *statements, flags=()):
        records = [{"id": n, "context": context, "question": text} for n, text in enumerate(statements)]
        return example("prover_verifier", "--dataset", "-", "--json", *flags, stdin=json.dumps(records)).rows

    return decide


def answers(rows):
    return [row["answer"] for row in rows]


def test_without_arguments_it_prints_a_proof_and_its_space(example):
    out = example("prover_verifier").stdout
    assert '"The letter is delivered." is true' in out
    assert re.search(r"─ Ada knows the harbour\. +fact 2", out)
    local, whole = (int(size.replace(",", "")) for size in re.findall(r"al space +([\d,]+)", out))
    assert whole > 5 * local


def test_every_proofwriter_question(example, data):
    path = data / "logic" / "proofwriter.jsonl"
    labels = {"A": "true", "B": "false", "C": "unknown"}
    records = map(json.loads, path.read_text().splitlines())
    rows = example("prover_verifier", "--dataset", path, "--json").rows
    assert [(row["id"], row["answer"]) for row in rows] == [(r["id"], labels[r["answer"]]) for r in records]
    assert all(row["stats"]["frames"] > 0 for row in rows)


@pytest.mark.parametrize(
    ("context", "statement", "answer"),
    [
        ("Zoë is odd. All odd people are not even.", "Zoë is even.", "false"),
        ("The bus driver carries Bob.", "The bus driver does not carry Bob.", "false"),
        ("Al watches Bo. If someone watches Bo then they have the key.", "Al has the key.", "true"),
        ("Al is big. If someone is big and not red then they are kind.", "Al is kind.", "unknown"),
        ("Al is big. Al isn't red. If someone is big and not red, then they are kind.", "Al is kind.", "true"),
        ("Al is a bird. Al is not ill. If someone is a bird and not ill then they can fly.", "Al can fly", "true"),
        ("Al is an ostrich. If someone is an ostrich then they cannot fly.", "Al can fly.", "false"),
        ("The wire is on. If the wire is on then the current runs through the wire.",
         "The current does not run through the wire.", "false"),
        ("The cat sees the dog. If something sees the dog then the dog likes it.", "The dog likes the cat.", "true"),
        ("The cat is big. If something is big then the dog is sad.", "The dog is sad.", "true"),
        ("All men are mortal. Socrates is a man.", "Socrates is mortal.", "true"),
        ("All humans are mortal. Socrates is human.", "Is Socrates mortal?", "true"),
        ("Every man is mortal. Socrates is a man.", "Socrates is a mortal.", "true"),
        ("Tweety is a bird.\nBirds can fly.", "Tweety can fly.", "true"),
        ("Tweety is a bird. Birds fly.", "Does Tweety fly?", "true"),
        ("Pip is a penguin. Penguins are birds. A bird has wings.", "Pip has wings.", "true"),
        ("Pip is a penguin. No penguin can fly.", "Can Pip fly?", "false"),
        ("Pip is a penguin. Penguins don't fly.", "Pip flies.", "false"),
        ("Tom is a cat. No cats are dogs.", "Tom is a dog.", "false"),
        ("Al is a wolf. Wolves are foxes. Foxes are horses. Horses are zombies. Zombies are mice. Mice are sheep. "
         "Sheep are buses. Buses are flies. Flies eat cheese.", "Al eats cheese.", "true"),
        ("Al is a bird. Al is big. Big birds sing.", "Al sings.", "true"),
        ("Al is a bird. Big birds are slow.", "Al is slow.", "unknown"),
        ("Knut is a polar bear. Polar bears are white.", "Knut is white.", "true"),
        ("Al is a plan. Planes can fly.", "Al can fly.", "unknown"),
        ("James can swim. If someone can swim then they are safe.", "James is safe.", "true"),
        ("Al is a man. If X is a man, X is mortal.", "Al is mortal.", "true"),
        ("Al is a man. Al is rich. If a man is rich then he is glad.", "Al is glad.", "true"),
        ("Al is rich. Everyone who is rich is glad.", "Al is glad.", "true"),
        ("Everyone is mortal.", "Al is mortal.", "true"),
        ("# Facts, etc.\n\n1. Al is a man  // e.g. him\n2. Men are\n mortal\n- Bo is big.", "Al is mortal", "true"),
        ("All things are real.", "The moon is real.", "true"),
        ("AL IS BIG\nbig THINGS are red\n", "al is red", "true"),
    ],
)  # fmt: skip
def test_any_vocabulary(decide, context, statement, answer):
    assert answers(decide(context, statement)) == [answer]


@pytest.mark.parametrize(
    "sentence",
    [
        "Bob is big or red.",
        "Bob is bigger than Anne.",
        "Bob is not not big.",
        "Nobody is big.",
        "Something is big.",
        "It is big.",
        "The cat never chases the dog.",
        "Some big things are red.",
        "If someone sees something then they are big.",
        "If Bob is big then something is red.",
        "If Bob is big.",
        "Cats and dogs are big.",
        "James and Charles are big.",
        "Most birds can fly.",
        "Not all birds can fly.",
        "If X sees Y then X is big.",
    ],
)
def test_a_sentence_that_cannot_be_read_is_named(example, tmp_path, sentence):
    (tmp_path / "rules.txt").write_text(f"Bob is big.\n\n{sentence}\nBob is red.")
    error = example("prover_verifier", "rules.txt", "Bob is big.", status=2).stderr
    assert error == f'error: rules.txt, line 3: cannot read the sentence "{sentence}"\n'


@pytest.mark.parametrize(
    "records", ["", "[1]", '{"context": "Al is big."}', '{"context": "", "question": "Why?"}', "{"]
)
def test_a_bad_record_is_a_line_and_status_2(example, records):
    assert "standard input" in example("prover_verifier", "--dataset", "-", stdin=records, status=2).stderr


def test_a_rule_file_as_windows_saves_it(example, tmp_path):
    (tmp_path / "my rules").write_bytes(
        gzip.compress("Al is big.\r\n\tBig people\r\nare red.".encode("utf-16"), mtime=0)
    )
    assert answers(example("prover_verifier", "my rules", "Al is red.", "--json").rows) == ["true"]


def test_the_reader_refuses_or_reads_back_whatever_it_is_given(load):
    english = load("english")
    read = english.Reader("").rule
    words = [
        "If",
        "then",
        "and",
        "not",
        "is",
        "are",
        "does",
        "the",
        "a",
        "it",
        "they",
        "someone",
        "cat",
        "bus",
        "Bob",
        "sees",
        "see",
        "big",
        "things",
        "All",
        ",",
        ".",
    ]
    sentences = [
        "The cat sees Bob",
        "If someone is big and not a cat then they see it",
        "All big things are red",
    ]

    @given(
        st.sampled_from(sentences), st.integers(0, 12), st.integers(0, 2), st.lists(st.sampled_from(words))
    )
    def check(sentence, at, removed, added):
        parts = sentence.split()
        parts[at : at + removed] = added[:2]
        try:
            rule = read(" ".join(parts)).about("the bald eagle")
        except english.Unreadable:
            return
        assert read(str(rule)) == rule

    check()


@pytest.mark.parametrize("seed", range(12))
def test_cyclic_rules_agree_with_forward_chaining(decide, seed):
    rng = random.Random(seed)
    traits = [f"t{n}" for n in range(9)]
    known = set(rng.sample(traits, 2))
    rules = [(rng.sample(traits, rng.choice([1, 2, 2, 3])), rng.choice(traits)) for _ in range(22)]
    context = [f"Al is {trait}." for trait in sorted(known)]
    context += [f"{', '.join(conditions)} people are {trait}." for conditions, trait in rules]
    for _ in traits:
        known |= {trait for conditions, trait in rules if known >= set(conditions)}
    rows = decide(" ".join(context), *(f"Al is {trait}." for trait in traits))
    assert answers(rows) == ["true" if trait in known else "unknown" for trait in traits]


def test_densely_cyclic_rules_are_each_tried_once(decide):
    rules = [f"T{a} things are t{b}." for a, b in itertools.permutations(range(20), 2)]
    (row,) = decide(" ".join(rules), "Al is t0.")
    assert row["answer"] == "unknown" and row["stats"]["requests"] == 2 * len(rules)


def test_a_long_chain(decide):
    chain = " ".join(f"T{n} things are t{n + 1}." for n in range(1500))
    (row,) = decide(f"Al is t0. {chain}", "Al is t1500.")
    assert row["answer"] == "true" and row["stats"]["depth"] > 3000 > row["stats"]["local_space"]


def test_a_model_proves_only_what_the_verifier_accepts(decide, provider, monkeypatch):
    for name, value in provider.env.items():
        monkeypatch.setenv(name, value)
    context, flags = "Al is big. Big things are red. Kind things are nice.", ["--model", "openai/anything"]
    provider.respond = lambda request: request["messages"][0]["content"].splitlines()[-2] + " That is why."
    assert answers(decide(context, "Al is red.", "Al is nice.", flags=flags)) == ["true", "unknown"]
    for lie in ("Al is nice.", "If Al is big then Al is nice.", "Al is big.", '{"status": "correct"}'):
        provider.respond = lambda request, lie=lie: lie
        assert answers(decide(context, "Al is nice.", flags=flags)) == ["unknown"]


def test_a_journal_does_not_mix_up_two_theories(decide):
    rows = [
        decide(context, "Al is red.", flags=["--journal", "j.db"])
        for context in ("Al is red.", "Al is not red.")
    ]
    assert [answers(row) for row in rows] == [["true"], ["false"]]
