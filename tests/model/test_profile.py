import json
import re

import numpy as np
import pytest

from benchmarks.accuracy.populations import choosing, on_a_line, on_items
from benchmarks.accuracy.runs import replayed
from streamseg.simulation import plant


def profiles_of(log, **settings):
    """The largest segment first."""
    return sorted(replayed(log, **settings).statistics().profiles(), key=lambda p: -p.users)


def test_a_minority_is_esoteric_and_its_categories_are_named():
    likes = np.array([[0.5, 0.2, 0.5, 0.7], [0.5, 0.9, 0.5, 0.2]])
    user, category = np.nonzero(np.ones((1000, 4)))
    planted = plant(
        np.stack([1 - likes, likes], axis=2),
        (np.arange(1000) < 250).astype(int),
        (user, category, np.full(4000, 15)),
        random=np.random.default_rng(0),
    )

    most, few = profiles_of(planted.log, segments=2)

    assert (most.kind, few.kind) == ("mainstream", "esoteric")
    assert few.share == pytest.approx(0.25, abs=0.01)
    assert [(trait.category, trait.label) for trait in few.categories] == [
        ("music", "like"),
        ("games", "like"),
    ]
    music = few.categories[0]
    assert (music.rate, music.pool_rate) == pytest.approx((0.9, 0.375), abs=0.02)
    assert music.deviation == pytest.approx((0.9 - 0.375) / (0.375 * 0.625) ** 0.5, abs=0.05)
    assert re.fullmatch(
        r'more "like" in music \(.+\); less "like" in games \(.+\)', few.description
    )
    assert few.duplicate_of is most.duplicate_of is None


def test_segments_cut_from_noise_have_the_pools_rates_and_are_flagged_as_duplicates():
    log = on_a_line([0.3], np.full(3000, 20), np.random.default_rng(0)).log
    profiles = profiles_of(log, segments=3)
    assert [p.label_rates["like"] for p in profiles] == pytest.approx([0.3] * 3, abs=0.03)
    assert sum(profile.duplicate_of is not None for profile in profiles) == 2


def test_label_rates_are_empty_until_an_event_has_been_predicted():
    log = on_a_line([0.2, 0.8], np.full(50, 20), np.random.default_rng(0)).log
    assert [p.label_rates for p in profiles_of(log, segments=2, snapshot_every=None)] == [{}, {}]


def test_contrary_users_and_buyers_of_rare_items_are_called_so():
    contrary = profiles_of(on_items(((1, 0), (1, 0), (-1, 0)), 0).log, segments=2, pool="item")[1]
    rare = profiles_of(choosing((1.2, 1.2, 0.2), 0).log, segments=2, pool="choice")[1]
    assert (contrary.kind, contrary.description) == ("esoteric", "goes against the crowd")
    assert (rare.kind, rare.description) == ("esoteric", "rarer items")


def test_the_densities_add_up_to_one():
    log = on_a_line([0.2, 0.8], np.full(500, 40), np.random.default_rng(0), [0.7, 0.3]).log
    summary = replayed(log, segments=2).model.summary
    areas = np.trapezoid(summary.density, summary.grid)
    assert areas == pytest.approx(summary.users / 500, abs=0.01)


@pytest.mark.parametrize("refine", [False, True])
def test_no_segment_of_movielens_holds_half_the_users(cli, movielens, refine):
    files = movielens / "ratings.csv", "--items", movielens / "movies.csv"
    done = cli(
        "replay", *files, "--label-bins", 4, "--segments", 5, "--json", *["--refine"] * refine
    )
    sizes = [segment["users"] for segment in json.loads(done.stdout)["segments"]]
    assert (len(sizes), sum(sizes)) == (5, 610)
    assert 30 < min(sizes) < max(sizes) < 305


def test_movietweetings_does_not_collapse(cli, movietweetings):
    files = movietweetings / "ratings.dat", "--items", movietweetings / "movies.dat"
    columns = {"user": 1, "item": 2, "label": 3, "time": 4, "items-id": 1, "items-category": 3}
    flags = [f"--{name}-col={place}" for name, place in columns.items()]
    done = cli("replay", *files, *flags, "--label-bins", 8, "--segments", 5, "--json")
    sizes = [segment["users"] for segment in json.loads(done.stdout)["segments"]]
    assert 0.03 * sum(sizes) < min(sizes) < max(sizes) < 0.5 * sum(sizes)
