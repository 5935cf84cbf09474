import threading
from dataclasses import asdict, replace
from urllib.parse import quote

import jsonschema
import pytest
from openapi_spec_validator import validate

from streamseg.engine.engine import Engine
from streamseg.engine.statistics import SegmentStatistics
from streamseg.service.http.source import Status
from streamseg.settings import Settings
from tests.support.cluster import batch_of
from tests.support.scenes import engine_of
from tests.support.streams import click, segments

ODD_IDS = ["a/b", "/a//b/", "名前 é", "a%2Fb", "a+b?c#d", "a\nb", "007", "users:lookup", "é" * 1024]


def add(engine, *users):
    engine.ingest(batch_of([click(user, category="books", time=0) for user in users]))


def test_a_lookup_has_the_engines_values(engine, connect):
    assert connect(engine).get("/v1/users/u5").json() == asdict(engine.lookup("u5"))


def test_any_id_is_found_and_no_other_takes_its_place(engine, connect):
    add(engine, *ODD_IDS, "..")
    client = connect(engine)
    for user in ODD_IDS:
        assert client.get(f"/v1/users/{quote(user, safe='')}").json()["user"] == user
    assert client.get("/v1/users/a/b").json()["user"] == "a/b"
    assert client.get("/v1/users/%2E%2E").json()["user"] == ".."
    for path in ("7", "a", "a/b/", "%FF%00", "%20", ""):
        answer = client.get(f"/v1/users/{path}")
        assert (answer.status_code, list(answer.json())) == (404, ["detail"])


def test_an_unknown_id_that_the_log_had_as_a_float_is_pointed_out(engine, connect):
    add(engine, "101.0")
    client = connect(engine)
    answer = client.get("/v1/users/101")
    assert answer.status_code == 404
    assert '"101.0". The log\'s ids were once floats' in answer.json()["detail"]
    assert client.get("/v1/users/102").json() == {"detail": 'no events are known of user "102"'}


def test_a_batch_keeps_its_order_and_names_the_unknown(engine, connect):
    add(engine, "42")
    asked = {"users": ["u9", "nobody", 42, 42.0, "u1"]}
    body = connect(engine).post("/v1/users:lookup", json=asked).json()
    assert [lookup["user"] for lookup in body["users"]] == ["u9", "42", "42", "u1"]
    assert (body["model"], body["unknown"]) == (1, ["nobody"])


def test_a_batch_is_of_one_version_while_models_are_swapped(engine, connect):
    client, done = connect(engine), threading.Event()

    def swap():
        while not done.wait(0.001):
            engine.adopt(replace(engine.model, version=engine.version + 1))

    writer = threading.Thread(target=swap)
    writer.start()
    try:
        versions = set()
        while len(versions) < 10:
            body = client.post("/v1/users:lookup", json={"users": ["u1", "u2"] * 500}).json()
            assert {lookup["model"] for lookup in body["users"]} == {body["model"]}
            versions.add(body["model"])
    finally:
        done.set()
        writer.join()


@pytest.mark.parametrize(
    "body",
    [
        b"",
        b"{",
        b"[]",
        b'{"users": "u1"}',
        b'{"users": [null]}',
        b'{"users": [true]}',
        b"\xff",
        b'{"users": ["\\ud800"]}',
        b'{"users": [NaN]}',
        b'{"users": ' + b"[" * 100_000,
    ],
    ids=lambda body: repr(body[:20]),
)
def test_a_malformed_batch_is_told_the_right_shape(engine, connect, body):
    answer = connect(engine).post("/v1/users:lookup", content=body)
    assert answer.status_code == 422
    assert '{"users": [' in answer.json()["detail"]


def test_pages_list_each_member_once_although_users_leave_meanwhile(engine, connect):
    client, members, after = connect(engine), [], ""
    expected = sorted(user for user, segment in segments(engine).items() if segment == 1)
    while after is not None:
        page = client.get("/v1/segments/1/users", params={"limit": 7, "after": after}).json()
        members, after = members + page["users"], page["next"]
        engine.forget(page["users"])
        engine.sweep()
    assert len(expected) > 14
    assert members == expected


@pytest.mark.parametrize(
    ("path", "status"),
    [("3/users", 404), ("-1/users", 404), ("x/users", 422), ("0/users?limit=0", 422)],
)
def test_a_wrong_segment_or_page_gets_a_reason(engine, connect, path, status):
    answer = connect(engine).get(f"/v1/segments/{path}")
    assert (answer.status_code, type(answer.json()["detail"])) == (status, str)


def test_a_segments_items_go_on_from_those_of_its_profile(engine, connect):
    assert connect(engine).get("/v1/segments/0/items").json()["items"] == []
    client = connect(engine_of("tastes"))
    for profile in client.get("/v1/segments").json()["segments"]:
        path = f"/v1/segments/{profile['id']}/items"
        items = client.get(path).json()["items"]
        assert len(items) > len(profile["items"]) > 0
        assert items[: len(profile["items"])] == profile["items"]
        assert client.get(path, params={"limit": 2}).json()["items"] == items[:2]
    assert client.get("/v1/segments/0/items?limit=0").status_code == 422


def test_every_route_answers_before_the_first_model(connect):
    engine = Engine(Settings())
    client = connect(engine)
    assert client.get("/v1/users/u1").status_code == 404
    add(engine, "u1")
    found = client.get("/v1/users/u1").json()
    assert (found["segment"], found["model"]) == (None, 0)
    assert "first snapshot" in found["reason"]
    listed = {"model": 0, "events": 1, "users": 1, "unassigned": 1, "segments": []}
    listed |= dict.fromkeys(["events_needed", "share_with_enough_events", "supported_segments"])
    assert client.get("/v1/segments").json() == listed
    assert client.get("/v1/segments/0/users").status_code == 404
    for path in ("/", "/v1/dashboard", "/metrics", "/healthz", "/readyz"):
        assert client.get(path).status_code == 200


@pytest.mark.parametrize(
    ("status", "codes"),
    [(Status(waiting="no broker"), (200, 503)), (Status(stalled="no broker"), (503, 503))],
)
def test_health_follows_the_consumer_and_lookups_go_on(engine, connect, status, codes):
    client = connect(engine, lambda: status)
    assert (client.get("/healthz").status_code, client.get("/readyz").status_code) == codes
    assert client.get("/readyz").json() == {"detail": "no broker"}
    assert client.get("/v1/users/u1").status_code == 200


def test_metrics_count_lookups_and_segment_sizes(engine, connect):
    client = connect(engine)
    for user in ("u1", "nobody"):
        client.get(f"/v1/users/{user}")
    lines = client.get("/metrics").text.splitlines()
    assert 'streamseg_lookup_seconds_count{kind="single"} 2.0' in lines
    assert f'streamseg_segment_users{{segment="2"}} {engine.statistics().sizes[2]}.0' in lines


def test_a_scrape_takes_no_pass_over_all_users(engine, connect, monkeypatch):
    monkeypatch.delattr(SegmentStatistics, "with_members")
    assert "streamseg_segment_users" in connect(engine).get("/metrics").text


def test_the_schema_is_valid_lists_the_public_routes_and_describes_the_answers(engine, connect):
    client = connect(engine)
    document = client.get("/openapi.json").json()
    validate(document)
    answers = {
        "/v1/users/{id}": [client.get("/v1/users/u1"), client.get("/v1/users/nobody")],
        "/v1/users:lookup": [client.post("/v1/users:lookup", json={"users": ["u1", "x"]})],
        "/v1/segments": [client.get("/v1/segments")],
        "/v1/segments/{id}/users": [client.get(f"/v1/segments/{n}/users") for n in (0, 9, "x")],
        "/v1/segments/{id}/items": [client.get(f"/v1/segments/{n}/items") for n in (0, 9)],
        "/healthz": [client.get("/healthz")],
        "/readyz": [client.get("/readyz")],
    }
    assert document["paths"].keys() == answers.keys() | {"/", "/metrics"}
    for path, replies in answers.items():
        (operation,) = document["paths"][path].values()
        for reply in replies:
            content = operation["responses"][str(reply.status_code)]["content"]
            name = content["application/json"]["schema"]["$ref"].rpartition("/")[2]
            schema = document["components"]["schemas"][name]
            jsonschema.validate(reply.json(), schema | {"components": document["components"]})
            assert reply.json().keys() == schema["properties"].keys() - {"reason"}
    assert {client.get(path).status_code for path in ("/docs", "/redoc")} == {404}
