from dataclasses import replace
from datetime import timedelta

import numpy as np
import pyarrow as pa
import pytest

from streamseg.backtest.replay import replay
from streamseg.backtest.timeline import Timeline
from streamseg.engine.engine import Engine
from streamseg.errors import InputError
from streamseg.events.batch import NO_CATEGORY, NO_TIME, Batch, Links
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


def logins(position, devices, users, times):
    return Links(
        np.array(position), pa.array(list(devices)), pa.array(list(users)), np.array(times)
    )


def visits(users, times, links=None):
    """Digits are devices."""
    anonymous = np.array([user.isdigit() for user in users], bool)
    return replace(batch_of(users, times), anonymous=anonymous, links=links)


def test_a_login_is_sorted_by_its_own_time_and_without_one_stays_behind_the_row_before():
    batches = [
        visits("12", [30, 10], logins([0, 2], "12", "ab", [25, NO_TIME])),
        visits("1", [20]).slice(0, 0),
        visits("1", [20], logins([1], "3", "c", [99])),
    ]
    first, second = Timeline.read(batches, None).batches(stops=[2])
    assert (first.user.to_pylist(), first.anonymous.tolist()) == (["2", "1"], [True, True])
    assert (first.links.position.tolist(), first.links.user.to_pylist()) == ([1], ["b"])
    assert (second.links.position.tolist(), second.links.user.to_pylist()) == ([0, 1], ["a", "c"])


def test_a_login_joins_later_events_to_the_customer_and_renumbers_no_earlier_one():
    links = logins([1, 3, 4, 7], "1213", "aaba", [NO_TIME] * 4)
    timeline = Timeline.read([visits("1a221b3", range(7), links)], None)
    assert timeline.person.codes.tolist() == [0, 0, 1, 0, 0, 2, 3]
    assert timeline.users == 2


def test_titles_and_probabilities_are_sorted_with_their_events():
    chances = np.array([[0.1, 0.9], [0.2, 0.8], [0.3, 0.7]])
    batches = [
        replace(batch_of("a", [9]), probabilities=chances[:1]),
        replace(batch_of("bc", [5, 1]), probabilities=chances[1:], title=pa.array(["Mug", None])),
    ]
    (batch,) = Timeline.read(batches, None).batches()
    assert batch.title.to_pylist() == [None, "Mug", None]
    np.testing.assert_array_equal(batch.probabilities, chances[::-1])
