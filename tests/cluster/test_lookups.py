"""Any worker answers for the whole cluster, and says 503 where it cannot be sure."""

import signal
from collections import Counter

import pytest

from streamseg.cluster.partitioning import partition_of
from streamseg.cluster.saved import open_saved
from streamseg.settings import Settings
from tests.support.cluster import HTTP, one_engine, planted, resume, shards_of, tastes
from tests.support.service import send

EVENTS = planted(200)
USERS = sorted({event["user"] for event in EVENTS})
SLOW_TO_COUNT = """
import time
from streamseg.engine.engine import Engine
ingest = Engine.ingest
Engine.ingest = lambda *arguments: (time.sleep(1), ingest(*arguments))[1]
"""


def test_each_worker_answers_for_everyone_under_one_pool(cluster):
    odd = [EVENTS[0] | {"user": "a/b?é\n名"}]
    send(cluster.broker, cluster.topic, EVENTS[:2000])
    cluster.flags += ["--snapshot-every", 1000]  # which no shard reaches alone
    workers = cluster.start(), cluster.start()
    cluster.spread(*workers)
    cluster.settle(workers[0], 2000)
    send(cluster.broker, cluster.topic, EVENTS[2000:] + odd)
    cluster.settle(workers[0], len(EVENTS) + 1)
    single = one_engine(EVENTS + odd, Settings(repeats="all"))
    users = [*USERS, odd[0]["user"]]

    def answers():
        """None while a snapshot is under way, or a heartbeat is still travelling."""
        asked = {"users": [*users, "nobody"]}
        body = HTTP.post(f"{workers[0].url}/v1/users:lookup", json=asked).json()
        first = workers[0].get("/v1/segments/0/users?limit=20").json()
        rest = workers[1].get(f"/v1/segments/0/users?after={first.get('next')}").json()
        listed = workers[1].segments()
        again = HTTP.post(f"{workers[1].url}/v1/users:lookup", json=asked).json()
        parts = body, first, rest, listed
        if body != again or not all("model" in part for part in parts):
            return None
        exact = [pytest.approx(single.lookup(user).scores, rel=1e-9) for user in users]
        return parts if [lookup["scores"] for lookup in body["users"]] == exact else None

    body, first, rest, listed = cluster.until(answers)
    assert body["unknown"] == ["nobody"]
    assert {lookup["model"] for lookup in body["users"]} == {body["model"]}
    sizes = Counter(lookup["segment"] for lookup in body["users"])
    assert {segment["id"]: segment["users"] for segment in listed["segments"]} == sizes

    for worker in workers:
        assert worker.get("/readyz").status_code == 200
        assert worker.get("/v1/dashboard").status_code == 200
        assert worker.get("/v1/users/a%2Fb%3F%C3%A9%0A%E5%90%8D").json()["events"] == 1
        assert {worker.get(f"/v1/users/nobody-{n}").status_code for n in range(12)} == {404}
        assert worker.get("/v1/segments/99/users").status_code == 404
    assert first["users"] + rest["users"] == sorted(
        lookup["user"] for lookup in body["users"] if lookup["segment"] == 0
    )


def test_each_worker_lists_a_segments_items_with_their_titles(cluster):
    events = [event | {"title": f"The {event['item']}"} for event in tastes()]
    send(cluster.broker, cluster.topic, events)
    cluster.flags += ["--snapshot-every", 1000]
    workers = cluster.start(), cluster.start()
    cluster.spread(*workers)
    cluster.settle(workers[0], len(events))

    def of_one_model():
        bodies = [worker.get("/v1/segments/0/items").json() for worker in workers]
        bodies.append(workers[0].segments())
        versions = {body.get("model") for body in bodies}
        return len(versions) == 1 and all(versions) and bodies

    first, second, listed = cluster.until(of_one_model)
    (top,) = (profile["items"] for profile in listed["segments"] if profile["id"] == 0)
    assert first == second
    assert first["items"][: len(top)] == top != []
    assert all(item["title"] == f"The {item['item']}" for item in first["items"])
    assert {worker.get("/v1/segments/99/items").status_code for worker in workers} == {404}


def test_a_user_who_was_known_is_never_unknown_while_their_shard_moves(cluster):
    cluster.flags += ["--checkpoint-every", "1h", "--partitioner", "java"]
    workers = cluster.start(patch=SLOW_TO_COUNT), cluster.start(patch=SLOW_TO_COUNT)
    cluster.spread(*workers)
    (sleeper,) = (worker for worker in workers if 0 not in shards_of(worker))
    (other,) = set(workers) - {sleeper}
    user = next(u for u in USERS if partition_of(u, "java", 4) in shards_of(sleeper))
    cluster.until(lambda: open_saved(str(cluster.state)))
    send(cluster.broker, cluster.topic, EVENTS)  # which no checkpoint will hold
    cluster.settle(other, len(EVENTS))
    assert other.get(f"/v1/users/{user}").status_code == 200

    sleeper.process.send_signal(signal.SIGSTOP)
    answers = []

    def answered():
        answers.append(other.get(f"/v1/users/{user}"))
        return answers[-1].status_code == 200

    cluster.until(answered)
    assert {answer.status_code for answer in answers[:-1]} == {503}
    assert {answer.headers["Retry-After"] for answer in answers[:-1]} == {"1"}

    newcomer = next(
        name
        for name in (f"new-{n}" for n in range(99))
        if partition_of(name, "java", 4) == partition_of(user, "java", 4)
    )
    send(cluster.broker, cluster.topic, [EVENTS[0] | {"user": newcomer}])
    cluster.until(lambda: other.get(f"/v1/users/{newcomer}").status_code == 200)
    resume(sleeper)
    while (status := sleeper.get(f"/v1/users/{newcomer}").status_code) != 200:
        assert status == 503


def test_workers_pass_the_token_on_and_say_when_theirs_differ(cluster):
    send(cluster.broker, cluster.topic, EVENTS)
    first, second = cluster.start("--token", "one"), cluster.start("--token", "one")

    def ask():
        return HTTP.get(f"{first.url}/v1/segments", headers={"Authorization": "Bearer one"}).json()

    for worker in (first, second):
        worker.said("Took over")
    cluster.until(lambda: ask().get("events") == len(EVENTS))
    assert HTTP.post(f"{second.url}/v1/shards", json={}).status_code == 401
    cluster.start("--token", "two")
    cluster.until(lambda: "another token" in ask().get("detail", ""))
