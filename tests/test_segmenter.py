import copy
import doctest
import inspect
import json
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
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
    "convert",
    [
        lambda t: t.to_pandas(),
        pl.from_arrow,
        lambda t: pl.from_arrow(t).lazy(),
        lambda t: t.to_reader(),
        lambda t: t.to_pylist(),
        lambda t: iter(t.to_pylist()),
    ],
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


KINDS = {
    "pandas": (lambda table: table.to_pandas(), pd.DataFrame),
    "polars": (pl.from_arrow, pl.DataFrame),
    "lazy": (lambda table: pl.from_arrow(table).lazy(), pl.DataFrame),
    "arrow": (lambda table: table, pa.Table),
    "dicts": (lambda table: table.to_pylist(), pa.Table),
}


def records_of(frame):
    return frame if isinstance(frame, list) else pa.table(frame).to_pylist()


@pytest.mark.parametrize("kind", KINDS)
def test_users_and_scores_are_the_lookups_as_the_kind_of_frame_last_learnt(log, kind):
    convert, result = KINDS[kind]
    model = learned(convert(log))
    users, scores = model.users(), model.scores()
    assert (type(users), type(scores)) == (result, result)
    found = {one.user: one for one in answers(model)}
    assert {row["user"]: (row["segment"], row["events"]) for row in records_of(users)} == {
        user: (one.segment, one.events) for user, one in found.items()
    }
    assert {(row["user"], row["category"]): row["score"] for row in records_of(scores)} == (
        pytest.approx({(u, c): s for u, one in found.items() for c, s in one.scores.items()})
    )


def test_tables_before_any_event_are_empty():
    assert (len(Segmenter().users()), len(Segmenter().scores())) == (0, 0)


@pytest.mark.parametrize("kind", KINDS)
def test_predict_many_gives_each_rows_segment_or_a_null(log, kind):
    model, users = learned(log), ["u3", "stranger", None, "u4", "u3"]
    segments = model.predict_many(KINDS[kind][0](pa.table({"user": users})))
    values = segments if kind == "dicts" else pa.chunked_array(segments).to_pylist()
    assert values == [model.predict_one({"user": user}) for user in users]
    assert values[0] is not None


def test_predictions_for_pandas_keep_the_index_and_stay_whole_numbers(log):
    frame = pd.DataFrame({"user": ["u1", "nobody", "u2"]}, index=[7, 7, 3])
    segments = learned(log).predict_many(frame)
    assert (list(segments.index), segments.name, segments.dtype) == ([7, 7, 3], "segment", "Int32")
    with pytest.raises(InputError, match=r"no user column.*Name it with user_col"):
        learned(log).predict_many(pd.DataFrame({"who": ["u1"]}))


@pytest.mark.parametrize("kind", KINDS)
def test_bad_rows_can_be_skipped_and_are_returned(kind, monkeypatch):
    monkeypatch.setattr("streamseg.events.objects._PIECE_BYTES", 30)
    rows = {"user": [1.0, None, 2.0, 2.0], "item": ["a", "b", "c", ""], "note": list("wxyz")}
    model = Segmenter()
    bad = records_of(model.learn_many(KINDS[kind][0](pa.table(rows)), errors="skip"))
    assert [(row["note"], row["reject_cause"]) for row in bad] == [
        ("x", "no_user"),
        ("z", "no_item"),
    ]
    assert [model.lookup(user).events for user in (1, 2)] == [1, 1]
    assert not len(model.learn_many(KINDS[kind][0](pa.table(rows)[:1]), errors="skip"))


def test_skipping_still_refuses_a_wrong_setting_and_leaves_no_trace():
    model = Segmenter()
    prices = [{"user": "a", "item": number, "label": number + 0.5} for number in range(99)]
    with pytest.raises(InputError, match="cut it into classes with label_bins;"):
        model.learn_many(prices, errors="skip")
    model.learn_one({"user": "a", "item": "x"})
    assert (model.lookup("a").events, model.by) == (1, "choices")


@pytest.mark.parametrize(
    "items",
    [
        {"x": ["shoes", "sports"]},
        pd.DataFrame({"item": ["x"], "category": ["shoes|sports"]}),
        pl.DataFrame({"item": ["x"], "category": [["shoes", "sports"]]}),
    ],
)
def test_a_catalogue_in_memory_serves_the_model_and_its_copies(items):
    model = Segmenter(items=items)
    for twin in (model.clone(), pickle.loads(pickle.dumps(model)).clone(), model):
        twin.learn_one({"user": "a", "item": "x", "label": "buy"})
        assert list(twin.lookup("a").scores) == ["shoes", "sports"]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"segments": 0}, "^segments: give auto"),
        ({"pool": "given"}, '^pool="given" needs probability_col,'),
        (
            {"label_bins": [1, 2], "labels": "a,b"},
            "^label_bins makes 3 classes, but labels names 2",
        ),
        ({"repeats": "strongest"}, 'as in labels="skip,click,buy"'),
        ({"where": "price"}, '^where="price": give a column'),
        ({"user_col": "usr"}, r'"usr" for user_col \(did you mean "user"'),
    ],
)
def test_errors_name_keywords_and_not_flags(keywords, message):
    with pytest.raises(InputError, match=message) as caught:
        Segmenter(**keywords).learn_one({"user": "a", "item": "x", "label": "buy"})
    assert "--" not in str(caught.value)


def test_an_assigned_keyword_takes_effect_or_is_refused(log):
    model = Segmenter()
    model.segments, model.pool = 3, "item"
    model.learn_many(log)
    assert answers(model) == answers(learned(log, pool="item"))
    model.segments = 2
    for name, value in [("segments", 0), ("pool", "category"), ("where", "price")]:
        with pytest.raises(InputError, match=name):
            setattr(model, name, value)
    model.snapshot()
    assert (len(model.profiles()), model.clone().segments, model.pool) == (2, 2, "item")


def test_by_and_pool_read_as_settled_while_a_clone_is_still_open(log):
    model = learned(log.drop_columns("label"))
    twin = model.clone()
    twin.learn_many(log)
    assert (model.by, model.pool, twin.by, twin.pool) == ("choices", "choice", "labels", "category")


def test_a_backtest_is_the_commands_and_leaves_the_model_as_it_is(log, cli, tmp_path):
    frame = pd.concat([log.to_pandas(), pd.DataFrame({"item": ["i1"], "label": ["like"]})])
    frame.to_parquet(tmp_path / "log.parquet", index=False)
    model = learned(log[:500], where="category!=c0")
    before = answers(model)
    result = model.backtest(frame).to_dict()
    done = cli("backtest", "log.parquet", "--segments", 3, "--where", "category!=c0", "--json")
    assert result == json.loads(done.stdout)
    assert (result["rejected"], answers(model)) == (1, before)


def test_the_page_is_written_and_shown(log, tmp_path):
    model = learned(log)
    model.to_html(tmp_path / "page.html")
    assert (tmp_path / "page.html").read_text(encoding="utf-8") == model.to_html()
    assert "<table" in model._repr_html_()


def test_labels_that_are_no_longer_used_make_room_for_new_ones():
    model = Segmenter()
    model.learn_many([{"user": "junk", "item": n, "label": f"l{n}"} for n in range(64)])
    with pytest.raises(InputError, match="more than 64"):
        model.learn_one({"user": "a", "item": "x", "label": "buy"})
    model.forget("junk")
    model.snapshot()
    model.learn_one({"user": "a", "item": "x", "label": "buy"})
    assert model.lookup("a").events == 1


def test_an_order_and_a_login_can_be_learnt_one_at_a_time():
    model = Segmenter(anonymous_col="device", where="event=order")
    order = {"device": "d", "event": "order", "items": [{"sku": "a"}, {"sku": "b"}]}
    model.learn_one(order)
    order["items"].clear()
    model.learn_one({"device": "d", "user": "ann", "event": "login"})
    assert (model.lookup("ann").events, model.lookup("d").user) == (2, "ann")


@pytest.mark.parametrize(
    ("convert", "kind"),
    [
        (list, list),
        (iter, list),
        (lambda ids: np.array(ids, float), list),
        (pd.Series, pd.Series),
        (pd.Index, pd.Series),
        (pl.Series, pl.Series),
        (pa.array, pa.ChunkedArray),
    ],
)
def test_predict_many_takes_bare_ids(log, convert, kind):
    model = learned(log.to_pandas().assign(user=lambda frame: frame.user.str[1:]))
    segments = model.predict_many(convert([7, None, 999, 3]))
    assert isinstance(segments, kind)
    known = [model.lookup(user).segment for user in (7, 3)]
    assert pa.array(segments).to_pylist() == [known[0], None, None, known[1]]


def test_predictions_for_a_series_of_ids_keep_its_index(log):
    frame, model = log.to_pandas().iloc[::-7], learned(log)
    assert model.predict_many(frame.user).equals(model.predict_many(frame))


def test_warnings_name_keywords_but_only_within_a_call(log, caplog):
    Segmenter(category_col="categroy").learn_one(log[:1].to_pylist()[0])
    Segmenter(where="label=liked").learn_many(log)
    model = learned(log[:9].to_pandas().assign(label="buy"))
    model.snapshot()
    for text in ('"categroy" for category_col', "where skipped all", 'use by="choices"'):
        assert text in caplog.text
    assert "--" not in caplog.text
    segmenter.log.warning("give --by choices")
    assert "--by choices" in caplog.text


def test_a_value_that_looks_like_a_flag_is_quoted_as_it_is():
    with pytest.raises(InputError, match='"--window 3" is not one of labels'):
        Segmenter(labels="a,b").learn_one({"user": "a", "item": "x", "label": "--window 3"})


def test_a_frame_in_which_most_rows_lack_an_item_suggests_where():
    with pytest.raises(InputError, match="keep those with where"):
        Segmenter().learn_many(pd.DataFrame({"user": [1, 2, 3], "item": [None, None, "x"]}))


def test_a_single_event_with_no_time_warns_of_the_window(caplog):
    model = Segmenter(window="1d")
    for time in (1_700_000_000, None, None):
        model.learn_one({"user": "a", "item": "x", "label": "buy", "time": time})
        model.predict_one({"user": "a"})
    assert caplog.text.count("never leave the window") == 1


def test_a_first_event_that_lacks_its_label_does_not_cost_the_later_labels(log, caplog):
    model = Segmenter(3)
    model.learn_one({"user": "early", "item": "x"})
    with pytest.raises(InputError, match="no user"):
        model.learn_one({"user": None, "item": "x", "label": "like"})
    model.learn_one({"user": "early", "item": "y"})
    for event in log[:5].to_pylist():
        model.learn_one(event)
    model.learn_many(log[5:])
    assert "the first 2, which had none, are dropped" in caplog.text
    assert (model.pool, model.lookup("early")) == ("category", None)
    assert answers(model) == answers(learned(log))


def test_a_late_label_does_not_cost_the_events_that_had_none(log, caplog):
    model = learned(log.drop_columns("label"))
    model.learn_one({"user": "late", "item": "x", "label": "like"})
    assert (model.by, len(model.users())) == ("choices", 151)
    assert '"label" is not read' in caplog.text


def test_a_subclass_is_cloned_with_its_own_arguments():
    class Tagged(Segmenter):
        def __init__(self, segments=3, tag="x"):
            self.segments, self.tag = segments, tag
            super().__init__(segments, pool="item")

    clone = Tagged(4, "y").clone()
    clone.seed = 1
    assert (clone.segments, clone.tag, clone.pool) == (4, "y", "item")


def test_a_pickle_keeps_the_kind_of_frame(log):
    model = learned(log.to_pandas())
    assert pickle.loads(pickle.dumps(model)).users().equals(model.users())
