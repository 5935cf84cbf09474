from datetime import UTC, date, datetime, timedelta, timezone

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamseg.events.batch import NO_TIME
from streamseg.events.values.times import TimeReader
from streamseg_connectors.values import text_of
from tests.support.logs import seeded, utc

MOMENT = utc(2024, 1, 31, 14, 5)


def read(values, time_format=None):
    """Each row's time, or the cause of its rejection."""
    faults = {}
    column = values if isinstance(values, pa.Array) else pa.array(values)
    times = TimeReader(time_format).read(column, faults).tolist()
    return [faults[row].cause if row in faults else time for row, time in enumerate(times)]


@pytest.mark.parametrize(
    "value",
    [
        *(1706709900 * 1000**power for power in range(4)),
        1706709900.0,
        "1706709900",
        " 1706709900000 ",
        "1.7067099E+09",
        "1706709900,0",
        "2024-01-31T14:05:00Z",
        "2024-01-31 14:05",
        "2024-01-31T15:05:00+01:00",
        "2024-01-31 09:05:00.000000000-0500",
        "2024-01-31 14:05:00+00",
        "2024-01-31 14:05:00 UTC",
        "20240131T140500Z",
        "2024/1/31 14:05",
        "31/01/2024 14:05",
        "1/31/2024 2:05:00 PM",
        "31.01.2024 14:05:00",
        "31-Jan-24 14:05",
        "31 January 2024, 14:05",
        "Jan 31, 2024 2:05 pm",
        "Wed, 31 Jan 2024 14:05:00 GMT",
        "31/Jan/2024:15:05:00 +0100",
        datetime(2024, 1, 31, 14, 5),
        datetime(2024, 1, 31, 16, 5, tzinfo=timezone(timedelta(hours=2))),
    ],
)
def test_each_usual_spelling_is_the_same_moment(value):
    assert read([value, None]) == [MOMENT, NO_TIME]


def test_a_date_is_its_midnight_and_an_empty_time_is_none():
    assert read([date(2024, 1, 31)]) == read(["2024-01-31"]) == [utc(2024, 1, 31)]
    assert read(["", "60", " "]) == [NO_TIME, 60_000_000, NO_TIME]


@pytest.mark.parametrize("text", ["01/02/2024", "1.2.2024 10:00", "01-02-2024", "31/01/24"])
def test_day_and_month_are_never_guessed_even_beside_a_telling_row(text):
    assert read(["31/01/2024", text]) == [utc(2024, 1, 31), "ambiguous_time"]


@pytest.mark.parametrize(
    "text",
    ["soon", "2024-02-30", "31/31/2024", "10:30", "2024-01-31 14:05 EST", "1e30", "inf", "0x10"],
)
def test_what_is_no_time_is_rejected(text):
    assert read([text]) == ["bad_time"]


def test_a_format_settles_the_order_and_refuses_what_contradicts_it():
    values = ["01/02/2024 10:00", "01/02/2024", "01/31/2024 10:00", "2024-01-31 14:05", "60"]
    expected = [utc(2024, 2, 1, 10), utc(2024, 2, 1), "bad_time", MOMENT, 60_000_000]
    assert read(values, "%d/%m/%Y %H:%M") == expected
    assert read(["2024-02-01", "2024-01-31"], "%Y-%d-%m") == [utc(2024, 1, 2), "bad_time"]
    assert read([20240131, 20241331], "%Y%m%d") == [utc(2024, 1, 31), "bad_time"]


def test_a_unit_settles_what_a_number_counts():
    assert read([60], "ms") == [60_000]
    assert read(["45322.5"], "excel") == [utc(2024, 1, 31, 12)]
    assert read([2**62, 1], "s") == ["bad_time", 1_000_000]


def test_a_typed_time_out_of_range_costs_only_its_row():
    column = pa.array([2**60, 1706709900], pa.timestamp("s", "Asia/Tokyo"))
    assert read(column) == ["bad_time", MOMENT]


@seeded()
@given(
    st.datetimes(datetime(1970, 1, 1), datetime(2068, 1, 1)),
    st.sampled_from(["%Y-%m-%d", "%Y/%m/%d", "%d %b %Y", "%B %d, %Y", "%d-%b-%y", "%a, %d %b %Y"]),
    st.sampled_from(["", " %H:%M", " %H:%M:%S", " %I:%M:%S %p", " %H:%M:%S.%f%z", " %H:%M %z"]),
    st.integers(-720, 720),
)
def test_spellings_are_read_as_strptime_reads_them(moment, day, clock, offset):
    text = moment.replace(tzinfo=timezone(timedelta(minutes=offset))).strftime(day + clock)
    parsed = datetime.strptime(text, day + clock)
    since = parsed.replace(tzinfo=parsed.tzinfo or UTC) - datetime(1970, 1, 1, tzinfo=UTC)
    assert read([text]) == [since // timedelta(microseconds=1)]


DAY = r"(000[01]|19[67]9|2024|9999)-[01][12]-[023][019]"
CLOCK = r"([T ][012][04](:[056]0(:[056]0(\.[059]{1,10})?)?)?)?"
ZONE = r"(Z| UTC|[-+][012][04](:?[036]0)?)?"
TEXTS = st.one_of(
    st.from_regex(DAY + CLOCK + ZONE, fullmatch=True),
    st.from_regex(r"[-+]?[0-9]{0,21}(\.[0-9]{0,8})?(e[0-9]{1,2})?", fullmatch=True),
    st.integers(0, 10**19).map(str),
)


@seeded(500)
@given(
    st.lists(TEXTS, min_size=1, max_size=3),
    st.sampled_from([None, "ms", "ns", "excel", "%d/%m/%Y"]),
)
def test_a_time_does_not_depend_on_its_neighbours(texts, time_format):
    # A word in the column rules out reading it at once.
    assert read(texts, time_format) == read([*texts, "soon"], time_format)[:-1]


MOMENTS = st.datetimes(timezones=st.sampled_from([None, UTC, timezone(timedelta(hours=-5))]))


@seeded(300)
@given(
    st.integers(0, 19).flatmap(lambda digits: st.integers(10**digits - 2, 10**digits + 2))
    | MOMENTS
    | MOMENTS.map(datetime.isoformat)
    | st.sampled_from([None, True, 1.5, "20240131", "2024-02-30", "0000-00-00", "NULL"]),
    st.sampled_from([None, "ms", "%d/%m/%Y"]),
)
def test_the_short_ways_for_one_value_agree_with_its_text(value, time_format):
    reader = TimeReader(time_format)
    assert reader.time_of_value(value) == reader.time_of(text_of(value) or "")
