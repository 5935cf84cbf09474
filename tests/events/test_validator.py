"""Messages, dicts and frames."""

import json
from datetime import datetime
from decimal import Decimal
from itertools import pairwise

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamseg.errors import InputError
from streamseg.events.objects import Many, RecordValidator, check_frame
from streamseg.events.validator import Validator
from streamseg.events.values.ids import id_text
from streamseg.settings import Settings
from streamseg_connectors.json.parser import JsonParser
from tests.support.logs import events_in, seeded

EVENT = {"user": "u", "item": "i", "label": "buy"}
LABELLED = Settings(by="labels")


def fates(batches, validator=None, **fallbacks):
    """What becomes of each message: its event, or the cause of its rejection."""
    validator = validator or Validator(LABELLED)
    parser, found = JsonParser(validator.columns.wants), []
    for records in batches:
        rows = parser.parse([json.dumps(record).encode() for record in records], str)
        checked = validator.check(rows, **fallbacks)
        batch, rejects = checked.batch, checked.rejects
        assert len(batch) + len(rejects) == len(records)
        events, causes = iter(events_in(batch)), {reject.row: reject.cause for reject in rejects}
        found += [causes.get(row) or next(events) for row in range(len(records))]
    return found


TEXTS = ["a", " A", "", "7", "1.0E+19", "a|b", "2024-01-31", "1,234", "é" * 1100]
NUMBERS = [7, 7.0, 0.5, -1, 2**70, 1e19, float("nan"), 1700000000, 1700000000000]
VALUES = st.sampled_from([*TEXTS, *NUMBERS, True, None, ["a"], [], [1.0], {"id": 7}, {}])
FIELDS = ["userId", "event", "category", "genres", "time", "ts", "title", "other"]
RECORDS = st.builds(
    lambda odd, dropped: {key: value for key, value in (EVENT | odd).items() if key != dropped},
    st.dictionaries(st.sampled_from([*EVENT, *FIELDS]), VALUES, max_size=3),
    st.sampled_from([*EVENT, *FIELDS]),
)


@seeded(300)
@given(st.lists(RECORDS, min_size=1, max_size=5), st.sampled_from([None, "4"]))
def test_a_message_has_the_same_fate_alone_and_in_any_batch(records, bins):
    alone = [
        fates([[record]], Validator(Settings(by="labels", label_bins=bins)))[0]
        for record in records
    ]
    # The second large batch goes through Arrow, if its types allow.
    together = fates(
        [records * 70, records * 70, records], Validator(Settings(by="labels", label_bins=bins))
    )
    assert together == alone * 141


@seeded(300)
@given(st.lists(RECORDS, min_size=1, max_size=6))
def test_the_quick_check_of_one_event_gives_what_the_full_check_does_or_nothing(records):
    quick = RecordValidator(Validator(LABELLED))
    for record in [EVENT | {"category": "a"}, *records, *records]:
        values = quick.values(record)
        try:
            batch = quick.check(record)
        except InputError:
            assert values is None
            continue
        assert quick.user_of(record) == batch.user[0].as_py()
        if values:
            twin = quick.batch_of([values])
            assert events_in(twin) == events_in(batch)
            assert values[5] == (batch.title and batch.title[0].as_py())


def test_a_usual_event_needs_the_full_check_only_once():
    quick = RecordValidator(Validator(Settings()))
    event = EVENT | {"user": 7, "genres": ["a", "b"], "ts": "1970-01-01 00:00:01", "name": " Cup"}
    quick.check(event)
    assert quick.values(event) == ("7", "i", "buy", ("a", "b"), 10**6, "Cup")


def test_a_stray_message_does_not_fix_the_wrong_fields():
    stray = {"uid": "x", "product": "y", "action": "z"}
    both = stray | EVENT
    assert [fate[:3] for fate in fates([[stray], [both]])] == [("x", "y", "z"), ("u", "i", "buy")]


def test_positions_remembered_from_a_table_give_way_to_names_in_json():
    validator = Validator(Settings(user_col="2", item_col="1", label_col="3", time_col="4"))
    numbered = {"1": "i", "2": "u", "3": "buy"}
    assert fates([[EVENT, numbered]], validator) == [("u", "i", "buy", None, [])] * 2


def test_key_and_timestamp_serve_only_where_the_event_has_none():
    records = [EVENT | {"time": 1}, {"item": "i", "label": "buy"}, EVENT | {"user": " "}]
    found = fates([records], user=pa.array(["k", "k", None]), time=pa.array([5, 5, None]))
    assert found == [("u", "i", "buy", 10**6, []), ("k", "i", "buy", 5, []), "no_user"]


@pytest.mark.parametrize("cuts", [(0, 8), (0, 1, 2, 8), (0, 3, 8)])
def test_labels_beyond_the_limit_are_rejected_in_order_of_arrival(cuts):
    validator = Validator(Settings(), labels=map(str, range(62)))
    records = [EVENT | {"label": label} for label in ["bad", "a", "0", "b", "c", "a", "d", "b"]]
    records[0]["user"] = None
    found = fates([records[start:stop] for start, stop in pairwise(cuts)], validator)
    full = "too_many_labels"
    labels = [fate if isinstance(fate, str) else fate[2] for fate in found]
    assert labels == ["no_user", "a", "0", "b", full, "a", full, "b"]


@pytest.mark.parametrize(
    "value", [42, 42.0, " 42", np.int8(42), np.float32(42), Decimal("42.0"), b"42"]
)
def test_one_id_has_one_text(value):
    assert id_text(value) == "42"
    assert check_frame(Validator(LABELLED), [EVENT | {"user": value}]).user[0].as_py() == "42"


COLUMNS = {
    "user": [17850.0, 7.0],
    "item": ["007", "x"],
    "label": [True, False],
    "time": [datetime(1970, 1, 1, 0, 1), None],
    "category": [["a", "b"], []],
}


@pytest.mark.parametrize(
    "frame",
    [
        pa.table(COLUMNS),
        pa.record_batch(COLUMNS),
        pa.concat_tables([pa.table(COLUMNS)] * 2).slice(1, 2).take([1, 0]),
        pd.DataFrame(COLUMNS),
        pd.DataFrame(COLUMNS).astype({"item": "category", "user": "Int64"}).set_index("user"),
        pd.DataFrame(COLUMNS | {"user": [17850, "7"], "other": [object(), 1]}),
        pl.DataFrame(COLUMNS),
        pl.DataFrame(COLUMNS).with_columns(pl.col("item").cast(pl.Categorical)),
    ],
)
def test_every_kind_of_frame_gives_the_same_events(frame):
    assert events_in(check_frame(Validator(LABELLED), frame)) == [
        ("17850", "007", "true", 60_000_000, ["a", "b"]),
        ("7", "x", "false", None, []),
    ]


def test_an_empty_frame_has_no_events():
    for frame in pa.table(COLUMNS).slice(0, 0), pd.DataFrame(columns=list(COLUMNS)):
        assert events_in(check_frame(Validator(LABELLED), frame)) == []


def test_a_frame_with_a_bad_row_raises_and_leaves_no_trace():
    validator = Validator(LABELLED)
    with pytest.raises(InputError, match='row 1: no value in column "user"'):
        check_frame(validator, pd.DataFrame(COLUMNS | {"user": [1, None]}))
    assert validator.vocabulary.labels == set()
    with pytest.raises(InputError, match="a dict is not"):
        check_frame(validator, EVENT)


def chunks(*arrays):
    return pa.chunked_array(arrays)


def small_dictionary(names):
    return pa.DictionaryArray.from_arrays(pa.array(range(len(names)), pa.int8()), pa.array(names))


@pytest.mark.parametrize("kind", [pa.list_view, pa.large_list_view, pa.large_list])
def test_categories_may_be_any_kind_of_list(kind):
    lists = pa.array([["x"], ["a", "b"], None, ["c"]], kind(pa.string()))
    frame = pa.table(
        {"user": ["u"] * 3, "item": ["i"] * 3, "category": chunks(lists[1:3], lists[3:])}
    )
    assert [event[4] for event in events_in(check_frame(Validator(Settings()), frame))] == [
        ["a", "b"],
        [],
        ["c"],
    ]


@pytest.mark.parametrize("last", ["u199", None], ids=["too many for the indices", "with a null"])
def test_dictionaries_that_cannot_be_unified_are_read(last):
    names = [*(f"u{number}" for number in range(199)), last]
    column = chunks(small_dictionary(names[:100]), small_dictionary(names[100:]))
    frame = pa.table({"user": ["u"] * 200, "item": ["i"] * 200, "title": column})
    assert check_frame(Validator(Settings()), frame).title.to_pylist() == names


def test_a_slice_from_beyond_two_gibibytes_of_text_is_read():
    far = 2**31 + 8
    data = np.zeros(far + 4, np.uint8)  # Pages that are never touched take no memory.
    data[far:] = list(b"u1u2")
    buffers = [None, pa.py_buffer(np.array([0, far, far + 2, far + 4])), pa.py_buffer(data)]
    users = pa.Array.from_buffers(pa.large_string(), 3, buffers)[1:]
    batches = Many(pa.table({"user": users, "item": [1, 2]})).check(
        Validator(Settings()), strict=True
    )
    assert [user for batch in batches for user in batch.user.to_pylist()] == ["u1", "u2"]


@pytest.mark.parametrize(
    ("numbers", "event"),
    [((0, 1, 2), "abc"), ((2, 1, 0), "cba"), ((1, 2, 3), "abc"), ((3, 2, 1), "cba")],
)
def test_numbers_are_all_names_if_one_is_zero_and_else_all_positions(numbers, event, caplog):
    settings = Settings.parse(
        dict(zip(["user_col", "item_col", "label_col"], numbers, strict=True))
    )
    batch = check_frame(Validator(settings), pd.DataFrame([list("abc")]))
    assert events_in(batch)[0][:3] == tuple(event)
    assert ("is read as a position" in caplog.text) == (0 not in numbers)
