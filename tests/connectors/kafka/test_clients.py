"""What bounds a reader's memory, and what a writer chooses by default."""

import json

import pytest

from streamseg_connectors.kafka.admin import Partition
from streamseg_connectors.kafka.connection import Connection
from streamseg_connectors.kafka.reader import BATCH_BYTES, Cursor, FetchSize, Position, Reader
from streamseg_connectors.kafka.writer import default_compression
from tests.support.broker import wait_for
from tests.support.service import send


def read_all(reader, cursor, end, between=lambda: None):
    batches = []

    def is_read():
        batches.extend(reader.poll().values())
        between()
        return cursor.position.offset == end

    reader.follow([cursor])
    wait_for(is_read)
    return batches


def test_batches_of_large_messages_are_bounded_by_bytes(real_broker):
    topic = real_broker.topic()
    send(real_broker, topic, [(None, b"x" * 100_000)] * 300)
    with Reader(Connection(real_broker.address), topic) as reader:
        batches = read_all(reader, Cursor(Partition(topic, 0), Position(0)), 300)
    assert sum(map(len, batches)) == 300
    assert max(sum(map(len, batch)) for batch in batches) <= 2 * BATCH_BYTES


def test_a_change_of_fetch_size_neither_skips_nor_repeats(real_broker):
    topic, sizes = real_broker.topic(), [1 << 16, 1 << 20]
    send(real_broker, topic, [(None, b"x")] * 20_000)
    with Reader(Connection(real_broker.address), topic) as reader:
        cursor = Cursor(Partition(topic, 0), Position(0))

        def resize():
            if sizes and cursor.position.offset > 100 * (2 - len(sizes)):
                reader._fetch_size.wanted = sizes.pop()

        batches = read_all(reader, cursor, 20_000, resize)
    assert not sizes
    assert [message.offset() for batch in batches for message in batch] == list(range(20_000))


def after(size, *, received, messages, each, is_full=False):
    size.start()
    size.polled(is_full=is_full)
    totals = {"rx_bytes": received, "rxmsgs": messages, "rxmsg_bytes": messages * each}
    size.observe(json.dumps(totals))
    return size.wanted


def test_fetches_grow_only_for_a_waiting_reader_and_shrink_for_what_compresses_well():
    size = FetchSize()
    plain = {"received": 10_000_000, "messages": 100_000, "each": 100}
    assert after(size, received=100_000, messages=10, each=100) == FetchSize.SMALLEST
    assert after(size, **plain, is_full=True) == FetchSize.SMALLEST
    assert after(size, **plain) == FetchSize.LARGEST
    wanted = after(size, received=1_000_000, messages=10_000, each=100_000, is_full=True)
    assert wanted * 1000 == pytest.approx(FetchSize.DECOMPRESSED, rel=0.01)


def test_fetches_also_grow_where_a_distant_broker_keeps_the_reader_slow():
    size = FetchSize()
    for look in range(1, 20):
        size.polled(is_full=False)
        totals = {"rx_bytes": look * 80_000, "rxmsgs": look * 40, "rxmsg_bytes": look * 80_000}
        size.observe(json.dumps(totals))
    assert size.wanted == FetchSize.LARGEST


@pytest.mark.parametrize(
    ("address", "codec"),
    [
        ("shop.servicebus.windows.net:9093", "none"),
        ("SASL_SSL://Shop.ServiceBus.ChinaCloudApi.cn:9093", "none"),
        ("servicebus:9092,localhost:9092", "lz4"),
    ],
)
def test_event_hubs_gets_no_compression(address, codec):
    assert default_compression(address) == codec
