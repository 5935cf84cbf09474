"""States saved by each format, from a simulated log. Every later version must open them."""

import json
import pickle
import shutil
from dataclasses import asdict
from pathlib import Path

import pytest
from pyarrow import csv

from streamseg import Segmenter
from streamseg.cluster.saved import open_saved


@pytest.fixture(params=sorted(folder.name for folder in Path(__file__).parent.glob("[0-9]*")))
def saved(request, tmp_path):
    return shutil.copytree(Path(__file__).parent / str(request.param), tmp_path / "saved")


def assert_answers_as_saved(source, saved, name):
    expected = json.loads((saved / "lookups.json").read_text())[name]
    assert len(expected) == 30
    for then in expected:
        close = {field: pytest.approx(then[field], abs=1e-9) for field in ("scores", "confidence")}
        assert asdict(source.lookup(then["user"])) == then | close


@pytest.mark.parametrize("name", ["category", "item", "choice", "cluster"])
def test_state_gives_the_answers_it_gave(saved, name):
    assert_answers_as_saved(open_saved(str(saved / name)), saved, name)


def test_pickle_gives_the_answers_it_gave(saved):
    model = pickle.loads((saved / "segmenter.pickle").read_bytes())
    assert_answers_as_saved(model, saved, "category")


@pytest.mark.parametrize("name", ["category", "item", "choice"])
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
