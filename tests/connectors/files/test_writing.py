import csv
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streamseg_connectors.errors import ConnectorError, UnusableInputError
from streamseg_connectors.files import check_writable, write_table

FORMULAS = ["=1+1", "+1", "-2+3", "@SUM(A1)", "\t=1", '=HYPERLINK("x","y")']
PLAIN = ["007", "-5", "a=b", "a,b", 'q"', "two\nlines", "Zoë"]
TABLE = pa.table(
    {"user": FORMULAS + PLAIN, "score": [0.1 + 0.2] * 13, "segment": [None] * 12 + [1]}
)


def test_parquet_and_json_lines_keep_every_value_exact(tmp_path):
    write_table(iter([TABLE[:5], TABLE[5:]]), tmp_path / "t.parquet")
    write_table(TABLE, tmp_path / "t.JSONL")
    assert pq.read_table(tmp_path / "t.parquet") == TABLE
    assert (
        list(map(json.loads, (tmp_path / "t.JSONL").read_bytes().splitlines())) == TABLE.to_pylist()
    )


def test_in_a_csv_a_formula_stays_text_and_all_else_is_exact(tmp_path):
    write_table(TABLE, tmp_path / "t.csv")
    with (tmp_path / "t.csv").open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["user"] for row in rows] == [f"'{text}" for text in FORMULAS] + PLAIN
    assert {float(row["score"]) for row in rows} == {0.1 + 0.2}
    assert [row["segment"] for row in rows[-2:]] == ["", "1"]


@pytest.mark.parametrize("name", ["t.csv", "t.jsonl", "t.parquet"])
@pytest.mark.parametrize(
    ("failure", "raised"),
    [(OSError(28, "No space"), ConnectorError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failure_halfway_leaves_the_old_file_and_nothing_else(tmp_path, name, failure, raised):
    def parts():
        yield TABLE
        raise failure

    (tmp_path / name).write_text("old")
    with pytest.raises(raised):
        write_table(parts(), tmp_path / name)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "old")]


def test_a_link_is_followed_and_permissions_are_kept(tmp_path):
    target, link = tmp_path / "real.csv", tmp_path / "link.csv"
    target.touch(mode=0o600)
    link.symlink_to(target)
    write_table(TABLE[:0], link)
    assert link.is_symlink()
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("user,score,segment\n", 0o600)


@pytest.mark.parametrize(
    ("name", "message"),
    [("t.xlsx", r"ends in \.csv"), ("no/t.csv", "no folder"), ("d.csv", "not a file")],
)
def test_a_name_that_cannot_be_written_is_refused_beforehand(tmp_path, name, message):
    (tmp_path / "d.csv").mkdir()
    with pytest.raises(UnusableInputError, match=message):
        check_writable(tmp_path / name)
