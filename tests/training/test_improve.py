"""`scaffold improve`, on a tiny model that starts from random weights."""

import gc
import json
import subprocess
import sys
from dataclasses import replace
from itertools import product
from pathlib import Path

import pytest
import torch
from click.testing import CliRunner
from transformers import LlamaConfig, LlamaForCausalLM

from scaffold import Reply, Request, Runtime, gen, recursive, reward
from scaffold.cli import command
from scaffold.evaluation import RewardedFrame, Step, evaluate, read_steps
from scaffold.extend import load_scaffold
from scaffold.testing import Scripted
from scaffold_generators import Local
from scaffold_training.encoding import build_tokenizer
from scaffold_training.improvement.folder import Folder
from scaffold_training.improvement.methods import advantages, best
from scaffold_training.improvement.rounds import Improvement, Problem, split
from scaffold_training.improvement.settings import Settings

SCAFFOLDS = '''
import os

from scaffold import gen, recursive


async def guess(prompt):
    """Half of the tokens mean yes, so that a model with random weights guesses."""
    return await gen(prompt, max_tokens=1) in ("a", "c", "p", "r", "x")


@recursive
async def is_ripe(fruit):
    return await guess(fruit)


@recursive
async def solve(cue, left, right):
    """The root must open the drawer that the cue stands for, and the child must judge the fruit in it."""
    if os.path.exists("die") and os.path.exists("student/rounds/2"):
        os._exit(9)
    fruit = left if await guess(cue) else right
    return str(await is_ripe(fruit)) if fruit else "empty"


@recursive
async def fixed(cue, left, right):
    return await gen(cue, max_tokens=1, using="hf:base")


def constant(value, expected):
    return 0.5
'''
RECORDS = [
    {"cue": cue, "left": fruit * (cue in "pq"), "right": fruit * (cue in "rs"), "answer": str(fruit in "ab")}
    for cue, fruit in product("pqrs", "abcd")
]
IMPROVE = "improve tasks.py:solve data.jsonl --expected answer --model hf:base -o student"


@pytest.fixture(autouse=True)
def _project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tasks.py").write_text(SCAFFOLDS)
    (tmp_path / "data.jsonl").write_text("".join(json.dumps(record) + "\n" for record in RECORDS))
    tokenizer = build_tokenizer([*"pqrsabcdx"])
    sizes = {"hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = LlamaConfig(**sizes, vocab_size=len(tokenizer), initializer_range=0.2, eos_token_id=0)
    torch.manual_seed(0)
    LlamaForCausalLM(config).save_pretrained("base")
    tokenizer.save_pretrained("base")


def improve(flags="", code=0):
    result = CliRunner().invoke(command, f"{IMPROVE} {flags}")
    assert result.exit_code == code, result.stderr
    return result


def score(spec):
    return evaluate(Runtime(spec), load_scaffold("tasks.py:solve"), "data.jsonl", expected="answer").score


def scores(folder="student"):
    with open(f"{folder}/improvement.json") as file:
        return [(each.get("sampled_score"), each["score"]) for each in json.load(file)["rounds"]]


@pytest.mark.heavy
@pytest.mark.parametrize("method", ["policy-gradient", "imitation"])
def test_reward_alone_teaches_two_levels_of_calls(method, tmp_path):
    assert score("hf:base") <= 0.5
    result = improve(f"--method {method} --rounds 7 --learning-rate 0.002")
    assert result.stdout == "hf:student\n"
    assert score("hf:student") > 0.9
    assert (tmp_path / "student/scores.png").read_bytes().startswith(b"\x89PNG")
    assert len(list(tmp_path.glob("student/rounds/*"))) <= 2


@pytest.mark.heavy
def test_a_killed_command_ends_as_an_unbroken_one(tmp_path):
    flags = "--rounds 3 --learning-rate 0.01"
    improve(f"{flags} -o whole")
    (tmp_path / "die").touch()
    killed = subprocess.run([sys.executable, "-m", "scaffold", *f"{IMPROVE} {flags}".split()], check=False)
    assert killed.returncode == 9 and len(scores()) == 2
    (tmp_path / "die").unlink()
    assert "Resuming after round 1" in improve(flags).stderr
    assert scores() == scores("whole")
    weights = "rounds/3/adapter_model.safetensors"
    assert (tmp_path / "student" / weights).read_bytes() == (tmp_path / "whole" / weights).read_bytes()


def test_the_models_of_past_rounds_are_freed():
    problem = Problem(load_scaffold("tasks.py:solve"), "data.jsonl", "answer", "exact", 4)
    work = Improvement(problem, "hf:base", Settings(rounds=2, samples=2), Path("student"))

    def loaded():
        return sum(type(each) is Local for each in gc.get_objects())

    with work.folder.held(fresh=False):
        gc.collect()
        before = loaded()
        assert all(loaded() <= before + 1 for _ in work.run(Runtime(journal="runs.db"), None))


def test_without_a_gain_it_says_so_and_gives_the_model_that_it_got(tmp_path):
    result = improve("--rounds 1 --score tasks.py:constant")
    assert result.stdout == "hf:base\n" and "Nothing improved" in result.stderr
    assert not (tmp_path / "student/adapter_config.json").exists()
    assert "different --score" in improve("--rounds 2", code=2).stderr
    assert len(scores()) == 2
    assert json.loads(improve("--rounds 1 --fresh --json").stdout)["rounds"][1]["round"] == 1


def test_a_model_that_the_scaffold_names_is_not_trained_even_if_it_is_the_same():
    result = CliRunner().invoke(command, IMPROVE.replace(":solve", ":fixed"))
    assert result.exit_code == 1 and "nothing to train" in result.stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--model openai/gpt-4o", "Only a local model"),
        ("--model hf:base,reasoning=off", "use --reasoning"),
        ("--expected right", "line 1"),
        ("--limit 1", "at least two"),
        ("--samples 1", "--samples"),
        ("--temperature nan", "--temperature"),
        ("-o base", "holds other work"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(flags, message, tmp_path):
    before = set(tmp_path.glob("[bs]*/*"))
    assert message in improve(flags, code=2).stderr
    assert set(tmp_path.glob("[bs]*/*")) == before


def test_the_folder_holds_the_best_round_and_not_the_last(tmp_path):
    folder = Folder(tmp_path / "student", {})
    with folder.held(fresh=False):
        for number, figure in enumerate([0.2, 0.3, 0.6, 0.6, 0.1]):
            if number:
                with folder.writing(number) as staging:
                    (staging / "adapter_config.json").write_text(str(number))
            folder.rounds.append({"round": number, "score": figure, "interval": None, "sampled_score": 0})
            folder.save()
    assert (folder.path / "adapter_config.json").read_text() == "3"


def test_copies_of_a_record_are_never_on_both_sides():
    for seed in range(8):
        training, held_out = split(["a", "a-2", "b", "b-2", "c"], 0.3, seed)
        assert len(held_out) == 1 and {each[0] for each in training} == {*"abc"} - {*held_out}


def test_a_step_has_the_reward_of_its_nearest_rewarded_frame():
    @recursive
    async def node(name, children=(), earned=None):
        if earned is not None:
            reward(earned)
        await gen(name)
        await gen("another model", using=str.upper)
        for child in children:
            await node(*child)
        return "yes"

    def student(text):
        return text

    records = [{"name": "root", "children": [["plain"], ["paid", [["below"]], 7]], "answer": "yes"}]
    report = evaluate(Runtime(student, journal="runs.db"), node, records, expected="answer")
    found = {
        s.reply.text: (s.rewarded.reward, s.rewarded.depth) for s in read_steps("runs.db", report, "student")
    }
    assert found == {"root": (1, 1), "plain": (1, 1), "paid": (7, 2), "below": (7, 2)}


def step(record, run, earned, depth=1, rejected=False):
    frame = RewardedFrame(record, f"{record}{run}", "", "solve", depth, earned)
    return Step(Request(""), Reply(""), rejected, frame)


def test_a_frame_is_compared_with_its_like_and_counts_once():
    roots = [
        step("a", 0, 1),
        step("a", 0, 1),
        step("a", 0, 1),
        step("a", 1, 0),
        step("b", 0, 0.1),
        step("b", 1, 0.1),
    ]
    children = [step("a", 0, 10, depth=2), step("a", 1, 30, depth=2)]
    assert advantages(roots + children) == [0.5, 0.5, 0.5, -0.5, 0, 0, -10, 10]
    assert best(roots + children) == [1, 1, 1, 0, 0, 0, 0, 1]


def test_a_rejected_reply_is_not_imitated():
    assert best([step("a", 0, 1, rejected=True), step("a", 0, 1), step("a", 1, 0)]) == [0, 1, 0]


def test_a_step_has_the_request_that_the_model_got():
    def look_up(word: str) -> str:
        return word

    @recursive
    async def ask(word):
        chat = [{"role": "system", "content": "Be brief"}, {"role": "user", "content": word}]
        return await gen(chat, tools=[look_up], stop="\n", max_tokens=9, reasoning="off")

    model = Scripted("yes")
    report = evaluate(
        Runtime(model, journal="runs.db"), ask, [{"word": "a", "answer": "yes"}], expected="answer"
    )
    [found], [sent] = read_steps("runs.db", report, model.name), model.requests
    assert replace(found.request, prompt=[*found.request.prompt]) == replace(
        sent, prompt=[*sent.prompt], frame=None
    )
