"""What shards pass to each other: pools, mini-batch updates, samples, times and answers."""

import numpy as np
import pytest

from streamseg.cluster.membership import Heartbeat, ShardReport, SharedState
from streamseg.cluster.routing import (
    SwitchingError,
    dump_statistics,
    join_lookups,
    join_pages,
    join_statistics,
    load_statistics,
)
from streamseg.engine.engine import Engine
from streamseg.engine.sharding import EngineShard, quotas, shared_time, subset
from streamseg.events.batch import NO_TIME
from streamseg.model.sample import SAMPLE_USERS, Sample
from streamseg.settings import Settings
from tests.support.cluster import batch_of, one_engine, planted, tastes
from tests.support.streams import assert_same_cells, cells, click


def number_of(user):
    return int(user[1:]) % 2


def two_shards(whole):
    home = np.array([number_of(user) for user in whole.users_table()["user"].to_pylist()])
    return [EngineShard(number, subset(whole, home == number)) for number in range(2)]


def heartbeat_of(shard, shared):
    """As another worker reads it."""
    report = ShardReport(shard.number, 1, model=shard.engine.version)
    heartbeat = Heartbeat("w", (report,), progress=shared.progress, counts=shared.counts)
    return Heartbeat.load(heartbeat.dump())


def feed(shards, events, *, talk):
    for start in range(0, len(events), 500):
        for shard in shards:
            own = [e for e in events[start : start + 500] if number_of(e["user"]) == shard.number]
            shard.engine.ingest(batch_of(own))
        if talk:
            first, second = (SharedState([shard]) for shard in shards)
            first.take_in([heartbeat_of(shards[1], second)])
            second.take_in([heartbeat_of(shards[0], first)])


def test_the_category_pool_is_exact_without_a_snapshot():
    events = planted(300)
    news = [
        event | {"category": "new", "label": "love"} for event in events if event["user"] == "u2"
    ]
    whole = one_engine(events[:2000], {"segments": 3})
    shards = two_shards(whole)
    feed(shards, events[2000:] + news, talk=True)
    whole.ingest(batch_of(events[2000:] + news))
    assert_same_cells(cells(shards[0].engine) | cells(shards[1].engine), cells(whole))


def test_merged_mini_batches_keep_the_shards_centroids_together():
    events = planted(1000)

    def gap(talk):
        shards = two_shards(one_engine(events[:6000], {"segments": 3}))
        feed(shards, events[6000:], talk=talk)
        first, second = (shard.engine.assigner.arrays.centroids for shard in shards)
        return np.abs(first - second).max()

    assert gap(talk=True) < gap(talk=False) / 3


def test_the_shards_quotas_add_up_to_one_workers_sample():
    users = range(2 * SAMPLE_USERS)
    whole = Engine(Settings())
    whole.ingest(batch_of([click(f"u{n}", category="books", time=0) for n in users]))
    home = np.minimum(np.array(users) % 10, 2)  # a tenth, a tenth and the rest
    shards = [subset(whole, home == number) for number in range(3)]
    limits = quotas([shard.ledger.user_count for shard in shards])
    parts = [shard.sample(limit) for shard, limit in zip(shards, limits, strict=True)]
    assert sum(limits) < 1.3 * SAMPLE_USERS
    assert np.array_equal(Sample.concat(parts).keys, whole.sample().keys)


DAY = 86_400 * 10**6


def present(*shards):
    """The common time in days, of shards given as the day of each user's last event."""
    times = [sorted([day * DAY] for day in days)[-42:] for days in shards]
    time = shared_time(times, sum(map(len, shards)), Settings(window="30d"))
    return None if time == NO_TIME else time // DAY


def test_idle_shards_do_not_hold_the_common_time_back():
    idle = [[1, 2, 3] * 25] * 3
    assert present(*idle, [1, 2] * 10 + [99, 100] * 4) == 100
    assert present(*[[1, 2, 3]] * 150, *[[2, 100]] * 40) == 100
    assert present([], []) is None


def test_shards_of_a_few_wrong_clocks_do_not_move_the_common_time():
    sound = [[8, 9, 10]] * 150
    assert present(*sound, [35]) == 10
    assert present(*sound, *[[400]] * 15) == 10
    assert present([10], [400]) == 10


@pytest.mark.parametrize("events", [planted(), tastes()], ids=["labels", "choices"])
def test_statistics_that_cross_workers_add_up_to_one_workers(events):
    whole = one_engine(events, {"segments": 3})
    sent = [dump_statistics(shard.engine.statistics()) for shard in two_shards(whole)]
    joined, expected = join_statistics(list(map(load_statistics, sent))), whole.statistics()
    assert (joined.sizes, joined.users_with_enough) == (expected.sizes, expected.users_with_enough)
    for found, profile in zip(joined.profiles(), expected.profiles(), strict=True):
        assert found.member_rates == pytest.approx(profile.member_rates)


def test_answers_of_two_model_versions_are_never_joined():
    assert join_pages([(2, ["a", "d"]), (2, ["b", "c"])], limit=3) == (2, ["a", "b", "c"])
    with pytest.raises(SwitchingError):
        join_lookups([(2, []), (3, [])])
    with pytest.raises(SwitchingError):
        join_pages([(2, ["a"]), None], limit=3)
