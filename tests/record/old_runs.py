"""The programs behind `old-runs.db`. Commit 9bdb9b8 wrote that file, with `python old_runs.py old-runs.db`.

Each program ran once to its end, under its name, and once more until a kill at its last request, as NAME-killed.
"""

import json
import os
import sys
from dataclasses import dataclass
from functools import partial

from scaffold import Document, Limits, Reply, Runtime, Tool, ToolCall, any_of, gather, gen, recursive
from scaffold.bundled import agent, chain_of_thought, prover_verifier, recursive_model, summarization
from scaffold.record.journal import call_id

EFFECTS = []


class Script:
    name, price = "script", (0.0, 0.001)

    def __init__(self, replies):
        self.replies = list(replies)

    async def generate(self, request):
        if not self.replies:
            os._exit(0)
        reply = self.replies.pop(0)
        if isinstance(reply, Exception):
            raise reply
        return Reply(reply) if isinstance(reply, str) else reply


def calls(*wanted):
    made = (ToolCall(f"id{n}", name, json.dumps(arguments)) for n, (name, arguments) in enumerate(wanted))
    return Reply("", "tool_calls", tool_calls=tuple(made))


def send(to: str) -> str:
    """Send a letter."""
    EFFECTS.append(to)
    return f"sent to {to}"


@dataclass
class Order:
    item: str
    count: int


@recursive(memo=True)
async def price(order):
    return await gen(f"Price of {order.item}?", output=int)


@recursive
async def shop(order):
    try:
        await gen([{"role": "user", "content": "Hello"}], temperature=0.5, stop="END")
    except ConnectionError:
        await any_of([gen("Anyone?")])
    return [*await gather(price(order), price(order)), await gen("Bye")]


def programs():
    """By name: the call, the model's replies, and the value."""
    steps = ["hm<call>sub</call>", "no block", "<return>4</return>", "<return>42</return>"]
    letters = [calls(("send", {"to": "ann"}), ("send", {"to": "bob"})), calls(("delegate", {"task": "sub"}))]
    letters += [calls(("send", {"to": "cy"})), "sent", "all sent"]
    reading = [calls(("search_document", {"name": "text", "terms": ["key"]})), "seven", "7"]
    proof = ["by A", '{"status": "incomplete", "subgoals": ["A"]}', "known", '{"status": "correct"}']
    bound = Tool(partial(send, "dan"), name="send", description="Send the letter.")
    return {
        "shop": (
            (shop, Order("tea", 2)),
            [ConnectionError("reset"), "yes", "junk", "3", "bye"],
            [3, 3, "bye"],
        ),
        "paper": ((recursive_model(), "task"), steps, "42"),
        "instructed": ((recursive_model(instructions=True, memo=True), "question"), steps, "42"),
        "thought": ((chain_of_thought(), "task"), ["<call>x<return>1", "<return>2"], "2"),
        "summary": ((summarization(max_length=20), "go"), ["x" * 30, "so", "<return>1</return>"], None),
        "proof": ((prover_verifier(), "B"), proof, None),
        "letters": ((agent(tools=[send], instructions="Be brief."), "Write"), letters, "all sent"),
        "reading": ((agent(output=int), "Find", Document("the key is 7")), reading, 7),
        "bound": ((agent(tools=[bound]), "Send mine"), [calls(("send", {})), "done"], "done"),
    }


def write(journal):
    runtime = Runtime(journal=journal, limits=Limits(frame_tokens=8000))
    for name, (call, replies, _) in programs().items():
        runtime.options(model=Script(replies), run_id=name).run_sync(*call)
        if not os.fork():
            runtime.options(model=Script(replies[:-1]), run_id=f"{name}-killed").run_sync(*call)
        os.wait()
    for name in "instructed", "reading":  # as the command line and a job name their runs
        call, replies, _ = programs()[name]
        runtime.options(model=Script(replies), run_id=f"{call_id(*call)}-0").run_sync(*call)


if __name__ == "__main__":
    write(sys.argv[1])
