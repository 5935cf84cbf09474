"""What a worker that has lost its partition can do to the files, on a disk and on S3."""

import pytest

from streamseg.cluster.board import Board
from streamseg.cluster.checkpoints import ShardStore
from streamseg.cluster.notes import Note, Report
from streamseg.cluster.rounds import Rounds
from streamseg.cluster.tickets import claim
from streamseg.storage.bundle import Bundle
from streamseg.storage.folder import Folder


@pytest.fixture(params=["disk", "s3"])
def folder(request, tmp_path):
    return Folder(tmp_path / "state" if request.param == "disk" else request.getfixturevalue("s3"))


def named(name):
    return Bundle({"name": name}, {})


def take_over(folder):
    store = ShardStore(folder, claim(folder))
    store.load()
    return store


def kept(folder):
    return [folder.read(name).meta["name"] for name in folder.names() if name.endswith(".npz")]


def test_tickets_keep_rising_although_old_claims_are_removed(folder):
    tickets = []
    for holder in "abc":
        store = take_over(folder)
        store.save(named(holder))
        tickets.append(store.ticket)
    assert tickets == [1, 2, 3]
    assert kept(folder) == ["b", "c"]
    assert len(folder.names()) == 3


def test_a_late_checkpoint_neither_outranks_nor_removes_a_newer_one(folder):
    sleeper = take_over(folder)
    sleeper.save(named("old"))
    take_over(folder).save(named("new"))
    for _ in range(3):
        with pytest.raises(OSError, match="taken over"):
            sleeper.save(named("late"))
    assert kept(folder) == ["old", "new"]
    assert ShardStore(folder).load().meta["name"] == "new"


def test_checkpoints_that_come_before_the_new_holders_first_are_outranked_by_it(folder):
    sleeper = take_over(folder)
    sleeper.save(named("old"))
    holder = take_over(folder)
    for _ in range(3):
        sleeper.save(named("late"))
    holder.save(named("new"))
    assert kept(folder) == ["new"]


def test_a_claim_that_kafka_never_confirms_stops_nobody(folder):
    holder = take_over(folder)
    unconfirmed = claim(folder)
    holder.save(named("kept"))
    assert ShardStore(folder).load().meta["name"] == "kept"
    assert claim(folder) > unconfirmed


def test_a_late_model_neither_outranks_nor_removes_a_newer_one(folder):
    rounds = Rounds(folder)
    late, newer = rounds.claim(above=4), rounds.claim(above=4)
    assert (late, newer) == (5, 6)
    rounds.write(newer, "model", named("new"))
    rounds.write(late, "model", named("late"))
    assert rounds.list().newest("model") == newer
    rounds.tidy(rounds.list())
    assert kept(folder.child("snapshots")) == ["new"]
    assert rounds.claim(above=0) == 7


def test_a_late_note_does_not_draw_lookups_away_from_the_holder(folder):
    def board_of(worker, ticket):
        board = Board(folder)
        report = Report(0, ticket, 0, 0, 0, False, 0, 0, 0, {}, {}, None)
        board.note = Note(worker, f"{worker}:8080", None, None, (report,))
        board.exchange()
        return board

    holder, sleeper = board_of("holder", 2), board_of("sleeper", 1)
    assert sleeper.view.holders[0].address == "holder:8080"
    holder.exchange()
    holder.tidy(served=[])
    assert folder.child("workers").names() == ["holder.npz"]
