"""TRL's trainers read our exports as they are."""

import math
from itertools import cycle

import pytest
import torch
from transformers import AutoConfig, AutoModelForCausalLM

from scaffold import Reply, Runtime, ToolCall
from scaffold.bundled import agent
from scaffold.evaluation import evaluate
from scaffold.record.samples import write_samples
from scaffold_training.encoding import build_tokenizer

pytestmark = pytest.mark.heavy

TEMPLATE = (
    "{% for t in tools or [] %}{{ t.function.name }}({{ t.function.parameters.required | join(', ') }}) {% endfor %}"
    "{% for m in messages %}{{ m.role }}: {{ m.content }}"
    "{% for c in m.tool_calls or [] %}<call>{{ c.function.name }} {{ c.function.arguments | tojson }}{% endfor %}"
    "<eos>{% endfor %}{{ 'assistant: ' if add_generation_prompt }}"
)
ASKED = "look(word) add(a, b) delegate(task) user: cat<eos>assistant: "
RIGHT, WRONG = '<call>look {"word": "cat"}<eos>', '<call>add {"a": 1, "b": 2}<eos>'


def look(word: str) -> str:
    """Looks a word up."""
    return {"cat": "meow"}[word]


def add(a: int, b: int) -> int:
    """Adds."""
    return a + b


class Teacher:
    """Calls the right tool in one run and the wrong one in the next, and answers with the result."""

    def __init__(self):
        self.calls = cycle(
            [ToolCall("1", "look", '{"word": "cat"}'), ToolCall("2", "add", '{"a": 1, "b": 2}')]
        )

    async def generate(self, request):
        if request.prompt[-1]["role"] == "tool":
            return Reply(request.prompt[-1]["content"])
        return Reply("", "tool_calls", tool_calls=(next(self.calls),))


@pytest.fixture
def trainer(tmp_path, monkeypatch):
    """Makes one of TRL's trainers for an export of two scored runs, with a tiny random model."""
    import datasets
    import trl

    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_DISABLE_TELEMETRY", True)
    helper, journal = agent(tools=[look, add]), tmp_path / "runs.db"

    async def solve(word: str) -> str:
        return await helper(word)

    records = [{"word": "cat", "sound": "meow"}]
    evaluate(Runtime(Teacher(), journal=journal), solve, records, expected="sound", samples=2, roots=1)

    tokenizer = build_tokenizer(None)
    tokenizer.chat_template = TEMPLATE
    sizes = {"hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 1, "num_attention_heads": 2}
    ids = {"vocab_size": len(tokenizer), "bos_token_id": None, "eos_token_id": 0, "pad_token_id": 0}
    torch.manual_seed(0)
    AutoModelForCausalLM.from_config(AutoConfig.for_model("llama", **sizes, **ids)).save_pretrained(
        tmp_path / "base"
    )

    def make(method, form):
        write_samples(journal, tmp_path / "rows.jsonl", format=form)
        # Not `load_dataset("json")`, which reports its use over the network.
        rows = datasets.Dataset.from_json(str(tmp_path / "rows.jsonl"), cache_dir=str(tmp_path / "cache"))
        quiet = {"report_to": "none", "save_strategy": "no", "disable_tqdm": True}
        step = {"max_steps": 1, "learning_rate": 1e-3, "use_cpu": True, "bf16": False, "seed": 0}
        settings = getattr(trl, f"{method}Config")(str(tmp_path / "out"), **step, **quiet)
        return getattr(trl, f"{method}Trainer")(
            str(tmp_path / "base"), args=settings, train_dataset=rows, processing_class=tokenizer
        )

    return make


def test_a_step_of_sft_on_the_chat_form_lowers_its_loss(trainer):
    sft = trainer("SFT", "chat")
    assert [sft.processing_class.decode(row["input_ids"]) for row in sft.train_dataset] == [
        ASKED + RIGHT,
        ASKED + RIGHT + "tool: meow<eos>assistant: meow<eos>",
        ASKED + WRONG,
        ASKED + WRONG + "tool: 3<eos>assistant: 3<eos>",
    ]
    assert sft.train().training_loss > sft.evaluate(sft.train_dataset)["eval_loss"]


def test_a_step_of_dpo_on_the_preference_form_favours_the_right_call(trainer):
    dpo = trainer("DPO", "preference")
    [row] = dpo.train_dataset
    parts = [dpo.processing_class.decode(row[f"{part}_ids"]) for part in ("prompt", "chosen", "rejected")]
    assert parts == [ASKED, RIGHT, WRONG]
    assert dpo.train().training_loss == pytest.approx(math.log(2), abs=1e-4)
    assert dpo.evaluate(dpo.train_dataset)["eval_rewards/margins"] > 0
