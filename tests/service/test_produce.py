"""`produce`, and that `run` then ends where `replay` does."""

import json
import random
import re
from datetime import datetime

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest

from streamseg.engine.engine import Engine
from streamseg.engine.restoring import load_engine
from streamseg.errors import InputError
from streamseg.events.batch import NO_TIME
from streamseg.events.logs import Logs
from streamseg.service.options import ProduceOptions
from streamseg.service.producing import LONGEST_PAUSE, Pacer, produce
from streamseg.settings import ReadSettings, Settings
from tests.support.broker import free_port
from tests.support.service import read
from tests.support.streams import assert_same_cells, cells, dead_letters

# Each (user, item) comes twice with the later time first, so that a misread time changes a score.
ROWS = [
    (f"0{user}", f"i{item}", (user * item + late) % 4 + 1, f"c{item % 3}", 2 + late, 3 - late)
    for user in range(12)
    for item in range(6)
    for late in (1, 0)
]


def lines(header, pattern):
    return header + "".join(pattern.format(*row) + "\n" for row in ROWS)


def nested(user, item, label, category, month, day):
    when = f"2024-{month:02}-{day:02}T10:00:00Z"
    more = {"label": "web", "tags": [category, "all"], "at": when}
    return json.dumps({"user": {"key": user}, "what": item, "stars": label, **more})


LOGS = {
    "usual names": (
        lines("userId,movieId,rating,genre,timestamp\n", "{},{},{},{},17{}0000000"),
        {},
    ),
    "double colons": (lines("", "{0}::{1}::{2}::17{4}0000000"), {}),
    "no header": (
        lines("", "{3}\t{1}\t{0}\t17{4}0000000\t{2}"),
        {"user_col": "3", "item_col": "2", "label_col": "5", "category_col": "1", "time_col": "4"},
    ),
    "own names": (
        lines("who,what,how,where,when\n", "{},{},{},{},{:02}/{:02}/2024"),
        {"user_col": "who", "item_col": "what", "label_col": "how", "category_col": "where"}
        | {"time_col": "when", "time_format": "%m/%d/%Y"},
    ),
    "misleading names": (
        lines("session,user,item,rating,category,time\n", "{0},all,{1},{2},{3},{4}.{5}.2024"),
        {"user_col": "session", "category_col": "none", "time_format": "%m.%d.%Y"},
    ),
    "positions under a header": (
        lines("item,user,label\n", "{},{},{}"),
        {"user_col": "1", "item_col": "2"},
    ),
    "decimal commas": (lines("user;item;rating\n", "{0};{1};{2},125"), {}),
    "nested JSON": (
        "".join(nested(*row) + "\n" for row in ROWS),
        {"user_col": "user.key", "item_col": "what", "label_col": "stars"}
        | {"category_col": "tags", "time_col": "at"},
    ),
}


def play(broker, topic, path, **flags):
    options = ProduceOptions(kafka=broker.address, topic=topic)
    return produce([str(path)], options, ReadSettings(**flags))


def replayed(path, **flags):
    engine = Engine(Settings(**flags))
    for batch in Logs([str(path)], engine.settings, strict=True):
        engine.ingest(batch)
    return cells(engine)


@pytest.mark.parametrize("kind", LOGS)
def test_run_scores_as_replay_does_with_or_without_the_column_flags(
    broker, consume, tmp_path, kind
):
    (text, flags), path, topic = LOGS[kind], tmp_path / "log.txt", broker.topic(2)
    path.write_text(text)
    assert play(broker, topic, path, **flags) == len(ROWS)

    for name, given in (("with", flags), ("without", {})):
        engine = consume(broker, topic, state=str(tmp_path / name), label_bins="3", **given)
        assert not dead_letters(tmp_path / name)
        assert_same_cells(cells(engine), replayed(path, label_bins="3", **flags))


def test_typed_columns_keep_their_meaning(broker, consume, tmp_path):
    user, item, label, category, month, day = zip(*ROWS, strict=True)
    table = {
        "user": [float(number) for number in user],
        "customer_id": item,
        "item": pa.array(item).dictionary_encode(),
        "rating": pa.array([value + 0.1 for value in label], pa.float32()),
        "genres": [[name, "all"] for name in category],
        "time": [datetime(2024, *date) for date in zip(month, day, strict=True)],
    }
    path, topic = tmp_path / "log.parquet", broker.topic()
    pyarrow.parquet.write_table(pa.table(table), path)
    play(broker, topic, path)
    engine = consume(broker, topic, label_bins="4.1")
    assert_same_cells(cells(engine), replayed(path, label_bins="4.1"))


def test_messages_have_the_rows_fields_and_the_user_as_key(broker, cli):
    topic, log = broker.topic(), "userId,movieId,rating\n 007 ,1,4.0\n,2,3.5\nbob,3,\n"
    done = cli("produce", "-", "--kafka", broker.address, "--topic", topic, input=log)

    assert done.stdout == f"Sent 2 events to {topic}.\n"
    assert "line 3: no user" in done.stderr
    sent = {message.key(): json.loads(message.value()) for message in read(broker, topic)}
    assert sent.keys() == {b"007", b"bob"}
    assert sent[b"007"].keys() == {"userId", "movieId", "rating"}


@pytest.mark.parametrize("size", [300_000, 1_020_000])
def test_a_row_too_large_for_the_topic_is_named_and_costs_no_other(
    real_broker, tmp_path, caplog, size
):
    noise, squeezable = random.Random(0).randbytes(size // 2).hex(), "x" * size
    rows = ["ann,i1,a,", ",i2,a,", f"bob,i3,a,{noise}", f"cat,i4,a,{squeezable}", "dan,i5,a,"]
    (path := tmp_path / "log.csv").write_text("\n".join(["user,item,label,note", *rows]))
    topic = real_broker.topic(config={"max.message.bytes": 280_000})
    play(real_broker, topic, path)

    assert [message.key() for message in read(real_broker, topic)] == [b"ann", b"cat", b"dan"]
    assert re.search(r"log\.csv line 4: .* too large for topic .*max\.message\.bytes", caplog.text)


def test_a_new_topic_gets_the_partitions_asked_for(real_broker, tmp_path):
    (path := tmp_path / "log.csv").write_text(LOGS["usual names"][0])
    topic = f"{real_broker.topic()}-new"
    options = ProduceOptions(kafka=real_broker.address, topic=topic, partitions=3)
    produce([str(path)], options, ReadSettings())
    assert {message.partition() for message in read(real_broker, topic)} == {0, 1, 2}


def test_a_log_without_users_is_refused_with_the_flag_that_settles_it(broker, tmp_path):
    (path := tmp_path / "log.csv").write_text("who,item,label\na,b,c\n")
    with pytest.raises(InputError, match=r"log\.csv: no user column.*--user-col"):
        play(broker, "unused", path)


def test_an_absent_broker_is_a_failure_that_names_it(cli):
    address = f"127.0.0.1:{free_port()}"
    flags = ["--kafka", address, "--topic", "t", "--kafka-timeout", "1s"]
    done = cli("produce", "-", *flags, input="user,item,label\na,b,c\n", status=1)
    assert f"Kafka at {address} is unavailable" in done.stderr


def test_pauses_follow_the_latest_time_so_far_and_are_bounded():
    pacer, second = Pacer(speed=2), 1_000_000
    times = np.array([NO_TIME, 100 * second, 104 * second, 90 * second, NO_TIME, 105 * second])
    assert pacer.pauses(times).tolist() == [0, 0, 2, 0, 0, 0.5]
    assert pacer.pauses(np.array([106, 10**9]) * second).tolist() == [0.5, LONGEST_PAUSE]


def test_movielens_through_kafka_has_the_scores_of_its_replay(
    real_broker, cli, movielens, tmp_path
):
    kafka = ["--kafka", real_broker.address, "--topic", real_broker.topic(3)]
    flags = ["--items", movielens / "movies.csv", "--label-bins", 4, "--segments", 5]
    cli("produce", movielens / "ratings.csv", *kafka)
    cli("run", *kafka, *flags, "--state", "live", "--until-end")
    cli("replay", movielens / "ratings.csv", *flags, "--state", "replayed")

    live, plain = load_engine(tmp_path / "live"), load_engine(tmp_path / "replayed")
    assert live.events == 100_836
    assert_same_cells(cells(live), cells(plain))
