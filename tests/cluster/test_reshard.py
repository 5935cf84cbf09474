"""States change shape without changing what they say, and each kind is refused by the other."""

import pytest

from streamseg.cluster.checkpoints import ShardStore, shard_folder
from streamseg.cluster.manifest import Manifest, WorkerConfig
from streamseg.cluster.reshard import reshard
from streamseg.cluster.saved import open_saved
from streamseg.engine.engine import Engine
from streamseg.engine.restoring import load_engine
from streamseg.errors import InputError, StateError
from streamseg.events.catalogue import read_catalogue
from streamseg.service.options import RunOptions
from streamseg.settings import Settings
from streamseg.storage.folder import Folder
from streamseg.storage.store import Store
from tests.support.cluster import (
    assert_like_one_worker,
    batch_of,
    one_engine,
    planted,
    tastes,
    with_probabilities,
)
from tests.support.service import send
from tests.support.streams import assert_same_cells, cells, event_counts, segments

EVENTS = planted(150)


def save(engine, path):
    store = Store(path)
    with store.lock():
        store.save(engine.dump())
    return str(path)


@pytest.fixture
def shared(tmp_path):
    """A cluster's state that no worker has had yet."""
    single = save(one_engine(EVENTS, {"segments": 3}), tmp_path / "single")
    reshard(single, str(tmp_path / "shared"), 3, "java")
    return str(tmp_path / "shared")


def config(state, group="g", retune=False, **settings):
    options = RunOptions.parse(
        {"kafka": "127.0.0.1:1", "topic": "t", "group": group, "state": state}
    )
    return WorkerConfig(options, Settings.parse(settings), None, retune=retune)


@pytest.mark.parametrize("repeats", ["latest", "all"])
@pytest.mark.parametrize("pool", ["category", "item", "choice"])
def test_there_and_back_changes_nothing_now_or_later(tmp_path, pool, repeats):
    again = [event | {"label": "like", "category": "sale"} for event in EVENTS[:300]] * 2
    engine = one_engine(EVENTS + again, {"segments": 3, "pool": pool, "repeats": repeats})
    engine.forget(["u3"])
    engine.snapshot()
    engine.inputs = {"kafka": {"t": {"id": "x", "offsets": {"0": 5, "1": 6, "4": 7}}}}
    single = save(engine, tmp_path / "single")
    three, two, back = (str(tmp_path / name) for name in ("three", "two", "back"))
    reshard(single, three, 3, "librdkafka")
    reshard(three, two, 2, None)
    reshard(two, back, None, None)
    for state in (three, two, back):
        copy = open_saved(state)
        assert_same_cells(cells(copy), cells(engine))
        assert (event_counts(copy), segments(copy)) == (event_counts(engine), segments(engine))
        assert (copy.statistics().events, copy.version) == (engine.events, engine.version)

    merged = load_engine(back)
    assert merged.inputs == engine.inputs
    for one in (engine, merged):
        one.ingest(batch_of([event | {"label": "dislike"} for event in EVENTS[200:400]]))
        one.forget(["u4"])
        one.snapshot()
    assert_same_cells(cells(merged), cells(engine))
    assert event_counts(merged) == event_counts(engine)


def there_and_back(engine, folder):
    reshard(save(engine, folder / "single"), str(folder / "shared"), 3, "java")
    reshard(str(folder / "shared"), str(folder / "back"), None, None)
    return load_engine(folder / "back")


def test_given_probabilities_are_carried_along(tmp_path):
    engine = one_engine(*with_probabilities(EVENTS))
    back = there_and_back(engine, tmp_path)
    back.snapshot()
    assert_same_cells(cells(back), cells(engine))


def test_choices_and_their_titles_are_carried_along(tmp_path):
    events = [event | {"title": f"The {event['item']}"} for event in tastes()]
    engine = one_engine(events, {"segments": 3})
    back = there_and_back(engine, tmp_path)
    assert segments(back) == segments(engine)
    before, after = engine.sample(), back.sample()
    assert after.items.title.to_pylist() == before.items.title.to_pylist()
    assert after.items.title[0].as_py().startswith("The ")


def test_a_changed_catalogue_is_warned_of_and_a_missing_file_is_not_needed(tmp_path, caplog):
    items = tmp_path / "items.csv"
    items.write_text("item,category\ni1,books\n")
    engine = Engine(Settings(items=items), read_catalogue(Settings(items=items)))
    engine.ingest(batch_of(EVENTS))
    reshard(save(engine, tmp_path / "single"), str(tmp_path / "shared"), 2, "java")
    state, store = (
        str(tmp_path / "shared"),
        ShardStore(shard_folder(Folder(tmp_path / "shared"), 0)),
    )
    config(state, items=items).restore(store)
    assert not caplog.text

    items.write_text("item,category\ni1,films\n")
    assert config(state, items=items).restore(store).catalogue != engine.catalogue
    assert "not the catalogue that the state was built with" in caplog.text
    items.unlink()
    assert config(state).restore(store).catalogue == engine.catalogue


def test_linking_visitors_is_refused_with_the_reason(tmp_path):
    single = save(Engine(Settings(anonymous_col="device")), tmp_path / "single")
    with pytest.raises(InputError, match="hash to different partitions"):
        reshard(single, str(tmp_path / "shared"), 2, "java")
    with pytest.raises(InputError, match="hash to different partitions"):
        config(str(tmp_path / "shared"), anonymous_col="device")
    assert not (tmp_path / "shared").exists()


def test_a_single_workers_state_goes_on_in_a_cluster_with_its_segment_ids(cluster, consume, cli):
    events = planted(200)
    send(cluster.broker, cluster.topic, events[:8000])
    before = segments(consume(cluster.broker, cluster.topic, segments=3, repeats="all"))
    assert "streamseg reshard" in cluster.start().exits(2)

    cli("reshard", "--state", "state", "--to", "new", "--partitions", 4, "--partitioner", "java")
    send(cluster.broker, cluster.topic, events[8000:])
    cluster.state, cluster.flags = cluster.folder / "new", []
    cluster.finish(workers=2)
    assert_like_one_worker(cluster.state, events)
    after = segments(open_saved(str(cluster.state)))
    assert sum(after[user] == segment for user, segment in before.items()) > 0.9 * len(before)


def test_mistakes_are_named_and_nothing_is_written(shared, tmp_path):
    single, new = str(tmp_path / "single"), str(tmp_path / "new")
    with pytest.raises(InputError, match="not empty"):
        reshard(single, shared, 2, "java")
    with pytest.raises(InputError, match="needs --partitioner"):
        reshard(single, new, 2, None)
    with pytest.raises(InputError, match="holds no state"):
        reshard(str(tmp_path / "nothing"), new, None, None)
    assert not Folder(new).names()


def test_a_single_worker_refuses_a_clusters_state(shared):
    with pytest.raises(InputError, match="cluster's state"), Store(shared).lock():
        pass


def test_a_copy_that_was_cut_short_is_not_taken_for_a_new_state(shared, tmp_path):
    for name in ("cluster.json", "streamseg.json"):
        (tmp_path / "shared" / name).unlink()
    with pytest.raises(StateError, match="incomplete"):
        config(shared)


def test_a_worker_inherits_the_settings_and_may_not_contradict_them(shared):
    assert config(shared).settings.segments == 3
    with pytest.raises(InputError, match="--segments contradicts"):
        config(shared, segments=5)
    assert config(shared, segments=5, retune=True).settings.segments == 5

    Manifest(Settings(segments=3), 3, "g", ("t",)).write(Folder(shared))
    with pytest.raises(InputError, match="belongs to --group g"):
        config(shared, group="other")


def test_of_two_workers_that_found_a_state_at_once_the_overruled_one_stops(tmp_path):
    first = config(str(tmp_path), pool="item")
    Manifest(Settings(pool="choice"), 3, "g", ("t",)).write(Folder(tmp_path))
    with pytest.raises(InputError, match="--pool contradicts"):
        first.restore(ShardStore(shard_folder(Folder(tmp_path), 0)))
