"""Several workers end where one would."""

import csv
import json
import re
from contextlib import closing

import pytest

from streamseg.cluster.partitioning import partition_of
from streamseg.cluster.saved import load_shards, open_saved
from streamseg.settings import flag
from streamseg.storage.folder import Folder
from tests.support.cluster import (
    Cluster,
    assert_like_one_worker,
    one_engine,
    planted,
    tastes,
    with_probabilities,
)
from tests.support.service import committed, send
from tests.support.streams import assert_same_cells, cells, event_counts

DAY = 86_400
LIST_WRITES = """
import sys
from streamseg.storage.folder import Folder
write = Folder.write
Folder.write = lambda *given: (print("wrote", given[1], file=sys.stderr), write(*given))
"""


def with_a_taste_for_items(events):
    """Labels say nothing to the `choice` pool."""
    events = [e | {"item": e["label"] + e["item"][-1] * (e["label"] == "like")} for e in events]
    return [event | {"label": "chosen"} for event in events], {"pool": "choice"}


CASES = {
    "category": lambda: (planted(), {}),
    "item": lambda: (planted(), {"pool": "item"}),
    "choice": lambda: with_a_taste_for_items(planted()),
    "given": lambda: with_probabilities(planted()),
    "both": lambda: (tastes(labels=("dislike", "like")), {"by": "both"}),
}


@pytest.mark.parametrize("case", CASES)
def test_several_workers_end_with_one_workers_scores_and_segments(cluster, case):
    events, settings = CASES[case]()
    send(cluster.broker, cluster.topic, events)
    flags = [f"{flag(name)}={value}" for name, value in settings.items()]
    cluster.finish(*flags, workers=3 if case == "item" else 2)

    assert_like_one_worker(cluster.state, events)
    # The workers themselves were exact too, and not only the reader that adds their counts up.
    shards = load_shards(Folder(cluster.state))
    as_saved = {key: cell for shard in shards for key, cell in cells(shard).items()}
    assert_same_cells(as_saved, cells(one_engine(events, shards[0].settings)))
    assert len({shard.version for shard in shards}) == 1
    assert committed(cluster.broker, cluster.topic, cluster.topic) == len(events)


def test_a_topic_without_labels_gets_choices_on_every_worker_even_in_empty_shards(cluster):
    events = [e for e in tastes() if partition_of(e["user"], "java", 4) > 1]
    send(cluster.broker, cluster.topic, events)
    cluster.finish(workers=2)
    shards = load_shards(Folder(cluster.state))
    assert {(shard.ledger.settings.by, shard.version > 0) for shard in shards} == {
        ("choices", True)
    }
    assert_like_one_worker(cluster.state, events)


def test_a_partition_whose_first_messages_lack_labels_follows_the_cluster(cluster):
    events = [event for event in planted() if partition_of(event["user"], "java", 4) == 0]
    send(cluster.broker, cluster.topic, events)
    workers = cluster.start("--partitioner", "java"), cluster.start("--partitioner", "java")
    cluster.spread(*workers)
    cluster.settle(workers[0], len(events))
    bare = [e for e in tastes()[:200] if partition_of(e["user"], "java", 4) > 0]
    send(cluster.broker, cluster.topic, bare)
    for worker in workers:
        worker.said("no_label")
        worker.stop()
    assert open_saved(str(cluster.state)).statistics().events == len(events)


def test_a_window_ends_at_the_same_time_in_every_shard(cluster):
    events = planted()
    send(cluster.broker, cluster.topic, events)
    cluster.finish("--window", "10d", workers=2)
    saved = open_saved(str(cluster.state))
    expected = cells(one_engine(events, saved.settings))
    assert sum(n for n, _ in expected.values()) < len(events) / 2
    assert_same_cells(cells(saved), expected)


def test_idle_partitions_do_not_hold_the_window_back_nor_does_one_device_move_it(cluster):
    old = planted(200)
    busy = sorted({e["user"] for e in old if partition_of(e["user"], "java", 4) == 1})[:25]
    later = max(event["time"] for event in old) + 100 * DAY
    new = [old[0] | {"user": user, "time": later + n} for n, user in enumerate(busy)]
    device = [
        old[0] | {"user": "device", "item": f"i{n}", "time": later + 60 * DAY} for n in range(150)
    ]
    send(cluster.broker, cluster.topic, old)
    worker = cluster.start("--window", "30d", "--snapshot-every", "never")
    cluster.until(lambda: worker.get("/v1/segments").json().get("events") == len(old))
    send(cluster.broker, cluster.topic, new + device)
    cluster.until(lambda: worker.get("/v1/segments").json().get("users") == len(busy) + 1)
    worker.stop()
    cluster.finish()
    assert event_counts(open_saved(str(cluster.state))).keys() == {*busy, "device"}


def test_a_snapshots_files_follow_the_workers_and_not_the_partitions(real_broker, tmp_path):
    cluster, events = Cluster(real_broker, tmp_path, partitions=60), planted()
    send(cluster.broker, cluster.topic, events)
    flags = ["--until-end", "--snapshot-every", "never", "--checkpoint-every", "1h"]
    with closing(cluster):
        log = cluster.start(*flags, patch=LIST_WRITES).exits()
    assert re.findall(r"wrote \d+-([a-z]+)", log) == ["call", "counts", "pool", "sample", "model"]
    assert_like_one_worker(cluster.state, events)


def test_two_topics_meet_in_one_shard_and_the_commands_read_the_state(cluster, cli, tmp_path):
    events, other = planted(200), cluster.broker.topic(cluster.partitions)
    send(cluster.broker, cluster.topic, events[::2])
    send(cluster.broker, other, events[1::2])
    cluster.finish("--topic", other, workers=2)
    assert_like_one_worker(cluster.state, events)

    single = one_engine(events, open_saved(str(cluster.state)).settings)
    found = json.loads(cli("lookup", "u7", "--state", "state").stdout)
    assert found["scores"] == pytest.approx(single.lookup("u7").scores, rel=1e-9)
    cli("export", "--state", "state", "--out", "users.csv", "--scores", "scores.csv")
    with (tmp_path / "scores.csv").open() as file:
        rows = list(csv.DictReader(file))
    exported = {(r["user"], r["category"]): (int(r["events"]), float(r["score"])) for r in rows}
    assert len(rows) == len(exported)
    assert_same_cells(exported, cells(single))


def test_an_empty_topic_ends_without_a_model_and_a_later_run_carries_on(cluster):
    cluster.finish()
    statistics = open_saved(str(cluster.state)).statistics()
    assert (statistics.users, statistics.model) == (0, None)

    events = [event for event in planted(5) if event["user"] == "u1"]  # most shards stay empty
    send(cluster.broker, cluster.topic, events)
    cluster.finish()
    assert_like_one_worker(cluster.state, events)
    assert open_saved(str(cluster.state)).lookup("u1").model == 1


def test_workers_share_a_state_on_s3_and_survive_a_kill(cluster, s3, cli):
    cluster.state, events = s3, planted(300)
    send(cluster.broker, cluster.topic, [*events[:3000], ("u1", "{broken")])
    doomed, other = cluster.start(), cluster.start()
    cluster.spread(doomed, other)
    version = cluster.settle(other, 3000)["model"]
    doomed.kill()
    send(cluster.broker, cluster.topic, events[3000:])
    cluster.settle(other, len(events), above=version)
    other.stop()
    cluster.finish()
    assert_like_one_worker(s3, events)
    assert json.loads(cli("lookup", "u1", "--state", s3).stdout)["segment"] is not None
    assert Folder(s3).child("dead-letters").names()
