"""Single messages: bad ones, tombstones, keys and timestamps."""

import base64
import json
import random
import time

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streamseg.engine.engine import Engine
from streamseg.engine.restoring import load_engine
from streamseg.events.logs import Logs
from streamseg.service.options import ProduceOptions
from streamseg.service.producing import produce
from streamseg.settings import ReadSettings, Settings
from tests.support.logs import lines, write
from tests.support.service import read, send
from tests.support.streams import (
    assert_holds,
    assert_same_cells,
    cells,
    checkpoints,
    click,
    dead_letters,
    event_counts,
    shop,
)

BAD = [
    (b'{"user": "u1", "item": "i', "bad_json"),
    (b'{"user": "\xff\xfe", "item": "i1", "label": "like"}', "not_utf8"),
    (b'[{"user": "u1", "item": "i1", "label": "like"}]', "not_an_object"),
    (b'{"user": "u1", "item": "i1", "label": NaN}', "bad_json"),
    (b'{"user": "u1", "item": "i1", "label": "like"}' * 2, "bad_json"),
    (b'{"a":' * 5000 + b"1" + b"}" * 5000, "too_deep"),
    (b"", "bad_json"),
    (b"\0\0\0\0\7\4u1\4i1", "no_registry"),
    (b'{"item": "i1", "label": "like"}', "no_user"),
    (b'{"user": "u1", "item": "i1", "label": "like", "time": "soon"}', "bad_time"),
]


def test_bad_messages_are_kept_with_origin_and_cause_and_cost_no_good_one(
    broker, consume, tmp_path
):
    topic, events, messages = broker.topic(), shop(300 * len(BAD)), []
    for number, (value, _) in enumerate(BAD):
        messages += [(b"key", value), *events[300 * number : 300 * (number + 1)]]
    send(broker, topic, messages, partition=0)
    consume(broker, topic)
    consume(broker, topic)

    assert_holds(tmp_path / "state", events)
    letters = dead_letters(tmp_path / "state")
    assert [(x["topic"], x["partition"], x["offset"], x["cause"]) for x in letters] == [
        (topic, 0, 301 * number, cause) for number, (_, cause) in enumerate(BAD)
    ]
    assert letters[0]["value"].encode() == BAD[0][0]
    assert base64.b64decode(letters[1]["value_base64"]) == BAD[1][0]


def test_dead_letters_can_go_to_a_topic_as_they_came(broker, consume, tmp_path):
    topic = broker.topic()
    send(broker, topic, [click("ann"), (b"bob", b"{\xff")], partition=0)
    assert consume(broker, topic, dead_letter_topic=f"{topic}-dead").events == 1

    (letter,) = read(broker, f"{topic}-dead")
    headers = {name.removeprefix("streamseg."): text.decode() for name, text in letter.headers()}
    assert (letter.key(), letter.value()) == (b"bob", b"{\xff")
    assert headers.items() >= {"topic": topic, "offset": "1", "cause": "not_utf8"}.items()
    assert not dead_letters(tmp_path / "state")


@pytest.mark.parametrize("limit", [1 << 20, 4096])
def test_a_message_too_large_even_for_the_dead_letters_is_no_crash_loop(
    real_broker, consume, limit
):
    topic = real_broker.topic(config={"max.message.bytes": 8 << 20})
    dead = real_broker.topic(config={"max.message.bytes": limit})
    huge = click("bob", note=base64.b64encode(random.Random(0).randbytes(2 << 20)).decode())
    send(real_broker, topic, [huge, click("ann")])

    assert event_counts(consume(real_broker, topic, dead_letter_topic=dead)) == {"ann": 1}
    (letter,) = read(real_broker, dead)
    assert dict(letter.headers())["streamseg.cause"] == b"too_long"
    assert int(dict(letter.headers())["streamseg.bytes"]) == len(json.dumps(huge))


def test_a_half_written_dead_letter_is_replaced(broker, consume, tmp_path):
    topic = broker.topic()
    consume(broker, topic)
    (tmp_path / "state" / "dead-letters.jsonl").write_text('{"value": "old"}\n{"topic": "te')
    send(broker, topic, [(None, b"new")])
    consume(broker, topic)
    assert [letter["value"] for letter in dead_letters(tmp_path / "state")] == ["old", "new"]


def test_pretty_printed_and_prefixed_json_are_good_messages(broker, consume, tmp_path):
    topic, events = broker.topic(), shop(900)
    spellings = [
        lambda event: json.dumps(event, indent=2).encode() + b"\r\n",
        lambda event: b"\0\0\0\1\2" + json.dumps(event).encode(),
        lambda event: json.dumps(event).encode(),
    ]
    send(broker, topic, [(None, spellings[n % 3](event)) for n, event in enumerate(events)])
    consume(broker, topic)
    assert_holds(tmp_path / "state", events)


def test_a_label_beyond_the_states_limit_is_a_dead_letter_also_after_a_restart(
    broker, consume, tmp_path
):
    topic = broker.topic()
    for labels in (range(60), range(60, 70)):
        send(broker, topic, [click("ann", f"i{n}", f"label {n}") for n in labels])
        engine = consume(broker, topic)
    assert engine.events == 64
    assert len(dead_letters(tmp_path / "state")) == 6


def test_labels_that_a_running_service_has_freed_make_room_for_new_ones(broker, launch, tmp_path):
    topic = broker.topic()
    send(broker, topic, [click("junk", f"i{n}", f"label {n}") for n in range(64)], partition=0)
    service = launch(broker, topic, "--tombstones", "forget", "--checkpoint-every", "100ms")
    service.reach(64)
    send(broker, topic, [("junk", None)], partition=0)

    def is_taken():
        send(broker, topic, [click("ann", label="new")], partition=0)
        return service.get("/v1/users/ann").status_code == 200

    service.until(is_taken)
    assert {letter["cause"] for letter in dead_letters(tmp_path / "state")} <= {"too_many_labels"}


def basket(number):
    lines = [
        {"code": (number + n) % 7, "act": ("skip", "buy")[number * n % 2], "n": n, "p": 0.1 + n / 4}
        for n in range(3)
    ]
    who = None if number < 10 else f"u{number % 5}"
    return {"who": who, "device": f"d{number % 5}", "kind": number % 3, "basket": lines}


@pytest.mark.parametrize("form", ["jsonl", "parquet"])
def test_produce_and_run_read_lists_visitors_and_probabilities_as_replay_does(
    broker, consume, tmp_path, form
):
    baskets, topic = list(map(basket, range(40))), broker.topic()
    path = write(tmp_path, lines(baskets), f"log.{form}")
    if form == "parquet":
        pq.write_table(pa.Table.from_pylist(baskets), path)
    flags = {"user_col": "who", "item_col": "basket.code", "label_col": "act"}
    flags |= {"anonymous_col": "device", "probability_col": "p", "where": ["kind!=0", "n>0"]}
    options = ProduceOptions(kafka=broker.address, topic=topic)
    # The four early messages of kind 0 have neither an event to keep nor a link.
    assert produce([str(path)], options, ReadSettings(**flags)) == 36

    flags |= {"pool": "given", "labels": "skip,buy", "repeats": "all"}
    replayed = Engine(Settings.parse(flags))
    for batch in Logs([str(path)], replayed.settings, strict=True):
        replayed.ingest(batch)
    live = consume(broker, topic, **flags)
    assert_same_cells(cells(live), cells(replayed))
    assert (live.events, live.lookup("d1").user) == (52, "u1")


def test_the_key_serves_where_an_event_has_no_user(broker, consume, tmp_path):
    topic, nameless = broker.topic(), json.dumps({"item": "i1", "label": "like"})
    send(broker, topic, [("zoë", nameless), (None, nameless), (b"\xff", nameless)])
    consume(broker, topic, user_from_key=True)
    send(broker, topic, [("ignored", json.dumps(click("ann"))), ("zoë", nameless)])

    assert event_counts(consume(broker, topic, user_from_key=True)) == {"zoë": 2, "ann": 1}
    assert [letter["cause"] for letter in dead_letters(tmp_path / "state")] == ["no_user"] * 2


@pytest.mark.parametrize(("from_kafka", "latest"), [(True, "like"), (False, "dislike")])
def test_the_timestamp_serves_where_an_event_has_no_time(broker, consume, from_kafka, latest):
    topic, now = broker.topic(), int(time.time() * 1000)
    send(broker, topic, [click("ann", label="like")], timestamp=now)
    send(broker, topic, [click("ann", label="dislike")], timestamp=now - 60_000)
    send(broker, topic, [click("bob", label=latest), click("eve", label="other")])

    engine = consume(broker, topic, time_from_kafka=from_kafka)
    assert engine.lookup("ann").scores == engine.lookup("bob").scores
    assert engine.lookup("ann").scores != engine.lookup("eve").scores


def test_tombstones_are_skipped_and_counted(broker, launch, tmp_path):
    topic = broker.topic()
    send(broker, topic, [click("ann"), ("ann", None), (None, None), click("ann", "i2")])
    service = launch(broker, topic)
    service.until(lambda: service.metric("streamseg_tombstones_total") == 2)
    service.reach(2)
    assert service.get("/v1/users/ann").json()["events"] == 2
    assert not dead_letters(tmp_path / "state")


def test_a_tombstone_erases_what_came_before_it_and_nothing_after(broker, consume, tmp_path):
    topic = broker.topic()
    messages = [click("ann"), click("bob"), (None, b"bad"), ("ann", None), click("eve")]
    messages += [("bob", None), click("ann", "i2"), ("nobody", None), (None, None), ("eve", None)]
    send(broker, topic, messages, partition=0)

    assert event_counts(consume(broker, topic, tombstones="forget")) == {"ann": 1}
    assert [letter["offset"] for letter in dead_letters(tmp_path / "state")] == [2, 8]


@pytest.mark.parametrize("interval", ["200ms", "1h"])
def test_a_forgotten_user_leaves_every_checkpoint(broker, launch, consume, tmp_path, interval):
    topic, state, name = broker.topic(), tmp_path / "state", "erase-this-user"
    send(broker, topic, [*shop(500), click(name)])
    consume(broker, topic)

    def traces():
        try:
            return sum(name.encode() in path.read_bytes() for path in checkpoints(state))
        except FileNotFoundError:
            return 1

    assert traces()
    service = launch(broker, topic, "--tombstones", "forget", "--checkpoint-every", interval)
    service.until(lambda: traces() == 2)
    send(broker, topic, [(name, None)])
    service.until(lambda: service.get(f"/v1/users/{name}").status_code == 404)
    if interval == "1h":
        service.stop()
    service.until(lambda: not traces() and len(checkpoints(state)) == 2)
    assert load_engine(state).lookup(name) is None


def test_likely_mistakes_are_pointed_out(broker, consume, caplog):
    topic = broker.topic()
    for message in (click("ann"), (None, '{"who": "a", "item": "b", "label": "c"}')):
        send(broker, topic, [message])
        consume(broker, topic, window="7d")
    for advice in ("--user-col", "--time-from-kafka", "Most messages were rejected"):
        assert advice in caplog.text
