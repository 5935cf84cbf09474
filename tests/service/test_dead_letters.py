"""Dead letters keep what it takes to send them again."""

import base64

from tests.support.service import read, send
from tests.support.streams import dead_letters

HEADERS = [("schema", b"\x01\xff"), ("trace", b"a"), ("trace", b"b"), ("empty", None)]


def test_a_topic_gets_the_original_headers_and_only_the_latest_facts(broker, consume, tmp_path):
    topic, first, second = (broker.topic() for _ in range(3))
    send(broker, topic, [(b"key", b"bad")], headers=HEADERS)
    consume(broker, topic, dead_letter_topic=first)
    consume(broker, first, dead_letter_topic=second, state=str(tmp_path / "again"))

    (letter,) = read(broker, second)
    assert letter.headers()[:4] == HEADERS
    assert [value for name, value in letter.headers() if name == "streamseg.topic"] == [
        first.encode()
    ]


def test_those_for_a_topic_that_was_deleted_go_to_the_state(real_broker, launch, tmp_path):
    topic, dead = real_broker.topic(), real_broker.topic()
    haste = ["--kafka-option", "topic.metadata.propagation.max.ms=100"]
    service = launch(
        real_broker, topic, "--dead-letter-topic", dead, "--checkpoint-every", "200ms", *haste
    )
    service.said("Reading")
    real_broker.delete(dead)
    send(real_broker, topic, [(None, b"bad")])
    service.until(lambda: dead_letters(tmp_path / "state"))
    assert "dead letters go to the state's folder" in service.stop()


def test_the_file_lists_the_headers_and_leaves_out_one_that_is_too_large(broker, consume, tmp_path):
    topic = broker.topic()
    send(broker, topic, [(None, b"bad")], headers=[("huge", b"x" * 300_000), *HEADERS])
    consume(broker, topic)

    (letter,) = dead_letters(tmp_path / "state")
    assert letter["headers"] == [
        {"key": "schema", "value_base64": base64.b64encode(b"\x01\xff").decode()},
        {"key": "trace", "value": "a"},
        {"key": "trace", "value": "b"},
        {"key": "empty", "value": None},
    ]
