import json
import subprocess
import sys
import tracemalloc
from dataclasses import asdict

import numpy as np
import pyarrow as pa
import pytest

from benchmarks.accuracy.populations import on_a_line, well_separated
from benchmarks.accuracy.runs import accuracy, feed, replayed
from streamseg.engine.engine import Engine
from streamseg.engine.sharding import subset
from streamseg.model.fitting.fit import fit
from streamseg.model.model import Model
from streamseg.model.sample import Sample
from streamseg.settings import Settings
from streamseg.simulation import simulate
from tests.support.model import log_of, rater

POOLS = "category", "item", "choice"
DEGENERATE = {
    "one event": [("a", "c", "like", 1)],
    "one user": rater("a", 5, 3) + rater("a", 1, 2, "d"),
    "one label": [(user, "c", "like", size) for size, user in enumerate("abcdefghij", 1)],
    "identical users": [row for user in "abcdefghij" for row in rater(user, 2, 2)],
    "one event each": [(str(user), "c", "xy"[user % 2], 1) for user in range(40)],
    "a category each": [row for user in "abcdefghij" for row in rater(user, 1, 2, user)],
}


def assert_same(dumped, other):
    assert dumped[0] == other[0]
    assert dumped[1].keys() == other[1].keys()
    assert all(np.array_equal(array, other[1][name]) for name, array in dumped[1].items())


@pytest.mark.parametrize("name", DEGENERATE)
@pytest.mark.parametrize("pool", POOLS)
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"segments": 1},
        {"segments": 5},
        {"segments": 5, "refine": True},
        {"segments": 3, "rank": 9},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_degenerate_logs_give_everyone_a_segment_and_a_profile(name, pool, settings):
    log = log_of(DEGENERATE[name])
    engine = replayed(log, pool=pool, smoothing=0, **settings)
    feed(engine, log_of(rater("late", 1, 1, "new") + rater("a", 3, 0)))

    statistics, confidence = engine.statistics(), engine.users_table()["confidence"].to_numpy()
    assert statistics.unassigned == 0
    assert engine.model.ids == tuple(range(settings.get("segments", 1)))
    assert ((confidence >= 0) & (confidence <= 1)).all()
    json.dumps([asdict(profile) for profile in statistics.profiles()], allow_nan=False)


@pytest.mark.parametrize(("name", "distinct"), [("one label", 1), ("one event each", 2)])
def test_with_more_segments_than_distinct_scores_the_rest_are_empty(name, distinct):
    profiles = replayed(log_of(DEGENERATE[name]), segments=4).statistics().profiles()
    assert [profile.empty for profile in profiles] == [False] * distinct + [True] * (4 - distinct)


@pytest.mark.parametrize("pool", POOLS)
def test_a_fit_is_repeatable_and_survives_being_dumped(pool):
    settings = Settings(segments=3, pool=pool, snapshot_every=None)
    sample = feed(Engine(settings), simulate(users=300).log).sample()
    meta, arrays = fit(sample, settings, None).dump()

    assert_same(fit(Sample.load(*sample.dump()), settings, None).dump(), (meta, arrays))
    assert_same(Model.load(json.loads(json.dumps(meta)), arrays).dump(), (meta, arrays))


@pytest.mark.parametrize("pool", POOLS)
def test_the_shards_samples_join_to_the_whole_one(pool):
    log = log_of([*rater("solo", 2, 1, "rare"), ("solo", "books", "adore", 1)])
    engine = feed(Engine(Settings(pool=pool)), simulate(users=200).log)
    whole = feed(engine, log).sample()
    shard = np.arange(201) % 3
    parts = [subset(engine, shard == number).sample() for number in range(4)]

    joined = Sample.concat(parts)

    assert (joined.categories, joined.labels) == (whole.categories, whole.labels)
    for name, array in whole.dump()[1].items():
        assert np.allclose(joined.dump()[1][name], array), name


def test_samples_with_different_vocabularies_are_joined_by_name():
    logs = [("a", "toys", "like", 2)], [("b", "books", "skip", 3), ("b", "toys", "buy", 1)]
    parts = [feed(Engine(Settings(pool="item")), log_of(rows)).sample() for rows in logs]

    joined = Sample.concat(parts)

    assert (joined.categories, joined.labels) == (("books", "toys"), ("buy", "like", "skip"))
    cells = zip(joined.cells.category.tolist(), joined.cells.counts.tolist(), strict=True)
    assert sorted(cells) == [(0, [0, 0, 3]), (1, [0, 2, 0]), (1, [1, 0, 0])]
    assert np.array_equal(
        joined.cells.sums[:, 2:].argmax(axis=1) == 1, joined.cells.counts[:, 1] > 0
    )


def test_a_first_model_numbers_segments_from_the_weakest_labels_up():
    rows = rater("keen", 9, 1) + rater("cold", 1, 9) + rater("even", 5, 5)
    engine = replayed(log_of(rows), segments=3)
    assert [engine.segment_of(user) for user in ("cold", "even", "keen")] == [0, 1, 2]


@pytest.mark.parametrize(("segments", "rank"), [(2, 1), (3, 2), (5, 4)])
def test_the_rank_follows_the_data_unless_it_is_given(segments, rank):
    log = simulate(segments=segments, users=3000).log
    assert replayed(log, segments=10, snapshot_every=None).model.factors.rank == rank
    assert replayed(log, segments=10, snapshot_every=None, rank=6).model.factors.rank == 6


def test_the_ridge_is_the_noise_over_the_variance_between_users():
    # Rates of 0.3 and 0.7 are each 0.4 standard deviations from the pool's 0.5.
    log = on_a_line([0.3, 0.7], np.full(4000, 50), np.random.default_rng(0)).log
    assert replayed(log, segments=2).model.factors.ridge == pytest.approx([1 / 0.16], rel=0.1)


def test_3000_complete_categories_are_projected_to_their_few_components():
    shop = simulate(users=150, segments=3, categories=3000, missing=0, events=1)
    engine = replayed(shop.log, segments=3, snapshot_every=None)
    assert engine.model.factors.rank == 2
    assert accuracy(engine, shop.truth) == 100


def test_3000_sparse_categories_need_no_dense_array():
    log = simulate(users=30_000, categories=3000, missing=0.999, events=2).log
    engine = replayed(log, snapshot_every=None, segments=4)
    sample = engine.sample()
    tracemalloc.start()
    fit(sample, engine.settings, None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30_000 * 3000 / 2


@pytest.mark.parametrize("count", [1, 3])
def test_under_auto_the_number_of_segments_does_not_change_on_noise(count):
    engine = feed(Engine(Settings(snapshot_every=4000)), well_separated(count, seed=1).log)
    assert {len(revision.sizes) for revision in engine.history[8:]} == {count}


def test_under_auto_a_retired_id_is_not_given_to_other_people():
    def group(name, likes):
        return [row for n in range(60) for row in rater(f"{name}{n}", likes, 40 - likes)]

    engine = replayed(log_of(group("a", 2) + group("b", 20) + group("c", 38)), snapshot_every=None)
    engine.forget([f"b{n}" for n in range(60)])
    engine.snapshot()
    assert engine.model.ids == (0, 2)

    feed(engine, log_of(group("d", 26)[:80])).snapshot()
    assert [engine.segment_of(user) for user in ("a0", "c0", "d0")] == [0, 2, 3]


def test_one_event_in_several_categories_is_not_taken_for_a_taste():
    log = on_a_line([0.5], np.full(4000, 2), np.random.default_rng(0)).log
    log = log.set_column(3, "category", pa.array([["a", "b", "c"]] * len(log)))
    assert replayed(log).model.ids == (0,)


def test_fitting_imports_neither_scikit_learn_nor_scipys_heavy_parts():
    code = "import sys, streamseg.model.fitting.fit, streamseg.model.online.assigner"
    code += "; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    assert not {b"sklearn", b"scipy.optimize", b"scipy.stats"} & set(modules.split())
