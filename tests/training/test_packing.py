import os
import shutil
import subprocess
from random import Random

import pytest
import torch

from scaffold_training import Sample, Task, tree_attention
from scaffold_training.encoding import Encoded, Encoder, build_tokenizer
from scaffold_training.model import Learner
from scaffold_training.packing import add_gaps, collate, plant, take_row
from scaffold_training.recipe import BatchSettings, ModelSettings
from scaffold_training.stream import Stream

SIZES = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2}


class Letters(Task):
    def samples(self, rng, level):
        root = "".join(rng.choices("abc", k=rng.randint(1, 40)))
        return [Sample(root, "".join(rng.choices("ab", k=rng.randint(0, 9))), "xyz") for _ in range(4)]

    def gap_before(self, token):
        return token == "x"


def learner(architecture="llama", bfloat16=False, **settings):
    torch.manual_seed(0)
    config = {**SIZES, "initializer_range": 0.15, **settings.pop("config", {})}
    model = ModelSettings(architecture=architecture, config=config, **settings)
    return Learner(model, Letters(), torch.device("cpu"), bfloat16)


def pack(samples, row_tokens):
    pool, rows = list(plant(samples, row_tokens)), []
    while pool:
        rows.append(take_row(pool, row_tokens))
    return collate(rows, row_tokens), [owner for row in rows for tree in row for owner in tree.owners]


def some_samples(model):
    encode = Encoder(model.tokenizer)
    return [encode(sample) for seed in range(5) for sample in Letters().samples(Random(seed), 0)]


@pytest.mark.parametrize("architecture", ["llama", "stablelm", "gpt_neox"])
def test_packed_samples_get_the_logits_that_each_would_get_alone(architecture):
    model = learner(architecture)
    samples = some_samples(model)
    batch, owners = pack(samples, 70)
    logits = model(batch)
    for number, (ids, start) in enumerate(samples):
        alone = model.model(torch.tensor([ids])).logits[0, start - 1 : -1]
        mine = torch.tensor(owners) == number
        assert batch.targets[mine].tolist() == ids[start:]
        torch.testing.assert_close(logits[mine], alone, atol=1e-4, rtol=1e-4)


def test_a_shared_prefix_is_laid_once_and_inserted_text_has_no_loss():
    first, second, other = Encoded([1, 2, 3], 2), Encoded([1, 2, 3, 4, 5, 6], 4), Encoded([1, 2, 7, 8], 3)
    (tree,) = plant([second, other, first], 16)
    assert tree.tokens == [1, 2, 3, 4, 5, 7]
    assert sorted(tree.targets) == [3, 5, 6, 8]


def test_a_gap_moves_a_token_and_its_descendants_alone():
    batch, _ = pack([Encoded([1, 2, 3, 9], 3), Encoded([1, 4, 5, 9], 3)], 5)
    assert add_gaps(batch, torch.tensor([[0, 10, 0, 0, 7]])).positions.tolist() == [[0, 11, 12, 1, 9]]


def test_gaps_fall_only_where_the_task_allows():
    encode = Encoder(build_tokenizer(None))
    plain = Stream(Letters(), encode, BatchSettings(), "0").next(0)
    gapped = Stream(Letters(), encode, BatchSettings(gap_rate=1), "0").next(0)
    after_x = torch.isin(plain.tokens, torch.tensor([encode.ids["x"], encode.ids["y"]]))
    assert torch.equal(gapped.positions > plain.positions, after_x)


def test_samples_too_long_for_a_row_are_counted_or_cut_from_the_left():
    encode = Encoder(build_tokenizer(None))
    stream = Stream(Letters(), encode, BatchSettings(row_tokens=16), "0")
    stream.next(0)
    assert stream.counts["too_long"] > 0
    with pytest.raises(ValueError, match="row_tokens = 2"):
        Stream(Letters(), encode, BatchSettings(row_tokens=2), "0").next(0)
    batch = Stream(
        Letters(), encode, BatchSettings(row_tokens=2, rows=3, pack=False, truncate=True), "0"
    ).next(0)
    assert encode.tokenizer.decode(batch.targets) == "yzyzyz"


@pytest.fixture
def kernel_runs(monkeypatch):
    """A list of the calls of the C++ kernel. Only a missing compiler skips: a kernel that does not build fails."""
    probe = [os.environ.get("CXX", "c++"), "-std=c++20", "-fopenmp", "-xc++", "-", "-o", os.devnull]
    if not shutil.which(probe[0]) or subprocess.run(probe, input=b"int main() {}").returncode:
        pytest.skip("there is no C++ compiler with OpenMP")
    runs, run = [], tree_attention._run
    monkeypatch.setattr(tree_attention, "_run", lambda *tensors: runs.append(run(*tensors)))
    return runs


@pytest.mark.parametrize(
    ("architecture", "config"),
    [("llama", {}), ("stablelm", {"hidden_size": 64, "partial_rotary_factor": 0.5, "use_qkv_bias": True})],
)
@pytest.mark.parametrize(("bfloat16", "error"), [(True, 0.06), (False, 1e-4)])
def test_the_kernel_gives_the_logits_and_gradients_of_plain_attention(
    architecture, config, bfloat16, error, kernel_runs
):
    plain, fast = learner(architecture, config=config), learner(architecture, bfloat16, config=config)
    fast.use_kernel()
    batch, _ = pack(some_samples(plain), 75)
    results = []
    for model in (plain, fast):
        logits = model(batch)
        torch.nn.functional.cross_entropy(logits, batch.targets).backward()
        results.append([logits, *(weight.grad for weight in model.block_matrices())])
    assert len(kernel_runs) == 2 * SIZES["num_hidden_layers"]  # forward and backward, in the fast model alone
    for expected, found in zip(*results, strict=True):
        assert (found - expected).norm() < error * expected.norm()


def test_without_a_compiler_the_model_keeps_its_own_attention(monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    model = learner(bfloat16=True, config={"hidden_size": 96})
    model.use_kernel()
    assert not model.kernel
    assert model(pack(some_samples(model), 75)[0]).isfinite().all()


def test_heads_start_out_looking_back_as_far_as_asked():
    model = learner(look_back=[1, 2], config={"initializer_range": 0.02}).model
    attention = model(torch.arange(2, 22)[None], output_attentions=True).attentions[0][0]
    assert attention[:, 10].argmax(-1).tolist() == [9, 8]


def test_the_fast_encoder_cuts_text_as_the_saved_tokenizer_does():
    rng = Random(0)
    alphabet = "ab <>/\\.*[]()|?^$-#&~\n\té¬"
    tokens = [*alphabet, *("".join(rng.choices(alphabet, k=rng.randint(2, 5))) for _ in range(300))]
    tokenizer = build_tokenizer(tokens)
    encode = Encoder(tokenizer)
    for _ in range(200):
        text = "".join(rng.choices(tokens, k=10))
        assert encode(Sample(text, "", "a")).ids[:-1] == tokenizer.encode(text)
        assert tokenizer.decode(tokenizer.encode(text)) == text


def test_text_outside_the_vocabulary_is_an_error():
    with pytest.raises(ValueError, match="no token for 'cb', after 'ab'"):
        Encoder(build_tokenizer(["a", "b"]))(Sample("abcb", "", "a"))
