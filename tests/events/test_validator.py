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
from streamseg.events.objects import RecordValidator, check_frame, check_records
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
FIELDS = ["userId", "event", "category", "genres", "time", "ts", "other"]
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
def test_the_screen_admits_exactly_the_events_that_the_checker_accepts(records):
    validator = Validator(LABELLED)
    screen, admitted, expected = RecordValidator(validator), [], []
    for record in [EVENT | {"category": "a"}, *records]:
        try:
            expected += events_in(check_records(Validator(LABELLED), [record]))
        except InputError:
            with pytest.raises(InputError):
                screen.admit(record)
        else:
            admitted.append(screen.admit(record))
            assert screen.user_of(record) == expected[-1][0]
    assert events_in(check_records(validator, admitted)) == expected


def test_an_admitted_event_is_a_copy():
    screen = RecordValidator(Validator(LABELLED))
    for _ in range(2):
        event = dict(EVENT)
        copy = screen.admit(event)
        event["user"] = "other"
        assert copy == EVENT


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
    assert check_records(Validator(LABELLED), [EVENT | {"user": value}]).user[0].as_py() == "42"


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
    with pytest.raises(InputError, match="a list is not"):
        check_frame(validator, [EVENT])
