"""Messages with a list of items, in every form that they can take."""

import json
from collections import Counter
from pathlib import Path

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamseg.errors import InputError
from streamseg.events.objects import check_frame
from streamseg.events.validator import Validator
from streamseg.settings import Settings
from streamseg_connectors.limits import MAX_ELEMENTS
from tests.support.logs import check, events_in, lines, logs_of, read, seeded, triples, write

SHOE = {"product_id": "p1", "name": "Shoe", "category": "Shoes"}
SOCK = {"product_id": "p2", "name": None, "category": None}
VIEW = {"userId": "ann", "event": "view", "name": "Shoe page", "properties": SHOE}
ORDER = {
    "userId": "bob",
    "event": "order",
    "name": "Order 7",
    "properties": {"category": "Sale", "products": [SHOE, SOCK]},
}
EVENTS = [
    ("ann", "p1", "view", None, ["Shoes"]),
    ("bob", "p1", "order", None, ["Shoes"]),
    ("bob", "p2", "order", None, ["Sale"]),
]


def order(*items, **fields):
    return {"user": "u", "label": "buy", "items": list(items), **fields}


@pytest.mark.parametrize("times", [1, 5000], ids=["one by one", "through Arrow"])
def test_each_element_is_an_event_with_its_own_fields_or_those_around_it(tmp_path, times):
    assert read(write(tmp_path, lines([VIEW, ORDER] * times), "log.jsonl")) == EVENTS * times


def test_parquet_gives_the_same_events(tmp_path):
    pq.write_table(pa.Table.from_pylist([VIEW, ORDER] * 2), tmp_path / "log", row_group_size=3)
    assert read(tmp_path / "log") == EVENTS * 2


@pytest.mark.parametrize(
    "convert",
    [
        lambda table: pa.concat_tables([table, table])[2:],
        lambda table: pa.concat_tables([table[:1], table[1:]]),
        lambda table: table.to_pandas(),
        lambda table: table.to_pylist(),
        pl.from_arrow,
    ],
)
def test_frames_give_the_same_events(convert):
    batch = check_frame(Validator(Settings()), convert(pa.Table.from_pylist([VIEW, ORDER])))
    assert events_in(batch) == EVENTS


def test_an_orders_name_is_no_products_title():
    assert check([VIEW, ORDER]).batch.title.to_pylist() == ["Shoe page", "Shoe", None]


@pytest.mark.parametrize(
    "path", ["basket.lines.code", "basket.lines[].code", "basket.lines[*].code"]
)
def test_a_flag_names_any_list_and_other_flags_look_in_its_elements_first(path):
    elements = [{"code": 1, "verdict": "kept"}, {"code": 2}]
    message = {"user": "u", "verdict": "far", "basket": {"verdict": "near", "lines": elements}}
    events = events_in(check([message], item_col=path, label_col="verdict").batch)
    assert [event[1:3] for event in events] == [("1", "kept"), ("2", "near")]


@pytest.mark.parametrize(
    ("message", "flag", "items"),
    [
        ({"item": ["a", 2]}, None, ["a", "2"]),
        ({"basket": ["a", "b"]}, "basket", ["a", "b"]),
        ({"basket": [{"sku": "a"}]}, "basket", ["a"]),
        ({"items": [{"sku": "a", "code": "b"}]}, "code", ["b"]),
        ({"products": [{"id": 1}, {"id": 2, "sku": "b"}]}, None, ["1", "b"]),
        ({"line_items": [{"id": 1, "product_id": 5}, {"id": 2}]}, None, ["5"]),
        ({"item": "seen", "items": [{"sku": "suggested"}]}, None, ["seen"]),
        ({"items": [{"sku": "a"}], "products": [{"sku": "b"}]}, None, ["a"]),
        ({"items": [], "products": [{"sku": "b"}]}, None, ["b"]),
        ({"a": [{"b": [{"c": 1}, {"c": 2}]}, {"b": [{"c": 3}]}]}, "a.b.c", ["1", "2", "3"]),
    ],
)
def test_the_items_of_a_message(message, flag, items):
    checked = check([{"user": "u"} | message], item_col=flag)
    assert checked.batch.item.to_pylist() == items


def test_a_sessions_events_bring_their_own_label_and_time():
    events = [
        {"aid": 5, "ts": 1659304800025, "type": "clicks"},
        {"aid": 6, "ts": 1659304900000, "type": "carts"},
    ]
    batch = check(
        [{"session": 0, "events": events}], user_col="session", item_col="events.aid"
    ).batch
    assert events_in(batch) == [
        ("0", "5", "clicks", 1659304800025000, []),
        ("0", "6", "carts", 1659304900000000, []),
    ]


def test_a_products_type_is_not_taken_for_the_events_label():
    assert events_in(check([order({"sku": "a", "type": "simple"})]).batch)[0][2] == "buy"


def test_a_path_through_another_list_gives_categories():
    message = {"user": "u", "item": "i", "tags": [{"name": "a"}, {"name": "b"}]}
    assert events_in(check([message], category_col="tags.name").batch)[0][4] == ["a", "b"]


def test_a_bad_element_is_named_and_costs_no_other():
    checked = check([order(), order({"sku": "a"}, 7, {"sku": "(not set)"}, {"sku": "b"})])
    assert (checked.batch.item.to_pylist(), checked.origins.tolist()) == (["a", "b"], [1, 1])
    assert [(one.row, one.cause, one.message[:9]) for one in checked.rejects] == [
        (0, "no_item", "no item i"),
        (1, "no_item", "items[1]:"),
        (1, "no_item", "items[2]:"),
    ]


@pytest.mark.parametrize(
    ("message", "flag", "cause"),
    [
        (order(*[{"sku": 1}] * (MAX_ELEMENTS + 1)), None, "too_many_elements"),
        (order(*[{"sku": [1] * 101}] * 100), "items.sku", "too_many_elements"),
        (order(*[{"sku": 1}] * 100, description="x" * 100_000), None, "too_long"),
    ],
)
def test_a_message_beyond_a_limit_is_one_reject(message, flag, cause):
    full = order(*[{"sku": 1}] * MAX_ELEMENTS)
    checked = check([full, message, order({"sku": 2})], item_col=flag)
    assert [(one.row, one.cause) for one in checked.rejects] == [(1, cause)]
    assert len(checked.batch) == MAX_ELEMENTS + 1


def test_an_unusual_list_is_shown_among_the_fields(tmp_path):
    path = write(tmp_path, lines([{"user": 1, "basket": [{"code": 2}]}]), "log.jsonl")
    with pytest.raises(InputError, match=r'"basket\[\].code". Name it with --item-col'):
        read(path)
    assert triples(path, item_col="basket[].code") == [("1", "2", "chosen")]


def test_ids_that_differ_in_the_last_of_many_digits_stay_apart(tmp_path):
    orders = [
        {
            "id": 1,
            "customer": {"id": 2**53 + last},
            "line_items": [{"id": 1, "product_id": 2**53 + last}],
        }
        for last in (1, 0)
    ]
    logs = logs_of(write(tmp_path, lines(orders * 5000), "orders.jsonl"))
    pairs = {event[:2] for batch in logs for event in events_in(batch)}
    assert pairs == {(str(2**53 + last),) * 2 for last in (1, 0)}


@pytest.mark.parametrize(
    ("name", "settings", "events", "skipped", "rejected"),
    [
        (
            "track",
            {"anonymous_col": "anonymousId", "where": "event=Product Viewed,Order Completed"},
            {"dev-1": 1, "u1": 2, "dev-2": 1},
            3,
            0,
        ),
        ("ga4", {"where": "event_name=view_item,purchase"}, {"11.22": 3, "33.44": 1}, 1, 1),
        ("order_webhooks", {}, {"9007199254740993": 2, "9007199254740992": 1}, 0, 0),
    ],
)
def test_a_trackers_export_needs_no_column_flags(name, settings, events, skipped, rejected):
    logs = logs_of(Path(__file__).parent / "shops" / f"{name}.jsonl", **settings)
    assert Counter(user for batch in logs for user in batch.user.to_pylist()) == events
    assert (logs.skipped, logs.rejected) == (skipped, rejected)


VALUES = st.sampled_from(["a", "b", "", None, 7, 1.5, ["c"], [], {"x": 1}])
ELEMENTS = st.dictionaries(st.sampled_from(["sku", "id", "category", "label"]), VALUES) | VALUES
MESSAGES = st.fixed_dictionaries(
    {"user": st.just("u"), "label": st.just("buy")},
    optional={
        "item": VALUES,
        "category": VALUES,
        "items": st.lists(ELEMENTS, max_size=3) | VALUES,
        "products": st.lists(ELEMENTS, max_size=2),
    },
)


@seeded(150)
@given(st.lists(MESSAGES, min_size=1, max_size=4))
def test_a_message_gives_the_same_alone_and_among_others(messages):
    def outcome(checked):
        return events_in(checked.batch), [reject.cause for reject in checked.rejects]

    alone = [outcome(check([message], by="labels")) for message in messages]
    expected = tuple(
        [one for part in parts for one in part] * 64 for parts in zip(*alone, strict=True)
    )
    assert outcome(check(messages * 64, by="labels", twice=True)) == expected, json.dumps(messages)
