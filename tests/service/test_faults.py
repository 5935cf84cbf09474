"""Each fault in the table of docs/operations.md, against a real process."""

import json
import signal

import pytest

from streamseg.engine.restoring import load_engine
from streamseg.errors import StateError
from streamseg.storage.store import Store
from tests.support.broker import Broker, free_port
from tests.support.service import committed, last_segments, send
from tests.support.streams import assert_holds, checkpoints, dead_letters, segments, shop

KILL = """
import os, pkgutil, signal
owner, name = "{target}".rsplit(".", 1)
owner = pkgutil.resolve_name(owner)
step = getattr(owner, name)

def fatal(*arguments, **options):
    if {after}:
        step(*arguments, **options)
    os.kill(os.getpid(), signal.SIGKILL)

# Armed by the first events, so that the checkpoint has something to lose.
from streamseg.engine.engine import Engine
ingest = Engine.ingest
def arm(*arguments):
    setattr(owner, name, fatal)
    return ingest(*arguments)
Engine.ingest = arm
"""

STEPS = {
    "copied": ("streamseg.service.shard.take_checkpoint", True),
    "before delivery": ("streamseg.service.sinks.output:OutputTopic.flush", False),
    "delivered": ("streamseg.storage.store:Store.save", False),
    "half written": ("streamseg.storage.bundle._write_array", True),
    "written": ("pathlib:Path.replace", False),
    "renamed": ("pathlib:Path.replace", True),
    "before the commit": ("streamseg.service.shard:Shard._tell_group", False),
    "committed": ("streamseg.service.shard:Shard._tell_group", True),
}


@pytest.mark.parametrize("step", STEPS)
def test_a_kill_at_any_step_of_a_checkpoint_loses_and_doubles_nothing(
    broker, launch, consume, tmp_path, step
):
    topic, events = broker.topic(2), shop(3000)
    out = f"{topic}-out"
    send(broker, topic, events[:1000])
    consume(broker, topic, repeats="all", segments=3, output_topic=out)
    send(broker, topic, [(None, b"bad"), *events[1000:2000]])

    target, after = STEPS[step]
    patch = KILL.format(target=target, after=after)
    flags = ["--checkpoint-every", "200ms", "--output-topic", out]
    launch(broker, topic, *flags, patch=patch).exits(-signal.SIGKILL)
    send(broker, topic, events[2000:])
    engine = consume(broker, topic, output_topic=out)

    assert_holds(tmp_path / "state", events)
    assert last_segments(broker, out) == segments(engine)
    assert {letter["value"] for letter in dead_letters(tmp_path / "state")} == {"bad"}
    assert committed(broker, topic, topic) == 3001
    assert not list((tmp_path / "state").glob("*.partial"))


def test_starting_from_the_end_survives_a_kill(broker, launch, consume, tmp_path):
    topic, events = broker.topic(), shop(200)
    send(broker, topic, events[:100])
    service = launch(broker, topic, "--start-from", "end", "--checkpoint-every", "1h")
    service.until(lambda: checkpoints(tmp_path / "state"))
    service.kill()
    send(broker, topic, events[100:])
    consume(broker, topic, start_from="end")
    assert_holds(tmp_path / "state", events[100:])


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_brings_a_checkpoint_and_status_0(broker, launch, tmp_path, number):
    topic, events = broker.topic(2), shop(1000)
    service = launch(broker, topic, "--checkpoint-every", "1h")
    service.until(lambda: checkpoints(tmp_path / "state"))
    send(broker, topic, events)
    service.reach(1000)
    service.process.send_signal(number)

    assert "Traceback" not in service.exits(0)
    assert_holds(tmp_path / "state", events)
    assert committed(broker, topic, topic) == 1000


def test_a_second_process_on_the_state_is_refused(broker, launch, consume):
    topic = broker.topic()
    launch(broker, topic).said("Listening")
    with pytest.raises(StateError, match="in use by another process"):
        consume(broker, topic)


# With this limit the kernel cuts a write short and refuses the next, as it does on a full disk.
FULL_DISK = """
import resource, signal
def limit(size):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
signal.signal(signal.SIGUSR1, lambda *_: limit(resource.RLIM_INFINITY))
limit(16_384)
"""


def test_a_full_disk_costs_checkpoints_but_not_the_service(broker, launch, consume, tmp_path):
    topic, events, state = broker.topic(), shop(4000), tmp_path / "state"
    send(broker, topic, events[:2000])
    consume(broker, topic, snapshot_every="never")
    send(broker, topic, [*events[2000:], *[(None, b"x" * 1000)] * 30])

    service = launch(broker, topic, "--checkpoint-every", "500ms", patch=FULL_DISK)
    service.reach(4000)
    service.until(lambda: service.metric("streamseg_checkpoint_failures_total") >= 2)
    assert "could not be written" in service.log
    assert service.get("/healthz").status_code == 200
    assert load_engine(state).events == committed(broker, topic, topic) == 2000

    service.process.send_signal(signal.SIGUSR1)
    service.until(lambda: committed(broker, topic, topic) == 4030)
    assert_holds(state, events)
    assert len(dead_letters(state)) == 30


def test_a_full_disk_at_the_end_is_a_failure_that_keeps_the_state(
    broker, launch, consume, tmp_path
):
    topic, events = broker.topic(), shop(4000)
    send(broker, topic, events[:2000])
    consume(broker, topic)
    send(broker, topic, events[2000:])

    log = launch(broker, topic, "--until-end", patch=FULL_DISK).exits(1)
    assert "could not be written" in log
    assert "Traceback" not in log
    assert_holds(tmp_path / "state", events[:2000])


def test_a_damaged_checkpoint_costs_only_the_rereading(broker, consume, tmp_path, caplog):
    topic, events = broker.topic(), shop(2000)
    out = f"{topic}-out"
    for part in (events[:1000], events[1000:]):
        send(broker, topic, part)
        consume(broker, topic, repeats="all", output_topic=out)
    newest = checkpoints(tmp_path / "state")[-1]
    newest.write_bytes(newest.read_bytes()[:5000])

    engine = consume(broker, topic, output_topic=out)
    assert f"{newest.name} is damaged" in caplog.text
    assert_holds(tmp_path / "state", events)
    assert last_segments(broker, out) == segments(engine)


def test_a_state_of_a_newer_format_is_refused_untouched(broker, consume, tmp_path):
    topic, state = broker.topic(), tmp_path / "state"
    consume(broker, topic)
    (state / "streamseg.json").write_text(json.dumps({"format": 99, "layout": "single"}))
    before = checkpoints(state)
    with pytest.raises(StateError, match=r"format 99.*upgrade"):
        consume(broker, topic)
    assert checkpoints(state) == before


def test_the_service_outlasts_a_broker_that_is_down_or_restarted(own_broker, launch, tmp_path):
    broker, events = own_broker, shop(3000)
    topic = broker.topic(2)
    send(broker, topic, events[:1000])
    broker.stop()

    flags = ["--repeats", "all", "--output-topic", "out", "--checkpoint-every", "500ms"]
    service = launch(broker, topic, *flags, "--kafka-timeout", "8s")
    service.said("is unavailable")
    assert service.get("/readyz").status_code == 503
    broker.start()
    service.reach(1000)

    send(broker, topic, events[1000:2000])
    broker.stop(kill=True)
    service.until(lambda: service.get("/readyz").status_code == 503)
    assert service.get(f"/v1/users/{events[0]['user']}").status_code == 200
    broker.start()
    send(broker, topic, events[2000:])
    service.reach(3000)
    service.until(lambda: service.get("/readyz").status_code == 200)
    service.until(lambda: committed(broker, topic, topic) == 3000)

    service.stop()
    assert_holds(tmp_path / "state", events)
    assert last_segments(broker, "out") == segments(load_engine(tmp_path / "state"))


def test_with_no_broker_a_job_gives_up_and_a_service_can_be_stopped(launch, tmp_path):
    nobody = Broker(f"127.0.0.1:{free_port()}")
    log = launch(nobody, "events", "--until-end", "--kafka-timeout", "1s").exits(1)
    assert f"Kafka at {nobody.address} is unavailable" in log
    assert "Connection refused" in log

    service = launch(nobody, "events")
    service.said("Listening")
    service.stop()


GATED_FIT = """
import pathlib, time
from streamseg.service import single
fit = single.fit
def gated(*arguments):
    print("fit started", flush=True)
    while not pathlib.Path("{gate}").exists():
        {otherwise}
    return fit(*arguments)
single.fit, single._PAUSE_AFTER_FAILURE = gated, 0.2
"""


def test_a_snapshot_that_outlasts_the_poll_interval_stops_nothing(broker, launch, tmp_path):
    topic, events, gate = broker.topic(), shop(2000), tmp_path / "gate"
    send(broker, topic, events[:1000])
    flags = ["--snapshot-every", "500", "--checkpoint-every", "200ms"]
    for name in ("max.poll.interval.ms", "session.timeout.ms"):
        flags += ["--kafka-option", f"{name}=1000"]
    patch = GATED_FIT.format(gate=gate, otherwise="time.sleep(0.05)")
    service = launch(broker, topic, *flags, patch=patch)
    service.said("fit started")
    service.until(lambda: service.metric("streamseg_checkpoint_age_seconds") > 2)

    send(broker, topic, events[1000:])
    service.until(lambda: committed(broker, topic, topic) == 2000)
    assert service.segments()["model"] == 0
    assert service.get("/readyz").status_code == 200
    gate.touch()
    service.until(lambda: service.segments()["model"])
    service.stop()
    assert_holds(tmp_path / "state", events)


def test_a_snapshot_that_raises_leaves_the_old_model_serving(broker, launch, consume, tmp_path):
    topic, events, gate = broker.topic(), shop(2000), tmp_path / "gate"
    send(broker, topic, events[:1000])
    version = consume(broker, topic).version
    send(broker, topic, events[1000:])

    patch = GATED_FIT.format(gate=gate, otherwise="raise ArithmeticError('singular')")
    service = launch(broker, topic, "--snapshot-every", "500", patch=patch)
    service.until(lambda: service.metric("streamseg_snapshot_failures_total") >= 2)
    service.reach(2000)
    answer = service.get(f"/v1/users/{events[-1]['user']}").json()
    assert answer["model"] == version
    assert answer["segment"] is not None
    assert "singular" in service.log
    assert service.metric("streamseg_snapshot_age_seconds") > 0

    gate.touch()
    service.until(lambda: service.segments()["model"] > version)


# Holds back the first dead letter, and so all that is sent after it.
GATED_OUTBOX = """
import pathlib, time
from streamseg.service.sinks.deadletters import DeadLetter
facts = DeadLetter.facts
def gated(letter):
    while not pathlib.Path("{gate}").exists():
        time.sleep(0.05)
    return facts(letter)
DeadLetter.facts = gated
"""


def test_a_stop_while_kafka_is_down_saves_the_state_and_loses_nothing_unconfirmed(
    own_broker, launch, consume, tmp_path
):
    broker, state, gate = own_broker, tmp_path / "state", tmp_path / "gate"
    topic, events = broker.topic(), shop(1000)
    send(broker, topic, [*events, (None, b"bad")])
    flags = ["--output-topic", "out", "--dead-letter-topic", "dead", "--snapshot-every", "500"]
    service = launch(broker, topic, *flags, patch=GATED_OUTBOX.format(gate=gate))
    service.until(lambda: service.segments()["model"])
    broker.stop(kill=True)
    gate.touch()
    service.said("is unavailable")
    assert not checkpoints(state) or load_engine(state).events == 0

    assert "unconfirmed" in service.stop()
    assert_holds(state, events)
    assert [letter["value"] for letter in dead_letters(state)] == ["bad"]
    broker.start()
    service = launch(broker, topic, *flags)
    service.until(lambda: last_segments(broker, "out") == segments(load_engine(state)))


def test_an_offset_that_an_older_version_saved_for_a_silent_leader_is_read_from_the_start(
    broker, consume, tmp_path
):
    topic, events, store = broker.topic(), shop(100), Store(tmp_path / "state")
    engine = consume(broker, topic)
    engine.inputs["kafka"][topic]["offsets"]["0"] = -1001
    store.save(engine.dump())
    send(broker, topic, events, partition=0)
    consume(broker, topic)
    assert_holds(tmp_path / "state", events)


def test_the_health_routes_notice_a_consumer_that_hangs(broker, launch):
    topic = broker.topic()
    patch = """
        import threading
        from streamseg.engine.engine import Engine
        Engine.ingest = lambda *_: threading.Event().wait()
    """
    service = launch(broker, topic, "--kafka-timeout", "3s", patch=patch)
    service.until(lambda: service.get("/readyz").status_code == 200)
    send(broker, topic, shop(10))
    service.until(lambda: service.get("/healthz").status_code == 503)
    assert "for over 3 s" in service.get("/readyz").json()["detail"]
