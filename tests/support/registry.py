"""The two routes of Schema Registry's REST interface that a consumer uses, on loopback."""

import base64
import io
import json
import re
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import fastavro


class Registry(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.outage = None  # a status and a body to answer everything with
        self.login = None
        self.requests = []
        self.entries = []

    def add(self, schema, **more):
        """Register a schema, also as version 1 of the subject `s<id>`, and return its id."""
        number = len(self.entries) + 1
        where = {"id": number, "subject": f"s{number}", "version": 1}
        self.entries.append({"schema": json.dumps(schema), **where, **more})
        return number


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        status, body = self.server.outage or self._answer()
        data = json.dumps(body).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data)

    def _answer(self):
        login = self.server.login and f"Basic {base64.b64encode(self.server.login).decode()}"
        if login and self.headers["Authorization"] != login:
            return 401, {"error_code": 401, "message": "Unauthorized"}
        number = int(re.match(r"/(?:schemas/ids/|subjects/s)(\d+)", self.path)[1])
        if not 1 <= number <= len(self.server.entries):
            return 404, {"error_code": 40403, "message": "Schema not found"}
        return 200, self.server.entries[number - 1]

    def log_message(self, *_):
        """Keep the test's output clean."""


@contextmanager
def running_registry():
    with Registry() as registry:
        threading.Thread(target=registry.serve_forever, args=(0.05,), daemon=True).start()
        yield registry
        registry.shutdown()


def framed(number, body):
    return b"\0" + number.to_bytes(4) + body


def avro(schema, value):
    buffer = io.BytesIO()
    fastavro.schemaless_writer(buffer, fastavro.parse_schema(schema), value)
    return buffer.getvalue()
