import io
import json
import logging

import numpy as np
import pytest

from streamseg.errors import InputError, StateError
from streamseg.storage import bundle as bundles
from streamseg.storage import folder as folders
from streamseg.storage.bundle import FORMAT, Bundle, DamagedError, read_bundle, write_bundle
from streamseg.storage.folder import Folder
from streamseg.storage.store import Store


def numbered(number):
    arrays = {
        "a/b": np.arange(40.0).reshape(5, 8).T,
        "flag": np.array(True),
        "none": np.zeros((3, 0)),
    }
    return Bundle({"number": number}, arrays)


def checkpoints(folder):
    return sorted(folder.glob("checkpoint-*"))


def damage(path):
    path.write_bytes(path.read_bytes()[:-200])


def test_any_flipped_byte_is_noticed_or_harmless():
    file, original = io.BytesIO(), numbered(1)
    write_bundle(file, original)
    noticed = 0
    for position in range(file.tell()):
        for bits in (0x01, 0x80):
            data = bytearray(file.getvalue())
            data[position] ^= bits
            try:
                read = read_bundle(io.BytesIO(data))
            except DamagedError:
                noticed += 1
                continue
            assert read.meta == original.meta
            np.testing.assert_equal(read.arrays, original.arrays)
    assert noticed > file.tell()


def test_two_checkpoints_are_kept_and_numpy_opens_them(tmp_path):
    store = Store(tmp_path)
    assert store.load() is None
    for number in range(4):
        store.save(numbered(number))
    assert Store(tmp_path).load().meta == {"number": 3}
    assert len(checkpoints(tmp_path)) == 2
    with np.load(checkpoints(tmp_path)[0]) as arrays:
        assert arrays["a/b"].shape == (8, 5)
    store.save(numbered(4), keep_previous=False)
    assert len(checkpoints(tmp_path)) == 1


def test_damaged_newest_falls_back_and_never_displaces_the_sound_one(tmp_path, caplog):
    Store(tmp_path).save(numbered(1))
    Store(tmp_path).save(numbered(2))
    damage(checkpoints(tmp_path)[-1])
    store = Store(tmp_path)
    with caplog.at_level(logging.WARNING):
        assert store.load().meta == {"number": 1}
    assert "checkpoint-000000000002.npz is damaged" in caplog.text
    store.save(numbered(3))
    damage(checkpoints(tmp_path)[-1])
    assert Store(tmp_path).load().meta == {"number": 1}


def test_only_damaged_checkpoints_is_an_error_not_a_new_state(tmp_path):
    Store(tmp_path).save(numbered(1))
    damage(checkpoints(tmp_path)[0])
    with pytest.raises(StateError, match="No checkpoint is left"):
        Store(tmp_path).load()


def test_newer_checkpoint_format_is_refused_rather_than_passed_over(tmp_path, monkeypatch):
    Store(tmp_path).save(numbered(1))
    with monkeypatch.context() as later:
        later.setattr(bundles, "FORMAT", FORMAT + 1)
        Store(tmp_path).save(numbered(2))
    with pytest.raises(StateError, match=rf"format {FORMAT + 1}.*upgrade"):
        Store(tmp_path).load()


def test_newer_folder_format_is_refused(tmp_path):
    (tmp_path / "streamseg.json").write_text(json.dumps({"format": FORMAT + 1}))
    with pytest.raises(StateError, match=rf"format {FORMAT + 1}.*upgrade"):
        Store(tmp_path).load()


def test_failed_write_leaves_the_folder_as_it_was(tmp_path):
    store = Store(tmp_path)
    store.save(numbered(1))
    before = sorted(tmp_path.iterdir())
    with pytest.raises(TypeError):
        store.save(Bundle({}, {"fine": np.zeros(9), "objects": np.array([None])}))
    assert sorted(tmp_path.iterdir()) == before


def test_second_writer_is_refused_until_the_first_is_done(tmp_path):
    state = tmp_path / "new" / "state"
    with Store(state).lock(), pytest.raises(StateError, match="in use"), Store(state).lock():
        pass
    leftover = state / ".checkpoint-000000000001.npz.0000.partial"
    leftover.touch()
    with Store(state).lock():
        assert not leftover.exists()


def test_file_is_not_a_state(tmp_path):
    (tmp_path / "log.csv").touch()
    with pytest.raises(InputError, match="is a file"):
        Store(tmp_path / "log.csv").load()


def test_an_object_that_is_removed_while_it_is_read_is_not_found(s3):
    folder = Folder(s3)
    folder.write("gone.npz", numbered(1))
    system = folder._system

    class Overtaken:
        get_file_info = system.get_file_info

        def open_input_file(self, path):
            file = system.open_input_file(path)
            system.delete_file(path)
            return file

    folder._system = Overtaken()
    with pytest.raises(FileNotFoundError, match=r"gone\.npz"):
        folder.read("gone.npz")


def test_an_upload_that_is_larger_than_its_memory_arrives_whole(s3, monkeypatch):
    monkeypatch.setattr(folders, "_IN_MEMORY", 100)
    Folder(s3).write("large.npz", numbered(1))
    np.testing.assert_equal(Folder(s3).read("large.npz").arrays, numbered(1).arrays)
