"""The answer in plain words. It goes by log-loss, which rewards honest probabilities alone."""

from collections.abc import Mapping

from streamseg.backtest.metrics import Difference, Metrics

LEAST_GAIN = 0.001
"""A smaller share of the log-loss is not worth a service, however sure it is."""

_NAMES = {
    "pool": "the pool",
    "majority": "one rate for everything",
    "user": "each user's own rate",
    "activity": "grouping users by activity",
    "em": "latent-class EM",
}


def give_verdict(
    methods: Mapping[str, Metrics], differences: Mapping[str, Difference], segmented: bool
) -> tuple[bool, list[str]]:
    """Whether segmenting helped; and that in a sentence, followed by the reasons.

    To help, the segments must beat the pool and also the activity levels, which have the same
    estimator. Those gain as much from a pool that lags behind a drift, and know nothing of taste.
    """
    if not segmented:
        return False, [
            "Segmenting did not help.",
            "No event was predicted from a model with two segments or more. That takes users who "
            "differ, and who come back after the first snapshot (see --snapshot-every).",
        ]
    gains = {name: _Gain(methods[name], differences[name]) for name in differences}
    helped = gains["pool"].won and gains["activity"].won
    better = sorted((name for name in gains if gains[name].lost), key=lambda n: gains[n].share)
    if helped:
        winners = _listed([_NAMES[name] for name in better])
        headline = f", but {winners} did better" if better else ""
    else:
        headline = " more than grouping users by activity does" if gains["pool"].won else ""
    sentences = [
        f"Segmenting {'helped' if helped else 'did not help'}{headline}.",
        _against_pool(methods, gains["pool"]),
        *_against_others(gains, better),
    ]
    if "majority" in better and methods["majority"].log_loss < methods["pool"].log_loss:
        sentences.append("The pool itself overfits: try a larger --smoothing.")
    return helped, sentences


class _Gain:
    """By what share the segments' log-loss is below a baseline's."""

    def __init__(self, baseline: Metrics, difference: Difference) -> None:
        loss = difference.log_loss
        self.share = -loss.value / baseline.log_loss
        self.won = self.lost = False
        self.interval = "one user gives no interval"
        if loss.low is not None and loss.high is not None:
            self.won = loss.high < 0 and self.share >= LEAST_GAIN
            self.lost = loss.low > 0 and self.share <= -LEAST_GAIN
            sign = 100 if self.share >= 0 else -100
            low, high = sorted(-sign * end / baseline.log_loss for end in (loss.low, loss.high))
            self.interval = f"95% interval {low:z.1f}% to {high:z.1f}%"


def _against_pool(methods: Mapping[str, Metrics], gain: _Gain) -> str:
    ours, pool = methods["segments"], methods["pool"]
    return (
        f"The segments' log-loss is {abs(gain.share):.1%} {'below' if gain.share >= 0 else 'above'}"
        f" the pool's ({gain.interval}), and their AUC is {ours.auc:.3f} against {pool.auc:.3f}."
    )


def _against_others(gains: Mapping[str, _Gain], better: list[str]) -> list[str]:
    others = [name for name in gains if name != "pool"]
    groups = {
        "They lose to": [
            f"{_NAMES[name]} (by {-gains[name].share:.1%})" for name in better if name in others
        ],
        "They are level with": [
            _NAMES[name] for name in others if not gains[name].won and name not in better
        ],
        "They beat": [
            f"{_NAMES[name]} (by {gains[name].share:.1%})" for name in others if gains[name].won
        ],
    }
    return [f"{start} {_listed(names)}." for start, names in groups.items() if names]


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
