"""The routes of Schema Registry's REST interface that a consumer uses, on loopback.

Contexts, deleted versions, formats and error codes follow Confluent's server.
"""

import base64
import io
import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit
from uuid import UUID

import fastavro
from confluent_kafka import Message


class Registry(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.outage = None  # a status and a body to answer everything with
        self.login = None
        self.requests = []
        self.entries = []
        self.has_guids = True
        self.answer_to_unknown_subject = None  # Confluent's own ignores the subject then

    def add(self, schema, **more):
        """Register a schema, also as version 1 of the subject `s<id>`, and return its id."""
        number = len(self.entries) + 1
        where = {"id": number, "subject": f"s{number}", "version": 1, "guid": str(UUID(int=number))}
        self.entries.append({"schema": json.dumps(schema), **where, **more})
        return self.entries[-1]["id"]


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
        url = urlsplit(self.path)
        query, entries = dict(parse_qsl(url.query)), self.server.entries
        match [unquote(step) for step in url.path.split("/")[1:]]:
            case ["schemas", "ids", number] if int(number) < 2**31:
                same = [entry for entry in entries if entry["id"] == int(number)]
                found = [e for e in same if e["subject"].split(":")[-1] == query.get("subject")]
                if "subject" in query and not found and self.server.answer_to_unknown_subject:
                    return self.server.answer_to_unknown_subject
                found += [entry for entry in same if not entry["subject"].startswith(":.")]
            case ["schemas", "guids", guid] if self.server.has_guids:
                found = [entry for entry in entries if entry["guid"] == guid]
            case ["subjects", subject, "versions", "1"]:
                found = [entry for entry in entries if entry["subject"] == subject]
                found = [e for e in found if query.get("deleted") == "true" or "deleted" not in e]
            case _:
                return 404, {"error_code": 404, "message": "HTTP 404 Not Found"}
        if not found:
            return 404, {"error_code": 40403, "message": "Schema not found"}
        return 200, found[0] | {"schema": found[0].get(query.get("format"), found[0]["schema"])}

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


def message(value, *, topic="events", key=None, **headers):
    named = [(f"__{name}", data) for name, data in headers.items()]
    return Message(topic=topic, value=value, key=key, headers=named or None)


def guid_header(number):
    return b"\1" + UUID(int=number).bytes


def record(name, /, **fields):
    listed = [{"name": field, "type": kind} for field, kind in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


def avro(schema, value):
    buffer = io.BytesIO()
    fastavro.schemaless_writer(buffer, fastavro.parse_schema(schema), value)
    return buffer.getvalue()
