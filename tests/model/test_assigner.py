import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest

from benchmarks.accuracy.populations import on_a_line
from benchmarks.accuracy.runs import column_for, feed, replayed, segments
from benchmarks.accuracy.stability import bot_log
from streamseg.engine.engine import Engine
from streamseg.engine.sharding import subset
from streamseg.model.online.minibatch import WEIGHT
from streamseg.model.online.points import positions
from streamseg.simulation import simulate
from tests.support.model import log_of, rater

refined_or_not = pytest.mark.parametrize("refine", [False, True])


def two_segments(rates=(0.2, 0.8), seed=0, prefix="", users=400):
    log = on_a_line(rates, np.full(users, 30), np.random.default_rng(seed)).log
    return log.set_column(0, "user", pa.array([prefix + u for u in log["user"].to_pylist()]))


def settled(log, **settings):
    return replayed(log, **{"segments": 2, "snapshot_every": None} | settings)


def assert_sums_match_members(assigner):
    arrays = assigner.arrays
    for index, segment in enumerate(assigner.model.ids):
        rows = arrays.placed[arrays.segment == segment].astype(np.float64)
        expected = np.append(rows[:, -1] @ rows[:, :-1], rows[:, -1].sum())
        assert arrays.members[index] == len(rows)
        assert np.allclose(arrays.sums[0, index], expected, atol=1e-9 * arrays.clock[WEIGHT])


@pytest.mark.parametrize("pool", ["category", "item", "choice"])
@refined_or_not
def test_adoption_puts_users_where_the_fit_put_them(pool, refine):
    # Labels arrive in another order than the model's, so its tables must be renumbered.
    log = simulate(users=500, labels="abc").log.sort_by([("label", "descending")])
    engine = settled(log, segments=4, pool=pool, refine=refine)
    assert list(engine.assigner.sizes().values()) == engine.model.summary.users.tolist()


@refined_or_not
def test_a_new_user_has_a_segment_from_the_first_event_and_grows_surer(refine):
    engine = settled(two_segments(), refine=refine)
    first = feed(engine, log_of([("new", "books", "like", 1)])).lookup("new")
    later = feed(engine, log_of([("new", "books", "like", 9)])).lookup("new")
    assert (first.segment, later.segment) == (1, 1)
    assert first.confidence == pytest.approx(0.8, abs=0.05)
    assert later.confidence > 0.99


@refined_or_not
def test_categories_and_labels_that_the_model_lacks_move_nobody(refine):
    engine = settled(two_segments(), refine=refine)
    before = engine.lookup("u0")
    feed(engine, log_of([*rater("u0", 50, 0, "new"), ("u0", "new", "love", 50)]))
    after = feed(engine, log_of([("stranger", "other", "hate", 1)])).lookup("u0")
    assert (after.segment, after.confidence) == (before.segment, before.confidence)
    assert engine.statistics().unassigned == 0


@refined_or_not
def test_a_user_on_the_boundary_does_not_flap(refine):
    engine = settled(two_segments((0.35, 0.65)), refine=refine)
    moves = []
    engine.on_moves = moves.append
    for item in range(200):
        label = ("like", "dislike")[item % 2]
        event = {"user": ["torn"], "item": [item], "label": [label], "category": ["books"]}
        feed(engine, pa.table(event))
    assert len(moves) <= 8


@pytest.mark.parametrize("others", ["heavy", "light"])
def test_a_user_whose_every_other_event_crosses_the_boundary_does_not_flap(others):
    light = [row for n in range(200) for row in rater(n, 3 + n % 2 * 4, 7 - n % 2 * 4, "books")]
    crowd = log_of(light) if others == "light" else two_segments((0.3, 0.7))
    engine = feed(settled(crowd), log_of(rater("torn", 20, 20, "books")))
    moves = []
    engine.on_moves = moves.append
    for item, label in enumerate(["like", "dislike", "dislike", "like"] * 10):
        event = {"user": ["torn"], "item": [item], "label": [label], "category": ["books"]}
        feed(engine, pa.table(event))
    assert len(moves) <= 2


def test_a_user_with_a_million_events_weighs_as_much_as_any_other():
    engine = feed(settled(two_segments()), bot_log(1_000_000))
    arrays = engine.assigner.arrays
    weights = arrays.placed[:401, -1]
    assert weights.max() / weights.min() < 1.01
    assert_sums_match_members(engine.assigner)
    assert np.allclose(arrays.centroids, engine.model.centroids, atol=0.01)


def test_centroids_are_their_members_mean_through_events_and_departures():
    log = simulate(users=600).log
    engine = feed(settled(log[:5000], segments=4), log[5000:])
    engine.forget([f"u{user}" for user in range(0, 600, 3)])
    assert_sums_match_members(engine.assigner)
    engine.sweep()
    assert_sums_match_members(engine.assigner)
    assert sum(engine.assigner.sizes().values()) == 400


def test_centroids_follow_the_active_users_and_forget_the_idle():
    engine = settled(two_segments())
    low, high = engine.model.centroids[:, 0]
    for wave in range(3):
        feed(engine, two_segments((0.05, 0.95), wave, f"{wave}-"))
    expected = np.array([low, high]) * 0.45 / 0.3
    assert engine.assigner.arrays.centroids[:, 0] == pytest.approx(expected, abs=0.06)


def test_a_long_stream_rescales_the_weights_and_keeps_the_centroids():
    log = two_segments(users=50)
    engine = settled(log)
    before = segments(engine, log["user"])
    feed(engine, pa.concat_tables([log] * 120))
    assert engine.assigner.arrays.clock[WEIGHT] < 2.0**60
    assert_sums_match_members(engine.assigner)
    assert np.array_equal(segments(engine, log["user"]), before)
    assert np.allclose(engine.assigner.arrays.centroids, engine.model.centroids, atol=0.02)


def test_a_segment_whose_users_are_gone_waits_for_people_like_them():
    engine = settled(two_segments((0.05, 0.5, 0.95)), segments=3)
    table = engine.users_table().to_pydict()
    engine.forget([u for u, s in zip(table["user"], table["segment"], strict=True) if s == 2])
    assert feed(engine, two_segments((0.05, 0.5), 1, "new-")).assigner.sizes()[2] == 0
    assert feed(engine, two_segments((0.95,), 2, "back-")).assigner.sizes()[2] >= 395


def test_a_user_with_hundreds_of_cells_is_placed_every_few_events():
    shop = simulate(users=100, segments=2, categories=320, missing=0, events=1)
    engine = settled(shop.log)
    users, planted = shop.truth["user"], shop.truth["segment"].to_numpy()
    mine, theirs = (users[int(np.argmax(planted == k))].as_py() for k in (0, 1))
    events = shop.log.filter(pc.equal(shop.log["user"], theirs))
    events = events.set_column(0, "user", pa.repeat(mine, 320))
    for lap in range(4):
        feed(engine, events.set_column(1, "item", pa.array([f"{lap}-{n}" for n in range(320)])))
    assert engine.segment_of(mine) == engine.segment_of(theirs)


@pytest.mark.parametrize("settings", [{}, {"refine": True}, {"pool": "item"}])
def test_a_restart_or_another_batch_size_changes_nothing(settings):
    log = simulate(users=500).log
    whole, pieces = (settled(log[:4000], segments=4, **settings) for _ in range(2))
    feed(whole, log[4000:])
    for start in range(4000, len(log), 3001):
        pieces = feed(Engine.restore(pieces.dump()), log[start : start + 3001])
    for name, array in whole.assigner.dump().items():
        assert np.array_equal(pieces.assigner.dump()[name], array), name


def test_shards_that_share_their_progress_have_the_same_centroids():
    engine = settled(two_segments())
    shards = [subset(engine, np.arange(400) % 2 == half) for half in (0, 1)]
    feed(shards[0], two_segments((0.0, 1.0), 1, "a"))
    progress = [shard.assigner.progress() for shard in shards]
    joint = positions(progress[0]["sums"] + progress[1]["sums"], 1)
    for shard, others in zip(shards, progress[::-1], strict=True):
        shard.assigner.share(others)
        assert np.allclose(positions(shard.assigner.arrays.sums.sum(axis=0), 1), joint)
    own = shards[1].users_table()["user"].to_pylist()
    feed(shards[1], log_of([(user, "unknown", "like", 1) for user in own[:5]]))
    assert np.allclose(shards[1].assigner.arrays.centroids, joint, atol=0.01)
    assert not np.allclose(joint, engine.model.centroids, atol=0.1)


def test_an_event_is_credited_to_the_segment_held_before_it():
    engine = settled(log_of(rater("keen", 3, 0) + rater("cold", 0, 3)))
    assert not engine.assigner.credited().any()
    event = {"user": ["new", "new", "cold"], "item": list("xyz"), "category": list("ccc")}
    feed(engine, pa.table(event | {"label": ["like", "dislike", "like"]}))
    assert engine.assigner.credited()[:, 0].tolist() == [[0, 1], [1, 0]]


def test_credited_counts_carry_over_to_the_same_people():
    log = two_segments((0.05, 0.95))
    engine = feed(settled(log[:6000]), log[6000:])
    before, users = engine.assigner.credited(), engine.users_table()
    engine.snapshot()
    assert np.array_equal(segments(engine, users["user"]), column_for(users, users["user"]))
    assert before.sum() == 6000
    assert np.array_equal(engine.assigner.credited(), before)
