import io
import json
from datetime import UTC, date, datetime, time
from decimal import Decimal
from uuid import UUID

import fastavro
import pyarrow as pa
import pytest

from streamseg_connectors.values import as_text, text_of
from tests.support.registry import avro, framed, record


def logical(kind, name, **more):
    return {"type": kind, "logicalType": name, **more}


@pytest.fixture
def through(registry, decode):
    """A value of a type, written as ``written_as`` if that differs, and read back."""

    def run(kind, value, written_as=None):
        body = avro(record("Event", x=written_as or kind), {"x": value})
        return decode(framed(registry.add(record("Event", x=kind)), body))["x"]

    return run


PRICE = logical("bytes", "decimal", precision=38, scale=2)


@pytest.mark.parametrize(
    ("kind", "arrow", "value"),
    [
        *(("float", pa.float32(), value) for value in (4.1, 4.0, 1e-7, 123456789.0, float("nan"))),
        (["null", {"type": "float"}], pa.float32(), 0.3),
        ("double", pa.float64(), 17850.0),
        *((PRICE, pa.decimal128(38, 2), Decimal(v)) for v in ("17850.00", "4.50", "-0.05", "0.00")),
        (PRICE, pa.decimal128(38, 2), Decimal("1" * 35 + ".10")),
        (PRICE | {"type": "fixed", "name": "F", "size": 16}, pa.decimal128(38, 2), Decimal("1.20")),
    ],
)
def test_a_number_has_the_text_that_it_has_in_parquet(through, kind, arrow, value):
    assert text_of(through(kind, value)) == as_text(pa.array([value], arrow))[0].as_py()


def test_floats_are_short_inside_arrays_and_maps(through):
    kind = {"type": "array", "items": record("Line", by={"type": "map", "values": "float"})}
    assert through(kind, [{"by": {"a": 4.1}}]) == [{"by": {"a": 4.1}}]


MOMENT = datetime(2024, 1, 31, 14, 5, 6, 7000, UTC)


@pytest.mark.parametrize(
    ("kind", "value", "text"),
    [
        (logical("long", "timestamp-millis"), MOMENT, MOMENT.isoformat()),
        (logical("long", "timestamp-micros"), MOMENT, MOMENT.isoformat()),
        (logical("long", "timestamp-nanos"), 1_000, "1970-01-01T00:00:00.000001+00:00"),
        (logical("long", "local-timestamp-millis"), 1_000, "1970-01-01T00:00:01"),
        (logical("int", "date"), date(2024, 1, 31), "2024-01-31"),
        (logical("int", "time-millis"), time(14, 5), "14:05:00"),
        (logical("string", "uuid"), str(UUID(int=255)).upper(), str(UUID(int=255))),
        (logical("long", "unheard-of"), 5, 5),
    ],
)
def test_logical_types_are_spelt_out(through, kind, value, text):
    assert through(kind, value) == text


@pytest.mark.parametrize(
    ("kind", "written_as", "value", "text"),
    [
        (logical("long", "timestamp-millis"), "long", 2**63 - 1, f"{2**63 - 1} (out of range)"),
        (logical("int", "date"), "int", -(2**31), f"{-(2**31)} (out of range)"),
        (logical("long", "time-micros"), "long", -1, "-1 (out of range)"),
        (logical("string", "uuid"), "string", "", ""),
        (logical("bytes", "decimal", precision=1, scale=2), "bytes", b"", "0"),
        (PRICE, "bytes", b"\1" * 5000, None),
        ("string", "bytes", b"caf\xe9", "caf\\xe9"),
    ],
)
def test_a_value_outside_its_type_does_not_cost_the_message(through, kind, written_as, value, text):
    assert through(kind, value, written_as) == text


def test_invalid_defaults_are_ignored(registry, decode):
    label = {"type": "enum", "name": "Label", "symbols": ["buy"]}
    schema = record("Event", user="string", label=label, at=["long", "null"])
    body = avro(schema, {"user": "ann", "label": "buy", "at": None})
    broken = json.loads(json.dumps(schema))
    for field, default in zip(broken["fields"], (None, 3, "now"), strict=True):
        field["default"] = default
    broken["fields"][1]["type"]["default"] = "no such symbol"
    assert decode(framed(registry.add(broken), body))["user"] == "ann"


def test_each_type_in_a_union_of_references_is_read_with_its_name(registry, decode):
    def refer(schema, **more):
        return {"name": schema["name"], "subject": f"s{registry.add(schema, **more)}", "version": 1}

    user = record("shop.User", id="long")
    types = [record(f"shop.{name}", user="shop.User") for name in ("Viewed", "Bought")]
    shared = [refer(user)]
    references = [refer(schema, references=shared) for schema in types]
    union = registry.add(["null", "shop.Viewed", "shop.Bought"], references=references)
    alone = registry.add("shop.Bought", references=references)
    body, event = avro(user, {"id": 7}), {"user": {"id": 7}}
    assert decode(framed(union, avro("long", 1) + body)) == event | {"record_name": "Viewed"}
    assert decode(framed(union, avro("long", 2) + body)) == event | {"record_name": "Bought"}
    assert decode(framed(alone, body)) == event | {"record_name": "Bought"}
    assert decode(framed(union, avro("long", 3) + body)) == "bad_avro"


def test_other_users_of_fastavro_keep_its_own_readers(through):
    through(PRICE, Decimal("1.50"))
    body = io.BytesIO(avro(PRICE, Decimal("1.50")))
    assert fastavro.schemaless_reader(body, PRICE, None) == Decimal("1.50")
