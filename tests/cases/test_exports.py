"""Logs as databases, data frames, statistics packages and APIs write them."""

import json
import pickle
from datetime import date, time

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamseg import Segmenter
from streamseg.errors import InputError
from streamseg.events.catalogue import read_catalogue
from streamseg.events.values.categories import categories_in
from streamseg.events.values.ids import NULLS
from streamseg.settings import Settings
from streamseg_connectors.errors import UnusableInputError
from streamseg_connectors.files import read_rows, sources
from tests.support.logs import events_in, logs_of, read, seeded, triples, utc, write

ROWS = [("ann", "p1", "buy"), ("bob", "p1", "skip"), ("bob", "p2", "buy")]
RECORDS = [dict(zip(("user", "item", "label"), row, strict=True)) for row in ROWS]


@pytest.mark.parametrize("null", sorted(NULLS))
def test_a_null_is_no_user_item_category_or_time(tmp_path, caplog, null):
    rows = [
        f"ann,p1,buy,{null},{null}",
        f" {null},p1,buy,a,",
        f"NA,{null},buy,a,",
        "NA,Nan,buy,NA,9",
    ]
    logs = logs_of(write(tmp_path, "\n".join(["user,item,label,category,time", *rows])))
    assert [event for batch in logs for event in events_in(batch)] == [
        ("ann", "p1", "buy", None, []),
        ("NA", "Nan", "buy", 9_000_000, ["NA"]),
    ]
    assert logs.causes == {"no_user": 1, "no_item": 1}
    assert f'line 3: the user id "{null}" stands for none' in caplog.text


def test_a_null_that_became_text_is_no_user_in_python_either():
    model = Segmenter()
    model.learn_one(RECORDS[0])
    with pytest.raises(InputError, match='"None" stands for none'):
        model.learn_one(RECORDS[0] | {"user": str(None)})
    with pytest.raises(InputError, match='"nan" stands for none'):
        model.learn_many(pd.DataFrame(RECORDS).assign(user=["1", "nan", "2"]))


@pytest.mark.parametrize(
    ("known", "settings"),
    [("2024-03-01 00:00:00", {}), ("1709251200", {}), ("20240301", {"time_format": "%Y%m%d"})],
)
def test_null_times_are_events_without_a_time(tmp_path, known, settings):
    times = [known, "\\N", "NaT", "NULL", "NA", "0000-00-00 00:00:00"]
    path = write(tmp_path, "user,item,label,time\n" + "".join(f"u,i,x,{t}\n" for t in times))
    assert [event[3] for event in read(path, **settings)] == [utc(2024, 3, 1), *[None] * 5]


@pytest.mark.parametrize(
    ("header", "cells", "settings"),
    [
        ("date,time", "2024-03-09,18:00:00", {}),
        ("Time,Date", "6:00 PM,9 Mar 2024", {}),
        ("date,time", "09/03/2024,18:00", {"time_format": "%d/%m/%Y"}),
        ("date,time", "09/03/2024,18:00", {"time_format": "%d/%m/%Y %H:%M", "time_col": "time"}),
        ("date,time", "20240309,18:00:00", {}),
        ("date,time", "20240309,180000", {}),
        ("event_date,event_time", "2024-03-09 00:00:00,19:00:00+01:00", {}),
        ("order_date,order_time", "2024-03-09,18:00", {}),
        ("date,time", "2024-01-01,2024-03-09T18:00:00Z", {}),
    ],
)
def test_a_date_and_a_time_of_day_in_two_columns_are_joined(tmp_path, header, cells, settings):
    path = write(tmp_path, f"user,item,label,{header}\nu,i,x,{cells}\n")
    assert read(path, **settings)[0][3] == utc(2024, 3, 9, 18)


def test_typed_dates_and_times_of_day_are_joined(tmp_path):
    frame = pd.DataFrame(RECORDS).assign(date=date(2024, 3, 9), time=[time(18), time(9), None])
    frame.to_parquet(tmp_path / "log")
    times = [event[3] for event in read(tmp_path / "log")]
    assert times == [utc(2024, 3, 9, hour) for hour in (18, 9, 0)]


def test_recboles_files_are_read(tmp_path):
    log = "user_id:token\titem_id:token\trating:float\ttimestamp:float\n1\t10\t4\t60\n"
    items = "item_id:token\tmovie_title:token_seq\tgenre:token_seq\n10\tToy Story\tKids Comedy\n"
    path = write(tmp_path, log)
    assert read(path) == read(path, user_col="user_id:token") == [("1", "10", "4", 60_000_000, [])]
    catalogue = read_catalogue(Settings(items=write(tmp_path, items)))
    assert catalogue.title.to_pylist() == ["Toy Story"]
    assert catalogue.categories.to_pylist() == [["Kids", "Comedy"]]


@pytest.mark.parametrize("pattern", ["%H:%M:%S", "%I:%M %p", "%X"])
def test_a_pattern_with_no_date_is_refused(tmp_path, pattern):
    with pytest.raises(InputError, match="has no date"):
        read(write(tmp_path, "user,item,label,time\nu,i,x,18:00:00\n"), time_format=pattern)
    assert pickle.loads(pickle.dumps(Segmenter(time_format=pattern))).time_format == pattern


def test_a_time_of_day_alone_is_rejected_with_advice_that_works(tmp_path):
    path = write(tmp_path, "user,item,label,time\nu,i,x,18:00:00\n")
    with pytest.raises(InputError, match=r"time of day with no date.*--time-col none"):
        read(path)
    assert read(path, time_col="none") == [("u", "i", "x", None, [])]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("['Action', 'Comedy']", ("Action", "Comedy")),
        ('["Action","Caf\\u00e9", null]', ("Action", "Café")),
        ("['Action' 'Comedy']", ("Action", "Comedy")),
        ("[Action, Science Fiction]", ("Action", "Science Fiction")),
        ('{Action,"Toys, Games",NULL}', ("Action", "Toys, Games")),
        ("{'Action'}", ("Action",)),
        ("('Action',)", ("Action",)),
        ('c("Action", "Comedy")', ("Action", "Comedy")),
        ("""["Children's", 'It\\'s [new]']""", ("Children's", "It's [new]")),
        ("[Children's, 12]", ("Children's", "12")),
        ("[['Books', 'Fiction'], ['Books']]", ("Books", "Fiction")),
        (
            "[{'id': 16, 'name': 'Animation'}, {'id': 35, 'name': 'Comedy'}]",
            ("Animation", "Comedy"),
        ),
        *[(empty, ()) for empty in ("[]", "[ ]", "{}", "()", "set()", "character(0)", "['']")],
    ],
)
def test_a_list_written_as_text_gives_its_entries(text, names):
    assert categories_in(text) == names


@pytest.mark.parametrize(
    "text", ["(no genres listed)", "[Sale] Shoes [New]", "Toys, Games", "['open]", "c(3)"]
)
def test_what_only_looks_like_a_list_is_one_category(text):
    assert categories_in(text) == (text,)


@seeded(200)
@given(st.lists(st.text("aé'\"\\,[]{} :", min_size=1, max_size=5).map("x{}x".format), unique=True))
def test_any_list_that_python_or_json_wrote_is_read_back(names):
    assert categories_in(str(names)) == categories_in(json.dumps(names)) == tuple(names)


@pytest.mark.parametrize(
    ("separator", "cell", "names"),
    [(",", '"{}"', "123"), (" ", '"{}"', ["7", "x", "2"]), ("\t", "{}", "123")],
)
def test_the_first_field_is_rs_row_name_if_the_header_lacks_it(tmp_path, separator, cell, names):
    rows = [RECORDS[0], *((name, *row) for name, row in zip(names, ROWS, strict=True))]
    text = "".join(separator.join(map(cell.format, row)) + "\n" for row in rows)
    assert triples(write(tmp_path, text)) == ROWS


def test_rows_with_a_field_too_many_are_not_shifted_on_a_guess(tmp_path):
    with pytest.raises(InputError, match="4 fields, where the table has 3"):
        read(write(tmp_path, "user,item,label\n7,10,4,1700000000\n9,11,5,1700000001\n"))


@pytest.mark.parametrize("separator", [";", ",", "\t", " "])
@pytest.mark.parametrize("title", ['Say "hi"{} again', '12"', '"Weird" Al', 'a\\ "b"', '"{}"'])
def test_a_backslash_may_escape_a_quote_anywhere_in_a_file(tmp_path, separator, title):
    title = title.format(separator)
    escaped = title.replace("\\", "\\\\").replace('"', '\\"')
    rows = [("item", "title", "category"), *((n, "Plain", "a") for n in range(300))]
    rows += [("p", escaped, "b"), ("q", "C:\\", "c"), ("r", 'say \\""hi\\""', "d")]
    text = "".join(separator.join(map('"{}"'.format, row)) + "\n" for row in rows)
    catalogue = read_catalogue(Settings(items=write(tmp_path, text)))
    assert catalogue.title[300:].to_pylist() == [title, "C:\\", 'say \\"hi\\"']
    assert catalogue.categories[300:].to_pylist() == [["b"], ["c"], ["d"]]


WRAPPED = {
    "data": json.dumps({"data": RECORDS}),
    "indented": json.dumps({"meta": {"tags": [1, {}]}, "results": RECORDS, "n": 3}, indent=2),
    "beside other lists": json.dumps({"fields": [{"name": "a"}], "rows": RECORDS, "z": [{}]}),
    "nested": json.dumps({"data": {"orders": {"nodes": RECORDS, "pageInfo": {"next": None}}}}),
    "pandas": pd.DataFrame(RECORDS).to_json(orient="table"),
    "pages": "\n".join(
        json.dumps({"page": 1, "data": page}) for page in (RECORDS[:2], [], RECORDS[2:])
    ),
}


@pytest.mark.parametrize("form", WRAPPED)
def test_records_are_found_inside_a_wrapper(tmp_path, form):
    assert triples(write(tmp_path, WRAPPED[form])) == ROWS


@pytest.mark.parametrize("orient", ["columns", "split"])
def test_pandas_other_layouts_are_refused_with_advice_that_works(tmp_path, orient):
    frame = pd.DataFrame(RECORDS)
    with pytest.raises(UnusableInputError, match="orient='records'"):
        read(write(tmp_path, frame.to_json(orient=orient)))
    assert triples(write(tmp_path, frame.to_json(orient="records"))) == ROWS


def test_a_wrapper_may_be_far_longer_than_a_row_and_a_block(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "BLOCK_BYTES", 100_003)
    assert triples(write(tmp_path, json.dumps({"data": RECORDS * 10_000}))) == ROWS * 10_000


def test_a_bad_record_in_a_wrapper_is_named(tmp_path):
    with pytest.raises(InputError, match=r"line 18 \(record 4\): a single value"):
        read(write(tmp_path, json.dumps({"data": [*RECORDS, 7]}, indent=1)))


def test_an_object_that_lacks_the_wrappers_list_is_not_passed_over(tmp_path):
    with pytest.raises(UnusableInputError, match="a later one does not"):
        read(write(tmp_path, f"{WRAPPED['data']}\n{json.dumps(RECORDS[0])}\n"))


@pytest.mark.parametrize(
    ("objects", "asked"),
    [
        ([{"lines": [{"item": 1}, {"item": 2}], "user": "ann"}], ()),
        ([{"session": n, "events": [{"item": 1}, {"item": 2}]} for n in (1, 2)], ()),
        ([{"data": RECORDS}], ["data.item"]),
    ],
)
def test_an_object_with_fields_of_its_own_is_no_wrapper(tmp_path, objects, asked):
    path = write(tmp_path, "\n".join(map(json.dumps, objects)))
    rows = next(read_rows(path, RECORDS[0].__contains__, asked=asked))
    assert json.loads(rows.text(0)) == objects[0]
