"""A visitor's history, once they log in, counts as if it had always been the customer's."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from streamseg.events.batch import NO_TIME, Links
from streamseg.state.links import MAX_DEVICES
from tests.support.reference import (
    DAY,
    Event,
    assert_same_scores,
    batch_of,
    engine_with,
    random_events,
    reference_scores,
    restarted,
    scores_of,
)


def visits(events, logins=()):
    """Users named d... are devices. A login is (events before it, device, customer)."""
    position, device, user = zip(*logins, strict=True) if logins else ((), (), ())
    names = (pa.array(column, pa.string()) for column in (device, user))
    anonymous = np.array([event.user.startswith("d") for event in events], bool)
    links = Links(np.array(position, np.int64), *names)
    return replace(batch_of(events), anonymous=anonymous, links=links)


def linking(**settings):
    return engine_with(anonymous_col="device", **settings)


def events_by_user(engine):
    return {row["user"]: row["events"] for row in engine.users_table().to_pylist()}


@pytest.mark.parametrize("pool", ["category", "item", "choice"])
@pytest.mark.parametrize("repeats", ["latest", "strongest", "all"])
@pytest.mark.parametrize("timed", [True, False])
def test_scores_are_those_of_a_log_with_the_customers_id_throughout(pool, repeats, timed):
    rng = np.random.default_rng(3)
    known = [e if timed else e._replace(time=NO_TIME) for e in random_events(rng, 900)]
    sent = [
        event._replace(user=f"d{device}-{event.user}") if device else event
        for event, device in zip(known, rng.integers(3, size=900), strict=True)
    ]
    devices = sorted({event.user for event in sent if event.user.startswith("d")})
    logins = sorted((int(rng.integers(901)), name, name[3:]) for name in devices)
    batch, engine = visits(sent, logins), linking(pool=pool, repeats=repeats, labels="c,a,b")
    for start in range(0, 900, 130):
        engine.learn(batch.slice(start, start + 130))
        engine = restarted(engine)
    engine.snapshot()
    assert_same_scores(scores_of(engine), reference_scores(known, engine.settings))
    assert sum(events_by_user(engine).values()) == 900
    assert sum(engine.statistics().sizes.values()) == 12


def test_either_id_finds_the_customer_and_forgets_both():
    events = [Event("dev-secret", "x", "a"), Event("ann", "y", "b"), Event("bob", "y", "a")]
    for name in ("ann", "dev-secret"):
        engine = linking()
        engine.learn(visits(events, [(1, "dev-secret", "ann")]))
        engine = restarted(engine)
        assert engine.lookup("dev-secret") == engine.lookup("ann")
        assert (engine.lookup("dev-secret").user, engine.lookup("ann").events) == ("ann", 2)
        assert engine.forget([name]) == 1
        assert engine.lookup("ann") is engine.lookup("dev-secret") is None
        engine.compact()
        assert engine.ledger.users.names().to_pylist() == ["bob"]


def test_login_before_any_event_outlives_compaction_and_a_restart():
    engine = linking()
    engine.learn(visits([], [(0, "d1", "ann")]))
    engine.learn(visits([Event("bob", "x", "a")]))
    engine.forget(["bob"])
    engine.compact()
    engine = restarted(engine)
    engine.learn(visits([Event("d1", "x", "a")]))
    assert events_by_user(engine) == {"ann": 1}


def test_shared_device_stays_with_its_first_customer():
    events = [Event(user, f"i{n}", "a") for n, user in enumerate(["d1", "ann", "bob", "d1"])]
    engine = linking()
    engine.learn(visits(events, [(1, "d1", "ann"), (2, "d1", "bob")]))
    assert events_by_user(engine) == {"ann": 3, "bob": 1}


def test_customer_who_only_logged_in_on_a_shared_device_is_erased():
    engine = linking()
    engine.learn(visits([Event("d1", "x", "a")], [(0, "d1", "ann"), (1, "d1", "bob")]))
    engine.forget(["bob"])
    assert sorted(restarted(engine).ledger.users.names().to_pylist()) == ["ann", "d1"]


def test_customer_whose_id_is_sent_as_a_device_is_not_merged():
    engine = linking()
    events = [Event("ann", "x", "a"), Event("bob", "x", "b")]
    engine.learn(visits(events, [(2, "ann", "bob"), (2, "bob", "bob")]))
    assert events_by_user(engine) == {"ann": 1, "bob": 1}


def test_users_of_a_state_from_before_the_flag_are_customers():
    engine = engine_with()
    engine.learn(batch_of([Event("ann", "x", "a")]))
    engine.learn(visits([Event("d1", "y", "a")], [(1, "ann", "bob"), (1, "d1", "ann")]))
    assert events_by_user(engine) == {"ann": 2}


def test_merge_is_announced_as_the_end_of_the_visitor():
    engine, moves = linking(), []
    engine.learn(visits([Event(f"d{n}", "x", "ab"[n % 2]) for n in range(20)]))
    engine.snapshot()
    held = engine.segment_of("d1")
    engine.on_moves = lambda m: moves.append((m.user.to_pylist(), m.new.tolist(), m.cause))
    engine.learn(visits([], [(0, "d1", "ann")]))
    assert moves == [(["d1"], [-1], "merged"), (["ann"], [held], "user")]


def test_devices_past_the_limit_stay_visitors(caplog):
    engine, count = linking(), MAX_DEVICES + 2
    logins = [(0, f"d{n}", "kiosk") for n in range(count)]
    engine.learn(visits([Event(f"d{n}", "x", "a") for n in range(count)], logins))
    assert sorted(events_by_user(engine).values()) == [1, 1, MAX_DEVICES]
    assert '"kiosk" has 1,000 linked devices' in caplog.text


def test_links_leave_the_window_with_their_customer():
    engine = linking(window="1d")
    engine.learn(visits([Event("d1", "x", "a", time=0)], [(1, "d1", "ann")]))
    engine.learn(visits([Event(f"u{n}", "x", "a", time=5 * DAY) for n in range(5)]))
    engine.snapshot()
    assert engine.ledger.users.names().to_pylist() == [f"u{n}" for n in range(5)]


@pytest.mark.parametrize("turn", range(3))
def test_a_login_during_a_snapshots_sweep_saves_nothing_that_has_expired(turn):
    engine = linking(window="30d", snapshot_every=None)
    old = [Event("d1", f"old{n}", "a", time=DAY) for n in range(5)]
    others = [
        Event(f"u{n % 30}", f"i{n}", "ab"[n % 2], time=DAY + n * DAY // 4) for n in range(200)
    ]
    engine.ingest(visits(old + others))
    for at, _ in enumerate(engine.sampling()):
        if at == turn:
            engine.ingest(visits([], [(0, "d1", "customer")]))
    assert events_by_user(engine).keys() == {event.user for event in others}
