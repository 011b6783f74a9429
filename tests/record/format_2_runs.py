"""The programs behind `format-2.db` and its key file.

Commit 25b499b wrote them on Python 3.11, from `tests/`: `python -c "from record.format_2_runs import *; write()"`.
Each of `PROGRAMS` ran to its end under its name, and until a kill at its last request as NAME-killed.
"""

import os
from contextlib import suppress

from record.old_runs import Script, calls, programs, send

from scaffold import Limits, Paused, Runtime, approval, budget, gather, gen, pause, recorded, recursive
from scaffold.bundled import agent

SECRET = "correct-horse-battery-9"
LIMITS = Limits(frame_tokens=8000)
PROGRAMS = programs()
PROGRAMS["instructed"] = PROGRAMS["instructed"][0], ["hm<call>sub</call>", "4", "<return>42</return>"], "42"


@recursive
async def refund(ticket):
    with budget(requests=2):
        summary = await gen(ticket)
    stamp = await recorded("stamp", lambda: os.urandom(4).hex())
    amount, reason = await gather(pause(f"How much? {summary}", output=int), pause("Why?", output=str))
    return amount, reason, await gen(f"Refund {amount} ({len(stamp)})")


@recursive
async def leak():
    return await gen("What is the key?"), await pause("And the other?", output=str)


def letters():
    return agent(tools=[send]), "Write"


def paused(runtime, *call):
    with suppress(Paused):
        runtime.run_sync(*call)
        raise AssertionError("it did not pause")


def questions(runtime, *call):
    try:
        runtime.run_sync(*call)
    except Paused as error:
        return {str(question.value): question.id for question in error.questions}


def write(journal="record/format-2.db"):
    os.environ["SHOP_API_KEY"] = SECRET
    runtime = Runtime(journal=journal, limits=LIMITS)
    for name, (call, replies, _) in PROGRAMS.items():
        runtime.options(model=Script(replies), run_id=name).run_sync(*call)
        if not os.fork():
            runtime.options(model=Script(replies[:-1]), run_id=f"{name}-killed").run_sync(*call)
        os.wait()

    half = runtime.options(model=Script(["a leak"]), run_id="paused")
    paused(half.options(answers={questions(half, refund, "kettle")["Why?"]: "broken"}), refund, "kettle")
    asking = Script([calls(("send", {"to": "ann"}))])
    paused(runtime.options(model=asking, run_id="approval", hooks=[approval(pause)]), *letters())
    secret = runtime.options(model=Script([f"it is {SECRET}"]), run_id="secret")
    secret.options(answers={questions(secret, leak)["And the other?"]: SECRET}).run_sync(leak)
