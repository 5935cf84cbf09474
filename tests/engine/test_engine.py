import io
import threading
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from streamseg.engine.engine import Engine
from streamseg.model.fitting.fit import fit
from streamseg.storage.bundle import write_bundle
from tests.support.reference import DAY, Event, batch_of, engine_with, scores_of


def two_tastes(count, users=200, seed=0, start=0, step=1, flipped=()):
    """Even users mostly like what they see and odd users mostly do not, unless flipped."""
    rng = np.random.default_rng(seed)
    events = []
    for n, user in enumerate(rng.integers(users, size=count).tolist()):
        likes = rng.random() < (0.85 if (user % 2 == 0) != (user in flipped) else 0.15)
        item = int(rng.integers(3000))
        label, time = ("like" if likes else "skip"), start + n * step
        events.append(Event(f"u{user}", f"i{item}", label, (f"c{item % 3}",), time))
    return batch_of(events)


def in_pieces(batch, size):
    return (batch.slice(start, start + size) for start in range(0, len(batch), size))


@pytest.mark.parametrize(
    "settings",
    [{}, {"pool": "item", "window": "2d"}, {"snapshot_every": "1d", "refine": True}],
    ids=str,
)
def test_batch_size_and_restarts_change_nothing(settings):
    batch = two_tastes(6000, step=DAY // 1000)
    whole, cut = engine_with(**settings), engine_with(**settings)
    before, pieces = whole.learn(batch), []
    for number, piece in enumerate(in_pieces(batch, 173)):
        pieces.append(cut.learn(piece))
        cut = Engine.restore(cut.dump()) if number % 5 == 0 else cut
    np.testing.assert_array_equal(np.concatenate(pieces), before)
    assert whole.version > 1
    assert cut.history == whole.history
    assert cut.users_table() == whole.users_table()
    assert scores_of(cut) == scores_of(whole)


@pytest.mark.parametrize("settings", [{"pool": "item"}, {"repeats": "all"}], ids=str)
def test_looking_ahead_in_a_long_log_changes_nothing(settings):
    batch = two_tastes(10_000, users=5000).take(np.arange(1_100_000) % 10_000)
    batch = replace(batch, item=pa.array(np.arange(len(batch)) // 3).cast(pa.string()))
    whole, cut = engine_with(**settings), engine_with(**settings)
    before = whole.learn(batch)
    pieces = [cut.learn(piece) for piece in in_pieces(batch, 4096)]  # too short to look ahead in
    np.testing.assert_array_equal(np.concatenate(pieces), before)
    assert whole.history == cut.history
    assert whole.schedule == cut.schedule
    assert scores_of(whole) == scores_of(cut)


@pytest.mark.parametrize("new", ["label", "category"])
def test_name_that_first_comes_just_after_a_snapshot_in_a_long_log_changes_nothing(new):
    snapshot = 1 << 19
    batch = two_tastes(10_000, users=5000).take(np.arange(snapshot + 20_000) % 10_000)
    batch = replace(batch, item=pa.array(np.arange(len(batch))).cast(pa.string()))
    field, name = {"label": ("label", "share"), "category": ("categories", ["new"])}[new]
    column = getattr(batch, field)
    parts = column[: snapshot + 100], pa.array([name], column.type), column[snapshot + 101 :]
    batch = replace(batch, **{field: pa.concat_arrays(parts)})
    whole, cut = engine_with(), engine_with()
    whole.learn(batch)
    for piece in in_pieces(batch, 4096):
        cut.learn(piece)
    assert whole.history[-1].events == snapshot
    assert (whole.model.labels, whole.model.categories) == (cut.model.labels, cut.model.categories)
    assert whole.users_table() == cut.users_table()
    assert scores_of(whole) == scores_of(cut)


def test_empty_engine_answers_and_saves():
    engine = engine_with()
    engine.learn(batch_of([]))
    engine.snapshot()
    engine = Engine.restore(engine.dump())
    assert engine.lookup("anyone") is None
    assert (engine.statistics().users, engine.version, engine.forget(["anyone"])) == (0, 0, 0)
    assert engine.users_table().num_rows == 0
    assert scores_of(engine) == {}


def test_no_segment_before_the_first_model_then_one_from_the_first_event():
    engine = engine_with(snapshot_every=None)
    engine.learn(two_tastes(3000))
    assert (engine.lookup("u0").segment, engine.lookup("u0").model) == (None, 0)
    assert engine.statistics().unassigned == 200
    engine.snapshot()
    newcomers = [Event("new", "i1", "like", ("c1",)), Event("newer", "z", "love", ("unseen",))]
    assert engine.learn(batch_of(newcomers)).tolist() == [-1, -1]
    assert engine.lookup("new").segment == engine.lookup("u0").segment
    assert engine.lookup("newer").segment is not None
    assert engine.statistics().unassigned == 0


def test_everyone_forgotten_and_then_new_users():
    engine = engine_with()
    engine.learn(two_tastes(1000, users=20))
    engine.forget([f"u{n}" for n in range(20)])
    engine.snapshot()
    engine = Engine.restore(engine.dump())
    assert (engine.statistics().users, engine.item_count(), engine.category_count()) == (0, 0, 0)
    engine.learn(two_tastes(1000, users=10))
    engine.snapshot()
    assert sum(engine.statistics().sizes.values()) == 10


def test_forgotten_user_leaves_no_bytes_in_a_checkpoint():
    engine = engine_with()
    engine.learn(batch_of([Event("secret-user", "secret-item", "like")]))
    engine.learn(two_tastes(1000))
    engine.forget(["secret-user"])
    file = io.BytesIO()
    write_bundle(file, engine.dump())
    assert b"u199" in file.getvalue()
    assert b"secret" not in file.getvalue()


def test_dump_is_untouched_by_later_events():
    engine = engine_with(pool="item")
    engine.learn(two_tastes(3000))
    bundle = engine.dump()
    copies = {name: array.copy() for name, array in bundle.arrays.items()}
    engine.learn(two_tastes(3000, users=300, seed=1, start=5000))
    engine.forget(["u1"])
    for name, array in copies.items():
        np.testing.assert_array_equal(bundle.arrays[name], array, err_msg=name)


def test_moves_add_up_to_the_lookups():
    engine, told = engine_with(window="1d"), {}

    def follow(moves):
        for user, old, new in zip(moves.user.to_pylist(), moves.old, moves.new, strict=True):
            assert told.get(user, -1) == old != new
            told[user] = new

    engine.on_moves = follow
    engine.learn(two_tastes(4000, users=900, step=DAY // 1000))
    engine.forget(engine.users_table()["user"][:5].to_pylist())
    held = {row["user"]: row["segment"] for row in engine.users_table().to_pylist()}
    assert {user: segment for user, segment in told.items() if segment >= 0} == held
    assert len(told) > len(held)


def test_model_fitted_meanwhile_is_adopted_by_users_who_came_since():
    engine = engine_with()
    engine.ingest(two_tastes(4000))
    assert engine.model is None
    sample = engine.sample()
    engine.ingest(two_tastes(4000, users=300, seed=1))
    engine.forget(["u0"])
    engine.dump()  # renumbers the users
    engine.adopt(fit(sample, engine.settings, None))
    assert sum(engine.statistics().sizes.values()) == engine.statistics().users == 299
    assert engine.segment_of("u2") == engine.segment_of("u298") != engine.segment_of("u1")


def test_lookups_from_another_thread_are_whole():
    engine, seen, done = engine_with(pool="item", window="1d"), [], threading.Event()

    def look():
        while not done.wait(0.001):
            seen.append((engine.lookups(["u1", "u2"]), engine.statistics()))

    reader = threading.Thread(target=look)
    reader.start()
    try:
        for piece in in_pieces(two_tastes(30_000, step=DAY // 5000), 3000):
            engine.ingest(piece)
            engine.snapshot()
    finally:
        done.set()
        reader.join()
    assert len({version for (version, _), _ in seen}) > 1
    for (version, answers), statistics in seen:
        assert all(answer.model == version for answer in answers if answer)
        assert statistics.unassigned == (0 if statistics.model else statistics.users)


class TestSchedule:
    def test_by_events(self):
        engine = engine_with(snapshot_every=700)
        engine.learn(two_tastes(3000))
        assert [revision.events for revision in engine.history] == [700, 1400, 2100, 2800]

    def test_default_waits_for_the_state_to_double(self):
        engine = engine_with()
        engine.learn(two_tastes(20_000, users=2000))
        assert [revision.events for revision in engine.history] == [256 << n for n in range(7)]

    def test_by_event_time(self):
        engine = engine_with(snapshot_every="1d")
        engine.learn(two_tastes(10_240, step=DAY // 1024 + 1))
        assert engine.version == 10

    def test_span_falls_back_on_events_after_a_time_from_the_future(self):
        engine = engine_with(snapshot_every="1d")
        engine.schedule.snapshot_time = 1000 * DAY
        engine.learn(two_tastes(2048, step=DAY // 1024))
        assert engine.version > 1

    def test_live_model_is_refitted_only_for_new_events(self):
        engine = engine_with()
        assert not engine.snapshot_due(1e6)
        engine.ingest(two_tastes(10))
        assert not engine.snapshot_due(0.1)
        assert engine.snapshot_due(3)
        engine.ingest(two_tastes(10_000))
        engine.snapshot()
        assert not engine.snapshot_due(1e6)
        engine.ingest(two_tastes(1))
        assert not engine.snapshot_due(60)
        assert engine.snapshot_due(301)

    @pytest.mark.parametrize(("flipped", "snapshots"), [((), 0), (range(200), 1)])
    def test_drift_calls_an_early_snapshot(self, flipped, snapshots):
        engine = engine_with(snapshot_every=10**9)
        engine.learn(two_tastes(8000))
        engine.snapshot()
        engine.learn(two_tastes(12_000, seed=1))
        engine = Engine.restore(engine.dump())
        engine.learn(two_tastes(3000, seed=2, flipped=flipped))
        assert engine.version == 1 + snapshots


class TestWindow:
    def days_left(self, days):
        engine = engine_with(window="90d")
        events = [Event(f"u{n}", "x", "ab"[n % 2], time=day * DAY) for n, day in enumerate(days)]
        engine.learn(batch_of(events))
        engine.snapshot()
        return sorted(days[int(user[1:])] for user in engine.users_table()["user"].to_pylist())

    def test_keeps_exactly_its_span(self):
        assert self.days_left([0, 9, 10, 50, 100]) == [10, 50, 100]

    def test_log_in_any_order(self):
        days = np.random.default_rng(0).permutation(3000).tolist()
        assert self.days_left(days) == list(range(2909, 3000))

    @pytest.mark.parametrize("position", [0, 1500, 3000])
    def test_absurd_timestamps_do_not_empty_it(self, position):
        days = [19_000 + n // 10 for n in range(3000)]
        days[position:position] = [24_800] * 20 + [0] * 20
        assert set(self.days_left(days)) == {*range(19_209, 19_300), 24_800}

    @pytest.mark.parametrize(
        ("old", "new", "gap"),
        [(1, 1, 100), (3, 2, 100), (300, 300, 100), (2000, 110, 500), (2000, 600, 5000)],
    )
    def test_stream_that_resumes_after_a_gap(self, old, new, gap):
        assert set(self.days_left([0] * old + [gap] * new)) == {gap}

    def test_clients_whose_clock_is_a_year_ahead_do_not_empty_it(self):
        assert set(self.days_left([0, 0, 0, 365] * 500 + [365] * 50)) == {0, 365}

    def test_users_who_change_reach_their_new_segment(self):
        engine, changed = engine_with(window="2d"), range(0, 40, 2)
        engine.learn(two_tastes(30_000, step=DAY // 3000))
        skippers = engine.segment_of("u101")
        assert all(engine.segment_of(f"u{user}") != skippers for user in changed)
        engine.learn(two_tastes(7000, seed=1, start=10 * DAY, step=DAY // 3000, flipped=changed))
        assert all(engine.segment_of(f"u{user}") == skippers for user in changed)

    def test_state_is_flat_over_ten_windows_of_new_users_and_items(self):
        engine, held = engine_with(pool="item", window="1d"), []
        for day in range(12):
            events = [
                Event(f"u{n // 5:06}", f"i{n // 3:06}", "ab"[n % 2], time=n * DAY // 3000)
                for n in range(day * 3000, (day + 1) * 3000)
            ]
            engine.learn(batch_of(events))
            ledger = engine.ledger
            held.append([len(ledger.users), len(ledger.items), len(ledger.observations.mark)])
        assert (np.max(held, axis=0) <= [750, 1250, 7000]).all()
