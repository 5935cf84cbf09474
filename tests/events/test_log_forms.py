"""Every way of saving one log gives that log's events."""

import bz2
import gzip
import json
import lzma

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streamseg.errors import InputError
from streamseg_connectors.errors import UnusableInputError
from streamseg_connectors.files import sources
from tests.support.logs import events_in, logs_of, read, triples, write

NAMES = ["user", "item", "rating", "time", "category"]
ROWS = [
    ["007", "i1", "4.5", "1700000000", "Café"],
    ["Zoë", "i2", "3", "1700000060", "shoes"],
    ["NA", "1234567890123456789", "1", "1700000120", "shoes"],
    ["007", "i2", "2.5", "1700000180", "Café"],
]
EVENTS = [(*row[:3], int(row[3]) * 10**6, [row[4]]) for row in ROWS]
RECORDS = [dict(zip(NAMES, row, strict=True)) for row in ROWS]
POSITIONS = {"user_col": 1, "item_col": 2, "label_col": 3, "time_col": 4, "category_col": 5}


def table(separator=",", header=NAMES, cell="{}", end="\n"):
    rows = [header, *ROWS] if header else ROWS
    return "".join(separator.join(map(cell.format, row)) + end for row in rows)


CSV = table()
LINES = "".join(json.dumps(record) + "\n" for record in RECORDS)
HEAD, BODY = CSV.split("\n", 1)

FORMS = {
    "comma": CSV,
    "semicolon": table(";"),
    "tab": table("\t"),
    "pipe": table("|"),
    "space": table(" "),
    "aligned with spaces": table(" ", cell="{:>22}"),
    "spaces under a comment mark": "# " + table(" "),
    "double colon": table("::"),
    "space after the separator": table(", "),
    "quoted": table(cell='"{}"'),
    "quoted, space after the separator": table(", ", cell='"{}"'),
    "quoted with double colons": table("::", cell='"{}"'),
    "title": "Ratings by user and item\n\n" + CSV,
    "padded title and details": "Report,,,,\nExported,2024-01-31,,,\n,,,,\n" + CSV,
    "group names above the header": "Who,What,,When,\n" + CSV,
    "sep line": "sep=;\n" + table(";"),
    "sep line with an unusual separator": "sep=^\n" + table("^"),
    "empty rows": "\n" + CSV.replace("\nZ", "\n\n  \n,,,,\nZ") + ",,,,\n\n",
    "bare separators only at the end": CSV + ",,,,\n",
    "windows line ends": table(end="\r\n"),
    "doubled line ends": table(end="\r\r\n"),
    "old mac line ends": table(end="\r"),
    "mixed line ends": CSV.replace("\n", "\r\n", 2).replace("shoes\nN", "shoes\rN"),
    "no final newline": CSV.rstrip(),
    "dos end mark": CSV + "\x1a",
    "header case and spaces": table(header=[" User ID", "ITEM_ID ", "Rating", "Time", "Genres"]),
    "separator ends each line": table(end=",\n"),
    "separator ends each row but the header": HEAD + "\n" + BODY.replace("\n", ",\n"),
    "separator ends the header alone": HEAD + ",\n" + BODY,
    "pandas index": "".join(f"{n or ''},{line}\n" for n, line in enumerate(CSV.splitlines())),
    "header again": CSV.replace("\nNA", f"\n\ufeff{HEAD}\nNA"),
    "decimal commas": table(";").replace(".5", ",5"),
    "quoted decimal commas": table(cell='"{}"').replace(".5", ",5"),
    "utf-8 mark": CSV.encode("utf-8-sig"),
    "utf-16": table("\t", end="\r\n").encode("utf-16"),
    "utf-16 big-endian": ("\ufeff" + CSV).encode("utf-16-be"),
    "utf-16 with no mark": CSV.encode("utf-16-le"),
    "utf-32": CSV.encode("utf-32"),
    "windows-1252": CSV.encode("cp1252"),
    "one stray byte": CSV.encode().replace("ë".encode(), b"\xeb"),
    "decomposed category": CSV.replace("é", "e\u0301"),
    "gzip": gzip.compress(CSV.encode()),
    "gzip in two members": gzip.compress(CSV[:50].encode()) + gzip.compress(CSV[50:].encode()),
    "bz2": bz2.compress(CSV.encode()),
    "xz": lzma.compress(CSV.encode()),
    "xz in two streams": lzma.compress(CSV[:50].encode()) + lzma.compress(CSV[50:].encode()),
    "r row names": f"{HEAD}\n" + "".join(f"{n},{r}\n" for n, r in enumerate(BODY.splitlines(), 1)),
    "zstd": pa.compress(LINES.encode(), "zstd", asbytes=True),
    "json lines": LINES,
    "json lines with blank lines": "\n" + LINES.replace("\n", "\r\n \r\n"),
    "json lines in utf-16": LINES.encode("utf-16"),
    "json array": json.dumps(RECORDS),
    "json array, indented": json.dumps(RECORDS, indent=2, ensure_ascii=False).encode("utf-8-sig"),
    "json array in a code fence": f"```json\n{json.dumps(RECORDS, indent=1)}\n```\n",
    "json objects, indented": "\n".join(json.dumps(record, indent=2) for record in RECORDS),
    "json array in a wrapper": json.dumps({"count": 4, "rows": RECORDS, "next": None}),
    "json in an envelope": "\n".join(json.dumps({"payload": record}) for record in RECORDS),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_events_whatever_its_name(tmp_path, form):
    assert read(write(tmp_path, FORMS[form], "log.txt")) == EVENTS


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_events_across_block_boundaries(tmp_path, form, monkeypatch):
    path = write(tmp_path, FORMS[form])
    # Only the first block is searched for a header.
    for size in range(150, 158) if "utf-" in form or "aligned" in form else range(90, 98):
        monkeypatch.setattr(sources, "BLOCK_BYTES", size * (1 + 2 * ("json" in form)))
        assert read(path) == EVENTS


@pytest.mark.parametrize("separator", [",", ";", "\t", "|", " ", "::"])
@pytest.mark.parametrize("title", ["", "# exported today\n", "Ratings\n"])
def test_with_no_header_the_first_row_is_data(tmp_path, separator, title):
    assert read(write(tmp_path, title + table(separator, header=None)), **POSITIONS) == EVENTS


@pytest.mark.parametrize(
    "text",
    [
        "alice,book,click\nbob,pen,buy\n",
        "u1,video,like\nu2,song,purchased\n",
        "member,product,buy\nmember,product,skip\n",
        "alice,book,click\n",
        "u1,i1,soon\nu2,i2,4\nu3,i2,5\n",
    ],
)
def test_a_first_row_of_words_is_not_lost(tmp_path, text):
    found = triples(write(tmp_path, text), user_col=1, item_col=2, label_col=3)
    assert found == [tuple(line.split(",")) for line in text.splitlines()]


@pytest.mark.parametrize(
    "body",
    ["alice,book,4\nbob,pen,5\n", "u1,book,buy\nu2,pen,skip\n", "al,pen,buy\nbo,ink,skip\n" * 20],
)
@pytest.mark.parametrize("title", ["", "Exported,2024-01-31\n"])
def test_a_header_with_unusual_names_is_not_data(tmp_path, body, title):
    found = triples(
        write(tmp_path, f"{title}who,what,how\n{body}"), user_col=1, item_col=2, label_col=3
    )
    assert found == [tuple(line.split(",")) for line in body.splitlines()]


def test_numbered_names_are_a_header(tmp_path):
    path = write(tmp_path, "V1,V2,V3\nu1,i1,buy\n")
    assert triples(path, user_col=1, item_col=2, label_col=3) == [("u1", "i1", "buy")]


def test_a_header_is_found_though_its_words_come_again(tmp_path):
    path = write(tmp_path, "Columns: user, item, rating\nuser,item,rating\nuser,item,4\n")
    assert triples(path) == [("user", "item", "4")]


def test_pipes_between_categories_are_not_taken_for_the_separator(tmp_path):
    path = write(tmp_path, "u i x 1 a|b|c\nv j y 2 a|b|d\n")
    assert read(path, **POSITIONS)[1] == ("v", "j", "y", 2_000_000, ["a", "b", "d"])


def test_with_no_header_the_order_of_columns_is_not_guessed(tmp_path):
    with pytest.raises(InputError, match=r'no header.*--user-col 1 --item-col 2.*"7,8,4"'):
        read(write(tmp_path, "7,8,4\n9,8,5\n"))


def test_double_colons_and_no_header_are_the_movielens_layout(tmp_path):
    path = write(tmp_path, "1::010::4::60\n")
    assert read(path) == read(path, user_col=1) == [("1", "010", "4", 60_000_000, [])]
    with pytest.raises(InputError, match="--item-col"):
        read(path, user_col=2)


def test_quoted_fields_keep_separators_quotes_and_line_breaks(tmp_path):
    text = 'user,item,label\n"a,b","12"" disc",x\nc,"two\nlines",y\nd,5" nail,x\n'
    expected = [("a,b", '12" disc', "x"), ("c", "two\nlines", "y"), ("d", '5" nail', "x")]
    assert triples(write(tmp_path, text)) == expected


def test_a_stray_byte_far_into_a_file_costs_and_garbles_nothing(tmp_path, caplog):
    rows = "Zoë,crème,buy\n".encode() * 300_000
    path = write(tmp_path, b"user,item,label\n" + rows + b"Ren\xe9,cr\xc3\xa8me,skip\n")
    found = triples(path)
    assert (len(found), found[-1]) == (300_001, ("René", "crème", "skip"))
    assert set(found[:-1]) == {("Zoë", "crème", "buy")}
    assert "line 300002: bytes that are not UTF-8" in caplog.text


def test_a_json_field_may_change_type_from_row_to_row(tmp_path):
    rows = [
        [42, 17850.0, 4, 60, ["a", "b"]],
        ["42", "17850", "4.0", "1970-01-01T00:01Z", "a|b"],
        [{"id": 42}, 17850, 4.0, 60.0, ["a", None, "b"]],
    ]
    text = "\n".join(json.dumps(dict(zip(NAMES, row, strict=True))) for row in rows)
    assert read(write(tmp_path, text)) == [("42", "17850", "4", 60_000_000, ["a", "b"])] * 3


def test_json_ids_keep_every_digit_and_are_never_dates(tmp_path):
    ids = [1234567890123456789, 1.5, 123456789012345678901234567890, "2024-01-01", "007"]
    text = "".join(json.dumps({"user": id_, "item": 1, "label": 1}) + "\n" for id_ in ids)
    assert [user for user, _, _ in triples(write(tmp_path, text))] == list(map(str, ids))


def test_a_dotted_path_reaches_into_json_and_parquet(tmp_path):
    record = {"who": {"key": "u"}, "item": "i", "label": "x"}
    pq.write_table(pa.Table.from_pylist([record]), tmp_path / "log.parquet")
    for path in tmp_path / "log.parquet", write(tmp_path, json.dumps(record)):
        assert triples(path, user_col="who.key") == [("u", "i", "x")]


def test_parquet_values_of_any_type_become_the_same_text(tmp_path):
    columns = {
        "user": pa.array([17850.0, None, float("nan"), 3.0, 4.0]),
        "item": pa.array([2**63 + 1] * 5, pa.uint64()),
        "rating": pa.array([4.1] * 5, pa.float32()),
        "time": pa.array([60 * 10**9 + 1] * 5, pa.timestamp("ns", "Europe/Paris")),
        "genres": pa.array([["a", "b"], None, [], None, ["c"]], pa.large_list(pa.large_string())),
    }
    pq.write_table(pa.table(columns), tmp_path / "log.parquet")
    logs = logs_of(tmp_path / "log.parquet")
    rest = (str(2**63 + 1), "4.1", 60_000_000)
    events = [event for batch in logs for event in events_in(batch)]
    assert events == [("17850", *rest, ["a", "b"]), ("3", *rest, []), ("4", *rest, ["c"])]
    assert logs.causes == {"no_user": 2}


def test_parquet_columns_are_found_by_position_even_when_compressed(tmp_path):
    columns = {"a": [0], "b": [0], "c": [0], "d": [0], "e": ["u"], "f": ["i"], "g": [1]}
    pq.write_table(pa.table(columns), tmp_path / "log.parquet")
    packed = write(tmp_path, gzip.compress((tmp_path / "log.parquet").read_bytes()), "log.gz")
    assert triples(packed, user_col=5, item_col=6, label_col=7) == [("u", "i", "1")]


def test_a_folder_of_parts_is_read_in_natural_order(tmp_path):
    write(tmp_path, "", "log/_SUCCESS")
    write(tmp_path, "junk", "log/.part-2.parquet.crc")
    for number, records in (2, RECORDS[:2]), (10, RECORDS[2:]):
        pq.write_table(pa.Table.from_pylist(records), tmp_path / f"log/part-{number}.parquet")
    assert read(tmp_path / "log") == EVENTS


def test_a_partitioned_folder_gives_back_the_column_in_its_names(tmp_path):
    pq.write_to_dataset(pa.Table.from_pylist(RECORDS), tmp_path, partition_cols=["category"])
    assert sorted(read(tmp_path)) == sorted(EVENTS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(CSV.encode())[:-20], "damaged or cut off"),
        (bz2.compress(CSV.encode())[:-20], "damaged or cut off"),
        (pa.compress(CSV.encode(), "zstd", asbytes=True)[:-20], "damaged or cut off"),
        (b"PAR1 and no more", "damaged Parquet"),
        (json.dumps(RECORDS)[:-30], "after record 3 is cut off"),
        (CSV.encode("utf-16")[:-1], "damaged UTF-16"),
        (lzma.compress(CSV.encode())[:-20], "damaged or cut off"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "save it as .xlsx"),
        (bytes(1000), "not a text file"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_a_file_that_cannot_be_read_whole_is_refused_by_name(tmp_path, content, message):
    with pytest.raises(UnusableInputError, match=rf"log\.csv.*{message}"):
        read(write(tmp_path, content))


@pytest.mark.parametrize("content", ["", "\n\n", ",,,\n", HEAD, "[]", "\ufeff"])
def test_an_empty_log_has_no_events_and_says_so(tmp_path, content, caplog):
    assert read(write(tmp_path, content)) == []
    assert "log.csv is empty" in caplog.text


def test_a_lone_row_with_one_usual_name_in_it_is_data(tmp_path):
    path = write(tmp_path, "alice,movie,view\n")
    assert triples(path, user_col=1, item_col=2, label_col=3) == [("alice", "movie", "view")]
