import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamseg_connectors.json.parser import JsonParser
from streamseg_connectors.json.strict import parse_strictly, schema_of
from streamseg_connectors.limits import MAX_DEPTH, MAX_ROW_BYTES
from tests.support.logs import seeded

RECORD = {"a": "x", "n": 1, "f": 0.5, "o": {"b": True, "e": {}}, "l": [{"p": 1.5}], "d.e": None}
GOOD = json.dumps(RECORD).encode()


def nested(levels):
    return b'{"a":' * levels + b"1" + b"}" * levels


def parse_among_good(documents):
    """Parse by a parser that has learnt the types, and so tries Arrow first."""
    parser = JsonParser()
    parser.parse([GOOD] * 100, str)
    return parser.parse([*[GOOD] * 100, *documents], str)


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        (b'{"a": "x"', "bad_json"),
        (b"", "bad_json"),
        (b'{"f": NaN}', "bad_json"),
        (b'{"l": [{"p": Infinity}]}', "bad_json"),
        (b'{"f": 1e999}', "bad_json"),
        (b'{"a": "x"}{"a": "y"}', "bad_json"),
        (b'{"a": "x"}\0}', "bad_json"),
        (b'{"a": "\\udc00"}', "bad_json"),
        (b'{"a": "\xff"}', "not_utf8"),
        (b"[1]", "not_an_object"),
        (b"null", "not_an_object"),
        (nested(MAX_DEPTH + 1), "too_deep"),
        (nested(100_000), "too_deep"),
        (b'{"l":' + b"[" * 100 + b"]" * 100 + b"}", "too_deep"),
        (b'{"d.e":' + b"[" * 300_000 + b"]" * 300_000 + b"}", "too_deep"),
        (b'{"a": "' + b"x" * MAX_ROW_BYTES + b'"}', "too_long"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_a_bad_document_has_its_cause_and_costs_no_other(document, cause):
    rows = parse_among_good([document])
    assert {row: fault.cause for row, fault in rows.faults.items()} == {100: cause}
    assert rows.table["a"].to_pylist() == ["x"] * 100 + [None]


def test_documents_that_would_be_valid_if_joined_are_each_bad():
    rows = parse_among_good([b'{"a": "x"} {"a": "y"}', b'{"o":', b'{"b": true}}'])
    assert set(rows.faults) == {100, 101, 102}


@pytest.mark.parametrize(
    "document", [b'{\n  "a": "y"\n}\n', b'\xef\xbb\xbf{"a": "y"}', b'{"a": "x", "a": "y"}']
)
def test_an_unusual_but_good_document_is_read(document):
    rows = parse_among_good([document])
    assert (rows.faults, rows.table["a"][100].as_py()) == ({}, "y")


def test_the_deepest_allowed_document_is_read():
    assert parse_among_good([nested(MAX_DEPTH)]).faults == {}


def test_a_long_integer_among_floats_keeps_its_digits():
    rows = parse_among_good([b'{"f": 1234567890123456789}'])
    assert rows.table["f"][100].as_py() == "1234567890123456789"


def test_clean_documents_go_through_arrow_even_if_indented_or_lacking_fields():
    documents = [GOOD, json.dumps(RECORD, indent=2).encode() + b"\n", b"{}"]
    columns = parse_strictly(documents, schema_of([RECORD]))
    assert columns["o.b"].to_pylist() == [True, True, None]


def test_fields_that_are_not_wanted_make_no_columns():
    documents = [json.dumps({"a": 1, f"key{n}": {f"key{n}": 1}}).encode() for n in range(5000)]
    assert JsonParser("a".__eq__).parse(documents, str).table.column_names == ["a"]


@seeded(300)
@given(
    st.integers(0, len(GOOD)), st.integers(0, 3), st.text('{}[]",:\\ \n01.e-Nau\x01', max_size=3)
)
def test_a_damaged_document_is_judged_alike_alone_and_in_a_batch(start, length, text):
    document = GOOD[:start] + text.encode() + GOOD[start + length :]
    alone = JsonParser().parse([document], str).faults.get(0)
    assert parse_among_good([document]).faults == ({100: alone} if alone else {})
