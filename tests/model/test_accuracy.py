"""Quick, seeded versions of the studies in benchmarks/accuracy."""

import numpy as np
import pytest

from benchmarks.accuracy import cold_start, other_shapes, segment_count, stability, table1
from benchmarks.accuracy.populations import lopsided
from benchmarks.accuracy.runs import accuracy, replayed
from streamseg.simulation import simulate

refined_or_not = pytest.mark.parametrize("refine", [False, True])


def test_table_1_is_beaten_and_near_the_bayes_limit():
    settings = [(count, sparsity) for count in table1.PAPER for sparsity in table1.SPARSITIES]
    runs = [table1.run(*one, seed, with_em=False) for one in settings for seed in range(5)]
    ours, bayes = np.mean([[r["ours"], r["bayes"]] for r in runs], axis=0)
    assert ours >= np.mean(list(table1.PAPER.values()))
    assert ours >= bayes - 1.3


@refined_or_not
def test_with_60_percent_of_cells_missing_accuracy_is_near_the_bayes_limit(refine):
    shops = [simulate(missing=0.6, seed=seed) for seed in range(3)]
    found = [accuracy(replayed(shop.log, segments=4, refine=refine), shop.truth) for shop in shops]
    assert np.mean(found) >= 100 * np.mean([shop.bayes for shop in shops]) - 1


def test_a_log_sorted_by_segment_does_not_trap_later_snapshots():
    shop = simulate(users=2000)
    log = shop.log.join(shop.truth, "user").sort_by(
        [("segment", "ascending"), ("user", "ascending")]
    )
    assert accuracy(replayed(log, segments=4), shop.truth) >= 100 * shop.bayes - 2


@pytest.mark.parametrize("shape", other_shapes.SHAPES)
def test_every_pool_and_shape_is_accurate_and_its_confidence_is_calibrated(shape):
    ours, bayes, miscalibration = other_shapes.run(shape, seed=0)
    assert ours >= bayes - 3
    assert miscalibration <= 3


def test_a_small_segment_that_k_means_passes_over_is_found():
    planted = lopsided(seed=3)
    found = accuracy(replayed(planted.log, segments=4), planted.truth)
    assert found >= 100 * planted.bayes - 1


@pytest.mark.parametrize("count", segment_count.COUNTS)
@pytest.mark.parametrize("shape", [name for name in segment_count.SHAPES if "60 events" in name])
def test_auto_finds_the_planted_number(shape, count):
    assert segment_count.found(shape, count, seed=0) == count


@pytest.mark.parametrize("shape", ["One category, 8 events", "Purchases, 6 events"])
def test_auto_takes_no_spikes_of_light_users_for_segments(shape):
    assert segment_count.found(shape, 1, seed=0) == 1


@refined_or_not
def test_live_assignments_keep_up_with_a_fresh_snapshot(refine):
    live, fresh = stability.live_and_fresh(0, refine=refine)
    assert live >= fresh - 3 > 85


@refined_or_not
def test_a_pooled_rate_of_one_half_neither_hides_nor_swaps_segments(refine):
    assert stability.at_one_half(0, refine=refine) >= 99
    assert stability.across_one_half(0, refine=refine) <= 1


@pytest.mark.parametrize("settings", [{"segments": 4}, {"segments": 4, "refine": True}, {}])
def test_one_percent_more_events_move_at_most_two_percent_of_users(settings):
    assert stability.one_percent_more(0, **settings) <= 2


@pytest.mark.parametrize("settings", [{}, {"refine": True}, {"pool": "item"}])
def test_a_user_with_a_million_events_moves_hardly_anyone(settings):
    assert stability.moved_by_a_bot(0, **settings) <= 0.5


def test_cold_start_segments_beat_the_pool_and_both_layouts_agree(movielens, tmp_path):
    for name in ("ratings", "movies"):
        lines = ("::".join(row) + "\n" for row in cold_start.read(movielens, name))
        (tmp_path / f"{name}.dat").write_text("".join(lines), "latin-1", "replace")

    tested, found = cold_start.study("Action", movielens)

    assert found["ours"] > found["pool"]
    assert found["dislike"] == pytest.approx(100 - found["pool"])
    assert cold_start.study("Action", tmp_path) == (tested, found)
