"""Long runs of both agents. Commit 25b499b ran this to write `released-chats.db`, which is never written again."""

import os
import re

from scaffold import Limits, Reply, Runtime, ToolCall
from scaffold.bundled import agent, code_agent

STEPS = 24
LIMITS = Limits(frame_tokens=3000)


class Counter:
    """Has pages printed until it has seen the last. With `dies`, it kills the process in place of answering."""

    name = "counter"

    def __init__(self, dies=False):
        self.dies = dies

    async def generate(self, request):
        if "Summarize the work" in request.text:
            return Reply("Some pages")
        seen = re.findall(r"Page (\d+) of", request.text)
        number = int(seen[-1]) + 1 if seen else 0
        if number == STEPS and self.dies:
            os._exit(0)
        if not request.tools:
            code = "done('Read')" if number == STEPS else f"print('Page', {number}, 'of', 'words ' * 30)"
            return Reply(f"```python\n{code}\n```")
        call = ToolCall("", "page", f'{{"number": {number}}}')
        return Reply("Read") if number == STEPS else Reply("", tool_calls=(call,))


def page(number: int) -> str:
    return f"Page {number} of " + "words " * 30


AGENTS = {"agent": agent(tools=[page]), "code_agent": code_agent()}

if __name__ == "__main__":
    for name, worker in AGENTS.items():
        if not os.fork():
            Runtime(Counter(dies=True), limits=LIMITS, journal="released-chats.db", run_id=name).run_sync(
                worker, "Go"
            )
        os.wait()
