"""``learn_one`` and ``predict_one`` in turn give what one batch gives."""

import numpy as np
import pyarrow as pa
import pytest

from streamseg import Segmenter
from streamseg.engine import single


def stream(count=2500):
    rng = np.random.default_rng(0)
    events = []
    for n, user in enumerate((rng.random(count) ** 2 * 300).astype(int).tolist()):
        item = int(rng.integers(20 + n // 10)) * 2 + user % 2
        likes = rng.random() < (0.8 if user % 2 else 0.2)
        events.append(
            {
                "user": f"user-é-{user}" if user % 7 else str(user),
                "item": f"i{item}",
                "label": "love" if n > 1500 and n % 50 == 0 else ("like" if likes else "skip"),
                "category": [None, f"c{item % (3 + n // 1000)}", f"c{item % 3}|sale"][item % 3],
                "time": 1_700_000_000 + 60 * n,
                "title": f"Item {item}" if item % 4 else None,
            }
        )
    return events


@pytest.mark.parametrize(
    "keywords",
    [
        {"pool": "item", "window": "1d"},
        {"repeats": "all", "snapshot_every": 700},
        {"by": "both", "items": {f"i{n}": f"listed{n % 2}" for n in range(60)}},
    ],
    ids=lambda keywords: next(iter(keywords)),
)
def test_results_are_those_of_one_batch(keywords, monkeypatch, tmp_path):
    monkeypatch.setattr(single, "_OBSERVATIONS", 300)
    events, one, many = stream(), Segmenter(2, **keywords), Segmenter(2, **keywords)
    for n, event in enumerate(events):
        one.learn_one(event)
        segment, other = one.predict_one(event), one.predict_one(events[n // 2])
        if n % 400 == 399:
            many.learn_many(pa.Table.from_pylist(events[n - 399 : n + 1]))
            assert (segment, other) == (many.predict_one(event), many.predict_one(events[n // 2]))
            one.save(tmp_path / "state")
    many.learn_many(pa.Table.from_pylist(events[2400:]))
    one.save(tmp_path / "state")
    for model in (one, Segmenter.load(tmp_path / "state")):
        assert model.users() == many.users()
        assert model.scores() == many.scores()
        assert model.profiles() == many.profiles()
