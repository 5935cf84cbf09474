"""Several workers end where one would."""

import csv
import json

import pytest

from streamseg.cluster.saved import load_shards, open_saved
from streamseg.storage.folder import Folder
from tests.support.cluster import assert_like_one_worker, one_engine, planted
from tests.support.service import committed, send
from tests.support.streams import assert_same_cells, cells


@pytest.mark.parametrize("pool", ["category", "item", "choice"])
def test_three_workers_end_with_one_workers_scores_and_segments(cluster, pool):
    events = planted()
    if pool == "choice":  # a taste for items, since labels say nothing to this pool
        events = [e | {"item": e["label"] + e["item"][-1] * (e["label"] == "like")} for e in events]
        events = [event | {"label": "chosen"} for event in events]
    send(cluster.broker, cluster.topic, events)
    cluster.finish("--pool", pool, workers=3)

    assert_like_one_worker(cluster.state, events)
    # The workers themselves were exact too, and not only the reader that adds their counts up.
    shards = load_shards(Folder(cluster.state))
    as_saved = {key: cell for shard in shards for key, cell in cells(shard).items()}
    assert_same_cells(as_saved, cells(one_engine(events, shards[0].settings)))
    assert len({shard.version for shard in shards}) == 1
    assert committed(cluster.broker, cluster.topic, cluster.topic) == len(events)


def test_a_window_ends_at_the_same_time_in_every_shard(cluster):
    events = planted()
    send(cluster.broker, cluster.topic, events)
    cluster.finish("--window", "10d", workers=2)
    saved = open_saved(str(cluster.state))
    expected = cells(one_engine(events, saved.settings))
    assert sum(n for n, _ in expected.values()) < len(events) / 2
    assert_same_cells(cells(saved), expected)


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
