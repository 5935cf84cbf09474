"""Workers join, leave, die and freeze, at the worst moments."""

import pytest

from streamseg.cluster.saved import open_saved
from streamseg.cluster.snapshots import newest, snapshot_folder
from streamseg.storage.folder import Folder
from tests.support.cluster import assert_like_one_worker, planted, resume
from tests.support.service import last_segments, send
from tests.support.streams import segments

EVENTS = planted(200)
HALF = len(EVENTS) // 2

WRITE, PUBLISH = "streamseg.storage.bundle._write_array", "streamseg.storage.folder:Folder.write"
RESTORE = "streamseg.engine.engine:Engine.restore"
IN_CHECKPOINT = "'checkpoint' == __import__('threading').current_thread().name"
STEPS = {
    "checkpoint": (WRITE, IN_CHECKPOINT),
    "sample": (PUBLISH, "'-sample-' in arguments[1]"),
    "model": (PUBLISH, "'-model' in arguments[1]"),
}


def newest_model(cluster):
    return newest(snapshot_folder(Folder(cluster.state)).names(), "model")


def assert_ends_well(cluster, *workers):
    for worker in workers:
        worker.stop()
    cluster.finish()
    assert_like_one_worker(cluster.state, EVENTS)


def two_at_half(cluster, patch=""):
    send(cluster.broker, cluster.topic, EVENTS[:HALF])
    workers = cluster.start(patch=patch), cluster.start(patch=patch)
    cluster.spread(*workers)
    cluster.settle(workers[0], HALF)
    return workers


def test_workers_join_and_leave_while_events_flow(cluster):
    cluster.flags += ["--pool", "item"]
    quarters = [EVENTS[start::4] for start in range(4)]
    workers = []
    for quarter in quarters[:3]:
        workers.append(cluster.start())
        send(cluster.broker, cluster.topic, quarter)
        cluster.spread(*workers)
    assert "Handed shard" in workers[0].log
    send(cluster.broker, cluster.topic, quarters[3])
    workers.pop(0).stop()
    cluster.spread(*workers)
    cluster.settle(workers[0], len(EVENTS))
    assert_ends_well(cluster, *workers)


@pytest.mark.parametrize("step", STEPS)
def test_a_worker_killed_at_a_step_loses_and_doubles_nothing(cluster, step):
    target, when = STEPS[step]
    workers = two_at_half(cluster, cluster.at_step(target, "SIGKILL", when))
    cluster.arm()
    send(cluster.broker, cluster.topic, EVENTS[HALF:])
    (survivor,) = set(workers) - {cluster.victim()}
    before = newest_model(cluster)
    cluster.settle(survivor, len(EVENTS), above=before)
    assert_ends_well(cluster, survivor)


@pytest.mark.parametrize("step", ["checkpoint", "model"])
def test_a_worker_paused_at_a_step_harms_nothing_when_it_wakes(cluster, step):
    target, when = STEPS[step]
    output = f"{cluster.topic}-out"
    cluster.flags += ["--output-topic", output]
    workers = two_at_half(cluster, cluster.at_step(target, "SIGSTOP", when))
    cluster.arm()
    send(cluster.broker, cluster.topic, EVENTS[HALF:-500])
    sleeper = cluster.victim()
    (other,) = set(workers) - {sleeper}
    before = newest_model(cluster)
    cluster.spread(other)
    send(cluster.broker, cluster.topic, EVENTS[-500:])
    version = cluster.settle(other, len(EVENTS), above=before)["model"]
    cluster.until(lambda: open_saved(str(cluster.state)).statistics().events == len(EVENTS))

    resume(sleeper)
    sleeper.said("Lost shard")
    assert open_saved(str(cluster.state)).statistics().events == len(EVENTS)
    assert newest_model(cluster) >= version
    cluster.spread(sleeper, other)
    cluster.settle(sleeper, len(EVENTS), above=version - 1)
    assert_ends_well(cluster, *workers)
    assert last_segments(cluster.broker, output) == segments(open_saved(str(cluster.state)))


def test_messages_that_a_paused_worker_sends_late_are_corrected(cluster):
    output = f"{cluster.topic}-out"
    cluster.flags += ["--output-topic", output, "--tombstones", "forget"]
    publish = "streamseg.service.sinks.output:OutputTopic.send"
    workers = two_at_half(cluster, cluster.at_step(publish, "SIGSTOP", "len(arguments[1].old) > 3"))
    cluster.arm()
    newcomers = [event | {"user": "new-" + event["user"]} for event in EVENTS[:300]]
    send(cluster.broker, cluster.topic, newcomers)
    sleeper = cluster.victim()
    (other,) = set(workers) - {sleeper}
    cluster.spread(other)
    # These leave while the sleeper still has their first segment to announce.
    send(cluster.broker, cluster.topic, [(event["user"], None) for event in newcomers])
    cluster.until(lambda: other.metric("streamseg_tombstones_total") == len(newcomers))
    cluster.until(lambda: not any("new-" in u for u in last_segments(cluster.broker, output)))

    resume(sleeper)
    sleeper.said("Lost shard")
    cluster.spread(sleeper, other)
    cluster.until(lambda: (cluster.state / "repairs").exists())
    cluster.until(lambda: not any("new-" in u for u in last_segments(cluster.broker, output)))


@pytest.mark.parametrize("signal", ["SIGKILL", "SIGSTOP"])
def test_a_worker_interrupted_in_a_restore_never_writes(cluster, signal):
    send(cluster.broker, cluster.topic, EVENTS[:HALF])
    first = cluster.start()
    cluster.settle(first, HALF)
    cluster.arm()
    second = cluster.start(patch=cluster.at_step(RESTORE, signal))
    assert cluster.victim() is second
    send(cluster.broker, cluster.topic, EVENTS[HALF:])
    cluster.settle(first, len(EVENTS))
    if signal == "SIGSTOP":
        resume(second)
        cluster.spread(first, second)
        cluster.settle(second, len(EVENTS))
        second.stop()
    assert_ends_well(cluster, first)


def test_until_end_outlasts_the_death_of_the_fitting_worker(cluster):
    send(cluster.broker, cluster.topic, EVENTS)
    cluster.flags += ["--snapshot-every", "never"]
    patch = cluster.at_step(*STEPS["model"][:1], "SIGKILL", STEPS["model"][1])
    cluster.arm()
    workers = [cluster.start("--until-end", patch=patch) for _ in range(3)]
    for worker in set(workers) - {cluster.victim()}:
        worker.exits()
    assert_like_one_worker(cluster.state, EVENTS)


def test_damaged_files_are_fallen_back_from_or_replaced(cluster):
    send(cluster.broker, cluster.topic, EVENTS)
    cluster.finish()
    last = max(cluster.state.glob("shards/1/*checkpoint*"))
    for path in (
        last,
        *cluster.state.glob("snapshots/*model*"),
        *cluster.state.glob("heartbeats/*"),
    ):
        path.write_bytes(path.read_bytes()[:-100])
    (log,) = cluster.finish()
    assert "falling back" in log
    assert "the next snapshot replaces it" in log
    assert_like_one_worker(cluster.state, EVENTS)


def test_lookups_go_on_while_kafka_is_down_and_the_cluster_recovers(own_broker, cluster):
    cluster.broker = own_broker
    own_broker.topic(cluster.partitions, cluster.topic)
    workers = two_at_half(cluster)
    own_broker.stop(kill=True)
    for worker in workers:
        worker.said("is unavailable")
    users = sorted({event["user"] for event in EVENTS[:40]})
    assert {workers[0].get(f"/v1/users/{user}").status_code for user in users} == {200}
    own_broker.start()
    send(own_broker, cluster.topic, EVENTS[HALF:])
    cluster.settle(workers[1], len(EVENTS))
    assert_ends_well(cluster, *workers)
