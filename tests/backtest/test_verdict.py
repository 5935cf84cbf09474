import pytest

from streamseg.backtest.metrics import Difference, Estimate, Metrics
from streamseg.backtest.verdict import label_verdict


def verdict_on(error=0.005, segmented=True, **losses):
    """The segments' log-loss is 0.6, and each baseline's 0.7 unless it is given."""
    losses = dict.fromkeys(["pool", "majority", "user", "activity"], 0.7) | losses
    differences = {}
    for name, loss in losses.items():
        ends = (0.6 - loss - error, 0.6 - loss + error) if error else (None, None)
        differences[name] = Difference(*[Estimate(0.6 - loss, *ends)] * 3)
    methods = {name: Metrics(loss, 0.5, 0.5) for name, loss in (losses | {"segments": 0.6}).items()}
    return label_verdict(methods, differences, segmented)


@pytest.mark.parametrize(
    ("case", "helped", "sentence"),
    [
        ({}, True, "Segmenting helped."),
        ({"user": 0.598}, True, "Segmenting helped."),
        ({"user": 0.55}, True, "Segmenting helped, but each user's own rate did better."),
        ({"pool": 0.55}, False, "Segmenting did not help."),
        ({"pool": 0.603}, False, "Segmenting did not help."),
        ({"pool": 0.6003, "error": 1e-5}, False, "Segmenting did not help."),
        ({"error": None}, False, "Segmenting did not help."),
        ({"segmented": False}, False, "Segmenting did not help."),
        (
            {"activity": 0.601},
            False,
            "Segmenting did not help more than grouping users by activity does.",
        ),
    ],
)
def test_the_verdict_follows_the_intervals(case, helped, sentence):
    found, sentences = verdict_on(**case)
    assert (found, sentences[0]) == (helped, sentence)


def test_the_reasons_account_for_every_baseline():
    reasons = " ".join(verdict_on(pool=0.75, user=0.5, activity=0.602)[1][1:])
    assert "20.0% below the pool's (95% interval 19.3% to 20.7%)" in reasons
    assert "lose to each user's own rate (by 20.0%)" in reasons
    assert "level with grouping users by activity" in reasons
    assert "beat one rate for everything (by 14.3%)" in reasons


def test_a_loss_to_the_pool_is_called_one():
    assert "20.0% above the pool's (95% interval 19.0% to 21.0%)" in verdict_on(pool=0.5)[1][1]
