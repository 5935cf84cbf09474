from datetime import timedelta

import numpy as np
import pyarrow as pa
import pytest

from streamseg.backtest.replay import replay
from streamseg.backtest.timeline import Timeline
from streamseg.engine.engine import Engine
from streamseg.errors import InputError
from streamseg.events.batch import NO_CATEGORY, NO_TIME, Batch
from streamseg.events.logs import Logs
from streamseg.settings import Settings
from streamseg.simulation import simulate
from tests.support.backtests import saved, timeline_of


def batch_of(users, times, categories=None):
    names = pa.array(list(users))
    return Batch(names, names, names, np.array(times), categories and pa.array(categories))


def users_of(timeline):
    return "".join(user for batch in timeline.batches() for user in batch.user.to_pylist())


def test_events_are_sorted_with_their_categories_and_ties_keep_their_order():
    batches = [
        batch_of("abc", [9, 5, 5], [["x", "y"], ["z"], []]),
        batch_of("d", [1], [["y", "z"]]),
    ]
    timeline = Timeline.read(batches, None)
    (batch,) = timeline.batches()
    assert users_of(timeline) == "dbca"
    assert batch.time.tolist() == [1, 5, 5, 9]
    assert batch.categories.to_pylist() == [["y", "z"], ["z"], [NO_CATEGORY], ["x", "y"]]


def test_an_event_without_a_time_stays_behind_the_row_before_it():
    timeline = Timeline.read([batch_of("abcde", [NO_TIME, 9, NO_TIME, 5, NO_TIME])], None)
    assert (users_of(timeline), timeline.untimed) == ("adebc", 3)


def test_a_window_starts_at_the_first_event_that_is_young_enough():
    timeline = Timeline.read([batch_of("abcde", [NO_TIME, 0, 5, 10, 40])], None)
    assert timeline.window_starts(timedelta(microseconds=5)).tolist() == [0, 1, 1, 2, 4]


def test_no_events_are_refused():
    with pytest.raises(InputError, match="no events"):
        Timeline.read([], None)


def test_a_log_sorted_by_user_is_replayed_as_the_engine_would_have_seen_it_live(tmp_path):
    log, settings = simulate(users=1500).log, Settings(segments=4)
    engine = Engine(settings)
    live = [engine.learn(batch) for batch in Logs([str(saved(log, tmp_path))], settings)]
    replayed = replay(timeline_of(log.sort_by("user"), tmp_path, settings), settings)
    np.testing.assert_array_equal(replayed.held, np.concatenate(live))


def test_every_snapshot_is_kept_however_many_there_are(tmp_path):
    settings = Settings(segments=1, snapshot_every=2)
    timeline = timeline_of(simulate(users=60, categories=2).log[:420], tmp_path, settings)
    history = replay(timeline, settings).statistics.history
    assert [revision.model for revision in history] == list(range(1, len(history) + 1))
    assert len(history) >= 210
