"""What a worker that has lost its partition can do to the files, on a disk and on S3."""

import pytest

from streamseg.cluster.checkpoints import ShardStore
from streamseg.cluster.fencing import claim
from streamseg.cluster.membership import ClusterView, Heartbeat, Membership, ShardReport
from streamseg.cluster.snapshots import newest, part_name, tidy, whole_name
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


def test_tokens_keep_rising_although_old_claims_are_removed(folder):
    tokens = []
    for owner in "abc":
        store = take_over(folder)
        store.save(named(owner))
        tokens.append(store.token)
    assert tokens == [1, 2, 3]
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


def test_checkpoints_that_come_before_the_new_owners_first_are_outranked_by_it(folder):
    sleeper = take_over(folder)
    sleeper.save(named("old"))
    owner = take_over(folder)
    for _ in range(3):
        sleeper.save(named("late"))
    owner.save(named("new"))
    assert kept(folder) == ["new"]


def test_a_claim_that_kafka_never_confirms_stops_nobody(folder):
    owner = take_over(folder)
    unconfirmed = claim(folder)
    owner.save(named("kept"))
    assert ShardStore(folder).load().meta["name"] == "kept"
    assert claim(folder) > unconfirmed


def test_a_late_model_neither_outranks_nor_removes_a_newer_one(folder):
    late, newer = claim(folder, above=4), claim(folder, above=4)
    assert (late, newer) == (5, 6)
    folder.write(whole_name(newer, "model"), named("new"))
    folder.write(part_name(newer, "sample", [ShardReport(0, 1)]), named("users"))
    folder.write(whole_name(late, "model"), named("late"))
    assert newest(folder.names(), "model") == newer
    tidy(folder, folder.names())
    assert kept(folder) == ["new"]
    assert claim(folder) == 7


def test_a_late_heartbeat_does_not_draw_lookups_away_from_the_owner(folder):
    def member(worker, token):
        membership = Membership(folder)
        membership.heartbeat = Heartbeat(worker, (ShardReport(0, token),), f"{worker}:8080")
        membership.exchange()
        return membership

    owner, sleeper = member("owner", 2), member("sleeper", 1)
    assert sleeper.view.owners[0].address == "owner:8080"
    owner.exchange()
    owner.tidy(served=[])
    assert folder.child("heartbeats").names() == ["owner.npz"]


def test_workers_sums_are_used_only_while_they_cover_each_shard_once():
    def assigned(**workers):
        heartbeats = tuple(
            Heartbeat(name, tuple(ShardReport(*shard) for shard in tokens.items()))
            for name, tokens in workers.items()
        )
        return [one.worker for one in ClusterView().updated(heartbeats).assignment(3)]

    assert assigned(a={0: 1}, b={1: 1, 2: 1}) == ["a", "b"]
    assert assigned(a={0: 1}, b={1: 1}) == []
    assert assigned(a={0: 1, 1: 2}, dead={1: 1, 2: 1}) == []
    assert assigned(a={0: 1, 1: 2, 2: 2}, dead={1: 1, 2: 1}) == ["a"]
