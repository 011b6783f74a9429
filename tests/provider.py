"""A model provider on loopback, as a pytest plugin: ask for the `provider` fixture.

    provider.script("first reply", provider.Answer(status=429), provider.calls(("add", {"a": 1})))
    Runtime(provider.model()).run_sync(...)
    provider.requests[0]["messages"]

It speaks OpenAI's chat completions, streamed or whole, and serves any other format as a recording.
"""

import json
import threading
from collections import deque
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

KEY = "loopback-key-0123456789"


@dataclass
class Answer:
    """One HTTP response."""

    text: str | None = ""  # with a failing status, the error's message
    finish: str = "stop"
    tool_calls: tuple = ()  # in OpenAI's form
    message: dict = field(default_factory=dict)  # more fields for the message
    choice: dict = field(default_factory=dict)  # more fields for the choice
    usage: dict | bool = True  # True counts a token a character; False leaves it out
    status: int = 200
    headers: dict = field(default_factory=dict)
    body: object = None  # sent in place of all the above: JSON, or a string as it is
    hang: bool = False  # never answer

    @classmethod
    def recorded(cls, path):
        recording = json.loads(path.read_text(encoding="utf-8"))
        return cls(status=recording["status"], body=recording.get("response") or recording["response_sse"])


class Provider:
    """Answers from `script`, then from `respond`: a function from the request's JSON to a str or an `Answer`.

    Attributes:
        requests: The JSON of each request so far; `headers` and `paths` run beside it.
        usage: The input and output tokens that it has reported, in all.
        obeys_stops: Whether it cuts at a stop string and strips it, as real providers do.
    """

    Answer = Answer
    key = KEY

    def __init__(self):
        self.requests, self.headers, self.paths = [], [], []
        self.usage = [0, 0]
        self.obeys_stops = True
        self.respond = lambda request: Answer("The script has no more answers", status=400)
        self.closing = threading.Event()
        self._script = deque()
        self._lock = threading.Lock()
        self._server = _Server(("127.0.0.1", 0), _Handler)
        self._server.provider = self
        self.port = self._server.server_port
        self.url = f"http://127.0.0.1:{self.port}/v1"
        self.env = {"OPENAI_API_BASE": self.url, "OPENAI_BASE_URL": self.url, "OPENAI_API_KEY": KEY}
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()

    def script(self, *answers):
        self._script.extend(answers)

    def model(self, name="openai/anything", **options):
        """A `Hosted` that talks to this server. For a subprocess or a spec, put `env` in the environment."""
        from scaffold_generators import Hosted

        return Hosted(name, **{"api_base": self.url, "api_key": KEY, **options})

    @staticmethod
    def calls(*calls, text=None):
        """An answer that asks for tools, each given as (name, arguments). A str is sent as it is."""
        tool_calls = tuple(
            {
                "id": f"call_{index}",
                "type": "function",
                "function": {"name": name, "arguments": args if isinstance(args, str) else json.dumps(args)},
            }
            for index, (name, args) in enumerate(calls)
        )
        return Answer(text, "tool_calls", tool_calls)

    def close(self):
        self.closing.set()
        self._server.shutdown()
        self._server.server_close()

    def answer(self, path, headers, request):
        with self._lock:
            self.requests.append(request)
            self.headers.append(headers)
            self.paths.append(path)
            answer = self._script.popleft() if self._script else None
        if answer is None:
            answer = self.respond(request)
        return Answer(answer) if isinstance(answer, str) else answer

    def body(self, request, answer):
        if answer.body is not None:
            return answer.body
        if answer.status != 200:
            return {"error": {"message": answer.text or f"Status {answer.status}"}}
        text, finish = answer.text, answer.finish
        if text:
            for stop in (request.get("stop") or ()) if self.obeys_stops else ():
                if stop in text:
                    text, finish = text[: text.index(stop)], "stop"
            most = request.get("max_tokens") or request.get("max_completion_tokens") or len(text)
            if len(text) > most:
                text, finish = text[:most], "length"
        usage = self._usage(request, text) if answer.usage is True else answer.usage
        return (_stream if request.get("stream") else _whole)(request, answer, text, finish, usage)

    def _usage(self, request, text):
        used = sum(len(str(message.get("content") or "")) for message in request["messages"]), len(text or "")
        with self._lock:
            self.usage = [total + more for total, more in zip(self.usage, used, strict=True)]
        return {"prompt_tokens": used[0], "completion_tokens": used[1], "total_tokens": sum(used)}


def _envelope(request, kind, choices, usage=None):
    body = {"id": "chatcmpl-1", "object": kind, "created": 1, "model": request["model"], "choices": choices}
    return {**body, "usage": usage} if usage else body


def _whole(request, answer, text, finish, usage):
    message = {"role": "assistant", "content": text, **answer.message}
    if answer.tool_calls:
        message["tool_calls"] = answer.tool_calls
    choice = {"index": 0, "message": message, "finish_reason": finish, **answer.choice}
    return _envelope(request, "chat.completion", [choice], usage)


def _stream(request, answer, text, finish, usage):
    deltas = [{"role": "assistant", **answer.message}]
    deltas += [{"content": text[at : at + 3]} for at in range(0, len(text or ""), 3)]
    for index, call in enumerate(answer.tool_calls):
        name, arguments = call["function"]["name"], call["function"]["arguments"]
        deltas.append({"tool_calls": [{**call, "index": index, "function": {"name": name, "arguments": ""}}]})
        deltas.append({"tool_calls": [{"index": index, "function": {"arguments": arguments}}]})
    choices = [{"index": 0, "delta": delta, "finish_reason": None} for delta in deltas]
    choices.append({"index": 0, "delta": {}, "finish_reason": finish, **answer.choice})
    chunks = [_envelope(request, "chat.completion.chunk", [choice]) for choice in choices]
    if usage and request.get("stream_options", {}).get("include_usage"):
        chunks.append(_envelope(request, "chat.completion.chunk", [], usage))
    return "".join(f"data: {json.dumps(chunk)}\n\n" for chunk in chunks) + "data: [DONE]\n\n"


class _Server(ThreadingHTTPServer):
    request_queue_size = 128


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        provider = self.server.provider
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        answer = provider.answer(self.path, {k.lower(): v for k, v in self.headers.items()}, request)
        if answer.hang:
            provider.closing.wait()
            return
        body = provider.body(request, answer)
        streamed = isinstance(body, str) and request.get("stream") and answer.status == 200
        content = (body if isinstance(body, str) else json.dumps(body)).encode()
        headers = {
            "Content-Type": "text/event-stream" if streamed else "application/json",
            "Content-Length": len(content),
            **answer.headers,
        }
        try:
            self.send_response(answer.status)
            for name, value in headers.items():
                self.send_header(name, str(value))
            self.end_headers()
            self.wfile.write(content)
        except ConnectionError:  # the client was cancelled
            pass

    def log_message(self, *args):
        pass


@pytest.fixture
def provider():
    server = Provider()
    yield server
    server.close()
