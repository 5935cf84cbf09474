"""Pooled counts, per-user accumulators and river's k-means, one event at a time."""

from collections import Counter, defaultdict
from math import log

from river.cluster import KMeans

SMOOTHING = 10.0


class Pool:
    """Label counts by category and, for the item pool, by item."""

    def __init__(self, kind: str) -> None:
        self.by_item = defaultdict(dict) if kind == "item" else None
        self.by_category = defaultdict(Counter)

    def count(self, category: str, item: str, label: str, change: int) -> None:
        self.by_category[category][label] += change
        if self.by_item is not None:
            counts = self.by_item[item]
            counts[label] = counts.get(label, 0) + change

    def judge(self, category: str, item: str, label: str) -> tuple[float, float]:
        """An observation's negative log-likelihood and entropy."""
        counts = self.by_category[category]
        total = sum(counts.values())
        rates = {name: n / total for name, n in counts.items() if n}
        if self.by_item is not None:
            own = self.by_item[item]
            total = sum(own.values()) + SMOOTHING
            rates = {name: (own.get(name, 0) + SMOOTHING * p) / total for name, p in rates.items()}
        return -log(rates[label]), -sum(p * log(p) for p in rates.values())


class Accumulator:
    """The work for one event, on a user's record that the caller keeps.

    It does less than streamseg: no snapshots, no factorization, and no checks of the input.
    """

    def __init__(self, pool: str, segments: int) -> None:
        self.pool = Pool(pool)
        self.kmeans = KMeans(n_clusters=segments, halflife=0.01, mu=1, sigma=0.3, seed=0)

    @staticmethod
    def new_user() -> dict:
        return {"seen": {}, "sums": {}, "segment": None}

    def learn(self, user: dict, event: dict) -> None:
        item, label, category = event["item"], event["label"], event.get("category", "all")
        sums = user["sums"].setdefault(category, [0.0, 0.0])
        if before := user["seen"].get(item):
            self.pool.count(category, item, before[0], -1)
            sums[0] -= before[1]
            sums[1] -= before[2]
        self.pool.count(category, item, label, 1)
        nll, entropy = self.pool.judge(category, item, label)
        user["seen"][item] = (label, nll, entropy)
        sums[0] += nll
        sums[1] += entropy
        scores = {name: a / b if b > 0 else 1.0 for name, (a, b) in user["sums"].items()}
        user["segment"] = self.kmeans.learn_predict_one(scores)
