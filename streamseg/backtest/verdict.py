"""The answer in plain words. Labels go by log-loss, which rewards honest probabilities alone.

To help, the segments must beat what one would use without them, and also a *control*: a grouping
of users by their activity, which has the same estimator. It gains as much from a pool that lags
behind a drift, and knows nothing of taste.
"""

import math
from collections.abc import Mapping

from streamseg.backtest.metrics import Difference, Estimate, Metrics
from streamseg.backtest.results import Recall, RecallDifference

LEAST_GAIN = 0.001
"""A smaller share of the log-loss is not worth a service, however sure it is."""

LEAST_LIFT = 0.02
"""The same for recall, a coarser figure: one more hit in fifty is the least worth acting on."""

_NAMES = {
    "pool": "the pool",
    "majority": "one rate for everything",
    "user": "each user's own rate",
    "activity": "grouping users by activity",
    "em": "latent-class EM",
    "bestsellers": "the bestsellers",
    "recency_frequency": "grouping users by recency and frequency",
}

_NO_INTERVAL = "one user gives no interval"
_UNSEGMENTED = [
    "Segmenting did not help.",
    "No event was predicted from a model with two segments or more. That takes users who "
    "differ, and who come back after the first snapshot (see --snapshot-every).",
]


def label_verdict(
    methods: Mapping[str, Metrics],
    differences: Mapping[str, Difference],
    segmented: bool,
    *,
    given: bool = False,
) -> tuple[bool, list[str]]:
    """Whether segmenting helped; and that in a sentence, followed by the reasons.

    With ``given``, the pool is the user's own model.
    """
    if not segmented:
        return False, list(_UNSEGMENTED)
    gains = {
        name: _Gain(difference.log_loss, -methods[name].log_loss, LEAST_GAIN)
        for name, difference in differences.items()
    }
    ours, pool, gain = methods["segments"], methods["pool"], gains["pool"]
    names = _NAMES | ({"pool": "your model"} if given else {})
    interval = _NO_INTERVAL
    if gain.ends:
        low, high = sorted(end if gain.share >= 0 else -end for end in gain.ends)
        interval = f"95% interval {_percent(low)} to {_percent(high)}"
    reason = (
        f"The segments' log-loss is {_percent(abs(gain.share))} "
        f"{'below' if gain.share >= 0 else 'above'} {names['pool']}'s ({interval}), "
        f"and their AUC is {ours.auc:.3f} against {pool.auc:.3f}."
    )
    helped, sentences = _verdict(gains, "pool", "activity", reason, names)
    if not given and gains["majority"].lost and methods["majority"].log_loss < pool.log_loss:
        sentences.append("The pool itself overfits: try a larger --smoothing.")
    return helped, sentences


def choice_verdict(
    methods: Mapping[str, Recall], differences: Mapping[str, RecallDifference], segmented: bool
) -> tuple[bool, list[str]]:
    """As ``label_verdict``, by recall."""
    if not segmented:
        return False, list(_UNSEGMENTED)
    gains = {
        name: _Gain(difference.recall, methods[name].recall, LEAST_LIFT)
        for name, difference in differences.items()
    }
    ours, gain = methods["segments"], gains["bestsellers"]
    reason = f"The segments offered {_percent(ours.recall)} of the new items that users chose, "
    if ours.lift is None:
        reason += "and the bestsellers none."
    else:
        interval = _NO_INTERVAL
        if gain.ends:
            interval = "95% interval {:.2f} to {:.2f}".format(*(1 + end for end in gain.ends))
        reason += f"{ours.lift:.2f} times as many as the bestsellers did ({interval})."
    return _verdict(gains, "bestsellers", "recency_frequency", reason, _NAMES)


class _Gain:
    """By what share the segments did better than a baseline."""

    def __init__(self, difference: Estimate, baseline: float, least: float) -> None:
        """``baseline`` is its figure, negated if lower is better."""
        scale = 1 / baseline if baseline else math.inf
        self.share = difference.value and difference.value * scale
        self.won = self.lost = False
        self.ends: tuple[float, float] | None = None
        """Of the share's 95% interval."""
        if difference.low is not None and difference.high is not None:
            low, high = sorted(end and end * scale for end in (difference.low, difference.high))
            self.won = low > 0 and self.share >= least
            self.lost = high < 0 and self.share <= -least
            self.ends = low, high


def _verdict(
    gains: Mapping[str, _Gain], usual: str, control: str, reason: str, names: Mapping[str, str]
) -> tuple[bool, list[str]]:
    helped = gains[usual].won and gains[control].won
    if helped:
        winners = _listed([names[name] for name, gain in gains.items() if gain.lost])
        headline = f", but {winners} did better" if winners else ""
    else:
        headline = f" more than {names[control]} does" if gains[usual].won else ""
    groups: dict[str, list[str]] = {"lose to": [], "are level with": [], "beat": []}
    for name, gain in gains.items():
        if name != usual and (gain.won or gain.lost):
            margin = f" (by {_percent(abs(gain.share))})" if math.isfinite(gain.share) else ""
            groups["beat" if gain.won else "lose to"].append(names[name] + margin)
        elif name != usual:
            groups["are level with"].append(names[name])
    return helped, [
        f"Segmenting {'helped' if helped else 'did not help'}{headline}.",
        reason,
        *(f"They {verb} {_listed(group)}." for verb, group in groups.items() if group),
    ]


def _percent(share: float) -> str:
    return f"{share:z.{1 if abs(share) >= 0.01 else 2}%}"


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
