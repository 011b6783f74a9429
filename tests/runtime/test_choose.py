"""`gen(logprobs=)` and `choose`, whatever the generator."""

import math

import pytest

from scaffold import GeneratorError, ProtocolError, Reply, Runtime, choose, fallback, gen
from scaffold.testing import Scripted


async def tokens():
    return (await gen("p", logprobs=True)).logprobs


async def pick(options=("yes", "no")):
    return await choose("Is it?", options)


class Scorer:
    chooses = True

    async def generate(self, request):
        return Reply("no", logprobs=(("no", -2000 + math.log(3)), ("yes", -2000)))


async def test_logprobs_are_replayed_and_do_not_spell_a_secret_in_the_journal(tmp_path, monkeypatch):
    monkeypatch.setenv("MY_API_KEY", "first0half9-second0half9")
    given = (("first0half9", -0.5), ("", -1.0), ("-second0half9", -2.0))
    runtime = Runtime(journal=tmp_path / "runs.db", run_id="one")

    async def same():
        return await tokens() == given

    for model in (Scripted(Reply("first0half9-second0half9", logprobs=given)), Scripted()):
        assert (await runtime.options(model=model).run(same)).value
    assert not any(b"half9" in file.read_bytes() for file in tmp_path.iterdir())


async def test_a_generator_without_logprobs_raises_and_a_fallback_goes_on():
    with pytest.raises(GeneratorError, match="gives no log-probabilities"):
        await Runtime(str.upper).run(tokens)
    model = fallback(str.upper, Scripted(Reply("a", logprobs=(("a", -1.0),))))
    assert (await Runtime(model).run(tokens)).value == (("a", -1.0),)


async def test_scores_become_probabilities_in_the_options_order(tmp_path):
    for replayed in (0, 1):
        result = await Runtime(Scorer(), journal=tmp_path / "runs.db", run_id="one").run(pick)
        assert list(result.value.items()) == [("yes", pytest.approx(0.25)), ("no", pytest.approx(0.75))]
        assert (result.stats.requests, result.stats.replayed) == (1 - replayed, replayed)
    with pytest.raises(GeneratorError, match="each option"):
        await Runtime(Scorer()).run(pick, ["no", "maybe"])


@pytest.mark.parametrize("replies", [["no"], ['"no"'], ["<think>yes?</think>no\n"], ["perhaps", "no"]])
async def test_without_scores_the_chosen_option_gets_all(replies):
    result = await Runtime(Scripted(*replies)).run(pick)
    assert (result.value, result.stats.requests) == ({"yes": 0, "no": 1}, len(replies))


async def test_an_option_that_looks_like_a_number_is_chosen_as_written():
    assert (await Runtime(Scripted("2")).run(pick, ["1", "2"])).value == {"1": 0, "2": 1}


async def test_no_option_is_guessed():
    with pytest.raises(ProtocolError):
        await Runtime(lambda _: "yes or no").run(pick)


@pytest.mark.parametrize("options", ["ab", [], ["a", "a"], ["a", ""], ["a", 1]])
async def test_bad_options_are_refused(options):
    with pytest.raises(ValueError, match="different texts"):
        await Runtime(Scorer()).run(pick, options)
