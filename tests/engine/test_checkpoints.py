"""Whatever the engine does, a chain of deltas must add up to the state as it was when taken."""

import logging
import sys
from copy import deepcopy
from dataclasses import replace
from inspect import isfunction

import numpy as np
import pyarrow as pa
import pytest
from numba.core.dispatcher import Dispatcher

from streamseg.columnar import jit
from streamseg.engine.checkpoints import freeze, save_engine, take_checkpoint
from streamseg.engine.engine import Engine
from streamseg.engine.restoring import load_engine, open_engine
from streamseg.events.batch import Batch, Links
from streamseg.model.fitting.fit import fit
from streamseg.model.online.minibatch import WEIGHT
from streamseg.settings import Settings
from streamseg.storage import store as stores
from streamseg.storage.store import Store

MINUTE = 60_000_000

KINDS = {
    "category": {},
    "item": {"pool": "item", "repeats": "strongest"},
    "choice": {"pool": "choice", "repeats": "all"},
    "given": {"pool": "given", "probability_col": "p"},
    "window": {"pool": "item", "window": "3d"},
    "visitors": {"pool": "item", "anonymous_col": "device"},
    "choices": {"by": "choices"},
    "both": {"by": "both", "pool": "item", "anonymous_col": "device"},
}


@pytest.fixture
def deltas_only(monkeypatch):
    """Or a full checkpoint would soon cover for a row that a delta had missed."""
    monkeypatch.setattr(stores, "_SMALL", 0)
    monkeypatch.setattr(stores, "_DELTA_SHARE", np.inf)


def settings_of(kind):
    return Settings(**KINDS[kind], labels="skip,like", segments=3)


def events(engine, count, users=600, items=400):
    """The engine's next events, with repeats, changing titles, and now and then a new category."""
    random, settings = np.random.default_rng(engine.events), engine.settings
    user, item = random.integers(users, size=count), random.integers(items, size=count)
    likes = random.random(count) < 0.15 + 0.35 * (user % 3)
    anonymous, links = None, None
    if settings.anonymous_col:
        anonymous, logins = random.random(count) < 0.3, random.integers(users, size=5)
        position = np.sort(random.integers(count, size=5))
        links = Links(position, *(pa.array([f"{a}{n}" for n in logins]) for a in ("d", "user-")))
    prefix = np.where(False if anonymous is None else anonymous, "d", ["user-"] * count)
    given = random.uniform(0.1, 0.9, count)
    return Batch(
        pa.array([f"{a}{n}" for a, n in zip(prefix, user, strict=True)]),
        pa.array([f"i{n}" for n in item]),
        pa.array(np.where(likes, "like", "skip")),
        (engine.events + np.arange(count)) * MINUTE,
        pa.array([[f"c{n % 5}", f"d{engine.events // 900}"][: 1 + (n % 7 == 0)] for n in item]),
        title=pa.array([f"title {n + random.integers(2)}" for n in item]),
        probabilities=np.column_stack([1 - given, given]) if settings.probability_col else None,
        anonymous=anonymous,
        links=links,
    )


def assert_holds(folder, expected):
    found = Store(folder).load()
    assert found.arrays.keys() == expected.arrays.keys()
    for name, array in expected.arrays.items():
        np.testing.assert_array_equal(found.arrays[name], array, name, strict=True)
    assert found.meta["schedule"] == expected.meta["schedule"]


def bytes_in(folder):
    return b"".join(path.read_bytes() for path in folder.glob("checkpoint-*"))


@pytest.mark.parametrize("kind", KINDS)
def test_deltas_add_up_to_the_state_whatever_happens_meanwhile(tmp_path, deltas_only, kind):
    store = Store(tmp_path)
    engine = open_engine(store, settings_of(kind))
    engine.ingest(events(engine, 3000))

    def forget():
        engine.forget([f"user-{engine.events % 600}", f"user-{engine.events % 500}"])
        engine.changes.forgotten = False  # so that the gaps are saved in a delta

    def rescale():
        engine.assigner.arrays.clock[WEIGHT] = 2.0**60
        engine.ingest(events(engine, 600))

    def adopt():
        engine.adopt(fit(engine.sample(), engine.settings, engine.model))

    def count():
        engine.ingest(events(engine, 100))

    def rescore():
        engine.rescore()

    steps = [count, adopt, count, forget, count, rescore, count, rescale, adopt]
    for number, step in enumerate(steps * 2):
        if number == len(steps):
            engine = open_engine(store := Store(tmp_path), Settings())
        expected, checkpoint = deepcopy(freeze(engine).copy()), take_checkpoint(engine)
        step()
        store.save(checkpoint)
        assert_holds(tmp_path, expected)
    assert len(store.chain) > 1


@pytest.mark.parametrize("kind", ["category", "item", "both"])
def test_a_few_more_events_after_a_restart_cost_a_small_share_of_the_state(tmp_path, kind):
    engine = Engine(settings_of(kind))
    engine.ingest(events(engine, 100_000, users=20_000, items=30_000))
    engine.snapshot()
    save_engine(engine, Store(tmp_path))
    whole = len(bytes_in(tmp_path))
    engine = open_engine(store := Store(tmp_path), Settings())
    engine.ingest(events(engine, 400, users=20_000, items=30_000))
    save_engine(engine, store)
    assert len(bytes_in(tmp_path)) - whole < 0.05 * whole
    assert load_engine(tmp_path).users_table() == engine.users_table()


@pytest.mark.parametrize("crash_after", [0, 1, 2, None])
def test_a_forgotten_user_leaves_the_disk_even_across_a_crash(tmp_path, deltas_only, crash_after):
    engine = open_engine(store := Store(tmp_path), settings_of("visitors"))
    for _ in range(3):
        engine.ingest(events(engine, 2000))
        store.save(take_checkpoint(engine))
    assert b"user-599" in bytes_in(tmp_path)
    engine.forget(["user-599"])
    if crash_after == 0:
        engine.changes._erase_after = np.inf  # an erasure has just been made
    for _ in range(2 if crash_after is None else max(crash_after, 1)):
        store.save(take_checkpoint(engine))
    if crash_after is not None:
        engine = open_engine(store := Store(tmp_path), Settings())
        while engine.changes.owes_checkpoint():
            store.save(take_checkpoint(engine))
    assert b"user-599" not in bytes_in(tmp_path)
    assert load_engine(tmp_path).users_table() == engine.users_table()


def test_a_catalogue_is_saved_with_its_titles_and_only_when_it_changes(
    tmp_path, deltas_only, caplog
):
    items, folder = tmp_path / "items.csv", tmp_path / "state"
    for title, is_new in [("Cup", True), ("Cup", False), ("Mug", True)]:
        items.write_text(f"item,category,title\nx,shoes,{title}\ny,a|b,\n")
        with caplog.at_level(logging.WARNING):
            engine = open_engine(store := Store(folder), Settings(items=items))
        save_engine(engine, store)
        written = store.folder.read(store.chain[-1].name).arrays
        assert ("catalogue/titles/text" in written) == is_new
        assert load_engine(folder).catalogue.title.to_pylist() == [title, None]
    assert not caplog.text


@pytest.mark.parametrize("kind", KINDS)
def test_a_new_process_gives_the_same_lookups_before_its_kernels_are_compiled(kind, monkeypatch):
    engine = Engine(settings_of(kind))
    engine.learn(events(engine, 3000))
    users = ["user-1", "user-599", "d5", "nobody at all"]
    compiled, calls = engine.lookups(users)[1], []
    for module in [module for name, module in sys.modules.items() if name.startswith("streamseg")]:
        for name, value in vars(module).items():
            if isinstance(value, Dispatcher):
                monkeypatch.setattr(module, name, lambda *_, name=name: calls.append(name))
            elif isfunction(value) and value.__code__.co_filename == jit.__file__:
                monkeypatch.setattr(module, name, getattr(value, "__wrapped__", value))
    with np.errstate(over="ignore"):
        interpreted = engine.lookups(users)[1]
    assert not calls, "a lookup must call brief kernels only"
    for found, then in zip(interpreted, compiled, strict=True):
        close = {f: pytest.approx(getattr(then, f)) for f in ("scores", "confidence") if then}
        assert found == (then and replace(then, **close))
