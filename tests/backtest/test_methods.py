import numpy as np
import pytest

from streamseg.backtest.methods import Methods
from streamseg.backtest.rates import STRENGTHS, Trials, group_rates, smoothed_rates
from streamseg.backtest.timeline import Keys
from streamseg.settings import Settings


def trials_of(success, *, user=None, item=None, category=None, window=None):
    count = len(success)
    user, item, category = (
        np.zeros(count, np.int32) if column is None else np.asarray(column, np.int32)
        for column in (user, item, category)
    )
    since = np.maximum(np.arange(count) - (window or count), 0)
    return Trials(user, item, Keys.single(category), np.asarray(success, bool), since)


def loss(chance, success):
    return -np.log(np.where(success, chance, 1 - chance)).mean()


def test_the_pools_worked_out_by_hand():
    trials = trials_of([1, 1, 0], item=[0, 1, 0], category=[0, 1, 0])
    methods = Methods(trials, Settings(pool="item", smoothing=2))
    in_category = (1 + 2 * 5 / 6) / 3
    assert methods.majority == pytest.approx([1 / 2, 3 / 4, 5 / 6])
    assert methods.category == pytest.approx([1 / 2, 3 / 4, in_category])
    assert methods.pool == pytest.approx([1 / 2, 3 / 4, (1 + 2 * in_category) / 3])


def test_an_event_in_two_categories_gets_one_prediction_and_counts_in_both():
    categories = Keys(np.array([0, 2, 3, 5]), np.array([0, 1, 1, 0, 2], np.int32))
    zeros = np.zeros(3, np.int32)
    trials = Trials(zeros, zeros, categories, np.array([True, False, True]), zeros.astype(np.int64))
    pool = Methods(trials, Settings(smoothing=1)).pool
    assert pool == pytest.approx([1 / 2, (1 + 3 / 4) / 2, (3 / 4 + 1 / 2) / 2])


@pytest.mark.parametrize("window", [None, 40])
def test_rates_agree_with_counting_the_past_afresh(window):
    random = np.random.default_rng(0)
    group = random.integers(4, size=300).astype(np.int32)
    success = random.random(300) < (group + 1) / 5
    trials, keys, flat = trials_of(success, window=window), Keys.single(group), np.full(300, 0.3)

    weights, strengths, plain, mixed = np.ones(len(STRENGTHS)), np.array(STRENGTHS), [], []
    for event, first in enumerate(trials.since):
        past = success[first:event][group[first:event] == group[event]]
        guesses = (past.sum() + 0.3 * strengths) / (len(past) + strengths)
        plain.append(guesses[0])
        mixed.append(np.average(guesses, weights=weights))
        weights *= guesses if success[event] else 1 - guesses
    assert smoothed_rates(trials, keys, flat, STRENGTHS[0]) == pytest.approx(plain)
    assert group_rates(trials, keys, flat, flat, flat) == pytest.approx(mixed)


def test_no_smoothing_still_gives_finite_losses():
    trials = trials_of([1, 0, 1, 0], item=[0, 0, 1, 1])
    assert loss(Methods(trials, Settings(pool="item", smoothing=0)).pool, trials.success) < 2


def test_groups_that_mean_nothing_cost_next_to_nothing():
    random = np.random.default_rng(0)
    success = random.random(20_000) < 0.3
    methods = Methods(trials_of(success, user=random.integers(2000, size=20_000)), Settings())
    assert loss(methods.user(), success) == pytest.approx(loss(methods.pool, success), rel=1e-3)


def test_a_drift_that_everyone_shares_is_not_credited_to_segments():
    random = np.random.default_rng(0)
    success = random.random(20_000) < np.linspace(0.1, 0.9, 20_000)
    methods = Methods(trials_of(success), Settings())
    by_chance = methods.segments(random.integers(3, size=20_000).astype(np.int16))
    assert loss(by_chance, success) == pytest.approx(loss(methods.pool, success), rel=2e-3)


def test_the_user_baseline_learns_tastes_that_cancel_out_overall():
    random = np.random.default_rng(0)
    user, category = random.integers(200, size=20_000), random.integers(2, size=20_000)
    success = random.random(20_000) < np.where((user + category) % 2, 0.8, 0.2)
    methods = Methods(trials_of(success, user=user, category=category), Settings())
    assert loss(methods.user(), success) < 0.8 * loss(methods.pool, success)


def test_users_who_pick_good_items_are_not_credited_twice_under_the_item_pool():
    random = np.random.default_rng(0)
    user = random.integers(100, size=20_000)
    item = np.where(random.random(20_000) < 0.9, user % 2, 1 - user % 2)
    success = random.random(20_000) < np.where(item, 0.8, 0.2)
    methods = Methods(trials_of(success, user=user, item=item), Settings(pool="item"))
    assert loss(methods.user(), success) == pytest.approx(loss(methods.pool, success), rel=2e-3)
