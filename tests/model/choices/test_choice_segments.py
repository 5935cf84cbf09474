"""What a snapshot finds under --by choices and --by both."""

import numpy as np
import pyarrow as pa
import pytest

from benchmarks.accuracy.runs import accuracy, column_for, feed, is_right, replayed, segments
from benchmarks.choices import Split, opposite_likes, with_random_labels
from streamseg.engine.sharding import join_samples, split
from streamseg.model.choices.matrix import ChoiceMatrix
from streamseg.model.choices.projection import project_choices
from streamseg.model.fitting.fit import fit
from streamseg.simulation import simulate, simulate_tastes


def fitted(log, **settings):
    return replayed(log, **{"by": "choices", "snapshot_every": None} | settings)


def table(rows):
    return pa.table(dict(zip(("user", "item", "label"), zip(*rows, strict=True), strict=False)))


@pytest.mark.parametrize(
    "shape",
    [{}, {"shares": (60, 25, 10, 5)}, {"segments": 3, "shares": (90, 8, 2), "focus": 0.8}],
    ids=["equal", "unequal", "one large"],
)
def test_auto_finds_planted_tastes(shape):
    made = simulate_tastes(**shape)
    engine = fitted(made.log)
    assert len(engine.model.ids) == shape.get("segments", 4)
    assert accuracy(engine, made.truth) > 100 * made.bayes - 2


def test_users_who_differ_in_ever_fainter_ways_go_to_the_nearest_centroid():
    random = np.random.default_rng(0)
    tastes = random.normal(size=(2000, 20)) * 0.9 ** np.arange(20) @ random.normal(size=(20, 300))
    item = np.argsort(-tastes / 2 - random.gumbel(size=tastes.shape))[:, :20]
    log = pa.table({"user": np.repeat(np.arange(2000), 20), "item": item.ravel()})
    assert not fitted(log).model.choices.has_classes


def test_unequal_tastes_keep_their_shares_between_snapshots():
    made = simulate_tastes(shares=(60, 25, 10, 5))
    half = len(made.log) // 2
    engine = feed(fitted(made.log[:half], segments=4), made.log[half:])
    assert accuracy(engine, made.truth) > 100 * made.bayes - 4


@pytest.mark.parametrize(("items", "events"), [(1200, 20), (60, 40), (50_000, 5)])
def test_random_choices_form_one_segment_also_where_heavy_users_have_had_everything(items, events):
    made = simulate_tastes(users=3000, items=items, events=events, focus=0)
    assert fitted(made.log).model.ids == (0,)


def test_a_given_number_is_filled_even_by_noise_and_flagged():
    statistics = fitted(simulate_tastes(users=1000, focus=0).log, segments=5).statistics()
    assert min(statistics.sizes.values()) > 50
    assert "supports 1 segment" in statistics.too_many_segments


def test_where_no_item_is_chosen_twice_categories_set_users_apart():
    random, user = np.random.default_rng(0), np.repeat(np.arange(600), 10)
    category = np.where(random.random(6000) < 0.8, user % 3, random.integers(3, size=6000))
    log = pa.table({"user": user, "item": np.arange(6000), "category": category})
    found = segments(fitted(log), pa.array(map(str, range(600))))
    assert is_right(found, np.arange(600) % 3).mean() > 0.97


def test_both_recovers_groups_with_equal_rates_who_like_opposite_items():
    made = opposite_likes(seed=0)
    engine = fitted(made.log, by="both")
    assert accuracy(engine, made.truth) > 100 * made.bayes - 2
    assert engine.model.choices.parts[0, 0] == 0, "their choices are noise"
    for profile in engine.statistics().profiles():
        assert profile.item_rates[0].rate > 0.75 > 0.6 > profile.item_rates[0].pool_rate


def test_both_comes_near_the_bayes_limit_where_only_label_rates_differ():
    made = simulate()
    assert accuracy(fitted(made.log, by="both"), made.truth) > 100 * made.bayes - 4


def test_random_labels_do_not_change_the_segments_of_both():
    made = with_random_labels(seed=0)
    both, choices = (fitted(made.log, by=by, segments=4) for by in ("both", "choices"))
    assert np.array_equal(segments(both, made.truth["user"]), segments(choices, made.truth["user"]))


def test_both_crosses_two_tastes_with_two_label_rates():
    made = simulate_tastes(users=2000, segments=2, events=40)
    generous = np.arange(2000) % 2
    rate = column_for(made.truth.append_column("g", pa.array(generous)), made.log["user"], "g")
    likes = np.random.default_rng(0).random(len(rate)) < 0.2 + 0.6 * rate
    engine = fitted(made.log.append_column("label", pa.array(likes)), by="both")
    planted = 2 * made.truth["segment"].to_numpy() + generous
    assert is_right(segments(engine, made.truth["user"]), planted).mean() > 0.93


@pytest.mark.parametrize("focus", [0.3, 0.5])
def test_confidence_is_about_the_share_of_users_placed_rightly(focus):
    made = simulate_tastes(focus=focus)
    engine, users = fitted(made.log, segments=4), made.truth["user"]
    right = is_right(segments(engine, users), made.truth["segment"].to_numpy())
    confidence = column_for(engine.users_table(), users, "confidence")
    for some in np.array_split(np.argsort(confidence), 4):
        assert confidence[some].mean() == pytest.approx(right[some].mean(), abs=0.1)


def test_bots_that_choose_everything_leave_the_segments_as_they_were():
    made = simulate_tastes(users=2000)
    bots = [(f"bot{bot}", f"i{item}") for bot in range(3) for item in range(60_000)]
    engine = fitted(pa.concat_tables([made.log.select(["user", "item"]), table(bots)]), segments=4)
    assert accuracy(engine, made.truth) > 100 * made.bayes - 3
    assert min(profile.items[0].lift for profile in engine.statistics().profiles()) > 1.5


def test_the_order_of_events_leaves_no_trace():
    made = simulate_tastes(users=500, labels="ab")
    shuffled = made.log.take(np.random.default_rng(0).permutation(len(made.log)))
    one, other = (fitted(log, by="both") for log in (made.log, shuffled))
    assert np.array_equal(segments(one, made.truth["user"]), segments(other, made.truth["user"]))


def test_shards_fit_the_model_that_one_engine_does():
    engine = fitted(simulate_tastes(users=600).log)
    shards = split(engine, np.arange(len(engine.ledger.users), dtype=np.int32) % 3, 3)
    sample = join_samples([shard.sample() for shard in shards], engine.settings)
    model, own = fit(sample, engine.settings, None).choices, engine.model.choices
    assert model.names.equals(own.names)
    assert model.summary.names == own.summary.names
    assert np.allclose(model.rows, own.rows)


def test_segments_fitted_to_the_past_predict_new_items():
    past = Split(simulate_tastes(users=2000).log.to_pandas())
    assert past.lift(segments(fitted(past.log), past.users)) > 1.3


@pytest.mark.parametrize("count", ["auto", 3])
def test_when_a_group_leaves_the_others_keep_their_ids(count):
    made = simulate_tastes(users=1500, segments=3, focus=0.8)
    engine = fitted(made.log, segments=count)
    users, planted = made.truth["user"], made.truth["segment"].to_numpy()
    stay = users.filter(planted != 1)
    before = segments(engine, stay)
    engine.forget(users.filter(planted == 1).to_pylist())
    engine.snapshot()
    assert np.mean(segments(engine, stay) == before) > 0.97


@pytest.mark.parametrize("by", ["choices", "both"])
@pytest.mark.parametrize("count", ["auto", 1, 3, 40])
@pytest.mark.parametrize(
    "rows",
    [
        [("u", "i", "a")],
        [("u", f"i{n}", "ab"[n % 2]) for n in range(300)],
        [(f"u{n}", "i", "ab"[n % 2]) for n in range(30)],
        [(f"u{n}", f"i{n}", "ab"[n % 2]) for n in range(30)],
        [(f"u{n}", f"i{m}", "ab"[n % 2]) for n in range(6) for m in range(250)],
        [(f"u{n}", f"i{n % 2}", "a") for n in range(4)],
    ],
    ids=["one event", "one user", "one item", "nothing shared", "all alike", "two pairs"],
)
@pytest.mark.filterwarnings("error")
def test_in_a_degenerate_log_everyone_still_has_a_segment(rows, count, by):
    engine = feed(fitted(table(rows), by=by, segments=count), table([("new", "other", "c")]))
    engine.snapshot()
    users = engine.users_table()
    assert users["segment"].null_count == 0
    assert all(0 <= value <= 1 for value in users["confidence"].to_pylist())
    assert engine.statistics().profiles()


def test_the_sparse_projection_spans_the_top_singular_vectors_of_the_dense_deviations():
    sample = fitted(simulate_tastes(users=800, items=300, categories=1).log).sample()
    matrix = ChoiceMatrix.of(sample.choices, 1)
    part = project_choices(matrix, 3, np.random.default_rng(0))

    x = matrix.chosen.toarray().astype(float)
    x[:, -1] += x[:, :-1] @ (10 / (x[:, :-1].sum(axis=0) + 10))
    d, n = matrix.activity[:, None], x.sum(axis=0)
    deviations = (x - d * n / d.sum()) / np.sqrt((d + 5) * (n + 15))
    top = np.linalg.svd(deviations, full_matrices=False).U[:, :3]
    ours = np.linalg.qr(matrix.chosen @ part.rows / np.sqrt(d + 5)).Q
    assert np.linalg.svd(top.T @ ours, compute_uv=False) == pytest.approx(1, abs=1e-3)
