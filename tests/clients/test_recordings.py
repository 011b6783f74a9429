"""Real providers' replies, served from loopback to the request that got them."""

import json
import re
from pathlib import Path
from urllib.parse import urlsplit

import httpx2
import pytest
from clients.server import Say

from scaffold import Runtime, events, metered

SHARED = Path(__file__).parents[3] / "shared" / "data"
RECORDINGS = sorted([*SHARED.glob("replies/*.json"), *SHARED.glob("more/replies/*.json")])


def last(name, text):
    return int([0, *re.findall(rf'"{name}": ?(\d+)', text)][-1])


@pytest.mark.parametrize("path", RECORDINGS, ids=lambda path: path.stem)
async def test_a_recording_is_passed_on_charged_and_replayed(path, server, journal):
    recording = json.loads(path.read_text(encoding="utf-8"))
    body = recording.get("response_sse") or json.dumps(recording["response"])
    server.script(Say(status=recording["status"], body=body))
    seen = []
    runtime = Runtime(journal=journal, run_id="one", on_event=seen.append)

    async def main():
        async with metered(httpx2.AsyncClient(verify=False)) as client:
            response = await client.post(
                server.url + urlsplit(recording["uri"]).path, json=recording["request"]
            )
        return response.status_code, response.text

    first, again = await runtime.run(main), await runtime.run(main)

    assert first.value == again.value == (recording["status"], body)
    assert server.requests == [recording["request"]]
    names = (
        ("prompt_tokens", "completion_tokens")
        if "chat" in recording["uri"]
        else ("input_tokens", "output_tokens")
    )
    total = last("total_tokens", body) or sum(last(name, body) for name in names)
    stats = first.stats
    assert (stats.input_tokens, stats.input_tokens + stats.output_tokens) == (last(names[0], body), total)
    assert stats.estimated == 0
    replies = [event.reply for event in seen if isinstance(event, events.RequestAnswered)]
    assert len(replies) == (0 if "error" in path.stem else 2)
    assert all(reply.text or reply.tool_calls or reply.finish == "length" for reply in replies)
