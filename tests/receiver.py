"""An OTLP/HTTP receiver on loopback, as a pytest plugin: ask for the `receiver` fixture."""

import threading
import time
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from opentelemetry.proto.collector.metrics.v1.metrics_service_pb2 import ExportMetricsServiceRequest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        server, size = self.server, int(self.headers["Content-Length"])
        status = server.judge(size) if self.path in server.routes else 404
        if status is None:
            return
        body = self.rfile.read(size)
        time.sleep(server.delay)
        server.posts.append((self.path, self.headers))
        if status == 200 and self.path.endswith("/metrics"):
            resources = ExportMetricsServiceRequest.FromString(body).resource_metrics
            server.metrics += [m for resource in resources for s in resource.scope_metrics for m in s.metrics]
        elif status == 200:
            for resource in ExportTraceServiceRequest.FromString(body).resource_spans:
                server.resource = {item.key: item.value.string_value for item in resource.resource.attributes}
                server.spans += [span for scope in resource.scope_spans for span in scope.spans]
        self.send_response(status)
        self.send_header("Content-Length", "0")
        self.end_headers()

    def log_message(self, *_):
        pass


class Receiver(HTTPServer):
    """`judge` gives the status for a body's size, or None to hang up."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.spans, self.metrics, self.posts, self.delay = [], [], [], 0
        self.routes, self.judge = {"/v1/traces", "/v1/metrics"}, lambda size: 200
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def stop(self):
        self.shutdown()
        self.server_close()


@pytest.fixture
def receiver():
    server = Receiver()
    yield server
    server.stop()
