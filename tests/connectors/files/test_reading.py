"""Properties of the parsers that are our own, against the standard library's."""

import csv
import io
import json

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from streamseg_connectors.errors import UnusableInputError
from streamseg_connectors.files import delimited, read_rows, sources
from streamseg_connectors.files.fields import Splitter
from tests.support.logs import seeded, write

NAMES = ["user", "item", "note"]


def parsed(folder, content, block_bytes=1 << 20):
    """(place, values or cause) for each row."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sources, "BLOCK_BYTES", block_bytes)
        parts = list(read_rows(write(folder, content), NAMES.__contains__))
    return [
        (
            rows.place(row).split(" line ")[-1],
            rows.faults[row].cause if row in rows.faults else values,
        )
        for rows in parts
        for row, values in enumerate(rows.table.to_pylist())
    ]


CELLS = st.text('ab é😀,;\t|"\n', max_size=5)


@seeded(300)
@given(
    st.lists(st.tuples(st.just("u"), CELLS, CELLS), max_size=12),
    st.sampled_from(",;\t|"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.integers(50, 90),
)
def test_what_the_csv_module_writes_is_read_back(
    tmp_path, rows, separator, quoting, end, encoding, block_bytes
):
    # A field whose every line completes a row cannot be told from rows between two stray quotes.
    assume(
        not any(
            "\n" in cell and cell.count(separator) >= 2
            for row in rows
            for cell in row
            if cell.strip(f"{separator}\n ")
        )
    )
    text = io.StringIO()
    csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=end).writerows(
        [NAMES, *rows]
    )
    found = parsed(tmp_path, text.getvalue().encode(encoding), block_bytes)
    assert [tuple(values.values()) for _, values in found] == rows


@seeded(500)
@given(
    st.lists(st.lists(st.text('a" :\t', max_size=4), max_size=4), max_size=4),
    st.sampled_from([",", "\t", " ", "::"]),
)
def test_arrow_and_the_splitter_agree_on_any_text(tmp_path, rows, separator):
    text = f"sep={separator}\n" + "".join(separator.join(row) + "\n" for row in [NAMES, *rows])
    either = parsed(tmp_path, text)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "_is_plain", lambda *_: False)
        assert either == parsed(tmp_path, text)


@seeded(300)
@given(st.lists(st.text('a",', max_size=7), max_size=12), st.integers(22, 40))
def test_rows_and_lines_do_not_depend_on_where_blocks_end(tmp_path, lines, block_bytes):
    text = "user,item,note\n" + "\n".join(lines)
    assert parsed(tmp_path, text, block_bytes) == parsed(tmp_path, text)


@seeded(300)
@given(st.text('a",\n ', max_size=30))
def test_every_line_belongs_to_exactly_one_record(text):
    records = Splitter(",", 2).split(text + "\n", final=True)
    assert "\n".join(record.text for record in records) == text


TRICKY = st.text('a[]{},"\\\né', max_size=6)
OBJECTS = st.fixed_dictionaries(
    {"user": TRICKY},
    optional={
        "x": st.recursive(TRICKY, lambda v: st.lists(v) | st.dictionaries(TRICKY, v), max_leaves=4)
    },
)


@seeded(300)
@given(
    st.lists(OBJECTS, max_size=8), st.sampled_from([None, 1]), st.booleans(), st.integers(40, 70)
)
def test_json_values_are_found_wherever_blocks_end(tmp_path, records, indent, array, block_bytes):
    values = [records] if array else records
    text = "\n".join(json.dumps(value, indent=indent, ensure_ascii=False) for value in values)
    found = parsed(tmp_path, text, block_bytes)
    assert [values["user"] for _, values in found] == [record["user"] for record in records]


@seeded(300)
@given(
    st.lists(st.sampled_from([(c.encode(e), c) for c in "aé€" for e in ("utf-8", "cp1252")])),
    st.integers(20, 30),
)
def test_utf8_and_windows_bytes_may_mix_anywhere(tmp_path, pieces, block_bytes):
    data = b"user,item\nu," + b" ".join(piece for piece, _ in pieces)
    [(_, values)] = parsed(tmp_path, data, block_bytes)
    assert values["item"] == " ".join(text for _, text in pieces)


@seeded(300)
@given(
    st.binary(max_size=40)
    | st.text('a1,;:| \t\n\r"{}[]#\0', max_size=40)
    | st.text('user,item\n" #')
)
def test_any_content_is_read_or_refused_with_a_message(tmp_path, content):
    try:
        found = parsed(tmp_path, content)
    except UnusableInputError as error:
        found = [(str(error), None)]
    assert all(place for place, _ in found)
