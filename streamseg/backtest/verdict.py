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
    better = [name for name, gain in gains.items() if gain.lost]
    if helped:
        winners = _listed([_NAMES[name] for name in better])
        headline = f", but {winners} did better" if better else ""
    else:
        headline = " more than grouping users by activity does" if gains["pool"].won else ""
    sentences = [
        f"Segmenting {'helped' if helped else 'did not help'}{headline}.",
        _against_pool(methods, gains["pool"]),
        *_against_others(gains),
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
            sign = 1 if self.share >= 0 else -1
            low, high = sorted(-sign * end / baseline.log_loss for end in (loss.low, loss.high))
            self.interval = f"95% interval {_percent(low)} to {_percent(high)}"


def _against_pool(methods: Mapping[str, Metrics], gain: _Gain) -> str:
    ours, pool = methods["segments"], methods["pool"]
    side = "below" if gain.share >= 0 else "above"
    return (
        f"The segments' log-loss is {_percent(abs(gain.share))} {side} the pool's "
        f"({gain.interval}), and their AUC is {ours.auc:.3f} against {pool.auc:.3f}."
    )


def _against_others(gains: Mapping[str, _Gain]) -> list[str]:
    groups: dict[str, list[str]] = {"lose to": [], "are level with": [], "beat": []}
    for name, gain in gains.items():
        if name == "pool":
            continue
        if gain.won or gain.lost:
            margin = f"{_NAMES[name]} (by {_percent(abs(gain.share))})"
            groups["beat" if gain.won else "lose to"].append(margin)
        else:
            groups["are level with"].append(_NAMES[name])
    return [f"They {verb} {_listed(names)}." for verb, names in groups.items() if names]


def _percent(share: float) -> str:
    return f"{share:z.{1 if abs(share) >= 0.01 else 2}%}"


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
