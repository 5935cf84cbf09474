"""An HTTP client that costs less than the server it measures, which the usual ones do not."""

import re
import socket
import time
from contextlib import ExitStack, closing
from itertools import cycle
from urllib.parse import urlsplit

_LENGTH = re.compile(rb"content-length: (\d+)")


class Client:
    def __init__(self, url: str) -> None:
        address = urlsplit(url)
        self._socket = socket.create_connection((address.hostname, address.port), timeout=60)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def close(self) -> None:
        self._socket.close()

    def get(self, path: str) -> int:
        self.send(path)
        return self.receive()

    def send(self, path: str) -> None:
        self._socket.sendall(f"GET {path} HTTP/1.1\r\nhost: localhost\r\n\r\n".encode())

    def receive(self) -> int:
        """Read one whole reply, and return its status."""
        reply = b""
        while True:
            if not (more := self._socket.recv(65536)):
                raise ConnectionError("the server hung up")
            reply += more
            head, complete, body = reply.partition(b"\r\n\r\n")
            if complete and len(body) >= int(_LENGTH.search(head)[1]):
                return int(head[9:12])


def requests_a_second(url: str, paths: list[str], seconds: float) -> float:
    """The rate with sixteen requests always in flight."""
    with ExitStack() as stack:
        clients = [stack.enter_context(closing(Client(url))) for _ in range(16)]
        done, started, upcoming = 0, time.perf_counter(), cycle(paths)
        for client in clients:
            client.send(next(upcoming))
        while time.perf_counter() < started + seconds:
            for client in clients:
                assert client.receive() == 200
                client.send(next(upcoming))
            done += len(clients)
        return done / (time.perf_counter() - started)
