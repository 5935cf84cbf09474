import copy
import doctest
import inspect
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from river import checks, compose

from streamseg import InputError, Segmenter, segmenter
from streamseg.settings import Settings
from streamseg.simulation import simulate


@pytest.fixture
def log():
    return simulate(users=150, segments=3, categories=4, seed=1).log


def answers(model):
    return [model.lookup(f"u{number}") for number in range(150)]


def learned(log, **keywords):
    model = Segmenter(3, **keywords)
    model.learn_many(log)
    return model


def test_docstring_example_runs():
    failed, attempted = doctest.testmod(segmenter)
    assert (failed, attempted > 0) == (0, True)


def test_keywords_are_the_settings_with_their_defaults():
    keywords = {name: p.default for name, p in inspect.signature(Segmenter).parameters.items()}
    defaults = {name: field.default for name, field in Settings.model_fields.items()}
    assert keywords == defaults | {"by": None, "pool": None, "where": None}


@pytest.mark.parametrize(
    "convert", [lambda t: t.to_pandas(), pl.from_arrow, lambda t: t.to_reader()]
)
def test_every_kind_of_frame_gives_the_same(log, convert):
    assert answers(learned(convert(log))) == answers(learned(log))


def test_single_events_give_the_same_and_predicting_changes_nothing(log):
    model = Segmenter(3)
    for number, event in enumerate(log.to_pylist()):
        if number % 97 == 0:
            model.predict_one(event)
        model.learn_one(event)
        event.clear()
    assert answers(model) == answers(learned(log))
    assert model.lookup("u0").model > 1


@pytest.mark.parametrize("keywords", [{}, {"snapshot_every": 90, "window": "1d"}], ids=str)
def test_predictions_are_those_of_a_model_that_never_waits(log, keywords):
    lazy, eager, seen = Segmenter(3, **keywords), Segmenter(3, **keywords), set()
    for event in log[:1200].to_pylist():
        found = eager.lookup(event["user"])  # a lookup completes the batch
        seen.add(found and found.segment)
        assert lazy.predict_one(event) == (found and found.segment)
        lazy.learn_one(event)
        eager.learn_one(event)
    assert seen == {None, 0, 1, 2}


def test_bad_event_raises_at_once_and_costs_no_other():
    model = Segmenter(labels=["skip", "buy"])
    model.learn_one({"user": "a", "item": "x", "label": "buy"})
    with pytest.raises(InputError, match="steal"):
        model.learn_one({"user": "a", "item": "y", "label": "steal"})
    with pytest.raises(InputError, match="user"):
        model.learn_many(pd.DataFrame({"user": ["a", None], "item": "z", "label": "buy"}))
    assert model.lookup("a").events == 1


def test_unknown_users_and_numeric_ids():
    model = Segmenter()
    model.snapshot()
    assert (model.predict_one({"user": 42}), model.lookup(42), model.profiles()) == (None, None, [])
    model.learn_one({"user": 42, "item": "x", "label": "buy"})
    model.learn_one({"user": "42", "item": "y", "label": "buy"})
    model.snapshot()
    assert (model.predict_one({"user": 42}), model.lookup(42).events) == (0, 2)
    assert (model.forget(42), model.forget(42), model.lookup("42")) == (True, False, None)


@pytest.mark.parametrize("way", ["folder", "pickle", "deepcopy", "clone"])
def test_a_copy_carries_on_as_the_original_would(log, tmp_path, way):
    keywords = {"pool": "item", "window": "20d", "labels": ["dislike", "like"]}
    model = learned(log[:1000], **keywords)
    model.learn_one(log[1000:1001].to_pylist()[0])
    if way == "folder":
        model.save(tmp_path / "state")
    twin = {
        "folder": lambda: Segmenter.load(tmp_path / "state"),
        "pickle": lambda: pickle.loads(pickle.dumps(model)),
        "deepcopy": lambda: copy.deepcopy(model),
        "clone": lambda: model.clone(include_attributes=True),
    }[way]()
    before = answers(model)
    twin.learn_many(log[1001:])
    assert repr(twin) == repr(model)
    assert answers(twin) == answers(learned(log, **keywords))
    assert answers(model) == before


def test_saving_again_erases_a_forgotten_user_from_the_folder(tmp_path):
    model = Segmenter()
    model.learn_one({"user": "private-person", "item": "x", "label": "buy"})
    model.save(tmp_path)
    assert any(b"private-person" in path.read_bytes() for path in tmp_path.iterdir())
    model.forget("private-person")
    model.save(tmp_path)
    assert not any(b"private-person" in path.read_bytes() for path in tmp_path.iterdir())


def test_catalogue_is_saved_with_the_state(tmp_path):
    catalogue = tmp_path / "items.csv"
    catalogue.write_text("item,category\nx,shoes|sports\n")
    Segmenter(items=catalogue).save(tmp_path / "state")
    catalogue.unlink()
    model = Segmenter.load(tmp_path / "state")
    for item in "xy":
        model.learn_one({"user": "a", "item": item, "label": "buy"})
    assert list(model.lookup("a").scores) == ["shoes", "sports", "uncategorized"]


def test_loading_where_there_is_no_state(tmp_path):
    with pytest.raises(InputError, match="holds no state"):
        Segmenter.load(tmp_path / "nothing")


def test_last_step_of_a_pipeline(log):
    pipeline = compose.Renamer({"who": "user"}) | Segmenter(3)
    for event in log.rename_columns({"user": "who"}).to_pylist():
        pipeline.learn_one(event)
    assert pipeline.predict_one({"who": "u7"}) == learned(log).lookup("u7").segment is not None


@pytest.mark.parametrize("keywords", [{}, {"label_bins": [2.5, 4], "window": "90d"}])
def test_river_checks(keywords):
    checks.check_estimator(Segmenter(**keywords))


# These expect a stream of features, which river has none of for clusterers.
@pytest.mark.parametrize(
    "name",
    [
        "check_learn_one",
        "check_pickling",
        "check_shuffle_features_no_impact",
        "check_no_state_aliasing_with_input",
        "check_clone_is_independent",
        "check_seeding_is_idempotent",
    ],
)
def test_river_checks_on_events(name, log):
    events = [(event, None) for event in log[:120].to_pylist()]
    getattr(checks.common, name)(Segmenter(2, snapshot_every=50), events)


@pytest.mark.parametrize("labels", [[False, True], np.array([0, 1]), np.array([False, True])])
def test_labels_may_be_truth_values_or_an_array(labels):
    model = Segmenter(labels=labels, repeats="strongest")
    for label in (True, False):
        model.learn_one({"user": "a", "item": 1, "label": label})
    assert model.lookup("a").events == 2


def test_a_row_of_a_pandas_frame_is_an_event(log):
    frame, model = log.slice(0, 50).to_pandas(), Segmenter(3)
    for _, row in frame.iterrows():
        model.learn_one(row)
    assert answers(model) == answers(learned(frame))


@pytest.mark.parametrize(
    "times",
    [pd.period_range("2024-01-01", periods=10, freq="D"), pd.to_timedelta(range(10), unit="D")],
)
def test_periods_and_durations_keep_their_unit(times):
    frame = pd.DataFrame({"user": "a", "item": range(10), "label": "buy", "time": times})
    model = learned(frame, window="2.5d")
    model.snapshot()
    assert model.lookup("a").events == 3


def test_a_window_over_events_with_no_time_warns_once(log, caplog):
    model = learned(log, window="1d")
    assert "never leave" not in caplog.text
    for _ in range(2):
        model.learn_many(log.drop_columns("time"))
    assert caplog.text.count("never leave the window") == 1
