"""Rejects, likely mistakes and limits."""

import gzip
import json
import logging
import threading
import tracemalloc

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streamseg.errors import InputError
from streamseg.events.catalogue import read_catalogue
from streamseg.events.fingerprints import Fingerprints
from streamseg.events.logs import Logs
from streamseg.settings import Settings
from streamseg_connectors.errors import UnusableInputError
from streamseg_connectors.files import sources
from streamseg_connectors.limits import MAX_ROW_BYTES
from tests.support.logs import events_in, logs_of, read, triples, write

HEADER = "user,item,label,time\n"
GOOD = "u,i,click,1\nv,i,buy,2\n"
BAD = {
    "no_user": ",i,click,1",
    "no_item": "u, ,click,1",
    "no_label": "u,i,#N/A,1",
    "unknown_label": "u,i,clack,1",
    "bad_time": "u,i,click,soon",
    "wrong_width": "u,i,click",
    "bad_quote": 'u,"i,click,1',
    "rounded_id": "1.23457E+18,i,click,1",
    "id_too_long": "u" * 2049 + ",i,click,1",
    "too_long": "u,i,click," + "1" * MAX_ROW_BYTES,
}


def rejects_of(path, **settings):
    kept = path.parent / "rejects.txt"
    logs = Logs([str(path)], Settings.parse(settings), rejects_file=kept)
    assert sum(map(len, logs)) == logs.accepted
    return logs, [json.loads(line) for line in kept.read_text().splitlines()]


@pytest.mark.parametrize("cause", BAD)
def test_a_bad_row_is_rejected_with_its_line_and_costs_no_other(tmp_path, cause):
    path = write(tmp_path, f"Title\n{HEADER}{GOOD}\n{BAD[cause]}\n{GOOD}")
    logs, [reject] = rejects_of(path, labels="click,buy")
    assert (logs.accepted, logs.causes) == (4, {cause: 1})
    assert (reject["place"], reject["cause"]) == (f"{path} line 6", cause)
    assert reject["row"] == BAD[cause][:MAX_ROW_BYTES]


def test_lines_are_right_far_into_a_file_with_fields_of_several_lines(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "BLOCK_BYTES", 200_000)
    part = GOOD * 9000 + 'u,"a\nb",click,1\n\n' + GOOD * 9000 + ",i,click,1\n"
    path = write(tmp_path, HEADER + part * 3)
    logs, rejects = rejects_of(path)
    lines = [f"{path} line {1 + n * part.count(chr(10))}" for n in (1, 2, 3)]
    assert ([reject["place"] for reject in rejects], logs.accepted) == (lines, 3 * 36_001)


def test_a_stray_quote_does_not_swallow_rows_up_to_the_next_quote(tmp_path):
    logs = logs_of(write(tmp_path, f'{HEADER}u,"i,click,1\n{GOOD}w,"j",buy,3\n'))
    assert [event[0] for batch in logs for event in events_in(batch)] == ["u", "v", "w"]
    assert logs.causes == {"bad_quote": 1}


def test_two_stray_quotes_in_one_column_do_not_swallow_the_rows_between(tmp_path):
    text = 'user,item,label,note\nu,i,x,"so good\nv,i,x,fine\nw,i,x,it is 12"\n'
    logs = logs_of(write(tmp_path, text))
    assert (sum(map(len, logs)), logs.causes) == (2, {"bad_quote": 1})
    assert len(read(write(tmp_path, text.replace(",", "\t")))) == 3


def test_parquet_rejects_name_their_row_and_show_its_values(tmp_path):
    times = pa.array([1, 2**60, 1], pa.timestamp("ms"))
    table = pa.table({"user": [b"u"] * 3, "item": [1] * 3, "label": [1] * 3, "time": times})
    pq.write_table(table, tmp_path / "log.parquet")
    _, [reject] = rejects_of(tmp_path / "log.parquet")
    assert (reject["place"][-17:], reject["cause"]) == ("log.parquet row 2", "bad_time")
    assert json.loads(reject["row"])["user"] == "u"


def test_json_rejects_name_their_line_or_record(tmp_path):
    good = {"user": 1, "item": 1, "label": 1}
    records = [good, good, [1], {"item": 1, "label": 1}, good]
    _, rejects = rejects_of(write(tmp_path, "\n\n".join(map(json.dumps, records)), "a"))
    assert [(r["place"][-6:], r["cause"]) for r in rejects] == [
        ("line 5", "not_an_object"),
        ("line 7", "no_user"),
    ]
    _, rejects = rejects_of(write(tmp_path, json.dumps(records, indent=1), "b"))
    assert [r["place"].split(" line ")[1] for r in rejects] == ["12 (record 3)", "15 (record 4)"]


def test_the_first_few_rejects_and_one_of_each_cause_are_shown(tmp_path, caplog):
    list(logs_of(write(tmp_path, HEADER + ",i,click,1\n" * 9 + "u,i,x,soon\n" + GOOD * 10)))
    assert "10 of 30 rows rejected (no_user 9, bad_time 1)" in caplog.text
    assert caplog.text.count('no value in column "user"') == 5
    assert 'line 11: "soon" cannot be read' in caplog.text
    assert "and 4 more" in caplog.text


def test_strict_stops_at_the_first_reject_and_leaves_no_thread(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "BLOCK_BYTES", 1000)
    path = write(tmp_path, HEADER + GOOD + "u,i,x,soon\n,i,x,1\n" + GOOD * 5000)
    with pytest.raises(InputError, match='line 4: "soon"'):
        read(path)
    assert "read-ahead" not in [thread.name for thread in threading.enumerate()]


def test_when_most_rows_fail_the_log_fails_and_the_rejects_are_kept(tmp_path):
    with pytest.raises(InputError, match=r"most rows.*3 of 5"):
        rejects_of(write(tmp_path, HEADER + GOOD + ",i,x,1\n" * 3))
    assert len((tmp_path / "rejects.txt").read_text().splitlines()) == 3


def test_a_log_in_which_nothing_is_good_is_given_up_early(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "BLOCK_BYTES", 500_000)
    logs = logs_of(write(tmp_path, HEADER + ",i,x,1\n" * 1_000_000))
    with pytest.raises(InputError, match="none of the first rows"):
        list(logs)
    assert logs.rejected < 300_000


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        ("who,item,label\nu,i,x\n", {}, r'no user column.*"who", "item", "label".*--user-col'),
        ('{"who": 1, "item": 1, "label": 1}', {}, r'no user field.*"who", "item".*--user-col'),
        (HEADER + GOOD, {"user_col": "usr"}, r'no column "usr" for --user-col.*"user", "item"'),
        (HEADER + GOOD, {"time_col": 9}, r'no column "9" for --time-col'),
        ('{"user": 1, "item": 1, "label": 1}', {"category_col": "c"}, 'no field "c"'),
        ("user,item\nu,i\n", {"by": "labels"}, "no label column.*--pool choice"),
        (HEADER + "".join(f"u,i,{n}.99,1\n" for n in range(99)), {}, "line 66.*--label-bins"),
        (HEADER + GOOD, {"label_bins": 4}, "(?s)most rows.*not a number"),
        (HEADER + GOOD, {"repeats": "strongest"}, "--labels"),
        (HEADER + GOOD * 9 + "u,i,x,01/02/2024\n", {}, "line 20.*--time-format '%d/%m/%Y'"),
        (HEADER + "u,i,x,45306.5\n", {}, "--time-format excel"),
        (HEADER + "u,i,x,20240115\n", {}, "--time-format %Y%m%d"),
        ("user,item,label\nu,i,x\n", {"window": "1d"}, "--time-col"),
        (HEADER + GOOD, {"time_format": "DD/MM/YYYY"}, "--time-format.*no % directive"),
        (HEADER + GOOD, {"labels": "4,4.0"}, "one label twice"),
    ],
    ids=lambda value: value[-25:] if isinstance(value, str) else "",
)
def test_a_likely_mistake_is_refused_with_the_flag_that_settles_it(
    tmp_path, text, settings, message
):
    with pytest.raises(InputError, match=message):
        list(logs_of(write(tmp_path, text), **settings))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("u,i,buy,a\n", "use --by choices"),
        ("".join(f"u,i,{n}.99,a\n" for n in range(20)), "--label-bins"),
        ("u,i,4,a\nu,i,four,a\n", 'numbers, but also "four"'),
        ("u,i,buy,a\nu,i,buy.,a\n", '"buy", "buy." are different labels'),
        ("u,i,1,Toys\nu,i,0,toys\n", '"Toys", "toys" are spelt differently'),
        ("17850.0,i,1,a\nu,i,0,a\n", '"17850.0" is not "17850"'),
        ("Zoe\u0308,i,1,a\nu,i,0,a\n", "accents as separate characters"),
    ],
)
def test_a_doubtful_log_is_read_with_a_warning(tmp_path, caplog, rows, message):
    assert len(read(write(tmp_path, "user,item,label,category\n" + rows))) == rows.count("\n")
    assert message in caplog.text


def test_a_clean_log_gets_no_warning_and_the_choice_of_columns_is_told(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    read(write(tmp_path, "userId,sku,event,rating\nu,i,rate,1\nu,j,rate,2\n"))
    assert caplog.messages == [
        'Columns: user = "userId", item = "sku", label = "rating" (not "event")'
    ]


def test_a_catalogue_whose_ids_do_not_match_is_pointed_out(tmp_path, caplog):
    settings = Settings(items=write(tmp_path, "item,category\n0042,a\n", "items.csv"))
    path = write(tmp_path, HEADER + "u,42,1,1\nu,42,0,1\n")
    list(Logs([str(path)], settings, catalogue=read_catalogue(settings)))
    assert (
        'about 100% of the events have an item that is not in the catalogue, such as "42"'
        in caplog.text
    )


def test_the_choice_pool_reads_labels_only_when_asked(tmp_path):
    path = write(tmp_path, HEADER + "u,i,,1\n")
    assert triples(path, pool="choice") == [("u", "i", "chosen")]
    with pytest.raises(InputError, match='no value in column "label"'):
        read(path, pool="choice", labels="buy")


def test_none_turns_an_optional_column_off(tmp_path):
    path = write(tmp_path, "user,item,label,time,category\nu,i,x,3 min,a\n")
    assert read(path, time_col="none", category_col="none") == [("u", "i", "x", None, [])]


def test_a_column_that_a_flag_names_has_no_second_role(tmp_path):
    path = write(tmp_path, "user,item,label,category\nu,i,x,a\n")
    assert read(path, item_col="category") == [("u", "a", "x", None, [])]
    assert read(path, category_col="item") == [("u", "i", "x", None, ["i"])]


def test_too_many_categories_are_refused(tmp_path):
    rows = "".join(f"u,i,x,c{n}\n" for n in range(100_001))
    with pytest.raises(InputError, match=r"line 100002.*100,000 different categories"):
        list(logs_of(write(tmp_path, "user,item,label,category\n" + rows)))


@pytest.mark.parametrize("start", [HEADER, '{"user": "', '[{"user": "'])
def test_a_row_that_never_ends_is_refused_in_bounded_memory(tmp_path, start):
    path = write(tmp_path, gzip.compress(start.encode()) + gzip.compress(b"x" * 2**24) * 200)
    tracemalloc.start()
    try:
        with pytest.raises(UnusableInputError, match=r"limit .* 1 MiB"):
            read(path)
        assert tracemalloc.get_traced_memory()[1] < 100 << 20
    finally:
        tracemalloc.stop()


def test_a_long_log_is_read_in_bounded_memory(tmp_path):
    member = gzip.compress(f"{'u' * 500},i,x,1\n".encode() * 20_000)
    logs = logs_of(write(tmp_path, gzip.compress(HEADER.encode()) + member * 30))
    tracemalloc.start()
    try:
        assert sum(map(len, logs)) == 600_000
        assert tracemalloc.get_traced_memory()[1] < 100 << 20  # Of 300 MB.
    finally:
        tracemalloc.stop()


class TestFingerprints:
    ROWS = "".join(f"u{n},i,{n % 2},{n}\n" for n in range(300))

    def replay(self, path, known):
        return sum(map(len, Logs([str(path)], Settings(), fingerprints=known)))

    @pytest.fixture
    def known(self, tmp_path):
        first = Fingerprints()
        self.replay(write(tmp_path, HEADER + self.ROWS, "first.csv"), first)
        return Fingerprints(json.loads(json.dumps(first.entries)))

    def test_the_same_events_are_known_in_another_form(self, tmp_path, known, monkeypatch):
        monkeypatch.setattr(sources, "BLOCK_BYTES", 700)
        path = write(tmp_path, gzip.compress((HEADER + self.ROWS).replace(",", ";").encode()))
        with pytest.raises(InputError, match=r"its 300 events were already replayed.*first\.csv"):
            self.replay(path, known)

    def test_a_log_that_has_grown_is_known(self, tmp_path, known):
        with pytest.raises(InputError, match=r"its first 300 events.*--again"):
            self.replay(write(tmp_path, HEADER + self.ROWS + GOOD), known)

    def test_a_log_that_differs_in_one_value_is_new(self, tmp_path, known):
        assert (
            self.replay(write(tmp_path, HEADER + self.ROWS.replace("u7,i", "u,7i")), known) == 300
        )


@pytest.mark.parametrize("junk_expires", [True, False])
def test_labels_that_have_left_the_window_make_room_within_one_log(tmp_path, cli, junk_expires):
    day, start = 86_400, 1_700_000_000
    later = start + (90 if junk_expires else 1) * day
    rows = [f"j{n},x,junk{n},{start}" for n in range(62)]
    rows += [f"u{n % 50},i{n},{'ab'[n % 2]},{later + n}" for n in range(600)]
    rows += [f"u1,y,new,{later + 600}", f",y,a,{later + 601}"]
    write(tmp_path, HEADER + "\n".join(rows))
    done = cli("replay", "log.csv", "--window", "30d", "--json", status=0 if junk_expires else 2)
    if junk_expires:
        summary = json.loads(done.stdout)
        assert (summary["events"], summary["rejected"], summary["users"]) == (663, 1, 50)
    else:
        assert 'line 664: with "new" there are more than 64' in done.stderr
