"""Events to send, and what a state must hold after them."""

import json
from pathlib import Path

import pyarrow as pa
import pytest

from streamseg import Segmenter
from streamseg.engine.restoring import load_engine
from streamseg.simulation import simulate


def shop(events, seed=0):
    """About 25 events a user. With `--repeats all`, a lost or doubled one changes a score."""
    log = simulate(users=events // 20 + 5, segments=3, categories=6, seed=seed).log
    assert len(log) >= events
    return log.slice(0, events).to_pylist()


def click(user, item="i1", label="like", **more):
    return {"user": user, "item": item, "label": label, **more}


def cells(engine):
    """{(user, category): (events, score)}"""
    return {
        (row["user"], row["category"]): (row["events"], row["score"])
        for table in engine.scores_tables()
        for row in table.to_pylist()
    }


def event_counts(engine):
    return {row["user"]: row["events"] for row in engine.users_table().to_pylist()}


def segments(engine):
    rows = engine.users_table().to_pylist()
    return {row["user"]: row["segment"] for row in rows if row["segment"] is not None}


def assert_same_cells(found, expected):
    assert {key: n for key, (n, _) in found.items()} == {key: n for key, (n, _) in expected.items()}
    assert [found[key][1] for key in expected] == pytest.approx(
        [score for _, score in expected.values()], rel=1e-9, abs=1e-9
    )


def assert_holds(state, events):
    """The saved state has the counts and scores of one plain pass over the events."""
    engine = load_engine(state)
    reference = Segmenter(repeats=engine.settings.repeats, snapshot_every=None)
    reference.learn_many(pa.Table.from_pylist(events))
    expected = {user: reference.lookup(user) for user in {event["user"] for event in events}}
    assert engine.events == len(events)
    assert event_counts(engine) == {user: found.events for user, found in expected.items()}
    for user, found in expected.items():
        assert engine.lookup(user).scores == pytest.approx(found.scores, rel=1e-9, abs=1e-9)


def dead_letters(state):
    path = Path(state, "dead-letters.jsonl")
    return [json.loads(line) for line in path.read_bytes().splitlines()] if path.exists() else []


def checkpoints(state):
    return sorted(Path(state).glob("checkpoint-*"))
