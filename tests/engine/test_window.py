"""Bad clocks, and what the window frees."""

from dataclasses import replace

import numpy as np
import pytest

from streamseg.engine import removal
from streamseg.engine.sharding import EngineShard, shared_time
from streamseg.events.batch import NO_TIME
from streamseg.state.clock import Clock
from tests.support.reference import (
    DAY,
    Event,
    assert_same_scores,
    batch_of,
    engine_with,
    reference_scores,
    restarted,
    scores_of,
)

START = 20_000 * DAY


def month(users=200, start=START, count=3000):
    """Thirty days of events, all of which fit a window of 30 days."""
    who = np.random.default_rng(0).integers(users, size=count)
    return [
        Event(f"u{user}", f"i{start + n}", "ab"[n % 2], time=start + n * 30 * DAY // count)
        for n, user in enumerate(who)
    ]


def device(days):
    return [Event("bad", f"j{n}", "a", time=START + int(day * DAY)) for n, day in enumerate(days)]


def others_events(engine):
    engine.snapshot()
    return sum(row["events"] for row in engine.users_table().to_pylist() if row["user"] != "bad")


def received(events, time):
    return replace(batch_of(events), received=np.full(len(events), time))


@pytest.mark.parametrize("users", [20, 200, 3000])
@pytest.mark.parametrize("position", [0, 1500, 3000])
@pytest.mark.parametrize(
    "days",
    [[55], [200] * 150, [200] * 5000, np.arange(30, 400, 0.05)],
    ids=["one event", "a burst", "a flood", "hourly steps"],
)
def test_one_user_cannot_move_the_clock(users, position, days, caplog):
    engine, events = engine_with(window="30d"), month(users)
    engine.learn(batch_of(events[:position] + device(days) + events[position:]))
    assert others_events(engine) == 3000
    assert "far ahead of the rest" in caplog.text


def test_window_moves_on_when_only_a_few_of_many_users_are_left(caplog):
    engine = engine_with(window="30d")
    few = [event for days in (30, 60) for event in month(6, START + days * DAY, count=600)]
    engine.learn(batch_of(month(users=2000) + few))
    assert others_events(engine) == 601
    assert not caplog.text


def events_left_in_shards(events, count):
    shards = [EngineShard(number, engine_with(window="30d")) for number in range(count)]
    for shard in shards:
        own = [event for event in events if sum(event.user.encode()) % count == shard.number]
        shard.engine.ingest(batch_of(own))
        shard.engine.sweep()
    users, settings = sum(shard.users for shard in shards), shards[0].engine.settings
    now = shared_time([shard.latest_times() for shard in shards], users, settings)
    for shard in shards:
        shard.count(1, now)
    return sum(others_events(shard.engine) for shard in shards)


@pytest.mark.parametrize("shards", [1, 8])
def test_shards_move_on_with_a_few_users_but_not_with_one_device(shards):
    few = [event for days in (30, 60) for event in month(6, START + days * DAY, count=600)]
    assert events_left_in_shards(month(users=2000) + few, shards) == 601
    creeping = device(np.arange(30, 60, 0.05))
    assert events_left_in_shards(month(users=2000) + creeping, shards) == 3000


@pytest.mark.parametrize("day", [31, 55])
def test_stray_event_does_not_vouch_for_a_device_that_creeps_ahead(day):
    engine, stray = engine_with(window="30d"), Event("u0", "k", "a", time=START + day * DAY)
    engine.learn(batch_of([*month(users=2000), stray, *device(np.arange(30, 60, 0.05))]))
    assert others_events(engine) == 3001


def test_clock_goes_on_after_a_flood_from_the_future():
    engine = engine_with(window="30d")
    engine.learn(batch_of(month() + device([500] * 5000) + month(start=START + 30 * DAY)))
    assert others_events(restarted(engine)) == 3001


def test_kafkas_time_bounds_even_a_majority(caplog):
    engine, now = engine_with(window="30d"), START + 30 * DAY
    engine.ingest(received(month(), now))
    engine.ingest(received(month(users=500, start=START + 100 * DAY), now))
    assert others_events(restarted(engine)) == others_events(engine) == 6000
    assert engine.clock.future == 3000
    assert "3,000 events were stamped later than they reached Kafka" in caplog.text


@pytest.mark.parametrize("live", [False, True])
def test_clock_that_one_device_left_in_the_future_recovers(live):
    engine, ahead = engine_with(window="30d", snapshot_every=None), START + 500 * DAY
    engine.learn(batch_of(device([500] * 2000)))
    engine.clock = Clock({"recent": np.full(1024, ahead), "reached": np.array(ahead)})
    if live:
        engine.ingest(received(month(), START + 30 * DAY))
    else:
        engine.learn(batch_of(month()))
    assert others_events(engine) == 3000


def test_events_that_come_already_expired_are_counted(caplog):
    engine = engine_with(window="30d")
    engine.learn(batch_of(month()))
    engine.snapshot()
    assert not caplog.text
    engine.learn(batch_of(device([-10] * 7)))
    engine.snapshot()
    assert engine.clock.late == 7
    assert "7 events came after they had left the window" in caplog.text


@pytest.mark.parametrize("pool", ["category", "item", "choice"])
def test_labels_and_categories_are_freed_when_they_expire(pool):
    junk = [Event(f"u{n}", "x", f"junk{n}", (f"old{n}",), START - DAY) for n in range(62)]
    engine, freed, events = engine_with(window="30d", pool=pool), [], month(count=150)
    engine.on_freed = lambda *names: freed.append(names)
    engine.learn(batch_of(junk + events))
    engine.snapshot()
    assert (engine.labels, engine.categories) == (["a", "b"], ["c"])
    assert freed[-1] == ({event.label for event in junk}, {event.categories[0] for event in junk})
    events.append(Event("u1", "y", "new", ("newer",), events[-1].time))
    engine = restarted(engine)
    engine.learn(batch_of(events[-1:]))
    engine.snapshot()
    assert_same_scores(scores_of(engine), reference_scores(events, engine.settings))


@pytest.mark.parametrize("shared", [None, START + 27 * DAY, START + 31 * DAY])
@pytest.mark.parametrize("seed", range(12))
def test_the_newest_observations_alone_give_the_same_present(seed, shared):
    random = np.random.default_rng(seed)
    users = (4000 * random.random(20_000) ** 2).astype(np.int32)
    times = START + np.sort(random.integers(30 * DAY, size=len(users)))
    # Clocks that are ahead or behind, events with no time, and a few users who carry on alone.
    times += (
        DAY * random.choice([-50, -1, 0, 1, 9, 400], 4000, p=np.r_[9, 9, 979, 1, 1, 1] / 1e3)[users]
    )
    times[random.random(len(users)) < 0.05] = NO_TIME
    alone = 50 * (seed % 4)
    users = np.append(users, np.arange(alone, dtype=np.int32) % (1 + seed % 3))
    times = np.append(times, START + 30 * DAY + np.arange(alone) * DAY // 10)
    whole, brief = Clock(), Clock()
    for clock in (whole, brief):
        clock.observe(users, times, None)
        clock.shared = shared

    kept = times >= brief.oldest_deciding(users[-5000:], times[-5000:])
    assert kept.mean() < 0.2
    assert brief.cutoff(users[kept], times[kept], 7 * DAY) == whole.cutoff(users, times, 7 * DAY)
    assert (brief.latest, brief.ahead) == (whole.latest, whole.ahead)


@pytest.mark.parametrize("by", ["labels", "choices"])
@pytest.mark.parametrize("compacted_at", [None, 4])
def test_events_between_a_sweeps_slices_are_kept(monkeypatch, by, compacted_at):
    monkeypatch.setattr(removal, "MAX_TICK", 100)
    engine = engine_with(window="30d", by=by, snapshot_every=None)
    old, kept = month(), month(start=START + 31 * DAY)
    engine.learn(batch_of(old))
    engine.snapshot()
    engine.schedule.next_sweep = 10**9
    engine.ingest(batch_of(kept))

    for turn, _ in enumerate(removal.sweeping(engine)):
        renewed = [event._replace(time=kept[-1].time) for event in old[turn::150]]
        engine.ingest(batch_of(renewed))
        kept += renewed
        if turn == compacted_at:
            engine.compact()

    assert turn > 20
    engine.rescore()
    assert_same_scores(scores_of(engine), reference_scores(kept, engine.settings))
    assert sum(engine.statistics().sizes.values()) == engine.statistics().users


def test_events_during_a_snapshots_sweep_call_for_another_snapshot():
    engine = engine_with(window="30d", snapshot_every="1s")
    engine.ingest(batch_of(month()))
    for turn, _ in enumerate(engine.sampling()):
        if turn == 0:
            engine.ingest(batch_of(device([30])))
    assert engine.snapshot_due(1.0)
