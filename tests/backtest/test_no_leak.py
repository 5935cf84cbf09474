import numpy as np
import pyarrow as pa
import pytest

from streamseg.backtest.labels import LabelBacktest
from streamseg.backtest.replay import replay
from streamseg.settings import Settings
from streamseg.simulation import simulate
from tests.support.backtests import timeline_of, with_column, with_labels

KEPT = 5000


@pytest.fixture(scope="module")
def log():
    return simulate(users=400, segments=3, categories=6).log


def predictions(log, folder, settings):
    timeline = timeline_of(log, folder, settings)
    methods, replayed = LabelBacktest(timeline, settings).methods, replay(timeline, settings)
    em = methods.em(replayed.statistics.history)
    return {"segments": methods.segments(replayed.held), "em": em, **methods.baselines()}


def another_future(later):
    """Other users, items, categories and labels, one of them new, and more events."""
    later = pa.concat_tables([later, later])
    random = np.random.default_rng(1)
    later = with_column(later, "label", random.choice(["awful", "dislike", "like"], len(later)))
    for name, count in {"user": 900, "item": 3000, "category": 9}.items():
        values = np.char.add(name[0], random.integers(count, size=len(later)).astype(str))
        later = with_column(later, name, values)
    return later


@pytest.mark.parametrize(
    "given",
    [
        {"segments": 3},
        {"segments": "auto"},
        {"segments": 3, "pool": "item", "refine": True},
        {"segments": 2, "pool": "choice"},
        {"segments": 3, "window": "7d", "snapshot_every": "2d"},
    ],
    ids=str,
)
def test_changing_later_events_changes_no_earlier_prediction(log, tmp_path, given):
    settings = Settings(**given)
    before = predictions(log, tmp_path, settings)
    # The future comes first in the file, so that not even the order of reading can tell of it.
    changed = pa.concat_tables([another_future(log[KEPT:]), log[:KEPT]])
    after = predictions(changed, tmp_path, settings)
    cut_off = predictions(log[:KEPT], tmp_path, settings)

    assert set(before) == {"segments", "pool", "majority", "user", "activity", "em"}
    assert not np.array_equal(before["segments"][:KEPT], before["pool"][:KEPT])
    for name, chance in before.items():
        np.testing.assert_array_equal(after[name][:KEPT], chance[:KEPT], err_msg=name)
        np.testing.assert_array_equal(cut_off[name], chance[:KEPT], err_msg=name)
        assert not np.array_equal(after[name][KEPT : len(log)], chance[KEPT:])


@pytest.mark.parametrize("event", [4095, 4096, KEPT], ids=["snapshot", "after one", "between"])
def test_an_events_own_label_does_not_change_its_prediction(log, tmp_path, event):
    settings = Settings(segments=3, pool="item", snapshot_every=1024)
    labels = log["label"].to_pylist()
    labels[event] = "like" if labels[event] == "dislike" else "dislike"
    before = predictions(log, tmp_path, settings)
    after = predictions(with_column(log, "label", labels), tmp_path, settings)
    for name, chance in before.items():
        np.testing.assert_array_equal(after[name][: event + 1], chance[: event + 1], err_msg=name)
        assert not np.array_equal(after[name], chance)


@pytest.mark.parametrize(("pool", "chance"), [("category", 0.5), ("item", 0.5), ("category", 0.1)])
def test_on_pure_noise_every_auc_is_one_half(tmp_path, pool, chance):
    noise = with_labels(simulate(users=1000).log, chance)
    settings = Settings(segments=4, pool=pool)
    timeline = timeline_of(noise, tmp_path, settings)
    result = LabelBacktest(timeline, settings).result([replay(timeline, settings)], em=True)

    standard_error = (12 * len(noise) * chance * (1 - chance)) ** -0.5
    for name, metrics in result.methods.items():
        assert metrics.auc == pytest.approx(0.5, abs=3.5 * standard_error), name
    assert not result.helped
    assert result.verdict == "Segmenting did not help."
