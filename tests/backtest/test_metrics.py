import numpy as np
import pytest
from sklearn import metrics as reference

from streamseg.backtest.metrics import MAX_BLOCKS, Estimate, Evaluator, Metrics


def draw(users, events, seed=0):
    """Users with rates of their own, a sharp prediction with many ties, and a blurred one."""
    random = np.random.default_rng(seed)
    user = np.concatenate([np.arange(users), random.integers(users, size=events - users)])
    rate = random.beta(2, 2, users)[user]
    sharp = np.clip(rate.round(1), 0.05, 0.95) + 0.01
    blurred = (rate + random.random(users)[user]) / 2
    return user.astype(np.int32), random.random(events) < rate, sharp, blurred


def by_sklearn(success, chance, weight=None):
    chance = chance.astype(np.float32).astype(float)
    return np.array(
        [
            reference.log_loss(success, chance, sample_weight=weight),
            reference.roc_auc_score(success, chance, sample_weight=weight),
            reference.accuracy_score(success, chance > 0.5, sample_weight=weight),
        ]
    )


def test_four_events_worked_out_by_hand():
    evaluator = Evaluator(
        np.arange(4, dtype=np.int32), np.array([True, False, True, False]), seed=0
    )
    overall = evaluator.evaluate(np.array([0.75, 0.5, 0.5, 0.25]), {}).overall
    assert overall == Metrics(pytest.approx(-np.log(0.75 * 0.5) / 2), 3.5 / 4, 3 / 4)


@pytest.mark.parametrize("tied", [True, False])
def test_every_slice_agrees_with_scikit_learn(tied):
    user, success, sharp, blurred = draw(3000, 20_000)
    chance = sharp if tied else blurred
    slicings = {"thirds": user % 3, "gapped": 2 * (np.arange(len(user), dtype=np.int32) % 4)}
    evaluation = Evaluator(user, success, seed=0).evaluate(chance, slicings)

    assert list(vars(evaluation.overall).values()) == pytest.approx(by_sklearn(success, chance))
    for name, part in slicings.items():
        assert set(evaluation.sliced[name]) == set(part)
        for number, found in evaluation.sliced[name].items():
            expected = by_sklearn(success[part == number], chance[part == number])
            assert list(vars(found).values()) == pytest.approx(expected)


def test_a_slice_with_one_outcome_has_no_auc():
    user, success, sharp, _ = draw(10, 100)
    evaluation = Evaluator(user, success, seed=0).evaluate(
        sharp, {"outcome": success.astype(np.int32)}
    )
    assert [found.auc for found in evaluation.sliced["outcome"].values()] == [None, None]


def test_a_sure_and_wrong_prediction_costs_a_finite_loss():
    evaluator = Evaluator(np.arange(2, dtype=np.int32), np.array([True, False]), seed=0)
    assert evaluator.evaluate(np.array([0.0, 1.0]), {}).overall.log_loss == pytest.approx(
        13.8, abs=0.1
    )


@pytest.mark.parametrize("users", [150, 2 * MAX_BLOCKS])
def test_intervals_match_a_plain_bootstrap_over_users(users):
    user, success, sharp, blurred = draw(users, 12_000)
    evaluator = Evaluator(user, success, seed=0)
    found = evaluator.evaluate(sharp, {}).minus(evaluator.evaluate(blurred, {}))

    random, draws = np.random.default_rng(1), []
    for _ in range(200):
        weight = np.bincount(random.integers(users, size=users), minlength=users)[user]
        draws.append(by_sklearn(success, sharp, weight) - by_sklearn(success, blurred, weight))
    exact = by_sklearn(success, sharp) - by_sklearn(success, blurred)
    for estimate, value, spread in zip(vars(found).values(), exact, np.std(draws, 0), strict=True):
        assert estimate.value == pytest.approx(value)
        assert estimate.low < value < estimate.high
        assert (estimate.high - estimate.low) / (2 * 1.96) == pytest.approx(spread, rel=0.15)


def test_one_user_gives_no_interval():
    user, success, sharp, _ = draw(1, 50)
    evaluator = Evaluator(user, success, seed=0)
    evaluation = evaluator.evaluate(sharp, {})
    assert evaluation.minus(evaluation).log_loss == Estimate(0.0, None, None)
