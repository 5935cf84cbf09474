"""Which segments a fit finds, which ids they keep, and what is said of them."""

import tracemalloc

import numpy as np
import pyarrow as pa
import pytest

from benchmarks.accuracy import enough_events, unequal
from benchmarks.accuracy.populations import against_a_model, on_a_line
from benchmarks.accuracy.runs import accuracy, feed, replayed, segments
from benchmarks.accuracy.stability import bot_log
from streamseg.engine.engine import Engine
from streamseg.engine.sharding import subset
from streamseg.engine.statistics import SegmentStatistics
from streamseg.model.fitting.fit import fit
from streamseg.model.fitting.standardize import RARE
from streamseg.settings import Settings
from streamseg.simulation import simulate

GIVEN = {
    "pool": "given",
    "probability_col": "p",
    "labels": ["dislike", "like"],
    "snapshot_every": None,
}


def on_line(rates, events, users=900, seed=0):
    return on_a_line(rates, np.full(users, events), np.random.default_rng(seed))


def test_unequal_segments_are_found_near_the_bayes_limit():
    *populations, mean = (np.array(row[2:5]) for row in unequal.rows(runs=4))
    assert all(given >= bayes - 3.5 for given, _, bayes in populations)
    assert min(mean[:2]) >= mean[2] - 1.5


@pytest.mark.parametrize("count", [3, "auto"])
@pytest.mark.parametrize("leaving", range(3))
@pytest.mark.parametrize("every", [8_000, None])
def test_when_a_group_expires_the_others_keep_their_ids(count, leaving, every):
    random, rates = np.random.default_rng(leaving), np.array([0.1, 0.5, 0.9])

    def day(number, groups):
        user = random.permutation(np.repeat(np.flatnonzero(np.isin(np.arange(300) % 3, groups)), 8))
        liked = random.random(len(user)) < rates[user % 3]
        columns = {"user": user, "item": random.integers(10**9, size=len(user))}
        time = 1_700_000_000 + 86_400 * number + np.arange(len(user)) * 86_400 // len(user)
        return pa.table(columns | {"label": np.where(liked, "like", "dislike"), "time": time})

    first = pa.concat_tables(day(number, [0, 1, 2]) for number in range(6))
    engine = replayed(first, segments=count, window="6d", snapshot_every=every)
    staying = [group for group in range(3) if group != leaving]
    users = pa.array([str(user) for user in range(300) if user % 3 != leaving])
    before = segments(engine, users)
    for number in range(6, 16):
        feed(engine, day(number, staying)).sweep()
        assert np.mean(segments(engine, users) == before) > 0.95
    for _ in range(2):
        engine.snapshot()
        assert np.mean(segments(engine, users) == before) > 0.95
    assert sorted(id_ for id_, size in engine.assigner.sizes().items() if size) == staying


@pytest.mark.parametrize("pool", ["category", "item", "choice"])
@pytest.mark.parametrize("count", [4, "auto"])
def test_the_order_of_the_rows_leaves_no_trace(pool, count):
    shop = simulate(users=400, segments=2, missing=0.7, events=3)
    logs = shop.log, shop.log.sort_by([("category", "descending"), ("user", "ascending")])
    one, other = (replayed(log, pool=pool, segments=count, snapshot_every=1_500) for log in logs)
    assert one.model.ids == tuple(range(len(one.model.ids)))
    assert np.array_equal(segments(one, shop.truth["user"]), segments(other, shop.truth["user"]))


def test_member_rates_are_those_of_the_members_observations_also_across_shards():
    log = simulate(users=300).log
    engine = replayed(log, segments=3)
    shards = [subset(engine, np.arange(300) % 2 == half).statistics() for half in (0, 1)]
    held, liked = segments(engine, log["user"]), log["label"].to_numpy() == "like"
    actual = [liked[held == segment].mean() for segment in range(3)]
    for statistics in (engine.statistics(), SegmentStatistics.sum(shards)):
        assert [p.member_rates["like"] for p in statistics.profiles()] == pytest.approx(actual)


def test_a_bot_sets_neither_kind_of_rate():
    engine = replayed(simulate(users=1_000).log, segments=3)
    before = engine.statistics().profiles()
    feed(engine, bot_log(200_000)).snapshot()
    for old, new in zip(before, engine.statistics().profiles(), strict=True):
        assert new.member_rates == pytest.approx(old.member_rates, abs=0.01)
        assert new.label_rates == pytest.approx(old.label_rates, abs=0.04)


def test_a_bot_that_comes_before_anyone_else_does_not_set_the_rates():
    people = on_line([0.2, 0.5], 30).log
    engine = feed(replayed(bot_log(5_000), segments=2), bot_log(200_000))
    feed(engine, people).snapshot()
    for profile in engine.statistics().profiles():
        assert profile.member_rates["like"] < 0.55
        assert profile.label_rates["like"] < 0.55


@pytest.mark.parametrize("events", [10, 30])
def test_far_more_segments_than_groups_are_called_too_many(events):
    log = on_line([0.1, 0.5, 0.9], events).log
    many, right = (replayed(log, segments=k, snapshot_every=None).statistics() for k in (13, 3))
    assert "supports 3 segments, not 13" in many.too_many_segments
    assert right.too_many_segments is None


def test_with_more_categories_than_users_the_supported_number_is_the_planted_one():
    log = simulate(users=800, segments=2, categories=3000, missing=0.98, events=2).log
    engine = replayed(log, segments=12, snapshot_every=None)
    first = engine.statistics().supported_segments
    engine.snapshot()
    assert engine.statistics().supported_segments == first == 2


@pytest.mark.parametrize(("users", "categories"), [(500, 500), (2_500, 200)])
def test_noise_in_many_categories_is_one_segment(users, categories):
    shop = simulate(users=users, segments=1, categories=categories, missing=0.9, events=2, seed=2)
    assert len(replayed(shop.log, snapshot_every=None).model.ids) == 1


def test_overall_rates_are_told_apart_in_more_categories_than_users():
    log = on_line([0.3, 0.7], 12).log
    spread = pa.array(np.random.default_rng(0).integers(4_000, size=len(log)).astype(str))
    engine = replayed(log.set_column(3, "category", spread), snapshot_every=None)
    assert len(engine.model.ids) > 1


@pytest.mark.parametrize("events", [1, 2])
def test_segments_with_opposite_rates_are_no_duplicates(events):
    profiles = replayed(on_line([0.5], events).log, segments=2).statistics().profiles()
    assert abs(profiles[0].member_rates["like"] - profiles[1].member_rates["like"]) > 0.5
    assert [profile.duplicate_of for profile in profiles] == [None, None]


def test_segments_that_differ_only_in_their_overall_rate_are_said_to():
    shop = simulate(users=600)
    generous = on_line([0.2, 0.7], 30).log
    spread = pa.array(np.random.default_rng(0).choice(list("abcdef"), len(generous)))
    generous = generous.set_column(3, "category", spread)
    assert "--by choices" in replayed(generous, segments=2).statistics().only_overall_rate
    assert replayed(generous, segments=1).statistics().only_overall_rate is None
    assert replayed(shop.log, segments=4).statistics().only_overall_rate is None


def test_a_fit_of_64_labels_in_very_many_categories_costs_no_more_than_its_cells():
    random = np.random.default_rng(0)
    user = random.integers(1_000, size=20_000)
    label = 32 * (user % 2) + random.integers(32, size=len(user))
    category = random.integers(100_000, size=len(user)).astype(str)
    log = pa.table({"user": user, "item": category, "category": category, "label": label})
    labels = [str(number) for number in range(64)]
    engine = feed(Engine(Settings(segments=2, labels=labels, snapshot_every=None)), log)
    sample = engine.sample()
    tracemalloc.start()
    model = fit(sample, engine.settings, None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    engine.adopt(model)

    assert peak < 12 * sample.cells.counts.size * 8
    assert model.categories[-1] == RARE
    truth = pa.table({"user": np.arange(1_000).astype(str), "segment": np.arange(1_000) % 2})
    assert accuracy(engine, truth) > 99


@pytest.mark.parametrize("shape", enough_events.SHAPES)
def test_users_with_the_events_needed_are_placed_rightly_nine_times_in_ten(shape):
    needed, right = enough_events.run(shape, seed=0)
    assert needed > 1
    assert right == pytest.approx(90, abs=3.5)


def test_the_share_with_enough_events_counts_those_who_have_them():
    sizes = np.tile([2, 40], 500)
    log = on_a_line([0.3, 0.7], sizes, np.random.default_rng(0)).log
    statistics = replayed(log, segments=2).statistics()
    assert 7 <= statistics.events_needed <= 13  # 9 tosses of a 70% coin are right 90.1% of the time
    assert statistics.share_with_enough_events == 0.5


@pytest.mark.parametrize(
    "effects",
    [((0.1, 0, 0), (3, 0, 0)), ((1, -1, -1), (1, 1, 1))],
    ids=["sensitivity", "generosity hidden by prices"],
)
def test_under_a_given_pool_users_are_segmented_by_how_they_differ_from_it(effects):
    planted = against_a_model(effects, seed=0)
    assert accuracy(replayed(planted.log, **GIVEN), planted.truth) >= 95
    assert (
        accuracy(
            replayed(planted.log.drop_columns("p"), segments=2, snapshot_every=None), planted.truth
        )
        < 60
    )


def test_users_who_follow_the_given_pool_are_one_segment_whatever_they_are_shown():
    planted = against_a_model(((1, 0, -2), (1, 0, 0), (1, 0, 3)), seed=0)
    assert replayed(planted.log, **GIVEN).model.ids == (0,)
