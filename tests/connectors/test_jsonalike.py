import json
import random

import orjson
import pyarrow as pa
import pytest

from streamseg_connectors.json.alike import read_alike
from streamseg_connectors.json.parser import JsonParser

SCHEMA = pa.schema({"rating": pa.float64(), "user": pa.string(), "time": pa.int64()})
GOOD = [
    {"user": "", "time": 0, "rating": 4},
    {"user": "é:{1},'", "time": -17, "rating": 0.25},
    {"user": "2024-01-01T00:00:00", "time": 2**62, "rating": -10.5},
]


def read(documents):
    return read_alike(b"\n".join([*documents, b""]), documents[0], len(documents), SCHEMA)


def encoded(**options):
    return [json.dumps(record, ensure_ascii=False, **options).encode() for record in GOOD]


@pytest.mark.parametrize("style", [{}, {"separators": (",", ":")}, {"indent": 2}], ids=str)
def test_alike_objects_are_read_in_any_style(style):
    table = read(encoded(**style))
    assert table.schema == SCHEMA
    assert table.to_pylist() == GOOD


@pytest.mark.parametrize(
    "document",
    [
        b'{"user": "a", "user": "b"}',
        b'{"user": "a", "user": null}',
        b'{"user": "a", "user" : null}',
        b'{"user" : null, "user": "a"}',
        b'{"user": {"user": "a"}}',
        b'{"user": 7}',
        b'{"time": "7"}',
        b'{"rating": 1e3}',
        b'{"rating": 1.5E3}',
        b'{"time": 99999999999999999999}',
        b'{"other": "a"}',
        b"{}",
    ],
)
def test_what_needs_a_real_parser_is_left_to_one(document):
    assert read([document, document]) is None


def test_damaged_objects_are_refused_or_read_as_a_real_parser_reads_them():
    rng, accepted = random.Random(0), 0
    for _ in range(20_000):
        documents, row = encoded(), rng.randrange(3)
        document = bytearray(documents[row])
        for _ in range(rng.randint(1, 2)):
            at = rng.randrange(1, len(document) - 1)
            document[at : at + rng.randint(0, 2)] = rng.choices(
                b'"\\\n\t 019.-+e,:{}a', k=rng.randint(0, 2)
            )
        documents[row] = bytes(document)
        if (table := read(documents)) is not None and document.decode(
            errors="ignore"
        ).encode() == document:
            accepted += 1
            assert table.to_pylist() == [orjson.loads(document) for document in documents]
    assert accepted > 500


def test_one_bad_byte_among_many_alike_messages_costs_only_its_own():
    parser, documents = JsonParser(), [b'{"user": "u%d"}' % number for number in range(1000)]
    parser.parse(documents, str)
    assert not parser.parse(documents, str).faults
    documents[7] = b'{"user": "u\xff"}'
    assert list(parser.parse(documents, str).faults) == [7]
