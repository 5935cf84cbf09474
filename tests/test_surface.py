"""Everything here is promised to users for good. Add to it with care, and remove nothing."""

import inspect
from dataclasses import fields

from prometheus_client import CollectorRegistry

import streamseg
from streamseg.service.http.app import build_app
from streamseg.service.http.source import EngineSource, Status
from tests.support.reference import engine_with
from tests.support.surface import flags_by_command

COLUMNS = "user-col item-col label-col category-col time-col time-format"
COLUMNS += " title-col anonymous-col probability-col where"
SEGMENTING = f"""{COLUMNS} items items-id-col items-category-col label-bins labels segments pool
    smoothing repeats normalize rank refine seed snapshot-every window by items-title-col"""
HTTP = "listen token allow-anonymous"
KAFKA = "kafka kafka-option kafka-timeout topic"

FLAGS = {
    "demo": f"config {HTTP} serve",
    "replay": f"config {SEGMENTING} retune state strict again out scores rejects json report",
    "backtest": f"config {SEGMENTING} success no-em strict rejects report json",
    "run": f"""config {SEGMENTING} {HTTP} {KAFKA} retune state group start-from until-end accept-gap
        checkpoint-every user-from-key time-from-kafka tombstones schema-registry registry-option
        output-topic dead-letter-topic log-format cluster advertise partitioner""",
    "serve": f"config {HTTP} state",
    "lookup": "config state",
    "export": "config state out scores report",
    "produce": f"config {COLUMNS} {KAFKA} partitions speed",
    "simulate": "out truth users segments categories missing cell-events labels seed"
    " by items user-events focus",
    "reshard": "config state to partitions partitioner",
}
METHODS = {
    "learn_one": "x",
    "learn_many": "X errors",
    "predict_one": "x",
    "predict_many": "X",
    "users": "",
    "scores": "",
    "backtest": "X success",
    "to_html": "path",
    "lookup": "user",
    "profiles": "",
    "snapshot": "",
    "forget": "user",
    "save": "path",
    "load": "path",
    "clone": "new_params include_attributes",
}
ROUTES = [
    "get /",
    "get /healthz",
    "get /metrics",
    "get /readyz",
    "get /v1/segments",
    "get /v1/segments/{id}/items",
    "get /v1/segments/{id}/users",
    "get /v1/users/{id}",
    "post /v1/users:lookup",
]
BODIES = {
    "CategoryLift": "category share pool_share lift",
    "Health": "status",
    "ItemLift": "item title share pool_share lift",
    "ItemRate": "item title label rate pool_rate",
    "Lookup": "user segment confidence events scores model reason",
    "Lookups": "model users unknown",
    "Members": "model segment users next",
    "Problem": "detail",
    "Profile": "id users share kind description categories label_rates empty duplicate_of"
    " member_rates items category_lifts item_rates",
    "SegmentItems": "model segment items",
    "Segments": "model events users unassigned segments"
    " events_needed share_with_enough_events supported_segments",
    "Trait": "category deviation label rate pool_rate",
}


def test_commands_and_flags():
    expected = {name: sorted(f"--{f}" for f in flags.split()) for name, flags in FLAGS.items()}
    assert flags_by_command() == expected


def test_python_names():
    assert streamseg.__all__ == [
        "InputError",
        "Lookup",
        "Segmenter",
        "StateError",
        "StreamsegError",
    ]
    assert all(inspect.isclass(getattr(streamseg, name)) for name in streamseg.__all__)
    assert [*(field.name for field in fields(streamseg.Lookup)), "reason"] == BODIES[
        "Lookup"
    ].split()
    assert isinstance(streamseg.Lookup.reason, property)


def test_segmenter_keywords_and_methods():
    keywords = list(inspect.signature(streamseg.Segmenter).parameters)
    assert keywords[0] == "segments"
    assert set(keywords) == set(SEGMENTING.replace("-", "_").split())
    model = streamseg.Segmenter()
    public = {name for name in vars(type(model)) if not name.startswith("_")}
    methods = public - set(keywords)
    assert public >= set(keywords)
    signatures = {
        name: " ".join(inspect.signature(getattr(model, name)).parameters) for name in methods
    }
    assert signatures == METHODS


def test_backtest_and_spark_in_python():
    from streamseg import spark
    from streamseg.backtest.run import Backtest

    assert all(map(callable, (Backtest.to_dict, Backtest.to_html, Backtest._repr_html_)))
    parameters = " ".join(inspect.signature(spark.replay).parameters)
    assert parameters == "frame state partitions partitioner settings"


def test_routes_and_their_fields():
    schema = build_app(EngineSource(engine_with()), Status, CollectorRegistry(), None).openapi()
    routes = [f"{method} {path}" for path, methods in schema["paths"].items() for method in methods]
    assert sorted(routes) == ROUTES
    bodies = schema["components"]["schemas"]
    assert {name: " ".join(body["properties"]) for name, body in bodies.items()} == BODIES


def test_exported_columns():
    engine = engine_with()
    assert engine.users_table().column_names == ["user", "segment", "events", "confidence"]
    assert next(engine.scores_tables()).column_names == ["user", "category", "events", "score"]
