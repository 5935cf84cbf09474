"""A replay on real Spark ends where one worker would, whatever happens to its tasks."""

import ipaddress
import logging
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import psutil
import pyarrow as pa
import pytest

from streamseg import Segmenter
from streamseg.cluster.partitioning import partition_of
from streamseg.cluster.saved import load_shards, open_saved
from streamseg.errors import InputError, StateError
from streamseg.storage.folder import Folder
from tests.spark.session import an_executor, local_spark, processes
from tests.support.broker import wait_for
from tests.support.cluster import (
    Cluster,
    agreement,
    assert_like_one_worker,
    planted,
    tastes,
    with_probabilities,
)
from tests.support.service import send
from tests.support.streams import assert_same_cells, cells, event_counts, segments

pytest.importorskip("pyspark")
from streamseg import spark as on_spark

EVENTS = planted(300)


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    with local_spark(tmp_path_factory.mktemp("spark")) as session:
        yield session


def frame_of(spark, events):
    """In three partitions, which keep the events' order."""
    spark.conf.set("spark.sql.execution.arrow.maxRecordsPerBatch", len(events) // 3 + 1)
    spark.conf.set("spark.sql.execution.arrow.localRelationThreshold", 0)
    return spark.createDataFrame(pa.Table.from_pylist(events)).coalesce(3)


def one_worker(events, folder, **settings):
    model = Segmenter(**settings, snapshot_every=None)
    model.learn_many(pa.Table.from_pylist(events))
    model.snapshot()
    model.save(folder)
    return open_saved(str(folder))


def with_second_thoughts(events):
    """Repeats without times, of which the later row counts."""
    again = [event | {"label": "like"} for event in events[:500]]
    return [{k: v for k, v in event.items() if k != "time"} for event in events + again]


CASES = {
    "category": lambda: (with_second_thoughts(EVENTS), {}),
    "item in a window": lambda: (EVENTS, {"pool": "item", "window": "20d"}),
    "given": lambda: with_probabilities(EVENTS),
    "choice, for want of labels": lambda: (tastes(), {}),
    "both": lambda: (tastes(labels=("dislike", "like")), {"by": "both"}),
}


@pytest.mark.parametrize("case", CASES)
def test_scores_and_segments_are_one_workers(spark, tmp_path, case):
    events, settings = CASES[case]()
    settings, state = settings | {"segments": 3}, tmp_path / "state"
    users = on_spark.replay(frame_of(spark, events), state=state, partitions=3, **settings)

    single, shards = one_worker(events, tmp_path / "single", **settings), load_shards(Folder(state))
    assert_same_cells({key: cell for s in shards for key, cell in cells(s).items()}, cells(single))
    assert {(shard.settings.by, shard.version) for shard in shards} == {(single.settings.by, 1)}
    for number, shard in enumerate(shards):
        assert {partition_of(user, "java", 3) for user in event_counts(shard)} == {number}
    rows = users.collect()
    assert {row.user: row.events for row in rows} == event_counts(single)
    assert agreement({row.user: row.segment for row in rows}, segments(single)) >= 0.98


def test_a_killed_executor_and_tasks_that_run_twice_double_nothing(
    spark, tmp_path, caplog, monkeypatch
):
    collect, state = on_spark._collect, tmp_path / "state"
    monkeypatch.setattr(on_spark, "_collect", lambda *step: [collect(*step), collect(*step)][0])
    frame = frame_of(spark, [*EVENTS, EVENTS[0] | {"user": None}])
    options = {"state": state, "partitions": 4, "segments": 3, "repeats": "all"}
    with ThreadPoolExecutor(1) as thread, caplog.at_level(logging.WARNING):
        job = thread.submit(on_spark.replay, frame, **options)
        # The shuffle's output, which the executors hold, is now being read.
        wait_for(lambda: job.done() or list(state.glob("shards/scratch/*.npz")), timeout=300)
        an_executor(spark).kill()
        assert not job.done()
        job.result()
    assert_like_one_worker(state, EVENTS)
    assert f"1 of {len(EVENTS) + 1:,} rows rejected (no_user 1)" in caplog.text
    assert sorted(path.name for path in state.glob("shards/*")) == ["0", "1", "2", "3"]


def test_a_cluster_carries_on_from_the_time_where_the_history_ends(spark, real_broker, tmp_path):
    cluster, history = Cluster(real_broker, tmp_path), [e for e in EVENTS if e["user"] == "u1"]
    history += [event for event in EVENTS[:3000] if event["user"] != "u1"]
    live = [event for event in EVENTS[3000:] if event["user"] != "u1"]
    send(real_broker, cluster.topic, history[-500:])  # Kafka still has some of it
    options = {"partitions": cluster.partitions, "segments": 3, "repeats": "all"}
    on_spark.replay(frame_of(spark, history), state=cluster.state, **options)
    cut = datetime.now(UTC).isoformat()
    time.sleep(0.01)
    send(real_broker, cluster.topic, live)
    cluster.flags = ["--start-from", cut]
    try:
        cluster.finish()
    finally:
        cluster.close()
    assert_like_one_worker(cluster.state, history + live)


def test_shards_without_users_are_written_too(spark, tmp_path):
    frame = frame_of(spark, [{"user.id": "ann", "item": "tea", "label": "like"}])
    options = {"partitions": 2, "partitioner": "librdkafka", "user_col": "user.id"}
    users = on_spark.replay(frame, state=tmp_path, **options)
    assert [(row.user, row.segment) for row in users.collect()] == [("ann", 0)]
    assert [shard.version for shard in load_shards(Folder(tmp_path))] == [1, 1]


def test_a_job_that_fails_leaves_no_state(spark, tmp_path, monkeypatch):
    state = tmp_path / "state"
    amounts = [event | {"label": f"l{n}"} for n, event in enumerate(EVENTS[2000:2100])]
    with pytest.raises(InputError, match="more than 64"):
        on_spark.replay(frame_of(spark, EVENTS[:2000] + amounts), state=state, partitions=2)
    assert not Folder(state).names()

    def die(*_):
        with pytest.raises(StateError, match="incomplete"):  # all that a killed driver would leave
            load_shards(Folder(state))
        raise KeyboardInterrupt

    monkeypatch.setattr(on_spark, "create_manifest", die)
    with pytest.raises(KeyboardInterrupt):
        on_spark.replay(frame_of(spark, EVENTS[:200]), state=state, partitions=1)
    assert not Folder(state).names()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"user_col": "customer"}, "customer"),
        ({"anonymous_col": "device"}, "different partitions"),
        ({"partitions": 0}, "partitions: give a number"),
        ({"partitioner": "kafka"}, "partitioner: give java"),
        ({"segmants": 3}, "segmants"),
    ],
)
def test_mistakes_are_named_before_the_job_runs(spark, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        on_spark.replay(frame_of(spark, EVENTS[:9]), state=tmp_path, **{"partitions": 2} | options)
    assert not list(tmp_path.iterdir())


def test_a_folder_that_is_not_empty_is_left_alone(spark, tmp_path):
    (tmp_path / "notes.txt").touch()
    with pytest.raises(InputError, match="not empty"):
        on_spark.replay(frame_of(spark, EVENTS[:9]), state=tmp_path, partitions=2)
    assert Folder(tmp_path).names() == ["notes.txt"]


def test_the_session_listens_on_loopback_only(spark):
    sockets = [one for process in processes(spark) for one in process.net_connections()]
    listening = [one.laddr.ip for one in sockets if one.status == psutil.CONN_LISTEN]
    hosts = [ipaddress.ip_address(ip.removeprefix("::ffff:")) for ip in listening]
    assert hosts
    assert all(host.is_loopback for host in hosts)
