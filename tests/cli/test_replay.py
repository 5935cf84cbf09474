"""replay, export and lookup, as processes."""

import contextlib
import csv
import gzip
import json
import os
import pty
import re
import signal
import subprocess
import sys

import pyarrow.parquet as pq
import pytest

from streamseg.simulation import simulate
from tests.support.logs import write

HEADER = "user,item,label\n"


def log(users=range(20)):
    """Even users buy everything, and odd ones skip all but one item."""
    rows = (
        f"{user:03},i{item},{'skip' if user % 2 and item else 'buy'}\n"
        for user in users
        for item in range(10)
    )
    return HEADER + "".join(rows)


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_replay_export_and_lookup_tell_the_same(cli, tmp_path):
    write(tmp_path, log() + ",i,buy\n")
    outputs = ["--out", "users.csv", "--scores", "scores.parquet", "--rejects", "bad.csv"]
    done = cli("replay", "log.csv", "--segments", 2, "--state", "state", "--json", *outputs)
    summary = json.loads(done.stdout)
    counts = [summary[key] for key in ("events", "rejected", "users", "items", "categories")]
    assert counts == [200, 1, 20, 10, 1]
    assert [segment["users"] for segment in summary["segments"]] == [10, 10]
    assert 'log.csv line 202: no value in column "user"' in done.stderr
    assert [row["row"] for row in rows_of(tmp_path / "bad.csv")] == [",i,buy"]

    users = rows_of(tmp_path / "users.csv")
    assert list(users[0])[:3] == ["user", "segment", "events"]
    assert len({(int(row["user"]) % 2, row["segment"]) for row in users}) == 2
    assert cli("export", "--state", "state").stdout == (tmp_path / "users.csv").read_text()
    cli("export", "--state", "state", "--scores", "scores.jsonl")
    scores = list(map(json.loads, (tmp_path / "scores.jsonl").read_text().splitlines()))
    assert scores == pq.read_table(tmp_path / "scores.parquet").to_pylist()

    found = json.loads(cli("lookup", "007", "--state", "state").stdout)
    assert (found["user"], found["segment"], found["events"]) == (
        "007",
        int(users[7]["segment"]),
        10,
    )
    assert found["scores"] == {"uncategorized": pytest.approx(scores[7]["score"])}
    assert 'unknown user: "7"' in cli("lookup", "7", "--state", "state", status=1).stderr


def test_a_state_carried_on_ends_as_one_replay_of_several_files_does(cli, tmp_path):
    write(tmp_path, log(range(10)).replace(HEADER, "a,b,c\n"), "one.csv")
    second = write(
        tmp_path, gzip.compress(log(range(5, 20)).replace(HEADER, "a,b,c\n").encode()), "two"
    )
    flags = ["--user-col", "a", "--item-col", "b", "--label-col", "c"]
    cli("replay", "one.csv", "two", *flags, "--scores", "both.csv")
    cli("replay", "one.csv", *flags, "--state", "state")
    with second.open("rb") as piped:
        done = cli(
            "replay", "-", "--state", "state", "--scores", "carried.csv", "--json", stdin=piped
        )
    assert [json.loads(done.stdout)[key] for key in ("events", "total_events")] == [150, 250]
    assert rows_of(tmp_path / "carried.csv") == rows_of(tmp_path / "both.csv")


def test_a_replay_that_fails_leaves_the_state_and_the_outputs_as_they_were(cli, tmp_path):
    write(tmp_path, log())
    write(tmp_path, log(range(30, 32)) + ",i,buy\n", "one-bad.csv")
    write(tmp_path, log(range(30, 32)) + ",i,buy\n" * 21, "most-bad.csv")
    cli("replay", "log.csv", "--state", "state")
    before = contents(tmp_path / "state")
    for arguments, message in [
        (["most-bad.csv"], "most rows cannot be used"),
        (["one-bad.csv", "--strict"], "one-bad.csv line 22"),
        (["one-bad.csv", "log.csv"], "already replayed"),
        (["one-bad.csv", "absent.csv"], "absent.csv: No such file"),
        (["one-bad.csv", "--pool", "item"], "--pool contradicts"),
    ]:
        failed = cli("replay", *arguments, "--state", "state", "--out", "users.csv", status=2)
        assert message in failed.stderr
        assert contents(tmp_path / "state") == before
        assert not (tmp_path / "users.csv").exists()
    again = cli("replay", "log.csv", "--state", "state", "--again", "--json")
    assert json.loads(again.stdout)["total_events"] == 400


def test_an_output_may_not_replace_the_log(cli, tmp_path):
    path = write(tmp_path, log())
    assert "is also read" in cli("replay", "log.csv", "--out", "./log.csv", status=2).stderr
    assert path.read_text() == log()


@pytest.mark.parametrize(
    ("text", "users", "message"),
    [
        (HEADER, 0, "log.csv is empty"),
        (log([1]), 1, "differ enough for only 1"),
        (log([0, 2, 4]), 3, "--pool choice"),
        (log(), 20, "differ enough for only 2"),
    ],
    ids=["no events", "one user", "one label", "more segments than scores"],
)
def test_a_degenerate_log_gets_a_clear_answer(cli, tmp_path, text, users, message):
    write(tmp_path, text)
    done = cli(
        "replay", "log.csv", "--segments", 5, "--json", "--out", "u.csv", "--scores", "s.csv"
    )
    summary = json.loads(done.stdout)
    assigned = sum(segment["users"] for segment in summary["segments"])
    assert assigned + summary["unassigned"] == summary["users"] == users
    assert len(rows_of(tmp_path / "u.csv")) == len(rows_of(tmp_path / "s.csv")) == users
    assert message in done.stderr


def test_a_lookup_before_any_event_says_so(cli, tmp_path):
    assert "holds no state" in cli("lookup", "u", "--state", "state", status=2).stderr
    assert "No model yet" in cli("replay", "-", "--state", "state", input="").stdout
    assert "no users yet" in cli("lookup", "u", "--state", "state", status=1).stderr


def test_a_log_with_no_labels_is_read_with_or_without_the_choice_pool(cli, tmp_path):
    write(tmp_path, "user,item\n" + "".join(f"u{n % 7},i{n % 5}\n" for n in range(30)))
    for flags in ([], ["--pool", "choice"]):
        assert json.loads(cli("replay", "log.csv", *flags, "--json").stdout)["users"] == 7


def test_a_terminal_shows_progress_and_an_interrupt_is_quiet(tmp_path):
    terminal, end = pty.openpty()
    command = [sys.executable, "-m", "streamseg", "replay", "-"]
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=end, env=environment) as process:
        os.close(end)
        shown = b""
        while b"0 events" not in shown:
            shown += os.read(terminal, 4096)
        process.send_signal(signal.SIGINT)
        with contextlib.suppress(OSError):  # Reading fails once the process has gone.
            while more := os.read(terminal, 4096):
                shown += more
        assert process.wait() == 130
    os.close(terminal)
    assert b"Traceback" not in shown


@pytest.mark.parametrize("name", ["log.csv", "log.jsonl", "log.parquet"])
def test_a_replay_does_not_load_pandas(cli, tmp_path, name):
    cli("simulate", "--out", name, "--users", 200)
    environment = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    done = cli(
        "replay", name, "--state", "state", "--out", "u.csv", "--scores", "s.csv", env=environment
    )
    assert "pyarrow" in done.stderr
    assert "pandas" not in done.stderr


def test_movielens_gives_five_readable_segments_none_with_half_the_users(cli, movielens):
    arguments = [movielens / "ratings.csv", "--items", movielens / "movies.csv"]
    lines = cli("replay", *arguments, "--label-bins", 4, "--segments", 5).stdout.splitlines()
    assert "610 users, 100,836 events" in lines[0]
    segments = [line for line in lines if line[:1].isdigit()]
    sizes = [int(line.split()[1]) for line in segments]
    assert (len(sizes), sum(sizes)) == (5, 610)
    assert 0 < min(sizes) <= max(sizes) < 305
    assert all(re.search(r'(more|less) ">=4" .*\(\d+% vs \d+%\)', line) for line in segments)


def test_movietweetings_is_replayed_whole_with_no_column_flags(cli, movietweetings):
    arguments = [movietweetings / "ratings.dat", "--items", movietweetings / "movies.dat"]
    summary = json.loads(
        cli("replay", *arguments, "--label-bins", 8, "--segments", 5, "--json").stdout
    )
    counts = [summary[key] for key in ("events", "rejected", "users", "items")]
    assert counts == [100_000, 0, 16_554, 10_506]


def test_a_remembered_position_does_not_swap_the_columns_of_a_later_log(cli, tmp_path):
    write(tmp_path, log().removeprefix(HEADER))
    places = ["--user-col", 1, "--item-col", 2, "--label-col", 3]
    cli("replay", "log.csv", "--state", "state", *places)
    before = contents(tmp_path / "state")
    write(tmp_path, "item,user,label\ni1,ann,buy\n")
    refused = cli("replay", "log.csv", "--state", "state", status=2)
    assert 'the state\'s --user-col 1 is the column "item", not "user"' in refused.stderr
    assert contents(tmp_path / "state") == before

    meant = cli("replay", "log.csv", "--state", "state", *places)
    assert 'warning: --user-col 1 is the column "item"' in meant.stderr
    write(tmp_path, "session,item,label,user\ns1,i1,buy,ann\n")
    assert "warning" not in cli("replay", "log.csv", "--state", "state").stderr


def test_a_tiny_log_shows_no_empty_column_and_single_quotes_get_a_warning(cli, tmp_path):
    write(tmp_path, HEADER + "'ann',i1,buy\n")
    done = cli("replay", "log.csv")
    assert "1 user, 1 event." in done.stdout
    assert re.search(r"Share +What", done.stdout)
    assert "keeps its single ones" in done.stderr


def test_an_id_that_the_log_spells_as_a_float_is_pointed_out(cli, tmp_path):
    write(tmp_path, HEADER + "101.0,i1,buy\n102.0,i1,skip\n")
    cli("replay", "log.csv", "--state", "state")
    assert '"101.0" is.' in cli("lookup", "101", "--state", "state", status=1).stderr


def test_skipped_rows_are_counted_apart_from_rejects(cli, tmp_path):
    write(tmp_path, log() + ",i1,buy\n")
    summary = json.loads(cli("replay", "log.csv", "--where", "item!=i0", "--json").stdout)
    assert [summary[key] for key in ("events", "skipped", "rejected")] == [180, 20, 1]
    shown = cli("replay", "log.csv", "--where", "item!=i0").stdout
    assert "20 skipped by --where, 1 rejected" in shown


def test_a_new_state_ends_with_the_same_segments_in_any_order_of_rows(cli, tmp_path):
    events = simulate(users=400, segments=4, missing=0.7, events=3).log
    segments = []
    for ordered in (events, events.sort_by("user")):
        pq.write_table(ordered, tmp_path / "log.parquet")
        cli("replay", "log.parquet", "--snapshot-every", 500, "--segments", 4, "--out", "u.csv")
        segments.append({row["user"]: row["segment"] for row in rows_of(tmp_path / "u.csv")})
    assert segments[0] == segments[1]
    assert set(segments[0].values()) == set("0123")


def test_export_shows_control_codes_to_a_terminal_and_hands_them_to_a_pipe(cli, tmp_path):
    write(tmp_path, HEADER + "a\x1b[2J\x9bb,i1,buy\n")
    cli("replay", "log.csv", "--state", "state")
    assert "a\x1b[2J\x9bb," in cli("export", "--state", "state").stdout
    terminal, end = pty.openpty()
    command = [sys.executable, "-m", "streamseg", "export", "--state", "state"]
    subprocess.run(command, cwd=tmp_path, stdout=end, check=True)
    shown = b""
    while shown.count(b"\n") < 2:
        shown += os.read(terminal, 4096)
    os.close(end)
    os.close(terminal)
    assert shown.splitlines()[1].startswith(rb"a\x1b[2J\x9bb,")


def test_a_state_is_retuned_without_its_log(cli, tmp_path):
    assert "give a LOG" in cli("replay", status=2).stderr
    assert "holds no state" in cli("replay", "--state", "state", status=2).stderr
    assert not (tmp_path / "state").exists()
    cli("replay", "-", "--state", "state", "--segments", 1, input=log())
    done = cli("replay", "--state", "state", "--retune", "--segments", 2, "--json")
    summary = json.loads(done.stdout)
    assert (summary["events"], summary["total_events"]) == (0, 200)
    assert "warning" not in done.stderr
    assert [segment["users"] for segment in summary["segments"]] == [10, 10]
