"""Deltas, compaction and retention, on a small state of every kind of array."""

import logging
import shutil
import threading

import numpy as np
import pytest

from streamseg.cluster.checkpoints import ShardStore
from streamseg.columnar.arrays import runs, with_room
from streamseg.errors import StateError
from streamseg.storage import chain, frozen, store
from streamseg.storage.changes import Changes
from streamseg.storage.folder import Folder
from streamseg.storage.frozen import Column, Frozen
from streamseg.storage.store import Store


@pytest.fixture(autouse=True)
def small_sizes(monkeypatch):
    monkeypatch.setattr(store, "_SMALL", 0)
    monkeypatch.setattr(store, "_MERGED", 4)
    monkeypatch.setattr(frozen, "_PIECE", 500)
    monkeypatch.setattr(chain, "_PACKED", 70)


class State:
    """Users with a value and a run of cells each, and a log that is only appended to."""

    def __init__(self, users=2000):
        self.random, self.changes = np.random.default_rng(0), Changes()
        self.users = self.used = self.steps = 0
        self.values, self.cells, self.log = np.zeros((0, 3)), np.zeros(0), np.zeros(0)
        self.starts, self.sizes = np.zeros(0, np.int64), np.zeros(0, np.int32)
        self.step(new=users)

    def step(self, changed=5, new=2):
        users = np.append(
            self.random.integers(max(self.users, 1), size=changed), self.users + np.arange(new)
        )
        self.users, self.steps = self.users + new, self.steps + 1
        for name in ("values", "starts", "sizes"):
            setattr(self, name, with_room(getattr(self, name), self.users))
        self.log = with_room(self.log, self.steps)
        self.log[self.steps - 1] = self.random.random()
        self.changes.touch(users=users)
        self.values[users] = self.random.random((len(users), 3))
        for user in users:
            size = self.random.integers(4)
            if size > self.sizes[user]:
                self.starts[user], self.used = self.used, self.used + size
                self.cells = with_room(self.cells, self.used)
            self.sizes[user] = size
            self.cells[self.starts[user] :][:size] = self.random.random(size)

    def arrays(self):
        sizes = self.sizes[: self.users].copy()
        return {
            "values": self.values[: self.users].copy(),
            "sizes": sizes,
            "cells": self.cells[runs(self.starts[: self.users], sizes)],
            "log": self.log[: self.steps].copy(),
            "steps": np.array(self.steps),
        }

    def take(self):
        columns = {
            "values": Column(self.values[: self.users], "users"),
            "sizes": Column(self.sizes[: self.users], "users"),
            "cells": Column(self.cells, "users", "sizes", self.starts[: self.users]),
            "log": Column(self.log[: self.steps]),
            "steps": Column(np.array(self.steps)),
        }
        return self.changes.take(Frozen({}, columns), erases=self.changes.erasure_due())


def history(folder, checkpoints):
    """A state, and what each of its checkpoints must hold, by its number of steps."""
    state, writer, saved = State(), Store(folder), {}
    for _ in range(checkpoints):
        state.step()
        saved[state.steps] = state.arrays()
        writer.save(state.take())
    return state, writer, saved


def files(folder):
    return sorted(folder.glob("checkpoint-*"))


@pytest.mark.parametrize("place", ["disk", "s3"])
def test_each_checkpoint_holds_the_state_as_it_was_when_taken(tmp_path, request, place):
    folder = Folder(tmp_path if place == "disk" else request.getfixturevalue("s3"))
    state, writer, levels = State(), ShardStore(folder), set()
    for number in range(70 if place == "disk" else 10):
        expected, checkpoint = state.arrays(), state.take()
        state.step()
        if number % 23 == 22:
            state.cells = state.cells + 1
        state.step()
        if number % 7 != 6:  # or else it is never saved
            writer.save(checkpoint)
            np.testing.assert_equal(ShardStore(folder).load().arrays, expected)
            levels.add(writer.chain[-1].level)
    assert levels >= ({0, 1, 2} if place == "disk" else {0, 1})


def test_changes_made_while_it_is_written_stay_out_of_it(tmp_path):
    state, writer = State(20_000), Store(tmp_path)
    for _ in range(8):
        expected = state.arrays()
        saving = threading.Thread(target=writer.save, args=(state.take(),))
        saving.start()
        while saving.is_alive():
            state.step(changed=50)
        np.testing.assert_equal(Store(tmp_path).load().arrays, expected)


def test_files_and_bytes_stay_in_proportion_over_a_long_run(tmp_path):
    state, writer, written, most = State(20_000), Store(tmp_path), 0, 0
    for number in range(300):
        state.step(changed=40)
        writer.save(state.take())
        written += writer.chain[-1].size * (number > 4)  # after the first two full ones
        most = max(most, len(files(tmp_path)))
    changed = 295 * 42 * (24 + 4 + 12 + 4)
    assert changed < written < 7 * changed
    assert most < 30


@pytest.mark.parametrize("harm", ["cut", "removed"])
def test_the_loss_of_any_one_file_leaves_an_earlier_checkpoint(tmp_path, caplog, harm):
    state, writer, saved = history(tmp_path / "state", 12)
    for path in files(tmp_path / "state"):
        copy = shutil.copytree(tmp_path / "state", tmp_path / path.name)
        if harm == "cut":
            (copy / path.name).write_bytes(path.read_bytes()[:-200])
        else:
            (copy / path.name).unlink()
        caplog.clear()
        with caplog.at_level(logging.WARNING):
            arrays = Store(copy).load().arrays
        np.testing.assert_equal(arrays, saved[int(arrays["steps"])])
        needed = path.name in writer.chain[-1].files
        assert (arrays["steps"] < state.steps) == needed
        if harm == "cut" or path.name != writer.chain[-1].name:
            assert caplog.text.count(f"{path.name} is ") == needed


def test_a_chain_that_lost_a_file_under_its_writer_is_not_built_on(tmp_path):
    state, writer, _ = history(tmp_path, 3)
    files(tmp_path)[0].unlink()
    writer.save(state.take())
    np.testing.assert_equal(Store(tmp_path).load().arrays, state.arrays())


def test_a_file_of_the_same_name_from_another_state_is_refused(tmp_path):
    history(tmp_path / "a", 2), history(tmp_path / "b", 2)
    shutil.copy(files(tmp_path / "b")[0], tmp_path / "a")
    assert Store(tmp_path / "a").load().arrays["steps"] == 2


def test_deltas_alone_are_an_error(tmp_path):
    history(tmp_path, 3)
    files(tmp_path)[0].unlink()
    with pytest.raises(StateError, match=r"checkpoint-000000000001\.npz is missing"):
        Store(tmp_path).load()


def test_a_reader_starts_again_when_the_writer_removes_what_it_reads(tmp_path, caplog):
    state, writer, _ = history(tmp_path, 3)
    reader = Store(tmp_path)
    read = reader.folder.read

    def overtaken(name):
        bundle, reader.folder.read = read(name), read
        state.step()
        writer.save(Frozen({}, state.take().state.columns).copy(), keep_previous=False)
        return bundle

    reader.folder.read = overtaken
    np.testing.assert_equal(reader.load().arrays, state.arrays())
    assert not caplog.text


def test_erasure_takes_two_full_checkpoints_and_then_rests(tmp_path):
    state, writer, _ = history(tmp_path, 7)
    before = files(tmp_path)
    state.changes.forgotten = True
    for _ in range(2):
        assert state.changes.owes_checkpoint()
        writer.save(state.take())
    assert not state.changes.owes_checkpoint()
    assert len(files(tmp_path)) == 2
    assert not set(before) & set(files(tmp_path))
    state.changes.forgotten = True
    state.changes._erase_after += 60  # as for a state of 60 MB
    assert not state.changes.owes_checkpoint()
    assert state.changes.owes_checkpoint(final=True)
