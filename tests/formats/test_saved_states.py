"""States saved by each format, from a simulated log. Every later version must open them."""

import json
import pickle
import shutil
from dataclasses import asdict
from pathlib import Path

import pytest
from pyarrow import csv

from streamseg import Segmenter
from streamseg.cluster.checkpoints import ShardStore, shard_folder
from streamseg.cluster.saved import open_saved
from streamseg.engine.checkpoints import save_engine
from streamseg.engine.restoring import open_engine
from streamseg.settings import Settings
from streamseg.storage import bundle
from streamseg.storage.folder import Folder
from streamseg.storage.store import Store, mark

FORMATS = sorted(Path(__file__).parent.glob("[0-9]*"))
STATES = [(one, state.parent.name) for one in FORMATS for state in sorted(one.glob("*/*seg.json"))]


def each(cases):
    return pytest.mark.parametrize(
        ("saved", "name"), cases, indirect=["saved"], ids=lambda one: getattr(one, "name", one)
    )


@pytest.fixture(params=FORMATS, ids=lambda folder: folder.name)
def saved(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "saved")


def assert_answers_as_saved(source, saved, name):
    expected = json.loads((saved / "lookups.json").read_text())[name]
    assert len(expected) == 30
    for then in expected:
        close = {field: pytest.approx(then[field], abs=1e-9) for field in ("scores", "confidence")}
        assert asdict(source.lookup(then["user"])) == then | close


@each(STATES)
def test_state_gives_the_answers_it_gave(saved, name):
    assert_answers_as_saved(open_saved(str(saved / name)), saved, name)


def test_pickle_gives_the_answers_it_gave(saved):
    model = pickle.loads((saved / "segmenter.pickle").read_bytes())
    assert_answers_as_saved(model, saved, "category")


@each([(one, name) for one, name in STATES if name != "cluster"])
def test_state_carries_on(saved, name):
    first, rest = (csv.read_csv(saved / part) for part in ("first.csv", "rest.csv"))
    old = Segmenter.load(saved / name)
    new = old.clone({"items": None})
    new.learn_many(first)
    for model in (old, new):
        model.learn_many(rest)
        model.snapshot()
    for user in set(first["user"].to_pylist()):
        assert old.lookup(user).events == new.lookup(user).events
        assert old.lookup(user).scores == pytest.approx(new.lookup(user).scores, abs=1e-9)


def test_state_still_knows_its_log(saved, cli):
    refusal = cli("replay", saved / "first.csv", "--state", saved / "category", status=2)
    assert "already replayed" in refusal.stderr


@each([(FORMATS[0], "item"), (FORMATS[0], "cluster")])
def test_a_kill_at_any_step_of_the_upgrade_leaves_a_state_that_carries_on(
    saved, name, tmp_path, monkeypatch
):
    def upgrade(state, token):
        if name != "cluster":
            with (store := Store(state)).lock():
                save_engine(open_engine(store, Settings()), store)
            return
        mark(Folder(state), "cluster")
        for number in range(2):
            store = ShardStore(shard_folder(Folder(state), number), token)
            save_engine(open_engine(store, Settings()), store)

    def copying_first(step):
        """A kill runs no clean-up, so it leaves the folder as it is at that moment."""

        def run(*arguments):
            left.append(shutil.copytree(saved / name, tmp_path / f"killed-{len(left)}"))
            return step(*arguments)

        return run

    left = []
    with monkeypatch.context() as patched:
        for owner, step in [(Path, "replace"), (Folder, "remove"), (bundle, "_write_array")]:
            patched.setattr(owner, step, copying_first(getattr(owner, step)))
        for token in (1, 2):  # the second start removes the last files of format 1
            upgrade(saved / name, token)
    different = {tuple(sorted(path.name for path in one.rglob("*"))): one for one in left}
    assert len(different) >= 4  # the marker, two checkpoints and a removal
    for state in [*different.values(), saved / name]:
        assert_answers_as_saved(open_saved(str(state)), saved, name)
        upgrade(state, 3)
        assert_answers_as_saved(open_saved(str(state)), saved, name)
        assert not list(state.rglob(".*checkpoint*"))
        assert json.loads((state / "streamseg.json").read_text())["format"] == bundle.FORMAT
