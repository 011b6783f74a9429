import json
import signal
import socket
import time
from contextlib import closing
from functools import partial
from pathlib import Path

import openai
import pytest
from mcp import Client as McpClient
from record.test_runs_by_id import cli, listed
from serve.desk import MODEL, refund, shout

from scaffold import InputError, Limits, Runtime, recursive
from scaffold.bundled import agent
from scaffold.record.journal.store import connect
from scaffold.serve import app, console, server, service

ORDER = {"item": "tea", "count": 2}
TOKENS = {"ann": "ann-token", "bob": "bob-token"}


@pytest.fixture
def desk(serve):
    return lambda journal=None, **options: serve(
        app(Runtime(MODEL, journal=journal), shout, refund, **options)
    )


def user(text):
    return [{"role": "user", "content": text}]


def events(web, id, after=""):
    blocks = web.get(f"/runs/{id}/events", headers={"Last-Event-ID": str(after)}).text.strip().split("\n\n")
    fields = [dict(line.split(": ", 1) for line in block.splitlines()) for block in blocks if len(block) > 1]
    return [(int(each["id"]), json.loads(each["data"])) for each in fields]


def test_a_run_starts_once_pauses_takes_an_answer_and_is_seen_from_any_server(desk, asked, location):
    web, other = desk(location), desk(location)
    assert [each.start("refund", "one", order=ORDER) for each in (web, other)] == ["one", "one"]
    body = {"scaffold": "refund", "id": "one", "arguments": {"order": {**ORDER, "count": 3}}}
    assert web.post("/runs", json=body).status_code == 409
    before = events(other, "one")
    (question,) = before[-1][1]["questions"]
    assert (before[-1][1]["type"], question["value"]) == ("paused", "How much for TEA?")
    assert other.get("/runs").json() == list(listed(location).values())

    sent = [{question["id"]: "40"}, {"nothing": 1}, {}, *({question["id"]: n} for n in (40, 40, 41))]
    assert [other.post("/runs/one/answers", json=each).status_code for each in sent] == [400] * 3 + [
        202,
        202,
        409,
    ]
    assert web.settled("one")["value"] == {"total": 80}
    every = events(web, "one")
    assert [event["type"] for _, event in events(web, "one", before[-1][0])] == ["done"]
    assert (events(web, "one", every[1][0]), events(web, "one", every[-1][0])) == (every[2:], [])
    assert sorted(event["text"] for _, event in every if event["type"] == "request") == ["POLICY", "TEA"]
    assert sorted(asked()) == ["policy", "tea"]


def test_a_deadline_wakes_its_run(desk, location):
    web = desk(location)
    run = web.settled(web.start("refund", order=ORDER, wait=0.5), but=("running", "paused"))
    assert run["value"] == {"total": 2}


def test_a_run_is_cancelled_and_forked(desk, asked, location):
    web = desk(location)
    id = web.start("shout", text="a b held")
    asked.wait_for("held")
    assert web.post(f"/runs/{id}/cancel").json()["status"] == "cancelled"
    asked.release()
    frame = next(event["frame"] for _, event in events(web, id) if event.get("arguments") == "b")
    assert web.post(f"/runs/{id}/fork", json={"redo": ["nothing"]}).status_code == 400
    fork = web.post(f"/runs/{id}/fork", json={"redo": [frame]}).json()["id"]
    assert (web.settled(fork)["value"], web.settled(id)["status"]) == ("A B HELD", "cancelled")
    assert asked() == ["a", "b", "held", "b", "held"]


@pytest.mark.parametrize(("text", "error"), [("fail", "ValueError: no"), ("exit", "SystemExit: 1")])
def test_a_failure_ends_its_run_and_not_the_server(desk, text, error):
    web = desk()
    assert web.settled(web.start("shout", text=text))["error"] == error
    assert web.get("/health").status_code == 200


def test_openai_s_sdk_whole_and_streamed(desk, asked):
    with openai.OpenAI(base_url=f"{desk().url}/v1", api_key="none") as sdk:
        assert [model.id for model in sdk.models.list()] == [sdk.models.retrieve("shout").id] == ["shout"]
        with pytest.raises(openai.NotFoundError, match="POST /runs"):
            sdk.models.retrieve("refund")
        turns = [
            {"role": "system", "content": "obey"},
            *user("before"),
            *user([{"type": "text", "text": "a b"}]),
        ]
        whole = sdk.chat.completions.create(model="shout", messages=turns)
        assert (whole.choices[0].message.content, whole.usage.total_tokens) == ("before A B", 10)
        options = {"stream": True, "stream_options": {"include_usage": True}}
        *chunks, last = sdk.chat.completions.create(model="shout", messages=user("c d"), **options)
        deltas = [chunk.choices[0].delta for chunk in chunks]
        assert ("".join(delta.content or "" for delta in deltas), last.usage.prompt_tokens) == ("C D", 6)
        assert "part(d)" in "".join(getattr(delta, "reasoning_content", "") for delta in deltas)
        with pytest.raises(openai.NotFoundError, match="POST /runs"):
            sdk.chat.completions.create(model="refund", messages=user("a"))
        with pytest.raises(openai.InternalServerError, match="ValueError: no"):
            sdk.chat.completions.create(model="shout", messages=user("fail"))
        with pytest.raises(openai.APIError, match="ValueError: no"):
            list(sdk.chat.completions.create(model="shout", messages=user("fail"), stream=True))
        assert len(sdk.get("../runs", cast_to=object)) == 4  # the failure was not sent again


def test_a_reader_that_leaves_cancels_its_run_unless_it_has_a_key_to_come_back_with(desk, asked):
    web, key = desk(), {"Idempotency-Key": "k"}
    for word, headers in ("held1", {}), ("held2", key):
        body = {"model": "shout", "messages": user(word), "stream": True}
        with web.stream("POST", "/v1/chat/completions", json=body, headers=headers) as response:
            id = json.loads(next(response.iter_lines()).removeprefix("data: "))["id"]
            asked.wait_for(word)
        assert headers or web.settled(id)["status"] == "cancelled"
    asked.release()
    again = web.post("/v1/chat/completions", json={**body, "stream": False}, headers=key).json()
    assert (again["id"], again["choices"][0]["message"]["content"], asked()) == (
        id,
        "HELD2",
        ["held1", "held2"],
    )
    assert (
        web.post("/v1/chat/completions", json={**body, "messages": user("x")}, headers=key).status_code == 409
    )


def test_a_bundled_agent_gets_its_history_and_titles_skip_it(serve):
    web = serve(app(Runtime(lambda prompt: prompt), agent(instructions="Be a desk."), task_model="plain"))
    body = {
        "model": "agent",
        "messages": [*user("one"), {"role": "assistant", "content": "two"}, *user("three")],
    }
    said = [
        web.post("/v1/chat/completions", json=body, headers=headers).json()["choices"][0]["message"][
            "content"
        ]
        for headers in ({}, {"X-OpenWebUI-Task": "title_generation"})
    ]
    assert [("Be a desk" in text, "two" in text) for text in said] == [(True, True), (False, True)]


async def test_the_mcp_sdk(desk):
    lines = []

    async def heard(_progress, _total, message):
        lines.append(message)

    async with McpClient(f"{desk().url}/mcp") as sdk:
        tools = (await sdk.list_tools()).tools
        assert [(tool.name, tool.input_schema["required"]) for tool in tools] == [
            ("shout", ["text"]),
            ("refund", ["order"]),
        ]
        result = await sdk.call_tool("shout", {"text": "a b"}, progress_callback=heard)
        assert (result.content[0].text, result.is_error, "part(b)" in lines) == ("A B", False, True)
        for arguments in {"text": "fail"}, {"text": 1}:
            assert (await sdk.call_tool("shout", arguments)).is_error


def test_each_name_sees_only_its_own_runs(desk, client, location):
    nobody = desk(location, tokens=TOKENS)
    ann, bob, wrong = (client(nobody.url, token) for token in (*TOKENS.values(), "ann-token2"))
    paths = "/runs", "/v1/models", "/", "/mcp"
    assert {web.get(path).status_code for web in (nobody, wrong) for path in paths} == {401}
    assert nobody.get("/health").status_code == 200
    ann.settled(ann.start("shout", "one", text="a"))
    answers = [bob.get(f"/runs/one{tail}") for tail in ("", "/events")]
    answers += [bob.post(f"/runs/one/{verb}", json={}) for verb in ("answers", "cancel", "fork")]
    assert ({response.status_code for response in answers}, bob.get("/runs").json()) == ({404}, [])
    assert bob.settled(bob.start("shout", "one", text="b"))["value"] == "B"
    assert [[run["id"] for run in web.get("/runs").json()] for web in (ann, bob)] == [["one"], ["one"]]
    assert (ann.settled("one")["value"], ann.get("/runs/bob/one").status_code) == ("A", 404)


def test_the_page_s_search_reaches_runs_that_are_too_old_for_its_list(desk, client, monkeypatch):
    monkeypatch.setattr(console, "LISTED", 2)
    url = desk(tokens=TOKENS).url
    ann, bob = (client(url, token) for token in TOKENS.values())
    bob.settled(bob.start("shout", "theirs", text="needle"))
    for id, text in zip("abcde", ["needle hay", "hay", "hay", "hay", "straw"], strict=True):
        ann.settled(ann.start("shout", id, text=text))
    found = [ann.get("/list", params={"query": query}).json() for query in ("", "needle", "hay")]
    assert ["".join(run["id"] for run in runs) for runs in found] == ["de", "a", "cd"]


def test_a_reply_is_sent_without_nagle_s_delay(monkeypatch):
    flags = []

    async def accept_one(_, listeners):
        with socket.create_connection(listeners[0].getsockname()), listeners[0].accept()[0] as accepted:
            flags.append(bool(accepted.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)))

    monkeypatch.setattr(server._Server, "serve", accept_one)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    server.serve(app(Runtime(MODEL), shout), "127.0.0.1", 0, len)
    assert flags == [True]


def test_other_hosts_and_origins_are_refused(desk):
    web = desk(hosts=["desk.example"])
    headers = [{"Host": "other.example"}, {"Origin": "http://other.example"}, {"Origin": "null"}]
    headers += [{"Origin": web.url}, {"Host": "localhost"}, {"Host": "desk.example"}]
    assert [web.get("/runs", headers=each).status_code for each in headers] == [403] * 3 + [200] * 3


def test_bad_requests_get_an_error_in_openai_s_form_and_start_nothing(serve):
    @recursive
    async def work(text: str, folder: str):
        return text

    web = serve(app(Runtime(limits=Limits(requests=1)), refund, partial(work, folder="ours"), max_body=1000))
    bodies = [
        {"scaffold": "refund", "arguments": {"order": ORDER}, "limits": {"requests": 9}},
        {"scaffold": "refund", "arguments": {"order": ORDER, "log": "notes.txt"}},
        {"scaffold": "work", "arguments": {"text": "a", "folder": "theirs"}},
        {"scaffold": "refund", "arguments": {"order": 1}},
        {"scaffold": "refund"},
        {"scaffold": "work", "arguments": {"text": "a"}, "id": "a/b"},
        [],
        {"scaffold": "desk.py:shout"},
        {"scaffold": "work", "arguments": {"text": "a" * 1000}},
    ]
    responses = [web.post("/runs", json=body) for body in bodies]
    responses += [web.post("/runs", content=each) for each in (iter([b" " * 600] * 2), b"{", b"[" * 999)]
    image = user([{"type": "image_url", "image_url": {"url": "picture.png"}}])
    responses += [
        web.post("/v1/chat/completions", json={"model": "work", "messages": each}) for each in (image, [], 1)
    ]
    assert [each.status_code for each in responses] == [400] * 7 + [404, 413, 413] + [400] * 5
    assert all(each.json()["error"].keys() == {"message", "type", "param", "code"} for each in responses)
    assert web.get("/runs").json() == []
    assert web.settled(web.start("refund", order=ORDER))["error"].startswith("BudgetExceeded")


def test_a_scaffold_that_needs_a_file_is_not_served():
    async def read(file: Path): ...

    with pytest.raises(InputError, match="file is a path"):
        app(Runtime(), read)


def test_runs_beyond_the_limit_wait_and_then_are_refused(desk, asked):
    web = desk(max_running=1, max_waiting=1)
    ids = [web.start("shout", f"run{n}", text=f"held{n}") for n in range(2)]
    refused = web.post("/runs", json={"scaffold": "shout", "arguments": {"text": "a"}})
    assert (refused.status_code, web.start("shout", "run1", text="held1")) == (429, "run1")
    asked.wait_for("held0")
    assert asked() == ["held0"]
    asked.release()
    assert [web.settled(id)["value"] for id in ids] == ["HELD0", "HELD1"]


def test_a_killed_server_s_run_is_taken_over(process, desk, asked, location, monkeypatch):
    monkeypatch.setattr("scaffold.record.journal.store.postgres.LEASE", 2.0)
    server, first = process(location)
    id = first.start("shout", text="a held b")
    asked.wait_for("held")
    second = desk(location)
    server.kill()
    server.wait()
    asked.release()
    assert (second.settled(id)["value"], asked()) == ("A HELD B", ["a", "held", "held", "b"])


def test_sigterm_lets_a_request_end_and_hands_the_run_over(process, desk, asked, tmp_path):
    server, first = process(tmp_path / "runs.db")
    id = first.start("shout", text="held b")
    asked.wait_for("held")
    server.send_signal(signal.SIGTERM)
    while first.get("/health").status_code == 200:
        time.sleep(0.02)
    asked.release()
    assert (server.wait(), asked()) == (0, ["held"])
    assert (desk(tmp_path / "runs.db").settled(id)["value"], asked()) == ("HELD B", ["held", "b"])


def test_a_run_that_kills_its_servers_is_given_up(process, desk, tmp_path, monkeypatch):
    monkeypatch.setattr(service, "TRIES", 2)
    journal = tmp_path / "runs.db"
    server, web = process(journal)
    with pytest.raises(Exception, match=r"."):  # the answer may or may not get out first
        web.settled(web.start("shout", "one", text="kill"))
    assert [server.wait(), process(journal)[0].wait()] == [-signal.SIGKILL] * 2
    assert "2 servers in a row died" in desk(journal).settled("one")["error"]
    with closing(connect(journal)) as store:
        assert store.due(["shout"], time.time(), 9) == []


def test_the_command_refuses_an_open_address_and_bad_tokens(tmp_path):
    target = f"{Path(__file__).with_name('desk.py')}:shout"
    assert "--tokens" in cli("serve", target, "--host", "0.0.0.0").stderr
    for text in "ann secret-one extra", "ann secret-one\nbob secret-one", "":
        (tmp_path / "tokens").write_text(text)
        result = cli("serve", target, "--tokens", tmp_path / "tokens")
        assert (result.exit_code, "secret" in result.stderr) == (2, False)


def test_the_command_refuses_a_model_that_cannot_load_before_it_listens(monkeypatch):
    monkeypatch.setattr("scaffold.serve.server.serve", lambda *_: None)
    target = f"{Path(__file__).with_name('desk.py')}:shout"
    assert cli("serve", target, "--model", "exact:sat").exit_code == 0
    flagged = cli("serve", target, "--model", "exact:chess")
    monkeypatch.setenv("SCAFFOLD_MODEL", "exact:chess")
    for result in flagged, cli("serve", target):
        assert result.exit_code != 0
        assert "There is no model exact:chess" in result.stderr
