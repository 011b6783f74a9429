"""A provider on loopback that speaks three formats, whole or streamed, and can stop in the middle of a stream.

It shares no code with the formats under test. A word is a token, and it obeys the cap on output.
"""

import gzip
import json
import re
import threading
from collections import deque
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

KEY = "loopback-key-0123456789"
CAPS = ("max_tokens", "max_completion_tokens", "max_output_tokens")


@dataclass
class Say:
    text: str = ""
    calls: tuple = ()  # each a name and its arguments
    status: int = 200
    body: object = None  # sent in the place of all the above: JSON, or a string as it is
    headers: dict = field(default_factory=dict)
    input_tokens: int = 5
    reasoning: int = 0  # tokens that are billed and not shown
    gate: threading.Event | None = None  # waited for: in a stream after the first word, else before the reply
    hang_up: bool = False  # at that same place


class Server:
    """Answers from `script`, then from `respond`.

    Attributes:
        requests: Each body; `paths` and `headers` run beside it.
        written: The output tokens that it has billed.
        stored: What a GET finds, by its path.
    """

    def __init__(self):
        self.requests, self.paths, self.headers = [], [], []
        self.written, self.stored = 0, {}
        self.respond = lambda body: Say("ok")
        self.waiting = threading.Event()  # set when a reply has come to its gate
        self._script, self._gates, self._lock = deque(), [], threading.Lock()
        self._server = _Listener(("127.0.0.1", 0), _Handler)
        self._server.owner = self
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        self.env = {"OPENAI_BASE_URL": f"{self.url}/v1", "ANTHROPIC_BASE_URL": self.url}
        self.env |= {"OPENAI_API_KEY": KEY, "ANTHROPIC_API_KEY": KEY, "LANGSMITH_TRACING": "false"}
        threading.Thread(target=self._server.serve_forever, args=(0.005,), daemon=True).start()

    def script(self, *replies):
        self._script.extend(replies)

    def gate(self):
        self._gates.append(threading.Event())
        return self._gates[-1]

    def close(self):
        for gate in self._gates:
            gate.set()
        self._server.shutdown()
        self._server.server_close()

    def answer(self, path, headers, body):
        """What to say, and the reply: a body, or a list of events."""
        with self._lock:
            self.requests.append(body)
            self.paths.append(path)
            self.headers.append(headers)
            number, say = len(self.requests), self._script.popleft() if self._script else None
        say = self.respond(body) if say is None else say
        say = Say(say) if isinstance(say, str) else say
        if say.body is not None or say.status != 200:
            return say, {"error": {"message": say.text}} if say.body is None else say.body
        words = re.findall(r"\s*\S+", say.text)
        room = next((body[name] for name in CAPS if body.get(name)), 10**9)
        reasoning = min(say.reasoning, room)
        cut, words = len(words) + say.reasoning > room, words[: room - reasoning]
        written = (len(words) + reasoning + len(say.calls)) * body.get("n", 1)
        with self._lock:
            self.written += written
        calls = [(f"call_{number}_{at}", name, json.dumps(args)) for at, (name, args) in enumerate(say.calls)]
        write = _chat if "chat" in path else _responses if "responses" in path else _messages
        return say, write(body, number, words, calls, cut, say.input_tokens, written)


def _chat(body, number, words, calls, cut, sent, written):
    head = {"id": f"chatcmpl-{number}", "created": 1, "model": body["model"], "novelty": 7}
    usage = {"prompt_tokens": sent, "completion_tokens": written, "total_tokens": sent + written}
    finish, choices = "length" if cut else "tool_calls" if calls else "stop", range(body.get("n", 1))
    calls = [
        {"id": id, "type": "function", "function": {"name": name, "arguments": args}}
        for id, name, args in calls
    ]
    if not body.get("stream"):
        message = {
            "role": "assistant",
            "content": "".join(words) or None,
            **({"tool_calls": calls} if calls else {}),
        }
        choices = [{"index": index, "message": message, "finish_reason": finish} for index in choices]
        return {**head, "object": "chat.completion", "choices": choices, "usage": usage}
    deltas = [{"role": "assistant"}, *({"content": word} for word in words)]
    deltas += [{"tool_calls": [{**call, "index": index}]} for index, call in enumerate(calls)]
    head["object"] = "chat.completion.chunk"
    events = [
        {**head, "choices": [{"index": index, "delta": delta, "finish_reason": None if delta else finish}]}
        for index in choices
        for delta in (*deltas, {})
    ]
    if body.get("stream_options", {}).get("include_usage"):
        events.append({**head, "choices": [], "usage": usage})
    return [*events, "[DONE]"]


def _responses(body, number, words, calls, cut, sent, written):
    part = {"type": "output_text", "text": "".join(words), "annotations": []}
    message = {
        "type": "message",
        "id": f"msg_{number}",
        "role": "assistant",
        "status": "completed",
        "content": [part],
    }
    output = [message] if words else []
    output += [
        {"type": "function_call", "id": f"fc_{id}", "call_id": id, "name": name, "arguments": args}
        for id, name, args in calls
    ]
    response = {
        "id": f"resp_{number}",
        "object": "response",
        "created_at": 1,
        "model": body["model"],
        "novelty": 7,
    }
    response |= {"tools": [], "tool_choice": "auto", "parallel_tool_calls": True, "output": []}
    usage = {"input_tokens": sent, "output_tokens": written, "total_tokens": sent + written}
    usage |= {"input_tokens_details": {"cached_tokens": 0}, "output_tokens_details": {"reasoning_tokens": 0}}
    done = {**response, "output": output, "usage": usage, "status": "incomplete" if cut else "completed"}
    done["incomplete_details"] = {"reason": "max_output_tokens"} if cut else None
    if not body.get("stream"):
        return done
    events = [{"type": "response.created", "response": response}]
    for index, item in enumerate(output):
        place = {"output_index": index, "item_id": item["id"], "content_index": 0}
        events.append({"type": "response.output_item.added", **place, "item": {**item, "content": []}})
        if item is message:
            events.append({"type": "response.content_part.added", **place, "part": {**part, "text": ""}})
            events += [
                {"type": "response.output_text.delta", **place, "delta": word, "logprobs": []}
                for word in words
            ]
        events.append({"type": "response.output_item.done", **place, "item": item})
    events.append({"type": f"response.{done['status']}", "response": done})
    return [{**event, "sequence_number": number} for number, event in enumerate(events)]


def _messages(body, number, words, calls, cut, sent, written):
    blocks = [{"type": "text", "text": "".join(words)}] if words else []
    blocks += [
        {"type": "tool_use", "id": id, "name": name, "input": json.loads(args)} for id, name, args in calls
    ]
    head = {
        "id": f"msg_{number}",
        "type": "message",
        "role": "assistant",
        "model": body["model"],
        "novelty": 7,
    }
    ending = {
        "stop_reason": "max_tokens" if cut else "tool_use" if calls else "end_turn",
        "stop_sequence": None,
    }
    if not body.get("stream"):
        return {
            **head,
            "content": blocks,
            **ending,
            "usage": {"input_tokens": sent, "output_tokens": written},
        }
    begun = {**head, "content": [], "usage": {"input_tokens": sent, "output_tokens": 1}}
    events = [{"type": "message_start", "message": begun}]
    for index, block in enumerate(blocks):
        if block["type"] == "text":
            empty, deltas = {**block, "text": ""}, [{"type": "text_delta", "text": word} for word in words]
        else:
            empty = {**block, "input": {}}
            deltas = [{"type": "input_json_delta", "partial_json": json.dumps(block["input"])}]
        events.append({"type": "content_block_start", "index": index, "content_block": empty})
        events += [{"type": "content_block_delta", "index": index, "delta": delta} for delta in deltas]
        events.append({"type": "content_block_stop", "index": index})
    events.append({"type": "message_delta", "delta": ending, "usage": {"output_tokens": written}})
    return [*events, {"type": "message_stop"}]


def _encode(event):
    name = f"event: {event['type']}\n" if "type" in event else ""
    return f"{name}data: {event if isinstance(event, str) else json.dumps(event)}\n\n".encode()


class _Listener(ThreadingHTTPServer):
    request_queue_size = 128

    def handle_error(self, request, client_address):  # a client that has left
        pass


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        found = self.server.owner.stored.get(self.path)
        self._send(Say(status=200 if found else 404), [json.dumps(found).encode()], 0, False)

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        say, reply = self.server.owner.answer(self.path, dict(self.headers), body)
        if isinstance(reply, list):
            chunks = list(map(_encode, reply))
            words = (
                at for at, chunk in enumerate(chunks) if re.search(rb'"(content|delta|text)": "[^"]', chunk)
            )
            self._send(say, chunks, next(words, 0) + 1, True)
        else:
            chunk = (reply if isinstance(reply, str) else json.dumps(reply)).encode()
            chunk = gzip.compress(chunk) if say.headers.get("Content-Encoding") else chunk
            self._send(say, [chunk], 0, chunk.startswith((b"data:", b"event:", b":")))

    def _send(self, say, chunks, pause_at, streamed):
        headers = {
            "Content-Type": "text/event-stream" if streamed else "application/json",
            "Retry-After-Ms": 1,
        }
        headers |= {
            "Content-Length": sum(map(len, chunks)),
            "X-Request-Id": "request-header-value",
            **say.headers,
        }
        head = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        chunks[0] = f"HTTP/1.0 {say.status} Status\r\n{head}\r\n".encode() + chunks[0]
        self.wfile.write(b"".join(chunks[:pause_at]))
        if say.gate is not None:
            self.server.owner.waiting.set()
            say.gate.wait()
        if not say.hang_up:
            self.wfile.write(b"".join(chunks[pause_at:]))

    def log_message(self, *args):
        pass
