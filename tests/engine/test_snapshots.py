"""A snapshot's passes, with events between their slices; and what a sample holds."""

import gc
import subprocess
import sys
import weakref
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from streamseg.engine import snapshots
from streamseg.model.fitting.fit import fit
from streamseg.model.sample import Sample
from tests.support.reference import (
    Event,
    assert_same_scores,
    batch_of,
    engine_with,
    random_events,
    reference_scores,
    restarted,
    scores_of,
)


@pytest.fixture
def short_slices(monkeypatch):
    monkeypatch.setattr(snapshots, "_SLICE", 200)


def interleaved(work, between):
    """The work's result, and the number of its slices."""
    for count in range(10_000):
        try:
            next(work)
        except StopIteration as done:
            return done.value, count
        between(count)
    raise AssertionError("the work does not end")


@pytest.mark.parametrize("pool", ["category", "item"])
@pytest.mark.parametrize("by", ["labels", "both"])
def test_events_erasures_and_compaction_between_slices(short_slices, pool, by):
    rng, engine = np.random.default_rng(0), engine_with(pool=pool, by=by, segments=3)
    events = random_events(rng, 3000, users=300)
    engine.learn(batch_of(events))

    def between(count):
        new = random_events(
            rng, 10, users=400, labels=f"ab{count % 7}", categories=f"wx{count % 9}"
        )
        engine.ingest(batch_of(new))
        engine.forget([gone := f"u{rng.integers(400)}"])
        events[:] = [event for event in events + new if event.user != gone]
        if count == 5:
            engine.compact()

    sample, slices = interleaved(engine.sampling(), between)
    assert slices > 15
    assert (sample.cells.size > 0).all()
    model = fit(sample, engine.settings, engine.model)
    assert interleaved(engine.adopting(model), between)[1] > 15
    in_slices = engine.users_table()["segment"]
    engine.adopt(model)
    assert in_slices == engine.users_table()["segment"]
    assert sum(engine.statistics().sizes.values()) == engine.statistics().users
    engine.rescore()
    assert_same_scores(scores_of(engine), reference_scores(events, engine.settings))
    assert (engine.passes, engine.watchers) == (0, [])


def chosen(sample):
    names, (bounds, item, label, _) = sample.items.name.to_pylist(), sample.choices
    pairs = [(names[i], sample.labels[n]) for i, n in zip(item, label, strict=True)]
    return [pairs[start:stop] for start, stop in pairwise(bounds)]


def test_shards_samples_join_to_one_engines_whatever_the_order():
    events = random_events(np.random.default_rng(1), 400, users=40, items=60)
    events = [event._replace(time=n) for n, event in enumerate(events)]

    def sample(events):
        engine = engine_with(by="choices", snapshot_every=None)
        titles = pa.array([None if e.item < "i3" else e.item.upper() for e in events], pa.string())
        engine.learn(replace(batch_of(events), title=titles))
        return Sample.load(*restarted(engine).sample().dump())

    whole = sample(events)
    parts = [sample([e for e in events[::-1] if int(e.user[1:]) % 3 == n]) for n in range(3)]
    joined = Sample.concat([Sample.concat(parts[:2]), parts[2]])
    latest = {(event.user, event.item): event.label for event in events}
    assert sorted(pair for user in chosen(whole) for pair in user) == sorted(
        (item, label) for (_, item), label in latest.items()
    )
    assert chosen(joined) == chosen(whole)
    assert joined.items.title == whole.items.title
    assert joined.items.title.to_pylist()[-1] == "I9"
    np.testing.assert_array_equal(joined.choices.category, whole.choices.category)


def test_item_has_the_title_that_most_events_gave_it():
    engine, titles = engine_with(by="choices"), ["damaged", "Teacup", None, "Teacup", "?", "Teacup"]
    events = [Event(f"u{n}", "cup", "a") for n in range(6)] + [Event("gone", "secret", "a")]
    engine.learn(replace(batch_of(events), title=pa.array([*titles, "Secret"])))
    engine.forget(["gone"])
    engine.compact()
    assert engine.sample().items.title.to_pylist() == ["Teacup"]
    assert engine.ledger.titles.texts.names().to_pylist() == ["Teacup"]


@pytest.mark.parametrize("by", ["labels", "both"])
def test_a_fit_leaves_its_sample_to_be_freed_at_once(by):
    """The service seldom collects cycles, and a sample is tens of MB of users' data."""
    engine = engine_with(by=by)
    engine.learn(batch_of(random_events(np.random.default_rng(0), 2000, users=150, items=80)))
    sample = engine.sample()
    keys = weakref.ref(sample.keys)
    gc.disable()
    try:
        fit(sample, engine.settings, engine.model)
        del sample
        assert keys() is None
    finally:
        gc.enable()


WHILE_KERNELS_LOAD = """
from numba.core import event
from benchmarks.accuracy.runs import Engine, Settings, feed, finish
from streamseg.simulation import simulate

engine = feed(Engine(Settings(pool="item", snapshot_every=None)), simulate(users=50).log)

class Reader(event.Listener):
    def on_start(self, _):
        print(engine.ledger.cells.packed(engine.ledger.present_users()).sums.any(axis=1).all())

    def on_end(self, _):
        pass

event.register("numba:compiler_lock", Reader())
finish(engine.sampling())
"""


def test_no_sums_are_blank_while_the_lock_is_let_go_for_a_kernel_to_load():
    root = Path(__file__).parents[2]
    seen = subprocess.check_output([sys.executable, "-c", WHILE_KERNELS_LOAD], cwd=root, text=True)
    assert set(seen.split()) == {"True"}
