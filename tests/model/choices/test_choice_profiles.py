"""What people read about segments by choice."""

import json
import shutil
from pathlib import Path

import pyarrow as pa
import pytest

from benchmarks.accuracy.runs import replayed
from streamseg.engine.restoring import load_engine
from streamseg.simulation import TASTES, simulate_tastes
from tests.conftest import real_data


def profiles_of(log, **settings):
    return replayed(log, by="choices", snapshot_every=None, **settings).statistics().profiles()


def two_groups(*extra):
    """Forty users each. All have tea; one group has cups and saucers, the other tents and pegs."""
    items = (("tea", "cup", "saucer"), ("tea", "tent", "peg"))
    rows = [(f"u{user}", item) for user in range(80) for item in items[user % 2]]
    user, item = zip(*rows, *extra, strict=True)
    return pa.table({"user": user, "item": item})


def test_shares_and_lifts_are_those_worked_out_by_hand():
    profile = next(p for p in profiles_of(two_groups(), segments=2) if "cup" in p.description)
    assert profile.description == "cup (2.0x), saucer (2.0x)"
    cup = profile.items[0]
    assert (cup.item, cup.title) == ("cup", None)
    assert (cup.share, cup.pool_share, cup.lift) == pytest.approx((1 / 3, 1 / 6, 2))


def test_an_item_that_few_chose_is_not_named_whatever_its_lift():
    profiles = profiles_of(two_groups(*((f"u{n}", "fluke") for n in (0, 2, 4))), segments=2)
    assert {item.item for p in profiles for item in p.items} == {"cup", "saucer", "tent", "peg"}


def test_each_planted_taste_is_described_by_its_own_titles():
    profiles = profiles_of(simulate_tastes(users=2000).log)
    tastes = [{item.title.split()[0].lower() for item in profile.items} for profile in profiles]
    assert sorted(tastes, key=min) == [{taste} for taste in TASTES[:4]]
    assert all(profile.items[0].title in profile.description for profile in profiles)


def test_a_category_that_sets_a_segment_apart_leads_its_line():
    log = two_groups()
    aisles = {"tea": "food", "cup": "china", "saucer": "china", "tent": "outdoor", "peg": "outdoor"}
    log = log.append_column("category", pa.array(map(aisles.get, log["item"].to_pylist())))
    starts = sorted(p.description.split(";")[0] for p in profiles_of(log, segments=2))
    assert starts == ["china (2.0x)", "outdoor (2.0x)"]


def test_segments_that_nothing_sets_apart_still_get_different_lines():
    profiles = profiles_of(simulate_tastes(users=40, events=3, focus=0).log, segments=4)
    assert len({profile.description for profile in profiles}) == 4


def test_online_retail_gives_its_teacup_collectors_and_christmas_buyers(cli):
    shown = cli("replay", real_data("online-retail") / "online_retail.csv.gz", "--json").stdout
    lines = [segment["description"] for segment in json.loads(shown)["segments"]]
    assert 5 <= len(lines) <= 12
    for theme in ("TEACUP", "CHRISTMAS", "BAG"):
        assert any(line.count(theme) >= 2 for line in lines), theme


@pytest.mark.parametrize("by", ["choices", "both"])
def test_a_state_of_format_1_changes_over_without_its_log(cli, tmp_path, by):
    shutil.copytree(Path(__file__).parents[2] / "formats/1/item", tmp_path / "state")
    done = cli("replay", "--state", "state", "--retune", "--by", by, "--out", "users.csv")
    assert load_engine(tmp_path / "state").model.by == by, done.stderr
    assert ",," not in (tmp_path / "users.csv").read_text()
