import numpy as np
import pyarrow as pa
import pytest

from streamseg.simulation import simulate
from tests.support.backtests import backtest, saved, with_column, with_labels


@pytest.fixture(scope="module")
def log():
    return simulate(users=500, segments=3, categories=6).log


def test_planted_segments_help_and_every_breakdown_adds_up(cli, tmp_path, log):
    result = backtest(cli, saved(log, tmp_path), "--segments", 3)
    assert result["helped"]
    assert list(result["methods"]) == ["segments", "pool", "majority", "user", "activity", "em"]
    assert result["differences"]["pool"]["log_loss"]["high"] < 0
    assert result["differences"]["pool"]["auc"]["low"] > 0
    # The log is drawn from EM's own model, so a fair baseline cannot be far behind.
    assert result["methods"]["em"]["log_loss"] < 1.005 * result["methods"]["segments"]["log_loss"]

    history = result["by_history"]
    assert history["new_users"]["events"] == result["users"] == 500
    assert history["new_items"]["events"] == result["items"]
    by_user = [history[f"{kind}_users"] for kind in ("new", "recent", "known")]
    for parts in (result["over_time"], result["by_segment"], by_user):
        events = [part["events"] for part in parts]
        assert sum(events) == result["events"] == len(log)
        for name, overall in result["methods"].items():
            losses = [part["methods"][name]["log_loss"] for part in parts]
            assert np.average(losses, weights=events) == pytest.approx(overall["log_loss"])

    first, *_, last = result["stability"]
    assert first["moved"] is None
    assert last["moved"] == sum(n for old, new, n in last["moves"] if old != new) / 500


def test_a_log_sorted_by_user_gives_the_same_result(cli, tmp_path, log):
    results = [backtest(cli, saved(one, tmp_path)) for one in (log, log.sort_by("user"))]
    assert results[0] == results[1]


def test_several_numbers_of_segments_are_compared(cli, tmp_path, log):
    result = backtest(cli, saved(log, tmp_path), "--segments", "1,3", "--segments", 2, "--no-em")
    losses = {candidate["segments"]: candidate["log_loss"] for candidate in result["candidates"]}
    assert list(losses) == sorted([1, 2, 3], key=losses.get)
    assert losses[1] > max(losses[2], losses[3])
    assert result["methods"]["segments"].items() <= result["candidates"][0].items()
    assert "em" not in result["methods"]


def test_a_config_file_may_give_segments_as_replay_takes_them(cli, tmp_path, log):
    (tmp_path / "shop.toml").write_text("segments = 2")
    result = backtest(cli, saved(log, tmp_path), "--config", "shop.toml", "--no-em")
    assert [candidate["segments"] for candidate in result["candidates"]] == [2]


def test_the_text_leads_with_the_verdict_and_methods_and_tells_of_file_order(cli, tmp_path, log):
    lines = cli("backtest", saved(log.drop(["time"]), tmp_path)).stdout.splitlines()
    assert lines[0].startswith("Segmenting helped")
    assert [lines[row].split()[0] for row in (2, 4, 5)] == ["Method", "segments", "pool"]
    assert any("file order" in line for line in lines)


def test_a_drift_that_everyone_shares_does_not_pass_for_segments(cli, tmp_path, log):
    drifting = with_labels(log, np.linspace(0.1, 0.9, len(log)))
    assert not backtest(cli, saved(drifting, tmp_path), "--segments", 3)["helped"]


@pytest.mark.parametrize("flags", [["--segments", 1], ["--snapshot-every", "never"]])
def test_without_two_segments_the_verdict_says_why(cli, tmp_path, log, flags):
    result = backtest(cli, saved(log, tmp_path), *flags)
    assert not result["helped"]
    assert "two segments" in result["reasons"][0]


def test_success_can_be_named(cli, tmp_path):
    log = simulate(users=200, labels=("view", "cart", "buy")).log
    result = backtest(cli, saved(log, tmp_path), "--success", "cart,buy", "--no-em")
    assert result["success_rate"] == np.mean(log["label"].to_numpy() != "view")


def test_a_log_of_purchases_is_measured_by_who_buys_popular_items(cli, tmp_path, log):
    random = np.random.default_rng(0)
    user = random.integers(400, size=len(log))
    item = np.where(user % 2, random.zipf(1.6, len(log)) % 300, random.integers(300, size=len(log)))
    purchases = pa.table({"user": user, "item": item, "time": log["time"]})
    result = backtest(cli, saved(purchases, tmp_path), "--pool", "choice", "--segments", 2)
    assert "popular item" in result["question"]
    assert result["helped"]
    assert result["methods"]["segments"]["auc"] > 0.75


@pytest.mark.parametrize("users", [1, 2])
def test_two_events_still_give_a_result(cli, tmp_path, log, users):
    tiny = with_column(with_column(log[:2], "label", ["no", "yes"]), "user", [1, users])
    text = cli("backtest", saved(tiny, tmp_path), "--report", "report.html").stdout
    assert "Segmenting did not help." in text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--segments", "2,x"], "--segments: give auto or a number"),
        (["--success", "love"], '"love" is not a label'),
        (["--report", "nowhere/report.html"], "there is no folder"),
        (["--report", "log.csv"], "is also read"),
    ],
)
def test_a_mistake_is_named(cli, tmp_path, log, flags, message):
    assert message in cli("backtest", saved(log[:50], tmp_path), *flags, status=2).stderr


def test_on_movietweetings_segments_cut_the_pools_log_loss_by_a_twentieth(cli, movietweetings):
    files = [movietweetings / "ratings.dat", "--items", movietweetings / "movies.dat"]
    result = backtest(cli, *files, "--label-bins", 8, "--segments", 5, "--no-em")
    assert result["events"] == 100_000
    assert result["methods"]["segments"]["log_loss"] <= 0.95 * result["methods"]["pool"]["log_loss"]
