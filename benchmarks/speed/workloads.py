"""The two streams that everything is measured on."""

import json
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

compact_json = json.JSONEncoder(separators=(",", ":")).encode


@dataclass(frozen=True)
class Workload:
    name: str
    log: pa.Table
    settings: dict[str, object]

    @property
    def flags(self) -> list[str]:
        return [f"--{name}={value}" for name, value in self.settings.items()]


def marketplace(scale: float = 1.0) -> Workload:
    """The shape of the paper's eBay data: 1M users, 2M long-tailed items, 5.5M events."""
    random = np.random.default_rng(0)
    users, items, events = (int(size * scale) for size in (1e6, 2e6, 5.5e6))
    # Everyone and everything appears once; the other events go to the active and the popular.
    active = (users * random.random(events - users) ** 2).astype(np.int64)
    popular = (items ** random.random(events - items)).astype(np.int64) - 1
    user = random.permutation(np.concatenate([np.arange(users), active]))
    item = random.permutation(np.concatenate([np.arange(items), popular]))
    eagerness = np.array([0.08, 0.3, 0.65])[user % 3] * random.uniform(0.6, 1.4, items)[item]
    draw = random.random(events)
    label = (draw < eagerness).astype(np.int8) + (draw < eagerness / 4)
    log = _log(user, item, pa.array(["skip", "click", "buy"]).take(label))
    return Workload("marketplace", log, {"pool": "item", "segments": 3})


def departments(scale: float = 1.0) -> Workload:
    """1M users in 20 categories, 70% of the cells missing, and 1.5 events in each of the rest."""
    random = np.random.default_rng(1)
    users = int(1e6 * scale)
    user, category = np.nonzero(random.random((users, 20)) < 0.3)
    cell = random.permutation(np.repeat(np.arange(len(user)), random.integers(1, 3, len(user))))
    user, category = user[cell], category[cell]
    likes = random.random(len(user)) < random.uniform(0.1, 0.9, (4, 20))[user % 4, category]
    item = category * 5000 + random.integers(5000, size=len(user))
    log = _log(user, item, pa.array(["dislike", "like"]).take(likes.astype(np.int8)))
    log = log.append_column("category", pa.array([f"c{n}" for n in range(20)]).take(category))
    return Workload("departments", log, {"pool": "category", "segments": 4})


def _log(user: np.ndarray, item: np.ndarray, label: pa.Array) -> pa.Table:
    time = 1_735_689_600 + np.arange(len(user)) * (14 * 86_400) // len(user)
    columns = {"user": _ids("u", user, 10**8), "item": _ids("i", item, 10**11), "label": label}
    return pa.table({**columns, "time": time})


def _ids(prefix: str, numbers: np.ndarray, span: int) -> pa.Array:
    """Distinct text ids in no useful order: the multiplier shares no factor with the span."""
    scrambled = pa.array(span + numbers * 2_654_435_761 % span).cast(pa.string())
    return pc.binary_join_element_wise(prefix, scrambled, "")
