import csv

import numpy as np
import pytest

from streamseg.simulation import plant, simulate, simulate_tastes


def test_a_log_has_the_asked_shape_and_repeats_no_item():
    made = simulate(users=2000, segments=3, categories=20, missing=0.7, events=4, labels="xyz")
    log = made.log
    cells = len(log.group_by(["user", "category"]).aggregate([]))

    assert len(made.truth) == len(log["user"].unique()) == 2000
    assert set(made.truth["segment"].to_pylist()) == {0, 1, 2}
    assert set(log["label"].to_pylist()) == set("xyz")
    assert cells / (2000 * 20) == pytest.approx(0.3, abs=0.01)
    assert len(log) / cells == pytest.approx(4, abs=0.1)
    assert len(log.group_by(["user", "item"]).aggregate([])) == len(log)
    assert (np.diff(log["time"]) >= 0).all()


def test_the_seed_decides_the_log():
    first, again, other = (simulate(users=50, seed=seed).log for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


def test_with_one_event_each_the_bayes_limit_is_the_planted_rate():
    users = np.arange(20_000)
    cells = users, np.zeros_like(users), np.ones_like(users)
    rates = np.array([[[0.8, 0.2]], [[0.2, 0.8]]])
    made = plant(rates, users % 2, cells, random=np.random.default_rng(0))
    assert made.bayes == pytest.approx(0.8, abs=0.01)


def test_planted_tastes_show_in_the_titles_that_a_segment_chooses():
    made = simulate_tastes(users=1000, segments=2, focus=0.5)
    log = made.log.join(made.truth, "user").to_pandas()
    baking = log["title"].str.startswith("Baking").groupby(log["segment"]).mean()

    assert baking.tolist() == pytest.approx([0.75, 0.25], abs=0.03)
    assert "label" not in made.log.column_names
    assert not log.duplicated(["user", "item"]).any()


def test_without_focus_only_labels_tell_the_segments_apart_and_their_rates_are_equal():
    assert simulate_tastes(users=2000, focus=0).bayes < 0.3
    made = simulate_tastes(users=2000, focus=0, labels=("no", "yes"))
    log = made.log.join(made.truth, "user").to_pandas()

    assert made.bayes > 0.9
    rates = (log["label"] == "yes").groupby(log["segment"]).mean()
    assert rates.tolist() == pytest.approx([0.5] * 4, abs=0.05)


def test_the_command_writes_a_log_whose_segments_replay_recovers(cli, tmp_path):
    cli("simulate", "--out", "log.parquet", "--truth", "truth.csv", "--users", 600, "--missing", 0)
    cli("replay", "log.parquet", "--out", "found.csv")

    truth, found = (
        {row["user"]: row["segment"] for row in csv.DictReader(path.read_text().splitlines())}
        for path in (tmp_path / "truth.csv", tmp_path / "found.csv")
    )
    pairs = np.unique([truth[user] + found[user] for user in truth], return_counts=True)[1]
    assert np.sort(pairs)[-4:].sum() > 0.95 * 600


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        (["--missing", "1"], "--missing"),
        (["--missing", "nan"], "--missing"),
        (["--by", "choices", "--focus", "2"], "--focus"),
        (["--by", "choices", "--items", "3"], "--items"),
        (["--users", "0"], "--users"),
        (["--users", "99999999"], "lower --users"),
        (["--labels", "a,a"], "--labels"),
        (["--truth", "log.csv"], "same file"),
        (["--truth", "truth.xls"], ".csv, .parquet or .jsonl"),
    ],
)
def test_a_wrong_flag_is_named_and_nothing_is_written(cli, tmp_path, flags, complaint):
    assert complaint in cli("simulate", "--out", "log.csv", *flags, status=2).stderr
    assert not list(tmp_path.iterdir())
