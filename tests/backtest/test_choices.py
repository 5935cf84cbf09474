from collections import Counter
from datetime import timedelta

import numpy as np
import pyarrow as pa
import pytest

from streamseg.backtest.choices import ChoiceBacktest
from streamseg.backtest.replay import Replay, replay
from streamseg.backtest.run import backtest
from streamseg.backtest.timeline import Timeline
from streamseg.engine.engine import Engine
from streamseg.errors import InputError
from streamseg.events.batch import NO_LABEL, Batch
from streamseg.settings import Settings
from streamseg.simulation import SPAN, simulate_tastes
from tests.support.backtests import with_column
from tests.support.scenes import batch_of


def timeline_of(user, item):
    user, item = (pa.array(column).cast(pa.string()) for column in (user, item))
    label = pa.array([NO_LABEL] * len(user))
    return Timeline.read([Batch(user, item, label, np.arange(len(user)), None)], None)


def shop(events=3000, users=60, items=240, focus=0.6, seed=0):
    """A user's taste is their number modulo 3, and favours the items with the same remainder."""
    random = np.random.default_rng(seed)
    user, item = random.integers(users, size=events), random.zipf(1.2, events) % items
    return user, np.where(random.random(events) < focus, item - item % 3 + user % 3, item)


def replay_with(timeline, stops, segment_of):
    """As if the engine had put each user in this segment from the start."""
    segment = np.array([segment_of(int(n)) for n in timeline.user.names.to_pylist()], np.int16)
    members = {stop: segment[: timeline.user.codes[:stop].max() + 1] for stop in stops}
    statistics = Engine(Settings()).statistics()
    return Replay(Settings(), segment[timeline.user.codes], members, statistics)


def plain_hits(timeline, test, group_of, since=lambda start: 0):
    """``group_of(user, event, start)``, in the round from ``start``. None is no group."""
    user, item = timeline.user.codes.tolist(), timeline.item.codes.tolist()
    first = {}
    for event, pair in enumerate(zip(user, item, strict=True)):
        first.setdefault(pair, event)
    hits, lists = [], {}
    for event in test.events.tolist():
        start = max((stop for stop in test.stops if stop <= event), default=0)
        group = start and group_of(user[event], event, start)
        if (start, group) not in lists:
            past = [pair for pair, at in first.items() if since(start) <= at < start]
            pool = Counter(j for _, j in past)
            groups = {u: group_of(u, start, start) for u in {u for u, _ in past}}
            own = Counter(j for u, j in past if group is not None and groups[u] == group)
            order = {j: (-own[j] - n * len(pool) / len(past), -n, j) for j, n in pool.items()}
            lists[start, group] = sorted(pool, key=order.get)
        new = [j for j in lists[start, group] if first.get((user[event], j), event) >= event]
        hits.append(item[event] in new[: test.offers])
    return hits


@pytest.mark.parametrize("window", [None, 500])
def test_offers_agree_with_counting_the_past_afresh(window):
    timeline = timeline_of(*shop())
    test = ChoiceBacktest(timeline, Settings(window=window and timedelta(microseconds=window)))
    replayed = replay_with(timeline, test.stops, lambda user: [7, 2, 40, -1][user % 4])
    segment = replayed.members[test.stops[-1]].tolist()

    def since(start):
        return start - window if window else 0

    by_segment = plain_hits(
        timeline, test, lambda user, *_: segment[user] if segment[user] >= 0 else None, since
    )
    assert 0 < sum(by_segment) < len(by_segment)
    assert test.segments(replayed).tolist() == by_segment
    bestsellers = plain_hits(timeline, test, lambda *_: None, since)
    assert test.baselines()["bestsellers"].tolist() == bestsellers


def test_recency_and_frequency_groups_agree_with_cutting_the_past_afresh():
    timeline = timeline_of(*shop(events=700, users=25))
    test, user = ChoiceBacktest(timeline, Settings()), timeline.user.codes

    def figures(who, event):
        own = np.flatnonzero(user[:event] == who)
        return own[-1], len(own)

    def group_of(who, event, start):
        everyone = [figures(other, start) for other in set(user[:start])]
        return tuple((np.quantile(everyone, [1 / 3, 2 / 3], axis=0) < figures(who, event)).sum(0))

    expected = plain_hits(timeline, test, group_of)
    assert test.baselines()["recency_frequency"].tolist() == expected


def test_only_a_known_users_first_choice_of_an_item_is_predicted():
    test = ChoiceBacktest(timeline_of(list("aabab"), list("xxxyy")), Settings())
    assert (test.events.tolist(), test.offers) == ([3, 4], 1)


def test_a_log_in_which_nobody_chooses_twice_is_refused():
    with pytest.raises(InputError, match="no user chooses a second item"):
        ChoiceBacktest(timeline_of(list("aab"), list("xxy")), Settings())


def result_for(user, item, segment_of):
    timeline = timeline_of(user, item)
    test = ChoiceBacktest(timeline, Settings())
    return test.result([replay_with(timeline, test.stops, segment_of)])


def test_the_true_tastes_help_and_segments_drawn_by_lot_do_not():
    log = shop(events=20_000, users=1000, items=600)
    true, by_lot = (result_for(*log, of) for of in (lambda u: u % 3, lambda u: u // 3 % 3))
    assert true.helped
    assert true.methods["segments"].lift > 1.1
    assert true.differences["recency_frequency"].recall.low > 0
    assert not by_lot.helped
    assert by_lot.methods["segments"].lift == pytest.approx(1, abs=0.03)
    for parts in (true.over_time, true.by_segment):
        events = [part.events for part in parts]
        recalls = [part.methods["segments"].recall for part in parts]
        assert sum(events) == true.events
        assert np.average(recalls, weights=events) == pytest.approx(true.methods["segments"].recall)


def test_cohorts_of_a_changing_catalogue_do_not_pass_for_tastes():
    random, tick = np.random.default_rng(0), np.arange(30_000)
    user = tick // 30 + random.integers(40, size=len(tick))
    item = tick // 50 + random.integers(100, size=len(tick))
    result = result_for(user, item, lambda user: user // 350)
    assert result.differences["bestsellers"].recall.low > 0
    assert result.verdict.startswith("Segmenting did not help more than grouping users by recency")


def test_where_no_method_ever_hits_there_is_still_a_verdict():
    result = result_for(np.arange(400) % 4, np.arange(400), lambda user: user)
    assert (result.helped, result.methods["segments"].lift) == (False, None)
    assert "and the bestsellers none" in result.reasons[0]


def backtest_of(log, **given):
    return backtest([batch_of(log)], Settings.parse(given), em=False).to_dict()


def test_a_log_with_no_labels_is_asked_about_its_next_items():
    result = backtest_of(simulate_tastes(users=800).log)
    assert list(result["choices"]["methods"]) == ["segments", "bestsellers", "recency_frequency"]
    # The tastes take half this log to show. Known from the start, they give a lift of 1.24.
    assert result["choices"]["over_time"][-1]["methods"]["segments"]["lift"] > 1.24
    assert (result["helped"], result["verdict"]) == (True, "Segmenting helped.")
    assert "methods" not in result


@pytest.mark.parametrize("segments", ["auto", 8])
def test_choices_that_are_pure_noise_give_no_lift(segments):
    result = backtest_of(simulate_tastes(users=800, focus=0).log, segments=segments)
    assert result["choices"]["methods"]["segments"]["lift"] < 1.02
    assert result["verdict"] == "Segmenting did not help."


def test_both_asks_both_questions():
    log = simulate_tastes(users=400, events=50, labels=("no", "yes")).log
    result = backtest_of(log, by="both", segments=4)
    assert result["choices"]["helped"]
    assert result["success_rate"] == np.mean(log["label"].to_numpy() == "yes")
    assert "choices" not in backtest_of(log, segments=4)


def test_groups_who_choose_alike_and_like_opposite_items_help_with_labels_alone():
    log = simulate_tastes(users=600, segments=2, items=60, focus=0, labels=("no", "yes")).log
    log = with_column(log, "category", ["all"] * len(log))
    result = backtest_of(log, by="both", segments=2)
    assert (result["helped"], result["choices"]["helped"]) == (True, False)


def test_changing_later_events_changes_no_earlier_offer():
    log, kept = simulate_tastes(users=400).log, 4500
    other = simulate_tastes(users=700, items=3000, segments=2, seed=1).log
    other = with_column(other, "time", other["time"].to_numpy() + SPAN)
    settings, hits = Settings(by="choices", pool="choice", segments=4), []
    for version in (log, log[:kept], pa.concat_tables([other, log[:kept]])):
        timeline = Timeline.read([batch_of(version)], None)
        test = ChoiceBacktest(timeline, settings)
        by_segment = test.segments(replay(timeline, settings, stops=test.stops))
        every = {"segments": by_segment, **test.baselines()}
        hits.append({name: hit[test.events < kept].tolist() for name, hit in every.items()})
    assert hits[0] == hits[1] == hits[2]
    assert hits[0]["segments"] != hits[0]["bestsellers"]
