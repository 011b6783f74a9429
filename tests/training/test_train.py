import json
from random import Random

import pytest
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from scaffold.bundled import recursive_model
from scaffold_training import Sample, record_sync
from scaffold_training.checkpoint import Checkpoint
from scaffold_training.encoding import Encoder
from scaffold_training.evaluation import evaluate
from scaffold_training.machine import Machine
from scaffold_training.model import Learner, score
from scaffold_training.muon import Muon
from scaffold_training.recipe import TrainSettings
from scaffold_training.schedule import Progress
from scaffold_training.train import train

CPU = torch.device("cpu")


def weights(recipe):
    return torch.load(recipe.folder / "checkpoint.pt")["learner"]


def test_recording_gives_each_step_as_its_frame_saw_it():
    replies = {"Q": "so <call>a</call> ignored", "a": "<return>1</return>", "Qso 1": "<return>2</return>"}
    recording = record_sync(replies.get, recursive_model(), "Q")
    assert recording.value == "2"
    assert recording.samples == [
        Sample("Q", "", "so <call>a</call>"),
        Sample("a", "", "<return>1</return>"),
        Sample("Q", "so 1", "<return>2</return>"),
    ]


def test_a_tiny_model_learns_its_task_and_solves_it_through_the_runtime(setup):
    recipe, task = setup("train.steps=1")
    train(recipe, task)
    assert evaluate(recipe, task)["splits"]["words"]["means"]["answer"] < 0.3
    recipe, task = setup("train.steps=150")
    assert train(recipe, task).level == 1
    result = evaluate(recipe, task)
    assert result["splits"]["words"]["means"]["answer"] >= result["teacher_forced"]["words"]["trace"] > 0.7


def test_a_resumed_run_ends_with_the_weights_of_an_unbroken_one(setup, tmp_path):
    whole, task = setup(f"output={tmp_path / 'whole'}", "batch.gap_rate=0.2")
    train(whole, task)
    broken, task = setup("batch.gap_rate=0.2")
    assert train(broken, task, stop=iter([False, True]).__next__).step == 2
    assert train(broken, task).step == 6
    torch.testing.assert_close(weights(broken), weights(whole), rtol=0, atol=0)


def test_a_checkpoint_of_another_model_is_refused_and_kept(setup):
    recipe, task = setup()
    train(recipe, task)
    before = weights(recipe)
    wider, task = setup("model.config.hidden_size=64")
    with pytest.raises(ValueError, match=r"another model.*--fresh"):
        train(wider, task)
    torch.testing.assert_close(weights(recipe), before)
    assert train(wider, task, fresh=True).step == 6


def test_a_folder_in_use_or_with_a_model_from_elsewhere_is_left_alone(setup):
    recipe, task = setup()
    with Checkpoint(recipe, Machine(CPU, False)), pytest.raises(ValueError, match="another run"):
        train(recipe, task)
    (recipe.folder / "config.json").write_text("{}")
    with pytest.raises(ValueError, match="holds a model but no checkpoint"):
        train(recipe, task, fresh=True)


def test_a_save_that_was_cut_short_is_finished_by_the_next_launch(setup, monkeypatch):
    recipe, task = setup()
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "_finish_saving", lambda self: None)
        train(recipe, task)
    assert not (recipe.folder / "model.safetensors").exists()
    assert train(recipe, task).step == 6
    assert (recipe.folder / "model.safetensors").exists()


def test_a_damaged_checkpoint_is_named(setup):
    recipe, task = setup()
    recipe.folder.mkdir()
    (recipe.folder / "checkpoint.pt").write_text("half a file")
    with pytest.raises(ValueError, match=r"checkpoint\.pt is damaged"):
        train(recipe, task)


def test_a_run_that_diverges_stops_before_it_saves(setup):
    recipe, task = setup("train.learning_rate=1e30")
    with pytest.raises(FloatingPointError, match="learning rate"):
        train(recipe, task)
    assert not (recipe.folder / "checkpoint.pt").exists()


@pytest.mark.parametrize("tied", ["true", "false"])
def test_the_saved_folder_is_the_trained_model_with_its_features_summed_in(setup, tied):
    recipe, task = setup("model.dtype=float32", f"model.config.tie_word_embeddings={tied}")
    train(recipe, task)
    learner = Learner(recipe.model, task, CPU, False)
    learner.load_state_dict(weights(recipe))
    ids = AutoTokenizer.from_pretrained(recipe.folder)("ab?<call>", return_tensors="pt").input_ids
    saved = AutoModelForCausalLM.from_pretrained(recipe.folder)
    torch.testing.assert_close(saved(ids).logits, learner.model(ids).logits)


def test_a_run_goes_on_from_another_recipes_model(setup, recipe_file, tmp_path):
    first, task = setup("train.steps=30")
    train(first, task)
    second, _ = setup(
        f"model={{init='recipe:{recipe_file}'}}", f"output={tmp_path / 'next'}", "train.steps=1"
    )
    scratch, _ = setup(f"output={tmp_path / 'scratch'}", "train.steps=1")
    assert train(second, task).loss < train(scratch, task).loss / 2


def test_a_budget_of_processor_time_ends_the_run_and_is_recorded(setup):
    recipe, task = setup("train.steps=", "train.seconds=0.05")
    train(recipe, task)
    record = json.loads((recipe.folder / "training.json").read_text())
    assert record["seconds"] >= 0.05
    assert record["tokens"] > record["samples"] > 0


def test_the_rate_warms_up_holds_and_decays_by_the_budget_that_is_nearest_its_end():
    settings = TrainSettings(steps=1000, seconds=100, learning_rate=1, warmup_steps=9, decay=0.2)
    places = [Progress(0), Progress(500), Progress(900), Progress(500, seconds=95), Progress(1000)]
    assert [place.learning_rate(settings) for place in places] == pytest.approx([0.1, 1, 0.5, 0.25, 0])


def test_the_curriculum_waits_for_a_whole_window_of_low_loss_at_each_level():
    settings, progress, levels = TrainSettings(steps=9, promote_below=0.1, promote_window=2), Progress(), []
    for loss in (1, 0, 0, 0, 0, 0, 0):
        progress.record(loss, settings, levels=3)
        levels.append(progress.level)
    assert levels == [0, 0, 1, 1, 2, 2, 2]


def test_teacher_forced_scores_count_a_trace_wrong_for_one_wrong_step(setup):
    recipe, task = setup()
    learner = Learner(recipe.model, task, CPU, False)
    ids = learner.tokenizer("ab?", return_tensors="pt").input_ids
    guess = learner.tokenizer.decode(learner.model(ids).logits[0, -1].argmax())
    right, wrong = Sample("ab?", "", guess), Sample("ab?", "", "a" if guess != "a" else "b")
    scores = score(learner, [[right, right], [right, wrong]], recipe.batch)
    assert (scores["step"], scores["trace"]) == (0.75, 0.5)


def test_muon_takes_the_steps_of_torchs_own():
    torch.manual_seed(0)
    shapes = [(8, 24), (24, 8), (8, 8)]
    ours, theirs = ([torch.nn.Parameter(torch.zeros(shape)) for shape in shapes] for _ in range(2))
    optimizers = (
        Muon(ours, 0.1, torch.float32),
        torch.optim.Muon(theirs, 0.01, 0.1, adjust_lr_fn="match_rms_adamw"),
    )
    optimizers[0].param_groups[0]["lr"] = 0.01
    for _ in range(3):
        for mine, other in zip(ours, theirs, strict=True):
            mine.grad = other.grad = torch.randn_like(mine)
        for optimizer in optimizers:
            optimizer.step()
    for mine, other in zip(ours, theirs, strict=True):
        assert (mine - other).norm() < 0.05 * other.norm()


def test_a_chat_model_is_trained_inside_its_template(setup):
    recipe, task = setup()
    tokenizer = Learner(recipe.model, task, CPU, False).tokenizer
    tokenizer.chat_template = "?{{ messages[0].content }}{% if add_generation_prompt %}=={% endif %}"
    ids, start = Encoder(tokenizer, stops=("</call>",))(Sample("ab", "c", "d"))
    assert (tokenizer.decode(ids[:start]), tokenizer.decode(ids[start:])) == ("?ab==c", "d<eos>")


def test_an_evaluation_that_was_cut_short_solves_only_what_is_left(setup, monkeypatch):
    recipe, task = setup("eval.concurrency=1")
    train(recipe, task)
    solved = []

    async def solve(word, model):
        solved.append(word)
        if len(solved) == 5:
            raise RuntimeError("killed")
        return {"letters": len(word)}

    monkeypatch.setattr(task, "solve", solve)
    with pytest.raises(RuntimeError, match="killed"):
        evaluate(recipe, task)
    rows = evaluate(recipe, task)["splits"]["words"]["problems"]
    assert len(solved) == 12 + 1
    assert rows == [{"letters": len(task.word(Random(seed), 3))} for seed in range(12)]
