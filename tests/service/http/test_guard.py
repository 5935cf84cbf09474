import socket

import pytest

from streamseg.errors import InputError, StreamsegError
from streamseg.service.http.options import HttpOptions
from streamseg.service.http.replies import MAX_BODY_BYTES
from streamseg.service.http.schema import MAX_BATCH
from streamseg.service.http.server import MAX_HEAD_BYTES

GUARDED = ["/v1/users/u1", "/v1/segments", "/v1/segments/0/users", "/v1/dashboard", "/metrics"]


def status_of(client, request):
    """Sends raw bytes, and reads the answer's status without sending any more."""
    with socket.create_connection(("127.0.0.1", client.base_url.port), timeout=60) as connection:
        connection.sendall(request)
        return int(connection.recv(4096).split()[1])


def test_data_needs_the_token_and_probes_do_not(engine, connect):
    client = connect(engine, token="s3cret\n")
    for header in ("", "Bearer", "Bearer s3cre", "Bearer s3crets", "Basic s3cret", b"Bearer \xff"):
        for path in GUARDED:
            answer = client.get(path, headers={"Authorization": header})
            assert (answer.status_code, answer.headers["WWW-Authenticate"]) == (401, "Bearer")
    assert client.post("/v1/users:lookup", json={"users": ["u1"]}).status_code == 401
    for path in ("/", "/healthz", "/readyz"):
        assert client.get(path).status_code == 200
    for path in GUARDED:
        assert client.get(path, headers={"Authorization": "bearer s3cret"}).status_code == 200


@pytest.mark.parametrize("listen", ["0.0.0.0:80", "[::]:80", "192.0.2.1:80", "shop.example:80"])
def test_settings_beyond_loopback_need_a_token_or_a_waiver(listen):
    """Only the settings are checked: nothing here opens a socket."""
    with pytest.raises(InputError, match=r"STREAMSEG_TOKEN.*--allow-anonymous"):
        HttpOptions.parse({"listen": listen})
    assert HttpOptions.parse({"listen": listen, "allow_anonymous": True}).secret is None
    assert "s3cret" not in repr(HttpOptions.parse({"listen": listen, "token": "s3cret"}))
    with pytest.raises(InputError, match="--token"):
        HttpOptions.parse({"listen": listen, "token": " "})


@pytest.mark.parametrize("listen", ["127.0.0.2:80", "[::1]:80", "localhost:80"])
def test_settings_on_loopback_need_no_token(listen):
    assert HttpOptions.parse({"listen": listen}).address.is_loopback


@pytest.mark.parametrize("listen", ["8080", ":8080", "localhost", "localhost:65536", "::1:80"])
def test_a_malformed_address_is_shown_the_form(listen):
    with pytest.raises(InputError, match="--listen: give HOST:PORT"):
        HttpOptions.parse({"listen": listen})


def test_a_busy_port_is_a_clear_error(engine, connect):
    port = connect(engine).base_url.port
    with pytest.raises(StreamsegError, match=f"127.0.0.1:{port}: the port is in use.*--listen"):
        connect(engine, listen=f"127.0.0.1:{port}")


def test_a_batch_may_reach_the_limit_but_not_pass_it(engine, connect):
    client = connect(engine)
    for count, status in ((MAX_BATCH, 200), (MAX_BATCH + 1, 413)):
        answer = client.post("/v1/users:lookup", json={"users": ["a-long-id" * 9] * count})
        assert answer.status_code == status


def test_a_large_body_is_refused_before_it_has_ended(engine, connect):
    client, head = connect(engine), b"POST /v1/users:lookup HTTP/1.1\r\nHost: localhost\r\n"
    assert status_of(client, head + b"Content-Length: %d\r\n\r\n" % 2**40) == 413
    chunk = b"%x\r\n" % 2**30 + b" " * (MAX_BODY_BYTES + 1)
    assert status_of(client, head + b"Transfer-Encoding: chunked\r\n\r\n" + chunk) == 413


@pytest.mark.parametrize("start", [b"GET /v1/users/", b"GET / HTTP/1.1\r\nCookie: "])
def test_an_endless_head_is_cut_off(engine, connect, start):
    client = connect(engine)
    assert status_of(client, start.ljust(MAX_HEAD_BYTES + 1, b"x")) == 400
    for _ in range(3):  # the limit is for each request, not for the connection
        assert client.get("/healthz", headers={"Cookie": "x" * 40_000}).status_code == 200
