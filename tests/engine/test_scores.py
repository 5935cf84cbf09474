from math import log

import numpy as np
import pytest

from tests.support.reference import (
    Event,
    assert_same_scores,
    batch_of,
    engine_with,
    random_events,
    reference_scores,
    restarted,
    scores_of,
)

POOLS = ["category", "item", "choice"]
LIKES = [
    Event("ann", "x", "like"),
    Event("ann", "y", "like"),
    Event("bob", "x", "like"),
    Event("bob", "y", "dislike"),
]


def learned(events, **settings):
    engine = engine_with(**settings)
    engine.learn(batch_of(events))
    engine.snapshot()
    return engine


def score(engine, user):
    return engine.lookup(user).scores["c"]


def test_category_pool_worked_by_hand():
    entropy = -(3 / 4) * log(3 / 4) - (1 / 4) * log(1 / 4)
    engine = learned(LIKES, smoothing=0)
    assert score(engine, "ann") == pytest.approx(-log(3 / 4) / entropy, abs=1e-12)
    assert score(engine, "bob") == pytest.approx(-log(3 / 16) / (2 * entropy), abs=1e-12)
    engine = learned(LIKES, smoothing=0, normalize="degree")
    assert score(engine, "bob") == pytest.approx(-log(3 / 16) / 2, abs=1e-12)


def test_item_pool_worked_by_hand():
    # With s = 2 and p(like) = 3/4, x is liked with (2 + 1.5) / 4 and y with (1 + 1.5) / 4.
    engine = learned(LIKES, pool="item", smoothing=2, normalize="degree")
    assert score(engine, "ann") == pytest.approx(-log(7 / 8 * 5 / 8) / 2, abs=1e-12)
    assert score(engine, "bob") == pytest.approx(-log(7 / 8 * 3 / 8) / 2, abs=1e-12)


def test_choice_pool_worked_by_hand():
    events = [Event(user, item, "chosen") for user, item in ["ax", "bx", "cx", "dy"]]
    engine = learned(events, pool="choice", smoothing=0)
    entropy = -(3 / 4) * log(3 / 4) - (1 / 4) * log(1 / 4)
    assert score(engine, "d") == pytest.approx(log(4) / entropy, abs=1e-12)


@pytest.mark.parametrize("pool", POOLS)
@pytest.mark.parametrize("smoothing", [0, 10])
def test_score_is_one_where_the_entropy_is_zero(pool, smoothing):
    events = [Event(user, "x", "like") for user in "abcdefg"]
    assert score(learned(events, pool=pool, smoothing=smoothing), "a") == 1


@pytest.mark.parametrize("pool", POOLS)
@pytest.mark.parametrize("repeats", ["latest", "strongest", "all"])
@pytest.mark.parametrize("seed", range(6))
def test_scores_are_the_papers_whatever_the_batches_and_restarts(pool, repeats, seed):
    rng = np.random.default_rng(seed)
    events = random_events(rng, int(rng.integers(1, 700)))
    engine = engine_with(
        pool=pool,
        repeats=repeats,
        labels="c,a,b",
        smoothing=[0, 0, 3.5][seed % 3],
        normalize=["entropy", "degree"][seed % 2],
    )
    start = 0
    while start < len(events):
        stop = start + int(rng.integers(1, 120))
        engine.learn(batch_of(events[start:stop]))
        engine, start = restarted(engine) if rng.random() < 0.3 else engine, stop
    if pool != "category":
        engine.snapshot()
    expected = reference_scores(events, engine.settings)
    assert_same_scores(scores_of(engine), expected)
    for (user, category), (_, value) in expected.items():
        assert engine.lookup(user).scores[category] == pytest.approx(value, abs=1e-9)
    assert engine.events == len(events) == sum(engine.users_table()["events"].to_pylist())


@pytest.mark.parametrize("pool", POOLS)
def test_order_of_events_does_not_matter(pool):
    rng = np.random.default_rng(1)
    events = [e._replace(time=t) for t, e in enumerate(random_events(rng, 500, labels="abcdefg"))]
    shuffled = [events[i] for i in rng.permutation(len(events))]
    assert_same_scores(
        scores_of(learned(shuffled, pool=pool, smoothing=0)),
        scores_of(learned(events, pool=pool, smoothing=0)),
    )


def test_relabelling_undoes_the_running_share():
    engine = learned(LIKES, pool="item", smoothing=0, normalize="degree")
    engine.learn(batch_of([Event("bob", "y", "like")]))
    assert score(engine, "bob") == pytest.approx(0, abs=1e-6)


def test_choice_entropy_is_kept_up_between_snapshots():
    events = random_events(np.random.default_rng(2), 200)
    engine = engine_with(pool="choice", smoothing=0, snapshot_every=None)
    engine.learn(batch_of(events))
    running = engine.ledger.pool.entropy.copy()
    engine.snapshot()
    np.testing.assert_allclose(running, engine.ledger.pool.entropy, atol=1e-9)


@pytest.mark.parametrize("pool", POOLS)
@pytest.mark.parametrize("repeats", ["latest", "all"])
def test_forgetting_equals_never_having_seen(pool, repeats):
    events = random_events(np.random.default_rng(3), 600)
    engine = learned(events[:400], pool=pool, repeats=repeats)
    assert engine.forget(["u1", "u2", "nobody"]) == 2
    assert engine.lookup("u1") is None
    assert engine.forget(["u1"]) == 0
    later = [event for event in events[400:] if event.user != "u2"]  # u1 comes back
    engine.learn(batch_of(later))
    statistics = engine.statistics()
    assert (statistics.users, statistics.unassigned) == (11, 0)
    engine.snapshot()
    kept = [event for event in events[:400] if event.user not in ("u1", "u2")] + later
    assert_same_scores(scores_of(engine), reference_scores(kept, engine.settings))
    assert engine.lookup("u1").events == sum(event.user == "u1" for event in later)


def test_user_with_thousands_of_categories():
    rng = np.random.default_rng(4)
    events = [
        Event(f"u{rng.integers(3)}", f"i{n}", "ab"[rng.integers(2)], (f"c{rng.integers(3000)}",))
        for n in range(9000)
    ]
    engine = learned(events)
    assert_same_scores(scores_of(engine), reference_scores(events, engine.settings))


@pytest.mark.parametrize("repeats", ["latest", "strongest", "all"])
@pytest.mark.parametrize("normalize", ["entropy", "degree"])
def test_given_pool_is_exact_with_no_snapshot_through_repeats_and_erasures(repeats, normalize):
    rng = np.random.default_rng(0)
    events = [
        event._replace(given=dict(zip("cab", rng.dirichlet([0.3] * 3) * 0.97 + 0.01, strict=True)))
        for event in random_events(rng, 800)
    ]
    engine = engine_with(
        pool="given",
        probability_col="c,a,b",
        labels="c,a,b",
        repeats=repeats,
        normalize=normalize,
        snapshot_every=None,
    )
    for stop in range(200, 801, 200):
        engine.learn(batch_of(events[stop - 200 : stop]))
        engine = restarted(engine)
        assert_same_scores(scores_of(engine), reference_scores(events[:stop], engine.settings))
    engine.forget(["u3"])
    expected = reference_scores([e for e in events if e.user != "u3"], engine.settings)
    assert_same_scores(scores_of(engine), expected)
    engine.snapshot()
    assert_same_scores(scores_of(engine), expected)
